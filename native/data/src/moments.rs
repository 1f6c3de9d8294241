//! Means and variances by position, in double precision.

use serde::{Deserialize, Serialize};

use crate::numbers::{Cell, is_valid};

/// The moments of the values that are not zero. Zeros are added at the end, so a sparse row costs
/// only what it has set, and gives the same result as its dense twin.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(from = "[f64; 5]", into = "[f64; 5]")]
struct Sums {
    /// The first value seen. Summing distances from it keeps a large mean from drowning the variance.
    origin: f64,
    count: f64,
    distance: f64,
    square: f64,
    missing: f64,
}

impl From<[f64; 5]> for Sums {
    fn from([origin, count, distance, square, missing]: [f64; 5]) -> Self {
        Self { origin, count, distance, square, missing }
    }
}

impl From<Sums> for [f64; 5] {
    fn from(sums: Sums) -> Self {
        [sums.origin, sums.count, sums.distance, sums.square, sums.missing]
    }
}

impl Sums {
    /// Adds `count` values that lie `distance` in all from `origin`, with `square` their squares' sum.
    #[inline]
    fn add(&mut self, origin: f64, count: f64, distance: f64, square: f64) {
        if self.count == 0.0 {
            self.origin = origin;
        }
        let shift = origin - self.origin;
        self.count += count;
        self.distance += distance + count * shift;
        self.square += square + shift * (2.0 * distance + count * shift);
    }
}

/// The moments of each position of a column's rows of one width. Invalid values are left out.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Moments {
    rows: f64,
    positions: Vec<Sums>,
}

impl Moments {
    pub(crate) fn new(width: usize) -> Self {
        Self { rows: 0.0, positions: vec![Sums::default(); width] }
    }

    #[inline]
    pub(crate) fn observe(&mut self, cell: &Cell) {
        self.rows += 1.0;
        cell.visit(|position, value| {
            if !is_valid(value) {
                self.positions[position].missing += 1.0;
            } else if value != 0.0 {
                self.positions[position].add(value, 1.0, 0.0, 0.0);
            }
        });
    }

    pub(crate) fn merge(&mut self, other: &Moments) {
        self.rows += other.rows;
        for (ours, theirs) in self.positions.iter_mut().zip(&other.positions) {
            ours.add(theirs.origin, theirs.count, theirs.distance, theirs.square);
            ours.missing += theirs.missing;
        }
    }

    /// The mean and standard deviation of each position; zeros where nothing was seen.
    pub fn means_and_deviations(&self) -> (Vec<f64>, Vec<f64>) {
        let of = |mut sums: Sums| {
            sums.add(0.0, self.rows - sums.missing - sums.count, 0.0, 0.0);
            let count = sums.count.max(1.0);
            let offset = sums.distance / count;
            (sums.origin + offset, (sums.square / count - offset * offset).max(0.0).sqrt())
        };
        self.positions.iter().copied().map(of).unzip()
    }

    /// The root mean square of each position's values that are not zero; zero if there are none.
    pub fn magnitudes(&self) -> Vec<f64> {
        let of = |&Sums { origin, count, distance, square, .. }: &Sums| {
            (origin * origin + (2.0 * origin * distance + square) / count.max(1.0)).max(0.0).sqrt()
        };
        self.positions.iter().map(of).collect()
    }

    /// The mean number of values in a row that are not zero.
    pub fn values_set(&self) -> f64 {
        self.positions.iter().map(|sums| sums.count).sum::<f64>() / self.rows.max(1.0)
    }
}
