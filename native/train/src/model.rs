//! A trained model, and its file: safetensors with a manifest (docs/formats.md).

use std::collections::HashMap;
use std::sync::Arc;

use roundel_data::{Encoder, Field};
use roundel_engine::{Graph, Network};
use safetensors::tensor::TensorView;
use safetensors::{Dtype, SafeTensors};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use xxhash_rust::xxh3::Xxh3;

use crate::error::invalid;
use crate::plan::{Output, graph_of};
use crate::progress::Record;
use crate::spec::Task;
use crate::trainer::Outcome;
use crate::{Error, Plan, Result};

const VERSION: &str = "1";
const MANIFEST: &str = "manifest";

/// Users keep this, so a change to it or to the types in it needs a new version and a migration.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Manifest {
    task: Task,
    network: Network,
    fields: Vec<Field>,
    outputs: Vec<Output>,
    history: Vec<Record>,
    devices: Vec<String>,
    best_epoch: Option<u64>,
    skipped_rows: u64,
}

/// All that it takes to turn columns into predictions, and the story of the fit.
#[derive(Debug)]
pub struct Model {
    manifest: Manifest,
    pub(crate) graph: Graph,
    pub(crate) encoder: Encoder,
    pub(crate) weights: Arc<Vec<f32>>,
}

impl Model {
    pub(crate) fn trained(
        plan: &Plan,
        outcome: Outcome,
        devices: Vec<String>,
        skipped_rows: u64,
    ) -> Result<Self> {
        let inputs =
            plan.fields.iter().filter(|field| field.column.role.is_input()).cloned().enumerate();
        let manifest = Manifest {
            task: plan.spec.task,
            network: plan.network.clone(),
            fields: inputs.map(|(source, field)| Field { source, ..field }).collect(),
            outputs: plan.outputs.clone(),
            history: outcome.history,
            best_epoch: outcome.best_epoch,
            devices,
            skipped_rows,
        };
        Self::new(manifest, |_| Ok(outcome.weights))
    }

    fn new(manifest: Manifest, weights: impl FnOnce(&Graph) -> Result<Vec<f32>>) -> Result<Self> {
        let graph = graph_of(manifest.network.clone(), &manifest.fields)?;
        let weights = Arc::new(weights(&graph)?);
        Ok(Self { encoder: Encoder::new(manifest.fields.clone(), 0), manifest, graph, weights })
    }

    /// Verifies and reads a model's file.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let (_, header) = SafeTensors::read_metadata(bytes).map_err(damaged)?;
        let noted = |key: &str| header.metadata().as_ref()?.get(key).map(String::as_str);
        match noted("version") {
            Some(VERSION) => {}
            None => return Err(damaged("it is not a Roundel model")),
            Some(other) => {
                return Err(invalid!(
                    "The model has format version {other}, and this release reads version \
                     {VERSION}. Upgrade Roundel."
                ));
            }
        }
        let file = SafeTensors::deserialize(bytes).map_err(damaged)?;
        if noted("checksum") != Some(&checksum(&mut file.tensors())) {
            return Err(damaged("its checksum does not match"));
        }
        let json = file.tensor(MANIFEST).map_err(damaged)?;
        // The file is as it was written, so what this release cannot parse is a later one's.
        let manifest: Manifest = serde_json::from_slice(json.data()).map_err(|cause| {
            invalid!("The model uses something that this release lacks ({cause}). Upgrade Roundel.")
        })?;
        if manifest.outputs.iter().any(|output| output.node >= manifest.network.nodes.len()) {
            return Err(damaged("an output is not in the network"));
        }
        Self::new(manifest, |graph| read_weights(&file, graph))
    }

    /// The model's file.
    pub fn to_bytes(&self) -> Vec<u8> {
        let manifest = serde_json::to_vec(&self.manifest).expect("a manifest is plain data");
        let view =
            |dtype, shape, bytes| TensorView::new(dtype, shape, bytes).expect("the shape fits");
        let mut tensors =
            vec![(MANIFEST.to_owned(), view(Dtype::U8, vec![manifest.len()], &manifest))];
        for tensor in self.graph.weights().tensors() {
            let bytes = bytemuck::cast_slice(&self.weights[tensor.range.clone()]);
            tensors.push((tensor.name.clone(), view(Dtype::F32, tensor.shape.clone(), bytes)));
        }
        let notes =
            [("version".into(), VERSION.into()), ("checksum".into(), checksum(&mut tensors))];
        safetensors::serialize(tensors, Some(HashMap::from(notes))).expect("the tensors are valid")
    }

    /// The model summary of docs/formats.md.
    pub fn summary(&self) -> Value {
        let Manifest { task, network, fields, outputs, history, devices, .. } = &self.manifest;
        let columns = fields.iter().map(|Field { column, encoding, .. }| {
            json!({"name": column.name, "role": column.role, "kind": column.kind, "width": encoding.width()})
        });
        let width = |output: &Output| self.graph.width(output.node);
        let described =
            outputs.iter().map(|output| json!({"width": width(output), "scalar": output.scalar}));
        json!({
            "task": task,
            "columns": columns.collect::<Vec<_>>(),
            "outputs": described.collect::<Vec<_>>(),
            "classes": outputs.first().filter(|_| *task == Task::Classifier).map(|o| width(o).max(2)),
            "weights": self.graph.weights().count(),
            "network": network,
            "history": history,
            "devices": devices,
            "bestEpoch": self.manifest.best_epoch,
            "skippedRows": self.manifest.skipped_rows,
        })
    }

    /// All weights, each tensor at its place in the graph's layout.
    pub fn weights(&self) -> &[f32] {
        &self.weights
    }

    pub(crate) fn outputs(&self) -> &[Output] {
        &self.manifest.outputs
    }
}

fn read_weights(file: &SafeTensors, graph: &Graph) -> Result<Vec<f32>> {
    // All are found before any memory is taken, so a small file cannot ask for much.
    let mut found = Vec::new();
    for tensor in graph.weights().tensors() {
        let view = file.tensor(&tensor.name).map_err(damaged)?;
        if view.dtype() != Dtype::F32 || view.shape() != tensor.shape {
            return Err(damaged(format!(
                "{} is not float32 of shape {:?}",
                tensor.name, tensor.shape
            )));
        }
        found.push((tensor.range.clone(), view));
    }
    let mut weights = vec![0.0; graph.weights().total_len()];
    for (range, view) in found {
        bytemuck::cast_slice_mut(&mut weights[range]).copy_from_slice(view.data());
    }
    Ok(weights)
}

/// Of each tensor's name and bytes, in the order of the names.
fn checksum(tensors: &mut [(String, TensorView)]) -> String {
    tensors.sort_by(|a, b| a.0.cmp(&b.0));
    let mut hash = Xxh3::new();
    for (name, view) in tensors {
        hash.update(name.as_bytes());
        hash.update(view.data());
    }
    format!("{:016x}", hash.digest())
}

fn damaged(cause: impl std::fmt::Display) -> Error {
    invalid!("The model's file is damaged: {cause}. Copy or save it again.")
}
