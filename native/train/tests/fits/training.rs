//! Whole fits without Spark: from blocks to a model's file and its predictions.

use std::sync::Arc;

use crate::common::{Table, last, network, noise};
use arrow_array::BinaryArray;
use roundel_train::Model;
use serde_json::json;

fn assert_close(what: &str, found: f64, expected: f64, tolerance: f64) {
    assert!(
        (found - expected).abs() <= tolerance * expected.abs(),
        "{what}: {found}, not {expected}"
    );
}

/// 600 rows of which every third is held out, with uneven weights.
fn weighted(x: &[f64], labels: &[f64]) -> (Table, Vec<(usize, f64)>) {
    let weights: Vec<f64> = noise(9, x.len()).iter().map(|w| 100.0 * w.abs()).collect();
    let table = Table::default()
        .numbers("x", "feature", x.to_vec())
        .numbers("y", "label", labels.to_vec())
        .numbers("w", "weight", weights.clone())
        .numbers("v", "validation", (0..x.len()).map(|row| f64::from(row % 3 == 0)));
    (table, weights.into_iter().enumerate().step_by(3).collect())
}

fn mean(rows: &[(usize, f64)], term: impl Fn(usize) -> f64) -> f64 {
    rows.iter().map(|&(row, w)| w * term(row)).sum::<f64>()
        / rows.iter().map(|row| row.1).sum::<f64>()
}

#[test]
fn regression_metrics_are_those_of_the_predictions_in_the_labels_units() {
    let x = noise(1, 600);
    let y: Vec<f64> = x.iter().zip(noise(2, 600)).map(|(x, e)| 8.0 + 4.0 * x + 0.5 * e).collect();
    let (table, held_out) = weighted(&x, &y);
    let metrics = ["mse", "mae", "huber", "rmse", "rmspe"];
    for loss in ["mse", "mae", "huber"] {
        let model = table
            .fit(json!({"epochs": 3, "losses": [loss], "huberDelta": 0.2, "metrics": metrics}))
            .unwrap();
        let predictions = table.predict(&model);
        let of = |term: fn(f64) -> f64| mean(&held_out, |row| term(predictions[row] - y[row]));
        let expected = [
            of(|e| e * e),
            of(f64::abs),
            of(|e| if e.abs() < 0.2 { e * e / 2.0 } else { 0.2 * (e.abs() - 0.1) }),
            of(|e| e * e).sqrt(),
            of(|e| (e.exp() - 1.0).powi(2)).sqrt(),
        ];
        for (name, expected) in metrics.iter().zip(expected) {
            assert_close(name, last(&model, &format!("val_{name}")), expected, 1e-4);
        }
        assert_close(loss, last(&model, "val_loss"), last(&model, &format!("val_{loss}")), 1e-4);
        assert_eq!(last(&model, "rows"), 400.0);
    }
}

#[test]
fn classification_metrics_are_those_of_the_predictions() {
    let x = noise(1, 600);
    let y: Vec<f64> = x.iter().zip(noise(2, 600)).map(|(x, e)| f64::from(x + e > 0.0)).collect();
    let (table, held_out) = weighted(&x, &y);
    let metrics = ["accuracy", "auc", "binary_cross_entropy"];
    let model = table.fit(json!({"task": "classifier", "epochs": 3, "metrics": metrics})).unwrap();
    let z = table.predict(&model);
    let (positive, negative): (Vec<_>, Vec<_>) =
        held_out.iter().partition(|(row, _)| y[*row] == 1.0);
    let expected = [
        mean(&held_out, |row| f64::from(f64::from(z[row] > 0.0) == y[row])),
        mean(&positive, |p| mean(&negative, |n| f64::from(z[p] > z[n]))),
        mean(&held_out, |row| (1.0 + ((1.0 - 2.0 * y[row]) * z[row]).exp()).ln()),
    ];
    for (name, expected) in metrics.iter().zip(expected) {
        assert_close(name, last(&model, &format!("val_{name}")), expected, 5e-4);
    }
}

#[test]
fn minibatches_and_dropout_give_the_same_weights_on_any_number_of_workers() {
    let table = Table::default()
        .arrays("x", "feature", noise(1, 1500).chunks(3).map(<[f64]>::to_vec))
        .numbers("y", "label", noise(2, 500));
    let params = json!({
        "optimizer": "sgd", "epochs": 2, "batchSize": 32, "accumulationSteps": 3, "clipNorm": 0.5,
        "network": network(json!([
            {"op": "input", "column": "X"}, {"op": "dense", "inputs": [0], "units": 9},
            {"op": "tanh", "inputs": [1]}, {"op": "batch_norm", "inputs": [2]},
            {"op": "dropout", "inputs": [3], "rate": 0.4}, {"op": "dense", "inputs": [4], "units": 1},
        ])),
    });
    let alone = table.fit_on(1, usize::MAX, params.clone()).unwrap();
    for workers in [2, 3] {
        let model = table.fit_on(workers, usize::MAX, params.clone()).unwrap();
        assert_eq!(crate::common::difference(model.weights(), alone.weights(), 1e-5), None);
    }
}

#[test]
fn standardizing_keeps_what_float32_would_lose() {
    let small = noise(1, 400);
    let table = Table::default().numbers("x", "feature", small.iter().map(|x| 1.7e12 + x)).numbers(
        "y",
        "label",
        small.iter().map(|x| 5e9 + x),
    );
    let predictions = table.predict(&table.fit(json!({"epochs": 20})).unwrap());
    assert!(predictions.iter().zip(&small).all(|(p, x)| (p - 5e9 - x).abs() < 0.1));
}

#[test]
fn keep_imputes_the_training_mean_and_counts_rows_without_a_label() {
    let (mut x, mut y) = (noise(1, 100), noise(2, 100));
    (x[3], x[4], y[5]) = (f64::NAN, 1e300, f64::INFINITY);
    let table = Table::default().numbers("x", "feature", x.clone()).numbers("y", "label", y);
    let message = table.fit(json!({})).unwrap_err().to_string();
    assert!(message.contains("'x' holds NaN, in row 3 of partition 0"), "{message}");
    let skipping = table.fit(json!({"epochs": 1, "handleInvalid": "skip"})).unwrap();
    assert_eq!((last(&skipping, "rows"), &skipping.summary()["skippedRows"]), (97.0, &json!(3)));

    let model = table.fit(json!({"epochs": 1, "handleInvalid": "keep"})).unwrap();
    assert_eq!((last(&model, "rows"), &model.summary()["skippedRows"]), (99.0, &json!(1)));
    let mean = x[..3].iter().chain(&x[6..]).sum::<f64>() / 97.0;
    let predictions =
        Table::default().numbers("x", "feature", [mean, f64::NAN, -1e300]).predict(&model);
    assert_close("NaN", predictions[1], predictions[0], 1e-6);
    assert_eq!(predictions[1], predictions[2]);
}

#[test]
fn null_unseen_and_empty_categories_are_each_their_own() {
    let column = |values: Vec<Option<&str>>| {
        let values = values.into_iter().map(|value| value.map(str::as_bytes));
        Table::default().with("c", "category", "string", Arc::new(BinaryArray::from_iter(values)))
    };
    let known = [Some("größe"), Some(""), None];
    let table = column(known.repeat(100)).numbers("y", "label", [1.0, 2.0, 3.0].repeat(100));
    let model = table.fit(json!({"epochs": 30})).unwrap();
    let predictions = column([&known[..], &[Some("new"), Some("other")]].concat()).predict(&model);
    (0..3).for_each(|i| assert_close("known", predictions[i], i as f64 + 1.0, 0.05));
    assert_eq!(predictions[3], predictions[4]);
    assert!(!predictions[..3].contains(&predictions[3]));
}

#[test]
fn strings_that_are_not_utf8_stay_apart() {
    let names = [&b"M\xfcller"[..], b"M\xf6ller"].repeat(50);
    let table = Table::default()
        .with("c", "category", "string", Arc::new(BinaryArray::from_iter_values(names)))
        .numbers("y", "label", [0.0, 1.0].repeat(50));
    let predictions = table.predict(&table.fit(json!({})).unwrap());
    assert!(predictions[0] < 0.1 && predictions[1] > 0.9);
}

#[test]
fn a_column_that_varies_only_by_rounding_is_constant() {
    let table = |c: Vec<f64>| {
        Table::default().numbers("x", "feature", noise(1, 40)).numbers("c", "feature", c)
    };
    let model = table([0.3, 0.1 + 0.2].repeat(20))
        .numbers("y", "label", noise(1, 40))
        .fit(json!({}))
        .unwrap();
    assert_eq!(table(vec![0.31; 40]).predict(&model), table(vec![0.3; 40]).predict(&model));
}

#[test]
fn a_number_inside_a_sparse_vector_is_standardized_and_a_missing_vector_stays_small() {
    let years = noise(1, 400);
    let row = |(row, year): (usize, &f64)| {
        let mut values = vec![0.0; 5000];
        (values[row % 10], values[4500]) = (1.0, 2014.0 + year);
        values
    };
    let table = Table::default().arrays("x", "feature", years.iter().enumerate().map(row)).numbers(
        "y",
        "label",
        years.clone(),
    );
    let model = table.fit(json!({"hiddenLayers": [], "learningRate": 0.01, "epochs": 30})).unwrap();
    assert!(table.predict(&model).iter().zip(&years).all(|(p, year)| (p - year).abs() < 0.05));
    let missing = Table::default().arrays("x", "feature", [vec![]]).predict(&model);
    assert!(missing[0].abs() < 0.2, "{missing:?}");
}

#[test]
fn batch_norm_on_a_raw_column_scores_well_after_a_few_steps() {
    let x = noise(1, 400);
    let table = Table::default().numbers("x", "feature", x.iter().map(|x| 2014.0 + x)).numbers(
        "y",
        "label",
        x.clone(),
    );
    let nodes = json!([
        {"op": "input", "column": "x"}, {"op": "batch_norm", "inputs": [0]},
        {"op": "dense", "inputs": [1], "units": 1},
    ]);
    let params = json!({"network": network(nodes), "optimizer": "sgd", "learningRate": 0.1, "epochs": 15, "batchSize": 400});
    let predictions = table.predict(&table.fit(params).unwrap());
    assert!(predictions.iter().zip(x).all(|(p, x)| (p - x).abs() < 0.1));
}

#[test]
fn several_heads_learn_their_own_labels() {
    let x = noise(1, 600);
    let class = |x: &f64| (1.5 * (x + 1.0)).floor();
    let table = Table::default()
        .numbers("x", "feature", x.clone())
        .arrays("pair", "label", x.iter().map(|x| vec![100.0 + x, -x]))
        .numbers("class", "label", x.iter().map(class));
    let params = json!({
        "task": "general", "outputs": ["a", "b"], "losses": ["mse", "cross_entropy"],
        "metrics": ["rmse", "accuracy"], "epochs": 30,
    });
    let model = table.fit(params).unwrap();
    assert!(last(&model, "a_rmse") < 0.05 && last(&model, "b_accuracy") > 0.95);
    let first = &table.predict(&model)[..5];
    assert!((first[0] - 100.0 - x[0]).abs() < 0.2);
    assert_close("probabilities", first[2..].iter().sum(), 1.0, 1e-6);
}

#[test]
fn without_labels_a_network_gives_back_its_features() {
    let x = noise(1, 200);
    let table = Table::default().numbers("a", "feature", x.clone()).numbers(
        "b",
        "feature",
        x.iter().map(|x| -x),
    );
    let nodes = json!([
        {"op": "input", "column": "a"}, {"op": "input", "column": "b"}, {"op": "concat", "inputs": [0, 1]},
        {"op": "dense", "inputs": [2], "units": 1}, {"op": "dense", "inputs": [3], "units": 2},
    ]);
    let model = table
        .fit(json!({"task": "general", "network": network(nodes), "learningRate": 0.02}))
        .unwrap();
    assert!(
        table
            .predict(&model)
            .chunks(2)
            .zip(x)
            .all(|(p, x)| (p[0] - x).abs() + (p[1] + x).abs() < 0.01)
    );
}

#[test]
fn mistakes_are_named_with_their_remedy() {
    let features = Table::default().numbers("x", "feature", noise(1, 40));
    let classes = features.clone().numbers("y", "label", (0..40).map(|row| f64::from(row % 3)));
    let dropped_last =
        features.clone().arrays("y", "label", (0..40).map(|row| vec![f64::from(row % 2), 0.0]));
    let ending = |units: usize, op: &str| {
        network(
            json!([{"op": "input", "column": "x"}, {"op": "dense", "inputs": [0], "units": units}, {"op": op, "inputs": [1]}]),
        )
    };
    let stray = features.clone().numbers(
        "y",
        "label",
        (0..40).map(|row| if row == 7 { 99999.0 } else { 0.0 }),
    );
    let unknown = classes.clone().numbers("z", "feature", [f64::NAN; 40]);
    let autoencoder = json!({"task": "general", "network": ending(1, "sigmoid"), "losses": ["binary_cross_entropy"]});
    let dense = json!({"op": "dense", "inputs": [0], "units": 1});
    let nodes = json!([{"op": "input", "column": "x"}, dense, dense]);
    let two_heads = json!({
        "task": "general", "outputs": ["a", "b"],
        "network": {"version": 1, "nodes": nodes, "outputs": [1, 2]},
    });
    let cases = [
        (&dropped_last, json!({"task": "classifier"}), "set dropLast to false"),
        (
            &classes,
            json!({"task": "classifier", "network": ending(2, "softmax")}),
            "has 3 classes, but",
        ),
        (&classes, json!({"task": "classifier", "network": ending(1, "softmax")}), "always 1"),
        (&classes, json!({"task": "classifier", "metrics": ["auc"]}), "auc needs two"),
        (&classes, json!({"task": "classifier", "losses": ["mse"]}), "not mse"),
        (&classes, json!({"network": ending(2, "relu")}), "ends in width 2"),
        (&classes, json!({"network": ending(2, "argmax")}), "no weights to train"),
        (&classes, json!({"losses": ["binary_cross_entropy"]}), "they run from 0 to 2"),
        (
            &classes,
            json!({"optimizerOptions": {"momentum": 0.9}}),
            "adam has no option \"momentum\"",
        ),
        (&stray, json!({"task": "classifier"}), "holds 99999, which would mean"),
        (&unknown, json!({"handleInvalid": "keep"}), "'z' has no valid value"),
        (&features, autoencoder, "the column 'x' must hold values from 0 to 1"),
        (&classes, two_heads, "Node 2 (dense) of the network has weights, but no loss"),
        (
            &classes,
            json!({"network": ending(1, "batch_norm"), "batchSize": 1}),
            "more than one row",
        ),
        (&classes, json!({"patience": 2}), "Set validationFraction"),
    ];
    for (table, params, expected) in cases {
        let message = table.fit_on(1, usize::MAX, params).unwrap_err().to_string();
        assert!(message.contains(expected), "{message}");
    }
}

#[test]
fn a_wild_learning_rate_is_caught_even_where_the_loss_stays_finite() {
    let table = Table::default().numbers("x", "feature", noise(1, 200)).numbers(
        "y",
        "label",
        noise(2, 200).iter().map(|y| f64::from(*y > 0.0)),
    );
    for (task, optimizer) in
        ["classifier", "regressor"].into_iter().flat_map(|t| ["sgd", "adam"].map(|o| (t, o)))
    {
        let params =
            json!({"task": task, "optimizer": optimizer, "learningRate": 1e6, "hiddenLayers": [4]});
        let message = table.fit_on(1, usize::MAX, params).unwrap_err().to_string();
        assert!(
            message.contains("diverged at step") && message.contains("learningRate"),
            "{message}"
        );
    }
}

#[test]
fn a_damaged_or_later_file_is_refused() {
    let table =
        Table::default().numbers("x", "feature", noise(1, 40)).numbers("y", "label", noise(2, 40));
    let bytes = table.fit(json!({"epochs": 1, "hiddenLayers": [2]})).unwrap().to_bytes();
    let intact = Model::from_bytes(&bytes).unwrap();
    for position in 0..bytes.len() {
        assert!(Model::from_bytes(&bytes[..position]).is_err());
        let mut flipped = bytes.clone();
        flipped[position] ^= 1 << (position % 8);
        if let Ok(model) = Model::from_bytes(&flipped) {
            assert_eq!((model.weights(), model.summary()), (intact.weights(), intact.summary()));
        }
    }
    let mark = br#""version":"1""#;
    let mut later = bytes.clone();
    later[bytes.windows(mark.len()).position(|window| window == mark).unwrap() + mark.len() - 2] =
        b'3';
    assert!(Model::from_bytes(&later).unwrap_err().to_string().contains("Upgrade Roundel"));
}
