//! Optimizers, and the state that one rank keeps for its share of the weights.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::error::invalid;
use crate::program::sum_over_ranks;
use crate::{Backend, Peers, Result, Rule, Span, Update, Weights};

/// An optimizer's settings.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Optimizer {
    rule: Rule,
    weight_decay: f64,
    /// Whether the decay shrinks the weights directly, as in AdamW, or joins the gradient.
    decoupled: bool,
    clip_norm: Option<f64>,
}

impl Optimizer {
    /// The optimizer of that name, with PyTorch's defaults for the options not given.
    pub fn new(name: &str, given: &BTreeMap<String, f64>, clip_norm: Option<f64>) -> Result<Self> {
        let mut options = Options { given, known: Vec::new() };
        let rule = match name {
            "sgd" => Rule::Sgd {
                momentum: options.fraction("momentum", 0.0)?,
                nesterov: options.flag("nesterov")?,
            },
            "adam" | "adamw" => Rule::Adam {
                beta1: options.fraction("beta1", 0.9)?,
                beta2: options.fraction("beta2", 0.999)?,
                epsilon: options.epsilon()?,
            },
            "rmsprop" => Rule::RmsProp {
                rho: options.fraction("rho", 0.99)?,
                momentum: options.fraction("momentum", 0.0)?,
                epsilon: options.epsilon()?,
            },
            _ => {
                return Err(invalid!(
                    "There is no optimizer \"{name}\". Use sgd, adam, adamw or rmsprop."
                ));
            }
        };
        let decoupled = name == "adamw";
        let default_decay = if decoupled { 0.01 } else { 0.0 };
        let weight_decay = options.get("weight_decay", default_decay, "0 or more", |v| v >= 0.0)?;
        if let Some(unknown) = given.keys().find(|key| !options.known.contains(&key.as_str())) {
            return Err(invalid!(
                "The optimizer {name} has no option \"{unknown}\". Its options are {}.",
                options.known.join(", ")
            ));
        }
        Ok(Self { rule, weight_decay, decoupled, clip_norm })
    }

    /// Which of the two states, a moving gradient and a moving square, the rule keeps.
    fn states(&self) -> [bool; 2] {
        match self.rule {
            Rule::Sgd { momentum, .. } => [momentum > 0.0, false],
            Rule::Adam { .. } => [true, true],
            Rule::RmsProp { momentum, .. } => [momentum > 0.0, true],
        }
    }
}

struct Options<'a> {
    given: &'a BTreeMap<String, f64>,
    known: Vec<&'static str>,
}

impl Options<'_> {
    fn get(&mut self, key: &'static str, or: f64, rule: &str, ok: fn(f64) -> bool) -> Result<f64> {
        self.known.push(key);
        let value = self.given.get(key).copied().unwrap_or(or);
        if !ok(value) {
            return Err(invalid!("The optimizer option {key} must be {rule}, but is {value}."));
        }
        Ok(value)
    }

    fn fraction(&mut self, key: &'static str, default: f64) -> Result<f64> {
        self.get(key, default, "at least 0 and below 1", |v| (0.0..1.0).contains(&v))
    }

    fn flag(&mut self, key: &'static str) -> Result<bool> {
        Ok(self.get(key, 0.0, "true or false", |v| v == 0.0 || v == 1.0)? == 1.0)
    }

    fn epsilon(&mut self) -> Result<f64> {
        self.get("epsilon", 1e-8, "at least 1e-30", |v| v >= 1e-30)
    }
}

/// Updates one range of the weights. Each rank has its own range, and the state for that alone.
pub struct OptimizerState {
    optimizer: Optimizer,
    owned_start: usize,
    /// The owned parts of the tensors, each with the pull of its L2 penalty.
    segments: Vec<(Range<usize>, f64)>,
    states: [Span; 2],
    squared_norm: Span,
    steps: u64,
}

impl OptimizerState {
    /// Allocates the state for the `owned` range of the trainable weights.
    pub fn new<B: Backend>(
        optimizer: Optimizer,
        weights: &Weights,
        owned: Range<usize>,
        backend: &mut B,
    ) -> Result<Self> {
        let segments = (weights.tensors().iter())
            .map(|t| (t.range.start.max(owned.start)..t.range.end.min(owned.end), 2.0 * t.l2))
            .filter(|(range, _)| !range.is_empty())
            .collect();
        let [first, second] =
            optimizer.states().map(|kept| backend.allocate(if kept { owned.len() } else { 0 }));
        Ok(Self {
            optimizer,
            owned_start: owned.start,
            segments,
            states: [first?, second?],
            squared_norm: backend.allocate(2)?,
            steps: 0,
        })
    }

    /// Updates the owned weights from their gradients, which are already summed over the ranks.
    pub fn step<B: Backend, P: Peers>(
        &mut self,
        backend: &mut B,
        weights: Span,
        gradients: Span,
        rate: f64,
        peers: &mut P,
    ) -> std::result::Result<(), P::Error> {
        self.steps += 1;
        let Optimizer { rule, weight_decay, decoupled, clip_norm } = self.optimizer;
        let (decay, shrink) =
            if decoupled { (0.0, 1.0 - rate * weight_decay) } else { (weight_decay, 1.0) };
        let step = self.steps;
        let update = |scale: f64, pull: f64| Update {
            rule,
            rate,
            step,
            gradient_scale: scale as f32,
            pull: pull as f32,
            shrink: shrink as f32,
        };

        let mut scale = 1.0;
        if let Some(limit) = clip_norm {
            backend.clear(self.squared_norm);
            for (range, pull) in &self.segments {
                let [w, g] = [weights, gradients].map(|span| span.slice(range.clone()));
                backend.add_squared_norm(update(1.0, *pull), w, g, self.squared_norm);
            }
            sum_over_ranks(backend, self.squared_norm, peers)?;
            let total = |words: &[f32]| bytemuck::cast_slice::<_, f64>(words)[0];
            scale = (limit / (backend.read(self.squared_norm, total)?.sqrt() + 1e-6)).min(1.0);
        }

        for (range, pull) in &self.segments {
            let [w, g] = [weights, gradients].map(|span| span.slice(range.clone()));
            let local = range.start - self.owned_start..range.end - self.owned_start;
            let states = self.states.map(|s| if s.len == 0 { s } else { s.slice(local.clone()) });
            backend.update(update(scale, scale * pull + decay), w, g, states);
        }
        Ok(())
    }
}
