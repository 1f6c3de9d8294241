//! The container of models and checkpoints: safetensors with a manifest, a version and a checksum
//! (docs/formats.md). Reading one takes memory in proportion to its size, whatever it claims.

use std::collections::HashMap;
use std::fmt::Display;

use roundel_engine::Weights;
use safetensors::tensor::{Metadata, TensorView};
use safetensors::{Dtype, SafeTensors};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::Xxh3;

use crate::error::invalid;
use crate::parts::Parts;
use crate::{Error, Result};

/// The version of a file that holds its weights, and of one that lists their parts.
const WHOLE: &str = "1";
const IN_PARTS: &str = "2";
const PARTS: &str = "parts";
/// Enough for a terabyte.
const MAX_PARTS_BYTES: usize = 32 << 20;
/// The name of the tensor that holds the manifest.
pub const MANIFEST: &str = "manifest";
/// Enough for 200,000 tensors.
const MAX_HEADER_BYTES: u64 = 16 << 20;

/// What a file holds.
#[derive(Clone, Copy, PartialEq)]
#[allow(missing_docs)]
pub enum Kind {
    Model,
    Checkpoint,
    Vocabulary,
}

impl Kind {
    fn name(self) -> &'static str {
        match self {
            Kind::Model => "model",
            Kind::Checkpoint => "checkpoint",
            Kind::Vocabulary => "vocabulary",
        }
    }

    /// Refuses a file that has too many of something.
    pub fn limit(self, what: &str, found: usize, limit: usize) -> Result<()> {
        match found <= limit {
            true => Ok(()),
            false => Err(self.damaged(format!("it has {found} {what}, and the limit is {limit}"))),
        }
    }

    /// The error for a file of this kind that cannot be used.
    pub fn damaged(self, cause: impl Display) -> Error {
        let remedy = if self == Kind::Model { " Copy or save it again." } else { "" };
        invalid!("The {}'s file is damaged: {cause}.{remedy}", self.name())
    }
}

/// A file on its way out.
#[derive(Default)]
pub struct Writer<'a> {
    tensors: Vec<(String, TensorView<'a>)>,
    parts: Option<Vec<u8>>,
}

impl<'a> Writer<'a> {
    /// Adds one tensor.
    pub fn add(&mut self, name: String, dtype: Dtype, shape: Vec<usize>, bytes: &'a [u8]) {
        self.tensors.push((name, TensorView::new(dtype, shape, bytes).expect("the shape fits")));
    }

    /// Adds each tensor that lies within `values`, with a prefix to its name.
    pub fn add_weights(&mut self, prefix: &str, layout: &Weights, values: &'a [f32]) {
        for tensor in layout.tensors() {
            if let Some(values) = values.get(tensor.range.clone()) {
                let name = format!("{prefix}{}", tensor.name);
                self.add(name, Dtype::F32, tensor.shape.clone(), bytemuck::cast_slice(values));
            }
        }
    }

    /// Lists the files that hold the weights.
    pub fn add_parts(&mut self, parts: &Parts) {
        self.parts = Some(serde_json::to_vec(parts).expect("a list of parts is plain data"));
    }

    /// The bytes of the file.
    pub fn finish(self, kind: Kind, manifest: &impl Serialize) -> Vec<u8> {
        let manifest = serde_json::to_vec(manifest).expect("a manifest is plain data");
        let mut all = Writer { tensors: self.tensors, parts: None };
        if let Some(parts) = &self.parts {
            all.add(PARTS.into(), Dtype::U8, vec![parts.len()], parts);
        }
        all.add(MANIFEST.into(), Dtype::U8, vec![manifest.len()], &manifest);
        let mut notes = HashMap::from([
            ("version".into(), if self.parts.is_some() { IN_PARTS } else { WHOLE }.into()),
            ("checksum".into(), checksum(&mut all.tensors)),
        ]);
        if kind != Kind::Model {
            notes.insert("kind".into(), kind.name().into());
        }
        safetensors::serialize(all.tensors, Some(notes)).expect("the tensors are valid")
    }
}

/// A file whose checksum holds.
pub struct Reader<'a> {
    kind: Kind,
    file: SafeTensors<'a>,
    has_parts: bool,
}

impl<'a> Reader<'a> {
    /// Verifies the kind, the version and the checksum.
    pub fn new(kind: Kind, bytes: &'a [u8]) -> Result<Self> {
        let header_bytes = bytes.first_chunk().map_or(0, |len| u64::from_le_bytes(*len));
        if header_bytes > MAX_HEADER_BYTES {
            return Err(kind.damaged(format!(
                "its header claims {header_bytes} bytes, and the limit is {MAX_HEADER_BYTES}"
            )));
        }
        let (_, header) = SafeTensors::read_metadata(bytes).map_err(|e| kind.damaged(e))?;
        let noted = |key: &str| header.metadata().as_ref()?.get(key).map(String::as_str);
        let (name, found) = (kind.name(), noted("kind").unwrap_or(Kind::Model.name()));
        match noted("version") {
            Some(WHOLE | IN_PARTS) if found == name => {}
            Some(other) if found == name => {
                return Err(invalid!(
                    "The {name} has format version {other}, and this release reads up to \
                     {IN_PARTS}. Upgrade Roundel."
                ));
            }
            _ => return Err(kind.damaged(format!("it is not a Roundel {name}"))),
        }
        let file = SafeTensors::deserialize(bytes).map_err(|e| kind.damaged(e))?;
        // A fuzzer cannot guess a checksum, and would never reach the code behind it.
        if noted("checksum") != Some(&checksum(&mut file.tensors())) && !cfg!(fuzzing) {
            return Err(kind.damaged("its checksum does not match"));
        }
        Ok(Self { kind, file, has_parts: noted("version") == Some(IN_PARTS) })
    }

    /// The files that hold the weights, unless this one does.
    pub fn parts(&self) -> Result<Option<Parts>> {
        if !self.has_parts {
            return Ok(None);
        }
        let json = self.bytes(PARTS)?;
        self.kind.limit("bytes in its list of parts", json.len(), MAX_PARTS_BYTES)?;
        let parts: Parts = serde_json::from_slice(json).map_err(|e| self.kind.damaged(e))?;
        match parts.is_sound() {
            true => Ok(Some(parts)),
            false => Err(self.kind.damaged("its list of parts makes no sense")),
        }
    }

    /// The manifest, or as much of it as `T` has fields for.
    pub fn manifest<T: Deserialize<'a>>(&self) -> Result<T> {
        // The file is as it was written, so what this release cannot parse is a later one's.
        serde_json::from_slice(self.bytes(MANIFEST)?).map_err(|cause| {
            let name = self.kind.name();
            invalid!(
                "The {name} uses something that this release lacks ({cause}). Upgrade Roundel."
            )
        })
    }

    /// The bytes of the manifest's JSON.
    pub fn manifest_len(&self) -> Result<usize> {
        Ok(self.bytes(MANIFEST)?.len())
    }

    /// The content of one tensor.
    pub fn bytes(&self, name: &str) -> Result<&'a [u8]> {
        Ok(self.file.tensor(name).map_err(|e| self.kind.damaged(e))?.data())
    }

    /// The first `len` values of a layout, from the tensors with this prefix.
    pub fn weights(&self, prefix: &str, layout: &Weights, len: usize) -> Result<Vec<f32>> {
        // All are found before any memory is taken, so a small file cannot ask for much.
        let mut found = Vec::new();
        for tensor in layout.tensors().iter().filter(|tensor| tensor.range.end <= len) {
            let name = format!("{prefix}{}", tensor.name);
            let view = self.file.tensor(&name).map_err(|e| self.kind.damaged(e))?;
            if view.dtype() != Dtype::F32 || view.shape() != tensor.shape {
                let fault = format!("{name} is not float32 of shape {:?}", tensor.shape);
                return Err(self.kind.damaged(fault));
            }
            found.push((tensor.range.clone(), view));
        }
        let refused = |()| Error::out_of_host_memory(len * size_of::<f32>());
        let mut values: Vec<f32> = bytemuck::try_zeroed_vec(len).map_err(refused)?;
        for (range, view) in found {
            bytemuck::cast_slice_mut(&mut values[range]).copy_from_slice(view.data());
        }
        Ok(values)
    }
}

/// The length that a safetensors file should have, given its first bytes; `None` if those do not
/// hold a whole and valid header. A file of another length can so be refused before it is read.
pub fn declared_len(start: &[u8]) -> Option<u64> {
    let (len, rest) = start.split_first_chunk()?;
    let header = rest.get(..u64::from_le_bytes(*len).try_into().ok()?)?;
    let data_len = serde_json::from_slice::<Metadata>(header).ok()?.data_len();
    (data_len as u64).checked_add((len.len() + header.len()) as u64)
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
