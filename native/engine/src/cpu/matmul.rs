//! Matrix products.

use super::threads::Threads;
use crate::{Operand, Transpose};

/// Fewer multiplications than this are done sooner than another thread wakes.
const MIN_PRODUCTS_PER_THREAD: usize = 1 << 20;

/// The sizes of `[m, k] x [k, n]`, whatever is transposed.
#[derive(Clone, Copy)]
pub struct Sizes {
    pub m: usize,
    pub k: usize,
    pub n: usize,
}

struct Shared(*mut f32);
// SAFETY: the threads that share this pointer write apart from each other.
unsafe impl Sync for Shared {}

pub fn matmul(threads: &Threads, s: Sizes, t: Transpose, [a, b]: [&[f32]; 2], y: &mut [f32]) {
    let Sizes { m, k, n } = s;
    assert!(a.len() == m * k && b.len() == k * n && y.len() == m * n);
    if k == 0 || m == 0 {
        return y.fill(0.0);
    }
    let (a_row, a_col) = if t == Some(Operand::Left) { (1, m) } else { (k, 1) };
    let (b_row, b_col) = if t == Some(Operand::Right) { (1, k) } else { (n, 1) };
    let parts = threads.count().min(m * k * n / MIN_PRODUCTS_PER_THREAD).min(n / 16).max(1);
    let y = &Shared(y.as_mut_ptr());
    threads.each(parts, |part| {
        let cut = |part: usize| (n * part / parts).next_multiple_of(16).min(n);
        let (first, end) = (cut(part), cut(part + 1));
        // SAFETY: the sizes are checked above, and each part has its own columns of `y`.
        threads.isa.run(|| unsafe {
            gemm::gemm(
                m,
                end - first,
                k,
                y.0.add(first),
                1,
                n as isize,
                false,
                a.as_ptr(),
                a_col as isize,
                a_row as isize,
                b.as_ptr().add(first * b_col),
                b_col as isize,
                b_row as isize,
                0.0,
                1.0,
                false,
                false,
                false,
                gemm::Parallelism::None,
            );
        });
    });
}
