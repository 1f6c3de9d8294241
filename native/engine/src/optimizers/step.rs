//! What an algorithm is given for one update.

use bytemuck::cast_slice;

use super::lazy::{CutRows, Rows};
use super::{Clip, FIRST, Part, Rule, SECOND, Update};
use crate::{Alone, Arithmetic, Backend, Map, Peers, Result, Span};

/// The ranks among which the trainable weights are shared out.
pub trait Owners<B>: Peers<B> {
    /// Fills each range of a span as long as those weights with the values of the rank that owns it.
    fn gather(&mut self, backend: &mut B, all: Span) -> std::result::Result<(), Self::Error>;
}

impl<B> Owners<B> for Alone {
    fn gather(&mut self, _: &mut B, _: Span) -> Result<()> {
        Ok(())
    }
}

pub type Stepped<B, P, T = ()> = std::result::Result<T, <P as Peers<B>>::Error>;

/// How weight decay acts.
#[derive(Clone, Copy, Debug)]
pub enum Decay {
    /// It joins the gradient.
    Coupled,
    /// It shrinks the weights directly, as in AdamW.
    Decoupled,
}

pub struct Step<'a, B, P> {
    pub backend: &'a mut B,
    pub peers: &'a mut P,
    pub parts: &'a [Part],
    pub weights: Span,
    /// Without the L2 penalties and not yet clipped: the fused rules do both as they read them.
    pub gradients: Span,
    pub rate: f64,
    /// Counts from 1.
    pub number: u64,
    pub states: &'a [(&'static str, Span)],
    pub clip: Option<Clip>,
    pub cut_rows: &'a CutRows,
    /// Set if the one part is rows of a sharded table: memory that is free to use.
    pub spare: Option<Span>,
}

impl<B: Backend, P: Owners<B>> Step<'_, B, P> {
    /// A part's share of a state; empty if the algorithm does not keep that one.
    pub fn state(&self, name: &str, part: &Part) -> Span {
        let found = self.states.iter().find(|state| state.0 == name);
        found.map_or(self.gradients.slice(0..0), |state| state.1.slice(part.packed.clone()))
    }

    /// The whole step of an algorithm that is one fused rule.
    pub fn apply_to_all(&mut self, rule: Rule, decay: Decay) -> Stepped<B, P> {
        let parts = self.parts;
        parts.iter().try_for_each(|part| self.apply(rule, decay, part))
    }

    /// Updates a part by a fused rule, whose states are [`FIRST`] and [`SECOND`].
    pub fn apply(&mut self, rule: Rule, decay: Decay, part: &Part) -> Stepped<B, P> {
        // FTRL divides by the rate.
        if part.rate == 0.0 {
            return Ok(());
        }
        let rate = self.rate * part.rate;
        let (decay, shrink) = match decay {
            Decay::Coupled => (part.decay, 1.0),
            Decay::Decoupled => (0.0, (1.0 - rate * part.decay) as f32),
        };
        let update = Update { rate, decay, shrink, ..self.update(rule, part) };
        let (w, g) = (part.of(self.weights), part.of(self.gradients));
        let states = [FIRST, SECOND].map(|name| self.state(name, part));
        let signs = part.rows.map(|rows| match rows {
            Rows::Whole { cols } => g.matrix(g.len / cols, cols),
            Rows::Cut { row, .. } => self.cut_rows.total(row).matrix(1, 2),
        });
        match signs {
            Some(signs) => self.backend.update_used_rows(update, w, g, states, signs)?,
            None => self.backend.update(update, w, g, states),
        }
        Ok(())
    }

    /// Advances a fused rule's states but not the weights `w`. `y` becomes `decay w` plus the
    /// direction against which the rule would have moved them.
    pub fn direction(&mut self, rule: Rule, part: &Part, decay: f64, y: Span) {
        let (w, g) = (part.of(self.weights), part.of(self.gradients));
        let states = match rule {
            Rule::Sgd { momentum: 0.0, .. } => [g.slice(0..0); 2],
            _ => [FIRST, SECOND].map(|name| self.state(name, part)),
        };
        self.backend.copy(w.matrix(1, w.len), y.matrix(1, w.len));
        let update = Update { rate: -1.0, shrink: decay as f32, ..self.update(rule, part) };
        self.backend.update(update, y, g, states);
    }

    fn update(&self, rule: Rule, part: &Part) -> Update {
        let (rate, step, clip, pull) = (self.rate, self.number, self.clip, part.pull);
        Update { rule, rate, step, clip, pull, decay: 0.0, shrink: 1.0 }
    }

    /// The L2 norms of tensors that may lie on several ranks. Each piece comes with its norm's
    /// position, and `totals` has room for an f64 each. The host waits for the device here.
    pub fn norms(
        &mut self,
        pieces: impl Iterator<Item = (usize, Span)>,
        totals: Span,
    ) -> Stepped<B, P, Vec<f64>> {
        self.backend.clear(totals);
        for (nth, x) in pieces {
            self.backend.add_squared_norm(0.0, x, x, totals.slice(2 * nth..2 * nth + 2));
        }
        self.peers.sum(self.backend, totals)?;
        let roots = |words: &[f32]| cast_slice(words).iter().copied().map(f64::sqrt).collect();
        Ok(self.backend.read(totals, roots)?)
    }
}

/// `y = a x + b y`.
pub fn blend(backend: &mut impl Backend, (a, x): (f64, Span), (b, y): (f64, Span)) {
    let [x, y] = [x, y].map(|span| span.matrix(1, y.len));
    let mut map = Map::new(1, y.cols);
    let [first, second] = [(a, x), (b, y)].map(|(factor, matrix)| {
        let (factor, values) = (map.constant(factor as f32), map.load(matrix));
        map.combine(Arithmetic::Mul, factor, values)
    });
    let sum = map.combine(Arithmetic::Add, first, second);
    map.store(sum, y);
    backend.map(&map);
}
