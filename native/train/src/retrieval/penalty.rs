//! How strongly the vectors are kept short. `make bench-movies` measures these choices.
//!
//! An epoch minimizes the sum of the rows' losses, plus half of each vector's squared length times
//! its penalty. A pattern in the clicks is then learned only if its singular value exceeds the usual
//! penalty. So that is set near the largest which chance alone would give: the sum of the roots of
//! the users' and the items' mean numbers of rows.

use super::catalog::Catalog;

/// The factor on that sum for a matrix of users and items that is nearly empty, and for a dense one.
const FACTORS: [f64; 2] = [0.85, 0.74];
const DENSE_FROM: f64 = 0.04;
/// A user's and an item's penalty grow with these powers of their rows.
const POWERS: [f64; 2] = [0.7, 0.3];
/// The share of the penalty that is on a tower's output. The rest is on its id's own vector, so that
/// what features can explain is left to them.
pub const OUTPUT_SHARE: f32 = 0.25;

pub struct Penalty {
    /// Of a user and of an item that have one row.
    units: [f64; 2],
    /// The mean rows of a user.
    usual_rows: f64,
}

impl Penalty {
    pub fn new(catalog: &Catalog, regularization: f64) -> Self {
        let mean = |nth: usize, power: f64| {
            let seen = catalog.counts[nth].iter().filter(|&&rows| rows > 0);
            seen.clone().map(|&rows| (rows as f64).powf(power)).sum::<f64>() / seen.count() as f64
        };
        let [per_user, per_item] = [0, 1].map(|nth| mean(nth, 1.0));
        let density = (per_user / catalog.items.len() as f64 / DENSE_FROM).min(1.0);
        let factor = FACTORS[0] + (FACTORS[1] - FACTORS[0]) * density;
        let usual = regularization * factor * (per_user.sqrt() + per_item.sqrt());
        Self { units: [0, 1].map(|nth| usual / mean(nth, POWERS[nth])), usual_rows: per_user }
    }

    /// For a user of so many rows. One that is hidden has none, and counts as a usual one.
    pub fn of_a_users_row(&self, rows: u64) -> f32 {
        let rows = if rows == 0 { self.usual_rows } else { rows as f64 };
        (self.units[0] * rows.powf(POWERS[0] - 1.0)) as f32
    }

    pub fn of_item(&self, rows: u64) -> f32 {
        (self.units[1] * (rows as f64).powf(POWERS[1])) as f32
    }
}
