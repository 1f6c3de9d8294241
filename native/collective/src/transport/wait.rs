//! Bounded waits on sockets.

use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

use crate::{Error, Result};

/// The longest sleep, and so the delay with which an abort or a deadline is noticed.
pub(super) const TICK: Duration = Duration::from_millis(25);

/// A time limit that also knows how much of it has passed, for error messages.
#[derive(Clone, Copy)]
pub(crate) struct Deadline {
    start: Instant,
    limit: Duration,
}

impl Deadline {
    pub fn after(limit: Duration) -> Deadline {
        Deadline { start: Instant::now(), limit }
    }

    pub fn restart(&mut self) {
        self.start = Instant::now();
    }

    pub fn waited(&self) -> Duration {
        self.start.elapsed()
    }

    pub fn has_passed(&self) -> bool {
        self.waited() >= self.limit
    }
}

pub(crate) fn readable(socket: &impl AsFd) -> PollFd<'_> {
    PollFd::new(socket, PollFlags::IN)
}

pub(super) fn writable(socket: &impl AsFd) -> PollFd<'_> {
    PollFd::new(socket, PollFlags::OUT)
}

/// Sleeps until one of `interests` is ready, or for one tick. Callers then simply try all their
/// sockets again, so it does not matter which.
pub(crate) fn wait(interests: &mut [PollFd<'_>]) -> Result<()> {
    let tick = Timespec { tv_sec: 0, tv_nsec: TICK.subsec_nanos().into() };
    match poll(interests, Some(&tick)) {
        Ok(_) | Err(Errno::INTR) => Ok(()),
        Err(errno) => Err(Error::system("wait for a socket", errno.into())),
    }
}
