//! Stochastic gradient descent, with or without momentum.

use super::{Algorithm, Decay, FIRST, Options, Owners, Reach, Rule, Step, Stepped};
use crate::{Backend, Result};

#[derive(Clone, Debug)]
pub struct Sgd(Rule);

impl Algorithm for Sgd {
    const NAMES: &[&str] = &["sgd"];
    const RATE: Option<f64> = Some(0.01);

    fn new(_: &str, options: &mut Options) -> Result<Self> {
        let momentum = options.fraction("momentum", 0.0)?;
        Ok(Self(Rule::Sgd { momentum, nesterov: options.flag("nesterov", false)? }))
    }

    fn states(&self) -> &'static [&'static str] {
        if matches!(self.0, Rule::Sgd { momentum: 0.0, .. }) { &[] } else { &[FIRST] }
    }

    fn reach(&self) -> Reach {
        if self.states().is_empty() { Reach::Used } else { Reach::Weights }
    }

    fn step<B: Backend, P: Owners<B>>(&self, step: &mut Step<B, P>) -> Stepped<B, P> {
        step.apply_to_all(self.0, Decay::Coupled)
    }
}
