//! A rank's encoded rows, in memory or on disk, and the seeded order in which they are read.
//!
//! A shard's rows are kept in *chunks*. An epoch reads the chunks in a random order, one *window* of
//! them at a time, and the rows of a window in a random order. While the rows fit in memory a window
//! is the whole shard, so the shuffle is a full one.

use std::collections::BTreeMap;
use std::path::PathBuf;

use rand::SeedableRng;
use rand::seq::SliceRandom;
use rand_xoshiro::Xoshiro256PlusPlus;
use roundel_engine::{Input, Layout, Rows, derive_seed};

use crate::spill::{Extent, SpillFile};
use crate::{Encoded, Result, Tag};

/// Large enough to read from a disk at speed; small enough that a window holds several.
const CHUNK_BYTES: usize = 128 << 10;

/// The memory that a rank's rows may take, and where they go beyond it.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub struct Budget {
    pub bytes: usize,
    pub directory: PathBuf,
}

/// Which rows of a shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[allow(missing_docs)]
pub enum Part {
    Training,
    Validation,
}

/// A row of a window: its chunk, and its place there.
type Pick = (u32, u32);

struct Chunk {
    /// The partition, and the row of it that the chunk starts with.
    origin: (u32, u64),
    rows: usize,
    /// Of the rows and their picks.
    bytes: usize,
    /// The rows, unless they are spilled and outside the window.
    loaded: Option<Rows>,
    spilled: Option<Extent>,
}

/// One part of one shard, and how far the epoch has read it.
#[derive(Default)]
struct Pile {
    /// In this epoch's order.
    chunks: Vec<Chunk>,
    /// The chunks from here on have not been in a window yet.
    next_chunk: usize,
    /// The window's rows that are still to come, the next one last.
    picks: Vec<Pick>,
    /// Absent if the rows are read as they came.
    random: Option<Xoshiro256PlusPlus>,
}

impl Pile {
    /// The end of the window that starts at `next_chunk`.
    fn window_end(&self, bytes: usize) -> usize {
        let mut total = 0;
        let fitting = self.chunks[self.next_chunk..].iter().take_while(|chunk| {
            total += chunk.bytes;
            total <= bytes
        });
        (self.next_chunk + fitting.count().max(1)).min(self.chunks.len())
    }

    fn release(&mut self) {
        let read = self.chunks[..self.next_chunk].iter_mut().rev();
        for chunk in read.take_while(|chunk| chunk.spilled.is_some() && chunk.loaded.is_some()) {
            chunk.loaded = None;
        }
    }

    fn open_window(&mut self, spill: Option<&SpillFile>, bytes: usize) -> Result<()> {
        self.release();
        let window = self.next_chunk..self.window_end(bytes);
        self.picks.reserve_exact(self.chunks[window.clone()].iter().map(|chunk| chunk.rows).sum());
        for position in window.clone().rev() {
            let chunk = &mut self.chunks[position];
            if let Some((spill, extent)) = spill.zip(chunk.spilled) {
                chunk.loaded = Some(spill.read(extent)?);
            }
            self.picks.extend((0..chunk.rows as u32).rev().map(|row| (position as u32, row)));
        }
        if let Some(random) = &mut self.random {
            self.picks.shuffle(random);
        }
        self.next_chunk = window.end;
        if let Some(spill) = spill {
            let coming = &self.chunks[self.next_chunk..self.window_end(bytes)];
            coming
                .iter()
                .filter_map(|chunk| chunk.spilled)
                .for_each(|extent| spill.prefetch(extent));
        }
        Ok(())
    }
}

/// Copies rows of one layout.
struct Copier {
    stride: usize,
    sparse_words: Vec<usize>,
}

impl Copier {
    fn append(&self, from: &Rows, row: usize, to: &mut Rows) {
        let start = to.words.len();
        to.words.extend_from_slice(&from.words[row * self.stride..][..self.stride]);
        for offset in &self.sparse_words {
            let extent = &mut to.words[start + offset..][..2];
            let [first, count] = [0, 1].map(|i| extent[i].to_bits() as usize);
            extent[0] = f32::from_bits(to.entries.len() as u32);
            to.entries.extend_from_slice(&from.entries[first..][..count]);
        }
    }
}

fn bytes_of(rows: &Rows) -> usize {
    size_of_val(&rows.words[..]) + size_of_val(&rows.entries[..])
}

/// The rows of a rank's shards.
pub struct Dataset {
    copier: Copier,
    budget: Budget,
    piles: BTreeMap<(Part, usize), Pile>,
    bytes: usize,
    spill: Option<SpillFile>,
    /// The size of each pile's window in the current pass.
    window_bytes: usize,
}

impl Dataset {
    /// An empty dataset for rows of this layout.
    pub fn new(layout: &Layout, budget: Budget) -> Self {
        let sparse = layout.inputs.values().filter_map(|input| match input {
            Input::Sparse(offset) => Some(*offset),
            Input::Dense(_) => None,
        });
        let copier = Copier { stride: layout.stride, sparse_words: sparse.collect() };
        Self {
            copier,
            budget,
            piles: BTreeMap::new(),
            bytes: 0,
            spill: None,
            window_bytes: usize::MAX,
        }
    }

    /// Takes a block's rows. The order in which blocks come makes no difference.
    pub fn add(&mut self, tag: Tag, encoded: &Encoded, held_out: &[bool]) -> Result<()> {
        for (part, held) in [(Part::Training, false), (Part::Validation, true)] {
            let mut wanted = (0..held_out.len())
                .filter(|&row| encoded.kept[row] && held_out[row] == held)
                .peekable();
            while let Some(&first) = wanted.peek() {
                let mut rows = Rows::default();
                while let Some(row) = wanted.next_if(|_| bytes_of(&rows) < CHUNK_BYTES) {
                    self.copier.append(&encoded.rows, row, &mut rows);
                }
                // A copy has just the right size, and leaves the allocator no odd gaps.
                let origin = (tag.partition, tag.first_row + first as u64);
                self.keep((part, tag.shard as usize), origin, rows.clone())?;
            }
        }
        Ok(())
    }

    fn keep(&mut self, pile: (Part, usize), origin: (u32, u64), loaded: Rows) -> Result<()> {
        let rows = loaded.words.len() / self.copier.stride;
        let bytes = bytes_of(&loaded) + rows * size_of::<Pick>();
        let mut chunk = Chunk { origin, rows, bytes, loaded: Some(loaded), spilled: None };
        self.bytes += bytes;
        // Once over the budget everything goes, since the windows will need the memory.
        if self.spill.is_none() && self.bytes > self.budget.bytes {
            let spill = self.spill.insert(SpillFile::create(&self.budget.directory)?);
            for chunk in self.piles.values_mut().flat_map(|pile| &mut pile.chunks) {
                chunk.spilled = chunk.loaded.take().map(|rows| spill.append(&rows)).transpose()?;
            }
        }
        if let Some(spill) = &mut self.spill {
            chunk.spilled = chunk.loaded.take().map(|rows| spill.append(&rows)).transpose()?;
        }
        self.piles.entry(pile).or_default().chunks.push(chunk);
        Ok(())
    }

    /// The rows that it holds of a shard.
    pub fn rows(&self, part: Part, shard: usize) -> u64 {
        let chunks = self.piles.get(&(part, shard)).map_or(&[][..], |pile| &pile.chunks);
        chunks.iter().map(|chunk| chunk.rows as u64).sum()
    }

    /// The size of the file on disk.
    pub fn spilled_bytes(&self) -> u64 {
        self.spill.as_ref().map_or(0, SpillFile::bytes)
    }

    /// Starts a pass over one part of every shard: shuffled by `seed`, or else in the input's order.
    pub fn rewind(&mut self, part: Part, seed: Option<u64>) {
        for (&(of, shard), pile) in &mut self.piles {
            pile.release();
            (pile.next_chunk, pile.picks) = (0, Vec::new());
            if of == part {
                pile.chunks.sort_unstable_by_key(|chunk| chunk.origin);
                let seed = seed.map(|seed| derive_seed(seed, &[shard as u64]));
                pile.random = seed.map(Xoshiro256PlusPlus::seed_from_u64);
                if let Some(random) = &mut pile.random {
                    pile.chunks.shuffle(random);
                }
            }
        }
        let piles = self.piles.keys().filter(|(of, _)| *of == part).count();
        self.window_bytes = match self.spill {
            Some(_) => self.budget.bytes / piles.max(1),
            None => usize::MAX,
        };
    }

    /// Appends a shard's next `count` rows to a batch. The pass must have that many left.
    pub fn take(&mut self, part: Part, shard: usize, count: u64, batch: &mut Rows) -> Result<()> {
        let Some(pile) = self.piles.get_mut(&(part, shard)) else { return Ok(()) };
        for _ in 0..count {
            if pile.picks.is_empty() {
                pile.open_window(self.spill.as_ref(), self.window_bytes)?;
            }
            let (chunk, row) = pile.picks.pop().expect("the shard has rows left");
            let rows = pile.chunks[chunk as usize].loaded.as_ref().expect("the window is loaded");
            self.copier.append(rows, row as usize, batch);
        }
        Ok(())
    }
}
