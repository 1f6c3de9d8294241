//! What ranks and the coordinator say to each other. A message is a frame: a tag byte,
//! little-endian numbers, and at most one field of variable length, which comes last.

use std::borrow::Cow;
use std::io;

use super::MAX_REPORT_BYTES;
use crate::transport::{Channel, violation};

/// The longest name that DNS allows.
pub(super) const MAX_HOST_BYTES: usize = 255;

/// Longer reasons are cut.
const MAX_REASON_BYTES: usize = 4000;

/// The frame limit for everything but reports.
pub(super) const MAX_CONTROL_BYTES: usize = 4096;

pub(super) const MAX_REPORT_FRAME_BYTES: usize = 1 + MAX_REPORT_BYTES;

/// Who a rank says it is, and where it listens.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Claim {
    pub rank: usize,
    pub size: usize,
    pub port: u16,
    pub host: String,
}

impl Claim {
    pub fn encode(&self) -> Vec<u8> {
        let (rank, size) = (encode_count(self.rank), encode_count(self.size));
        [&rank[..], &size, &self.port.to_le_bytes(), self.host.as_bytes()].concat()
    }

    pub fn decode(bytes: &[u8]) -> Option<Claim> {
        let (rank, bytes) = decode_count(bytes)?;
        let (size, bytes) = decode_count(bytes)?;
        let (port, host) = bytes.split_first_chunk()?;
        let host = str::from_utf8(host).ok()?.to_owned();
        let claim = Claim { rank, size, port: u16::from_le_bytes(*port), host };
        (rank < size && claim.host.len() <= MAX_HOST_BYTES).then_some(claim)
    }
}

#[derive(Debug, PartialEq)]
pub(super) enum Message<'a> {
    /// To a rank: this one has come.
    Came(Claim),
    /// To a rank: its claim is turned down.
    Refused { reason: String },
    /// To the coordinator: both links are up.
    Linked,
    /// To a rank: all links are up.
    Start,
    /// To the coordinator, which passes it on: the gang will not form.
    GaveUp { rank: usize, reason: String },
    /// To the coordinator, after the start.
    Report(Cow<'a, [u8]>),
}

const CAME: u8 = 1;
const REFUSED: u8 = 2;
const LINKED: u8 = 3;
const START: u8 = 4;
const GAVE_UP: u8 = 5;
const REPORT: u8 = 6;

impl Message<'_> {
    pub fn queue_on(&self, channel: &mut Channel) {
        match self {
            Message::Came(claim) => channel.queue(&[&[CAME], &claim.encode()]),
            Message::Refused { reason } => channel.queue(&[&[REFUSED], cut(reason)]),
            Message::Linked => channel.queue(&[&[LINKED]]),
            Message::Start => channel.queue(&[&[START]]),
            Message::GaveUp { rank, reason } => {
                channel.queue(&[&[GAVE_UP], &encode_count(*rank), cut(reason)]);
            }
            Message::Report(payload) => channel.queue(&[&[REPORT], payload]),
        }
    }

    /// The next message, once it is complete.
    pub fn receive(channel: &mut Channel, limit: usize) -> io::Result<Option<Message<'static>>> {
        let Some(frame) = channel.receive(limit)? else { return Ok(None) };
        decode(frame).map(Some).ok_or_else(|| violation("it sent a malformed message"))
    }
}

pub(super) fn out_of_turn() -> io::Error {
    violation("it sent a message out of turn")
}

fn decode(mut frame: Vec<u8>) -> Option<Message<'static>> {
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    Some(match frame.split_first()? {
        (&CAME, claim) => Message::Came(Claim::decode(claim)?),
        (&REFUSED, reason) => Message::Refused { reason: text(reason) },
        (&LINKED, []) => Message::Linked,
        (&START, []) => Message::Start,
        (&GAVE_UP, rest) => {
            let (rank, reason) = decode_count(rest)?;
            Message::GaveUp { rank, reason: text(reason) }
        }
        (&REPORT, _) => {
            frame.remove(0);
            Message::Report(frame.into())
        }
        _ => return None,
    })
}

fn cut(reason: &str) -> &[u8] {
    &reason.as_bytes()[..reason.len().min(MAX_REASON_BYTES)]
}

fn encode_count(count: usize) -> [u8; 4] {
    (count as u32).to_le_bytes()
}

fn decode_count(bytes: &[u8]) -> Option<(usize, &[u8])> {
    let (count, rest) = bytes.split_first_chunk()?;
    Some((u32::from_le_bytes(*count) as usize, rest))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn malformed_frames_are_refused() {
        let claim = Claim { rank: 1, size: 2, port: 7, host: String::new() };
        let came = |claim: &Claim| [&[CAME][..], &claim.encode()].concat();
        let frame = came(&claim);
        assert_eq!(decode(frame.clone()), Some(Message::Came(claim.clone())));
        for len in 0..frame.len() {
            assert_eq!(decode(frame[..len].to_vec()), None);
        }
        assert_eq!(decode(came(&Claim { rank: 2, ..claim.clone() })), None);
        assert_eq!(decode(came(&Claim { host: "h".repeat(256), ..claim })), None);
        assert_eq!(decode(vec![START, 0]), None);
        assert_eq!(decode(vec![GAVE_UP, 0]), None);
        assert_eq!(decode(vec![0]), None);
    }
}
