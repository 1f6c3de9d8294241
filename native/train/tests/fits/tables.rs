//! Tables that are sharded by row, against those that every rank holds whole.

use roundel_collective::Gang;
use roundel_engine::cpu::{Cpu, Isa};
use roundel_engine::{
    Graph, Input, Layout, Loss, Network, Objective, Optimizer, Rows, Slot, Supervision,
};
use roundel_train::{Model, Stepper, ThroughHost};
use serde_json::{Value, json};

use crate::common::{
    Begin, Table, assert_same_history, clicks, difference, in_gang, lookups, network, noise,
    sharded, with,
};

fn sharded_tables(model: &Model) -> Value {
    model.content()["manifest"]["shardedTables"].clone()
}

fn assert_close(found: &Model, expected: &Model, case: &str) {
    assert_eq!(difference(found.weights(), expected.weights(), 2e-5), None, "{case}");
    assert_same_history(found, expected, 2e-5);
}

#[test]
fn sharded_and_replicated_tables_give_the_same_weights_on_1_2_and_3_ranks() {
    let table = clicks(500);
    let unclipped = |params| with(params, "clipNorm", Value::Null);
    let cases = [
        // These update only the rows that were used.
        lookups("sgd", 0.0),
        lookups("adagrad", 0.0),
        unclipped(lookups("lazy_adam", 0.01)),
        with(lookups("lazy_adam", 0.0), "emaDecay", json!(0.9)),
        // Its decay soon needs the average's states to be rescaled.
        with(lookups("sgd", 0.0), "emaDecay", json!(0.05)),
        // These update every row.
        lookups("adagrad", 0.01),
        with(lookups("adamw", 0.0), "emaDecay", json!(0.9)),
        with(lookups("sgd", 0.0), "optimizerOptions", json!({"momentum": 0.9})),
    ];
    for (nth, params) in cases.iter().enumerate() {
        let replicated = table.fit_on(1, usize::MAX, params.clone()).unwrap();
        assert!(sharded_tables(&replicated).is_null());
        for ranks in 1..=3 {
            let model = table.fit_on(ranks, usize::MAX, sharded(params)).unwrap();
            assert_eq!(
                sharded_tables(&model),
                json!(["1.table", "7.table", "9.table", "10.table"])
            );
            assert_close(&model, &replicated, &format!("case {nth} on {ranks} ranks"));
        }
    }
}

#[test]
fn a_checkpoint_resumes_on_any_ranks_and_under_either_placement() {
    let table = clicks(200);
    let ranks = |count| vec![json!({"checkpointSteps": 3}); count];
    for (optimizer, decay) in [("rowwise_adagrad", None), ("lazy_adam", Some(0.8))] {
        let plain = with(lookups(optimizer, 0.0), "emaDecay", json!(decay));
        let whole = table.run(sharded(&plain), &ranks(2), Begin::Seed).unwrap();
        // One within the first epoch, and one that has a best epoch.
        for checkpoint in [&whole.checkpoints[0], whole.checkpoints.last().unwrap()] {
            for (params, count) in [(sharded(&plain), 2), (sharded(&plain), 3), (plain.clone(), 1)]
            {
                let resumed = table.run(params, &ranks(count), Begin::Checkpoint(checkpoint));
                let resumed = resumed.unwrap().model;
                assert_close(&resumed, &whole.model, &format!("{optimizer} on {count}"));
                assert!(
                    count != 2 || decay.is_some() || resumed.weights() == whole.model.weights()
                );
            }
        }
        let [again, replicated] = [sharded(&plain), plain]
            .map(|params| table.run(params, &ranks(3), Begin::Model(&whole.model)).unwrap().model);
        assert_close(&again, &replicated, optimizer);
    }
}

#[test]
fn roundel_shards_the_tables_for_which_it_pays() {
    let table =
        Table::default().numbers("x", "feature", [0.0, 1.0]).numbers("y", "label", [0.0, 1.0]);
    let plan = |optimizer: &str, size: usize, extra: Value| {
        let mut params = json!({"optimizer": optimizer, "network": network(json!([
            {"op": "input", "column": "x"},
            {"op": "embedding", "inputs": [0], "width": 16, "size": size},
            {"op": "dense", "inputs": [1], "units": 1},
        ]))});
        params.as_object_mut().unwrap().extend(extra.as_object().unwrap().clone());
        table.plan(params, None).map_err(|error| error.to_string())
    };
    let is_sharded =
        |optimizer, size| plan(optimizer, size, json!({})).unwrap().has_sharded_tables();
    assert!(!is_sharded("adagrad", 10_000) && is_sharded("adagrad", 100_000));
    assert!(!is_sharded("adam", 100_000) && is_sharded("adam", 2_000_000));
    assert!(!is_sharded("lamb", 2_000_000) && is_sharded("rowwise_adagrad", 2));

    let huge = plan("lazy_adam", 100_000_000, json!({})).unwrap();
    assert_eq!(huge.summary()["usefulWorkers"], 12);
    let server = || json!({"strategy": "parameter_server"});
    for (refused, expected) in [
        (plan("lamb", 100_000_000, json!({})), "lamb and muon shard no table"),
        (plan("sgd", 100_000_000, server()), "\"parameter_server\" shards no table"),
        (plan("rowwise_adagrad", 2, server()), "Use adagrad, or unset strategy"),
        (plan("sgd", 5_000_000_000, json!({})), "rows in a table at 1.table"),
    ] {
        assert!(refused.as_ref().is_err_and(|error| error.contains(expected)), "{refused:?}");
    }
}

#[test]
fn a_table_that_is_not_only_looked_up_stays_replicated() {
    let params = json!({"epochs": 1, "network": network(json!([
        {"op": "input", "column": "flag"}, {"op": "embedding", "inputs": [0], "width": 2, "size": 2},
        {"op": "parameter", "shape": [2, 2], "shares": 1}, {"op": "matmul", "inputs": [1, 2]},
        {"op": "embedding", "inputs": [0], "width": 2, "size": 2}, {"op": "argmax", "inputs": [4]},
        {"op": "embedding", "inputs": [5], "width": 2, "size": 2},
        {"op": "concat", "inputs": [3, 4, 6]}, {"op": "dense", "inputs": [7], "units": 1},
    ]))});
    assert_eq!(sharded_tables(&clicks(40).fit(sharded(&params)).unwrap()), json!(["4.table"]));
}

#[test]
fn the_default_network_leaves_the_unused_rows_of_a_large_table_alone() {
    let ids = arrow_array::Int64Array::from_iter_values(0..70_000);
    let table = Table::default()
        .with("id", "category", "integer", std::sync::Arc::new(ids))
        .numbers("y", "label", noise(1, 70_000));
    let params = json!({"epochs": 1, "batchSize": 7000, "hiddenLayers": [2], "learningRate": 0.01});
    // Adam goes on moving a row for steps after its one use, and the penalty moves all.
    let largest = |params| {
        let model = table.fit(params).unwrap();
        let weights = model.tensors().next().unwrap().iter();
        (sharded_tables(&model), weights.fold(0.0, |top, w| w.abs().max(top)))
    };
    let (lazy, named) = (with(params.clone(), "choosesOptimizer", json!(true)), params);
    let [(tables, lazy), (none, eager)] = [lazy, named].map(largest);
    assert_eq!((tables, none), (json!(["1.table"]), Value::Null));
    assert!(lazy < 0.0601 && eager > 0.07, "{lazy} and {eager}");
}

/// A network that is one sharded table, whose row should be `[1, 2]`.
fn one_table(size: usize, optimizer: &str, gang: &Gang) -> Stepper<Cpu> {
    let nodes = json!([
        {"op": "input", "column": "x"}, {"op": "embedding", "inputs": [0], "width": 2, "size": size},
    ]);
    let graph = Graph::new(Network::from_json(&network(nodes)).unwrap(), |_| Some(1)).unwrap();
    let inputs = [("x".into(), Input::Dense(Slot { offset: 0, width: 1 }))].into();
    let target = Slot { offset: 1, width: 2 };
    let objectives = vec![Objective { node: 1, loss: Loss::Mse, target, weight: 1.0 }];
    Stepper::new(
        (Cpu::new(1, Isa::best()).unwrap(), Box::new(ThroughHost)),
        (
            &graph.with_sharded(&[0]),
            &Layout { stride: 3, inputs },
            &Supervision { objectives, ..Default::default() },
        ),
        100,
        (Optimizer::new(optimizer, &Default::default(), None).unwrap(), false),
        gang,
    )
    .unwrap()
}

fn step(stepper: &mut Stepper<Cpu>, ids: &[usize], gang: &mut Gang) {
    let words = ids.iter().flat_map(|&id| [f32::from_bits(id as u32), 1.0, 2.0]).collect();
    stepper.program.load(&Rows { words, entries: Vec::new() }).unwrap();
    stepper.learn((1, 1), 0, gang).unwrap();
    stepper.update(0.5, gang).unwrap();
}

#[test]
fn the_bytes_of_a_step_follow_its_distinct_ids_and_not_the_size_of_the_table() {
    let sent = |size: usize, distinct: usize, repeats: usize| {
        let of_ranks = in_gang(3, |mut gang| {
            let ids = (0..distinct * repeats).map(|nth| nth % distinct * size / distinct);
            step(&mut one_table(size, "adam", &gang), &Vec::from_iter(ids), &mut gang);
            gang.traffic().memory.bytes + gang.traffic().tcp.bytes
        });
        of_ranks.into_iter().sum::<u64>()
    };
    let usual = sent(300, 9, 1);
    assert_eq!([sent(300_000, 9, 1), sent(300, 9, 10)], [usual; 2]);
    // Each rank asks the others for two more rows: an id, two weights and two gradients each.
    assert_eq!(sent(300, 12, 1) - usual, 3 * 2 * 5 * 4);
}

#[test]
fn rowwise_adagrad_keeps_one_sum_for_each_row() {
    let (mut rows, mut sums) = ([[0f32; 2]; 5], [0f32; 5]);
    let steps = [[[0, 4], [4, 4]], [[4, 2], [0, 0]], [[2, 2], [2, 4]]];
    for ids in steps {
        for (id, (row, sum)) in rows.iter_mut().zip(&mut sums).enumerate() {
            let uses = ids.as_flattened().iter().filter(|&&used| used == id).count() as f32;
            let gradient = [uses * (row[0] - 1.0), uses * (row[1] - 2.0)];
            *sum += (gradient[0].powi(2) + gradient[1].powi(2)) / 2.0;
            row.iter_mut().zip(gradient).for_each(|(w, g)| *w -= 0.5 * g / (sum.sqrt() + 1e-10));
        }
    }
    let found = in_gang(2, |mut gang| {
        let mut stepper = one_table(5, "rowwise_adagrad", &gang);
        steps.iter().for_each(|ids| step(&mut stepper, &ids[gang.rank()], &mut gang));
        let parts = ["weights", "second"].map(|array| stepper.owned(array).remove(0));
        (parts, ["weights", "second"].map(|array| stepper.gather(array, &mut gang).unwrap()))
    });
    assert_eq!([&found[0].0, &found[1].0], [&[0..6, 0..3], &[6..10, 3..5]]);
    assert_eq!(difference(&found[0].1[0][..10], rows.as_flattened(), 1e-6), None);
    assert_eq!(difference(&found[0].1[1][..5], &sums, 1e-6), None);
}
