//! Kernels that treat each element alone: activations, arithmetic and dropout.

use super::math::{self, normal, sigmoid};
use crate::{Activation, Arithmetic, Operand, derive_seed};

#[inline(always)]
pub fn activate(f: Activation, x: &[f32], y: &mut [f32]) {
    match f {
        Activation::Relu => map(x, y, math::relu),
        Activation::Gelu => map(x, y, gelu),
        Activation::Silu => map(x, y, silu),
        Activation::Tanh => map(x, y, math::tanh),
        Activation::Sigmoid => map(x, y, sigmoid),
    }
}

#[inline(always)]
pub fn activate_backward(f: Activation, x: &[f32], y: &[f32], dy: &[f32], dx: &mut [f32]) {
    match f {
        Activation::Relu => chain(x, dy, dx, |x| if x > 0.0 { 1.0 } else { 0.0 }),
        Activation::Gelu => chain(x, dy, dx, gelu_slope),
        Activation::Silu => chain(x, dy, dx, silu_slope),
        Activation::Tanh => chain(y, dy, dx, |y| 1.0 - y * y),
        Activation::Sigmoid => chain(y, dy, dx, |y| y * (1.0 - y)),
    }
}

#[inline(always)]
fn gelu(x: f32) -> f32 {
    x * normal(x).0
}

#[inline(always)]
fn gelu_slope(x: f32) -> f32 {
    let (cdf, density) = normal(x);
    cdf + x * density
}

#[inline(always)]
fn silu(x: f32) -> f32 {
    x * sigmoid(x)
}

#[inline(always)]
fn silu_slope(x: f32) -> f32 {
    let gate = sigmoid(x);
    gate * (1.0 + x * (1.0 - gate))
}

#[inline(always)]
fn map(x: &[f32], y: &mut [f32], f: impl Fn(f32) -> f32) {
    for (y, &x) in y.iter_mut().zip(x) {
        *y = f(x);
    }
}

#[inline(always)]
fn chain(at: &[f32], dy: &[f32], dx: &mut [f32], slope: impl Fn(f32) -> f32) {
    for ((dx, &dy), &at) in dx.iter_mut().zip(dy).zip(at) {
        *dx = dy * slope(at);
    }
}

#[inline(always)]
pub fn mask_by_relu(y: &[f32], dy: &mut [f32]) {
    for (dy, &y) in dy.iter_mut().zip(y) {
        *dy = if y > 0.0 { *dy } else { 0.0 };
    }
}

#[inline(always)]
pub fn add_into(x: &[f32], y: &mut [f32]) {
    for (y, x) in y.iter_mut().zip(x) {
        *y += x;
    }
}

/// One row; `bias` may be empty.
#[inline(always)]
pub fn add_bias(bias: &[f32], relu: bool, y: &mut [f32]) {
    add_into(bias, y);
    if relu {
        y.iter_mut().for_each(|y| *y = math::relu(*y));
    }
}

/// One row of `a f b`.
#[inline(always)]
pub fn combine(f: Arithmetic, a: &[f32], b: &[f32], y: &mut [f32]) {
    match f {
        Arithmetic::Add => pairs(a, b, |i, a, b| y[i] = a + b),
        Arithmetic::Sub => pairs(a, b, |i, a, b| y[i] = a - b),
        Arithmetic::Mul => pairs(a, b, |i, a, b| y[i] = a * b),
        Arithmetic::Div => pairs(a, b, |i, a, b| y[i] = a / b),
    }
}

/// One row of an operand's gradient.
#[inline(always)]
pub fn combine_backward(f: Arithmetic, of: Operand, [a, b, dy]: [&[f32]; 3], d: &mut [f32]) {
    match (f, of) {
        (Arithmetic::Add, _) | (Arithmetic::Sub, Operand::Left) => collect(a, b, dy, d, |_, _| 1.0),
        (Arithmetic::Sub, Operand::Right) => collect(a, b, dy, d, |_, _| -1.0),
        (Arithmetic::Mul, Operand::Left) => collect(a, b, dy, d, |_, b| b),
        (Arithmetic::Mul, Operand::Right) => collect(a, b, dy, d, |a, _| a),
        (Arithmetic::Div, Operand::Left) => collect(a, b, dy, d, |_, b| 1.0 / b),
        (Arithmetic::Div, Operand::Right) => collect(a, b, dy, d, |a, b| -a / b / b),
    }
}

/// Visits the operands side by side, repeating the narrower.
#[inline(always)]
fn pairs(a: &[f32], b: &[f32], mut visit: impl FnMut(usize, f32, f32)) {
    match (a, b) {
        _ if a.len() == b.len() => (0..a.len()).for_each(|i| visit(i, a[i], b[i])),
        (_, &[b]) => (0..a.len()).for_each(|i| visit(i, a[i], b)),
        (&[a], _) => (0..b.len()).for_each(|i| visit(i, a, b[i])),
        _ => (0..a.len().max(b.len())).for_each(|i| visit(i, a[i % a.len()], b[i % b.len()])),
    }
}

#[inline(always)]
fn collect(a: &[f32], b: &[f32], dy: &[f32], d: &mut [f32], slope: impl Fn(f32, f32) -> f32) {
    if d.len() == dy.len() {
        pairs(a, b, |i, a, b| d[i] = dy[i] * slope(a, b));
    } else {
        d.fill(0.0);
        pairs(a, b, |i, a, b| d[i % d.len()] += dy[i] * slope(a, b));
    }
}

/// One row of dropout.
#[inline(always)]
pub fn dropout(x: &[f32], rate: f64, seed: u64, key: u32, y: &mut [f32]) {
    let row_seed = derive_seed(seed, &[key.into()]);
    let (low, high) = (row_seed as u32, (row_seed >> 32) as u32);
    let threshold = (rate * (1u64 << 32) as f64) as u32;
    let scale = (1.0 / (1.0 - rate)) as f32;
    for (col, (y, &x)) in y.iter_mut().zip(x).enumerate() {
        let draw = scramble(scramble(low.wrapping_add(col as u32)) ^ high);
        *y = x * if draw < threshold { 0.0 } else { scale };
    }
}

/// MurmurHash3's finalizer.
#[inline(always)]
fn scramble(x: u32) -> u32 {
    let x = (x ^ (x >> 16)).wrapping_mul(0x85eb_ca6b);
    let x = (x ^ (x >> 13)).wrapping_mul(0xc2b2_ae35);
    x ^ (x >> 16)
}
