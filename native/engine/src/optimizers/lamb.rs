//! LAMB: AdamW's direction, scaled to the norm of each tensor that it is for.
//!
//! Biases and norms take AdamW's step as it is. They start at zero, from which a step in proportion
//! to their norm would hardly move them.

use super::adam::Moments;
use super::step::blend;
use super::{Algorithm, FIRST, Options, Owners, Part, Reach, SECOND, Step, Stepped};
use crate::{Backend, Graph, Result, Span};

#[derive(Clone, Debug)]
pub struct Lamb {
    moments: Moments,
    /// By tensor: whether its step is scaled.
    is_scaled: Vec<bool>,
    /// Laid out as a state.
    directions: Span,
    /// Two f64 for each tensor: for its weights, and for its direction.
    totals: Span,
}

impl Algorithm for Lamb {
    const NAMES: &[&str] = &["lamb"];
    const RATE: Option<f64> = Some(0.01);

    fn new(_: &str, options: &mut Options) -> Result<Self> {
        let (moments, [directions, totals]) = (Moments::new(options, 1e-6)?, Default::default());
        Ok(Self { moments, is_scaled: Vec::new(), directions, totals })
    }

    fn states(&self) -> &'static [&'static str] {
        &[FIRST, SECOND]
    }

    fn weight_decay(&self) -> f64 {
        0.01
    }

    fn prepare(&mut self, graph: &Graph, parts: &[Part], backend: &mut impl Backend) -> Result<()> {
        self.is_scaled = graph.weights().tensors().iter().map(|t| t.shape.len() > 1).collect();
        self.directions = backend.allocate(parts.last().map_or(0, |part| part.packed.end))?;
        self.totals = backend.allocate(4 * self.is_scaled.len())?;
        Ok(())
    }

    fn reach(&self) -> Reach {
        Reach::Tensor
    }

    fn step<B: Backend, P: Owners<B>>(&self, step: &mut Step<B, P>) -> Stepped<B, P> {
        let (parts, weights, rule) = (step.parts, step.weights, self.moments.rule(step.number));
        let direction = |part: &Part| self.directions.slice(part.packed.clone());
        for part in parts {
            step.direction(rule, part, part.decay, direction(part));
        }
        let pieces = parts.iter().filter(|part| self.is_scaled[part.tensor]).flat_map(|part| {
            [(2 * part.tensor, part.of(weights)), (2 * part.tensor + 1, direction(part))]
        });
        let norms = step.norms(pieces, self.totals)?;
        for part in parts {
            let (size, length) = (norms[2 * part.tensor], norms[2 * part.tensor + 1]);
            let trust = if size > 0.0 && length > 0.0 { size / length } else { 1.0 };
            let rate = step.rate * part.rate * trust;
            blend(step.backend, (-rate, direction(part)), (1.0, part.of(weights)));
        }
        Ok(())
    }
}
