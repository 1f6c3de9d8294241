//! What one pass over the input learns: the counts of its rows, and a profile of each column.

use std::collections::BTreeMap;
use std::mem::take;

use serde::{Deserialize, Serialize};

use crate::copies::LabelSearch;
use crate::kinds::{self, ColumnProfile, Sample};
use crate::row_sample::RowSample;
use crate::survey::Survey;
use crate::{
    Block, Categories, Choices, Column, Complaint, Encoding, Error, Found, HandleInvalid, Kind,
    Limits, Objection, Reading, Result, Shape, Split, ValueProfile,
};

/// The rows in which one column has something that `handleInvalid` decides on.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct InvalidRows {
    /// Those left out for a null, NaN or infinite number in it.
    pub skipped_rows: u64,
    /// The training rows that its shapes do not show to be invalid: those with a wrong index, and
    /// sequences that are imputed.
    pub incomplete_rows: u64,
}

/// What is known of some partitions of the input. The counts leave out skipped rows, but for the few
/// that only the encoder can tell: those of an odd width or with an index out of range.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Profile {
    /// The training rows of each shard.
    pub shard_rows: Vec<u64>,
    /// All rows of each shard, held-out and skipped ones too.
    pub shard_sizes: Vec<u64>,
    /// The wrapping sum of the checksums of each shard's blocks.
    pub shard_checksums: Vec<u64>,
    /// Of all rows, whatever their order and their shards.
    pub rows_digest: u64,
    /// The rows held out.
    pub validation_rows: u64,
    /// The rows left out under `handleInvalid`.
    pub skipped_rows: u64,
    /// The first reason found why the data cannot be trained on.
    pub fault: Option<Complaint>,
    /// By column.
    pub invalid: Vec<InvalidRows>,
    search: LabelSearch,
    sample: RowSample,
    names: Vec<String>,
    columns: Vec<ColumnProfile>,
    /// By column: present if it was chosen by its type.
    surveys: Vec<Option<Survey>>,
}

impl Profile {
    /// The training rows.
    pub fn rows(&self) -> u64 {
        self.shard_rows.iter().sum()
    }

    /// The stored form of an input, unless it is ignored.
    pub fn encoding(
        &self,
        position: usize,
        column: &Column,
        choices: Choices,
    ) -> Result<Option<Encoding>> {
        let choices = Choices { policy: column.policy(choices.policy), ..choices };
        self.columns[position].kind().map(|kind| kind.encoding(column, choices)).transpose()
    }

    /// Why a column should be left out, if it was chosen by its type.
    pub fn objection(&self, position: usize) -> Option<Objection> {
        let survey = self.surveys[position].as_ref()?;
        survey.objection().or_else(|| match &self.columns[position] {
            ColumnProfile::Numbers(_) if !survey.is_of_scalars() => {
                kinds::objection(self.shapes(position))
            }
            other => other.kind()?.objection(),
        })
    }

    /// The share of the training rows whose category is too rare to be known, if such are pooled.
    pub fn pooled_share(&self, position: usize) -> Option<f64> {
        match &self.columns[position] {
            ColumnProfile::Values(values) => Some(values.pooled_share()),
            _ => None,
        }
    }

    /// A numeric column's rows of its most common width. Under `Error` there may be no others.
    pub fn shape(&self, position: usize, column: &Column, policy: HandleInvalid) -> Result<&Shape> {
        kinds::shape(self.shapes(position), column, column.policy(policy))
    }

    /// Whether it is a numeric column whose rows are all as wide, but for null and empty ones.
    pub fn is_uniform(&self, position: usize) -> bool {
        self.shapes(position).iter().filter(|shape| shape.width > 0).count() == 1
    }

    /// A numeric column's rows of its most common width, unless all are null or empty.
    pub fn usual_shape(&self, position: usize) -> Option<&Shape> {
        kinds::usual_shape(self.shapes(position))
    }

    /// The rows of a numeric column that have another width than the most common.
    pub fn odd_rows(&self, position: usize) -> u64 {
        kinds::odd_rows(self.shapes(position))
    }

    fn shapes(&self, position: usize) -> &[Shape] {
        self.columns[position].kind().map_or(&[], |kind| kind.shapes())
    }

    /// For each position of a numeric column of this width: its valid values in a sample of the
    /// training rows, in order. A wide column has none.
    pub fn sampled(&self, position: usize, width: usize) -> Option<Vec<Vec<f64>>> {
        self.sample.sorted(position, width)
    }

    /// The number of values in the training rows, if each row of the column is one category.
    pub fn distinct(&self, position: usize) -> usize {
        match &self.columns[position] {
            ColumnProfile::Categories(categories) => categories.distinct(),
            _ => 0,
        }
    }

    /// Has each of these columns of categories know the values of all. `name` is one's.
    pub fn pool_categories(&mut self, positions: &[usize], name: &str) -> Result<()> {
        let chosen = self.columns.iter_mut().enumerate().filter(|(at, _)| positions.contains(at));
        let mut all = Vec::from_iter(chosen.filter_map(|(_, column)| column.categories_mut()));
        let Some((first, others)) = all.split_first_mut() else { return Ok(()) };
        for other in &mut *others {
            first.merge(take(*other), name).map_or(Ok(()), |excess| Err(Error::invalid(excess)))?;
        }
        others.iter_mut().for_each(|other| other.clone_from(first));
        Ok(())
    }

    /// What is known of a column's values, if they make a vocabulary whatever they are.
    pub fn values_mut(&mut self, position: usize) -> Option<&mut ValueProfile> {
        self.columns[position].categories_mut()
    }

    /// An earlier model's vocabulary for a column, with the new values of the training rows.
    pub fn grown(&mut self, position: usize, column: &Column, earlier: &Categories) -> Categories {
        self.columns[position].grown(column, earlier)
    }

    /// The values of a column that was read as [`Reading::Classes`].
    pub fn classes(&self, position: usize, column: &Column) -> Option<Found> {
        match &self.columns[position] {
            ColumnProfile::Classes(classes) => Some(classes.found(column)),
            _ => None,
        }
    }

    /// Gives such a column the shape of the indexes of its classes, which have so many rows each.
    pub fn index_classes(&mut self, position: usize, rows: &[f64]) {
        if let ColumnProfile::Classes(classes) = &mut self.columns[position] {
            classes.index(rows);
        }
    }

    /// The first position of an input that equals a label in every training row.
    pub fn copy_of(&self, label: usize, input: usize) -> Option<usize> {
        // Sparse rows with a label of zero were passed over, and their zeros are counted instead.
        let set = |column, at| self.usual_shape(column).map(|shape| shape.moments.set_count(at));
        let is_copy = |&at: &usize| set(input, at).is_none_or(|n| Some(n) == set(label, 0));
        self.search.positions(label, input).iter().copied().find(is_copy)
    }

    /// Whether each value of a category goes with one class of a label and each class with one
    /// value, in enough training rows that this is no chance.
    pub fn names_classes(&self, label: usize, input: usize) -> bool {
        self.search.paired_classes(label, input).is_some_and(|n| 4 * n as u64 <= self.rows())
    }

    /// Takes the profiles of those of the other's columns that are `chosen`.
    fn merge_columns(&mut self, other: &mut Profile, chosen: impl Fn(&ColumnProfile) -> bool) {
        self.columns.resize_with(other.columns.len(), ColumnProfile::default);
        let pairs = self.columns.iter_mut().zip(&mut other.columns).zip(&other.names);
        let pairs = pairs.zip(&mut other.surveys);
        for (((ours, theirs), name), survey) in pairs.filter(|(((_, c), _), _)| chosen(c)) {
            let theirs = take(theirs);
            if self.fault.is_none() {
                match (ours.merge(theirs, name), survey) {
                    (Some(_), Some(survey)) => survey.is_ragged = true,
                    (fault, _) => self.fault = fault.map(Complaint::from),
                }
            }
        }
    }

    fn merge_rest(&mut self, mut other: Profile) {
        self.fault = self.fault.take().or(other.fault.take());
        self.merge_columns(&mut other, |_| true);
        let shards = other.shard_rows.len();
        for (ours, theirs) in [
            (&mut self.shard_rows, other.shard_rows),
            (&mut self.shard_sizes, other.shard_sizes),
            (&mut self.shard_checksums, other.shard_checksums),
        ] {
            ours.resize(shards, 0);
            ours.iter_mut().zip(theirs).for_each(|(sum, term)| *sum = sum.wrapping_add(term));
        }
        self.rows_digest = self.rows_digest.wrapping_add(other.rows_digest);
        self.validation_rows += other.validation_rows;
        self.skipped_rows += other.skipped_rows;
        self.invalid.resize_with(other.invalid.len(), InvalidRows::default);
        for (ours, theirs) in self.invalid.iter_mut().zip(other.invalid) {
            ours.skipped_rows += theirs.skipped_rows;
            ours.incomplete_rows += theirs.incomplete_rows;
        }
        self.search.merge(other.search);
        self.surveys.resize(other.surveys.len(), None);
        for (ours, theirs) in self.surveys.iter_mut().zip(other.surveys) {
            theirs.into_iter().for_each(|theirs| ours.get_or_insert_default().merge(theirs));
        }
    }
}

/// Profiles one partition.
pub struct Profiler {
    columns: Vec<Column>,
    policy: HandleInvalid,
    split: Split,
    profile: Profile,
}

impl Profiler {
    /// A profiler for blocks of these columns.
    pub fn new(
        columns: Vec<(Column, Reading)>,
        policy: HandleInvalid,
        split: Split,
        shards: usize,
    ) -> Self {
        let profile = Profile {
            shard_rows: vec![0; shards],
            shard_sizes: vec![0; shards],
            shard_checksums: vec![0; shards],
            invalid: vec![InvalidRows::default(); columns.len()],
            search: LabelSearch::new(&columns),
            names: columns.iter().map(|(column, _)| column.name.clone()).collect(),
            columns: (columns.iter().enumerate())
                .map(|(at, (_, reading))| ColumnProfile::new(*reading, &columns[..at]))
                .collect(),
            surveys: columns
                .iter()
                .map(|(column, _)| column.automatic.then(Survey::default))
                .collect(),
            ..Profile::default()
        };
        let columns = columns.into_iter().map(|(column, _)| column).collect();
        Self { columns, policy, split, profile }
    }

    /// Has it keep a sample of the numbers in the columns at these positions.
    pub fn sampling(mut self, positions: impl Iterator<Item = usize>) -> Self {
        self.profile.sample = RowSample::of(positions);
        self
    }

    /// Has its vocabularies keep within limits.
    pub fn limiting(mut self, limits: Limits) -> Self {
        self.profile.columns.iter_mut().for_each(|column| column.set_limits(limits));
        self
    }

    /// As [`Profile::values_mut`].
    pub fn values_mut(&mut self, position: usize) -> Option<&mut ValueProfile> {
        self.profile.values_mut(position)
    }

    /// Returns whether it is worth reading on. Bad data is noted in the profile and is no error
    /// here, where Spark would only try the task again.
    pub fn observe(&mut self, block: &Block) -> Result<bool> {
        match self.try_observe(block) {
            Err(Error::Invalid(fault)) => drop(self.profile.fault.get_or_insert(fault)),
            other => other?,
        }
        Ok(self.profile.fault.is_none())
    }

    /// What was learned.
    pub fn finish(&mut self) -> Profile {
        let mut profile = take(&mut self.profile);
        if profile.fault.is_some() {
            profile.columns.fill(ColumnProfile::Nothing);
        }
        profile
    }

    fn try_observe(&mut self, block: &Block) -> Result<()> {
        let (kept, held_out) = (self.kept_rows(block)?, self.split.held_out(block)?);
        let trained: Vec<bool> =
            kept.iter().zip(&held_out).map(|(&kept, &held)| kept && !held).collect();
        let count = |flags: &[bool]| flags.iter().filter(|&&flag| flag).count() as u64;
        let (profile, shard) = (&mut self.profile, block.tag().shard as usize);
        profile.shard_rows[shard] += count(&trained);
        profile.shard_sizes[shard] += block.rows() as u64;
        profile.shard_checksums[shard] =
            profile.shard_checksums[shard].wrapping_add(block.checksum());
        profile.rows_digest = profile.rows_digest.wrapping_add(block.rows_digest()?);
        profile.validation_rows += count(&kept) - count(&trained);
        profile.skipped_rows += block.rows() as u64 - count(&kept);

        profile.search.observe(block, &trained)?;
        profile.sample.observe(block, &trained)?;
        for (position, column) in self.columns.iter().enumerate() {
            if let Some(kind) = profile.columns[position].kind_mut() {
                let (array, policy) = (block.column(position)?, column.policy(self.policy));
                let sample =
                    Sample { block, array, column, policy, kept: &kept, trained: &trained };
                match (kind.observe(&sample), &mut profile.surveys[position]) {
                    (Err(Error::Invalid(_)), Some(survey)) if !column.kind.is_scalar() => {
                        survey.is_ragged = true;
                        profile.columns[position] = ColumnProfile::Nothing;
                    }
                    (incomplete, survey) => {
                        profile.invalid[position].incomplete_rows += incomplete?;
                        if let (Some(survey), Kind::Number) = (survey, column.kind) {
                            survey.observe(&sample)?;
                        }
                    }
                }
            }
        }
        Ok(())
    }

    fn kept_rows(&mut self, block: &Block) -> Result<Vec<bool>> {
        let mut kept = vec![true; block.rows()];
        for (position, column) in self.columns.iter().enumerate() {
            let profile = &self.profile.columns[position];
            let is_imputed = column.policy(self.policy).imputes(column.role);
            let Some(kind) = profile.kind().filter(|_| !is_imputed) else {
                continue;
            };
            kind.screen(block.column(position)?, &mut |row, found| {
                if self.policy == HandleInvalid::Error {
                    let is_ragged = matches!(profile, ColumnProfile::Sequence(_));
                    let message = column.complain(&found(), block.place(row), is_ragged);
                    return Err(Error::invalid(message));
                }
                self.profile.invalid[position].skipped_rows += 1;
                kept[row] = false;
                Ok(())
            })?;
        }
        Ok(kept)
    }
}

/// Joins the partitions' profiles. Sums are taken in the order of the partitions whatever the order
/// of arrival, so that a fit can be repeated bit for bit.
#[derive(Default)]
pub struct Merger {
    merged: Profile,
    next: u32,
    early: BTreeMap<u32, Profile>,
}

impl Merger {
    /// Takes one partition's profile.
    pub fn add(&mut self, partition: u32, mut profile: Profile) {
        // Vocabularies and samples are large, and need not wait for their turn.
        self.merged.merge_columns(&mut profile, ColumnProfile::merges_in_any_order);
        self.merged.sample.merge(take(&mut profile.sample));
        self.early.insert(partition, profile);
        while let Some(profile) = self.early.remove(&self.next) {
            self.merged.merge_rest(profile);
            self.next += 1;
        }
    }

    /// The profile of the whole input.
    pub fn finish(&mut self) -> Profile {
        take(&mut self.early).into_values().for_each(|profile| self.merged.merge_rest(profile));
        let mut profile = take(&mut self.merged);
        if profile.fault.is_some() {
            profile.columns.fill(ColumnProfile::Nothing);
        }
        profile
    }
}
