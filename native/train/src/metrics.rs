//! Metrics, as sums that the ranks can add up.

use roundel_engine::{Loss, Metric};

use crate::Result;
use crate::error::invalid;
use crate::formula::Formula;
use crate::plan::Head;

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

pub fn metric_named(name: &str) -> Result<Metric> {
    Ok(match name {
        "rmse" => Metric::Rmse,
        "rmspe" | "exp_rmspe" => Metric::Rmspe,
        "accuracy" => Metric::Accuracy,
        "auc" => Metric::Auc,
        "aucpr" => Metric::Aucpr,
        "f1" => Metric::F1(2),
        _ => Metric::Loss(loss_named(name).ok_or_else(|| {
            invalid!(
                "There is no metric \"{name}\". Use accuracy, auc, aucpr, f1, rmse, rmspe or the \
                 name of a loss."
            )
        })?),
    })
}

/// The sums over some rows, in one array so that one collective adds them up.
#[derive(Clone)]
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
        Self { heads, sums: vec![0.0; METRICS + sums_of(heads) + heads[0].rankings.len()] }
    }

    pub fn add_rows(&mut self, rows: usize, weight: f64, loss: f64) {
        self.sums[ROWS] += rows as f64;
        self.sums[WEIGHT] += weight;
        self.sums[LOSS] += loss;
    }

    /// The sums of all heads' metrics, in their order.
    pub fn metric_sums(&mut self) -> &mut [f64] {
        &mut self.sums[METRICS..]
    }

    /// The sums of a recommender's metrics, which come last.
    pub fn ranking_sums(&mut self) -> &mut [f64] {
        let first = self.sums.len() - self.heads[0].rankings.len();
        &mut self.sums[first..]
    }

    /// The name and value of each of those.
    pub fn rankings(&self) -> impl Iterator<Item = (&String, f64)> {
        let names = &self.heads[0].rankings;
        let sums = &self.sums[self.sums.len() - names.len()..];
        names.iter().zip(sums.iter().map(|sum| sum / self.sums[WEIGHT]))
    }

    pub fn rows(&self) -> u64 {
        self.sums[ROWS] as u64
    }

    /// The weighted mean; `None` if no row has any weight.
    pub fn loss(&self) -> Option<f64> {
        let loss_with_tail = self.figures().filter_map(|(figure, value)| match figure {
            Figure::Loss(weight, _) => Some(weight * value),
            _ => None,
        });
        let mean = self.sums[LOSS] / self.sums[WEIGHT];
        (self.sums[WEIGHT] > 0.0).then(|| loss_with_tail.fold(mean, |sum, loss| sum + loss))
    }

    /// A sum behind a loss with a tail that is not finite, and that no later row can mend.
    pub fn broken_term(&self) -> Option<f64> {
        let of_losses = self.parts().filter(|(figure, _)| matches!(figure, Figure::Loss(..)));
        of_losses.flat_map(|(_, sums)| sums).copied().find(|sum| !sum.is_finite())
    }

    /// Each metric's name and value.
    pub fn metrics(&self) -> impl Iterator<Item = (&str, f64)> {
        self.figures().filter_map(|(figure, value)| match figure {
            Figure::Named(_, name, _) => Some((name, value)),
            Figure::Own(metric) => Some((metric.name.as_str(), value)),
            Figure::Loss(..) => None,
        })
    }

    fn figures(&self) -> impl Iterator<Item = (Figure<'a>, f64)> {
        let (weight, heads) = (self.sums[WEIGHT], self.heads);
        self.parts().map(move |(figure, sums)| {
            let value = match figure {
                // Precision depends on the classes' shares, which are to be those of the data.
                Figure::Named(head, _, metric)
                    if metric.is_by_class() && !heads[head].class_weights.is_empty() =>
                {
                    let factors = heads[head].class_weights.iter().cycle();
                    let plain = sums.iter().zip(factors).map(|(sum, factor)| sum / factor);
                    metric.value(&Vec::from_iter(plain), weight)
                }
                Figure::Named(_, _, metric) => metric.value(sums, weight),
                Figure::Own(formula) | Figure::Loss(_, formula) => formula.value(sums, weight),
            };
            (figure, value)
        })
    }

    fn parts(&self) -> impl Iterator<Item = (Figure<'a>, &[f64])> {
        let mut rest = &self.sums[METRICS..];
        figures(self.heads).map(move |figure| {
            (figure, rest.split_off(..figure.sums()).expect("each figure has its sums"))
        })
    }
}

/// Something that has sums of its own in a tally.
#[derive(Clone, Copy)]
pub enum Figure<'a> {
    /// A built-in metric of the head with this number.
    Named(usize, &'a str, Metric),
    Own(&'a Formula),
    /// A loss that is more than a mean over the rows, with its factor.
    Loss(f64, &'a Formula),
}

impl Figure<'_> {
    pub fn sums(self) -> usize {
        match self {
            Figure::Named(_, _, metric) => metric.sums(),
            Figure::Own(formula) | Figure::Loss(_, formula) => formula.terms.len(),
        }
    }
}

/// In the order of their sums.
pub fn figures(heads: &[Head]) -> impl Iterator<Item = Figure<'_>> {
    heads.iter().enumerate().flat_map(|(nth, head)| {
        let named = head.metrics.iter().map(move |(name, m)| Figure::Named(nth, name, *m));
        let loss_with_tail = head.loss_with_tail().map(|loss| Figure::Loss(head.weight, loss));
        named.chain(head.own_metrics.iter().map(Figure::Own)).chain(loss_with_tail)
    })
}

pub fn sums_of(heads: &[Head]) -> usize {
    figures(heads).map(Figure::sums).sum()
}
