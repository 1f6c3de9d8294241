//! Takes a batch of (user, item) pairs apart, into its distinct users and its candidate items.

use ahash::AHashMap;
use roundel_collective::Gang;
use roundel_data::{Encoder, UNSEEN};
use roundel_engine::{Rows, derive_seed};

use super::catalog::Catalog;
use super::side::Side;
use crate::Result;
use crate::feed::Feed;
use crate::plan::Towers;

/// The share of the ids that are hidden in training, so that a table's row for unseen ones learns
/// what to do without an id.
const HIDDEN_SHARE: f64 = 0.01;

/// The uses of a batch's seed.
enum Draw {
    HiddenUsers,
    HiddenItems,
    Negatives,
}

/// One row of the training data.
pub struct Pair {
    /// Among the batch's distinct users, and among its candidates.
    pub user: u32,
    pub item: u32,
    pub weight: f32,
}

/// This rank's part of a batch.
#[derive(Default)]
pub struct Batch {
    /// Row `r` holds user `r` and candidate `r`. Those that are fewer start again.
    pub rows: Rows,
    pub pairs: Vec<Pair>,
    /// The index of each distinct user.
    pub users: Vec<u32>,
    /// The items of all ranks' rows and the random ones, each once, by their indexes. So no item is
    /// a negative in a row whose own it is.
    pub candidates: Vec<u32>,
    /// The chance that each had of being a candidate.
    pub chances: Vec<f32>,
}

/// Makes batches.
pub struct Composer {
    pub sides: [Side; 2],
    pub catalog: Catalog,
    pub stride: usize,
    /// The word of a row that holds its weight.
    pub weight: Option<usize>,
    negatives: u64,
    hides: [bool; 2],
    /// By index: its place among the candidates, if it is one.
    places: Vec<u32>,
    /// Each row's user, as its index and its features, and where that ends.
    packed: Vec<u32>,
    ends: Vec<usize>,
}

impl Composer {
    /// All ranks must call this together.
    pub fn new(towers: &Towers, feed: &mut Feed, gang: &mut Gang) -> Result<Self> {
        let encoder: &Encoder = feed.encoder();
        let sides = towers.sides.each_ref().map(|tower| Side::new(tower, encoder));
        Ok(Self {
            stride: encoder.layout().stride,
            weight: towers.weight_field.map(|field| encoder.slot(field).offset),
            negatives: towers.negatives,
            hides: towers.sides.each_ref().map(|tower| tower.has_vocabulary),
            places: vec![0; sides[1].size + 1],
            packed: Vec::new(),
            ends: Vec::new(),
            catalog: Catalog::collect(feed, &sides, gang)?,
            sides,
        })
    }

    /// Whether every item is a candidate in every batch, so that the softmax is exact.
    pub fn is_exact(&self) -> bool {
        self.negatives >= self.catalog.items.len() as u64
    }

    /// `keys` are the places of this rank's rows among the `batch_rows` of all ranks, which must
    /// call this together.
    pub fn compose(
        &mut self,
        (taken, keys): (&Rows, &[u32]),
        (batch_rows, seed): (u64, u64),
        gang: &mut Gang,
        batch: &mut Batch,
    ) -> Result<()> {
        self.choose_candidates((taken, keys), (batch_rows, seed), gang, batch)?;
        let Self { sides: [users, items], catalog, stride, packed, ends, .. } = self;
        let hidden = |draw: Draw, hides: bool| {
            let (seed, limit) = (derive_seed(seed, &[draw as u64]), HIDDEN_SHARE * u64::MAX as f64);
            move |key: u32| hides && derive_seed(seed, &[key.into()]) < limit as u64
        };
        let hides_user = hidden(Draw::HiddenUsers, self.hides[0]);
        let hides_item = hidden(Draw::HiddenItems, self.hides[1]);

        packed.clear();
        ends.clear();
        for (row, &key) in taken.words.chunks_exact(*stride).zip(keys) {
            packed.push(if hides_user(key) { UNSEEN } else { users.index(row) });
            users.pack(row, &taken.entries, packed);
            ends.push(packed.len());
        }
        let (mut numbers, mut distinct, mut start) = (AHashMap::new(), Vec::new(), 0);
        batch.pairs.clear();
        for (row, &end) in taken.words.chunks_exact(*stride).zip(&*ends) {
            let own = &packed[std::mem::replace(&mut start, end)..end];
            let user = *numbers.entry(own).or_insert_with(|| {
                distinct.push(own);
                distinct.len() as u32 - 1
            });
            let weight = self.weight.map_or(1.0, |word| row[word]);
            batch.pairs.push(Pair { user, item: self.places[items.index(row) as usize], weight });
        }

        batch.users = distinct.iter().map(|user| user[0]).collect();
        let count =
            if distinct.is_empty() { 0 } else { distinct.len().max(batch.candidates.len()) };
        batch.rows.clear();
        batch.rows.words.resize(count * *stride, 0.0);
        let Rows { words, entries } = &mut batch.rows;
        let both = distinct.iter().cycle().zip(batch.candidates.iter().cycle());
        for ((key, row), (user, &item)) in (0..).zip(words.chunks_exact_mut(*stride)).zip(both) {
            users.set_index(user[0], row);
            users.unpack(&user[1..], row, entries);
            catalog.write(items, item, row, entries);
            if hides_item(item) {
                items.set_index(UNSEEN, row);
            }
            row[*stride - 1] = f32::from_bits(key);
        }
        Ok(())
    }

    fn choose_candidates(
        &mut self,
        (taken, keys): (&Rows, &[u32]),
        (batch_rows, seed): (u64, u64),
        gang: &mut Gang,
        Batch { candidates, chances, .. }: &mut Batch,
    ) -> Result<()> {
        let Catalog { items, counts: [_, counts], rows, .. } = &self.catalog;
        candidates.clear();
        chances.clear();
        if self.is_exact() {
            candidates.extend(items);
            chances.resize(items.len(), 1.0);
        } else {
            let mut all = vec![0u64; batch_rows as usize];
            for (row, &key) in taken.words.chunks_exact(self.stride).zip(keys) {
                all[key as usize] = self.sides[1].index(row).into();
            }
            gang.all_reduce(&mut all)?;
            let draw = |nth| derive_seed(seed, &[Draw::Negatives as u64, nth]) % items.len() as u64;
            candidates.extend(all.into_iter().map(|item| item as u32));
            candidates.extend((0..self.negatives).map(|nth| items[draw(nth) as usize]));
            candidates.sort_unstable();
            candidates.dedup();
            // The logs of the chances that one of an item's rows, and all the draws, miss it.
            let by_row = (-(batch_rows as f64) / *rows as f64).ln_1p();
            let by_draws = match self.negatives {
                0 => 0.0,
                draws => draws as f64 * (-1.0 / items.len() as f64).ln_1p(),
            };
            let missed = |&item: &u32| counts[item as usize] as f64 * by_row + by_draws;
            chances.extend(candidates.iter().map(|item| -missed(item).exp_m1() as f32));
        }
        (0..).zip(&*candidates).for_each(|(place, &item)| self.places[item as usize] = place);
        Ok(())
    }
}
