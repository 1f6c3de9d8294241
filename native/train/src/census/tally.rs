//! The tasks' side of a census. What passes between them are *records*: a value's key and count as
//! u64, then its length as u32 and its bytes.

use std::collections::{BTreeMap, HashMap};

use roundel_data::{Block, Categories, Category, Profiler};
use roundel_model::parts::Files;
use roundel_model::vocabulary::Values;

use super::{Answer, Census, Cut};
use crate::{Result, Spec};

/// The distinct values that a counter holds before it hands them on.
const MOST_HELD: usize = 1 << 19;

/// Counts the values in some blocks, as the profile would have.
pub struct Counter {
    census: Census,
    profiler: Profiler,
}

impl Counter {
    /// One that has seen no rows.
    pub fn new(spec: &Spec, census: Census) -> Result<Self> {
        let mut profiler = spec.profiler(census.shards)?;
        for &position in census.groups.iter().flat_map(|group| &group.positions) {
            profiler.values_mut(position).expect("the census has chosen it").keep_all();
        }
        Ok(Self { census, profiler })
    }

    /// Returns whether it is time to drain it.
    pub fn observe(&mut self, block: &Block) -> Result<bool> {
        self.profiler.observe(block)?;
        let positions = self.census.groups.iter().flat_map(|group| &group.positions);
        let held = positions.filter_map(|&at| Some(self.profiler.values_mut(at)?.distinct()));
        Ok(held.sum::<usize>() >= MOST_HELD)
    }

    /// The records for each partition since the last call.
    pub fn drain(&mut self) -> Vec<Vec<u8>> {
        let mut partitions = vec![Vec::new(); self.census.partitions()];
        for group in &self.census.groups {
            for &position in &group.positions {
                let values = self.profiler.values_mut(position).expect("it is counted").drain();
                for (value, count) in values.iter() {
                    let (key, bytes) = (value.key(group.collation()), value.bytes());
                    let records = &mut partitions[group.partition_of(key)];
                    records.extend([key, count].map(u64::to_le_bytes).as_flattened());
                    records.extend((bytes.len() as u32).to_le_bytes());
                    records.extend_from_slice(&bytes);
                }
            }
        }
        partitions
    }
}

/// Sums the records of one partition.
pub struct Tally {
    census: Census,
    partition: usize,
    /// By key: the count, and the first of the spellings.
    values: HashMap<u64, (u64, Box<[u8]>)>,
}

impl Tally {
    /// One that has no records.
    pub fn new(census: Census, partition: usize) -> Self {
        Self { census, partition, values: HashMap::new() }
    }

    /// Takes what a counter has drained.
    pub fn add(&mut self, mut records: &[u8]) {
        while let Some((head, rest)) = records.split_first_chunk::<20>() {
            let [key, count]: [u64; 2] = bytemuck::pod_read_unaligned(&head[..16]);
            let len: u32 = bytemuck::pod_read_unaligned(&head[16..]);
            let (bytes, rest) = rest.split_at(len as usize);
            let (sum, first) = self.values.entry(key).or_insert_with(|| (0, bytes.into()));
            *sum += count;
            if bytes < &**first {
                *first = bytes.into();
            }
            records = rest;
        }
    }

    /// Its counts before the cut is decided, and afterwards the values that stay. Any earlier files
    /// must be in the folder, where its own gets the name.
    pub fn finish(&mut self, files: &mut dyn Files, folder: &str, name: &str) -> Result<Answer> {
        let Self { census, partition, values } = self;
        let group = census.groups.iter().find(|group| group.partitions.contains(partition));
        let group = group.expect("each partition is a group's");
        for value in group.earlier.iter().flat_map(|earlier| earlier.vocabulary.iter()) {
            values.remove(&value.key(group.collation()));
        }
        for file in group.earlier_files() {
            let [first, last] = file.keys.map(|key| group.partition_of(key));
            if (first..=last).contains(partition) && !values.is_empty() {
                for key in Values::read(files, folder, file)?.keys {
                    values.remove(&key);
                }
            }
        }
        let Some(Cut { count: least, ties, in_files, .. }) = &group.cut else {
            let mut counts = BTreeMap::<u64, (usize, usize)>::new();
            for (count, bytes) in values.values() {
                let sum = counts.entry(*count).or_default();
                *sum = (sum.0 + 1, sum.1 + bytes.len());
            }
            return Ok(Answer::Counts(counts));
        };

        let mut kept = Vec::from_iter(values.drain().filter(|(_, (count, _))| count >= least));
        kept.sort_unstable_by_key(|(key, _)| *key);
        let mut tied = 0..ties[*partition - group.partitions.start];
        kept.retain(|(_, (count, _))| count > least || tied.next().is_some());
        if *in_files {
            let mut all = Values::default();
            kept.iter().for_each(|(key, (_, bytes))| all.push(*key, bytes));
            return Ok(Answer::Written(all.write(files, folder, name)?));
        }
        let is_text = group.first.kind.is_text();
        let listed = kept.iter().filter_map(|(_, (_, bytes))| Category::from_bytes(bytes, is_text));
        let listed = Categories::empty(0, None).with_listed(listed.collect());
        Ok(Answer::Listed(std::sync::Arc::unwrap_or_clone(listed.vocabulary)))
    }
}
