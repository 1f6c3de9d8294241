//! Softmax and argmax of one row.

use super::math::{exp, sum_pairs};

#[inline(always)]
pub fn softmax(x: &[f32], y: &mut [f32]) {
    let top = largest(x);
    for (y, x) in y.iter_mut().zip(x) {
        *y = exp(x - top);
    }
    let scale = 1.0 / sum_pairs(y, y, |y, _| y);
    for y in y {
        *y *= scale;
    }
}

/// In sixteen lanes, so that it vectorizes. A NaN is passed over, and shows in its own exponential.
#[inline(always)]
fn largest(x: &[f32]) -> f32 {
    let larger = |top: f32, &x: &f32| if x > top { x } else { top };
    let ((runs, rest), mut tops) = (x.as_chunks::<16>(), [f32::NEG_INFINITY; 16]);
    for run in runs {
        for lane in 0..16 {
            tops[lane] = larger(tops[lane], &run[lane]);
        }
    }
    let lanes = if runs.is_empty() { &[][..] } else { &tops[..] };
    lanes.iter().chain(rest).fold(f32::NEG_INFINITY, larger)
}

#[inline(always)]
pub fn softmax_backward(y: &[f32], dy: &[f32], dx: &mut [f32]) {
    let expected = sum_pairs(y, dy, |y, dy| y * dy);
    for ((dx, y), dy) in dx.iter_mut().zip(y).zip(dy) {
        *dx = y * (dy - expected);
    }
}

#[inline(always)]
pub fn argmax(x: &[f32]) -> f32 {
    if x.iter().any(|x| x.is_nan()) { f32::NAN } else { crate::argmax(x) as f32 }
}
