//! The course of a fit as the server keeps it: which pushes count, and what follows each pass.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use roundel_engine::Graph;
use serde_json::{Value, json};

use super::dispatcher::{Dispatcher, Id, LeaseSize};
use super::message::{Counts, Hello, Lease, Moment, Pass, Times};
use super::step_plan::StepPlan;
use super::weights::{Push, Shared};
use super::{Outbox, ServerOptions};
use crate::checkpoint::{Position, Snapshot};
use crate::history::{Record, record};
use crate::metrics::Tally;
use crate::plan::check_counts;
use crate::progress::Reporter;
use crate::rank::MIN_CAPACITY;
use crate::spec::Draw;
use crate::trainer::Outcome;
use crate::watchdog::Watchdog;
use crate::{Plan, Result};

/// Of n equal workers each sees n - 1 updates during a lease. This leaves room for uneven ones.
const STALENESS_PER_WORKER: u64 = 4;

/// Validation pulls no weights between its leases, so their size matters little.
const VALIDATION_BATCHES: u64 = 16;

/// How often the driver hears of each rank.
const RANK_INTERVAL: Duration = Duration::from_secs(1);

/// What does not change during a fit, or changes outside [`ServerState`].
#[derive(Clone, Copy)]
pub struct Environment<'a> {
    pub plan: &'a Plan,
    pub graph: &'a Graph,
    pub step_plan: &'a StepPlan,
    pub options: &'a ServerOptions,
    pub shared: &'a Shared,
    pub outbox: &'a Outbox,
}

/// A lease, and what the server knows of the weights that went with it.
pub struct OpenLease {
    pub lease: Lease,
    pub moment: Moment,
    /// The updates that those weights are sure to hold.
    updates: u64,
}

#[derive(Default)]
struct Figures {
    device: String,
    /// Those of its accepted pushes.
    rows: u64,
    /// Of each attempt at the rank, whose clock starts at zero.
    times: BTreeMap<Id, Times>,
    told: Option<Instant>,
}

impl Figures {
    fn event(&self, rank: usize) -> Value {
        let total = |part: fn(&Times) -> f64| self.times.values().fold(0.0, |sum, t| sum + part(t));
        json!({
            "event": "rank",
            "rank": rank,
            "device": self.device,
            "direct": false,
            "rows": self.rows,
            "data": total(|times| times.data),
            "compute": total(|times| times.compute),
            "communication": total(|times| times.communication),
            "spans": [],
        })
    }
}

/// The fate of pushes.
#[derive(Default)]
struct Pushes {
    accepted: u64,
    /// Of the accepted ones, those that are in the weights by now.
    applied: u64,
    stale: u64,
    staleness: u64,
    most_staleness: u64,
}

pub struct ServerState<'a> {
    env: Environment<'a>,
    pub dispatcher: Dispatcher,
    /// All weights as they were at the end of the last training pass.
    weights: Vec<f32>,
    /// The running statistics, and the batches behind them.
    pub statistics: Vec<f32>,
    batches: u64,
    position: Position,
    best: Vec<f32>,
    training: Tally<'a>,
    validation: Tally<'a>,
    watchdog: Watchdog,
    reporter: Reporter,
    began: Instant,
    pushes: Pushes,
    ranks: BTreeMap<usize, Figures>,
    window_bytes: Option<u64>,
    has_counted: bool,
    pub is_over: bool,
}

impl<'a> ServerState<'a> {
    pub fn new(env: Environment<'a>, start: Snapshot) -> Self {
        let Environment { plan, step_plan, .. } = env;
        let Snapshot { position, weights, best, .. } = start;
        let pass = Pass { epoch: position.epoch() + 1, validates: false };
        let seed = plan.spec.seed(Draw::Order, 0);
        let mut watchdog = Watchdog::new(&plan.heads, plan.spec.learning_rate());
        watchdog.first_loss = position.first_loss;
        Self {
            dispatcher: Dispatcher::new(&plan.shard_sizes, pass, lease_size(step_plan, pass), seed),
            statistics: step_plan.statistics_of(&weights),
            batches: position.step.saturating_mul(step_plan.step_batches),
            training: Tally::new(&plan.heads),
            validation: Tally::new(&plan.heads),
            reporter: reporter(plan, &position),
            began: Instant::now(),
            pushes: Pushes::default(),
            ranks: BTreeMap::new(),
            window_bytes: None,
            has_counted: false,
            is_over: false,
            env,
            weights,
            position,
            best,
            watchdog,
        }
    }

    /// Gives the window in which the worker is to read its shards.
    pub fn enrol(&mut self, id: Id, hello: Hello) -> u64 {
        let Hello { rank, device, fallback, home, window_bytes } = hello;
        if let Some(reason) = fallback {
            self.env.outbox.note(&format!("rank {rank} uses the CPU. {reason}"));
        }
        if self.ranks.is_empty() {
            // The wait for a slot says nothing of the speed.
            self.began = Instant::now();
            self.reporter = reporter(self.env.plan, &self.position);
        }
        self.ranks.entry(rank).or_default().device = device;
        self.dispatcher.enrol(id, home, Instant::now());
        let present = self.dispatcher.present();
        self.env.outbox.event(json!({"event": "joined", "rank": rank, "present": present}));
        *self.window_bytes.get_or_insert(window_bytes)
    }

    /// `mishap` is why a worker has gone, if it has not said goodbye.
    pub fn dismiss(&mut self, (id, rank): (Id, usize), mishap: Option<String>) {
        self.dispatcher.leave(id);
        let (event, present) =
            (if mishap.is_some() { "lost" } else { "left" }, self.dispatcher.present());
        let event = json!({"event": event, "rank": rank, "present": present, "reason": mishap});
        self.env.outbox.event(event);
    }

    pub fn count(&mut self, shards: Vec<(usize, Counts)>) -> Result<()> {
        for (shard, counts) in shards {
            if !self.dispatcher.count(shard, counts) {
                return Err(crate::Error::InputChanged(shard));
            }
        }
        if let Some(all) = self.dispatcher.totals().filter(|_| !self.has_counted) {
            self.has_counted = true;
            check_counts(&self.env.plan.spec, all.training, all.validation, all.skipped)?;
            if all.skipped > 0 {
                self.env.outbox.note(&format!("rows left out for invalid values: {}", all.skipped));
            }
        }
        self.advance()
    }

    pub fn clock(&mut self, (id, rank): (Id, usize), times: Times) {
        let figures = self.ranks.entry(rank).or_default();
        figures.times.insert(id, times);
        if figures.told.is_none_or(|told| told.elapsed() >= RANK_INTERVAL) {
            figures.told = Some(Instant::now());
            self.env.outbox.event(figures.event(rank));
        }
    }

    pub fn open_lease(&self, lease: Lease) -> OpenLease {
        let moment =
            Moment { steps: self.position.step, place: self.place(), batches: self.batches };
        OpenLease { lease, moment, updates: self.pushes.applied }
    }

    /// The step that allreduce would be at after as many rows.
    fn place(&self) -> u64 {
        let Environment { plan, step_plan, .. } = self.env;
        let share = self.training.rows() as f64 / plan.rows as f64;
        self.position.epoch() * step_plan.epoch_steps
            + (share * step_plan.epoch_steps as f64).round() as u64
    }

    pub fn validated(&mut self, id: Id, open_lease: &OpenLease, sums: &[f64]) -> Result<()> {
        if self.dispatcher.finish(id, &open_lease.lease, true, Instant::now()) {
            add(&mut self.validation, sums);
        }
        self.advance()
    }

    /// Says how to apply a push, unless it is to be dropped. [`ServerState::applied`] must follow.
    pub fn judge(
        &mut self,
        (id, rank): (Id, usize),
        OpenLease { lease, moment, updates }: &OpenLease,
        sums: &[f64],
        statistics: &[f32],
    ) -> Option<Push> {
        let Environment { plan, step_plan, options, .. } = self.env;
        let bound =
            plan.spec.max_staleness.unwrap_or(STALENESS_PER_WORKER * options.workers as u64);
        let staleness = self.pushes.accepted - updates;
        if !self.dispatcher.finish(id, lease, staleness <= bound, Instant::now()) {
            return None;
        }
        if staleness > bound {
            self.pushes.stale += 1;
            return None;
        }
        self.pushes.accepted += 1;
        self.pushes.staleness += staleness;
        self.pushes.most_staleness = self.pushes.most_staleness.max(staleness);
        self.ranks.entry(rank).or_default().rows += lease.rows();

        // Each worker's statistics are a sound running mean, which a sum of their changes is not.
        let batches = step_plan.batches_in(lease);
        if moment.batches + batches > self.batches && lease.rows() >= step_plan.least_rows() {
            self.statistics.copy_from_slice(statistics);
            self.batches = moment.batches + batches;
        }
        let rate = step_plan.rate(self.place());
        add(&mut self.training, sums);
        self.watchdog.first_loss = self.watchdog.first_loss.or(self.training.loss());
        let steps = batches.div_ceil(step_plan.step_batches);
        self.position.step += steps;
        Some(match step_plan.push_interval {
            1 => Push::Gradient { rate, step: self.position.step },
            _ => Push::Change { steps },
        })
    }

    pub fn applied(&mut self) -> Result<()> {
        self.pushes.applied += 1;
        if !self.is_over && !self.dispatcher.is_complete() && self.reporter.has_waited() {
            self.report(self.training.loss().into(), None);
        }
        self.advance()
    }

    fn report(&mut self, loss: Value, record: Option<&Record>) {
        let rows = if record.is_some() { self.env.plan.rows } else { self.training.rows() };
        let place = (self.position.epoch() + 1, rows, self.position.step);
        let event = self.reporter.event(place, loss, record);
        self.env.outbox.event(event);
    }

    /// Goes on from every pass that is complete.
    pub fn advance(&mut self) -> Result<()> {
        while !self.is_over {
            let Pass { epoch, validates } = self.dispatcher.pass();
            if self.position.is_done(self.env.plan) {
                return self.finish();
            } else if !self.dispatcher.is_complete() || self.pushes.applied < self.pushes.accepted {
                break;
            }
            if validates { self.end_epoch(epoch) } else { self.end_training() }?;
            let pass = Pass { epoch: epoch + u64::from(validates), validates: !validates };
            self.dispatcher.begin(pass, lease_size(self.env.step_plan, pass));
        }
        Ok(())
    }

    fn end_training(&mut self) -> Result<()> {
        let Environment { step_plan, shared, .. } = self.env;
        shared.pull(&mut self.weights[..step_plan.trainable])?;
        for (range, values) in step_plan.placed(&self.statistics) {
            self.weights[range].copy_from_slice(values);
        }
        let loss = self.training.loss().unwrap_or(0.0);
        self.watchdog.weights(self.position.step, loss, &self.weights, step_plan.trainable)
    }

    fn end_epoch(&mut self, epoch: u64) -> Result<()> {
        let Environment { plan, options, .. } = self.env;
        self.watchdog.validation(self.position.step, self.validation.loss().unwrap_or(0.0))?;
        let seconds = std::mem::replace(&mut self.began, Instant::now()).elapsed().as_secs_f64();
        let record = record(epoch, &self.training, &self.validation, seconds);
        self.report(record["loss"].clone(), Some(&record));
        if self.position.end_epoch(&plan.spec, record)? {
            self.best = self.model_weights()?;
        }
        (self.training, self.validation) = (Tally::new(&plan.heads), Tally::new(&plan.heads));
        let apart = options.checkpoint_epochs;
        if apart > 0 && (epoch.is_multiple_of(apart) || self.position.is_done(plan)) {
            self.save()?;
        }
        Ok(())
    }

    /// Between passes: the weights that are validated, and that a model gets.
    fn model_weights(&self) -> Result<Vec<f32>> {
        let mut weights = self.weights.clone();
        self.env.shared.pull_average(&mut weights[..self.env.step_plan.trainable])?;
        Ok(weights)
    }

    fn save(&mut self) -> Result<()> {
        let Environment { plan, graph, shared, outbox, .. } = self.env;
        let snapshot = Snapshot {
            parts: None,
            position: Position { first_loss: self.watchdog.first_loss, ..self.position.clone() },
            weights: self.weights.clone(),
            states: shared.states()?,
            best: self.best.clone(),
            sums: Vec::new(),
        };
        outbox.checkpoint(snapshot.to_bytes(plan, graph.weights()));
        Ok(())
    }

    fn finish(&mut self) -> Result<()> {
        self.is_over = true;
        let Pushes { accepted, stale, staleness, most_staleness, .. } = self.pushes;
        self.ranks.iter().for_each(|(&rank, own)| self.env.outbox.event(own.event(rank)));
        self.env.outbox.event(json!({
            "event": "pushes",
            "applied": accepted,
            "dropped": stale,
            "meanStaleness": staleness as f64 / accepted.max(1) as f64,
            "mostStaleness": most_staleness,
            "rows": Vec::from_iter(self.ranks.values().map(|own| own.rows)),
        }));
        let best_epoch = self.position.best.map(|(epoch, _)| epoch);
        let weights = if best_epoch.is_some() { self.best.clone() } else { self.model_weights()? };
        let history = self.position.history.clone();
        let outcome = Outcome { weights, parts: None, history, best_epoch };
        let devices = self.ranks.values().map(|own| own.device.clone()).collect();
        let skipped = self.dispatcher.totals().map_or(0, |all| all.skipped);
        self.env.outbox.end(self.env.plan.model(outcome, devices, skipped));
        Ok(())
    }
}

fn reporter(plan: &Plan, position: &Position) -> Reporter {
    Reporter::new(plan.epochs, plan.rows).after(position.epoch() * plan.rows)
}

fn add(tally: &mut Tally, sums: &[f64]) {
    tally.sums.iter_mut().zip(sums).for_each(|(sum, term)| *sum += term);
}

fn lease_size(step_plan: &StepPlan, pass: Pass) -> LeaseSize {
    let batch_rows = step_plan.batch_rows;
    if pass.validates {
        LeaseSize { batch_rows: batch_rows.max(MIN_CAPACITY as u64), batches: VALIDATION_BATCHES }
    } else {
        LeaseSize {
            batch_rows,
            batches: step_plan.step_batches.saturating_mul(step_plan.push_interval),
        }
    }
}
