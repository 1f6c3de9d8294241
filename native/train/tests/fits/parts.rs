//! Checkpoints and models that the ranks write themselves.

use std::fs;
use std::path::{Path, PathBuf};

use crate::common::{Begin, Fitted, assert_same_history, difference, mixed_table, stateful, with};
use roundel_model::parts::LocalFiles;
use roundel_train::{Checkpoint, Model, Scorer, ScoringOptions};
use safetensors::SafeTensors;
use serde_json::{Value, json};

/// With a sharded table and a best epoch.
fn settings(optimizer: &str) -> Value {
    with(stateful(optimizer), "shardFrom", json!(1))
}

fn whole(workers: usize) -> Vec<Value> {
    vec![json!({"checkpointSteps": 4, "checkpointEpochs": 1}); workers]
}

fn in_parts(workers: usize, folder: &Path, gang: &str) -> Vec<Value> {
    let options = json!({"checkpointSteps": 4, "checkpointEpochs": 1, "gangName": gang,
        "checkpointFolder": folder, "modelFolder": folder});
    vec![options; workers]
}

fn files_of(checkpoint: &[u8], folder: &Path) -> Vec<PathBuf> {
    let summary = Checkpoint::from_bytes(checkpoint).unwrap().summary();
    let parts = summary["parts"].as_array().unwrap();
    parts.iter().map(|part| folder.join(part["name"].as_str().unwrap())).collect()
}

#[test]
fn parts_hold_the_same_bits_as_one_file_and_each_checkpoint_replays_them() {
    let table = mixed_table(380);
    for optimizer in ["adam", "rowwise_adagrad"] {
        let folder = tempfile::tempdir().unwrap();
        let run =
            |options: &[Value], start| table.run(settings(optimizer), options, start).unwrap();
        let plain = run(&whole(3), Begin::Seed);
        let parted = run(&in_parts(3, folder.path(), "first"), Begin::Seed);
        assert_eq!(parted.model.weights(), plain.model.weights());
        assert_eq!(table.predict(&parted.model), table.predict(&plain.model));
        assert_eq!(parted.checkpoints.len(), plain.checkpoints.len());
        for checkpoint in parted.checkpoints.iter().chain(&plain.checkpoints[..1]) {
            let resumed = run(&in_parts(3, folder.path(), "next"), Begin::Checkpoint(checkpoint));
            assert_eq!(resumed.model.weights(), plain.model.weights());
            assert_same_history(&resumed.model, &plain.model, 1e-12);
        }
    }
}

#[test]
fn any_number_of_ranks_resumes_under_any_placement() {
    let (table, folder) = (mixed_table(380), tempfile::tempdir().unwrap());
    let averaged = with(settings("sgd"), "emaDecay", json!(0.9));
    let first = table.run(averaged.clone(), &in_parts(2, folder.path(), "a"), Begin::Seed).unwrap();
    let mut checkpoint = first.checkpoints[0].clone();
    for (workers, shard_from, gang) in [(3, 1, "b"), (1, 1, "c"), (4, 1000, "d"), (2, 1, "e")] {
        let params = with(averaged.clone(), "shardFrom", json!(shard_from));
        let options = in_parts(workers, folder.path(), gang);
        let Fitted { model, mut checkpoints, .. } =
            table.run(params, &options, Begin::Checkpoint(&checkpoint)).unwrap();
        assert_eq!(difference(model.weights(), first.model.weights(), 1e-5), None);
        checkpoint = checkpoints.remove(0);
    }
}

#[test]
fn each_rank_writes_a_safetensors_file_and_damage_to_one_is_found() {
    let (table, folder) = (mixed_table(100), tempfile::tempdir().unwrap());
    let options = in_parts(2, folder.path(), "a");
    let checkpoint = &table.run(settings("adam"), &options, Begin::Seed).unwrap().checkpoints[0];
    let files = files_of(checkpoint, folder.path());
    assert_eq!(files.len(), 2);
    let mut bytes = fs::read(&files[1]).unwrap();
    let second = SafeTensors::deserialize(&bytes).unwrap();
    assert_eq!(second.tensor("weights/3.table@8").unwrap().shape(), [6]);

    let verify = || {
        let within =
            Checkpoint::from_bytes(checkpoint).unwrap().within(folder.path().to_str().unwrap());
        within.verify(&mut LocalFiles::default(), 1).map_err(|error| error.to_string())
    };
    assert_eq!(verify(), Ok(()));
    *bytes.last_mut().unwrap() ^= 1;
    fs::write(&files[1], &bytes).unwrap();
    assert!(verify().unwrap_err().contains("checksum"));
    let alone = in_parts(1, folder.path(), "b");
    let error = table.run(settings("adam"), &alone, Begin::Checkpoint(checkpoint)).unwrap_err();
    assert!(error.to_string().contains("part-1-0.safetensors is damaged"), "{error}");
    fs::write(&files[1], &bytes[..bytes.len() - 1]).unwrap();
    assert!(verify().unwrap_err().contains("cut short"));
}

#[test]
fn a_rank_that_cannot_write_costs_a_checkpoint_a_warning_and_the_model_an_error() {
    let (table, folder) = (mixed_table(100), tempfile::tempdir().unwrap());
    let file = folder.path().join("no-folder");
    fs::write(&file, "").unwrap();
    let mut options = in_parts(2, folder.path(), "a");
    options[1]["checkpointFolder"] = json!(file);
    let fitted = table.run(settings("adam"), &options, Begin::Seed).unwrap();
    assert!(fitted.checkpoints.is_empty() && fitted.notes.contains("was not taken. Cannot write"));
    options[1]["modelFolder"] = json!(file);
    let error = table.run(settings("adam"), &options, Begin::Seed).unwrap_err().to_string();
    assert!(error.starts_with("Cannot write") && error.contains("no-folder"), "{error}");
}

#[test]
fn a_manifest_alone_describes_its_model_and_starts_a_fit_but_does_not_score() {
    let (table, folder) = (mixed_table(100), tempfile::tempdir().unwrap());
    let options = in_parts(2, folder.path(), "a");
    let first = table.run(settings("adam"), &options, Begin::Seed).unwrap();
    let manifest = Model::from_bytes(&first.file).unwrap();
    assert!(manifest.weights().is_empty() && manifest.outline() == first.model.outline());

    let kept = with(settings("adam"), "epochs", json!(0));
    let next = table.run(kept, &in_parts(3, folder.path(), "b"), Begin::Model(&manifest)).unwrap();
    assert_eq!(next.model.weights(), first.model.weights());
    let refusal = Scorer::new(manifest.into(), &ScoringOptions::default()).err().unwrap();
    assert!(refusal.to_string().contains("only the manifest"));
}
