//! A table and a network that use embeddings in every way that can be sharded.

use serde_json::{Value, json};

use super::{Table, network, noise, with};

/// Not a multiple of 2 or 3, so that the last rank holds fewer.
pub const ITEMS: usize = 101;

/// An item, a history of items, a bag of tags, and a flag that has fewer values than a gang ranks.
pub fn clicks(rows: usize) -> Table {
    let ids = |seed, len, size: usize| {
        Vec::from_iter(noise(seed, len).iter().map(|x| (x * x * size as f64).floor()))
    };
    let lists = |seed: u64, size| (0..rows).map(move |row| ids(seed + row as u64, row % 5, size));
    let items = ids(1, rows, ITEMS);
    let labels = Vec::from_iter(items.iter().map(|item| item.sin()));
    Table::default()
        .numbers("item", "feature", items)
        .arrays("history", "feature", lists(1000, ITEMS))
        .arrays("tags", "feature", lists(5000, 40))
        .numbers("flag", "feature", ids(2, rows, 2))
        .numbers("y", "label", labels)
}

/// Settings for [`clicks`] that use all that has a state. `l2` is that of the tables.
pub fn lookups(optimizer: &str, l2: f64) -> Value {
    json!({
        "optimizer": optimizer, "epochs": 2, "batchSize": 16, "accumulationSteps": 2,
        "clipNorm": 0.5, "learningRate": 0.05, "validationFraction": 0.4, "patience": 2,
        "optimizerOptions": if optimizer == "sgd" { json!({}) } else { json!({"epsilon": 1e-3}) },
        "network": network(json!([
            {"op": "input", "column": "item"},
            {"op": "embedding", "inputs": [0], "width": 3, "size": ITEMS, "l2": l2},
            {"op": "input", "column": "history"}, {"op": "sequence", "inputs": [2]},
            {"op": "embedding", "inputs": [3], "width": 3, "size": ITEMS, "shares": 1},
            {"op": "gru", "inputs": [4], "units": 2},
            {"op": "input", "column": "tags"},
            {"op": "embedding_bag", "inputs": [6], "width": 2, "size": 40, "l2": l2},
            {"op": "input", "column": "flag"},
            {"op": "embedding", "inputs": [8], "width": 2, "size": 2, "rates": {"table": 0.5}},
            {"op": "embedding", "inputs": [0], "width": 1, "size": ITEMS, "frozen": true},
            {"op": "constant", "values": [7]}, {"op": "dropout", "inputs": [11], "rate": 0.5},
            {"op": "embedding", "inputs": [12], "width": 3, "size": ITEMS, "shares": 1},
            {"op": "concat", "inputs": [1, 5, 7, 9, 10, 13]},
            {"op": "dense", "inputs": [14], "units": 5}, {"op": "tanh", "inputs": [15]},
            {"op": "dense", "inputs": [16], "units": 1},
        ])),
    })
}

/// The same settings, with every table sharded.
pub fn sharded(params: &Value) -> Value {
    with(params.clone(), "shardFrom", json!(1))
}
