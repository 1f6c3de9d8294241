//! Strings or integers that were chosen by their type. Their profile decides whether they are
//! categories, of which rare ones are pooled and very many are hashed, or text, or ids.

use std::borrow::Cow;
use std::mem::take;

use arrow_array::Array;
use serde::{Deserialize, Serialize};

use super::buckets::{BUCKETS, Counts, Known, least_rows};
use super::categories::{Category, FIRST_KNOWN, NULL, UNSEEN, visit};
use super::selection::{Exact, Limits};
use super::words::{self, Tokenizer};
use super::{Categories, Choices, Encode, Encoding, Observe, Reject, Sample, text};
use crate::encoder::Writer;
use crate::sketch::Sketch;
use crate::{Collation, Column, Objection, Result};

/// Beyond either of these, values are hashed.
const MOST_VALUES: usize = 100_000;
const MOST_TEXT_BYTES: usize = 8 << 20;
/// The most rows of a table of hashed values.
const MOST_BUCKETS: u32 = 1 << 18;
/// In fewer rows, a category may well have a value for each.
const LEAST_ROWS_FOR_IDS: u64 = 20;

/// What is kept of values that are too many to keep. It is the same whenever they became so.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Hashes {
    buckets: Counts,
    distinct: Sketch,
    /// The rows that have any words, and those words.
    worded: u64,
    words: u64,
    /// Of the values of several words only, so that ids cost little.
    text: text::Profile,
}

impl Hashes {
    fn add<'a>(
        &mut self,
        values: impl Iterator<Item = (Category<'a>, u64)>,
        collation: Option<&Collation>,
    ) {
        let mut tokenizer = Tokenizer::default();
        for (value, rows) in values {
            let hash = value.key(collation);
            self.buckets.add(hash as u32 % BUCKETS, rows);
            self.distinct.insert(hash, 0.0);
            let Category::Text(text) = value else { continue };
            let words = words::count(&text);
            self.worded += rows * words.min(1);
            self.words += rows * words;
            if words > 1 {
                self.text.add(&text, rows, &mut tokenizer);
            }
        }
    }

    fn merge(&mut self, other: Self) {
        self.buckets.merge(other.buckets);
        self.distinct.merge(other.distinct);
        self.worded += other.worded;
        self.words += other.words;
        self.text.merge(other.text);
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Profile {
    collation: Option<Collation>,
    pub(super) limits: Limits,
    /// The rows that are not null.
    rows: u64,
    nulls: u64,
    /// Empty once there are hashes.
    exact: Exact,
    hashes: Option<Box<Hashes>>,
}

impl Profile {
    pub fn merge(&mut self, other: Self) {
        self.collation = self.collation.take().or(other.collation);
        self.limits = self.limits.or(other.limits);
        self.rows += other.rows;
        self.nulls += other.nulls;
        other.exact.iter().for_each(|(value, rows)| self.exact.add(value, rows));
        if let Some(theirs) = other.hashes {
            self.hashes.get_or_insert_default().merge(*theirs);
        }
        self.limit();
    }

    fn limit(&mut self) {
        let is_large = self.exact.len() > MOST_VALUES || self.exact.text_bytes > MOST_TEXT_BYTES;
        if is_large || self.hashes.is_some() {
            let hashes = self.hashes.get_or_insert_default();
            hashes.add(take(&mut self.exact).iter(), self.collation.as_ref());
        }
    }

    /// The share of the rows that train the slot of unseen values, as far as that is known.
    pub fn pooled_share(&self) -> f64 {
        if self.hashes.is_some() {
            return 1.0;
        }
        let exact = self.exact.collated(self.collation.as_ref());
        let pooled = self.rows - exact.rows_of_common(self.least_rows());
        pooled as f64 / (self.rows + self.nulls).max(1) as f64
    }

    fn least_rows(&self) -> u64 {
        self.limits.min_count.unwrap_or(least_rows(self.rows + self.nulls))
    }

    /// Its vocabulary, after an earlier one. Values that have been hashed add nothing.
    pub fn categories(&self, earlier: Option<&Categories>) -> Categories {
        self.exact.select(earlier, (self.least_rows(), self.limits), self.collation.as_ref())
    }

    /// The profile of its words, if it is text: values of several words, of which many are rare.
    fn as_text(&self) -> Option<Cow<'_, text::Profile>> {
        if let Some(hashes) = &self.hashes {
            let is_text = hashes.worded > 0 && hashes.words >= 2 * hashes.worded;
            return is_text.then_some(Cow::Borrowed(&hashes.text));
        }
        let (mut worded, mut words, mut rare) = (0, 0, 0);
        for (text, &rows) in &self.exact.strings {
            let count = words::count(text);
            worded += rows * count.min(1);
            words += rows * count;
            rare += if rows < 3 { rows * count.min(1) } else { 0 };
        }
        let is_varied = match self.exact.len() {
            0..10 => false,
            10..100 => 5 * rare >= worded,
            _ => 5 * rare >= worded || words >= 3 * worded,
        };
        (worded > 0 && words >= 2 * worded && is_varied).then(|| {
            let (mut profile, mut tokenizer) = (text::Profile::default(), Tokenizer::default());
            self.exact.strings.iter().for_each(|(text, &n)| profile.add(text, n, &mut tokenizer));
            Cow::Owned(profile)
        })
    }

    fn hashed(&self, hashes: &Hashes) -> HashedCategories {
        let (least, most) = (self.least_rows(), MOST_BUCKETS as usize);
        let (mut buckets, mut known) = (BUCKETS, hashes.buckets.common(least, most + 1));
        if known.0.len() > most {
            buckets = MOST_BUCKETS;
            known = hashes.buckets.folded(buckets).common(least, most);
        }
        if let Some(size) = self.limits.max_size.filter(|&size| size < known.0.len()) {
            known = hashes.buckets.folded(buckets).common(least, size);
        }
        HashedCategories { buckets, known, collation: self.collation.clone() }
    }
}

impl Observe for Profile {
    fn screen(&self, _: &dyn Array, _: &mut Reject) -> Result<()> {
        Ok(())
    }

    fn observe(&mut self, sample: &Sample) -> Result<u64> {
        self.collation.clone_from(&sample.column.collation);
        visit(sample.array, |row, value| match value {
            _ if !sample.trained[row] => {}
            None => self.nulls += 1,
            Some(value) => {
                self.rows += 1;
                self.exact.add(value, 1);
            }
        })?;
        self.limit();
        Ok(0)
    }

    fn objection(&self) -> Option<Objection> {
        if self.rows == 0 {
            return Some(Objection::Empty);
        }
        if let Some(text) = self.as_text() {
            return text.objection();
        }
        // Whether a row has a value at all may tell much.
        if 4 * self.nulls >= self.rows {
            return None;
        }
        if let Some(hashes) = &self.hashes {
            let is_id = hashes.distinct.distinct() >= 0.85 * self.rows as f64;
            return is_id.then_some(Objection::Identifier);
        }
        let exact = self.exact.collated(self.collation.as_ref());
        if exact.len() == 1 && self.nulls == 0 {
            Some(Objection::Constant)
        } else if self.rows >= LEAST_ROWS_FOR_IDS && 20 * exact.rows_of_common(2) < self.rows {
            Some(Objection::Identifier)
        } else {
            (exact.rows_of_common(self.least_rows()) == 0).then_some(Objection::Rare)
        }
    }

    fn encoding(&self, _: &Column, _: Choices) -> Result<Encoding> {
        Ok(match (self.as_text(), &self.hashes) {
            (Some(text), _) => Encoding::Text(text.stored()),
            (None, Some(hashes)) => Encoding::HashedCategories(self.hashed(hashes)),
            (None, None) => Encoding::Categories(self.categories(None)),
        })
    }
}

/// The index of a category's bucket. As in a vocabulary, 0 is for all others and 1 for null.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct HashedCategories {
    /// How many buckets the values are hashed into.
    pub buckets: u32,
    /// Those that have a row of their own.
    pub known: Known,
    /// That of the fit, which decides the hashes whatever collation is scored.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub collation: Option<Collation>,
}

impl Encode for HashedCategories {
    fn width(&self) -> usize {
        1
    }

    fn is_sound(&self) -> bool {
        self.buckets > 0 && self.known.is_sound()
    }

    fn bytes(&self) -> usize {
        4 * self.known.size()
    }

    fn table_size(&self) -> Option<usize> {
        Some(self.known.size())
    }

    fn encode(&self, writer: &mut Writer) -> Result<()> {
        let (offset, stride) = (writer.slot.offset, writer.stride);
        let (words, counts) = (&mut writer.out.rows.words[..], &mut writer.out.substitutions);
        visit(writer.array, |row, value| {
            let index = value.map_or(NULL, |value| {
                let bucket = value.key(self.collation.as_ref()) as u32 % self.buckets;
                self.known.place(bucket).map_or(UNSEEN, |place| FIRST_KNOWN + place as u32)
            });
            words[row * stride + offset] = f32::from_bits(index);
            counts.unseen += u64::from(index == UNSEEN);
        })
    }
}
