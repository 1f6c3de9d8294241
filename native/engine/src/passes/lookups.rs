//! Takes the sharded tables out of a graph. Their rows are fetched before it runs.

use super::{prune, rewrite};
use crate::Tensor;
use crate::ir::{Ir, Lookup, Primitive};

/// Says of each tensor whether a graph only picks rows of it, by indexes that no weight decides.
pub(crate) fn only_looked_up(ir: &Ir, tensors: usize) -> Vec<bool> {
    let tensor_of = |id: usize| match ir.nodes[id].primitive {
        Primitive::Weight(tensor) => Some(tensor),
        _ => None,
    };
    let (readers, mut found) = (ir.readers(), vec![true; tensors]);
    let weights = Vec::from_iter((0..ir.nodes.len()).filter(|&id| tensor_of(id).is_some()));
    let is_learned = ir.reach(&weights, |id| readers[id].iter().copied());
    for node in &ir.nodes {
        for (nth, tensor) in
            node.inputs.iter().enumerate().filter_map(|(nth, &x)| Some((nth, tensor_of(x)?)))
        {
            found[tensor] &= match (&node.primitive, nth) {
                (Primitive::Gather, 0) => !is_learned[node.inputs[1]],
                (Primitive::Matmul(None), 1) => {
                    matches!(ir.nodes[node.inputs[0]].primitive, Primitive::Input(_))
                }
                _ => false,
            };
        }
    }
    ir.results.iter().filter_map(|&id| tensor_of(id)).for_each(|tensor| found[tensor] = false);
    found
}

/// Makes a [`Primitive::Lookup`] of each use of a sharded table. If there is any, this also returns
/// those, and a graph whose results are their indexes, or the extents of a bag.
pub(crate) fn lookups(ir: Ir, tensors: &[Tensor]) -> (Ir, Option<(Vec<Lookup>, Ir)>) {
    if !tensors.iter().any(|tensor| tensor.is_sharded) {
        return (ir, None);
    }
    let (mut lookups, mut results) = (Vec::new(), Vec::new());
    let rest = rewrite(&ir, |builder, id, _| {
        let node = &ir.nodes[id];
        let (table, indexes, is_bag) = match (&node.primitive, &node.inputs[..]) {
            (Primitive::Gather, &[table, indexes]) => (table, indexes, false),
            (Primitive::Matmul(None), &[bag, table]) => (table, bag, true),
            _ => return None,
        };
        let Primitive::Weight(tensor) = ir.nodes[table].primitive else { return None };
        tensors[tensor].is_sharded.then(|| {
            let lookup = Lookup { nth: lookups.len(), tensor, is_bag };
            lookups.push(lookup);
            results.push(if is_bag { ir.nodes[indexes].inputs[0] } else { indexes });
            builder.push(Primitive::Lookup(lookup), &[], node.axis, &node.shape)
        })
    });
    let mut indexes = Ir { results, ..ir };
    // Pruning keeps every store, and those belong to the rest.
    for node in indexes.nodes.iter_mut().filter(|node| node.primitive.has_effect()) {
        node.primitive = Primitive::StopGradient;
    }
    (rest, Some((lookups, prune(&indexes))))
}
