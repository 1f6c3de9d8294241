//! Stopping a rank from another thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::{Error, Result};

/// A flag shared by its clones. Once it is triggered, every wait of a gang that holds it ends
/// within 100 ms with [`Error::Aborted`].
#[derive(Clone, Debug, Default)]
pub struct Abort(Arc<AtomicBool>);

impl Abort {
    /// Raises the flag for good.
    pub fn trigger(&self) {
        self.0.store(true, Ordering::Release);
    }

    /// Whether this flag or one of its clones was triggered.
    pub fn is_triggered(&self) -> bool {
        self.0.load(Ordering::Acquire)
    }

    pub(crate) fn check(&self) -> Result<()> {
        if self.is_triggered() { Err(Error::Aborted) } else { Ok(()) }
    }

    /// Ranks aborted together see each other's sockets close, which is no fault of theirs.
    pub(crate) fn explain(&self, error: Error) -> Error {
        if error.is_peer_fault() && self.is_triggered() { Error::Aborted } else { error }
    }
}
