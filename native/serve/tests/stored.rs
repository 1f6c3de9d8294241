//! The models of tests/stored, against what Spark's `transform` gave for them.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow_array::builder::{Int32Builder, LargeListBuilder, MapBuilder, StringBuilder};
use arrow_array::cast::AsArray;
use arrow_array::types::{Float64Type, Int8Type, Int32Type};
use arrow_array::{
    Array, ArrayRef, Date32Array, DictionaryArray, FixedSizeListArray, Float64Array, Int32Array,
    LargeListArray, ListArray, RecordBatch, StringArray, StructArray, TimestampNanosecondArray,
    TimestampSecondArray, UInt8Array,
};
use arrow_buffer::OffsetBuffer;
use arrow_schema::Field;
use roundel_serve::{HandleInvalid, Label, Model, Settings};
use serde_json::Value;

const ROWS: i32 = 45;
const REGRESSOR: &str = "0_NeuralRegressor_b3da9e0d6081";
const CLASSIFIER: &str = "1_NeuralClassifier_abb420d1b30e";
const GENERAL: &str = "2_NeuralEstimator_ec181ad86948";

fn stored(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests/stored/v1").join(path)
}

fn stage(name: &str) -> PathBuf {
    stored("model/stages").join(name)
}

fn sparse(i: i32) -> [(i32, f64); 2] {
    [(i % 7, f64::from(1 + i % 2)), (1000, f64::from(2000 + i % 5))]
}

/// The rows of tests/test_stored.py, but for one column.
fn rows_with(other: Option<(&str, ArrayRef)>) -> RecordBatch {
    let all = || 0..ROWS;
    let indices = all().map(|i| Some(sparse(i).map(|(index, _)| Some(index))));
    let values = all().map(|i| Some(sparse(i).map(|(_, value)| Some(value))));
    let vectors = RecordBatch::try_from_iter([
        ("size", Arc::new(Int32Array::from(vec![1024; ROWS as usize])) as ArrayRef),
        ("indices", Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>(indices))),
        ("values", Arc::new(ListArray::from_iter_primitive::<Float64Type, _, _>(values))),
    ]);
    let numbers = all().map(|i| (i % 8 != 0).then(|| f64::from(i) / 4.0));
    let names = all().map(|i| (i % 9 != 0).then(|| ["ż0", "ż1", "ż2"][i as usize / 20]));
    let mut columns: Vec<(&str, ArrayRef)> = vec![
        ("NUMBER", Arc::new(Float64Array::from_iter(numbers))),
        ("sparse", Arc::new(StructArray::from(vectors.unwrap()))),
        ("name", Arc::new(DictionaryArray::<Int8Type>::from_iter(names))),
        ("day", Arc::new(Date32Array::from_iter_values(all().map(|i| 18262 + i / 10)))),
        ("index", Arc::new(UInt8Array::from_iter_values(all().map(|i| i as u8 % 3)))),
    ];
    columns.retain(|(name, _)| other.as_ref().is_none_or(|(own, _)| own != name));
    RecordBatch::try_from_iter(columns.into_iter().chain(other)).unwrap()
}

fn rows() -> RecordBatch {
    rows_with(None)
}

fn flat(array: &ArrayRef) -> Vec<f64> {
    let values = array.as_fixed_size_list_opt().map_or(array, FixedSizeListArray::values);
    values.as_primitive::<Float64Type>().values().to_vec()
}

fn assert_as_in_spark(found: &RecordBatch, name: &str) {
    let all: Value = serde_json::from_slice(&fs::read(stored("outputs.json")).unwrap()).unwrap();
    let rows = all[name].as_array().unwrap().iter();
    let expected = rows.flat_map(|row| row.as_array().cloned().unwrap_or(vec![row.clone()]));
    let (found, expected) =
        (flat(&found[name]), Vec::from_iter(expected.filter_map(|v| v.as_f64())));
    assert_eq!(found.len(), expected.len());
    for (found, expected) in found.into_iter().zip(expected) {
        assert!((found - expected).abs() <= 1e-5 * (1.0 + expected.abs()), "{name}: {found}");
    }
}

fn message<T>(result: roundel_serve::Result<T>) -> String {
    result.err().expect("it is refused").to_string()
}

#[test]
fn each_kind_of_model_gives_what_transform_gave_on_any_thread() {
    let outputs =
        [(REGRESSOR, "amount"), (CLASSIFIER, "probability"), (GENERAL, "mixed"), (GENERAL, "best")];
    for (name, output) in outputs {
        let model = Model::load(stage(name)).unwrap();
        std::thread::scope(|scope| {
            for _ in 0..3 {
                scope.spawn(|| assert_as_in_spark(&model.predict(&rows()).unwrap(), output));
            }
        });
        assert_eq!(model.predict(&rows().slice(3, 0)).unwrap()[output].len(), 0);
    }
}

#[test]
fn labels_are_those_that_transform_gave_and_null_in_a_skipped_row() {
    let model = Model::load(stored("labels/model")).unwrap();
    assert_eq!(model.labels(), ["large", "small", "ż"].map(|name| Label::String(name.into())));
    let mut expected: Vec<Option<String>> =
        serde_json::from_slice(&fs::read(stored("labels/outputs.json")).unwrap()).unwrap();
    expected[3] = None;
    let ids = Int32Array::from_iter((0..30).map(|id| (id != 3).then_some(id)));
    let ids = RecordBatch::try_from_iter([("id", Arc::new(ids) as ArrayRef)]).unwrap();
    let skips = Settings { handle_invalid: HandleInvalid::Skip, ..Settings::default() };
    let found = model.with(skips).unwrap().predict(&ids).unwrap();
    let names = found["predictedLabel"].as_string::<i32>().iter();
    assert_eq!(Vec::from_iter(names.map(|name| name.map(String::from))), expected);

    // A model of indexes has the column only if it is asked for.
    let model = Model::load(stage(CLASSIFIER)).unwrap();
    assert_eq!(model.outputs().len(), 3);
    let asks = Settings { predicted_label_col: Some("guess".into()), ..model.settings().clone() };
    let found = model.with(asks).unwrap().predict(&rows()).unwrap();
    assert_eq!(flat(&found["guess"]), flat(&found["prediction"]));
}

#[test]
fn sequences_give_what_transform_gave() {
    // The rows of tests/test_stored.py.
    let mut words = LargeListBuilder::new(StringBuilder::new());
    (0..12).for_each(|i| words.append_value((0..i % 5).map(|j| Some(format!("ż{}", j * i % 4)))));
    let codes = (0..12).map(|i| Some((0..i % 4).map(Some)));
    let points = (0..12).map(|i| Some([Some(i as f64 / 4.0), Some(-1.0)].repeat(i % 3)));
    let mut columns: [(&str, ArrayRef); 3] = [
        ("words", Arc::new(words.finish())),
        ("codes", Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>(codes))),
        ("points", Arc::new(ListArray::from_iter_primitive::<Float64Type, _, _>(points))),
    ];
    let model = Model::load(stored("sequences/model")).unwrap();
    let expected: Vec<f64> =
        serde_json::from_slice(&fs::read(stored("sequences/outputs.json")).unwrap()).unwrap();
    let rows = RecordBatch::try_from_iter(columns.clone()).unwrap();
    for first in [0, 7] {
        let found = flat(&model.predict(&rows.slice(first, 12 - first)).unwrap()["output"]);
        assert_eq!(found.len(), 12 - first);
        assert!(found.iter().zip(&expected[first..]).all(|(a, b)| (a - b).abs() < 1e-5));
    }
    columns[0].1 = columns[1].1.clone();
    let refusal = message(model.predict(&RecordBatch::try_from_iter(columns).unwrap()));
    assert!(refusal.contains("'words' was of type list<string> in fit"), "{refusal}");
}

#[test]
fn nested_lists_and_slices_read_as_the_same_numbers() {
    let dense = (0..ROWS).flat_map(|i| {
        let mut row = [0.0; 1024];
        sparse(i).into_iter().for_each(|(index, value)| row[index as usize] = value);
        row
    });
    let item = |array: &ArrayRef| Field::new_list_field(array.data_type().clone(), true).into();
    let values: ArrayRef = Arc::new(Float64Array::from_iter_values(dense));
    let inner: ArrayRef = Arc::new(FixedSizeListArray::new(item(&values), 32, values, None));
    let offsets = OffsetBuffer::from_repeated_length(32, ROWS as usize);
    let nested = LargeListArray::new(item(&inner), offsets, inner, None);
    let (rows, model) =
        (rows_with(Some(("sparse", Arc::new(nested)))), Model::load(stage(REGRESSOR)).unwrap());
    let whole = model.predict(&rows).unwrap();
    assert_as_in_spark(&whole, "amount");
    assert_eq!(model.predict(&rows.slice(7, 9)).unwrap(), whole.slice(7, 9));
}

#[test]
fn the_settings_decide_invalid_rows_thresholds_and_names() {
    let model = Model::load(stage(CLASSIFIER)).unwrap();
    let with = |json| model.with(model.settings().changed_by(json)?);
    let skipping =
        with(r#"{"handleInvalid": "skip", "thresholds": [1, 1, 0], "probabilityCol": ""}"#);
    let found = skipping.unwrap().predict(&rows()).unwrap();
    let expected = Float64Array::from_iter((0..ROWS).map(|i| (i % 8 != 0).then_some(2.0)));
    assert_eq!((found.num_columns(), found["prediction"].as_primitive()), (2, &expected));

    let strict =
        model.with(Settings { handle_invalid: HandleInvalid::Error, ..Settings::default() });
    let error = message(strict.unwrap().predict(&rows().slice(1, 20)));
    assert!(error.contains("'number' holds a null, in row 7. Mend"), "{error}");
    for (json, complaint) in [
        (r#"{"thresholds": [1, 1]}"#, "has 3 classes"),
        (r#"{"thresholds": [0, 0, 1]}"#, "one may be 0"),
        (r#"{"handleInvalid": "drop"}"#, "'handleInvalid' cannot be"),
        (r#"{"predictionCol": "probability"}"#, "Two output columns"),
        (r#"{"epochs": 3}"#, "no setting 'epochs'"),
    ] {
        assert!(message(with(json)).contains(complaint), "{json}");
    }

    let inner = RecordBatch::try_from_iter([("x.y", rows()["NUMBER"].clone())]).unwrap();
    let outer =
        RecordBatch::try_from_iter([("a", Arc::new(StructArray::from(inner)) as _)]).unwrap();
    let renamed = with(r#"{"featuresCols": [], "featuresCol": "a.`x.y`"}"#).unwrap();
    assert_as_in_spark(&renamed.predict(&outer).unwrap(), "probability");
}

#[test]
fn a_column_of_another_type_or_none_is_refused_by_name() {
    let model = Model::load(stage(REGRESSOR)).unwrap();
    let error = message(model.predict(&rows_with(Some(("name", rows()["index"].clone())))));
    assert!(error.contains("'name' was of type string in fit, but is UInt8"), "{error}");
    let error = message(model.predict(&rows_with(Some(("NUMBER", rows()["day"].clone())))));
    assert!(error.contains("'number' is of type Date32"), "{error}");
    let error = message(model.predict(&rows().project(&[0, 1, 2]).unwrap()));
    assert!(error.contains("'day', but the rows have only these: NUMBER, sparse, name"), "{error}");
}

#[test]
fn loading_finds_the_whole_copy_or_says_what_is_wrong() {
    assert!(message(Model::load(stored("model"))).contains(CLASSIFIER));
    assert!(message(Model::load(stored("absent"))).contains("no such folder"));
    let bare = Model::load(stage(GENERAL).join("model.safetensors")).unwrap();
    assert_eq!(bare.outputs()[1].name, "output1");

    let folder = tempfile::tempdir().unwrap();
    let copy = folder.path().join("_saving-2");
    fs::create_dir_all(copy.join("metadata")).unwrap();
    let [metadata, weights] = ["metadata/part-00000", "model.safetensors"].map(|name| {
        fs::copy(stage(REGRESSOR).join(name), copy.join(name)).unwrap();
        copy.join(name)
    });
    assert!(message(Model::load(&folder)).contains("there is no model.safetensors"));
    fs::write(copy.join("_complete"), "").unwrap();
    assert_eq!(Model::load(&folder).unwrap().outputs()[0].name, "amount");

    let bytes = fs::read(&weights).unwrap();
    fs::write(&weights, &bytes[..bytes.len() - 1]).unwrap();
    assert!(message(Model::load(&folder)).contains("damaged"));
    let text = fs::read_to_string(&metadata).unwrap();
    fs::write(&metadata, text.replace("\"formatVersion\":1", "\"formatVersion\":3")).unwrap();
    assert!(message(Model::load(&folder)).contains("Upgrade Roundel"));
}

/// The rows of tests/raw_table.py, with `seen` as it is given.
fn raw_rows(seen: ArrayRef) -> RecordBatch {
    const WORDS: [&str; 5] = ["lost", "stolen", "new", "Żółw", "declined"];
    let all = || 0..12usize;
    let texts =
        |of: &dyn Fn(usize) -> Option<String>| Arc::new(StringArray::from_iter(all().map(of)));
    let mut tags = LargeListBuilder::new(StringBuilder::new());
    let mut labels = MapBuilder::new(None, StringBuilder::new(), StringBuilder::new());
    let mut counts = MapBuilder::new(None, Int32Builder::new(), Int32Builder::new());
    for i in all() {
        let both = [format!("t{}", i % 4), format!("u{}", i % 3)];
        tags.append_option((i % 6 != 0).then(|| both.map(Some)));
        labels.keys().append_value("os");
        labels.values().append_value(format!("v{}", i % 3));
        labels.append(i % 8 != 0).unwrap();
        counts.keys().append_value(i as i32 % 3);
        counts.values().append_value(i as i32 % 5);
        counts.append(true).unwrap();
    }
    let device =
        |i| if i % 4 == 0 { format!("{i}{}", "x".repeat(100_000)) } else { format!("d{}", i % 2) };
    let memo = |i: usize| format!("{} card, {} {}", WORDS[i % 5], WORDS[i % 4], i % 13);
    let amounts = all().map(|i| (i % 7 != 0).then(|| (i % 10) as f64 / 2.0));
    let days = all().map(|i| 18_518 - (i * i % 50) as i32);
    let clock = all().map(|i| (RAW_START + i as i64 * 4001) * 1_000_000_000);
    let columns: [(&str, ArrayRef); 11] = [
        ("amount", Arc::new(Float64Array::from_iter(amounts))),
        ("plan", texts(&|i| ["basic", "plus"].get(i % 3).map(|plan| plan.to_string()))),
        ("device", texts(&|i| Some(device(i)))),
        ("memo", texts(&|i| (i % 11 != 0).then(|| memo(i)))),
        ("seen", seen),
        ("opened", Arc::new(Date32Array::from_iter_values(days))),
        ("clock", Arc::new(TimestampNanosecondArray::from_iter_values(clock))),
        ("tags", Arc::new(tags.finish())),
        ("labels", Arc::new(labels.finish())),
        ("counts", Arc::new(counts.finish())),
        ("place.city", texts(&|i| (i % 10 != 0).then(|| format!("c{}", i % 2)))),
    ];
    RecordBatch::try_from_iter(columns).unwrap()
}

const RAW_START: i64 = 18_518 * 86_400;

#[test]
fn a_model_of_a_raw_table_takes_timestamps_with_a_zone_or_on_its_own_clock() {
    let model = Model::load(stored("table/model")).unwrap();
    let expected: Vec<f64> =
        serde_json::from_slice(&fs::read(stored("table/outputs.json")).unwrap()).unwrap();
    let seen = |offset: i64| {
        let seconds = (0..12).map(|i| (i % 9 != 0).then_some(RAW_START + i * 100_003 + offset));
        TimestampSecondArray::from_iter(seconds)
    };
    for seen in [seen(0).with_timezone("+09:00"), seen(-4 * 3600)] {
        let found = model.predict(&raw_rows(Arc::new(seen))).unwrap();
        let found = found["prediction"].as_primitive::<Float64Type>().values();
        assert!(found.iter().zip(&expected).all(|(a, b)| (a - b).abs() < 1e-4), "{found:?}");
    }
    let error = message(model.predict(&raw_rows(Arc::new(Date32Array::from(vec![1; 12])))));
    assert!(error.contains("'seen' was of type timestamp in fit, but is Date32"), "{error}");
}
