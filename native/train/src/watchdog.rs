//! Tells when training has diverged.

use roundel_engine::{Backend, Program};

use crate::plan::Head;
use crate::{Error, Result};

/// No network that is learning has such a weight while its loss is worse than at the start.
const WILD_WEIGHT: f32 = 1e4;
/// How much worse than at the start one batch must be before the weights are worth a look.
const WILD_BATCH: f64 = 1e3;

/// A loss that is merely high may come from an outlier, so it counts only with a wild weight.
pub struct Watchdog {
    naive_loss: f64,
    pub first_loss: Option<f64>,
    learning_rate: f64,
    /// A sentence on the user's own losses, or nothing.
    own_losses: String,
}

impl Watchdog {
    pub fn new(heads: &[Head], learning_rate: f64) -> Self {
        let naive_loss = heads.iter().map(|head| head.weight * head.naive_loss).sum();
        let own = heads.iter().filter_map(|head| head.own_loss.as_ref());
        let own = own.filter(|loss| !loss.is_built_in);
        let mut names = Vec::from_iter(own.map(|loss| format!("\"{}\"", loss.name)));
        names.dedup();
        let own_losses = match &names[..] {
            [] => String::new(),
            _ => format!(
                " First see that your loss {} and its slope are finite for any label and \
                 prediction: guard each log, root and division with maximum or where.",
                names.join(" or ")
            ),
        };
        Self { naive_loss, first_loss: None, learning_rate, own_losses }
    }

    /// Looks at this rank's mean loss in a batch. Steps count from 1.
    pub fn batch<B: Backend>(
        &mut self,
        step: u64,
        loss: f64,
        program: &mut Program<B>,
    ) -> Result<()> {
        if !loss.is_finite() {
            return Err(self.diverged(step, &format!("the loss is {loss}")));
        }
        self.first_loss.get_or_insert(loss);
        if loss > WILD_BATCH * self.start() { self.epoch(step, loss, program) } else { Ok(()) }
    }

    /// Looks at the weights, given the mean loss up to now.
    pub fn epoch<B: Backend>(&self, step: u64, loss: f64, program: &mut Program<B>) -> Result<()> {
        let (tables, backend) = program.tables_mut();
        if !tables.are_finite(backend)? {
            return Err(self.diverged(step, "some weights are no longer finite"));
        }
        let (weights, trainable) = (program.weights(), program.gradients().len);
        program.backend().read(weights, |weights| self.weights(step, loss, weights, trainable))?
    }

    /// The same on the host. The `trainable` weights come first.
    pub fn weights(&self, step: u64, loss: f64, weights: &[f32], trainable: usize) -> Result<()> {
        let largest = weights[..trainable].iter().fold(0.0, |top, w| w.abs().max(top));
        if !weights.iter().all(|weight| weight.is_finite()) {
            Err(self.diverged(step, "some weights are no longer finite"))
        } else if largest > WILD_WEIGHT && loss > self.start() {
            Err(self.diverged(
                step,
                &format!("the loss has risen to {loss:.3e} and a weight to {largest:.1e}"),
            ))
        } else {
            Ok(())
        }
    }

    /// Looks at the loss on the validation rows.
    pub fn validation(&self, step: u64, loss: f64) -> Result<()> {
        if loss.is_finite() {
            return Ok(());
        }
        Err(Error::Diverged(format!(
            "After step {step} the validation loss is {loss}. The likely cause is a huge feature or \
             label in a validation row, or else too high a learningRate, now {}.{}",
            self.learning_rate, self.own_losses
        )))
    }

    fn start(&self) -> f64 {
        self.first_loss.unwrap_or(0.0).max(self.naive_loss)
    }

    fn diverged(&self, step: u64, symptom: &str) -> Error {
        let cause = match self.first_loss {
            None if step == 1 => "No weight has changed yet, so the likely cause is very large \
                     features or labels, or a division by zero in the network. Scale them down."
                .into(),
            _ => format!(
                "The likely cause is too high a learning rate, now {}. Lower learningRate, set \
                 clipNorm, or scale down large features and labels.",
                self.learning_rate
            ),
        };
        let own = &self.own_losses;
        Error::Diverged(format!("Training diverged at step {step}: {symptom}. {cause}{own}"))
    }
}
