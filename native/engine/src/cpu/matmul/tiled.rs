//! The product on x86.
//!
//! A *panel* is up to [`DEPTH`] rows and a few registers' width of `b`, copied end to end. A *tile* is
//! [`ROWS`] rows of `y` under a panel, summed in registers while `a` is read where it lies. Every
//! element of `y` is one chain of multiply-adds in the order of `k`, so neither the tiling, the
//! threads nor the vector width changes a result.

use std::arch::x86_64::{__m256, __m512, _MM_HINT_T1, _mm_prefetch};
use std::mem::MaybeUninit;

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

/// The cache lines of the next panel, as runs of `1 << shift` lines. Each step of a tile asks for one.
#[derive(Clone, Copy)]
struct Ahead {
    start: *const f32,
    run_step: usize,
    shift: u32,
    next: usize,
    lines: usize,
}

impl Ahead {
    #[inline(always)]
    fn new(b: Strided, depth: usize, width: usize) -> Self {
        let (runs, run_step, run) =
            if b.col == 1 { (depth, b.row, width) } else { (width, b.col, depth) };
        let shift = run.div_ceil(LINE).next_power_of_two().ilog2();
        // By the end of each line's worth, since a run's first line came with the panel before it.
        Self {
            start: b.start.wrapping_add(LINE - 1),
            run_step,
            shift,
            next: 0,
            lines: runs << shift,
        }
    }

    #[inline(always)]
    fn fetch(&mut self) {
        if self.next < self.lines {
            let (run, line) = (self.next >> self.shift, self.next & ((1 << self.shift) - 1));
            prefetch(self.start.wrapping_add(run * self.run_step + line * LINE));
            self.next += 1;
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
    let Product { sizes: Sizes { m, k, n }, a, b, y, y_row } = product;
    let mut panel = Panel(MaybeUninit::uninit());
    let (panel, panel_row) = (panel.0.as_mut_ptr().cast::<f32>(), REGISTERS * V::LANES);
    let full_depth = k.div_ceil(k.div_ceil(DEPTH)).next_multiple_of(8);
    let band = m.div_ceil(m.div_ceil(CACHED / full_depth)).next_multiple_of(ROWS);
    for top in (0..m).step_by(band) {
        let bottom = m.min(top + band);
        for first in (0..k).step_by(full_depth) {
            let depth = full_depth.min(k - first);
            for left in (0..n).step_by(panel_row) {
                let width = panel_row.min(n - left);
                // SAFETY: that part of `b` is within the product, and fits in the panel.
                unsafe { pack::<V>(b.from(first, left), depth, width, panel, panel_row) };
                let next = if left + width < n {
                    b.from(first, left + width)
                } else {
                    b.from(first + depth, 0)
                };
                let mut ahead = Ahead::new(next, depth, panel_row);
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

/// Copies `[depth, width]` of `b` into a panel, with zeros up to a whole register.
#[inline(always)]
unsafe fn pack<V: Vector>(
    b: Strided,
    depth: usize,
    width: usize,
    panel: *mut f32,
    panel_row: usize,
) {
    // SAFETY: reads stay within `[depth, width]`, and writes within the panel's rows.
    unsafe {
        if b.col == 1 {
            for row in 0..depth {
                for col in (0..width).step_by(V::LANES) {
                    let values = V::load_first(b.from(row, col).start, V::LANES.min(width - col));
                    values.store_first(panel.add(row * panel_row + col), V::LANES);
                }
            }
            return;
        }
        let (even_depth, even_width) = (depth / 8 * 8, width / 8 * 8);
        for col in (0..even_width).step_by(8) {
            for row in (0..even_depth).step_by(8) {
                transpose(
                    b.from(row, col).start,
                    b.col,
                    panel.add(row * panel_row + col),
                    panel_row,
                );
            }
        }
        for row in 0..depth {
            for col in
                (if row < even_depth { even_width } else { 0 })..width.next_multiple_of(V::LANES)
            {
                *panel.add(row * panel_row + col) =
                    if col < width { *b.from(row, col).start } else { 0.0 };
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
