//! Weights that several tasks read: one copy on each GPU, for as long as the host keeps its own.

use std::sync::Arc;

use roundel_engine::{Result, Span};

use crate::gpu::Gpu;
use crate::resources::Buffer;
use crate::{Cuda, lock};

/// The device's copy of some values of the host's.
pub struct SharedBuffer {
    /// The address of the host's, which the weak reference in `is_kept` keeps from being reused.
    of: usize,
    is_kept: Box<dyn Fn() -> bool + Send>,
    buffer: Arc<Buffer>,
}

impl Gpu {
    /// Frees the copies that no task uses: all of them, or those that the host has dropped.
    pub fn free_shared(&self, all: bool) {
        let is_used = |known: &SharedBuffer| Arc::strong_count(&known.buffer) > 1;
        lock(&self.shared).retain(|known| is_used(known) || !all && (known.is_kept)());
    }
}

impl Cuda {
    /// A read-only buffer with the `values` that `owner` holds.
    pub(crate) fn share_of<T: ?Sized + Send + Sync + 'static>(
        &mut self,
        owner: &Arc<T>,
        values: &[f32],
    ) -> Result<Span> {
        let (gpu, of) = (self.gpu, Arc::as_ptr(owner).addr());
        // No other task can ask for what only the caller has.
        let alone = (Arc::strong_count(owner) > 1).then(|| lock(&gpu.uploading));
        let known = lock(&gpu.shared).iter().find(|known| known.of == of).map(|k| k.buffer.clone());
        let span = match known {
            Some(buffer) => self.attempt(|cuda| Ok(cuda.adopt(buffer)))?,
            None => {
                let span = self.attempt(|cuda| Ok(cuda.reserve(values.len())))??;
                self.attempt(|cuda| cuda.stage(bytemuck::cast_slice(values), span))?;
                if alone.is_some() {
                    // The streams of other tasks know nothing of ours.
                    self.download(Span::default())?;
                    let (weak, buffer) = (Arc::downgrade(owner), self.buffers[span.buffer].clone());
                    let is_kept = Box::new(move || weak.strong_count() > 0);
                    lock(&gpu.shared).push(SharedBuffer { of, is_kept, buffer });
                }
                span
            }
        };
        self.constants.push(span.buffer);
        Ok(span)
    }
}
