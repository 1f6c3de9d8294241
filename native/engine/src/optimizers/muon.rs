//! Muon: momentum, orthogonalized by the Newton-Schulz iteration, for the kernels of hidden layers.
//! All other weights take AdamW's step.
//!
//! A rank keeps the momentum of its own range, but the iteration needs a whole matrix. So the ranks
//! gather their directions, and each orthogonalizes the matrices of which it owns a part.

use std::ops::Range;

use super::adam::Moments;
use super::step::blend;
use super::{Algorithm, Decay, FIRST, Options, Owners, Part, Reach, Rule, SECOND, Step, Stepped};
use crate::{Backend, Graph, Operand, Result, Span, Tensor};

/// Of `a x + b x³ + c x⁵`, which drives each singular value toward 1.
const COEFFICIENTS: [f64; 3] = [3.4445, -4.775, 2.0315];
/// A first layer that reads more numbers is in effect a table, and the iteration would outweigh the
/// rest of the step.
const MAX_INPUTS: usize = 1024;

/// A kernel as a matrix, with a column for each unit or filter.
#[derive(Clone, Debug)]
struct Kernel {
    range: Range<usize>,
    rows: usize,
    cols: usize,
}

#[derive(Clone, Debug)]
pub struct Muon {
    momentum: Rule,
    iterations: usize,
    others: Moments,
    /// By tensor.
    kernels: Vec<Option<Kernel>>,
    /// Room for the largest kernel, twice, and for two products of its shorter side.
    scratch: [Span; 4],
    /// An f64 for each tensor.
    totals: Span,
}

impl Algorithm for Muon {
    const NAMES: &[&str] = &["muon"];

    fn new(_: &str, options: &mut Options) -> Result<Self> {
        let (momentum, nesterov) =
            (options.fraction("momentum", 0.95)?, options.flag("nesterov", true)?);
        let is_count = |v: f64| (1.0..100.0).contains(&v) && v.fract() == 0.0;
        Ok(Self {
            momentum: Rule::Sgd { momentum, nesterov },
            iterations: options.get("ns_steps", 5.0, "a whole number from 1 to 99", is_count)? as _,
            others: Moments::new(options, 1e-8)?,
            kernels: Vec::new(),
            scratch: Default::default(),
            totals: Span::default(),
        })
    }

    fn states(&self) -> &'static [&'static str] {
        &[FIRST, SECOND]
    }

    fn weight_decay(&self) -> f64 {
        0.1
    }

    fn prepare(&mut self, graph: &Graph, parts: &[Part], backend: &mut impl Backend) -> Result<()> {
        self.kernels = hidden_kernels(graph);
        let owned = parts.iter().filter_map(|part| self.kernels[part.tensor].as_ref());
        let whole = owned.clone().map(|kernel| kernel.range.len()).max().unwrap_or(0);
        let square = owned.map(|kernel| kernel.rows.min(kernel.cols).pow(2)).max().unwrap_or(0);
        for (span, len) in self.scratch.iter_mut().zip([whole, whole, square, square]) {
            *span = backend.allocate(len)?;
        }
        self.totals = backend.allocate(2 * self.kernels.len())?;
        Ok(())
    }

    fn reach(&self) -> Reach {
        Reach::Tensor
    }

    fn step<B: Backend, P: Owners<B>>(&self, step: &mut Step<B, P>) -> Stepped<B, P> {
        // The directions take the place of the gradients, which the ranks can gather.
        let (parts, directions) = (step.parts, step.gradients);
        for part in parts {
            if self.kernels[part.tensor].is_some() {
                let len = part.range.len();
                step.direction(self.momentum, part, 0.0, self.scratch[0].slice(0..len));
                step.backend
                    .copy(self.scratch[0].matrix(1, len), part.of(directions).matrix(1, len));
            } else {
                step.apply(self.others.rule(step.number), Decay::Decoupled, part)?;
            }
        }
        if self.kernels.iter().all(Option::is_none) {
            return Ok(());
        }
        let hidden = parts.iter().filter(|part| self.kernels[part.tensor].is_some());
        let norms =
            step.norms(hidden.map(|part| (part.tensor, part.of(directions))), self.totals)?;
        step.peers.gather(step.backend, directions)?;

        for (tensor, kernel) in self.kernels.iter().enumerate() {
            let Some(kernel) = kernel else { continue };
            let (direction, mut result) = (directions.slice(kernel.range.clone()), None);
            for part in parts.iter().filter(|part| part.tensor == tensor) {
                step.peers.may_go_on()?;
                let whole = *result.get_or_insert_with(|| {
                    self.orthogonalize(step.backend, kernel, direction, norms[tensor])
                });
                let start = part.range.start - kernel.range.start;
                let own = whole.slice(start..start + part.range.len());
                // This makes the step as large as AdamW's tends to be, so that one rate serves both.
                let gain = 0.2 * (kernel.rows.max(kernel.cols) as f64).sqrt();
                let rate = step.rate * part.rate;
                let shrink = 1.0 - rate * part.decay;
                blend(step.backend, (-rate * gain, own), (shrink, part.of(step.weights)));
            }
            // The backward pass does not write the gradient of a layer that no loss depends on.
            step.backend.clear(direction);
        }
        Ok(())
    }
}

impl Muon {
    /// The result lies in the scratch memory.
    fn orthogonalize(
        &self,
        backend: &mut impl Backend,
        &Kernel { rows, cols, .. }: &Kernel,
        direction: Span,
        norm: f64,
    ) -> Span {
        let ([a, b, c], side) = (COEFFICIENTS, rows.min(cols));
        let [x, product] = [0, 1].map(|nth| self.scratch[nth].matrix(rows, cols));
        let [gram, factor] = [2, 3].map(|nth| self.scratch[nth].matrix(side, side));
        // No singular value is above the norm, and the iteration needs them all below 1.
        backend.clear(x.span);
        blend(backend, (norm.max(1e-7).recip(), direction), (0.0, x.span));
        let is_wide = rows <= cols;
        for _ in 0..self.iterations {
            backend.matmul(x, x, Some(if is_wide { Operand::Right } else { Operand::Left }), gram);
            backend.matmul(gram, gram, None, factor);
            blend(backend, (b, gram.span), (c, factor.span));
            let (left, right) = if is_wide { (factor, x) } else { (x, factor) };
            backend.matmul(left, right, None, product);
            blend(backend, (1.0, product.span), (a, x.span));
        }
        x.span
    }
}

/// By tensor: the kernels of the layers whose result goes on to another layer that has one.
fn hidden_kernels(graph: &Graph) -> Vec<Option<Kernel>> {
    let is_kernel = |t: &Tensor| t.name.ends_with("kernel") || t.name.ends_with("recurrent");
    let (nodes, weights) = (&graph.network().nodes, graph.weights());
    let (mut feeds, mut is_hidden) =
        (vec![false; nodes.len()], vec![false; weights.tensors().len()]);
    for (id, node) in nodes.iter().enumerate().rev() {
        weights.positions_of(id).for_each(|tensor| is_hidden[tensor] |= feeds[id]);
        if feeds[id] || weights.of(id).iter().any(is_kernel) {
            node.inputs.iter().for_each(|&input| feeds[input] = true);
        }
    }
    let kernel = |(tensor, is_hidden): (&Tensor, bool)| {
        let cols = *tensor.shape.last()?;
        let rows = tensor.range.len() / cols;
        let is_table = tensor.is_looked_up && rows > MAX_INPUTS;
        (tensor.trainable && is_kernel(tensor) && is_hidden && !is_table).then(|| Kernel {
            range: tensor.range.clone(),
            rows,
            cols,
        })
    };
    weights.tensors().iter().zip(is_hidden).map(kernel).collect()
}
