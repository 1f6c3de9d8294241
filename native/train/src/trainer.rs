//! The training loop. Every rank runs it, and all stop early by the same summed figures. Divergence
//! may be found by one rank alone, whose error then ends the others.

use std::time::Instant;

use roundel_collective::Gang;
use roundel_data::{Dataset, Dealer, Encoder, Part, Role};
use roundel_engine::{Backend, Graph, Objective, Rows, Schedule, Slot, Supervision};

use crate::error::invalid;
use crate::metrics::Tally;
use crate::progress::{Record, Reporter, record};
use crate::spec::Draw;
use crate::watchdog::Watchdog;
use crate::{Plan, Result, Stepper};

/// Validation takes at least this many rows at a time, however small the batches are.
const MIN_CAPACITY: usize = 64;

/// What a fit leaves behind.
pub struct Outcome {
    /// Empty except on the first rank.
    pub weights: Vec<f32>,
    pub history: Vec<Record>,
    pub best_epoch: Option<u64>,
}

/// One rank's rows, and their place among all.
pub struct Share<'a> {
    pub dataset: &'a mut Dataset,
    pub dealer: Dealer,
    /// By shard: whether this rank holds it.
    pub mine: &'a [bool],
}

pub struct Trainer<'a, B> {
    plan: &'a Plan,
    gang: &'a mut Gang,
    share: Share<'a>,
    stepper: Stepper<B>,
    supervision: Supervision,
    schedule: Schedule,
    watchdog: Watchdog,
    reporter: Reporter,
    /// The rows that the stepper is working on.
    batch: Rows,
    stride: usize,
    capacity: usize,
    /// The steps taken.
    step: u64,
}

impl<'a, B: Backend> Trainer<'a, B> {
    pub fn new(
        backend: B,
        (plan, graph, encoder): (&'a Plan, &Graph, &Encoder),
        share: Share<'a>,
        gang: &'a mut Gang,
    ) -> Result<Self> {
        let (spec, layout, supervision) =
            (&plan.spec, encoder.layout(), supervision(plan, encoder));
        let capacity =
            (share.dealer.most_rows(|shard| share.mine[shard]) as usize).max(MIN_CAPACITY);
        let optimizer = (spec.optimizer()?, spec.accumulation_steps() > 1);
        let mut stepper =
            Stepper::new(backend, (graph, layout, &supervision), capacity, optimizer, gang)?;
        let (weights, seed) = (stepper.program.weights(), spec.seed(Draw::Weights, 0));
        stepper
            .program
            .backend()
            .modify(weights, |values| graph.weights().initialize(seed, values))?;
        Ok(Self {
            schedule: spec.schedule()?,
            watchdog: Watchdog::new(&plan.heads, spec.learning_rate()),
            reporter: Reporter::new(plan.epochs, share.dealer.rows()),
            batch: Rows::default(),
            stride: layout.stride,
            step: 0,
            plan,
            gang,
            share,
            stepper,
            supervision,
            capacity,
        })
    }

    pub fn fit(mut self) -> Result<Outcome> {
        let mut outcome = Outcome { weights: Vec::new(), history: Vec::new(), best_epoch: None };
        let (mut best_loss, mut best_epoch) = (f64::INFINITY, 0);
        for epoch in 1..=self.plan.epochs {
            let start = Instant::now();
            let training = self.train(epoch)?;
            let validation = self.validate()?;
            let record = record(epoch, &training, &validation, start.elapsed().as_secs_f64());
            self.reporter.after_epoch(self.gang, epoch, &record)?;
            outcome.history.push(record);

            let Some(patience) = self.plan.spec.patience else { continue };
            let loss = validation.loss().ok_or_else(|| {
                invalid!(
                    "patience needs a validation loss, but every validation row has weight zero."
                )
            })?;
            if loss < best_loss {
                (best_loss, best_epoch) = (loss, epoch);
                outcome.best_epoch = Some(epoch);
                self.copy_weights(&mut outcome.weights)?;
            } else if epoch - best_epoch >= patience {
                break;
            }
        }
        if outcome.best_epoch.is_none() {
            self.copy_weights(&mut outcome.weights)?;
        }
        Ok(outcome)
    }

    fn train(&mut self, epoch: u64) -> Result<Tally<'a>> {
        let (spec, mut tally) = (&self.plan.spec, Tally::new(&self.plan.heads));
        let (batches, per_step) = (self.share.dealer.batches(), spec.accumulation_steps());
        let steps = batches.div_ceil(per_step).saturating_mul(self.plan.epochs);
        self.share.dataset.rewind(Part::Training, Some(spec.seed(Draw::Order, epoch)));
        for first in (0..batches).step_by(per_step as usize) {
            let end = batches.min(first + per_step);
            for batch in first..end {
                self.assemble(batch)?;
                let dealer = &self.share.dealer;
                let rows = (dealer.rows_in(batch..batch + 1), dealer.rows_in(first..end));
                let earlier = (epoch - 1) * batches + batch;
                let seed = spec.seed(Draw::Dropout, earlier);
                // Running statistics begin as a plain mean of the batches. Their start of 0 and 1
                // would otherwise linger for hundreds of steps beside a raw column such as a year.
                self.stepper.program.set_least_momentum(1.0 / (earlier + 1) as f64);
                self.stepper.learn(&self.batch, rows, seed, self.gang)?;
                if let Some(loss) = self.measure(&mut tally)? {
                    self.watchdog.batch(self.step + 1, loss, &mut self.stepper.program)?;
                }
            }
            let rate = spec.learning_rate() * self.schedule.factor(self.step, steps);
            self.stepper.update(rate, self.gang)?;
            self.step += 1;
            let rows = self.share.dealer.rows_in(0..end);
            self.reporter.within_epoch(self.gang, epoch, rows, tally.loss())?;
        }
        self.gang.all_reduce(&mut tally.sums)?;
        self.watchdog.epoch(self.step, tally.loss().unwrap_or(0.0), &mut self.stepper.program)?;
        Ok(tally)
    }

    /// Gathers this rank's rows of a batch. Each is keyed by its place in the whole batch, so that
    /// dropout treats it the same on any number of ranks.
    fn assemble(&mut self, batch: u64) -> Result<()> {
        let (Share { dataset, dealer, mine }, rows) = (&mut self.share, &mut self.batch);
        rows.clear();
        for (shard, place, count) in dealer.deal(batch).filter(|&(shard, ..)| mine[shard]) {
            let start = rows.words.len();
            dataset.take(Part::Training, shard, count, rows)?;
            for (row, key) in rows.words[start..].chunks_exact_mut(self.stride).zip(place..) {
                row[self.supervision.row_key] = f32::from_bits(key as u32);
            }
        }
        Ok(())
    }

    fn validate(&mut self) -> Result<Tally<'a>> {
        let mut tally = Tally::new(&self.plan.heads);
        self.share.dataset.rewind(Part::Validation, None);
        let mut room = self.capacity as u64;
        self.batch.clear();
        for shard in 0..self.share.mine.len() {
            let mut left = self.share.dataset.rows(Part::Validation, shard);
            while left > 0 {
                let count = left.min(room);
                self.share.dataset.take(Part::Validation, shard, count, &mut self.batch)?;
                (left, room) = (left - count, room - count);
                if room == 0 {
                    self.judge(&mut tally)?;
                    room = self.capacity as u64;
                }
            }
        }
        self.judge(&mut tally)?;
        self.gang.all_reduce(&mut tally.sums)?;
        self.watchdog.validation(self.step, tally.loss().unwrap_or(0.0))?;
        Ok(tally)
    }

    /// Validates on the rows gathered so far.
    fn judge(&mut self, tally: &mut Tally) -> Result<()> {
        self.stepper.infer(&self.batch, self.gang)?;
        self.measure(tally)?;
        self.batch.clear();
        Ok(())
    }

    /// Adds the batch that has just run to a tally. Returns its mean loss, if it has any weight.
    fn measure(&mut self, tally: &mut Tally) -> Result<Option<f64>> {
        let program = &mut self.stepper.program;
        let rows = self.batch.words.chunks_exact(self.stride);
        let weight_of =
            |row: &[f32]| self.supervision.row_weight.map_or(1.0, |word| row[word].into());
        let mut loss = 0.0;
        for (nth, (head, objective)) in
            self.plan.heads.iter().zip(&self.supervision.objectives).enumerate()
        {
            let losses = program.losses(nth);
            let sum: f64 = program.backend().read(losses, |losses| {
                losses
                    .iter()
                    .zip(rows.clone())
                    .map(|(&loss, row)| f64::from(loss) * weight_of(row))
                    .sum()
            })?;
            loss += head.weight * head.loss_scale() * sum;
            if !head.metrics.is_empty() && rows.len() > 0 {
                let (values, Slot { offset, width }) =
                    (program.values(head.node), objective.target);
                program.backend().read(values, |values| {
                    for (y, row) in values.chunks_exact(values.len() / rows.len()).zip(rows.clone())
                    {
                        tally.add_metrics(nth, y, &row[offset..][..width], weight_of(row));
                    }
                })?;
            }
        }
        let weight: f64 = rows.clone().map(weight_of).sum();
        tally.add_rows(rows.len(), weight, loss);
        Ok((weight > 0.0).then(|| loss / weight))
    }

    fn copy_weights(&mut self, to: &mut Vec<f32>) -> Result<()> {
        if self.gang.rank() == 0 {
            let weights = self.stepper.program.weights();
            self.stepper.program.backend().read(weights, |weights| weights.clone_into(to))?;
        }
        Ok(())
    }
}

fn supervision(plan: &Plan, encoder: &Encoder) -> Supervision {
    let objectives = plan.heads.iter().map(|head| {
        let width = head.fields.clone().map(|field| encoder.slot(field).width).sum();
        let target = Slot { offset: encoder.slot(head.fields.start).offset, width };
        Objective { node: head.node, loss: head.loss, target, weight: head.weight }
    });
    let weight = plan.fields.iter().position(|field| field.column.role == Role::Weight);
    Supervision {
        objectives: objectives.collect(),
        row_weight: weight.map(|field| encoder.slot(field).offset),
        row_key: encoder.layout().stride - 1,
    }
}
