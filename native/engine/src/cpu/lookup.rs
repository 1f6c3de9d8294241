//! Kernels that pick rows of a table: embeddings, and products with sparse rows.

use super::isa::prefetch;
use crate::{Matrix, NO_INDEX};

/// How many rows before its turn a row is fetched into the cache.
const LEAD: usize = 16;

/// A u32 position, and a value.
type Entry = [f32; 2];

/// The entries that a row's extent names.
#[inline(always)]
pub fn entries_of<'a>(extent: &[f32], entries: &'a [f32]) -> &'a [Entry] {
    &entries.as_chunks().0[extent[0].to_bits() as usize..][..extent[1].to_bits() as usize]
}

#[inline(always)]
pub fn densify(entries: &[Entry], y: &mut [f32]) {
    y.fill(0.0);
    for [position, value] in entries {
        y[position.to_bits() as usize] = *value;
    }
}

/// The rows of a large table lie far apart, and so do those of a concat that they go to.
#[inline(always)]
pub fn copy_rows(
    table: &[f32],
    indexes: impl Iterator<Item = u32> + Clone,
    (Matrix { cols, stride, .. }, y): (Matrix, &mut [f32]),
) {
    let mut coming = indexes.clone().skip(LEAD);
    for (index, y) in indexes.zip(y.chunks_mut(stride)) {
        if cols > 1
            && let Some(index) = coming.next()
        {
            prefetch(table.as_ptr().wrapping_add(index as usize * cols));
            prefetch(y.as_ptr().wrapping_add(LEAD * stride));
            prefetch(y.as_ptr().wrapping_add(LEAD * stride + cols - 1));
        }
        match index {
            NO_INDEX => y[..cols].fill(0.0),
            _ => y[..cols].copy_from_slice(&table[index as usize * cols..][..cols]),
        }
    }
}

/// `y += value table[position]` for each entry.
#[inline(always)]
pub fn add_rows(entries: &[Entry], table: &[f32], y: &mut [f32]) {
    for [position, value] in entries.iter().filter(|entry| entry[0].to_bits() != NO_INDEX) {
        add_scaled(*value, &table[position.to_bits() as usize * y.len()..][..y.len()], y);
    }
}

/// `table[position] += value dy` for each entry.
#[inline(always)]
pub fn add_to_rows(entries: &[Entry], dy: &[f32], table: &mut [f32]) {
    for [position, value] in entries.iter().filter(|entry| entry[0].to_bits() != NO_INDEX) {
        add_scaled(*value, dy, &mut table[position.to_bits() as usize * dy.len()..][..dy.len()]);
    }
}

#[inline(always)]
fn add_scaled(factor: f32, x: &[f32], y: &mut [f32]) {
    for (y, x) in y.iter_mut().zip(x) {
        *y += factor * x;
    }
}
