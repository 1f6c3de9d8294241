//! Numbers that several programs read and none writes.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

/// A model's weights. A clone shares them.
#[derive(Clone)]
pub enum Shared {
    /// In the process's own memory.
    Heap(Arc<Vec<f32>>),
    /// In a file, of which only the pages that are read take memory.
    Mapped(Arc<dyn AsRef<[f32]> + Send + Sync>),
}

impl Deref for Shared {
    type Target = [f32];

    fn deref(&self) -> &[f32] {
        match self {
            Shared::Heap(values) => values,
            Shared::Mapped(values) => (**values).as_ref(),
        }
    }
}

impl From<Arc<Vec<f32>>> for Shared {
    fn from(values: Arc<Vec<f32>>) -> Self {
        Shared::Heap(values)
    }
}

impl fmt::Debug for Shared {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "[f32; {}]", self.len())
    }
}
