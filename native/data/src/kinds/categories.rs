//! Categorical columns and their vocabularies.

use std::borrow::Cow;
use std::sync::Arc;

use ahash::{AHashMap, AHashSet};
use arrow_array::Array;
use arrow_array::cast::AsArray;
use arrow_array::types::{Int32Type, Int64Type};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::{Choices, Encode, Encoding, Observe, Reject, Sample};
use crate::cells::unexpected;
use crate::encoder::Writer;
use crate::{Collation, Column, Error, Result};

/// The most known values of one column.
pub const MAX_CATEGORIES: usize = 1_000_000;

/// The index of a value that a vocabulary lacks.
pub const UNSEEN: u32 = 0;
pub const NULL: u32 = 1;
pub const FIRST_KNOWN: u32 = 2;

pub enum Category<'a> {
    Integer(i64),
    Text(Cow<'a, str>),
}

pub fn visit<'a>(
    array: &'a dyn Array,
    mut visit: impl FnMut(usize, Option<Category<'a>>),
) -> Result<()> {
    macro_rules! each {
        ($array:expr, $category:expr) => {
            $array.iter().enumerate().for_each(|(row, value)| visit(row, value.map($category)))
        };
    }
    if let Some(array) = array.as_primitive_opt::<Int32Type>() {
        each!(array, |value| Category::Integer(value.into()));
    } else if let Some(array) = array.as_primitive_opt::<Int64Type>() {
        each!(array, Category::Integer);
    } else if let Some(array) = array.as_binary_opt::<i32>() {
        each!(array, |bytes| Category::Text(text(bytes)));
    } else {
        return Err(unexpected(array.data_type()));
    }
    Ok(())
}

/// Visits each row with a word that stands for its value, or for null.
pub fn visit_keys(array: &dyn Array, mut take: impl FnMut(usize, u64)) -> Result<()> {
    visit(array, |row, category| match category {
        None => take(row, i64::MIN as u64),
        Some(Category::Integer(value)) => take(row, value as u64),
        Some(Category::Text(text)) => take(row, xxh3_64(text.as_bytes())),
    })
}

/// Spark's strings need not be valid UTF-8. Each stray byte becomes a private character of its own,
/// so that strings which differ stay different.
fn text(bytes: &[u8]) -> Cow<'_, str> {
    let escape = |_| {
        let stray = |&byte: &u8| char::from_u32(0x10_ff00 + u32::from(byte));
        let chunks = bytes.utf8_chunks();
        chunks
            .flat_map(|chunk| chunk.valid().chars().chain(chunk.invalid().iter().filter_map(stray)))
            .collect()
    };
    str::from_utf8(bytes).map_or_else(escape, Cow::Borrowed)
}

/// The distinct values seen so far in a column. Booleans and dates come as integers.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Profile {
    integers: AHashSet<i64>,
    strings: AHashSet<String>,
    text_bytes: usize,
}

impl Profile {
    const MAX_TEXT_BYTES: usize = 64 << 20;

    /// Takes the values of an array that are counted.
    pub fn note(&mut self, array: &dyn Array, counted: &[bool], column: &Column) -> Result<()> {
        visit(array, |row, category| match category.filter(|_| counted[row]) {
            Some(Category::Integer(value)) => drop(self.integers.insert(value)),
            Some(Category::Text(text)) => self.insert_text(text),
            None => {}
        })?;
        self.excess(&column.name).map_or(Ok(()), |excess| Err(Error::invalid(excess)))
    }

    fn insert_text(&mut self, text: Cow<str>) {
        if !self.strings.contains(text.as_ref()) {
            self.text_bytes += text.len();
            self.strings.insert(text.into_owned());
        }
    }

    pub fn merge(&mut self, other: Self, name: &str) -> Option<String> {
        self.integers.extend(other.integers);
        other.strings.into_iter().for_each(|text| self.insert_text(text.into()));
        self.excess(name)
    }

    pub fn distinct(&self) -> usize {
        self.integers.len() + self.strings.len()
    }

    /// Why the column cannot be a category, if it has grown past the limits.
    fn excess(&self, column: &str) -> Option<String> {
        let excess = if self.distinct() > MAX_CATEGORIES {
            format!("{} distinct values", MAX_CATEGORIES)
        } else if self.text_bytes > Self::MAX_TEXT_BYTES {
            format!("{} MiB of distinct strings", Self::MAX_TEXT_BYTES >> 20)
        } else {
            return None;
        };
        Some(format!(
            "The categorical column '{column}' has more than {excess}, which is the limit. Leave \
             it out if it is an identifier, or hash it first, as with pmod(hash(column), 100000)."
        ))
    }

    pub fn stored(&self, column: &Column) -> Categories {
        fn sorted<T: Clone + Ord>(set: &AHashSet<T>) -> Vec<T> {
            let mut values: Vec<T> = set.iter().cloned().collect();
            values.sort_unstable();
            values
        }
        let vocabulary = if self.integers.is_empty() {
            Vocabulary::Strings(sorted(&self.strings))
        } else {
            Vocabulary::Integers(sorted(&self.integers))
        };
        Categories { vocabulary: vocabulary.collated(column.collation.as_ref()).into() }
    }
}

impl Observe for Profile {
    /// Null is a category too.
    fn screen(&self, _: &dyn Array, _: &mut Reject) -> Result<()> {
        Ok(())
    }

    fn observe(&mut self, sample: &Sample) -> Result<u64> {
        self.note(sample.array, sample.trained, sample.column).map(|()| 0)
    }

    fn encoding(&self, column: &Column, _: Choices) -> Result<Encoding> {
        Ok(Encoding::Categories(self.stored(column)))
    }
}

/// The index of a category.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Categories {
    /// The known values.
    pub vocabulary: Arc<Vocabulary>,
}

impl Encode for Categories {
    fn width(&self) -> usize {
        1
    }

    fn is_sound(&self) -> bool {
        true
    }

    fn bytes(&self) -> usize {
        match &*self.vocabulary {
            Vocabulary::Integers(values) => 40 * values.len(),
            Vocabulary::Strings(values) => values.iter().map(|value| 128 + 2 * value.len()).sum(),
        }
    }

    fn table_size(&self) -> Option<usize> {
        Some(self.vocabulary.size())
    }

    fn vocabulary(&self) -> Option<&Vocabulary> {
        Some(&self.vocabulary)
    }

    fn encode(&self, writer: &mut Writer) -> Result<()> {
        let (offset, stride) = (writer.slot.offset, writer.stride);
        let (words, counts) = (&mut writer.out.rows.words[..], &mut writer.out.substitutions);
        writer.lookup.indexes(writer.array, |row, index| {
            words[row * stride + offset] = f32::from_bits(index);
            counts.unseen += u64::from(index == UNSEEN);
        })
    }
}

/// A column's known values, in order. Index 0 stands for an unseen value, 1 for null, and the known
/// values follow.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[allow(missing_docs)]
pub enum Vocabulary {
    Integers(Vec<i64>),
    Strings(Vec<String>),
}

impl Vocabulary {
    /// With only the first of the strings that are equal under the collation.
    fn collated(mut self, collation: Option<&Collation>) -> Self {
        if let (Vocabulary::Strings(values), Some(collation)) = (&mut self, collation) {
            let mut keys = AHashSet::new();
            values.retain(|value| keys.insert(collation.key(value).into_owned()));
        }
        self
    }

    /// The number of indexes.
    pub fn size(&self) -> usize {
        FIRST_KNOWN as usize
            + match self {
                Vocabulary::Integers(values) => values.len(),
                Vocabulary::Strings(values) => values.len(),
            }
    }
}

/// A vocabulary in the form for looking values up.
#[derive(Debug, Default)]
pub struct Lookup {
    integers: AHashMap<i64, u32>,
    strings: AHashMap<String, u32>,
    /// For a string that is not known in its very spelling: the indexes by the collation's keys.
    collated: Option<(Collation, AHashMap<String, u32>)>,
}

impl Lookup {
    pub fn new(vocabulary: &Vocabulary, collation: Option<&Collation>) -> Self {
        let mut lookup = Self::default();
        match vocabulary {
            Vocabulary::Integers(values) => {
                lookup.integers.extend(values.iter().copied().zip(FIRST_KNOWN..))
            }
            Vocabulary::Strings(values) => {
                lookup.strings.extend(values.iter().cloned().zip(FIRST_KNOWN..));
                lookup.collated = collation.map(|collation| {
                    let mut keys = AHashMap::new();
                    for (value, index) in values.iter().zip(FIRST_KNOWN..) {
                        keys.entry(collation.key(value).into_owned()).or_insert(index);
                    }
                    (collation.clone(), keys)
                });
            }
        }
        lookup
    }

    /// Visits each row with its index.
    pub fn indexes(&self, array: &dyn Array, mut take: impl FnMut(usize, u32)) -> Result<()> {
        visit(array, |row, category| {
            let index = match category {
                None => Some(&NULL),
                Some(Category::Integer(value)) => self.integers.get(&value),
                Some(Category::Text(text)) => self.strings.get(text.as_ref()).or_else(|| {
                    let (collation, keys) = self.collated.as_ref()?;
                    keys.get(collation.key(&text).as_ref())
                }),
            };
            take(row, index.copied().unwrap_or(UNSEEN));
        })
    }
}
