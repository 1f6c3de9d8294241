//! Recommenders, and tables that several columns share.

use std::sync::Arc;

use arrow_array::types::Int64Type;
use arrow_array::{BinaryArray, Int64Array, ListArray};
use roundel_engine::derive_seed;
use roundel_train::{Model, Scorer, ScoringOptions};
use serde_json::{Value, json};

use crate::common::*;

const USERS: i64 = 60;
const ITEMS: i64 = 40;
const GROUPS: i64 = 4;

fn ids(table: Table, name: &str, values: impl IntoIterator<Item = i64>) -> Table {
    table.with(name, "category", "integer", Arc::new(Int64Array::from_iter_values(values)))
}

/// Each item's group is among its features, and each user's history holds items of its group.
fn pairs(pairs: &[(i64, i64)]) -> Table {
    let genres = pairs.iter().map(|(_, item)| format!("genre{}", item % GROUPS));
    let history = |&(user, _): &(i64, i64)| {
        Some((0..user % 3 + 1).map(move |n| Some(user % GROUPS + n * GROUPS)))
    };
    let histories = ListArray::from_iter_primitive::<Int64Type, _, _>(pairs.iter().map(history));
    let table = ids(Table::default(), "user", pairs.iter().map(|pair| pair.0));
    ids(table, "item", pairs.iter().map(|pair| pair.1))
        .with("genre", "category", "string", Arc::new(BinaryArray::from_iter_values(genres)))
        .with("history", "category", "integers", Arc::new(histories))
}

/// Users take most items of their own group.
fn clicks() -> Vec<(i64, i64)> {
    let all = (0..USERS).flat_map(|user| (0..ITEMS).map(move |item| (user, item)));
    let is_taken = |user: i64, item: i64| derive_seed(user as u64, &[item as u64]) % 10 < 7;
    all.filter(|&(user, item)| user % GROUPS == item % GROUPS && is_taken(user, item)).collect()
}

fn bare(pairs: &[(i64, i64)]) -> Table {
    let table = ids(Table::default(), "user", pairs.iter().map(|pair| pair.0));
    ids(table, "item", pairs.iter().map(|pair| pair.1))
}

fn settings(users: Value, items: Value) -> Value {
    json!({"task": "recommender", "optimizer": "lazy_adam", "retrieval": {"towers": [users, items]}})
}

fn by_ids() -> Value {
    settings(json!({"columns": ["user"]}), json!({"columns": ["item"]}))
}

fn with_features() -> Value {
    let users = json!({"columns": ["user", "history"], "history": "history"});
    settings(users, json!({"columns": ["item", "genre"]}))
}

fn tuned(mut params: Value, key: &str, value: Value) -> Value {
    params["retrieval"][key] = value;
    params
}

fn scores(model: &Arc<Model>, of: &[(i64, i64)]) -> Vec<f64> {
    let outputs = pairs(of).predict(model);
    outputs.iter().copied().step_by(outputs.len() / of.len()).collect()
}

/// Whether each user scores every item of its group above all others.
fn finds_groups(
    model: &Arc<Model>,
    users: std::ops::Range<i64>,
    items: std::ops::Range<i64>,
) -> bool {
    users.into_iter().all(|user| {
        let scores = scores(model, &Vec::from_iter(items.clone().map(|item| (user, item))));
        let of = |own| {
            items.clone().zip(&scores).filter(move |(i, _)| (i % GROUPS == user % GROUPS) == own)
        };
        of(true).all(|(_, own)| of(false).all(|(_, other)| own > other))
    })
}

#[test]
fn the_defaults_find_each_users_items_and_score_new_ones_by_their_features() {
    let model = bare(&clicks()).fit(by_ids()).unwrap();
    assert!(finds_groups(&model, 0..USERS, 0..ITEMS));
    let model = pairs(&clicks()).fit(with_features()).unwrap();
    assert!(finds_groups(&model, 0..USERS, 0..ITEMS));
    assert!(finds_groups(&model, 0..USERS, 100..108), "new items");
    assert!(finds_groups(&model, 100..108, 0..ITEMS), "new users");
}

#[test]
fn a_step_follows_the_gradient_of_the_softmax() {
    let tower = |name: &str, size: i64| {
        let table = json!({"op": "embedding", "inputs": [0], "width": 3, "size": size});
        json!({"columns": [name], "network": network(json!([{"op": "input", "column": name}, table]))})
    };
    let mut params =
        tuned(settings(tower("user", USERS), tower("item", ITEMS)), "regularization", json!(0));
    (params["optimizer"], params["epochs"]) = (json!("sgd"), json!(1));
    let (clicks, rate) = (clicks(), 500.0);
    let weights = Vec::from_iter(noise(3, clicks.len()).iter().map(|x| x + 1.0));
    let table = bare(&clicks).numbers("w", "weight", weights.clone());
    let [before, after] = [1e-20, rate]
        .map(|rate| table.fit(with(params.clone(), "learningRate", json!(rate))).unwrap());

    let start = Vec::from_iter(before.tensors().map(<[f32]>::to_vec));
    let (mut expected, total, mut loss) = (start.clone(), weights.iter().sum::<f64>(), 0.0);
    for (&(user, own), weight) in clicks.iter().zip(&weights) {
        let at = |row: i64| 3 * row as usize..3 * row as usize + 3;
        let dot = |item| {
            at(user).zip(at(item)).map(|(u, i)| f64::from(start[0][u] * start[1][i])).sum::<f64>()
        };
        let sum: f64 = (0..ITEMS).map(|item| dot(item).exp()).sum();
        loss += weight / total * (sum.ln() - dot(own));
        for item in 0..ITEMS {
            let step =
                (rate * weight / total * (dot(item).exp() / sum - f64::from(item == own))) as f32;
            for (u, i) in at(user).zip(at(item)) {
                expected[0][u] -= step * start[1][i];
                expected[1][i] -= step * start[0][u];
            }
        }
    }
    for (found, expected) in after.tensors().zip(&expected) {
        assert_eq!(difference(found, expected, 1e-4), None);
    }
    assert!((last(&after, "loss") - loss).abs() < 1e-5);
}

#[test]
fn sampling_does_not_hold_popularity_against_an_item() {
    // Item n has 2ⁿ times the rows of item 0, and the users are all one.
    let clicks = Vec::from_iter((0..6).flat_map(|item| vec![(0, item); 32 << item]));
    let mut params = tuned(tuned(by_ids(), "regularization", json!(0)), "rank", json!(2));
    (params["batchSize"], params["epochs"]) = (json!(8), json!(8));
    for negatives in [0, 2] {
        let model = bare(&clicks).fit_on(
            1,
            usize::MAX,
            tuned(params.clone(), "negatives", json!(negatives)),
        );
        let scores = scores(&model.unwrap(), &Vec::from_iter((0..6).map(|item| (0, item))));
        let gaps = Vec::from_iter(scores.windows(2).map(|pair| pair[1] - pair[0]));
        assert!(gaps.iter().all(|gap| (gap - 2f64.ln()).abs() < 0.2), "{gaps:?}");
    }
}

fn sampled() -> Value {
    let mut params = tuned(tuned(with_features(), "negatives", json!(5)), "rank", json!(4));
    (params["batchSize"], params["epochs"]) = (json!(20), json!(2));
    (params["optimizer"], params["learningRate"]) = (json!("sgd"), json!(0.3));
    (params["hiddenLayers"], params["validationFraction"]) = (json!([5]), json!(0.2));
    params
}

#[test]
fn the_workers_change_only_the_rounding() {
    let table = pairs(&clicks());
    let [alone, others @ ..] =
        [1, 2, 3].map(|ranks| table.fit_on(ranks, usize::MAX, sampled()).unwrap());
    let sharded = table.fit_on(3, usize::MAX, with(sampled(), "shardFrom", json!(1))).unwrap();
    for model in others.into_iter().chain([sharded]) {
        assert_eq!(difference(model.weights(), alone.weights(), 1e-4), None);
        assert_same_history(&model, &alone, 1e-4);
    }
}

#[test]
fn a_fit_resumes_from_a_checkpoint_or_goes_on_from_a_model() {
    let (table, options) = (pairs(&clicks()), vec![json!({"checkpointSteps": 7}); 2]);
    let whole = table.run(sampled(), &options, Begin::Seed).unwrap();
    let resumed = table.run(sampled(), &options, Begin::Checkpoint(&whole.checkpoints[0])).unwrap();
    assert_eq!(resumed.model.weights(), whole.model.weights());
    assert_same_history(&resumed.model, &whole.model, 1e-9);
    let further = table.run(sampled(), &options, Begin::Model(&whole.model)).unwrap();
    assert!(last(&further.model, "loss") < last(&whole.model, "loss"));
}

#[test]
fn validation_ranks_each_held_out_item_among_all() {
    let held_out = [(0, 0), (1, 2), (2, 6), (3, 39), (4, 500), (700, 1)];
    let rows = [&clicks()[..], &held_out].concat();
    let flags = (0..rows.len()).map(|row| f64::from(row >= rows.len() - held_out.len()));
    let mut params = with(with_features(), "metrics", json!(["recall@3", "ndcg_at_20"]));
    (params["epochs"], params["keepBest"]) = (json!(1), json!("ndcg_at_20"));
    let model = pairs(&rows).numbers("held", "validation", flags).fit(params).unwrap();
    let mut expected = [0.0; 3];
    for (user, own) in held_out {
        let others = (0..ITEMS).filter(|&item| item != own);
        let scores = scores(
            &model,
            &Vec::from_iter([own].into_iter().chain(others).map(|item| (user, item))),
        );
        let before = scores.iter().filter(|&&score| score > scores[0]).count() as f64;
        expected[0] += scores.iter().map(|score| (score - scores[0]).exp()).sum::<f64>().ln();
        expected[1] += f64::from(before < 3.0);
        expected[2] += f64::from(before < 20.0) / (before + 2.0).log2();
    }
    for (name, sum) in ["val_loss", "val_recall@3", "val_ndcg_at_20"].into_iter().zip(expected) {
        assert!((last(&model, name) - sum / 6.0).abs() < 1e-4, "{name}");
    }
    assert_eq!(model.summary()["bestEpoch"], 1);
}

#[test]
fn a_tower_is_scored_from_its_own_columns() {
    let model = pairs(&clicks()).fit(sampled()).unwrap();
    assert_eq!(model.summary()["outputs"][2]["columns"], json!(["item", "genre"]));
    let whole = pairs(&[(3, 7)]).predict(&model);
    let genre = Arc::new(BinaryArray::from_iter_values(["genre3"]));
    let item = ids(Table::default(), "item", [7]).with("genre", "category", "string", genre);
    let options = ScoringOptions { output: Some(2), ..Default::default() };
    assert_eq!(
        Scorer::new(model, &options).unwrap().score(&item.blocks(1)[0]).unwrap().0,
        &whole[5..]
    );
}

fn history_and_item(other: &str) -> Value {
    network(json!([
        {"op": "input", "column": other}, {"op": "embedding", "inputs": [0], "width": 2, "name": "t"},
        {"op": "input", "column": "history"}, {"op": "sequence", "inputs": [2]},
        {"op": "embedding", "inputs": [3], "width": 2, "shares": 1, "name": "t"},
        {"op": "mean", "inputs": [4], "axes": [0]}, {"op": "interactions", "inputs": [1, 5]},
    ]))
}

#[test]
fn columns_that_share_a_table_share_its_vocabulary() {
    let table = pairs(&[(2, 50), (0, 60)]).numbers("y", "label", [0.0, 1.0]);
    let model = table.fit(json!({"network": history_and_item("item"), "epochs": 1})).unwrap();
    let known = json!({"integers": [0, 2, 6, 10, 50, 60]});
    assert!(
        model
            .fields()
            .iter()
            .all(|field| json!(field.encoding.categories().unwrap().vocabulary) == known)
    );
    assert_eq!((model.fields().len(), model.summary()["weights"].as_u64()), (2, Some(16)));
    let mixed = table.plan(json!({"network": history_and_item("genre")}), None).unwrap_err();
    assert!(mixed.to_string().contains("'history' and 'genre' share a table"), "{mixed}");
}

#[test]
fn towers_share_the_tables_that_have_one_name() {
    let table = json!({"op": "embedding", "width": 8, "name": "items"});
    let users = network(json!([
        {"op": "input", "column": "history"}, {"op": "sequence", "inputs": [0]},
        with(table.clone(), "inputs", json!([1])), {"op": "gru", "inputs": [2], "units": 8},
    ]));
    let items =
        network(json!([{"op": "input", "column": "ITEM"}, with(table, "inputs", json!([0]))]));
    let users = json!({"columns": ["user", "history"], "network": users});
    let params = settings(users, json!({"columns": ["item"], "network": items}));
    let model = pairs(&clicks()).fit(params).unwrap();
    assert_eq!(model.summary()["network"]["nodes"][5]["shares"], 2);
    assert!(finds_groups(&model, 100..108, 0..ITEMS));
}

#[test]
fn mistakes_are_explained() {
    let tower = |name: &str, width: usize| {
        let table = json!({"op": "embedding", "inputs": [0], "width": width});
        json!({"columns": [name], "network": network(json!([{"op": "input", "column": name}, table]))})
    };
    for (params, expected) in [
        (settings(tower("user", 2), tower("item", 3)), "shapes are [[2], [3]]"),
        (with(by_ids(), "metrics", json!(["auc"])), "no metric \"auc\""),
        (with(by_ids(), "strategy", json!("parameter_server")), "Unset strategy"),
        (with(by_ids(), "keepBest", json!("recall")), "keepBest needs rows to validate on"),
        (settings(json!({"columns": ["user", "item"]}), tower("item", 3)), "both users and items"),
    ] {
        let message = bare(&clicks()).plan(params, None).unwrap_err().to_string();
        assert!(message.contains(expected), "{message}");
    }
}
