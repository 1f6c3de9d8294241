//! What other languages learn of a model without its weights and vocabularies passing to them whole.

use std::ops::Range;

use roundel_data::{Encoding, FIRST_KNOWN, Vocabulary};
use serde_json::{Value, json};

use crate::{Manifest, Model};

impl Model {
    /// The model outline of docs/formats.md: its content without the encodings.
    pub fn outline(&self) -> Value {
        let mut outline =
            self.content_with(&Manifest { fields: Vec::new(), ..self.manifest.clone() });
        let fields = self.fields().iter().map(|field| {
            let rows = match &field.encoding {
                Encoding::HashedCategories(_) => "buckets",
                encoding if encoding.vocabulary().is_some() => "values",
                _ => "indexes",
            };
            json!({"column": field.column, "rows": rows})
        });
        outline["manifest"]["fields"] = fields.collect();
        outline
    }

    /// What some rows of a table stand for, if it is read by the nth field. It is null for a row
    /// that is no single value's.
    pub fn values(&self, field: usize, rows: Range<usize>) -> Value {
        let encoding = &self.fields()[field].encoding;
        let value = |row: usize| {
            let place = row.checked_sub(FIRST_KNOWN as usize);
            match encoding.vocabulary() {
                Some(Vocabulary::Integers(all)) => json!(place.and_then(|place| all.get(place))),
                Some(Vocabulary::Strings(all)) => json!(place.and_then(|place| all.get(place))),
                None if matches!(encoding, Encoding::HashedCategories(_)) => Value::Null,
                None => json!(row),
            }
        };
        rows.map(value).collect()
    }
}
