//! Leaves out the columns that are zero in a whole batch. After ReLU those are often more than half,
//! in the activations and in their gradients. Only terms that are zero go, so no sum changes.

use super::super::Isa;

/// Beyond this share of live columns, moving them costs more than it saves.
const MAX_SHARE: f64 = 0.9;

/// The live columns of a matrix. Its memory is used again from product to product.
#[derive(Default)]
pub struct Live {
    /// Their numbers, in order.
    pub columns: Vec<u32>,
    /// The matrix with only those columns.
    pub values: Vec<f32>,
    bits: Vec<u32>,
}

impl Live {
    /// Looks at a row-major matrix, and returns whether it has been made narrower.
    pub fn find(&mut self, isa: Isa, matrix: &[f32], cols: usize) -> bool {
        self.bits.clear();
        self.bits.resize(cols, 0);
        isa.run(
            #[inline(always)]
            || {
                for row in matrix.chunks_exact(cols) {
                    // The shift drops the sign, which a zero may have too.
                    self.bits.iter_mut().zip(row).for_each(|(bits, x)| *bits |= x.to_bits() << 1);
                }
            },
        );
        self.columns.clear();
        self.columns.extend((0..cols as u32).filter(|&col| self.bits[col as usize] != 0));
        if self.columns.len() as f64 > MAX_SHARE * cols as f64 {
            return false;
        }
        self.values.clear();
        for row in matrix.chunks_exact(cols) {
            self.values.extend(self.columns.iter().map(|&col| row[col as usize]));
        }
        true
    }

    /// Moves the first rows of `y`, one for each live column, to their places, and zeroes the rest.
    pub fn spread_rows(&self, y: &mut [f32], width: usize) {
        let mut end = y.len();
        for (from, &to) in self.columns.iter().enumerate().rev() {
            let start = to as usize * width;
            y.copy_within(from * width..(from + 1) * width, start);
            y[start + width..end].fill(0.0);
            end = start;
        }
        y[..end].fill(0.0);
    }
}
