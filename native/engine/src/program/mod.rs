//! A graph with its memory planned: one buffer each for weights, gradients and activations.

mod backward;
mod forward;

use std::collections::HashMap;
use std::sync::Arc;

use crate::error::invalid;
use crate::span::ALIGNMENT;
use crate::{Activation, Arithmetic, Backend, Error, Graph, Loss, Matrix, Norm, Op, Result, Span};

/// Some adjacent words of a row.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Slot {
    /// The first word.
    pub offset: usize,
    /// The number of words.
    pub width: usize,
}

/// Where the columns lie in a row of a batch. A batch is one matrix, so it reaches a device in one
/// copy.
#[derive(Clone, Debug, Default)]
pub struct Layout {
    /// The words in a row.
    pub stride: usize,
    /// By column. A column that feeds an embedding holds u32 indexes.
    pub inputs: HashMap<String, Slot>,
}

/// One term of what training minimizes.
#[derive(Clone, Copy, Debug)]
pub struct Objective {
    /// The node that the loss reads.
    pub node: usize,
    /// The loss.
    pub loss: Loss,
    /// The label in a row of the batch.
    pub target: Slot,
    /// This term's factor in the sum.
    pub weight: f64,
}

/// What a program needs in order to train.
#[derive(Clone, Debug, Default)]
pub struct Supervision {
    /// The terms to minimize.
    pub objectives: Vec<Objective>,
    /// The word of a row that holds its weight, if rows have weights.
    pub row_weight: Option<usize>,
    /// The word of a row that holds its u32 position in the global batch, from which dropout draws.
    pub row_key: usize,
}

/// The other ranks of a gang, as the engine sees them.
pub trait Peers {
    /// What ends a step.
    type Error: From<Error>;
    /// Replaces each value by its sum over the ranks.
    fn sum(&mut self, values: &mut [f64]) -> std::result::Result<(), Self::Error>;
    /// Asked between operations, so that a long step can be stopped.
    fn may_go_on(&self) -> std::result::Result<(), Self::Error>;
}

/// No other ranks.
pub struct Alone;

impl Peers for Alone {
    type Error = Error;

    fn sum(&mut self, _: &mut [f64]) -> Result<()> {
        Ok(())
    }

    fn may_go_on(&self) -> Result<()> {
        Ok(())
    }
}

pub(crate) fn sum_over_ranks<B: Backend, P: Peers>(
    backend: &mut B,
    sums: Span,
    peers: &mut P,
) -> std::result::Result<(), P::Error> {
    backend.modify(sums, |words| peers.sum(bytemuck::cast_slice_mut(words)))?
}

/// The memory of one node.
#[derive(Clone, Copy, Default)]
struct Place {
    value: Span,
    /// Empty if no weight lies beneath the node.
    gradient: Span,
    /// Batch norm's sums in f64, then the batch's mean and variance.
    statistics: Span,
    /// Set on a dense node and on its ReLU when they run as one and share their memory.
    fused: bool,
}

/// Hands out parts of a buffer whose size is known only once all have been asked for.
#[derive(Default)]
struct Planner {
    len: usize,
}

impl Planner {
    fn take(&mut self, len: usize) -> Span {
        let start = self.len;
        self.len = start.saturating_add(len.next_multiple_of(ALIGNMENT));
        Span { buffer: 0, start, len }
    }
}

/// What the backward pass must know of the forward pass before it.
#[derive(Clone, Copy, Default)]
struct Pass {
    rows: usize,
    /// The rows of this batch on all ranks together.
    global_rows: usize,
    seed: u64,
}

/// Everything about a program that stays fixed, apart from the back end that holds the memory.
struct Memory {
    graph: Graph,
    layout: Layout,
    supervision: Supervision,
    weights: Span,
    gradients: Span,
    batch: Span,
    places: Vec<Place>,
    /// Each objective's loss by row.
    losses: Vec<Span>,
    /// Holds a gradient on its way to a node that already has one, or that needs none.
    scratch: Span,
}

/// Runs a graph on batches of up to a fixed number of rows.
pub struct Program<B> {
    backend: B,
    memory: Memory,
    pass: Pass,
    /// Which nodes the backward pass has brought a gradient to.
    reached: Vec<bool>,
}

impl<B: Backend> Program<B> {
    /// A program that only scores, with weights laid out as [`Graph::weights`] says.
    pub fn for_scoring(
        mut backend: B,
        graph: Graph,
        layout: Layout,
        weights: Arc<Vec<f32>>,
        capacity: usize,
    ) -> Result<Self> {
        let weights = backend.share(weights)?;
        Self::new(backend, graph, layout, Supervision::default(), weights, capacity)
    }

    /// A program that can also train. Its weights start as zeros.
    pub fn for_training(
        mut backend: B,
        graph: Graph,
        layout: Layout,
        supervision: Supervision,
        capacity: usize,
    ) -> Result<Self> {
        let weights = backend.allocate(graph.weights().total_len())?;
        Self::new(backend, graph, layout, supervision, weights, capacity)
    }

    fn new(
        mut backend: B,
        graph: Graph,
        layout: Layout,
        supervision: Supervision,
        weights: Span,
        capacity: usize,
    ) -> Result<Self> {
        let trains = !supervision.objectives.is_empty();
        let learns = graph.learns();
        if supervision.objectives.iter().any(|objective| !learns[objective.node]) {
            return Err(invalid!("An output that has a label depends on no weights."));
        }
        let mut planner = Planner::default();
        let mut places = plan_nodes(&graph, &supervision, capacity, &mut planner);
        let mut batch = planner.take(capacity * layout.stride);
        let mut losses: Vec<_> =
            supervision.objectives.iter().map(|_| planner.take(capacity)).collect();
        let widest = places.iter().map(|place| place.gradient.len).max().unwrap_or(0);
        let mut scratch = planner.take(widest);

        let buffer = backend.allocate(planner.len)?;
        let nodes =
            places.iter_mut().flat_map(|p| [&mut p.value, &mut p.gradient, &mut p.statistics]);
        for span in nodes.chain(&mut losses).chain([&mut batch, &mut scratch]) {
            *span = buffer.slice(span.start..span.start + span.len);
        }
        for (node, place) in graph.network().nodes.iter().zip(&places) {
            if let Op::Constant { values } = &node.op {
                backend.modify(place.value, |words| {
                    words.chunks_exact_mut(values.len()).for_each(|row| row.copy_from_slice(values))
                })?;
            }
        }
        let gradients =
            backend.allocate(if trains { graph.weights().trainable_len() } else { 0 })?;
        let reached = vec![false; places.len()];
        let memory = Memory {
            graph,
            layout,
            supervision,
            weights,
            gradients,
            batch,
            places,
            losses,
            scratch,
        };
        Ok(Self { backend, memory, pass: Pass::default(), reached })
    }

    /// The device that holds the spans below.
    pub fn backend(&mut self) -> &mut B {
        &mut self.backend
    }

    /// All weights, as [`Graph::weights`] lays them out.
    pub fn weights(&self) -> Span {
        self.memory.weights
    }

    /// The gradients of the trainable weights, after [`Program::backward`].
    pub fn gradients(&self) -> Span {
        self.memory.gradients
    }

    /// A node's values for the current batch, after a forward pass.
    pub fn values(&self, node: usize) -> Span {
        self.memory.rows_of(node, self.pass.rows).span
    }

    /// An objective's loss for each row of the current batch, not weighted, after a forward pass.
    pub fn losses(&self, objective: usize) -> Span {
        self.memory.losses[objective].slice(0..self.pass.rows)
    }

    /// Takes the next batch: whole rows, in the program's layout.
    pub fn load(&mut self, batch: &[f32]) -> Result<()> {
        self.pass.rows = batch.len() / self.memory.layout.stride;
        let span = self.memory.batch.slice(0..batch.len());
        self.backend.modify(span, |words| words.copy_from_slice(batch))
    }
}

fn plan_nodes(
    graph: &Graph,
    supervision: &Supervision,
    capacity: usize,
    planner: &mut Planner,
) -> Vec<Place> {
    let network = graph.network();
    let trains = !supervision.objectives.is_empty();
    let learns = graph.learns();
    let mut readers = vec![0; network.nodes.len()];
    let inputs = network.nodes.iter().flat_map(|node| &node.inputs);
    let losses = supervision.objectives.iter().map(|objective| &objective.node);
    inputs.chain(&network.outputs).chain(losses).for_each(|&node| readers[node] += 1);

    let mut places: Vec<Place> = Vec::with_capacity(network.nodes.len());
    for (id, node) in network.nodes.iter().enumerate() {
        if let (Op::Relu, &[input]) = (&node.op, &node.inputs[..])
            && matches!(network.nodes[input].op, Op::Dense { .. })
            && readers[input] == 1
        {
            places[input].fused = true;
            places.push(places[input]);
            continue;
        }
        let len = capacity * graph.width(id);
        let value = match node.op {
            Op::Reshape { .. } => places[node.inputs[0]].value,
            _ => planner.take(len),
        };
        let gradient = planner.take(if trains && learns[id] { len } else { 0 });
        let keeps_statistics = trains && matches!(node.op, Op::BatchNorm { .. });
        let statistics = planner.take(if keeps_statistics { 6 * graph.last_axis(id) } else { 0 });
        places.push(Place { value, gradient, statistics, fused: false });
    }
    places
}

impl Memory {
    /// A node's values, with a matrix row for each row of the batch.
    fn rows_of(&self, node: usize, rows: usize) -> Matrix {
        self.places[node].value.matrix(rows, self.graph.width(node))
    }

    /// A node's values, with a matrix row for each run along the last axis.
    fn lanes_of(&self, node: usize, rows: usize) -> Matrix {
        self.places[node].value.matrix(self.lanes(node, rows), self.graph.last_axis(node))
    }

    fn lanes(&self, node: usize, rows: usize) -> usize {
        rows * (self.graph.width(node) / self.graph.last_axis(node))
    }

    fn slot(&self, slot: Slot, rows: usize) -> Matrix {
        self.batch.matrix(rows, self.layout.stride).columns(slot.offset, slot.width)
    }

    fn word(&self, offset: usize, rows: usize) -> Matrix {
        self.slot(Slot { offset, width: 1 }, rows)
    }

    /// A node's `nth` tensor within the weights or the gradients.
    fn tensor(&self, buffer: Span, node: usize, nth: usize) -> Span {
        buffer.slice(self.graph.weights().of(node)[nth].range.clone())
    }

    /// The kernel of a dense node or the table of an embedding, within the weights or the gradients.
    fn table(&self, buffer: Span, node: usize) -> Matrix {
        let shape = &self.graph.weights().of(node)[0].shape;
        self.tensor(buffer, node, 0).matrix(shape[0], shape[1])
    }

    fn norm(&self, node: usize, epsilon: f64) -> Norm {
        let [scale, shift] = [0, 1].map(|nth| self.tensor(self.weights, node, nth));
        Norm { scale, shift, epsilon: epsilon as f32 }
    }

    /// Batch norm's sums, and the batch's mean and variance.
    fn statistics(&self, node: usize) -> (Span, [Span; 2]) {
        let cols = self.graph.last_axis(node);
        let part = |from, to| self.places[node].statistics.slice(from * cols..to * cols);
        (part(0, 4), [part(4, 5), part(5, 6)])
    }
}

fn activation(op: &Op) -> Activation {
    match op {
        Op::Relu => Activation::Relu,
        Op::Gelu => Activation::Gelu,
        Op::Silu => Activation::Silu,
        Op::Tanh => Activation::Tanh,
        Op::Sigmoid => Activation::Sigmoid,
        _ => unreachable!("{op:?} is no activation"),
    }
}

fn arithmetic(op: &Op) -> Arithmetic {
    match op {
        Op::Add => Arithmetic::Add,
        Op::Sub => Arithmetic::Sub,
        Op::Mul => Arithmetic::Mul,
        Op::Div => Arithmetic::Div,
        _ => unreachable!("{op:?} is no arithmetic"),
    }
}
