//! Moves words about, eight at a time. AVX2 serves for AVX-512 too.
//!
//! # Safety
//! For every function, the CPU must have AVX2 and POPCNT, and the pointers must be valid as it says.

use std::arch::x86_64::*;

use super::vectors::Vector;

/// For each mask, the lanes that it has set, in order.
static SET_LANES: [[u8; 8]; 256] = tables().0;
/// For each mask and lane, how many lanes before it are set; negative if it is not set itself.
static RANKS: [[u8; 8]; 256] = tables().1;

const fn tables() -> ([[u8; 8]; 256], [[u8; 8]; 256]) {
    let (mut lanes, mut ranks, mut at) = ([[0; 8]; 256], [[0x80; 8]; 256], 0);
    while at < 256 * 8 {
        let (mask, lane) = (at / 8, at % 8);
        if mask >> lane & 1 == 1 {
            let rank = (mask & ((1usize << lane) - 1)).count_ones();
            (lanes[mask][rank as usize], ranks[mask][lane]) = (lane as u8, rank as u8);
        }
        at += 1;
    }
    (lanes, ranks)
}

#[inline]
#[target_feature(enable = "avx2")]
fn widened(bytes: [u8; 8]) -> __m256i {
    _mm256_cvtepi8_epi32(_mm_cvtsi64_si128(i64::from_le_bytes(bytes)))
}

/// The lanes that a mask has set, in order, and then zeros.
#[inline]
#[target_feature(enable = "avx2")]
pub fn set_lanes(mask: u8) -> __m256i {
    widened(SET_LANES[usize::from(mask)])
}

/// Copies those of `len` words whose bits are set, and may write eight more.
#[inline]
#[target_feature(enable = "avx2,popcnt")]
pub unsafe fn compress(from: *const f32, len: usize, masks: &[u8], mut to: *mut f32) {
    for (nth, &mask) in masks.iter().enumerate() {
        // SAFETY: the caller's promise.
        unsafe {
            let words = __m256::load_first(from.add(8 * nth), 8.min(len - 8 * nth));
            _mm256_storeu_ps(to, _mm256_permutevar8x32_ps(words, set_lanes(mask)));
            to = to.add(mask.count_ones() as usize);
        }
    }
}

/// Fills eight words for each mask: with zeros, and where a bit is set with the words before `end`.
/// It goes backward, so it can work in place. It reads eight words from each that it takes.
#[inline]
#[target_feature(enable = "avx2,popcnt")]
pub unsafe fn expand(mut end: *const f32, masks: &[u8], to: *mut f32) {
    for (nth, &mask) in masks.iter().enumerate().rev() {
        let ranks = widened(RANKS[usize::from(mask)]);
        // SAFETY: the caller's promise.
        unsafe {
            end = end.sub(mask.count_ones() as usize);
            let words = _mm256_permutevar8x32_ps(_mm256_loadu_ps(end), ranks);
            let kept = _mm256_blendv_ps(words, _mm256_setzero_ps(), _mm256_castsi256_ps(ranks));
            _mm256_storeu_ps(to.add(8 * nth), kept);
        }
    }
}

/// Writes the transpose of eight rows of `len` words, given the step from row to row of the result.
#[inline(always)]
pub unsafe fn transpose(from: [*const f32; 8], len: usize, to: *mut f32, to_row: usize) {
    // SAFETY: the caller's promise.
    unsafe {
        for col in (0..len / 4).map(|nth| 4 * nth) {
            // Rows r and r + 4 share a register, so each half of it holds one 4 by 4 square.
            let mut rows = [_mm256_setzero_ps(); 4];
            for (r, row) in rows.iter_mut().enumerate() {
                *row = _mm256_loadu2_m128(from[r + 4].add(col), from[r].add(col));
            }
            let [a, b, c, d] = rows;
            let pairs = [
                (_mm256_unpacklo_ps(a, b), _mm256_unpacklo_ps(c, d)),
                (_mm256_unpackhi_ps(a, b), _mm256_unpackhi_ps(c, d)),
            ];
            for (pair, (ab, cd)) in pairs.into_iter().enumerate() {
                let first = to.add((col + 2 * pair) * to_row);
                _mm256_storeu_ps(first, _mm256_shuffle_ps::<0x44>(ab, cd));
                _mm256_storeu_ps(first.add(to_row), _mm256_shuffle_ps::<0xee>(ab, cd));
            }
        }
        for col in len / 4 * 4..len {
            for (r, row) in from.iter().enumerate() {
                *to.add(col * to_row + r) = *row.add(col);
            }
        }
    }
}

/// Writes the transpose of a matrix without gaps.
#[target_feature(enable = "avx2")]
pub unsafe fn transpose_matrix(
    from: *const f32,
    (rows, cols): (usize, usize),
    to: *mut f32,
    to_row: usize,
) {
    // Few enough that their rows of the result stay in the first-level cache.
    const COLS: usize = 8;
    // SAFETY: the caller's promise.
    unsafe {
        for left in (0..cols).step_by(COLS) {
            let (from, to, len) = (from.add(left), to.add(left * to_row), COLS.min(cols - left));
            for top in (0..rows / 8).map(|nth| 8 * nth) {
                let eight = std::array::from_fn(|row| from.add((top + row) * cols));
                transpose(eight, len, to.add(top), to_row);
            }
            for row in rows / 8 * 8..rows {
                (0..len).for_each(|col| *to.add(col * to_row + row) = *from.add(row * cols + col));
            }
        }
    }
}
