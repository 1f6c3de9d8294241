//! Training steps of a network with most kinds of layer, on any back end.

use std::collections::{BTreeMap, HashMap};

use roundel_engine::{
    Alone, Backend, Graph, Input, Layout, Loss, Network, Objective, Optimizer, OptimizerState,
    Program, Result, Slot, Supervision,
};
use serde_json::json;

use super::{Draws, word};

/// Enough that the last ones are replayed as a graph.
pub const FEW: u64 = 6;

const NUMBERS: usize = 7;
const CATEGORIES: usize = 5;
const CLASSES: usize = 3;

/// A row holds the numbers, a category, a class and the key for dropout.
const STRIDE: usize = NUMBERS + 3;

/// The self-check's network, learning one made-up batch.
pub struct Training<B> {
    program: Program<B>,
    graph: Graph,
    optimizer: OptimizerState,
    batch: Vec<f32>,
    steps: u64,
}

impl<B: Backend> Training<B> {
    /// With batches of `rows`, and two hidden layers of `width`.
    pub fn new(backend: B, rows: usize, width: usize) -> Result<Self> {
        let network = Network::from_json(&json!({"version": 1, "outputs": [18], "nodes": [
            {"op": "input", "column": "numbers"},
            {"op": "input", "column": "category"},
            {"op": "embedding", "inputs": [1], "width": 4, "size": CATEGORIES},
            {"op": "batch_norm", "inputs": [0]},
            {"op": "concat", "inputs": [2, 3]},
            {"op": "dense", "inputs": [4], "units": width, "l2": 0.01},
            {"op": "relu", "inputs": [5]},
            {"op": "dropout", "inputs": [6], "rate": 0.25},
            {"op": "dense", "inputs": [7], "units": width},
            {"op": "layer_norm", "inputs": [8]},
            {"op": "gelu", "inputs": [9]},
            {"op": "dense", "inputs": [10], "units": CLASSES},
            {"op": "reshape", "inputs": [3], "shape": [NUMBERS, 1]},
            {"op": "conv", "inputs": [12], "filters": 4, "window": [3], "padding": "same"},
            {"op": "max_pool", "inputs": [13], "window": [NUMBERS / CLASSES]},
            {"op": "elu", "inputs": [14]},
            {"op": "matmul", "inputs": [15, 15], "transpose_right": true},
            {"op": "mean", "inputs": [16], "axes": [0]},
            {"op": "add", "inputs": [11, 17]},
        ]}))?;
        let slot = |offset, width| Slot { offset, width };
        let slots = HashMap::from([("numbers", slot(0, NUMBERS)), ("category", slot(NUMBERS, 1))]);
        let graph = Graph::new(network, |column| Some(slots[column].width))?;
        let inputs = slots.iter().map(|(&name, &slot)| (name.into(), Input::Dense(slot))).collect();
        let (loss, target) = (Loss::CrossEntropy, slot(NUMBERS + 1, 1));
        let supervision = Supervision {
            objectives: vec![Objective { node: 18, loss, target, weight: 1.0 }],
            row_weight: None,
            row_key: NUMBERS + 2,
        };
        let layout = Layout { stride: STRIDE, inputs };
        let mut program = Program::for_training(backend, &graph, layout, supervision, rows)?;
        let weights = program.weights();
        program.backend().modify(weights, |values| graph.weights().initialize(1, values))?;

        // With the usual epsilon, Adam would blow the rounding of a tiny gradient up to a full step.
        let options = BTreeMap::from([("epsilon".into(), 1e-3)]);
        let (adamw, all) = (Optimizer::new("adamw", &options, Some(0.5))?, graph.weights());
        let owned = 0..all.trainable_len();
        let optimizer = OptimizerState::new(adamw, &graph, &[owned], program.backend())?;

        let (mut draws, mut batch) = (Draws(0), Vec::new());
        for row in 0..rows {
            batch.extend((0..NUMBERS).map(|_| draws.between(-1.0, 3.0)));
            batch.extend([word(draws.below(CATEGORIES)), draws.below(CLASSES) as f32, word(row)]);
        }
        Ok(Self { program, graph, optimizer, batch, steps: 0 })
    }

    /// The device that it runs on.
    pub fn backend(&mut self) -> &mut B {
        self.program.backend()
    }

    /// Queues a step.
    pub fn step(&mut self) -> Result<()> {
        let (program, rows) = (&mut self.program, self.batch.len() / STRIDE);
        self.steps += 1;
        program.load_words(&self.batch);
        program.forward(self.steps, &mut Alone)?;
        program.backward(1.0 / rows as f64, &mut Alone)?;
        let (weights, gradients) = (program.weights(), program.gradients());
        self.optimizer.step(program.backend(), weights, gradients, 0.02, &mut Alone)
    }

    /// Waits for the last step, and gives the loss of each of its rows.
    pub fn losses(&mut self) -> Result<Vec<f64>> {
        let losses = self.program.losses(0);
        self.program.backend().read(losses, widen)
    }

    /// Waits for the last step, and gives all weights.
    pub fn weights(&mut self) -> Result<Vec<f64>> {
        let weights = self.program.weights();
        self.program.backend().read(weights, widen)
    }
}

fn widen(values: &[f32]) -> Vec<f64> {
    values.iter().map(|&value| value.into()).collect()
}

/// The losses and each tensor of weights, by name, after a few small steps.
pub fn few<B: Backend>(backend: B) -> Result<Vec<(String, Vec<f64>)>> {
    let mut training = Training::new(backend, 19, 13)?;
    (0..FEW).try_for_each(|_| training.step())?;
    let mut results = vec![("the losses".to_owned(), training.losses()?)];
    let weights = training.weights()?;
    for tensor in training.graph.weights().tensors() {
        let values = weights[tensor.range.clone()].to_vec();
        results.push((format!("the weights {}", tensor.name), values));
    }
    Ok(results)
}
