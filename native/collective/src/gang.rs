//! One rank's handle on its gang.

use std::fmt;
use std::ops::Range;

use crate::rendezvous::{self, Uplink};
use crate::ring::{self, Ring};
use crate::{Abort, Element, Error, JoinOptions, Result};

/// One rank's membership of a gang. Dropping it leaves the gang.
///
/// Every rank must make the same collective calls in the same order. When one fails, the buffer's
/// content is unspecified, the other ranks fail too, and only [`report`](Gang::report) still works.
pub struct Gang {
    rank: usize,
    size: usize,
    abort: Abort,
    /// `None` in a gang of one.
    ring: Option<Usable<Ring>>,
    /// `None` without a coordinator.
    uplink: Option<Usable<Uplink>>,
}

impl Gang {
    /// Meets the other ranks through the coordinator, and returns once all are connected.
    pub fn join(options: &JoinOptions, abort: Abort) -> Result<Gang> {
        let JoinOptions { rank, size, .. } = *options;
        let (uplink, links) = rendezvous::join(options, &abort).map_err(|e| abort.explain(e))?;
        let ring = links.map(|links| Usable::Yes(Ring::new(rank, size, links)));
        Ok(Gang { rank, size, abort, ring, uplink: Some(Usable::Yes(uplink)) })
    }

    /// A gang of one with no coordinator and no sockets. Its reports are dropped.
    pub fn alone(abort: Abort) -> Gang {
        Gang { rank: 0, size: 1, abort, ring: None, uplink: None }
    }

    /// This rank, in `0..size`.
    pub fn rank(&self) -> usize {
        self.rank
    }

    /// The number of ranks.
    pub fn size(&self) -> usize {
        self.size
    }

    /// Fails with [`Error::Aborted`] once the gang's [`Abort`] is triggered. Every collective and
    /// report starts with this check.
    pub fn check_abort(&self) -> Result<()> {
        self.abort.check()
    }

    /// Sends up to [`MAX_REPORT_BYTES`](crate::MAX_REPORT_BYTES) to the coordinator, where they
    /// become an [`Event::Report`](crate::Event::Report).
    pub fn report(&mut self, payload: &[u8]) -> Result<()> {
        rendezvous::check_report(payload)?;
        run(&mut self.uplink, &self.abort, |uplink| uplink.report(payload))
    }

    /// The chunk that this rank owns in a buffer of `len` elements. Chunks are contiguous and in
    /// rank order, and their lengths differ by one at most.
    pub fn owned(&self, len: usize) -> Range<usize> {
        ring::chunk(len, self.size, self.rank)
    }

    /// Leaves the sum over all ranks in the [`owned`](Gang::owned) chunk. The rest of the buffer
    /// is unspecified afterwards.
    pub fn reduce_scatter(&mut self, buffer: &mut [f32]) -> Result<()> {
        run(&mut self.ring, &self.abort, |ring| ring.reduce_scatter(buffer))
    }

    /// Fills every chunk with the values of the rank that owns it.
    pub fn all_gather(&mut self, buffer: &mut [f32]) -> Result<()> {
        run(&mut self.ring, &self.abort, |ring| ring.all_gather(buffer))
    }

    /// Replaces the buffer with its sum over all ranks, which has the same bits on every rank and
    /// in every run.
    pub fn all_reduce<T: Element>(&mut self, buffer: &mut [T]) -> Result<()> {
        run(&mut self.ring, &self.abort, |ring| ring.all_reduce(buffer))
    }

    /// Replaces the buffer with that of rank `root`.
    pub fn broadcast<T: Element>(&mut self, buffer: &mut [T], root: usize) -> Result<()> {
        if root >= self.size {
            let size = self.size;
            return Err(Error::Invalid(format!("a gang of {size} has no rank {root} to be root")));
        }
        run(&mut self.ring, &self.abort, |ring| ring.broadcast(buffer, root))
    }
}

impl fmt::Debug for Gang {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Gang(rank {} of {})", self.rank, self.size)
    }
}

/// Connections, or the failure that closed them.
enum Usable<T> {
    Yes(T),
    No { earlier: String, peer_fault: bool },
}

/// Runs `action` if there is anyone to talk to. A failure leaves the streams in mid-message, so
/// it closes them, which also spares the other end the wait for its time-out.
fn run<T>(
    connections: &mut Option<Usable<T>>,
    abort: &Abort,
    action: impl FnOnce(&mut T) -> Result<()>,
) -> Result<()> {
    match connections {
        None => abort.check(),
        Some(Usable::No { earlier, peer_fault }) => {
            abort.check()?;
            Err(Error::Broken { earlier: earlier.clone(), peer_fault: *peer_fault })
        }
        Some(Usable::Yes(open)) => abort.check().and_then(|()| action(open)).map_err(|error| {
            let (earlier, peer_fault) = (error.to_string(), error.is_peer_fault());
            *connections = Some(Usable::No { earlier, peer_fault });
            abort.explain(error)
        }),
    }
}
