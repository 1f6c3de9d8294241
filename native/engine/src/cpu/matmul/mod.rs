//! Matrix products: our own kernel on x86, and the `gemm` crate elsewhere.
//!
//! Training multiplies a few rows by a large matrix that it reads once, from beyond the cache. Our
//! kernel fetches the next part of that matrix while it multiplies, which a general one does not;
//! `cargo run --release --example matmul` compares the two.

mod live;
#[cfg(target_arch = "x86_64")]
mod tiled;
#[cfg(target_arch = "x86_64")]
mod vectors;

pub use live::Live;

use super::isa::Level;
use super::threads::Threads;
use crate::{Operand, Transpose};

/// Fewer multiplications than this are done sooner than another thread wakes.
const MIN_PRODUCTS_PER_THREAD: usize = 1 << 20;

/// A smaller or narrower product is done sooner than its zeros are found.
const MIN_PRODUCTS_TO_SKIP: usize = 1 << 21;
const MIN_COLUMNS_TO_SKIP: usize = 128;

/// The sizes of `[m, k] x [k, n]`, whatever is transposed.
#[derive(Clone, Copy)]
pub struct Sizes {
    pub m: usize,
    pub k: usize,
    pub n: usize,
}

/// An operand: its first element, and the steps to the next row and column. One of them is 1.
#[derive(Clone, Copy)]
struct Strided {
    start: *const f32,
    row: usize,
    col: usize,
}

impl Strided {
    /// The part of it from this row and column on.
    #[inline(always)]
    fn from(self, row: usize, col: usize) -> Self {
        Self { start: self.start.wrapping_add(row * self.row + col * self.col), ..self }
    }
}

/// `y = a b`, with no size zero.
#[derive(Clone, Copy)]
struct Product<'a> {
    sizes: Sizes,
    a: Strided,
    b: Strided,
    /// The row of `b` for each column of `a`, if those are only the live ones.
    b_rows: Option<&'a [u32]>,
    y: *mut f32,
    y_row: usize,
}

// SAFETY: the threads that share a product write apart from each other.
unsafe impl Sync for Product<'_> {}

impl Product<'_> {
    fn columns(&self, first: usize, n: usize) -> Self {
        let sizes = Sizes { n, ..self.sizes };
        Self { sizes, b: self.b.from(0, first), y: self.y.wrapping_add(first), ..*self }
    }
}

pub fn matmul(
    threads: &Threads,
    live: &mut Live,
    s: Sizes,
    t: Transpose,
    [a, b]: [&[f32]; 2],
    y: &mut [f32],
) {
    let Sizes { m, k, n } = s;
    assert!(a.len() == m * k && b.len() == k * n && y.len() == m * n);
    let strided = |values: &[f32], side, rows, cols| {
        let (row, col) = if t == Some(side) { (1, rows) } else { (cols, 1) };
        Strided { start: values.as_ptr(), row, col }
    };
    let b = strided(b, Operand::Right, k, n);
    let compute = |a: &[f32], m: usize, k: usize, b_rows: Option<&[u32]>, y: &mut [f32]| {
        if k == 0 || y.is_empty() {
            return y.fill(0.0);
        }
        let (sizes, a) = (Sizes { m, k, n }, strided(a, Operand::Left, m, k));
        spread_over(threads, Product { sizes, a, b, b_rows, y: y.as_mut_ptr(), y_row: n });
    };
    let may_skip = m * k * n >= MIN_PRODUCTS_TO_SKIP && n >= MIN_COLUMNS_TO_SKIP;
    if t == Some(Operand::Left) {
        if may_skip && live.find(threads.isa, a, m) {
            let m = live.columns.len();
            compute(&live.values, m, k, None, &mut y[..m * n]);
            return live.spread_rows(y, n);
        }
    } else if may_skip && threads.isa.level() != Level::Portable && live.find(threads.isa, a, k) {
        return compute(&live.values, m, live.columns.len(), Some(&live.columns), y);
    }
    compute(a, m, k, None, y);
}

fn spread_over(threads: &Threads, whole: Product) {
    let Sizes { m, k, n } = whole.sizes;
    let parts = threads.count().min(m * k * n / MIN_PRODUCTS_PER_THREAD).min(n / 16).max(1);
    threads.each(parts, |part| {
        let cut = |part: usize| (n * part / parts).next_multiple_of(16).min(n);
        let product = whole.columns(cut(part), cut(part + 1) - cut(part));
        // SAFETY: `matmul` has checked the sizes, each part has its own columns of `y`, and the CPU
        // has the instructions of its level.
        threads.isa.run(|| unsafe {
            match threads.isa.level() {
                Level::Portable => portable(product),
                #[cfg(target_arch = "x86_64")]
                Level::Avx2 => tiled::avx2(product),
                #[cfg(target_arch = "x86_64")]
                Level::Avx512 => tiled::avx512(product),
            }
        });
    });
}

/// # Safety
/// The product's pointers must be valid for its sizes, and it must use every row of `b`.
unsafe fn portable(Product { sizes: Sizes { m, k, n }, a, b, y, y_row, .. }: Product) {
    let [y_row, a_row, a_col, b_row, b_col] =
        [y_row, a.row, a.col, b.row, b.col].map(|s| s as isize);
    #[rustfmt::skip]
    // SAFETY: the caller's promise.
    unsafe {
        gemm::gemm(
            m, n, k,
            y, 1, y_row, false,
            a.start, a_col, a_row,
            b.start, b_col, b_row,
            0.0, 1.0, false, false, false, gemm::Parallelism::None,
        );
    };
}
