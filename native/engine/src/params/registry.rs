//! Collects the tensors that layers declare while they are lowered.

use std::ops::Range;

use super::{Initializer, Tensor, Weights};
use crate::layers::Checked;
use crate::{Network, Node, Op, Result};

#[derive(Default)]
pub(crate) struct Registry {
    tensors: Vec<Tensor>,
    /// Those of each node so far, as positions in `tensors`.
    used: Vec<Range<usize>>,
    /// Whether each node so far is an input, or a concat around one.
    holds_input: Vec<bool>,
    /// The shapes that the current node has asked for, in the order of its weights.
    needed: Vec<Vec<usize>>,
}

impl Registry {
    /// Starts on the next node, whose tensors have no shapes yet.
    pub fn begin(&mut self, network: &Network, id: usize) {
        let node = &network.nodes[id];
        let reads_input = node.inputs.iter().any(|&input| self.holds_input[input]);
        self.holds_input
            .push(network.column(id).is_some() || (node.op == Op::Concat && reads_input));
        let (names, first) = (node.op.weight_names(), self.tensors.len());
        self.needed = vec![Vec::new(); names.len()];
        if let Some(owner) = node.shares {
            return self.used.push(self.used[owner].clone());
        }
        self.tensors.extend(names.iter().enumerate().map(|(nth, &name)| {
            let [l1, l2] = node.penalties.get(name).copied().unwrap_or_default();
            let frozen = node.frozen.holds(name);
            let trainable = !frozen && !matches!(name, "mean" | "variance");
            Tensor {
                name: format!("{id}.{name}"),
                shape: Vec::new(),
                range: 0..0,
                l1,
                l2: if nth == 0 { l2 + node.op.layer().l2() } else { l2 },
                rate: node.rates.get(name).copied().unwrap_or(1.0),
                decay: node.decays.get(name).copied(),
                trainable,
                frozen,
                is_looked_up: trainable && (reads_input || matches!(node.op, Op::Embedding(_))),
                is_table: name == "table",
                is_sharded: false,
                start: Initializer::Constant(0.0),
            }
        }));
        self.used.push(first..self.tensors.len());
    }

    /// The position of one of the current node's tensors, unless it shares fewer than it needs.
    pub fn position(&self, node: &Node, name: &str) -> Option<usize> {
        self.used.last()?.clone().nth(place(node, name))
    }

    /// Gives one of the current node's tensors its shape, and returns its position. There is none
    /// if the node shares a tensor of another shape.
    pub fn declare(
        &mut self,
        node: &Node,
        name: &str,
        shape: &[usize],
        start: Initializer,
    ) -> Option<usize> {
        self.needed[place(node, name)] = shape.to_vec();
        let position = self.position(node, name)?;
        let tensor = &mut self.tensors[position];
        if node.shares.is_none() {
            (tensor.shape, tensor.start) = (shape.to_vec(), start);
            tensor.is_looked_up &= shape.len() == 2;
        }
        (tensor.shape == shape).then_some(position)
    }

    /// Checks that the current node has got what it needs.
    pub fn end(&self, node: &Node) -> Checked {
        let Some(owner) = node.shares else { return Ok(()) };
        let theirs = self.tensors[self.used[owner].clone()].iter().map(|t| t.shape.clone());
        match theirs.collect::<Vec<_>>() {
            theirs if theirs == self.needed => Ok(()),
            theirs => Err(format!(
                "it needs weights of shapes {:?}, but shares those of node {owner}, which are \
                 {theirs:?}",
                self.needed
            )),
        }
    }

    pub fn tensor(&self, position: usize) -> &Tensor {
        &self.tensors[position]
    }

    pub fn finish(self) -> Result<Weights> {
        Weights::new(self.tensors, self.used)
    }
}

fn place(node: &Node, name: &str) -> usize {
    let names = node.op.weight_names();
    names.iter().position(|&known| known == name).expect("a layer names the weights that it uses")
}
