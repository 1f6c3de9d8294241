//! Adagrad: the gradient over the root of the sum of all its squares.

use super::{Algorithm, Decay, Options, Owners, Reach, Rule, SECOND, Step, Stepped};
use crate::{Backend, Result};

#[derive(Clone, Debug)]
pub struct Adagrad(Rule);

impl Adagrad {
    pub fn rule(&self) -> Rule {
        self.0
    }
}

impl Algorithm for Adagrad {
    const NAMES: &[&str] = &["adagrad"];
    const RATE: Option<f64> = Some(0.05);

    fn new(_: &str, options: &mut Options) -> Result<Self> {
        let start = options.amount("initial_accumulator", 0.0)?;
        let (floor, epsilon) = options.placed_epsilon(1e-10)?;
        Ok(Self(Rule::Adagrad { floor: start + floor, epsilon }))
    }

    fn states(&self) -> &'static [&'static str] {
        &[SECOND]
    }

    fn reach(&self) -> Reach {
        Reach::Used
    }

    fn step<B: Backend, P: Owners<B>>(&self, step: &mut Step<B, P>) -> Stepped<B, P> {
        step.apply_to_all(self.0, Decay::Coupled)
    }
}
