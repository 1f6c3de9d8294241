//! Metrics, as sums that the ranks can add up.

use roundel_engine::{Loss, argmax};
use serde::{Deserialize, Serialize};

use crate::Result;
use crate::error::invalid;
use crate::plan::Head;

/// Scores that share a bin count as ties. A bin spans 0.001 of a logit near zero.
const AUC_BINS: usize = 1 << 14;

/// The loss of that name. Keras's spellings are understood too.
pub fn loss_named(name: &str) -> Option<Loss> {
    Some(match name {
        "mse" | "mean_squared_error" => Loss::Mse,
        "mae" | "mean_absolute_error" => Loss::Mae,
        "huber" => Loss::Huber(1.0),
        "binary_cross_entropy" | "binary_crossentropy" => Loss::BinaryCrossEntropy,
        "cross_entropy"
        | "softmax_cross_entropy"
        | "categorical_crossentropy"
        | "sparse_categorical_crossentropy" => Loss::CrossEntropy,
        _ => return None,
    })
}

/// A figure of merit for one head, in the label's own units.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Metric {
    Loss(Loss),
    Rmse,
    /// The root mean square of the relative error of `exp(prediction)`, for labels that are logs.
    Rmspe,
    Accuracy,
    Auc,
}

impl Metric {
    pub fn named(name: &str) -> Result<Self> {
        Ok(match name {
            "rmse" => Metric::Rmse,
            "rmspe" | "exp_rmspe" => Metric::Rmspe,
            "accuracy" => Metric::Accuracy,
            "auc" => Metric::Auc,
            _ => Metric::Loss(loss_named(name).ok_or_else(|| {
                invalid!(
                    "There is no metric \"{name}\". Use accuracy, auc, rmse, rmspe or the name of \
                     a loss."
                )
            })?),
        })
    }

    /// Whether it means anything for a head with this loss and width.
    pub fn suits(self, loss: Loss, width: usize) -> bool {
        match self {
            Metric::Accuracy => loss.takes_logits(),
            Metric::Auc => loss == Loss::BinaryCrossEntropy || (loss.takes_logits() && width == 2),
            Metric::Loss(own) if own.takes_logits() => loss.takes_logits(),
            Metric::Loss(_) | Metric::Rmse => loss != Loss::CrossEntropy,
            Metric::Rmspe => !loss.takes_logits(),
        }
    }

    fn sums(self) -> usize {
        if self == Metric::Auc { 2 * AUC_BINS } else { 1 }
    }

    /// Adds one row, given the values that the head's loss reads.
    fn add(self, head: &Head, y: &[f32], target: &[f32], weight: f64, sums: &mut [f64]) {
        let pairs = || y.iter().zip(target).map(|(&y, &t)| (f64::from(y), f64::from(t)));
        let mean = |term: &dyn Fn(f64, f64) -> f64| {
            pairs().map(|(y, t)| term(y, t)).sum::<f64>() / y.len() as f64
        };
        let error = |y: f64, t: f64| match head.loss {
            Loss::BinaryCrossEntropy => 1.0 / (1.0 + (-y).exp()) - t,
            _ => (y - t) * head.label_scale,
        };
        let class = || if let [class] = *target { class as usize } else { argmax(target) };
        let value = match self {
            Metric::Loss(own) if own.takes_logits() => head.loss.value(y, target).into(),
            Metric::Loss(own) => mean(&|y, t| own.value(&[error(y, t) as f32], &[0.0]).into()),
            Metric::Rmse => mean(&|y, t| error(y, t).powi(2)),
            Metric::Rmspe => mean(&|y, t| error(y, t).exp_m1().powi(2)),
            Metric::Accuracy if head.loss == Loss::CrossEntropy => (argmax(y) == class()).into(),
            Metric::Accuracy => mean(&|y, t| ((y > 0.0) == (t > 0.5)).into()),
            Metric::Auc => {
                let mut count = |logit: f64, positive: f64| {
                    let squeezed = 0.5 + 0.5 * logit / (logit.abs() + 8.0);
                    let bin = ((squeezed * AUC_BINS as f64) as usize).min(AUC_BINS - 1);
                    sums[2 * bin] += weight * (1.0 - positive);
                    sums[2 * bin + 1] += weight * positive;
                };
                match head.loss {
                    Loss::CrossEntropy => count((y[1] - y[0]).into(), class() as f64),
                    _ => pairs().for_each(|(y, t)| count(y, t)),
                }
                return;
            }
        };
        sums[0] += weight * value;
    }

    /// NaN where it is undefined.
    fn value(self, sums: &[f64], weight: f64) -> f64 {
        match self {
            Metric::Rmse | Metric::Rmspe => (sums[0] / weight).sqrt(),
            Metric::Loss(_) | Metric::Accuracy => sums[0] / weight,
            Metric::Auc => {
                let (mut negatives, mut positives, mut ordered) = (0.0, 0.0, 0.0);
                for &[negative, positive] in sums.as_chunks().0 {
                    ordered += positive * (negatives + negative / 2.0);
                    negatives += negative;
                    positives += positive;
                }
                ordered / (negatives * positives)
            }
        }
    }
}

/// The sums over some rows, in one array so that one collective adds them up.
pub struct Tally<'a> {
    heads: &'a [Head],
    /// The rows, their weight and their loss, then each metric's sums.
    pub sums: Vec<f64>,
}

const ROWS: usize = 0;
const WEIGHT: usize = 1;
const LOSS: usize = 2;
const METRICS: usize = 3;

impl<'a> Tally<'a> {
    pub fn new(heads: &'a [Head]) -> Self {
        Self { heads, sums: vec![0.0; METRICS + sums_of(heads)] }
    }

    pub fn add_rows(&mut self, rows: usize, weight: f64, loss: f64) {
        self.sums[ROWS] += rows as f64;
        self.sums[WEIGHT] += weight;
        self.sums[LOSS] += loss;
    }

    /// Adds a row to one head's metrics.
    pub fn add_metrics(&mut self, head: usize, y: &[f32], target: &[f32], weight: f64) {
        let mut start = METRICS + sums_of(&self.heads[..head]);
        for (_, metric) in &self.heads[head].metrics {
            metric.add(&self.heads[head], y, target, weight, &mut self.sums[start..]);
            start += metric.sums();
        }
    }

    pub fn rows(&self) -> u64 {
        self.sums[ROWS] as u64
    }

    /// The weighted mean; `None` if no row has any weight.
    pub fn loss(&self) -> Option<f64> {
        (self.sums[WEIGHT] > 0.0).then(|| self.sums[LOSS] / self.sums[WEIGHT])
    }

    /// Each metric's name and value.
    pub fn metrics(&self) -> impl Iterator<Item = (&str, f64)> {
        let mut start = METRICS;
        self.heads.iter().flat_map(|head| &head.metrics).map(move |(name, metric)| {
            let sums = &self.sums[start..start + metric.sums()];
            start += metric.sums();
            (name.as_str(), metric.value(sums, self.sums[WEIGHT]))
        })
    }
}

fn sums_of(heads: &[Head]) -> usize {
    heads.iter().flat_map(|head| &head.metrics).map(|(_, metric)| metric.sums()).sum()
}
