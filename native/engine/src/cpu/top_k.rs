//! The items with the largest dot products, for each of some queries.

use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;

use super::matmul::{Multiplier, Scratch};
use super::{Isa, Threads};
use crate::{Operand, Result, Sizes};

/// The scores of so many queries and items at a time stay in the second-level cache.
const TILE: (usize, usize) = (384, 192);
/// Nearly all scores are too low, which shows for so many at once.
const RUN: usize = 32;

/// An item on a query's list.
#[derive(Clone, Copy, Debug)]
pub struct Hit {
    /// Its dot product with the query.
    pub score: f32,
    /// Its place among all the items that were offered.
    pub item: u64,
}

/// The better one is the greater, and of two that tie that is the earlier.
impl Ord for Hit {
    fn cmp(&self, other: &Self) -> Ordering {
        self.score.total_cmp(&other.score).then(other.item.cmp(&self.item))
    }
}

impl PartialOrd for Hit {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Hit {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Hit {}

/// An exact search, to which the items are offered block by block. It keeps no item's vector.
pub struct TopK {
    queries: Vec<f32>,
    width: usize,
    k: usize,
    lists: Vec<BinaryHeap<Reverse<Hit>>>,
    /// What a score must exceed to enter each list.
    floors: Vec<f32>,
    offered: u64,
    threads: Threads,
    multiplier: Multiplier,
    scores: Scratch,
}

impl TopK {
    /// A search for the `k` best items of each query. The queries lie end to end.
    pub fn new(queries: Vec<f32>, width: usize, k: usize, threads: usize) -> Result<Self> {
        assert!(k > 0 && width > 0 && queries.len().is_multiple_of(width));
        Isa::allowed()?;
        let count = queries.len() / width;
        Ok(Self {
            lists: vec![BinaryHeap::new(); count],
            floors: vec![f32::NEG_INFINITY; count],
            offered: 0,
            threads: Threads::new(threads, Isa::best())?,
            multiplier: Multiplier::default(),
            scores: Scratch::default(),
            queries,
            width,
            k,
        })
    }

    /// Offers a block of items, but for the `[query, item of the block]` that are excluded. Says of
    /// each item whether it entered any list.
    pub fn offer(&mut self, items: &[f32], excluded: &mut [[u32; 2]]) -> Vec<bool> {
        let Self { queries, lists, floors, threads, multiplier, scores, .. } = self;
        let (width, k, offered) = (self.width, self.k, self.offered);
        excluded.sort_unstable();
        let mut entered = vec![false; items.len() / width];
        let (rows, cols) = (TILE.0, TILE.1 * threads.count());
        for (first_query, queries) in (0..).step_by(rows).zip(queries.chunks(rows * width)) {
            for (first_item, items) in (0..).step_by(cols).zip(items.chunks(cols * width)) {
                let sizes = Sizes { m: queries.len() / width, k: width, n: items.len() / width };
                let (scores, operands) = (scores.take(sizes.m * sizes.n), [queries, items]);
                multiplier.multiply(threads, sizes, Some(Operand::Right), operands, None, scores);
                let mut enter = |query: usize, item: usize, score: f32, floor: &mut f32| {
                    if excluded.binary_search(&[query as u32, item as u32]).is_ok() {
                        return;
                    }
                    let list = &mut lists[query];
                    if list.len() == k {
                        list.pop();
                    }
                    list.push(Reverse(Hit { score, item: offered + item as u64 }));
                    entered[item] = true;
                    if let Some(Reverse(worst)) = list.peek().filter(|_| list.len() == k) {
                        *floor = worst.score;
                    }
                };
                threads.isa.run(
                    #[inline(always)]
                    || {
                        for (query, row) in (first_query..).zip(scores.chunks_exact(sizes.n)) {
                            each_above(row, &mut floors[query], |item, score, floor| {
                                enter(query, first_item + item, score, floor)
                            });
                        }
                    },
                );
            }
        }
        self.offered += entered.len() as u64;
        entered
    }

    /// Each query's list so far, best first.
    pub fn lists(&self) -> impl Iterator<Item = Vec<Hit>> {
        let sorted = self.lists.iter().map(|list| list.clone().into_sorted_vec());
        sorted.map(|list| list.into_iter().map(|Reverse(hit)| hit).collect())
    }
}

/// Visits the scores that exceed a floor, which each visit may raise.
#[inline(always)]
fn each_above(scores: &[f32], floor: &mut f32, mut visit: impl FnMut(usize, f32, &mut f32)) {
    let (runs, rest) = scores.as_chunks::<RUN>();
    let mut look = |first: usize, run: &[f32], floor: &mut f32| {
        for (nth, &score) in run.iter().enumerate() {
            if score > *floor {
                visit(first + nth, score, floor);
            }
        }
    };
    for (nth, run) in runs.iter().enumerate() {
        let least = *floor;
        if run.iter().fold(false, |any, &score| any | (score > least)) {
            look(nth * RUN, run, floor);
        }
    }
    look(runs.len() * RUN, rest, floor);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::derive_seed;

    /// Small whole numbers, so that scores are exact and many tie.
    fn vectors(seed: u64, len: usize) -> Vec<f32> {
        (0..len as u64).map(|at| (derive_seed(seed, &[at]) % 9) as f32 - 4.0).collect()
    }

    #[test]
    fn the_lists_are_those_of_a_full_sort() {
        let (width, count) = (5, 450);
        let (queries, items) = (vectors(1, 400 * width), vectors(2, count * width));
        let is_excluded =
            |query: usize, item: usize| query == 7 || (query + item).is_multiple_of(11);
        for (k, block, threads) in [(1, 450, 1), (10, 210, 2), (500, 33, 1)] {
            let mut search = TopK::new(queries.clone(), width, k, threads).unwrap();
            let mut entered = Vec::new();
            for (first, items) in (0..).step_by(block).zip(items.chunks(block * width)) {
                let pairs = (0..items.len() / width).flat_map(|i| (0..400).map(move |q| [q, i]));
                let pairs = pairs.filter(|&[query, item]| is_excluded(query, first + item));
                let mut excluded = Vec::from_iter(pairs.map(|pair| pair.map(|at| at as u32)));
                entered.extend(search.offer(items, &mut excluded));
            }
            for (query, list) in search.lists().enumerate() {
                let hit = |item: usize| {
                    let term = |at| queries[query * width + at] * items[item * width + at];
                    (-(0..width).map(term).sum::<f32>() as i32, item)
                };
                let mut all =
                    Vec::from_iter((0..count).filter(|&i| !is_excluded(query, i)).map(hit));
                all.sort_unstable();
                all.truncate(k);
                assert!(list.iter().map(|hit| (-hit.score as i32, hit.item as usize)).eq(all));
                assert!(list.iter().all(|hit| entered[hit.item as usize]));
            }
        }
    }
}
