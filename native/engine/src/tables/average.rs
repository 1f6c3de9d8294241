//! The moving average of sharded tables, at the cost of the rows that change.
//!
//! A shard keeps how far its average lags behind its weights. Each step adds a row's change to its
//! lag, and then shrinks all lags by the decay. One factor for all rows holds that shrinking.

use std::ops::Range;

use super::{Changed, Shard, Tables};
use crate::optimizers::blend;
use crate::{Average, Backend, Result};

/// Below this, the factor is moved into the states, which would otherwise overflow.
const LEAST_SCALE: f64 = 1e-12;

pub struct Lag {
    decay: f64,
    steps: u64,
    /// The average is the weight less `scale / mass` times the state.
    scale: f64,
    /// Whether lookups get the average in place of the weights.
    is_shown: bool,
}

impl Lag {
    fn mass(&self) -> f64 {
        1.0 - self.decay.powf(self.steps as f64)
    }

    fn factor(&self) -> f64 {
        if self.steps == 0 { 0.0 } else { self.scale / self.mass() }
    }
}

impl Tables {
    /// Has it keep what [`Average`] keeps of the other weights.
    pub fn keep_average(&mut self, decay: f64, backend: &mut impl Backend) -> Result<()> {
        self.lag = Some(Lag { decay, steps: 0, scale: 1.0, is_shown: false });
        let mut trained = self.shards.iter_mut().filter(|shard| shard.trainable);
        trained
            .try_for_each(|shard| shard.add_state((Average::NAME, shard.weights().cols), backend))
    }

    /// Has lookups get the moving average, if there is one, or again the weights.
    pub fn show_average(&mut self, is_shown: bool) {
        self.lag.iter_mut().for_each(|lag| lag.is_shown = is_shown);
    }

    /// Whether they get the average.
    pub fn shows_average(&self) -> bool {
        self.shown_lag().is_some()
    }

    pub(super) fn shown_lag(&self) -> Option<f64> {
        self.lag.as_ref().filter(|lag| lag.is_shown).map(Lag::factor)
    }

    /// The average of some of a shard's weights.
    pub fn read_average(
        &self,
        (shard, words): (&Shard, Range<usize>),
        backend: &mut impl Backend,
    ) -> Result<Vec<f32>> {
        let mut values =
            backend.read(shard.weights().span.slice(words.clone()), <[f32]>::to_vec)?;
        if let Some((lag, state)) = self.lag.as_ref().zip(shard.state(Average::NAME)) {
            let factor = lag.factor() as f32;
            backend.read(state.span.slice(words), |lags| {
                values.iter_mut().zip(lags).for_each(|(value, lag)| *value -= factor * lag);
            })?;
        }
        Ok(values)
    }

    /// Goes on after so many steps, once the average itself has been written to its state.
    pub fn resume_at(&mut self, steps: u64, backend: &mut impl Backend) {
        let Some(lag) = &mut self.lag else { return };
        (lag.steps, lag.scale) = (steps, 1.0);
        for shard in self.shards.iter().filter(|shard| !shard.rows.is_empty()) {
            if let Some(state) = shard.state(Average::NAME) {
                // In two passes, since the difference is exact and the products are not.
                blend(backend, (1.0, shard.weights().span), (-1.0, state.span));
                blend(backend, (0.0, state.span), (lag.mass(), state.span));
            }
        }
    }

    /// Adds these weights to their lags, with a `sign` of -1 before their update and 1 after it.
    pub(crate) fn add_to_lags(&self, sign: f64, changed: &Changed, backend: &mut impl Backend) {
        let state = changed.states.iter().find(|state| state.0 == Average::NAME);
        if let Some((lag, &(_, state))) = self.lag.as_ref().zip(state) {
            blend(backend, (sign * lag.mass() / lag.scale, changed.weights), (1.0, state));
        }
    }

    /// Ends a step.
    pub(crate) fn shrink_lags(&mut self, backend: &mut impl Backend) {
        let Some(lag) = &mut self.lag else { return };
        (lag.steps, lag.scale) = (lag.steps + 1, lag.scale * lag.decay);
        if lag.scale < LEAST_SCALE {
            let states = self.shards.iter().filter_map(|shard| shard.state(Average::NAME));
            for state in states.filter(|state| state.rows > 0) {
                blend(backend, (0.0, state.span), (lag.scale, state.span));
            }
            lag.scale = 1.0;
        }
    }
}
