//! The product on x86.
//!
//! A *panel* is up to [`DEPTH`] rows and a few registers' width of `b`, copied end to end. A *tile* is
//! [`ROWS`] rows of `y` under a panel, summed in registers while `a` is read where it lies. Every
//! element of `y` is one chain of multiply-adds in the order of `k`, so neither the tiling, the
//! threads nor the vector width changes a result.

use std::arch::x86_64::{__m256, __m512, _MM_HINT_T1, _mm_prefetch};
use std::mem::MaybeUninit;
use std::ptr::null;

use super::vectors::{Vector, transpose};
use super::{Product, Sizes, Strided};

const ROWS: usize = 6;
const DEPTH: usize = 256;
const MAX_WIDTH: usize = 64;
/// The elements of `a` that stay in the second-level cache while the panels pass.
const CACHED: usize = 1 << 17;
/// The floats in a cache line.
const LINE: usize = 16;

#[repr(align(64))]
struct Panel(MaybeUninit<[f32; DEPTH * MAX_WIDTH]>);

/// # Safety
/// The CPU must have the instructions, and the product's pointers must be valid for its sizes.
#[target_feature(enable = "avx2,fma,avx512f,avx512vl")]
pub unsafe fn avx512(product: Product) {
    // SAFETY: the caller's promise.
    unsafe { multiply::<__m512, 4>(product) }
}

/// # Safety
/// As for [`avx512`].
#[target_feature(enable = "avx2,fma")]
pub unsafe fn avx2(product: Product) {
    // SAFETY: the caller's promise.
    unsafe { multiply::<__m256, 2>(product) }
}

/// The part of `b` that makes one panel.
#[derive(Clone, Copy)]
struct Strip<'a> {
    b: Strided,
    /// Its rows of `b`, if not the first `depth`.
    rows: Option<&'a [u32]>,
    depth: usize,
    width: usize,
}

impl<'a> Strip<'a> {
    #[inline(always)]
    fn new(
        product: &Product<'a>,
        (first, depth): (usize, usize),
        (left, width): (usize, usize),
    ) -> Self {
        let (depth, width) =
            (depth.min(product.sizes.k - first), width.min(product.sizes.n - left));
        let rows = product.b_rows.map(|rows| &rows[first..first + depth]);
        Self { b: product.b.from(if rows.is_some() { 0 } else { first }, left), rows, depth, width }
    }

    #[inline(always)]
    fn row(&self, step: usize) -> usize {
        self.rows.map_or(step, |rows| rows[step] as usize)
    }
}

/// The cache lines of the next strip, run by run. Each step of a tile asks for one.
struct Ahead<'a> {
    strip: Strip<'a>,
    runs: usize,
    run_len: usize,
    next_run: usize,
    position: *const f32,
    end: *const f32,
}

impl<'a> Ahead<'a> {
    #[inline(always)]
    fn new(strip: Strip<'a>) -> Self {
        let (runs, run_len) = match strip.depth {
            0 => (0, 0),
            depth if strip.b.col == 1 => (depth, strip.width),
            depth => (strip.width, strip.row(depth - 1) + 1 - strip.row(0)),
        };
        Self { strip, runs, run_len, next_run: 0, position: null(), end: null() }
    }

    #[inline(always)]
    fn fetch(&mut self) {
        if self.position < self.end {
            prefetch(self.position);
            self.position = self.position.wrapping_add(LINE);
        } else if self.next_run < self.runs {
            let (row, col) =
                if self.strip.b.col == 1 { (self.next_run, 0) } else { (0, self.next_run) };
            self.position = self.strip.b.from(self.strip.row(row), col).start;
            // A run need not start where a line does.
            self.end = self.position.wrapping_add(self.run_len + LINE - 1);
            self.next_run += 1;
        }
    }
}

#[inline(always)]
fn prefetch(address: *const f32) {
    // SAFETY: a prefetch reads nothing, so any address will do.
    unsafe { _mm_prefetch::<_MM_HINT_T1>(address.cast()) }
}

/// One tile's work.
#[derive(Clone, Copy)]
struct Tile {
    a: Strided,
    panel: *const f32,
    panel_row: usize,
    depth: usize,
    y: *mut f32,
    y_row: usize,
    /// The columns in the last register.
    last: usize,
    /// Whether `y` holds the sum over the earlier panels.
    continues: bool,
}

#[inline(always)]
unsafe fn multiply<V: Vector, const REGISTERS: usize>(product: Product) {
    let Product { sizes: Sizes { m, k, n }, a, y, y_row, .. } = product;
    let mut panel = Panel(MaybeUninit::uninit());
    let (panel, panel_row) = (panel.0.as_mut_ptr().cast::<f32>(), REGISTERS * V::LANES);
    let full_depth = k.div_ceil(k.div_ceil(DEPTH)).next_multiple_of(8);
    let band = m.div_ceil(m.div_ceil(CACHED / full_depth)).next_multiple_of(ROWS);
    for top in (0..m).step_by(band) {
        let bottom = m.min(top + band);
        for first in (0..k).step_by(full_depth) {
            for left in (0..n).step_by(panel_row) {
                let strip = Strip::new(&product, (first, full_depth), (left, panel_row));
                let Strip { depth, width, .. } = strip;
                // SAFETY: the strip is within the product, and fits in the panel.
                unsafe { pack::<V>(strip, panel, panel_row) };
                let next =
                    if left + width < n { (first, left + width) } else { (first + depth, 0) };
                let mut ahead =
                    Ahead::new(Strip::new(&product, (next.0, full_depth), (next.1, panel_row)));
                let registers = width.div_ceil(V::LANES);
                for row in (top..bottom).step_by(ROWS) {
                    let tile = Tile {
                        a: a.from(row, first),
                        y: y.wrapping_add(row * y_row + left),
                        last: width - (registers - 1) * V::LANES,
                        continues: first > 0,
                        panel,
                        panel_row,
                        depth,
                        y_row,
                    };
                    let rows = ROWS.min(bottom - row);
                    // SAFETY: the tile is within the product, and the panel is packed.
                    unsafe {
                        match registers.min(REGISTERS) {
                            1 => any_rows::<V, 1>(rows, tile, &mut ahead),
                            2 => any_rows::<V, 2>(rows, tile, &mut ahead),
                            3 => any_rows::<V, 3>(rows, tile, &mut ahead),
                            _ => any_rows::<V, 4>(rows, tile, &mut ahead),
                        }
                    }
                }
            }
        }
    }
}

/// Copies a strip into a panel, with zeros up to a whole register.
#[inline(always)]
unsafe fn pack<V: Vector>(strip: Strip, panel: *mut f32, panel_row: usize) {
    let Strip { b, rows, depth, width } = strip;
    let place = |step: usize, col: usize| panel.wrapping_add(step * panel_row + col);
    // SAFETY: reads stay within the strip or what was picked of it, and writes within the panel.
    unsafe {
        if b.col == 1 {
            for step in 0..depth {
                let row = strip.row(step);
                for col in (0..width).step_by(V::LANES) {
                    let values = V::load_first(b.from(row, col).start, V::LANES.min(width - col));
                    values.store_first(place(step, col), V::LANES);
                }
            }
            return;
        }
        let (even_depth, even_width) = (depth / 8 * 8, width / 8 * 8);
        let mut picked = MaybeUninit::<[f32; 8 * DEPTH]>::uninit();
        let picked = picked.as_mut_ptr().cast::<f32>();
        for col in (0..even_width).step_by(8) {
            let mut columns = (b.from(0, col).start, b.col);
            if let Some(rows) = rows {
                for nth in 0..8 {
                    let (from, to) = (b.from(0, col + nth).start, picked.add(nth * DEPTH));
                    rows.iter()
                        .enumerate()
                        .for_each(|(step, &row)| *to.add(step) = *from.add(row as usize));
                }
                columns = (picked, DEPTH);
            }
            for step in (0..even_depth).step_by(8) {
                transpose(columns.0.add(step), columns.1, place(step, col), panel_row);
            }
        }
        for step in 0..depth {
            let done = if step < even_depth { even_width } else { 0 };
            for col in done..width.next_multiple_of(V::LANES) {
                *place(step, col) =
                    if col < width { *b.from(strip.row(step), col).start } else { 0.0 };
            }
        }
    }
}

#[inline(always)]
unsafe fn any_rows<V: Vector, const REGISTERS: usize>(rows: usize, tile: Tile, ahead: &mut Ahead) {
    // SAFETY: the caller's promise.
    unsafe {
        match rows {
            1 => sum::<V, 1, REGISTERS>(tile, ahead),
            2 => sum::<V, 2, REGISTERS>(tile, ahead),
            3 => sum::<V, 3, REGISTERS>(tile, ahead),
            4 => sum::<V, 4, REGISTERS>(tile, ahead),
            5 => sum::<V, 5, REGISTERS>(tile, ahead),
            _ => sum::<V, ROWS, REGISTERS>(tile, ahead),
        }
    }
}

#[inline(always)]
#[allow(clippy::needless_range_loop, reason = "constant indexes keep the sums in registers")]
unsafe fn sum<V: Vector, const HEIGHT: usize, const REGISTERS: usize>(
    tile: Tile,
    ahead: &mut Ahead,
) {
    let Tile { a, panel, panel_row, depth, y, y_row, last, continues } = tile;
    let place = |row: usize, register: usize| y.wrapping_add(row * y_row + register * V::LANES);
    let lanes = |register: usize| if register + 1 == REGISTERS { last } else { V::LANES };
    // SAFETY: the caller's promise that the tile is within the product.
    unsafe {
        let mut sums = [[V::splat(0.0); REGISTERS]; HEIGHT];
        for row in 0..HEIGHT {
            for register in 0..REGISTERS {
                if continues {
                    sums[row][register] = V::load_first(place(row, register), lanes(register));
                }
                prefetch(place(row + HEIGHT, register).wrapping_add(LINE - 1));
            }
        }
        for step in 0..depth {
            ahead.fetch();
            let mut b = [V::splat(0.0); REGISTERS];
            for register in 0..REGISTERS {
                b[register] = V::load(panel.add(step * panel_row + register * V::LANES));
            }
            for row in 0..HEIGHT {
                let a = V::splat(*a.from(row, step).start);
                for register in 0..REGISTERS {
                    sums[row][register] = sums[row][register].add_product(a, b[register]);
                }
            }
        }
        for row in 0..HEIGHT {
            for register in 0..REGISTERS {
                sums[row][register].store_first(place(row, register), lanes(register));
            }
        }
    }
}
