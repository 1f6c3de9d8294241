//! The learning rate over the course of a fit.

use std::f64::consts::PI;

use crate::Result;
use crate::error::invalid;

/// The shape of a schedule.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Curve {
    /// Rises in a line, then stays. Without a warm-up this is the constant schedule.
    Level,
    /// Rises in a line, then falls to zero along half a cosine.
    Cosine,
    /// PyTorch's `OneCycleLR`: from a 25th of the rate up to it, then down to almost nothing.
    OneCycle,
}

/// The share of the learning rate that each step uses.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Schedule {
    curve: Curve,
    warmup_fraction: f64,
}

impl Schedule {
    /// The schedule of that name. `warmup_fraction` is the share of the steps over which it rises.
    pub fn new(name: &str, warmup_fraction: Option<f64>) -> Result<Self> {
        let (curve, default) = match name {
            "constant" if warmup_fraction.is_some_and(|fraction| fraction > 0.0) => {
                return Err(invalid!(
                    "The constant schedule has no warm-up. Use schedule \"warmup\" with \
                     warmupFraction."
                ));
            }
            "constant" => (Curve::Level, 0.0),
            "warmup" => (Curve::Level, 0.1),
            "cosine" => (Curve::Cosine, 0.0),
            "one_cycle" => (Curve::OneCycle, 0.3),
            _ => {
                return Err(invalid!(
                    "There is no schedule \"{name}\". Use constant, warmup, cosine or one_cycle."
                ));
            }
        };
        let warmup_fraction = warmup_fraction.unwrap_or(default);
        if !(0.0..=1.0).contains(&warmup_fraction) {
            return Err(invalid!("warmupFraction must be from 0 to 1, but is {warmup_fraction}."));
        }
        Ok(Self { curve, warmup_fraction })
    }

    /// The share at `step`, which counts from 0, of `steps`.
    pub fn factor(self, step: u64, steps: u64) -> f64 {
        let (step, steps) = (step as f64, steps as f64);
        let warmup = (self.warmup_fraction * steps).ceil();
        match self.curve {
            Curve::Level | Curve::Cosine if step < warmup => (step + 1.0) / warmup,
            Curve::Level => 1.0,
            Curve::Cosine => ease(1.0, 0.0, (step - warmup) / (steps - warmup)),
            Curve::OneCycle => {
                let (first, last) = (1.0 / 25.0, 1.0 / 25e4);
                // In a fit of very few steps the peak would otherwise lie before the first.
                let peak = (self.warmup_fraction * steps - 1.0).max(0.0);
                if step < peak {
                    ease(first, 1.0, step / peak)
                } else if step == peak {
                    1.0
                } else {
                    ease(1.0, last, (step - peak) / (steps - 1.0 - peak))
                }
            }
        }
    }
}

fn ease(from: f64, to: f64, progress: f64) -> f64 {
    to + (from - to) * (1.0 + (PI * progress).cos()) / 2.0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_schedule_moves_the_weights_however_short_the_fit() {
        for name in ["constant", "warmup", "cosine", "one_cycle"] {
            let fractions = if name == "constant" { &[0.0][..] } else { &[0.0, 0.3, 1.0] };
            for (&fraction, steps) in fractions.iter().flat_map(|f| (1..8).map(move |s| (f, s))) {
                let schedule = Schedule::new(name, Some(fraction)).unwrap();
                let factors: Vec<_> = (0..steps).map(|step| schedule.factor(step, steps)).collect();
                assert!(factors.iter().all(|f| *f > 0.0 && *f <= 1.0), "{name}: {factors:?}");
                assert!(factors.iter().any(|f| *f > 0.5), "{name}: {factors:?}");
            }
        }
    }
}
