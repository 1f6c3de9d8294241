//! The coordinator's side of the rendezvous.

use std::io;
use std::net::SocketAddr;
use std::os::unix::net::UnixStream;
use std::sync::mpsc::Sender;

use super::Event;
use super::message::{Claim, MAX_CONTROL_BYTES, MAX_REPORT_FRAME_BYTES, Message, out_of_turn};
use crate::transport::{Arrival, Channel, Listener, readable, wait};

const MAX_REFUSAL_EVENTS: usize = 1000;

enum Phase {
    Forming,
    Started,
    /// A rank left early. Kept for the ranks that come later.
    Abandoned {
        rank: usize,
        reason: String,
    },
}

struct Member {
    claim: Claim,
    linked: bool,
    /// `None` once it has left. Its rank stays taken.
    channel: Option<Channel>,
}

pub(super) struct Meeting {
    listener: Listener,
    /// By rank.
    members: Vec<Option<Member>>,
    phase: Phase,
    events: Sender<Event>,
    refusals: usize,
}

impl Meeting {
    pub fn new(listener: Listener, size: usize, events: Sender<Event>) -> Meeting {
        let members = (0..size).map(|_| None).collect();
        Meeting { listener, members, phase: Phase::Forming, events, refusals: 0 }
    }

    /// Serves all connections until the other end of `stop` is closed.
    pub fn serve_until(mut self, stop: &UnixStream) {
        while self.wait_unless(stop) {
            for arrival in self.listener.advance() {
                match arrival {
                    Arrival::Proven { channel, claim, from } => self.admit(channel, &claim, from),
                    Arrival::Dropped { cause, from } => self.note_refusal(from, &cause.to_string()),
                }
            }
            for rank in 0..self.members.len() {
                if let Err(cause) = self.hear(rank) {
                    self.part_with(rank, cause.to_string());
                }
            }
            for channel in self.channels() {
                // A broken connection is left to `hear`, which first reads what it still holds.
                let _ = channel.flush();
            }
        }
    }

    /// Waits for work, and tells whether to go on.
    fn wait_unless(&self, stop: &UnixStream) -> bool {
        let channels = self.members.iter().flatten().filter_map(|member| member.channel.as_ref());
        let mut interests = vec![readable(stop)];
        interests.extend(self.listener.interests().chain(channels.map(Channel::interest)));
        wait(&mut interests).is_ok() && interests[0].revents().is_empty()
    }

    fn admit(&mut self, mut channel: Channel, claim: &[u8], from: SocketAddr) {
        let claim = match self.judge(claim) {
            Ok(claim) => claim,
            Err(reason) => {
                self.note_refusal(from, &reason);
                Message::Refused { reason }.queue_on(&mut channel);
                // A new connection has room for this, unless it is already gone.
                let _ = channel.flush();
                return;
            }
        };
        for member in self.members.iter().flatten() {
            Message::Came(member.claim.clone()).queue_on(&mut channel);
        }
        // Sent before its own claim completes the table, so it won't dial ranks that are gone.
        if let Phase::Abandoned { rank, reason } = &self.phase {
            Message::GaveUp { rank: *rank, reason: reason.clone() }.queue_on(&mut channel);
        }
        let (rank, came) = (claim.rank, Message::Came(claim.clone()));
        self.members[rank] = Some(Member { claim, linked: false, channel: Some(channel) });
        self.emit(Event::Joined { rank });
        self.tell_all(&came);
    }

    fn judge(&self, claim: &[u8]) -> Result<Claim, String> {
        let claim = Claim::decode(claim).ok_or("its claim is malformed")?;
        let (rank, size) = (claim.rank, self.members.len());
        if claim.size != size {
            return Err(format!("rank {rank} expects a gang of {}, not {size}", claim.size));
        }
        match &self.members[rank] {
            Some(first) => Err(format!("rank {rank} was already taken by {}", first.claim.host)),
            None => Ok(claim),
        }
    }

    /// Handles at most one message, so that no rank can starve the others.
    fn hear(&mut self, rank: usize) -> io::Result<()> {
        let Some(Member { channel: Some(channel), linked, .. }) = &mut self.members[rank] else {
            return Ok(());
        };
        let started = matches!(self.phase, Phase::Started);
        let limit = if started { MAX_REPORT_FRAME_BYTES } else { MAX_CONTROL_BYTES };
        match Message::receive(channel, limit)? {
            None => {}
            Some(Message::Linked) if !*linked => {
                *linked = true;
                self.start_if_linked();
            }
            Some(Message::GaveUp { reason, .. }) => self.part_with(rank, reason),
            Some(Message::Report(payload)) if started => {
                self.emit(Event::Report { rank, payload: payload.into_owned() });
            }
            Some(_) => return Err(out_of_turn()),
        }
        Ok(())
    }

    fn start_if_linked(&mut self) {
        let linked = |member: &Option<Member>| member.as_ref().is_some_and(|member| member.linked);
        if matches!(self.phase, Phase::Forming) && self.members.iter().all(linked) {
            self.phase = Phase::Started;
            self.emit(Event::Started);
            self.tell_all(&Message::Start);
        }
    }

    fn part_with(&mut self, rank: usize, reason: String) {
        if let Some(mut channel) = self.members[rank].as_mut().and_then(|m| m.channel.take()) {
            // It may have yet to hear that another rank gave up first.
            let _ = channel.flush();
        }
        self.emit(Event::Left { rank });
        if let Phase::Forming = self.phase {
            self.tell_all(&Message::GaveUp { rank, reason: reason.clone() });
            self.phase = Phase::Abandoned { rank, reason };
        }
    }

    fn channels(&mut self) -> impl Iterator<Item = &mut Channel> {
        self.members.iter_mut().flatten().filter_map(|member| member.channel.as_mut())
    }

    fn tell_all(&mut self, message: &Message) {
        self.channels().for_each(|channel| message.queue_on(channel));
    }

    fn note_refusal(&mut self, from: SocketAddr, reason: &str) {
        if self.refusals < MAX_REFUSAL_EVENTS {
            self.refusals += 1;
            self.emit(Event::Refused { reason: format!("connection from {from}: {reason}") });
        }
    }

    fn emit(&self, event: Event) {
        self.events.send(event).expect("the coordinator outlives its thread");
    }
}
