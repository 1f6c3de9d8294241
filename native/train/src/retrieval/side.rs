//! The words of a row that belong to one tower, in a form that can be compared and kept.

use roundel_data::Encoder;
use roundel_engine::{Input, NO_INDEX, Slot};

use crate::plan::Tower;

/// Where a tower's columns lie in a row.
pub struct Side {
    /// The word of the id's index.
    pub id: usize,
    /// The rows of the ids' table.
    pub size: usize,
    features: Vec<Input>,
}

impl Side {
    pub fn new(tower: &Tower, encoder: &Encoder) -> Self {
        let features = tower.features.iter().map(|name| encoder.layout().inputs[name]).collect();
        Self { id: encoder.slot(tower.id_field).offset, size: tower.size, features }
    }

    pub fn has_features(&self) -> bool {
        !self.features.is_empty()
    }

    /// The index of a row's id, which is `size` for one that is outside the table.
    pub fn index(&self, row: &[f32]) -> u32 {
        row[self.id].to_bits().min(self.size as u32)
    }

    pub fn set_index(&self, index: u32, row: &mut [f32]) {
        row[self.id] = f32::from_bits(if index as usize == self.size { NO_INDEX } else { index });
    }

    /// Appends a row's features: the words of a dense one, and the count and entries of any other.
    pub fn pack(&self, row: &[f32], entries: &[[f32; 2]], packed: &mut Vec<u32>) {
        for &feature in &self.features {
            let words = match feature {
                Input::Dense(Slot { offset, width }) => &row[offset..][..width],
                Input::Sparse(offset) => {
                    let [first, count] = [offset, offset + 1].map(|at| row[at].to_bits());
                    packed.push(count);
                    entries[first as usize..][..count as usize].as_flattened()
                }
            };
            packed.extend_from_slice(bytemuck::cast_slice(words));
        }
    }

    /// Undoes [`Side::pack`].
    pub fn unpack(&self, packed: &[u32], row: &mut [f32], entries: &mut Vec<[f32; 2]>) {
        let mut rest: &[f32] = bytemuck::cast_slice(packed);
        let mut take = |len: usize| rest.split_off(..len).expect("this side has packed them");
        for &feature in &self.features {
            match feature {
                Input::Dense(Slot { offset, width }) => {
                    row[offset..][..width].copy_from_slice(take(width));
                }
                Input::Sparse(offset) => {
                    (row[offset], row[offset + 1]) =
                        (f32::from_bits(entries.len() as u32), take(1)[0]);
                    let count = row[offset + 1].to_bits() as usize;
                    entries.extend_from_slice(take(2 * count).as_chunks().0);
                }
            }
        }
    }
}
