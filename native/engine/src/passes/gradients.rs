//! Appends the backward pass: reverse-mode differentiation.

use std::collections::HashMap;

use crate::Tensor;
use crate::ir::{Axis, Builder, Gradient, Ir, Primitive, Target, Value, with_last};

/// Stores the gradients of the sum of all elements of the last `minimized` results, which it drops.
pub(crate) fn gradients(mut ir: Ir, minimized: usize, tensors: &[Tensor]) -> Ir {
    let seeds = ir.results.split_off(ir.results.len() - minimized);
    let learns = ir.learns(|tensor| tensors[tensor].trainable);
    let needs: Vec<bool> =
        ir.beneath(&seeds, true).iter().zip(learns).map(|(a, b)| *a && b).collect();
    let (mut unreached, mut delays_of) =
        (Vec::from_iter(tensors.iter().map(|t| t.trainable && !t.is_sharded)), HashMap::new());
    for (id, node) in ir.nodes.iter().enumerate().filter(|&(id, _)| needs[id]) {
        match node.primitive {
            Primitive::Weight(tensor) => unreached[tensor] = false,
            Primitive::Delay { reverse } => {
                delays_of.entry(node.inputs[0]).or_insert(Vec::new()).push((id, reverse))
            }
            _ => {}
        }
    }

    let builder = Builder::on(ir);
    builder.set_backward(true);
    for (tensor, _) in unreached.iter().enumerate().filter(|(_, unreached)| **unreached) {
        builder.zeros(Axis::None, &tensors[tensor].shape).store(Target::Gradient(tensor));
    }
    let mut terms = vec![Vec::new(); needs.len()];
    for seed in seeds.into_iter().map(|id| builder.value(id)) {
        let ones = builder.constant(&[1.0]).broadcast(seed.axis(), &seed.shape());
        terms[seed.id].push(Gradient::Whole(ones));
    }
    // The gradient of a delay is a delay in the other direction.
    let mut opposites = HashMap::new();
    for y in (0..needs.len()).rev().filter(|&id| needs[id]).map(|id| builder.value(id)) {
        for &(delay, reverse) in delays_of.get(&y.id).into_iter().flatten() {
            let opposite = builder.delay(y.axis(), &y.shape(), !reverse);
            opposites.insert(delay, opposite);
            terms[y.id].push(Gradient::Whole(opposite));
        }
        let dy = total(y, std::mem::take(&mut terms[y.id]));
        match y.primitive() {
            Primitive::Weight(tensor) => dy.store(Target::Gradient(tensor)),
            Primitive::Lookup(lookup) => {
                builder.push(Primitive::LookupGradient(lookup), &[dy], Axis::None, &[1]);
            }
            Primitive::Delay { .. } => opposites[&y.id].close(dy),
            _ => {
                for (x, term) in y.gradients(dy, |x| needs[x]) {
                    // Added at once, so that the terms of a weight with many uses need not all be kept.
                    match (terms[x.id].last_mut(), term) {
                        (Some(Gradient::Whole(sum)), Gradient::Whole(next)) => *sum = *sum + next,
                        _ => terms[x.id].push(term),
                    }
                }
            }
        }
    }
    builder.finish()
}

/// Adds up the terms of the gradient of `x`.
fn total<'g>(x: Value<'g>, terms: Vec<Gradient<'g>>) -> Value<'g> {
    let (mut wholes, mut parts, mut lanes) = (Vec::new(), Vec::new(), Vec::new());
    for term in terms {
        match term {
            Gradient::Whole(whole) => wholes.push(whole),
            Gradient::Columns(first, part) => parts.push((first, part)),
            Gradient::Lanes(values, indexes) => lanes.push((values, indexes)),
        }
    }
    parts.sort_by_key(|part| part.0);
    // Parts that do not overlap, as a cell's gates, are put side by side and need no sum.
    while !parts.is_empty() {
        let (mut row, mut end) = (Vec::new(), 0);
        let gap =
            |cols| (cols > 0).then(|| x.builder().zeros(x.axis(), &with_last(&x.shape(), cols)));
        parts.retain(|&(first, part)| {
            let overlaps = first < end;
            if !overlaps {
                row.extend(gap(first - end).into_iter().chain([part]));
                end = first + part.cols();
            }
            overlaps
        });
        row.extend(gap(x.cols() - end));
        wholes.push(Value::concat(&row));
    }
    let scatter = |sum: Value<'g>, (values, indexes)| sum.scatter_add(values, indexes);
    if matches!(x.axis(), Axis::Steps(_)) && !lanes.is_empty() {
        // A sum that may lie on a cycle has one step at a time, and the indexes name any step.
        wholes.push(lanes.drain(..).fold(x.zeros(), scatter));
    }
    let sum = wholes.into_iter().reduce(|a, b| a + b).unwrap_or_else(|| x.zeros());
    lanes.into_iter().fold(sum, scatter)
}
