//! The sampled softmax, and the penalty on the vectors.
//!
//! A row's loss is the cross-entropy of its item among the batch's candidates. Each logit is lowered
//! by the log of its item's chance of being a candidate, without which popular items, being negatives
//! more often, would be ranked too low.

use bytemuck::cast_slice;
use roundel_collective::Gang;
use roundel_engine::Arithmetic::{Add, Maximum, Mul};
use roundel_engine::{
    Activation, Arithmetic, Backend, Graph, Loss, Map, Matrix, Network, Objective, Op, Operand,
    Program, Slot, Span, layers,
};

use super::batch::{Batch, Composer, Pair};
use super::catalog::Catalog;
use super::penalty::{OUTPUT_SHARE, Penalty};
use super::validation::Validator;
use crate::feed::Feed;
use crate::metrics::Tally;
use crate::plan::Towers;
use crate::{Result, Stepper};

/// The logits that exist at a time: what the CPU's cache holds, and what keeps a GPU busy.
const HOST_LOGITS: usize = 1 << 19;
const DEVICE_LOGITS: usize = 1 << 23;
/// Fewer users at a time would make the products slow.
const LEAST_USERS: usize = 128;

/// Has a network take the gradients of its towers from outside, and returns its objectives. Its
/// outputs become copies of [`Towers::nodes`], of each of which half the square is minimized. The
/// gradient of that is the copy itself, so whatever overwrites it after the forward pass is sent back.
pub fn append_gradient_nodes(network: &mut Network, graph: &Graph, of: &Towers) -> Vec<Objective> {
    let one = network.push(layers::Constant { values: vec![1.0] }, &[]);
    network.outputs.clear();
    let objective = |node| {
        let copy = network.push(Op::Mul, &[node, one]);
        network.outputs.push(copy);
        Objective {
            node: network.push(Op::Square, &[copy]),
            loss: Loss::Mean,
            target: Slot { offset: 0, width: 1 },
            weight: graph.width(node) as f64 / 2.0,
        }
    };
    of.nodes().map(objective).collect()
}

/// The memory in which users meet items.
#[derive(Clone, Copy)]
pub struct Logits {
    pub scores: Span,
    pub shares: Span,
}

impl Logits {
    pub fn new<B: Backend>(backend: &mut B, users: usize, items: usize) -> Result<Self> {
        let usual = if backend.is_host() { HOST_LOGITS } else { DEVICE_LOGITS };
        let len = usual.max(LEAST_USERS * items).min(users * items);
        Ok(Self { scores: backend.allocate(len)?, shares: backend.allocate(len)? })
    }

    /// The users that meet so many items at a time.
    pub fn users(&self, items: usize) -> usize {
        self.scores.len / items
    }
}

/// One rank's means of training and validating two towers.
pub struct SampledSoftmax {
    composer: Composer,
    validator: Option<Validator>,
    batch: Batch,
    /// For users and items: the copy of the output, and that of the ids' embedding with its width.
    copies: [(usize, Option<(usize, usize)>); 2],
    width: usize,
    penalty: Penalty,
    logits: Logits,
    /// `[rows of the program, width]`: the users times their weights, their gradients, the items'
    /// gradients, and a term of those.
    vectors: [Span; 4],
    /// A number for each row of the program: users' weights, items' corrections, and penalties.
    factors: [Span; 3],
    /// A number for each pair: its logit's place, its weight, its share of its user's weight, and
    /// its item's probability.
    of_pairs: [Span; 4],
}

impl SampledSoftmax {
    /// For a program of `capacity` rows, whose outputs [`append_gradient_nodes`] has made. All ranks
    /// must call this together.
    pub fn new<B: Backend>(
        (towers, graph): (&Towers, &Graph),
        (program, capacity): (&mut Program<B>, usize),
        (feed, most_pairs): (&mut Feed, usize),
        gang: &mut Gang,
    ) -> Result<Self> {
        let composer = Composer::new(towers, feed, gang)?;
        let mut kept = Vec::from_iter(program.kept_nodes()).into_iter();
        let mut next = || kept.next().expect("each of the towers' nodes has a copy");
        let copies = (towers.sides.each_ref())
            .map(|tower| (next(), tower.embedding.map(|node| (next(), graph.width(node)))));
        let (width, backend) = (graph.width(towers.sides[0].output), program.backend());
        let validator = (towers.validates)
            .then(|| Validator::new(backend, towers, &composer, (width, capacity)))
            .transpose()?;
        let logits = Logits::new(backend, capacity, towers.most_candidates)?;
        Ok(Self {
            penalty: Penalty::new(&composer.catalog, towers.regularization),
            vectors: allocate(backend, capacity * width)?,
            factors: allocate(backend, capacity)?,
            of_pairs: allocate(backend, most_pairs)?,
            batch: Batch::default(),
            composer,
            validator,
            copies,
            width,
            logits,
        })
    }

    /// Hands the program this rank's part of a batch of `batch_rows`, and returns its pairs' number.
    /// All ranks must call this together.
    pub fn load<B: Backend>(
        &mut self,
        feed: &mut Feed,
        program: &mut Program<B>,
        (batch_rows, seed): (u64, u64),
        gang: &mut Gang,
    ) -> Result<usize> {
        let Self { composer, batch, .. } = self;
        feed.hand_over(|taken| composer.compose(taken, (batch_rows, seed), gang, batch))?;
        program.load(&batch.rows)?;
        Ok(batch.pairs.len())
    }

    /// Between the forward and the backward pass: overwrites the vectors with their gradients, and
    /// adds the rows' weighted losses to one f64.
    pub fn set_gradients<B: Backend>(&mut self, program: &mut Program<B>, loss: Span) {
        let Batch { pairs, users, candidates, chances, .. } = &self.batch;
        if pairs.is_empty() {
            return;
        }
        let counts = [users.len(), candidates.len()];
        let vectors =
            [0, 1].map(|n| program.values(self.copies[n].0).matrix(counts[n], self.width));
        let mut weights = vec![0.0f32; users.len()];
        pairs.iter().for_each(|pair| weights[pair.user as usize] += pair.weight);
        let gradients = self.cross_entropy(program.backend(), vectors, &weights, loss);

        // An item bears its penalty for this rank's share of an epoch, whenever it is a candidate.
        let Catalog { counts: [of_users, of_items], rows, .. } = &self.composer.catalog;
        let share = pairs.len() as f32 / *rows as f32;
        let of_user = |(&user, weight): (&u32, &f32)| {
            weight * self.penalty.of_a_users_row(of_users[user as usize])
        };
        let of_item = |(&item, chance): (&u32, &f32)| {
            share * self.penalty.of_item(of_items[item as usize]) / chance
        };
        let penalties: [Vec<f32>; 2] = [
            users.iter().zip(&weights).map(of_user).collect(),
            candidates.iter().zip(chances).map(of_item).collect(),
        ];
        for (nth, &(output, embedding)) in self.copies.iter().enumerate() {
            let penalties = upload(program.backend(), &penalties[nth], self.factors[2]);
            let of_output = (output, self.width, OUTPUT_SHARE, Some(gradients[nth]));
            let of_id = embedding.map(|(copy, width)| (copy, width, 1.0 - OUTPUT_SHARE, None));
            for (copy, width, share, gradient) in of_id.into_iter().chain([of_output]) {
                let all = program.values(copy);
                let (y, mut map) = (all.matrix(counts[nth], width), Map::new(counts[nth], width));
                let [x, penalty, share] = [map.load(y), map.load(penalties), map.constant(share)];
                let factor = map.combine(Mul, penalty, share);
                let mut sum = map.combine(Mul, x, factor);
                if let Some(gradient) = gradient {
                    let gradient = map.load(gradient);
                    sum = map.combine(Add, sum, gradient);
                }
                map.store(sum, y);
                program.backend().map(&map);
                program.backend().clear(all.slice(y.span.len..all.len));
            }
        }
    }

    /// The gradients of the users' and the items' vectors. Each user has the sum of its rows' weights.
    fn cross_entropy<B: Backend>(
        &self,
        on: &mut B,
        [users, items]: [Matrix; 2],
        weights: &[f32],
        loss: Span,
    ) -> [Matrix; 2] {
        let Batch { pairs, chances, .. } = &self.batch;
        let like = |nth: usize, x: Matrix| self.vectors[nth].matrix(x.rows, x.cols);
        let [weighted, d_users, d_items, term] =
            [like(0, users), like(1, users), like(2, items), like(3, items)];
        let user_weights = upload(on, weights, self.factors[0]);
        combine(on, Mul, [users, user_weights], weighted);
        let corrections = (!self.composer.is_exact()).then(|| {
            let logs = Vec::from_iter(chances.iter().map(|chance| -chance.ln()));
            upload(on, &logs, self.factors[1]).span.matrix(1, items.rows)
        });

        let at_a_time = self.logits.users(items.rows);
        let (order, starts) = by_group(pairs, at_a_time, users.rows);
        let place = |pair: &Pair| {
            f32::from_bits((pair.user as usize % at_a_time * items.rows) as u32 + pair.item)
        };
        let share = |pair: &Pair| -pair.weight / weights[pair.user as usize].max(f32::MIN_POSITIVE);
        let mut column = |nth: usize, of: &dyn Fn(&Pair) -> f32| {
            upload(on, &Vec::from_iter(order.iter().map(|&pair| of(pair))), self.of_pairs[nth])
        };
        let [places, row_weights, shares] =
            [column(0, &place), column(1, &|pair| pair.weight), column(2, &share)];
        let picked = self.of_pairs[3].matrix(pairs.len(), 1);

        on.clear(d_items.span);
        for (first, range) in (0..).step_by(at_a_time).zip(starts.windows(2)) {
            let count = at_a_time.min(users.rows - first);
            let own = |x: Matrix| x.rows(range[0], range[1] - range[0]);
            let scores = self.logits.scores.matrix(count, items.rows);
            let errors = self.logits.shares.matrix(count, items.rows);
            let each = errors.span.matrix(errors.span.len, 1);
            on.matmul(users.rows(first, count), items, Some(Operand::Right), scores);
            if let Some(corrections) = corrections {
                combine(on, Add, [scores, corrections], scores);
            }
            on.softmax(scores, errors.span);
            on.gather(each, own(places), own(picked));
            on.scatter_add(own(shares), own(places), each);
            on.matmul(errors, items, None, d_users.rows(first, count));
            on.matmul(errors, weighted.rows(first, count), Some(Operand::Left), term);
            on.add_into(term.span, d_items.span);
        }
        combine(on, Mul, [d_users, user_weights], d_users);

        let mut map = Map::new(picked.rows, 1);
        let [probability, least] = [map.load(picked), map.constant(f32::MIN_POSITIVE)];
        let probability = map.combine(Maximum, probability, least);
        let log = map.apply(Activation::Log, probability);
        map.store(log, picked);
        on.map(&map);
        on.add_weighted(picked, Some(row_weights), -1.0, loss);
        [d_users, d_items]
    }

    /// Computes the items that validation ranks. All ranks must call this together.
    pub fn begin_validation<B: Backend>(
        &self,
        stepper: &mut Stepper<B>,
        gang: &mut Gang,
    ) -> Result<()> {
        let Some(validator) = &self.validator else { return Ok(()) };
        validator.compute_items(&self.composer, self.copies[1].0, stepper, gang)
    }

    /// Adds the validation rows that the program has just scored to a tally.
    pub fn validate<B: Backend>(&self, program: &mut Program<B>, tally: &mut Tally) -> Result<()> {
        let Some(validator) = &self.validator else { return Ok(()) };
        validator.rank(&self.composer, self.copies.map(|(output, _)| output), program, tally)
    }
}

fn allocate<B: Backend, const N: usize>(backend: &mut B, len: usize) -> Result<[Span; N]> {
    let mut spans = [Span::default(); N];
    for span in &mut spans {
        *span = backend.allocate(len)?;
    }
    Ok(spans)
}

/// Writes the values to the start of a span, as a column.
fn upload<B: Backend>(backend: &mut B, values: &[f32], to: Span) -> Matrix {
    backend.write(cast_slice(values), to);
    to.matrix(values.len(), 1)
}

fn combine<B: Backend>(on: &mut B, f: Arithmetic, ab: [Matrix; 2], y: Matrix) {
    let mut map = Map::new(y.rows, y.cols);
    let [a, b] = ab.map(|x| map.load(x));
    let result = map.combine(f, a, b);
    map.store(result, y);
    on.map(&map);
}

/// The pairs by groups of `size` users, and where each group starts and the last one ends.
fn by_group(pairs: &[Pair], size: usize, users: usize) -> (Vec<&Pair>, Vec<usize>) {
    let mut groups = vec![Vec::new(); users.div_ceil(size)];
    pairs.iter().for_each(|pair| groups[pair.user as usize / size].push(pair));
    let mut starts = vec![0];
    groups.iter().for_each(|group| starts.push(starts[starts.len() - 1] + group.len()));
    (groups.concat(), starts)
}
