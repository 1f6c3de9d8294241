//! The few vector instructions that the tiled product needs, for each width.

use std::arch::x86_64::*;

/// A register of floats.
///
/// # Safety
/// For every function, the CPU must have the instructions, and a pointer must be valid for the
/// first `count` lanes, or for all where there is no count.
pub trait Vector: Copy {
    const LANES: usize;
    unsafe fn splat(value: f32) -> Self;
    unsafe fn load(from: *const f32) -> Self;
    /// The other lanes are zero.
    unsafe fn load_first(from: *const f32, count: usize) -> Self;
    unsafe fn store_first(self, to: *mut f32, count: usize);
    /// `a b + self`.
    unsafe fn add_product(self, a: Self, b: Self) -> Self;
}

/// Wraps each body in `unsafe`: the trait's contract is just that of the intrinsics.
macro_rules! implement {
    ($vector:ty, $lanes:literal, $(fn $name:ident($($argument:tt)*) $(-> $result:ty)? $body:block)*) => {
        impl Vector for $vector {
            const LANES: usize = $lanes;
            $(#[inline(always)]
            unsafe fn $name($($argument)*) $(-> $result)? {
                // SAFETY: the caller's promise.
                unsafe { $body }
            })*
        }
    };
}

implement! { __m512, 16,
    fn splat(value: f32) -> Self { _mm512_set1_ps(value) }
    fn load(from: *const f32) -> Self { _mm512_loadu_ps(from) }
    fn load_first(from: *const f32, count: usize) -> Self { _mm512_maskz_loadu_ps(bits(count), from) }
    fn store_first(self, to: *mut f32, count: usize) { _mm512_mask_storeu_ps(to, bits(count), self) }
    fn add_product(self, a: Self, b: Self) -> Self { _mm512_fmadd_ps(a, b, self) }
}

// Masked moves are slow in AVX2, so whole registers avoid them.
implement! { __m256, 8,
    fn splat(value: f32) -> Self { _mm256_set1_ps(value) }
    fn load(from: *const f32) -> Self { _mm256_loadu_ps(from) }
    fn load_first(from: *const f32, count: usize) -> Self {
        if count == 8 { Self::load(from) } else { _mm256_maskload_ps(from, lanes(count)) }
    }
    fn store_first(self, to: *mut f32, count: usize) {
        if count == 8 { _mm256_storeu_ps(to, self) } else { _mm256_maskstore_ps(to, lanes(count), self) }
    }
    fn add_product(self, a: Self, b: Self) -> Self { _mm256_fmadd_ps(a, b, self) }
}

#[inline(always)]
fn bits(count: usize) -> u16 {
    ((1u32 << count) - 1) as u16
}

#[inline]
#[target_feature(enable = "avx2")]
fn lanes(count: usize) -> __m256i {
    _mm256_cmpgt_epi32(_mm256_set1_epi32(count as i32), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7))
}

/// Writes the transpose of an 8 by 8 square, given each side's step from row to row.
///
/// # Safety
/// The CPU must have AVX, and both squares must be valid.
#[inline(always)]
pub unsafe fn transpose(from: *const f32, from_row: usize, to: *mut f32, to_row: usize) {
    // SAFETY: the caller's promise.
    unsafe {
        for half in [0, 4] {
            // Rows r and r + 4 share a register, so each half of it holds one 4 by 4 square.
            let mut rows = [_mm256_setzero_ps(); 4];
            for (r, row) in rows.iter_mut().enumerate() {
                let low = from.add(r * from_row + half);
                *row = _mm256_loadu2_m128(low.add(4 * from_row), low);
            }
            let [a, b, c, d] = rows;
            let pairs = [
                (_mm256_unpacklo_ps(a, b), _mm256_unpacklo_ps(c, d)),
                (_mm256_unpackhi_ps(a, b), _mm256_unpackhi_ps(c, d)),
            ];
            for (pair, (ab, cd)) in pairs.into_iter().enumerate() {
                let first = to.add((half + 2 * pair) * to_row);
                _mm256_storeu_ps(first, _mm256_shuffle_ps::<0x44>(ab, cd));
                _mm256_storeu_ps(first.add(to_row), _mm256_shuffle_ps::<0xee>(ab, cd));
            }
        }
    }
}
