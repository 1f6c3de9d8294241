//! The record of an epoch, from its sums.

pub use roundel_model::history::Record;
use serde_json::Value;

use crate::metrics::Tally;

/// `validation` is left out if it has no rows. An undefined figure becomes null.
pub fn record(epoch: u64, training: &Tally, validation: &Tally, seconds: f64) -> Record {
    let mut record = Record::from_iter([("epoch".into(), epoch.into())]);
    let mut put = |name: &str, value: Value, held_out: Value| {
        record.insert(name.into(), value);
        if validation.rows() > 0 {
            record.insert(format!("val_{name}"), held_out);
        }
    };
    put("loss", training.loss().into(), validation.loss().into());
    for ((name, value), (_, held_out)) in training.metrics().zip(validation.metrics()) {
        put(name, value.into(), held_out.into());
    }
    let rankings = validation.rankings().filter(|_| validation.rows() > 0);
    record.extend(rankings.map(|(name, value)| (format!("val_{name}"), value.into())));
    record.extend([("rows".into(), training.rows().into()), ("seconds".into(), seconds.into())]);
    record
}
