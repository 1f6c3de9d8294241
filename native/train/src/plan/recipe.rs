//! How the default network is sized and trained. `make bench-quality` measures these choices.

use roundel_data::{Encoding, Field, Profile, Split};
use roundel_engine::{Graph, Network, Node, Op};
use roundel_model::inputs_of;
use serde::{Deserialize, Serialize};

use super::ensemble::{self, Data};
use super::heads::Label;
use super::members::Folds;
use super::{fill_in_sizes, graph_of, numbers};
use crate::spec::Draw;
use crate::{Result, Spec};

const MAX_MEMBERS: usize = 8;
/// No member is added beyond so many weights in all.
const MAX_WEIGHTS: usize = 1 << 23;
/// Fewer rows say too little about when to stop.
const MIN_ROWS_TO_VALIDATE: u64 = 50;

/// A way to build and train the default network. A checkpoint resumes under the one that it began with.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Recipe {
    /// One network on standardized numbers, for a fixed number of epochs.
    Plain,
    Ensemble,
}

impl Spec {
    /// Whether a fit from random weights trains an ensemble.
    pub(crate) fn wants_ensemble(&self) -> bool {
        self.network.is_none()
            && self.retrieval.is_none()
            && self.recipe != Some(Recipe::Plain)
            && self.hidden_layers.as_ref().is_none_or(|widths| !widths.is_empty())
            && (self.epochs.is_none() || self.automatic || self.ensemble_size.is_some())
    }

    /// Whether `patience` and `keepBest` may count on the members' folds.
    pub(crate) fn expects_folds(&self) -> bool {
        self.automatic && self.wants_ensemble() && self.epochs.is_none()
    }
}

/// Also settles how the numbers among the fields are scaled.
pub fn network(
    (spec, profile): (&Spec, &Profile),
    fields: &mut [Field],
    labels: &[Label],
) -> Result<Network> {
    let rows = profile.rows();
    let bins = (rows.isqrt() as usize / 3).clamp(2, 48);
    let numbers = numbers::settle(profile, fields, bins);
    let data = Data { fields, numbers: &numbers, labels, profile };
    let members = match spec.ensemble_size {
        Some(members) => members,
        None => {
            let mut one = ensemble::network(spec, &data, 1)?;
            fill_in_sizes(&mut one, fields);
            members(rows, &graph_of(one, fields)?, fields)
        }
    };
    ensemble::network(spec, &data, members)
}

/// Members make up for what few rows leave to chance, so their number falls as an epoch's work grows.
fn members(rows: u64, one: &Graph, fields: &[Field]) -> usize {
    let weights = one.weights().count();
    let flops = one.flops_per_row().saturating_sub(sparse_flops(one, fields)) + weights / 8;
    let members = (2.6e5 / (rows as f64 * flops as f64).sqrt()).round() as usize;
    members.min(MAX_WEIGHTS / weights).clamp(1, MAX_MEMBERS)
}

/// What a graph counts for its products with sparse columns, which skip nearly all of that.
fn sparse_flops(graph: &Graph, fields: &[Field]) -> usize {
    let (network, inputs) = (graph.network(), inputs_of(fields));
    let sparse_width = |node: &usize| {
        let encoding = network.column(*node).map(|name| inputs[name]);
        encoding.filter(|found| found.words() < found.width()).map_or(0, Encoding::width)
    };
    let flops = |node: &Node| {
        let Op::Dense(layer) = &node.op else { return 0 };
        let source = &network.nodes[node.inputs[0]];
        let parts = if source.op == Op::Concat { &source.inputs } else { &node.inputs };
        6 * layer.units * parts.iter().map(sparse_width).sum::<usize>()
    };
    network.nodes.iter().map(flops).sum()
}

pub fn batch_size(rows: u64) -> u64 {
    rows.isqrt().next_power_of_two().clamp(32, 4096)
}

/// The most epochs of a fit that stops by itself.
pub fn epochs(steps_per_epoch: u64) -> u64 {
    (4000 / steps_per_epoch).clamp(10, 200)
}

/// Has a fit average its weights, validate and stop by itself, as far as the user has not said how.
/// Returns the folds, unless the user holds rows out.
pub fn stop_by_itself(
    spec: &mut Spec,
    profile: &Profile,
    (members, steps_per_epoch): (usize, u64),
) -> Option<Folds> {
    let rows = profile.rows();
    spec.ema_decay.get_or_insert(1.0 - 1.0 / (2 * steps_per_epoch).min(2000) as f64);
    let has_folds = spec.split() == Split::Nothing && rows >= MIN_ROWS_TO_VALIDATE;
    if spec.patience.is_none() && (has_folds || profile.validation_rows > 0) {
        spec.patience = Some(400u64.div_ceil(steps_per_epoch).clamp(3, 20));
        spec.stops_by_itself = Some(true);
    }
    // Beyond some thousand rows, more would hardly move the best epoch.
    let validated = (6000.0 / rows as f64).clamp(0.03, 1.0);
    let share = (validated / members as f64).min(1.0 / 8.0);
    has_folds.then(|| Folds { members, share, seed: spec.seed(Draw::Split, 1) })
}
