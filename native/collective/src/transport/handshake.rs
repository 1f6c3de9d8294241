//! Mutual proof of the secret, which opens every connection.
//!
//! ```text
//! listener -> dialer   PROTOCOL, listener's nonce
//! dialer -> listener   dialer's nonce, MAC("dialer", transcript), claim
//! listener -> dialer   MAC("listener", transcript), or an empty frame to say no
//! ```
//!
//! The transcript is the protocol, the purpose, both nonces and the claim. Fresh nonces defeat
//! replay, the side's name defeats reflection, and the *purpose*, which both ends know without
//! sending it, keeps a proof meant for one listener from opening another. The *claim* is what
//! the dialer says about itself. A stranger who dials is never shown a MAC.

use std::io;

use hmac::{Hmac, Mac};
use sha2::Sha256;

use super::{Channel, violation};
use crate::Secret;

const PROTOCOL: &[u8] = b"roundel/1";
const MAC_BYTES: usize = 32;

/// All that a stranger can make us allocate.
const MAX_FRAME_BYTES: usize = 1024;

type Nonce = [u8; 32];

/// Which frame this end expects next.
enum State {
    Challenge,
    DialerProof,
    ListenerProof(Box<Hmac<Sha256>>),
    Done,
}

/// Either end of a handshake in progress.
pub(super) struct Handshake {
    pub channel: Channel,
    pub claim: Vec<u8>,
    nonce: Nonce,
    state: State,
}

impl Handshake {
    pub fn as_listener(mut channel: Channel) -> io::Result<Handshake> {
        let nonce = fresh_nonce()?;
        channel.queue(&[PROTOCOL, &nonce]);
        Ok(Handshake { channel, claim: Vec::new(), nonce, state: State::DialerProof })
    }

    pub fn as_dialer(channel: Channel, claim: Vec<u8>) -> io::Result<Handshake> {
        Ok(Handshake { channel, claim, nonce: fresh_nonce()?, state: State::Challenge })
    }

    /// Does what is possible without blocking, and tells whether both ends are proven.
    pub fn advance(&mut self, secret: &Secret, purpose: &str) -> io::Result<bool> {
        loop {
            self.channel.flush()?;
            if let State::Done = self.state {
                return Ok(self.channel.is_flushed());
            }
            let Some(frame) = self.channel.receive(MAX_FRAME_BYTES)? else { return Ok(false) };
            self.state = match &self.state {
                State::Challenge => self.answer_challenge(&frame, secret, purpose)?,
                State::DialerProof => self.check_dialer(&frame, secret, purpose)?,
                State::ListenerProof(mac) => {
                    mac.clone().verify_slice(&frame).map_err(|_| wrong_secret())?;
                    State::Done
                }
                State::Done => unreachable!("a finished handshake reads nothing"),
            };
        }
    }

    fn answer_challenge(
        &mut self,
        frame: &[u8],
        secret: &Secret,
        purpose: &str,
    ) -> io::Result<State> {
        let theirs = frame.strip_prefix(PROTOCOL).and_then(|rest| Nonce::try_from(rest).ok());
        let theirs = theirs.ok_or_else(wrong_protocol)?;
        let (dialer, listener) = proofs(secret, purpose, &theirs, &self.nonce, &self.claim);
        self.channel.queue(&[&self.nonce, &dialer.finalize().into_bytes(), &self.claim]);
        Ok(State::ListenerProof(Box::new(listener)))
    }

    fn check_dialer(&mut self, frame: &[u8], secret: &Secret, purpose: &str) -> io::Result<State> {
        let (theirs, rest) = frame.split_first_chunk().ok_or_else(wrong_protocol)?;
        let (proof, claim) = rest.split_at_checked(MAC_BYTES).ok_or_else(wrong_protocol)?;
        let (dialer, listener) = proofs(secret, purpose, &self.nonce, theirs, claim);
        if dialer.verify_slice(proof).is_err() {
            // A courtesy that lets a misconfigured rank name the cause; it may well be gone.
            self.channel.queue(&[]);
            let _ = self.channel.flush();
            return Err(wrong_secret());
        }
        self.channel.queue(&[&listener.finalize().into_bytes()]);
        self.claim = claim.to_vec();
        Ok(State::Done)
    }
}

/// The dialer's MAC and the listener's.
fn proofs(
    secret: &Secret,
    purpose: &str,
    listener: &Nonce,
    dialer: &Nonce,
    claim: &[u8],
) -> (Hmac<Sha256>, Hmac<Sha256>) {
    let mac = |side| secret.mac(&[side, PROTOCOL, purpose.as_bytes(), listener, dialer, claim]);
    (mac(b"dialer"), mac(b"listener"))
}

fn fresh_nonce() -> io::Result<Nonce> {
    let mut nonce = Nonce::default();
    getrandom::fill(&mut nonce).map_err(|error| io::Error::other(error.to_string()))?;
    Ok(nonce)
}

fn wrong_protocol() -> io::Error {
    violation("it does not speak this version of Roundel's protocol")
}

fn wrong_secret() -> io::Error {
    violation("it holds another secret, or the address leads to another listener than intended")
}
