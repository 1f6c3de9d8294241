//! A rank's connection to the coordinator.

use std::io;
use std::time::Duration;

use rustix::event::PollFd;

use super::MEETING;
use super::message::{Claim, MAX_CONTROL_BYTES, Message, out_of_turn};
use crate::transport::{Channel, Deadline, Dialer, wait};
use crate::{Abort, Error, JoinOptions, Peer, Result};

pub(crate) struct Uplink {
    channel: Channel,
    pub(super) peer: Peer,
    timeout: Duration,
    abort: Abort,
}

impl Uplink {
    pub(super) fn connect(
        options: &JoinOptions,
        claim: &Claim,
        deadline: Deadline,
        abort: &Abort,
    ) -> Result<Uplink> {
        let host = options.coordinator_host.clone();
        let peer = Peer { rank: None, host, port: options.coordinator_port };
        let (secret, claim) = (options.secret.clone(), claim.encode());
        let mut dialer =
            Dialer::start(peer.clone(), secret, MEETING.into(), claim, deadline, abort)?;
        loop {
            abort.check()?;
            if let Some(channel) = dialer.advance()? {
                let (timeout, abort) = (options.peer_timeout, abort.clone());
                return Ok(Uplink { channel, peer, timeout, abort });
            }
            wait(&mut dialer.interests().collect::<Vec<_>>())?;
        }
    }

    /// Returns once the operating system has taken all of `payload`.
    pub fn report(&mut self, payload: &[u8]) -> Result<()> {
        const WHAT: &str = "it to take a report";
        let mut deadline = Deadline::after(self.timeout);
        self.queue(&Message::Report(payload.into()));
        loop {
            // Reading shows a closed connection at once; a write would still succeed.
            if self.receive(WHAT, deadline)?.is_some() {
                return Err(self.failure(WHAT, deadline, out_of_turn()));
            }
            if self.flush(WHAT, deadline)? > 0 {
                deadline.restart();
            }
            if self.channel.is_flushed() {
                return Ok(());
            }
            if deadline.has_passed() {
                let (peer, waited) = (self.peer.clone(), deadline.waited());
                return Err(Error::TimedOut { peer, what: WHAT.into(), waited });
            }
            wait(&mut [self.interest()])?;
        }
    }

    pub(super) fn queue(&mut self, message: &Message) {
        message.queue_on(&mut self.channel);
    }

    pub(super) fn flush(&mut self, what: &str, deadline: Deadline) -> Result<usize> {
        self.channel.flush().map_err(|cause| self.failure(what, deadline, cause))
    }

    /// The next message, if one is there. Every wait passes through here, so this is also where
    /// an abort is noticed.
    pub(super) fn receive(
        &mut self,
        what: &str,
        deadline: Deadline,
    ) -> Result<Option<Message<'static>>> {
        self.abort.check()?;
        Message::receive(&mut self.channel, MAX_CONTROL_BYTES)
            .map_err(|cause| self.failure(what, deadline, cause))
    }

    pub(super) fn interest(&self) -> PollFd<'_> {
        self.channel.interest()
    }

    pub(super) fn failure(&self, what: &str, deadline: Deadline, cause: io::Error) -> Error {
        Error::on_connection(&self.peer, what, deadline.waited(), cause)
    }
}
