//! Arrays of any length whose order matters: of numbers, of indexes or of categories.
//!
//! A row is its last steps, as one entry for each value. Values before those are never looked at, so
//! they cannot make a row invalid.

use std::ops::Range;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef};
use serde::{Deserialize, Serialize};

use super::categories::{self, Categories, UNSEEN};
use super::indexes::{Indexes, not_an_index};
use super::numbers::{Dense, MAX_WIDTH, check_known};
use super::{Choices, Encode, Encoding, Observe, Reject, Sample};
use crate::arithmetic::{Affine, index_word, is_index, is_valid};
use crate::cells::{Cell, Numbers, unexpected};
use crate::encoder::Writer;
use crate::{Column, Error, Moments, Result};

/// What the values of a sequence are.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[allow(missing_docs)]
pub enum Elements {
    Numbers,
    /// Into tables of at least this size.
    Indexes(usize),
    Categories,
}

/// How a network reads a sequence.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Steps {
    /// The values in a step.
    pub width: usize,
    /// The most steps that are kept of a row, unless that is left to the data.
    pub max_length: Option<usize>,
    /// What the values are.
    pub elements: Elements,
}

impl Steps {
    fn cut(&self, values: usize) -> usize {
        self.max_length.map_or(0, |most| values.saturating_sub(most.saturating_mul(self.width)))
    }

    /// The end of a row of numbers, unless it is null or is not made of whole steps.
    fn end<'a>(&self, numbers: &Numbers<'a>, row: usize) -> Option<End<'a>> {
        let fits = |cell: &Cell| cell.is_well_formed() && cell.width.is_multiple_of(self.width);
        numbers.cell(row).filter(fits).map(|cell| End { first: self.cut(cell.width), cell })
    }

    fn takes(&self, value: f64) -> bool {
        match self.elements {
            Elements::Indexes(size) => is_index(value, size),
            _ => is_valid(value),
        }
    }

    fn is_whole(&self, numbers: &Numbers, row: usize) -> bool {
        self.end(numbers, row).is_some_and(|End { cell, first }| {
            // The zeros of a sparse vector are valid, and there may be billions.
            cell.all_from(first, |value| self.takes(value))
        })
    }

    /// What a row that is not whole holds, for a message.
    fn fault(&self, numbers: &Numbers, row: usize) -> String {
        let Some(End { cell, first }) = self.end(numbers, row) else {
            return match numbers.cell(row).filter(Cell::is_well_formed) {
                Some(cell) => {
                    format!("{} values, which do not make steps of {}", cell.width, self.width)
                }
                None => numbers.fault(row).unwrap_or_default(),
            };
        };
        let mut found = numbers.fault_from(row, first);
        if let Elements::Indexes(size) = self.elements {
            cell.visit(|position, value| {
                if found.is_none() && position >= first && !is_index(value, size) {
                    found = Some(not_an_index(value, size));
                }
            });
        }
        found.unwrap_or_default()
    }

    /// The elements of lists of categories, and the end of each row among them unless it is null.
    fn categories(
        self,
        array: &dyn Array,
    ) -> Result<(ArrayRef, impl Fn(usize) -> Option<Range<usize>>)> {
        let lists = array.as_list_opt::<i32>().ok_or_else(|| unexpected(array.data_type()))?;
        let offsets = lists.value_offsets();
        // A piece of a block still has all of the block's elements.
        let (base, end) = (offsets[0] as usize, offsets[lists.len()] as usize);
        let range = move |row: usize| {
            let (start, end) = (offsets[row] as usize - base, offsets[row + 1] as usize - base);
            lists.is_valid(row).then(|| start + self.cut(end - start)..end)
        };
        Ok((lists.values().slice(base, end - base), range))
    }
}

/// The values of a row from `first` on.
struct End<'a> {
    cell: Cell<'a>,
    first: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Profile {
    steps: Steps,
    /// The most steps of any row. Held-out and skipped rows count too, since the encoder must cut
    /// none that was judged as a whole here.
    longest: usize,
    /// Of the training rows, where each step counts as a row.
    moments: Moments,
    pub(super) categories: categories::Profile,
}

impl Profile {
    pub fn new(steps: Steps) -> Self {
        Self { steps, longest: 0, moments: Moments::new(steps.width), categories: <_>::default() }
    }

    pub fn merges_in_any_order(&self) -> bool {
        self.steps.elements != Elements::Numbers
    }

    pub fn merge(&mut self, other: Self, name: &str) -> Option<String> {
        self.longest = self.longest.max(other.longest);
        self.moments.merge(other.moments);
        self.categories.merge(other.categories, name)
    }

    fn note_length(&mut self, values: usize, column: &Column) -> Result<()> {
        let Steps { width, max_length, .. } = self.steps;
        self.longest = self.longest.max(values / width);
        let steps = max_length.unwrap_or(self.longest);
        if steps.saturating_mul(width) <= MAX_WIDTH {
            return Ok(());
        }
        Err(Error::invalid(format!(
            "The sequence of the column '{}' has up to {steps} steps of {width} values; the limit \
             is {MAX_WIDTH} values. Give it a smaller max_length.",
            column.name
        )))
    }

    fn observe_numbers(&mut self, sample: &Sample) -> Result<u64> {
        let (numbers, steps, mut incomplete) = (Numbers::new(sample.array)?, self.steps, 0);
        for (row, &trained) in sample.trained.iter().enumerate() {
            let end = steps.end(&numbers, row);
            self.note_length(end.as_ref().map_or(0, |end| end.cell.width), sample.column)?;
            incomplete += u64::from(trained && !steps.is_whole(&numbers, row));
            if let Some(End { cell, first }) = end.filter(|_| trained)
                && steps.elements == Elements::Numbers
            {
                self.moments.observe_steps(&cell, first);
            }
        }
        Ok(incomplete)
    }

    fn observe_categories(&mut self, sample: &Sample) -> Result<u64> {
        let (values, range) = self.steps.categories(sample.array)?;
        let (mut counted, mut nulls) = (vec![false; values.len()], 0);
        for (row, &trained) in sample.trained.iter().enumerate() {
            nulls += u64::from(trained && range(row).is_none());
            let range = range(row).unwrap_or_default();
            self.note_length(range.len(), sample.column)?;
            counted[range].fill(trained);
        }
        self.categories.note(&values, &counted, sample.column)?;
        Ok(nulls)
    }
}

impl Observe for Profile {
    fn screen(&self, array: &dyn Array, reject: &mut Reject) -> Result<()> {
        if self.steps.elements == Elements::Categories {
            let mut nulls = (0..array.len()).filter(|&row| array.is_null(row));
            return nulls.try_for_each(|row| reject(row, &|| "a null".into()));
        }
        let numbers = Numbers::new(array)?;
        let mut invalid = (0..array.len()).filter(|&row| !self.steps.is_whole(&numbers, row));
        invalid.try_for_each(|row| reject(row, &|| self.steps.fault(&numbers, row)))
    }

    fn observe(&mut self, sample: &Sample) -> Result<u64> {
        match self.steps.elements {
            Elements::Categories => self.observe_categories(sample),
            _ => self.observe_numbers(sample),
        }
    }

    fn encoding(&self, column: &Column, _: Choices) -> Result<Encoding> {
        if self.longest == 0 {
            let name = &column.name;
            return Err(Error::invalid(format!(
                "The column '{name}' is null or empty in every row, or never holds whole steps of \
                 width {}.",
                self.steps.width
            )));
        }
        let step = match self.steps.elements {
            Elements::Numbers => {
                let positions = self.moments.statistics();
                check_known(column, &positions)?;
                let means = positions.iter().map(|position| position.mean).collect();
                Step::Dense(Dense { means, factors: None })
            }
            Elements::Indexes(size) => Step::Indexes(Indexes { width: self.steps.width, size }),
            Elements::Categories => Step::Categories(self.categories.categories(column, None)),
        };
        let max_length = self.steps.max_length.unwrap_or(self.longest);
        Ok(Encoding::Sequence(Sequence { max_length, step }))
    }
}

/// How one step is encoded: as a row of that kind would be.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "encoding", rename_all = "snake_case")]
#[allow(missing_docs)]
pub enum Step {
    Dense(Dense),
    Indexes(Indexes),
    Categories(Categories),
}

/// The last steps of a row. A null row, and one that is not made of whole steps, is imputed as an
/// empty one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Sequence {
    /// The most steps that are kept.
    pub max_length: usize,
    /// What is done to each.
    pub step: Step,
}

impl Sequence {
    /// The reading that it serves.
    pub fn steps(&self) -> Steps {
        let elements = match &self.step {
            Step::Dense(_) => Elements::Numbers,
            Step::Indexes(indexes) => Elements::Indexes(indexes.size),
            Step::Categories(_) => Elements::Categories,
        };
        Steps { width: self.step().width(), max_length: Some(self.max_length), elements }
    }

    fn step(&self) -> &dyn Encode {
        match &self.step {
            Step::Dense(step) => step,
            Step::Indexes(step) => step,
            Step::Categories(step) => step,
        }
    }

    /// `word` takes a value and its position in its step.
    fn encode_numbers(&self, writer: &mut Writer, word: impl Fn(usize, f64) -> f32) -> Result<()> {
        let (numbers, steps) = (Numbers::new(writer.array)?, self.steps());
        let encode = |row, entries: &mut Vec<[f32; 2]>| {
            let Some(End { cell, first }) = steps.end(&numbers, row) else { return false };
            let (mut whole, mut within) = (true, 0);
            cell.visit_all_from(first, |position, value| {
                whole &= steps.takes(value);
                entries.push([f32::from_bits(position as u32), word(within, value)]);
                within = if within + 1 == steps.width { 0 } else { within + 1 };
            });
            whole
        };
        writer.each_extent(encode, |row| steps.fault(&numbers, row))
    }

    fn encode_categories(&self, writer: &mut Writer) -> Result<()> {
        let (values, range) = self.steps().categories(writer.array)?;
        let (mut indexes, mut unseen) = (Vec::with_capacity(values.len()), 0);
        writer.lookup.indexes(&values, |_, index| indexes.push(index))?;
        let encode = |row, entries: &mut Vec<[f32; 2]>| {
            let Some(indexes) = range(row).map(|range| &indexes[range]) else { return false };
            unseen += u64::from(indexes.contains(&UNSEEN));
            entries.extend((0..).zip(indexes).map(|(at, &index)| [at, index].map(f32::from_bits)));
            true
        };
        writer.each_extent(encode, |_| "a null".into())?;
        writer.out.substitutions.unseen += unseen;
        Ok(())
    }
}

impl Encode for Sequence {
    fn width(&self) -> usize {
        self.max_length.saturating_mul(self.step().width())
    }

    fn is_sound(&self) -> bool {
        self.width() <= MAX_WIDTH && self.step().is_sound()
    }

    fn has_entries(&self) -> bool {
        true
    }

    fn bytes(&self) -> usize {
        self.step().bytes()
    }

    fn table_size(&self) -> Option<usize> {
        self.step().table_size()
    }

    fn affine(&self, position: usize) -> Option<Affine> {
        self.step().affine(position % self.step().width())
    }

    fn cut(&self, values: usize) -> usize {
        self.steps().cut(values)
    }

    fn encode(&self, writer: &mut Writer) -> Result<()> {
        match &self.step {
            Step::Dense(step) => self.encode_numbers(writer, |at, value| step.at(at).word(value)),
            Step::Indexes(step) => self.encode_numbers(writer, |_, x| index_word(x, step.size)),
            Step::Categories(_) => self.encode_categories(writer),
        }
    }
}
