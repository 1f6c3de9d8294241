//! Counts a column's values, and chooses those that get a row of their own.

use std::borrow::Cow;

use ahash::AHashMap;
use serde::{Deserialize, Serialize};

use super::categories::{Categories, Category, Lookup, MAX_CATEGORIES};
use crate::Collation;

/// What the user has asked of all vocabularies.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Limits {
    /// How often a value must occur in the training rows.
    pub min_count: Option<u64>,
    /// The most values that are known.
    pub max_size: Option<usize>,
    /// The rows that all other values share.
    pub hash_buckets: Option<u32>,
    /// Set if there is a store: the most values that stay out of its files.
    pub max_listed: Option<usize>,
}

impl Limits {
    /// Whether values that are too many for a profile will be counted apart, and are no error.
    pub fn counts_apart(&self) -> bool {
        self.max_listed.is_some() || self.min_count.is_some() || self.max_size.is_some()
    }

    /// The most values that a profile holds of one column, and that a census lists.
    pub fn most_listed(&self) -> usize {
        self.max_listed.unwrap_or(usize::MAX).min(MAX_CATEGORIES)
    }

    /// The buckets of a new vocabulary: unless the user has said, one for ten values that a limit has
    /// left out, but no more than there are known values.
    pub fn buckets(&self, known: usize, left_out: usize) -> u32 {
        let is_limited = self.min_count.is_some() || self.max_size.is_some();
        self.hash_buckets.unwrap_or(if is_limited { (left_out / 10).min(known) as u32 } else { 0 })
    }

    /// How many values a vocabulary may still take.
    pub fn room(&self, earlier: Option<&Categories>) -> usize {
        self.max_size.unwrap_or(usize::MAX).saturating_sub(earlier.map_or(0, Categories::known))
    }

    /// These, unless they are those of a profile that has seen nothing.
    pub(super) fn or(self, other: Self) -> Self {
        if self == Self::default() { other } else { self }
    }
}

/// How often each value has occurred.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Exact {
    integers: AHashMap<i64, u64>,
    pub(super) strings: AHashMap<String, u64>,
    pub(super) text_bytes: usize,
}

impl Exact {
    pub(super) fn add(&mut self, value: Category, rows: u64) {
        match value {
            Category::Integer(value) => *self.integers.entry(value).or_default() += rows,
            Category::Text(text) => match self.strings.get_mut(text.as_ref()) {
                Some(count) => *count += rows,
                None => {
                    self.text_bytes += text.len();
                    self.strings.insert(text.into_owned(), rows);
                }
            },
        }
    }

    /// In no order.
    pub fn iter(&self) -> impl Iterator<Item = (Category<'_>, u64)> {
        let integers = self.integers.iter().map(|(&value, &n)| (Category::Integer(value), n));
        integers.chain(self.strings.iter().map(|(text, &n)| (Category::Text(text.into()), n)))
    }

    pub(super) fn len(&self) -> usize {
        self.integers.len() + self.strings.len()
    }

    /// With the strings that are equal under the collation joined, under the first spelling.
    pub(super) fn collated(&self, collation: Option<&Collation>) -> Cow<'_, Self> {
        let Some(collation) = collation else { return Cow::Borrowed(self) };
        let mut joined = AHashMap::<_, (&String, u64)>::new();
        for (text, rows) in &self.strings {
            let (first, count) = joined.entry(collation.key(text)).or_insert((text, 0));
            (*first, *count) = (text.min(*first), *count + rows);
        }
        let strings = joined.into_values().map(|(text, rows)| (text.clone(), rows)).collect();
        Cow::Owned(Self { strings, integers: self.integers.clone(), text_bytes: 0 })
    }

    /// The rows whose value is in at least so many.
    pub(super) fn rows_of_common(&self, least: u64) -> u64 {
        self.iter().map(|(_, rows)| rows).filter(|&rows| rows >= least).sum()
    }

    /// A vocabulary of the commonest values that have occurred `least` times, after an earlier one's.
    /// Among equally common values the lower keys win.
    pub(super) fn select(
        &self,
        earlier: Option<&Categories>,
        (least, limits): (u64, Limits),
        collation: Option<&Collation>,
    ) -> Categories {
        let counts = self.collated(collation);
        let known = earlier.map(|earlier| Lookup::new(earlier, collation)).unwrap_or_default();
        let is_chosen = |(value, rows): &(Category, u64)| *rows >= least && !known.lists(value);
        let mut chosen = Vec::from_iter(counts.iter().filter(is_chosen));
        let most = MAX_CATEGORIES.saturating_sub(earlier.map_or(0, Categories::known));
        let room = limits.room(earlier).min(most);
        if chosen.len() > room {
            chosen.sort_by_cached_key(|(value, rows)| (!rows, value.key(collation)));
            chosen.truncate(room);
        }
        let buckets = limits.buckets(chosen.len(), counts.len() - chosen.len());
        let start = earlier.cloned().unwrap_or_else(|| Categories::empty(buckets, collation));
        start.with_listed(chosen.into_iter().map(|(value, _)| value).collect())
    }
}
