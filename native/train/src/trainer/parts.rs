//! A trainer's arrays, into parts and out of them. No rank holds more of them than it trains with.

use std::ops::Range;

use roundel_collective::Gang;
use roundel_engine::{Backend, Tensor};
use roundel_model::file::Kind;
use roundel_model::parts::{Files, Parts, Share};
use serde::Deserialize;

use super::Trainer;
use crate::origin::Inherited;
use crate::progress::warn;
use crate::stepper::{BEST, WEIGHTS};
use crate::{Error, Result};

/// Where the ranks write by themselves. Without a folder, the first sends the driver a whole file.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Folders {
    /// That in which the driver will put the checkpoints' manifests.
    pub checkpoint_folder: Option<String>,
    /// The same for the model.
    pub model_folder: Option<String>,
    /// What makes this gang's files its own.
    pub gang_name: String,
}

/// A file system, and what the ranks write into it.
pub struct Storage<'a> {
    pub files: &'a mut dyn Files,
    pub folders: &'a Folders,
}

impl<B: Backend> Trainer<'_, B> {
    /// The model's weights, from one of the stepper's arrays. All ranks must call this together.
    pub(super) fn write_model(&mut self, folder: &str, array: &str) -> Result<Parts> {
        let subfolder = format!("weights-{}", self.storage.folders.gang_name);
        self.write_parts((folder, &subfolder), &[(array, String::new())])?.map_err(Error::Storage)
    }

    /// The arrays of a checkpoint. If a rank cannot write its own, the user is warned and there are
    /// no parts. All ranks must call this together.
    pub(super) fn write_checkpoint(&mut self, folder: &str) -> Result<Option<Parts>> {
        let (step, epochs) = (self.position.step, self.plan.epochs);
        let name = &self.storage.folders.gang_name;
        let subfolder = format!("parts-step-{step}-epochs-{epochs}-{name}");
        let arrays = self.arrays()?.into_iter().map(|array| (array, format!("{array}/")));
        let written = self.write_parts((folder, &subfolder), &Vec::from_iter(arrays))?;
        if let Err(reason) = &written {
            warn(self.gang, &format!("the checkpoint of step {step} was not taken. {reason}"))?;
        }
        Ok(written.ok())
    }

    /// Those of a checkpoint at the current position.
    fn arrays(&self) -> Result<Vec<&'static str>> {
        let best = self.position.best.map(|_| BEST);
        Ok([WEIGHTS].into_iter().chain(best).chain(self.plan.spec.states()?).collect())
    }

    /// Writes this rank's share of some arrays, each with what stands before its tensors' names. Each
    /// rank gets the list of all parts, or else the first reason for having none.
    fn write_parts(
        &mut self,
        (folder, subfolder): (&str, &str),
        arrays: &[(&str, String)],
    ) -> Result<std::result::Result<Parts, String>> {
        let (stepper, gang) = (&mut self.learner.stepper, &mut *self.gang);
        let (tensors, mut shares, mut places) = (self.graph.weights().tensors(), vec![], vec![]);
        for (array, prefix) in arrays {
            for (nth, range) in within(tensors, stepper.owned(array)) {
                shares.push(Share { tensor: format!("{prefix}{}", tensors[nth].name), range });
                places.push((*array, tensors[nth].range.start));
            }
        }
        let stem = format!("{subfolder}/part-{}", gang.rank());
        let written = Parts::write(self.storage.files, (folder, &stem), &shares, |nth, at, to| {
            gang.check_abort()?;
            let (array, start) = (places[nth].0, places[nth].1 + at);
            stepper.read(array, start..start + to.len(), |values| to.copy_from_slice(values))
        });
        let own = match written {
            Err(Error::Storage(reason)) => Err(reason),
            other => Ok(other?),
        };
        let own = serde_json::to_vec(&own).expect("a list of parts is plain data");
        let mut all = Parts::default();
        for theirs in exchange(gang, &own)? {
            match serde_json::from_slice(&theirs).expect("a rank has written it") {
                Ok(parts) => all.join(parts),
                Err(reason) => return Ok(Err(reason)),
            }
        }
        Ok(Ok(all))
    }

    /// Reads what this rank holds of a checkpoint at the current position.
    pub(super) fn read_checkpoint(&mut self, parts: &Parts) -> Result<()> {
        let (arrays, tensors) = (self.arrays()?, self.graph.weights().tensors());
        let (stepper, gang) = (&mut self.learner.stepper, &*self.gang);
        for array in arrays {
            for (nth, range) in within(tensors, stepper.held(array)) {
                let wanted = Share { tensor: format!("{array}/{}", tensors[nth].name), range };
                let found = parts.read(self.storage.files, &wanted, |at, values| {
                    stepper.write(array, tensors[nth].range.start + at, values);
                    gang.check_abort().map_err(Error::from)
                })?;
                if found != wanted.range.len() {
                    let fault = format!("its parts do not make up {}", wanted.tensor);
                    return Err(Kind::Checkpoint.damaged(fault).into());
                }
            }
        }
        Ok(())
    }

    /// Takes what this rank holds of an earlier model's weights.
    pub(super) fn inherit(&mut self, earlier: &Inherited) -> Result<()> {
        let (stepper, gang) = (&mut self.learner.stepper, &*self.gang);
        let tensors = self.graph.weights().tensors();
        for (nth, range) in within(tensors, stepper.held(WEIGHTS)) {
            earlier.read(self.storage.files, (nth, range), |at, values| {
                stepper.write(WEIGHTS, tensors[nth].range.start + at, values);
                Ok(gang.check_abort()?)
            })?;
        }
        Ok(())
    }
}

/// For ranges of the weights' layout: the tensor that each lies in, and its range within that.
fn within(tensors: &[Tensor], ranges: Vec<Range<usize>>) -> Vec<(usize, Range<usize>)> {
    let place = |nth: usize| &tensors[nth].range;
    let mut order = Vec::from_iter((0..tensors.len()).filter(|&nth| !place(nth).is_empty()));
    order.sort_by_key(|&nth| place(nth).start);
    let find = |range: Range<usize>| {
        let nth = order[order.partition_point(|&nth| place(nth).end <= range.start)];
        (nth, range.start - place(nth).start..range.end - place(nth).start)
    };
    ranges.into_iter().filter(|range| !range.is_empty()).map(find).collect()
}

/// Gives every rank the JSON of all.
fn exchange(gang: &mut Gang, json: &[u8]) -> Result<Vec<Vec<u8>>> {
    let mut padded = json.to_vec();
    padded.resize(json.len().next_multiple_of(size_of::<u64>()), b' ');
    let own: Vec<u64> = bytemuck::pod_collect_to_vec(&padded);
    let mut lengths = vec![0u64; gang.size()];
    lengths[gang.rank()] = own.len() as u64;
    gang.all_reduce(&mut lengths)?;
    let end_of = |ranks: usize| lengths[..ranks].iter().sum::<u64>() as usize;
    let mut words = vec![0u64; end_of(lengths.len())];
    words[end_of(gang.rank())..][..own.len()].copy_from_slice(&own);
    gang.all_reduce(&mut words)?;
    let of = |rank| bytemuck::cast_slice(&words[end_of(rank)..end_of(rank + 1)]).to_vec();
    Ok((0..lengths.len()).map(of).collect())
}
