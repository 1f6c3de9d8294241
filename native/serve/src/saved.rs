//! The folder of a saved model (docs/formats.md). A message here follows "Cannot load <path>:".

use std::fs;
use std::path::{Path, PathBuf};

use roundel_model::Model;
use roundel_model::parts::LocalFiles;
use serde::Deserialize;
use serde_json::{Map, Value};

use crate::{Result, Settings, invalid};

const FORMAT_VERSION: u64 = 2;
const METADATA: (&str, u64) = ("metadata/part-00000", 64 << 20);
const WEIGHTS: (&str, u64) = ("model.safetensors", 2 << 30);
const CLASSES: [&str; 4] =
    ["NeuralClassificationModel", "NeuralRecommenderModel", "NeuralRegressionModel", "NeuralModel"];

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Metadata {
    class: String,
    #[serde(default)]
    format_version: u64,
    #[serde(default)]
    param_map: Map<String, Value>,
    #[serde(default)]
    default_param_map: Map<String, Value>,
}

/// The model with its weights, and the saved settings.
pub fn load(path: &Path) -> Result<(Model, Settings)> {
    let (bytes, folder, settings) = read(path)?;
    let mut model = Model::from_bytes(&bytes)?;
    model.locate(&folder.to_string_lossy());
    Ok((model.mapped(&mut LocalFiles::default(), &std::env::temp_dir())?, settings))
}

/// The bytes of the model's file, its folder, and the saved settings.
fn read(path: &Path) -> Result<(Vec<u8>, PathBuf, Settings)> {
    if path.is_file() {
        let folder = Path::new(".").join(path).with_file_name("");
        return Ok((contents(path, "the file", WEIGHTS.1)?, folder, Settings::default()));
    } else if !path.is_dir() {
        return Err(invalid!(
            "there is no such folder on this host. Copy a model from another file system first."
        ));
    }
    let folder = current(path);
    if !folder.join(WEIGHTS.0).exists() {
        return Err(invalid!("there is no {}. {}", WEIGHTS.0, remedy(&folder)));
    }
    let file = |(name, limit)| contents(&folder.join(name), name, limit);
    let mut metadata: Metadata = serde_json::from_slice(&file(METADATA)?)
        .map_err(|error| invalid!("{} is damaged: {error}. Copy or save it again.", METADATA.0))?;
    let Metadata { class, format_version: version, .. } = &metadata;
    if !class.strip_prefix("roundel.ml.").is_some_and(|name| CLASSES.contains(&name)) {
        return Err(invalid!("it holds a {class}, which is not one of Roundel's fitted models."));
    } else if *version == 0 {
        return Err(invalid!("{} has no formatVersion.", METADATA.0));
    } else if *version > FORMAT_VERSION {
        return Err(invalid!(
            "it has format version {version}, and this release reads up to {FORMAT_VERSION}. \
             Upgrade Roundel."
        ));
    }
    // Only a name that the user has set renames a column.
    metadata.default_param_map.remove("featuresCol");
    let defaults = Settings::default().overlaid(&metadata.default_param_map)?;
    Ok((file(WEIGHTS)?, folder, defaults.overlaid(&metadata.param_map)?))
}

fn contents(file: &Path, name: &str, limit: u64) -> Result<Vec<u8>> {
    let unreadable = |error| invalid!("{name} cannot be read: {error}.");
    let facts = fs::metadata(file).map_err(unreadable)?;
    match facts.len() {
        _ if !facts.is_file() => Err(invalid!("{name} is not a file.")),
        size if size > limit => Err(invalid!("{name} has {size} bytes, and {limit} is the limit.")),
        _ => fs::read(file).map_err(unreadable),
    }
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}

/// Where the model is whole: in the folder itself, unless a save over it was cut short.
fn current(folder: &Path) -> PathBuf {
    let number = |copy: &Path| copy.file_name()?.to_str()?.strip_prefix("_saving-")?.parse().ok();
    let complete = entries(folder).filter(|copy| copy.join("_complete").exists());
    let numbered = complete.filter_map(|copy| number(&copy).map(|nth: u32| (nth, copy)));
    numbered.max().map_or_else(|| folder.into(), |(_, copy)| copy)
}

/// Points at the models within a saved pipeline or a tuned model.
fn remedy(folder: &Path) -> String {
    let parents = [folder.into(), folder.join("bestModel")];
    let stages = parents.iter().flat_map(|parent| entries(&parent.join("stages")));
    let models = stages.chain(parents.clone()).filter(|inner| inner.join(WEIGHTS.0).exists());
    let mut models: Vec<_> = models.map(|inner| inner.display().to_string()).collect();
    models.sort();
    if models.is_empty() {
        return "Give the folder that a fitted model's save wrote.".into();
    }
    format!("Spark's own stages need Spark, but these load by themselves: {}.", models.join(", "))
}
