//! Lists of a table's rows.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};
use std::ops::Range;

/// Numbers ids in the order in which they are first seen.
#[derive(Default)]
pub struct Distinct {
    numbers: HashMap<u32, u32, BuildHasherDefault<Mixer>>,
    pub ids: Vec<u32>,
}

impl Distinct {
    pub fn number(&mut self, id: u32) -> u32 {
        *self.numbers.entry(id).or_insert_with(|| {
            self.ids.push(id);
            self.ids.len() as u32 - 1
        })
    }

    pub fn clear(&mut self) {
        self.numbers.clear();
        self.ids.clear();
    }
}

/// One multiplication. The standard hash would cost more than the lookups themselves.
#[derive(Default)]
struct Mixer(u64);

impl Hasher for Mixer {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_u32(byte.into()));
    }

    fn write_u32(&mut self, id: u32) {
        self.0 = (self.0 ^ u64::from(id)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    }

    fn finish(&self) -> u64 {
        self.0 ^ self.0 >> 32
    }
}

/// A run of rows for each rank, end to end.
#[derive(Default)]
pub struct ByRank {
    /// As u32, counted from the first row of their owner.
    pub ids: Vec<f32>,
    /// Where each run starts, and where the last ends.
    pub starts: Vec<usize>,
}

impl ByRank {
    pub fn resize(&mut self, counts: impl Iterator<Item = usize>) {
        let mut end = 0;
        self.starts.clear();
        self.starts.extend([0].into_iter().chain(counts).map(|count| {
            end += count;
            end
        }));
        self.ids.resize(end, 0.0);
    }

    pub fn of(&self, rank: usize) -> Range<usize> {
        self.starts[rank]..self.starts[rank + 1]
    }

    pub fn words_of(&self, rank: usize, cols: usize) -> Range<usize> {
        self.starts[rank] * cols..self.starts[rank + 1] * cols
    }
}
