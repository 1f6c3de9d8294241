//! Joins each label to an output of the network: its loss, its encoding and its metrics.

use std::ops::Range;

use roundel_data::{Column, Dense, Encoding, Field, Profile, Shape, Shares};
use roundel_engine::{Graph, Loss, MAX_F1_CLASSES, Measure, Metric, Op};
use roundel_model::{Output, Restore};
use serde::{Deserialize, Serialize};

use crate::error::invalid;
use crate::formula::Formula;
use crate::spec::Task;
use crate::{Result, Spec};

/// A larger label is far more likely an amount or an identifier than a class.
const MAX_CLASSES: usize = 1_000_000;

/// An output that has a loss.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Head {
    /// The node that the loss reads: for the cross-entropies, the logits.
    pub node: usize,
    /// Beside an own loss, this only tells the built-in metrics how to read the node.
    pub loss: Loss,
    pub own_loss: Option<Formula>,
    pub weight: f64,
    /// What the gradient of its own loss is divided by, so that the label's unit does not matter.
    pub loss_unit: f64,
    /// The adjacent fields that it learns to predict.
    pub fields: Range<usize>,
    /// The first of the fields that its formulas read as the label.
    pub plain_field: usize,
    /// What a standardized label was divided by; otherwise 1.
    pub label_scale: f64,
    /// A loss that a network that has learned nothing could have, in the label's units.
    pub naive_loss: f64,
    /// With their names in the history.
    pub metrics: Vec<(String, Metric)>,
    pub own_metrics: Vec<Formula>,
    /// What `classWeight` multiplies the weights of each class's rows by; empty without it.
    pub class_weights: Vec<f64>,
    /// The names of a recommender's metrics, which only validation measures.
    pub rankings: Vec<String>,
}

impl Head {
    pub fn label_width(&self, fields: &[Field]) -> usize {
        fields[self.fields.clone()].iter().map(|field| field.encoding.width()).sum()
    }

    pub fn metric_names(&self) -> impl Iterator<Item = &str> {
        let named = self.metrics.iter().map(|(name, _)| name);
        let own = self.own_metrics.iter().map(|metric| &metric.name);
        named.chain(own).chain(&self.rankings).map(String::as_str)
    }

    /// Its own loss, if that is more than a mean over the rows.
    pub fn loss_with_tail(&self) -> Option<&Formula> {
        self.own_loss.as_ref().filter(|loss| !loss.is_mean())
    }

    pub fn measure(&self, metric: Metric) -> Measure {
        Measure { metric, loss: self.loss, label_scale: self.label_scale }
    }

    /// Turns the loss that is trained on into the loss in the label's own units.
    pub fn loss_scale(&self) -> f64 {
        match self.loss {
            Loss::Mse | Loss::Huber(_) => self.label_scale.powi(2),
            _ => self.label_scale,
        }
    }
}

/// A label column, and what its values say.
pub struct Label<'a> {
    source: usize,
    column: &'a Column,
    shape: &'a Shape,
}

pub fn labels<'a>(spec: &'a Spec, profile: &'a Profile) -> Result<Vec<Label<'a>>> {
    let label = |(head, (source, column))| {
        let label = Label::new(spec, profile, source, column)?;
        label.check_amounts(spec, head).map(|()| label)
    };
    spec.labels().enumerate().map(label).collect()
}

impl<'a> Label<'a> {
    fn new(spec: &Spec, profile: &'a Profile, source: usize, column: &'a Column) -> Result<Self> {
        Ok(Self { source, column, shape: profile.shape(source, column, spec.handle_invalid)? })
    }

    pub fn name(&self) -> &str {
        &self.column.name
    }

    pub fn width(&self) -> usize {
        self.shape.width
    }

    fn range(&self) -> (f64, f64) {
        self.shape.range.unwrap_or_default()
    }

    fn largest(&self) -> f64 {
        self.range().1.max(-self.range().0)
    }

    /// By position.
    pub fn means(&self) -> Vec<f64> {
        self.shape.moments.statistics().iter().map(|position| position.mean).collect()
    }

    pub fn mean(&self) -> f64 {
        self.means().iter().sum::<f64>() / self.width() as f64
    }

    /// One deviation for all positions, so that the loss is still the one that was asked for.
    pub fn scale(&self) -> f64 {
        let positions = self.shape.moments.statistics();
        let variance = positions.iter().map(|p| p.deviation.powi(2)).sum::<f64>();
        if variance > 0.0 { (variance / self.width() as f64).sqrt() } else { 1.0 }
    }

    /// About the loss of the best constant, for those built-in losses that are in the label's units.
    fn loss_unit(&self, spec: &Spec, head: usize) -> f64 {
        match spec.deviance_power(head) {
            _ if spec.network.is_some() => 1.0,
            Some(power) => self.scale().powi(2) / self.mean().powf(power),
            None if spec.quantiles.is_some() => self.scale() / 4.0,
            None => 1.0,
        }
    }

    fn check_amounts(&self, spec: &Spec, head: usize) -> Result<()> {
        match (spec.deviance_name(head), self.range()) {
            (Some(name), (least, _)) if least < 0.0 => Err(invalid!(
                "For {name} the label column '{}' must not be negative, but holds {least}. Filter \
                 those rows out, or use another loss.",
                self.column.name
            )),
            _ => Ok(()),
        }
    }

    /// The number of classes, if the label is a class index or a one-hot vector.
    pub fn classes(&self) -> Result<usize> {
        if self.width() > 1 {
            return self.check_shares().map(|()| self.width());
        }
        let (least, greatest) = self.range();
        let wrong = [Some(least).filter(|v| *v < 0.0), self.shape.fraction].into_iter().flatten();
        let mut wrong: Vec<f64> =
            wrong.chain(Some(greatest).filter(|v| *v >= MAX_CLASSES as f64)).collect();
        wrong.dedup();
        if wrong.is_empty() {
            return Ok((greatest as usize + 1).max(2));
        }
        let found: Vec<String> = wrong.iter().map(f64::to_string).collect();
        Err(invalid!(
            "The label column '{}' must hold classes, the whole numbers 0, 1, 2 and so on (below \
             {MAX_CLASSES}), but holds {}. Cast it to string to make each value a class, or use \
             NeuralRegressor for amounts.",
            self.column.name,
            found.join(" and ")
        ))
    }

    fn check_shares(&self) -> Result<()> {
        match self.range() {
            (least, greatest) if least < 0.0 || greatest > 1.0 => Err(invalid!(
                "For this loss the column '{}' must hold values from 0 to 1, but they run \
                 from {least} to {greatest}.",
                self.column.name
            )),
            _ => Ok(()),
        }
    }

    /// Checks the label against an output of this width, and says how to encode it.
    fn encoding(&self, (spec, head): (&Spec, usize), loss: Loss, width: usize) -> Result<Encoding> {
        let name = &self.column.name;
        let is_index =
            self.width() == 1 && (loss == Loss::CrossEntropy || spec.task == Task::Classifier);
        if is_index && self.classes()? > width.max(2) {
            return Err(invalid!(
                "The label column '{name}' has {0} classes, but the network's output has width \
                 {width}. End the network in dense({0}).",
                self.classes()?
            ));
        }
        if !is_index && self.width() != width && loss != Loss::Mean {
            return Err(invalid!(
                "The label column '{name}' has width {0}, but the network's output has width \
                 {width}. End the network in dense({0}).",
                self.width()
            ));
        }
        if loss.takes_logits() && !is_index {
            self.check_shares()?;
        }
        if loss == Loss::CrossEntropy && !is_index {
            return Ok(Encoding::Shares(Shares { width }));
        }
        // A deviance needs the label as it is, and the default network then has a log link.
        let standardizes =
            spec.network.is_none() && !loss.takes_logits() && spec.deviance_power(head).is_none();
        let factors = standardizes.then(|| vec![1.0 / self.scale(); width]);
        Ok(Encoding::Dense(Dense { means: self.means(), factors }))
    }
}

/// Makes the heads and outputs, and appends the labels' fields. Labels are scaled as for the
/// `earlier` outputs, if there are any.
pub fn attach(
    (spec, profile): (&Spec, &Profile),
    graph: &Graph,
    labels: &[Label],
    earlier: Option<&[Output]>,
    fields: &mut Vec<Field>,
) -> Result<(Vec<Head>, Vec<Output>)> {
    let nodes = graph.network().outputs.iter().zip(spec.scalar_outputs());
    let mut outputs: Vec<_> =
        nodes.map(|(&node, scalar)| Output { node, scalar, restore: None }).collect();
    let mut heads = Vec::new();
    for (nth, output) in outputs.iter_mut().enumerate().take(spec.heads()) {
        let (node, loss) = loss_of(spec, graph, nth, labels.get(nth))?;
        let (targets, largest) = match labels.get(nth) {
            Some(label) => {
                let mut encoding = label.encoding((spec, nth), loss, graph.width(node))?;
                if let (Some(earlier), Encoding::Dense(Dense { means, factors })) =
                    (earlier, &mut encoding)
                {
                    let restore = earlier[nth].restore.as_ref().filter(|_| !loss.takes_logits());
                    *factors = restore.map(|restore| vec![1.0 / restore.scale; means.len()]);
                    restore.inspect(|restore| means.clone_from(&restore.means));
                }
                if let Encoding::Dense(Dense { means, factors: Some(factors) }) = &encoding {
                    output.restore =
                        Some(Restore { means: means.clone(), scale: 1.0 / factors[0] });
                }
                fields.push(Field { column: label.column.clone(), source: label.source, encoding });
                (fields.len() - 1..fields.len(), label.largest())
            }
            None => features_as_label(spec, profile, fields, loss, graph.width(node))?,
        };
        let mut plain_field = targets.start;
        let has_formulas = spec.own_loss(nth)?.is_some() || !spec.own_metrics()?.is_empty();
        if let Some(Restore { means, .. }) = output.restore.as_ref().filter(|_| has_formulas) {
            // Undoing the standardization would round the label, and `label == 0` would never hold.
            let encoding = Encoding::Dense(Dense { means: means.clone(), factors: None });
            plain_field = fields.len();
            fields.push(Field { encoding, ..fields[targets.start].clone() });
        }
        if spec.task == Task::Classifier {
            *output = Output { node, scalar: false, restore: None };
        }
        let label_scale = output.restore.as_ref().map_or(1.0, |restore| restore.scale);
        let delta = spec.huber_delta.unwrap_or(label_scale);
        let with_delta = |loss, delta: f64| {
            if let Loss::Huber(_) = loss { Loss::Huber(delta as f32) } else { loss }
        };
        let mut metrics = Vec::new();
        for (name, metric) in spec.named_metrics()? {
            let metric = match metric {
                Metric::Loss(loss) => Metric::Loss(with_delta(loss, delta)),
                Metric::F1(_) if loss == Loss::CrossEntropy => Metric::F1(graph.width(node)),
                other => other,
            };
            if metric.suits(loss, graph.width(node)) {
                metrics.push((spec.figure_name(nth, name), metric));
            }
        }
        heads.push(Head {
            node,
            loss: with_delta(loss, delta / label_scale),
            weight: spec.loss_weight(nth),
            loss_unit: labels.get(nth).map_or(1.0, |label| label.loss_unit(spec, nth)),
            fields: targets,
            plain_field,
            label_scale,
            naive_loss: match loss {
                Loss::Mse | Loss::Huber(_) => largest * largest,
                Loss::Mae => largest,
                _ => (graph.width(node) as f64 + 1.0).ln(),
            },
            metrics,
            own_loss: None,
            own_metrics: Vec::new(),
            class_weights: Vec::new(),
            rankings: Vec::new(),
        });
    }
    if let (Some(levels), [median, quantiles]) = (&spec.quantiles, &mut outputs[..]) {
        let each = |one: &Restore| Restore { means: one.means.repeat(levels.len()), ..*one };
        quantiles.restore = median.restore.as_ref().map(each);
    }
    for (name, metric) in spec.named_metrics()? {
        if !heads.iter().any(|head| metric.suits(head.loss, graph.width(head.node))) {
            return Err(invalid!(
                "The metric {name} does not suit this model: accuracy and the cross-entropies \
                 need classes, auc needs two, as does aucpr, f1 at most {MAX_F1_CLASSES}, and the \
                 others need amounts."
            ));
        }
    }
    Ok((heads, outputs))
}

/// A head's loss, and the node that it reads.
fn loss_of(
    spec: &Spec,
    graph: &Graph,
    head: usize,
    label: Option<&Label>,
) -> Result<(usize, Loss)> {
    let network = graph.network();
    let output = network.outputs[head];
    let (logits, squash) = network.logits(output);
    let width = graph.width(logits);
    let loss = match (spec.task, spec.loss(head)?) {
        // The one logit of two classes is the difference of the two that a softmax would take.
        (Task::Classifier, _) if width == 1 => Loss::BinaryCrossEntropy,
        (Task::Classifier, None) => Loss::CrossEntropy,
        (Task::General, None) if spec.own_loss(head)?.is_some_and(|own| !own.is_built_in) => {
            let of_classes = spec.named_metrics()?.iter().any(|(_, m)| !m.suits(Loss::Mse, width));
            match (of_classes, squash) {
                (true, Some(Op::Sigmoid)) => Loss::BinaryCrossEntropy,
                (true, _) if width == 1 => Loss::BinaryCrossEntropy,
                (true, _) => Loss::CrossEntropy,
                _ if label.is_some_and(|label| label.width() != graph.width(output)) => Loss::Mean,
                _ => Loss::Mse,
            }
        }
        (_, named) => named.unwrap_or(Loss::Mse),
    };
    let node = if loss.takes_logits() { logits } else { output };
    let fault = match (loss, squash) {
        _ if !graph.learns()[node] && spec.epochs != Some(0) => {
            "has no weights to train; if it ends in argmax, use cross_entropy"
        }
        _ if spec.deviance_power(head).is_some()
            && matches!(network.nodes[output].op, Op::Dense(_)) =>
        {
            "can be negative, but poisson and tweedie take a positive mean; end it in exp"
        }
        (Loss::BinaryCrossEntropy, Some(Op::Softmax)) if width == 1 => {
            "is the softmax of one unit, which is always 1; use sigmoid, or one unit per class"
        }
        (Loss::BinaryCrossEntropy, _) if spec.task == Task::Classifier && width > 1 => {
            "has several units, and binary_cross_entropy takes one; use cross_entropy"
        }
        (Loss::BinaryCrossEntropy, Some(Op::Softmax)) => "is a softmax; use cross_entropy",
        (Loss::CrossEntropy, Some(Op::Sigmoid)) if spec.task != Task::Classifier => {
            "is a sigmoid; use binary_cross_entropy"
        }
        (Loss::CrossEntropy, _) if width == 1 => "has one unit; use binary_cross_entropy",
        (Loss::CrossEntropy, _) if graph.last_axis(logits) != width => {
            "has several axes, and cross_entropy takes one row of logits; reshape it"
        }
        _ if spec.task == Task::Regressor && graph.width(output) != 1 => {
            return Err(invalid!(
                "A regressor's network must end in width 1, but this one ends in width {}. End it \
                 in dense(1), or use NeuralEstimator.",
                graph.width(output)
            ));
        }
        _ => return Ok((node, loss)),
    };
    Err(invalid!("Output {head} of the network {fault}."))
}

/// The fields that an autoencoder gives back, and their largest magnitude.
fn features_as_label(
    spec: &Spec,
    profile: &Profile,
    fields: &[Field],
    loss: Loss,
    width: usize,
) -> Result<(Range<usize>, f64)> {
    let numbers =
        fields.iter().take_while(|field| matches!(field.encoding, Encoding::Dense { .. }));
    let total: usize = numbers.clone().map(|field| field.encoding.width()).sum();
    if total != width || loss == Loss::CrossEntropy {
        return Err(invalid!(
            "Without labelCols the network learns to give back its {total} numeric features, so \
             its output must have that width (it has {width}) and a loss other than cross_entropy."
        ));
    }
    let mut largest: f64 = 0.0;
    for field in numbers.clone() {
        let label = Label::new(spec, profile, field.source, &field.column)?;
        label.check_amounts(spec, 0)?;
        largest = largest.max(label.largest());
        if loss.takes_logits() {
            label.check_shares()?;
        }
    }
    Ok((0..numbers.count(), largest))
}
