//! The ring algorithms.
//!
//! Each takes at least `size - 1` hops, empty ones included, and every hop compares the calls of
//! two neighbours. So no rank returns from a collective unless all ranks made the same call.
//! Sums are taken in an order fixed by the size and the length, which makes them reproducible.

use std::ops::Range;

use bytemuck::{cast_slice, cast_slice_mut};

use crate::call::{Call, Kind};
use crate::element::add;
use crate::transport::{Links, Sink};
use crate::{Element, Result};

/// Small enough to stay in the L2 cache between the kernel's copy and our addition.
const SCRATCH_BYTES: usize = 128 << 10;

/// A broadcast moves in segments, so that a rank passes on one while it receives another.
const SEGMENT_BYTES: usize = 512 << 10;

/// The chunk that `rank` owns in a buffer of `len` elements.
pub(crate) fn chunk(len: usize, size: usize, rank: usize) -> Range<usize> {
    let start = |rank: usize| rank * (len / size) + rank.min(len % size);
    start(rank)..start(rank + 1)
}

/// One rank's place in a ring of two or more.
pub(crate) struct Ring {
    place: Place,
    links: Links,
    /// Words, so that it is aligned for every element type.
    scratch: Box<[u64]>,
}

impl Ring {
    pub fn new(rank: usize, size: usize, links: Links) -> Ring {
        Ring { place: Place { rank, size }, links, scratch: vec![0; SCRATCH_BYTES / 8].into() }
    }

    pub fn reduce_scatter<T: Element>(&mut self, buffer: &mut [T]) -> Result<()> {
        self.reduce(Call::new(Kind::ReduceScatter, buffer), buffer)
    }

    pub fn all_gather<T: Element>(&mut self, buffer: &mut [T]) -> Result<()> {
        gather(&mut self.links, self.place, Call::new(Kind::AllGather, buffer), buffer)
    }

    pub fn all_reduce<T: Element>(&mut self, buffer: &mut [T]) -> Result<()> {
        let call = Call::new(Kind::AllReduce, buffer);
        if size_of_val(buffer) <= SCRATCH_BYTES / self.place.size {
            return self.all_reduce_small(call, buffer);
        }
        self.reduce(call, buffer)?;
        gather(&mut self.links, self.place, call, buffer)
    }

    pub fn broadcast<T: Element>(&mut self, buffer: &mut [T], root: usize) -> Result<()> {
        let Place { rank, size } = self.place;
        let call = Call::new(Kind::Broadcast, buffer).with_root(root);
        let bytes: &mut [u8] = cast_slice_mut(buffer);
        let len = bytes.len();
        let segments = len.div_ceil(SEGMENT_BYTES).max(1);
        // The segment that the rank at `distance` from the root receives in `hop`, if any.
        let arriving = |distance: usize, hop: usize| match (hop + 1).checked_sub(distance) {
            Some(segment) if segment < segments && (1..size).contains(&distance) => {
                segment * SEGMENT_BYTES..len.min((segment + 1) * SEGMENT_BYTES)
            }
            _ => 0..0,
        };
        let distance = (rank + size - root) % size;
        for hop in 0..segments + size - 2 {
            let (outgoing, incoming) =
                split(bytes, arriving(distance + 1, hop), arriving(distance, hop));
            self.links.hop(call, outgoing, Overwrite(incoming))?;
        }
        Ok(())
    }

    /// Each chunk starts at the rank after its owner and collects a term on every hop.
    fn reduce<T: Element>(&mut self, call: Call, buffer: &mut [T]) -> Result<()> {
        for hop in 0..self.place.size - 1 {
            let (outgoing, sums) = self.place.chunks(buffer, hop + 1);
            let sink = Accumulate { sums, terms: cast_slice_mut(&mut self.scratch), received: 0 };
            self.links.hop(call, cast_slice(outgoing), sink)?;
        }
        Ok(())
    }

    /// Gathers every rank's whole buffer and sums locally: more bytes, but half the hops.
    fn all_reduce_small<T: Element>(&mut self, call: Call, buffer: &mut [T]) -> Result<()> {
        let Place { rank, size } = self.place;
        let len = buffer.len();
        let all = &mut cast_slice_mut(&mut self.scratch)[..size * len];
        all[rank * len..][..len].copy_from_slice(buffer);
        gather(&mut self.links, self.place, call, all)?;
        buffer.copy_from_slice(&all[..len]);
        for other in 1..size {
            add(buffer, &all[other * len..][..len]);
        }
        Ok(())
    }
}

/// Each chunk starts at its owner and is copied once on every hop.
fn gather<T: Element>(links: &mut Links, place: Place, call: Call, buffer: &mut [T]) -> Result<()> {
    for hop in 0..place.size - 1 {
        let (outgoing, incoming) = place.chunks(buffer, hop);
        links.hop(call, cast_slice(outgoing), Overwrite(cast_slice_mut(incoming)))?;
    }
    Ok(())
}

#[derive(Clone, Copy)]
struct Place {
    rank: usize,
    size: usize,
}

impl Place {
    /// The chunk of the rank `back` places before this one, to send, and the one before that,
    /// to receive.
    fn chunks<T>(self, buffer: &mut [T], back: usize) -> (&[T], &mut [T]) {
        let len = buffer.len();
        let behind = |back| chunk(len, self.size, (self.rank + self.size - back) % self.size);
        split(buffer, behind(back), behind(back + 1))
    }
}

/// Borrows two ranges, of which one ends before the other starts.
fn split<T>(buffer: &mut [T], outgoing: Range<usize>, incoming: Range<usize>) -> (&[T], &mut [T]) {
    let [outgoing, incoming] =
        buffer.get_disjoint_mut([outgoing, incoming]).expect("a hop's two ranges are disjoint");
    (outgoing, incoming)
}

/// Receives straight into the caller's buffer.
struct Overwrite<'a>(&'a mut [u8]);

impl Sink for Overwrite<'_> {
    fn space(&mut self) -> &mut [u8] {
        self.0
    }

    fn advance(&mut self, bytes: usize) {
        self.0 = &mut std::mem::take(&mut self.0)[bytes..];
    }
}

/// Receives into `terms`, and adds them to the front of `sums` each time they are complete.
struct Accumulate<'a, T> {
    sums: &'a mut [T],
    terms: &'a mut [T],
    /// In bytes, since a read may end in the middle of an element.
    received: usize,
}

impl<T: Element> Sink for Accumulate<'_, T> {
    fn space(&mut self) -> &mut [u8] {
        let len = self.terms.len().min(self.sums.len());
        &mut cast_slice_mut(&mut self.terms[..len])[self.received..]
    }

    fn advance(&mut self, bytes: usize) {
        self.received += bytes;
        if self.space().is_empty() {
            let len = self.received / size_of::<T>();
            let (front, rest) = std::mem::take(&mut self.sums).split_at_mut(len);
            add(front, self.terms);
            self.sums = rest;
            self.received = 0;
        }
    }
}
