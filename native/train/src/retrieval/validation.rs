//! Ranks each validation row's item among the items of the training rows.

use roundel_collective::Gang;
use roundel_engine::{Backend, Operand, Program, Rows, Span, derive_seed};

use super::Ranking;
use super::batch::Composer;
use super::softmax::Logits;
use crate::metrics::Tally;
use crate::plan::Towers;
use crate::{Result, Stepper};

/// Of more items, so many are drawn once, and stand for all.
const MOST_ITEMS: usize = 1 << 14;

pub struct Validator {
    rankings: Vec<Ranking>,
    /// Their indexes, in order.
    items: Vec<u32>,
    /// The items that run at a time, which is the same on all ranks.
    piece: usize,
    width: usize,
    vectors: Span,
    logits: Logits,
}

impl Validator {
    pub fn new<B: Backend>(
        backend: &mut B,
        towers: &Towers,
        composer: &Composer,
        (width, capacity): (usize, usize),
    ) -> Result<Self> {
        let mut items = composer.catalog.items.clone();
        if items.len() > MOST_ITEMS {
            items.select_nth_unstable_by_key(MOST_ITEMS, |&item| derive_seed(0, &[item.into()]));
            items.truncate(MOST_ITEMS);
            items.sort_unstable();
        }
        Ok(Self {
            rankings: towers.rankings.clone(),
            piece: towers.most_candidates,
            vectors: backend.allocate(items.len() * width)?,
            logits: Logits::new(backend, capacity, items.len())?,
            items,
            width,
        })
    }

    /// Takes the items' vectors from this node of the program.
    pub fn compute_items<B: Backend>(
        &self,
        Composer { sides, catalog, stride, .. }: &Composer,
        node: usize,
        stepper: &mut Stepper<B>,
        gang: &mut Gang,
    ) -> Result<()> {
        let all = self.vectors.matrix(self.items.len(), self.width);
        for (first, items) in (0..).step_by(self.piece).zip(self.items.chunks(self.piece)) {
            let mut rows = Rows { words: vec![0.0; items.len() * stride], entries: Vec::new() };
            for (row, &item) in rows.words.chunks_exact_mut(*stride).zip(items) {
                catalog.write(&sides[1], item, row, &mut rows.entries);
            }
            stepper.program.load(&rows)?;
            stepper.infer(gang)?;
            let vectors = stepper.program.values(node).matrix(items.len(), self.width);
            stepper.program.backend().copy(vectors, all.rows(first, items.len()));
        }
        Ok(())
    }

    /// Takes the rows' users and items from these nodes of the program.
    pub fn rank<B: Backend>(
        &self,
        composer: &Composer,
        nodes: [usize; 2],
        program: &mut Program<B>,
        tally: &mut Tally,
    ) -> Result<()> {
        let (rows, width, count) = (program.rows(), self.width, self.items.len());
        let ([users, items], batch) = (nodes.map(|node| program.values(node)), program.batch());
        let on = program.backend();
        let words = on.read(batch.span, <[f32]>::to_vec)?;
        let [of_users, of_items] = [users, items].map(|span| on.read(span, <[f32]>::to_vec));
        let (of_users, of_items) = (of_users?, of_items?);
        let at_a_time = self.logits.users(count);
        for first in (0..rows).step_by(at_a_time) {
            let users = users.matrix(rows, width).rows(first, at_a_time.min(rows - first));
            let scores = self.logits.scores.matrix(users.rows, count);
            let shares = self.logits.shares.slice(0..scores.span.len);
            on.matmul(users, self.vectors.matrix(count, width), Some(Operand::Right), scores);
            on.softmax(scores, shares);
            // A share that is not small gives its row's whole sum.
            let large = on.read(shares, |shares| {
                let large = |row: &[f32]| {
                    let at = row.iter().position(|share| share * count as f32 >= 0.5).unwrap_or(0);
                    (at, f64::from(row[at]))
                };
                Vec::from_iter(shares.chunks_exact(count).map(large))
            })?;
            on.read(scores.span, |scores| {
                for ((nth, scores), (at, share)) in
                    (first..).zip(scores.chunks_exact(count)).zip(large)
                {
                    let row = &words[nth * composer.stride..][..composer.stride];
                    let place = self.items.binary_search(&composer.sides[1].index(row)).ok();
                    let term = |at: usize| of_users[at] * of_items[at];
                    let dot = || (nth * width..(nth + 1) * width).map(term).sum();
                    let own = place.map_or_else(dot, |place| scores[place]);
                    let mut loss = f64::from(scores[at]) - share.ln() - f64::from(own);
                    if place.is_none() {
                        loss = loss.max(0.0) + (-loss.abs()).exp().ln_1p();
                    }
                    // An item that ties counts as before it.
                    let as_good: u32 = scores.iter().map(|&score| u32::from(score >= own)).sum();
                    let before = as_good.saturating_sub(place.is_some().into()) as usize;
                    let weight = composer.weight.map_or(1.0, |word| f64::from(row[word]));
                    tally.add_rows(1, weight, weight * loss);
                    for (sum, ranking) in tally.ranking_sums().iter_mut().zip(&self.rankings) {
                        *sum += weight * ranking.value(before);
                    }
                }
            })?;
        }
        Ok(())
    }
}
