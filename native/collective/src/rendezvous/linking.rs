//! Making a rank's links: it dials those it sends to, while it accepts those it receives from.
//!
//! A dialer's claim is its rank and, if it has any to offer, the address of shared memory.

use rustix::event::PollFd;

use super::JoinOptions;
use super::message::{decode_count, encode_count};
use crate::ring::Place;
use crate::transport::{
    Arrival, Channel, Deadline, Dialer, LinkFrom, LinkTo, Links, Listener, Offer, Traffic,
};
use crate::watch::Watch;
use crate::{Peer, Result};

/// In a larger gang, the links that only an all-to-all uses get no shared memory. It would grow with
/// the square of the size.
const MAX_RANKS_IN_MEMORY: usize = 16;

pub(super) struct Linking<'a> {
    options: &'a JoinOptions,
    watch: &'a Watch,
    listener: Listener,
    /// The ranks that have yet to dial this one.
    awaited: Vec<usize>,
    /// Each with the address that it offered.
    accepted: Vec<(usize, Channel, Vec<u8>)>,
    dialing: Vec<(Peer, Dialer, Option<Offer>)>,
    dialed: Vec<(Peer, Channel, Option<Offer>)>,
}

impl<'a> Linking<'a> {
    pub fn listen(options: &'a JoinOptions, watch: &'a Watch, deadline: Deadline) -> Result<Self> {
        let awaited = Place { rank: options.rank, size: options.size }.senders(options.all_pairs);
        let (host, handshake_config) =
            (&options.bind_host, options.handshake_config(purpose(options.rank)));
        let listener =
            Listener::bind(host, handshake_config, awaited.len(), deadline, &watch.abort)?;
        let (accepted, dialing, dialed) = Default::default();
        Ok(Linking { options, watch, listener, awaited, accepted, dialing, dialed })
    }

    pub fn port(&self) -> u16 {
        self.listener.port()
    }

    pub fn dial(&mut self, peers: &[Peer]) -> Result<()> {
        let JoinOptions { rank, size, join_timeout, shared_memory, all_pairs, .. } = *self.options;
        let deadline = Deadline::after(join_timeout);
        let place = Place { rank, size };
        let busiest = place.receivers(all_pairs && size <= MAX_RANKS_IN_MEMORY);
        for receiver in place.receivers(all_pairs) {
            let offer = (shared_memory && busiest.contains(&receiver)).then(Offer::new).flatten();
            let claim =
                [&encode_count(rank)[..], offer.as_ref().map_or(&[][..], Offer::address)].concat();
            let (peer, handshake_config) =
                (&peers[receiver], self.options.handshake_config(purpose(receiver)));
            let dialer =
                Dialer::start(peer.clone(), handshake_config, claim, deadline, &self.watch.abort)?;
            self.dialing.push((peer.clone(), dialer, offer));
        }
        Ok(())
    }

    /// Does what is possible without blocking. Others may dial before this rank knows them all.
    pub fn advance(&mut self) -> Result<()> {
        for index in (0..self.dialing.len()).rev() {
            if let Some(channel) = self.dialing[index].1.advance()? {
                let (peer, _, offer) = self.dialing.swap_remove(index);
                self.dialed.push((peer, channel, offer));
            }
        }
        for arrival in self.listener.advance() {
            if let Arrival::Proven { channel, claim, .. } = arrival
                && let Some((rank, address)) = decode_count(&claim)
                && self.awaited.contains(&rank)
            {
                self.awaited.retain(|&awaited| awaited != rank);
                let address = if self.options.shared_memory { address } else { &[] };
                self.accepted.push((rank, channel, address.into()));
            }
        }
        Ok(())
    }

    pub fn interests(&self) -> impl Iterator<Item = PollFd<'_>> {
        let dialers = self.dialing.iter().flat_map(|(_, dialer, _)| dialer.interests());
        dialers.chain(self.listener.interests())
    }

    /// A rank that has yet to dial this one.
    pub fn awaited(&self) -> Option<usize> {
        self.awaited.first().copied()
    }

    pub fn is_dialing(&self) -> bool {
        !self.dialing.is_empty()
    }

    /// Answers the offers of the ranks that dialed, which must be done before the gang starts.
    pub fn answer(&mut self, peers: &[Peer]) -> Vec<LinkFrom> {
        let answer = |(rank, channel, address): (usize, Channel, Vec<u8>)| {
            LinkFrom::new(peers[rank].clone(), channel, &address)
        };
        self.accepted.drain(..).map(answer).collect()
    }

    /// Call it once the gang has started, when all offers have been answered.
    pub fn finish(self, from: Vec<LinkFrom>) -> Links {
        let link = |(peer, channel, offer)| LinkTo::new(peer, channel, offer);
        let to = self.dialed.into_iter().map(link).collect();
        let (timeout, watch) = (self.options.peer_timeout, self.watch.clone());
        Links { to, from, timeout, watch, traffic: Traffic::default(), is_busy: false }
    }
}

/// The purpose of the handshake on the links that lead to `rank`.
fn purpose(rank: usize) -> String {
    format!("link to rank {rank}")
}
