//! What one rank keeps for its share of the weights, and all of a step that no algorithm changes.

use std::ops::Range;

use super::lazy::{self, CutRows, Rows};
use super::{Clip, Optimizer, Owners, Step, Stepped};
use crate::{
    Activation, Arithmetic, Backend, Function, Graph, Map, Result, Span, Tables, Tensor, Term,
};

/// An owned range of one tensor.
#[derive(Clone)]
pub struct Part {
    /// The tensor's position among all.
    pub tensor: usize,
    /// Within the weights.
    pub range: Range<usize>,
    /// Within each state, which holds the owned ranges end to end.
    pub packed: Range<usize>,
    /// The factor on the learning rate.
    pub rate: f64,
    /// The weight decay.
    pub decay: f64,
    /// Of its L2 penalty.
    pub pull: f64,
    /// The factor of its L1 penalty.
    l1: f32,
    /// Set if it is updated lazily.
    pub rows: Option<Rows>,
}

impl Part {
    /// One with no weights yet.
    fn new(optimizer: &Optimizer, (position, tensor): (usize, &Tensor)) -> Self {
        Self {
            tensor: position,
            range: 0..0,
            packed: 0..0,
            rate: tensor.rate,
            decay: optimizer.decay_of(tensor),
            pull: 2.0 * tensor.l2,
            l1: tensor.l1 as f32,
            rows: None,
        }
    }

    /// Adds the slope of its L1 penalty to its gradients.
    fn add_l1(&self, weights: Span, gradients: Span, backend: &mut impl Backend) {
        let [w, g] = [weights, gradients].map(|all| self.of(all).matrix(1, self.range.len()));
        let mut map = Map::new(1, w.cols);
        let [weight, gradient, factor] = [map.load(w), map.load(g), map.constant(self.l1)];
        let pull = map.push(Term::Call(Function::Slope(Activation::Abs), [weight, factor]));
        let sum = map.combine(Arithmetic::Add, gradient, pull);
        map.store(sum, g);
        backend.map(&map);
    }

    /// Its range of the weights, or of anything that is laid out as they are.
    pub fn of(&self, all: Span) -> Span {
        all.slice(self.range.clone())
    }
}

/// Updates some ranges of the weights. Each rank owns its own, and has the states for those alone.
pub struct OptimizerState {
    optimizer: Optimizer,
    parts: Vec<Part>,
    /// The settings of each sharded table.
    tables: Vec<Part>,
    states: Vec<(&'static str, Span)>,
    squared_norm: Span,
    cut_rows: CutRows,
    /// The updates so far.
    pub steps: u64,
}

impl OptimizerState {
    /// Allocates the states for the `owned` ranges of the trainable weights.
    pub fn new<B: Backend>(
        mut optimizer: Optimizer,
        graph: &Graph,
        owned: &[Range<usize>],
        backend: &mut B,
    ) -> Result<Self> {
        let tensors = graph.weights().tensors();
        let is_lazy = |tensor: &&Tensor| optimizer.is_lazy(tensor) && !tensor.is_sharded;
        let (mut parts, mut len) = (Vec::new(), 0);
        for owned in owned {
            let mut lazy_rows = 0;
            for (nth, tensor) in tensors.iter().enumerate() {
                let range = tensor.range.start.max(owned.start)..tensor.range.end.min(owned.end);
                let pieces = if is_lazy(&tensor) {
                    lazy_rows += tensor.shape[0];
                    lazy::split(tensor, lazy_rows - tensor.shape[0], range)
                } else {
                    vec![(range, None)]
                };
                for (range, rows) in pieces.into_iter().filter(|piece| !piece.0.is_empty()) {
                    let start = len + range.start - owned.start;
                    let packed = start..start + range.len();
                    parts.push(Part {
                        packed,
                        range,
                        rows,
                        ..Part::new(&optimizer, (nth, tensor))
                    });
                }
            }
            len += owned.len();
        }
        let cut_rows = CutRows::new(tensors.iter().filter(is_lazy).map(|t| t.shape[0]).sum());
        let states = optimizer.states().iter().map(|&name| Ok((name, backend.allocate(len)?)));
        let states = states.collect::<Result<_>>()?;
        optimizer.algorithm.prepare(graph, &parts, backend)?;
        let squared_norm = backend.allocate(2)?;
        Ok(Self { optimizer, parts, tables: Vec::new(), states, squared_norm, cut_rows, steps: 0 })
    }

    /// Allocates the states for this rank's rows of the graph's sharded tables.
    pub fn add_tables(
        &mut self,
        graph: &Graph,
        (tables, backend): (&mut Tables, &mut impl Backend),
    ) -> Result<()> {
        let optimizer = &self.optimizer;
        for shard in &mut tables.shards {
            let tensor = &graph.weights().tensors()[shard.tensor];
            let (cols, part) = (tensor.shape[1], Part::new(optimizer, (shard.tensor, tensor)));
            let rows = optimizer.is_lazy(tensor).then_some(Rows::Whole { cols });
            self.tables.push(Part { rows, ..part });
            for &name in optimizer.states().iter().filter(|_| tensor.trainable) {
                shard.add_state((name, if optimizer.is_rowwise() { 1 } else { cols }), backend)?;
            }
            if !optimizer.skips_unused_rows(tensor) {
                shard.sweep(backend)?;
            }
        }
        Ok(())
    }

    /// The owned pieces of one of [`Optimizer::states`], each with the weights that it is for.
    pub fn state(&self, name: &str) -> Vec<(Range<usize>, Span)> {
        let found = self.states.iter().filter(|state| state.0 == name);
        let piece = |part: &Part, all: Span| (part.range.clone(), all.slice(part.packed.clone()));
        found.flat_map(|state| self.parts.iter().map(move |part| piece(part, state.1))).collect()
    }

    /// Updates the owned weights from their gradients, which are already summed over the ranks.
    /// The gradients are unspecified afterwards.
    pub fn step<B: Backend, P: Owners<B>>(
        &mut self,
        backend: &mut B,
        weights: Span,
        gradients: Span,
        rate: f64,
        peers: &mut P,
    ) -> Stepped<B, P> {
        self.step_with((&mut Tables::default(), backend), [weights, gradients], rate, peers)
    }

    /// The same, together with the tables that were added.
    pub fn step_with<B: Backend, P: Owners<B>>(
        &mut self,
        (tables, backend): (&mut Tables, &mut B),
        [weights, gradients]: [Span; 2],
        rate: f64,
        peers: &mut P,
    ) -> Stepped<B, P> {
        self.steps += 1;
        let Self { optimizer, parts, states, squared_norm, cut_rows, steps, .. } = self;
        let take_out = |(nth, settings): (usize, &Part)| {
            let changed = tables.shards[nth].take_out(backend)?;
            let all = 0..changed.weights.len;
            Some((nth, [Part { range: all.clone(), packed: all, ..settings.clone() }], changed))
        };
        let changed = Vec::from_iter(self.tables.iter().enumerate().filter_map(take_out));
        let rows = changed.iter().map(|(_, [part], rows)| (part, rows.weights, rows.gradients));
        let all = parts.iter().map(|part| (part, weights, gradients)).chain(rows);
        for (part, w, g) in all.clone().filter(|(part, ..)| part.l1 > 0.0) {
            part.add_l1(w, g, backend);
        }
        let clip = optimizer.clip_norm.map(|limit| Clip { squared_norm: *squared_norm, limit });
        if clip.is_some() {
            backend.clear(*squared_norm);
            for (part, w, g) in all {
                backend.add_squared_norm(part.pull as f32, part.of(w), part.of(g), *squared_norm);
            }
            peers.sum(backend, *squared_norm)?;
        }
        cut_rows.count(parts, gradients, backend, peers)?;
        let step = &mut Step {
            backend,
            peers,
            parts,
            weights,
            gradients,
            rate,
            number: *steps,
            states,
            clip,
            cut_rows,
            spare: None,
        };
        optimizer.algorithm.step(step)?;
        for (nth, parts, rows) in &changed {
            (step.parts, step.states, step.spare) = (parts, &rows.states, Some(rows.spare));
            (step.weights, step.gradients) = (rows.weights, rows.gradients);
            tables.add_to_lags(-1.0, rows, step.backend);
            optimizer.algorithm.step(step)?;
            tables.add_to_lags(1.0, rows, step.backend);
            tables.shards[*nth].put_back(rows, step.backend);
        }
        tables.shrink_lags(step.backend);
        Ok(())
    }
}
