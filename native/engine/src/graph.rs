//! Shape inference.

use crate::{Network, Op, Result, Weights};

/// The most elements in one row of a node.
const MAX_WIDTH: usize = 1 << 28;

/// A valid network whose shapes and weights are known. A shape leaves out the rows.
#[derive(Clone, Debug)]
pub struct Graph {
    network: Network,
    shapes: Vec<Vec<usize>>,
    weights: Weights,
}

impl Graph {
    /// Infers the shapes from the widths of the columns. Every embedding must have its size by now.
    pub fn new(network: Network, width_of: impl Fn(&str) -> Option<usize>) -> Result<Self> {
        network.validate()?;
        let mut shapes: Vec<Vec<usize>> = Vec::with_capacity(network.nodes.len());
        for (id, node) in network.nodes.iter().enumerate() {
            let inputs: Vec<&[usize]> = node.inputs.iter().map(|&i| &shapes[i][..]).collect();
            let shape = infer(&node.op, &inputs, &width_of)
                .and_then(within_limit)
                .map_err(|fault| network.error_at(id, &fault))?;
            shapes.push(shape);
        }
        let weights = Weights::lay_out(&network, &shapes)?;
        Ok(Self { network, shapes, weights })
    }

    /// The network that this graph was made from.
    pub fn network(&self) -> &Network {
        &self.network
    }

    /// Where each weight lies.
    pub fn weights(&self) -> &Weights {
        &self.weights
    }

    /// The shape of one row of a node.
    pub fn shape(&self, node: usize) -> &[usize] {
        &self.shapes[node]
    }

    /// The elements in one row of a node.
    pub fn width(&self, node: usize) -> usize {
        self.shapes[node].iter().product()
    }

    /// The length of a node's last axis.
    pub fn last_axis(&self, node: usize) -> usize {
        last(&self.shapes[node])
    }

    /// About how many floating-point operations it takes to train on one row.
    pub fn flops_per_row(&self) -> usize {
        let nodes = self.network.nodes.iter().enumerate();
        nodes
            .map(|(id, node)| match node.op {
                Op::Dense { .. } => 6 * self.width(id) * self.last_axis(node.inputs[0]),
                _ => 2 * self.width(id),
            })
            .fold(0, usize::saturating_add)
    }

    /// Says of each node whether a gradient that arrives there goes on to some weight.
    pub fn learns(&self) -> Vec<bool> {
        let mut learns = Vec::with_capacity(self.shapes.len());
        for (id, node) in self.network.nodes.iter().enumerate() {
            let passes_on = node.op != Op::Argmax && node.inputs.iter().any(|&i| learns[i]);
            learns.push(passes_on || !self.weights.of(id).is_empty());
        }
        learns
    }
}

type Inferred = std::result::Result<Vec<usize>, String>;

fn infer(op: &Op, inputs: &[&[usize]], width_of: impl Fn(&str) -> Option<usize>) -> Inferred {
    match op {
        Op::Input { column } => width_of(column)
            .map(|width| vec![width])
            .ok_or_else(|| format!("there is no column '{column}'")),
        Op::Constant { values } => Ok(vec![values.len()]),
        Op::Dense { units, .. } => Ok(with_last(inputs[0], *units)),
        Op::Embedding { width, .. } if inputs[0] == [1] => Ok(vec![*width]),
        Op::Embedding { width, .. } => Ok(vec![inputs[0][0], *width]),
        Op::Concat => concat(inputs),
        Op::Reshape { shape } => reshape(inputs[0], shape),
        Op::Add | Op::Sub | Op::Mul | Op::Div => broadcast(inputs[0], inputs[1]),
        Op::Argmax => Ok(with_last(inputs[0], 1)),
        Op::BatchNorm { .. } | Op::LayerNorm { .. } | Op::Dropout { .. } => Ok(inputs[0].to_vec()),
        Op::Relu | Op::Gelu | Op::Silu | Op::Tanh | Op::Sigmoid | Op::Softmax => {
            Ok(inputs[0].to_vec())
        }
    }
}

fn within_limit(shape: Vec<usize>) -> Inferred {
    let width = shape.iter().copied().fold(1, usize::saturating_mul);
    if (1..=MAX_WIDTH).contains(&width) {
        return Ok(shape);
    }
    Err(format!("a row has shape {shape:?}, but must hold from 1 to {MAX_WIDTH} values"))
}

fn leading(shape: &[usize]) -> &[usize] {
    &shape[..shape.len() - 1]
}

pub(crate) fn last(shape: &[usize]) -> usize {
    shape[shape.len() - 1]
}

fn with_last(shape: &[usize], last: usize) -> Vec<usize> {
    [leading(shape), &[last]].concat()
}

fn concat(inputs: &[&[usize]]) -> Inferred {
    match inputs.iter().find(|shape| leading(shape) != leading(inputs[0])) {
        Some(odd) => Err(format!(
            "shapes {:?} and {odd:?} differ before the last axis; reshape one of them",
            inputs[0]
        )),
        None => Ok(with_last(inputs[0], inputs.iter().map(|shape| last(shape)).sum())),
    }
}

fn reshape(from: &[usize], to: &[i64]) -> Inferred {
    let width: usize = from.iter().product();
    let fixed = to.iter().map(|axis| axis.unsigned_abs() as usize).fold(1, usize::saturating_mul);
    let fits = if to.contains(&-1) { width.is_multiple_of(fixed) } else { width == fixed };
    if !fits {
        return Err(format!("the {width} values of shape {from:?} do not fill shape {to:?}"));
    }
    Ok(to.iter().map(|&axis| usize::try_from(axis).unwrap_or(width / fixed)).collect())
}

fn broadcast(a: &[usize], b: &[usize]) -> Inferred {
    let single = |shape: &[usize]| shape.iter().all(|&axis| axis == 1);
    if a.ends_with(b) || (single(b) && !single(a)) {
        Ok(a.to_vec())
    } else if b.ends_with(a) || single(a) {
        Ok(b.to_vec())
    } else {
        Err(format!(
            "shapes {a:?} and {b:?} do not fit: they must be equal, or one must be a single \
             number or the other's trailing axes"
        ))
    }
}
