//! Chooses the encoding of the features and the row weights.

use roundel_data::{Encoding, Field, Moments, Profile, Role};

use crate::error::invalid;
use crate::spec::Use;
use crate::{Result, Spec};

/// A column is kept sparse from this width, if at most this share of it is set. That goes by its
/// values and not by how they were stored, so dense and sparse twins give the same model.
const SPARSE_WIDTH: usize = 1024;
const SPARSE_SHARE: f64 = 0.1;

/// The columns that the network reads, numbers first.
pub fn inputs(spec: &Spec, profile: &Profile) -> Result<Vec<Field>> {
    let mut fields = Vec::new();
    for (source, column) in spec.inputs() {
        let shape = || profile.shape(source, column, spec.handle_invalid);
        let encoding = match spec.use_of(column)? {
            Use::Ignored => continue,
            Use::Categories => Encoding::Categories { vocabulary: profile.vocabulary(source) },
            Use::Indexes(size) => Encoding::Indexes { width: shape()?.width, size },
            Use::Numbers => numbers(spec, &shape()?.moments),
        };
        fields.push(Field { column: column.clone(), source, encoding });
    }
    fields.sort_by_key(|field| !matches!(field.encoding, Encoding::Dense { .. }));
    Ok(fields)
}

fn numbers(spec: &Spec, moments: &Moments) -> Encoding {
    let (means, deviations) = moments.means_and_deviations();
    // What never varied in training has nothing to say later either.
    let inverse = |scale: f64| if scale > 0.0 { 1.0 / scale } else { 0.0 };
    let factors = |scales: Vec<f64>| {
        spec.network.is_none().then(|| scales.into_iter().map(inverse).collect())
    };
    let is_also_label = spec.labels().next().is_none();
    let width = means.len();
    if width >= SPARSE_WIDTH
        && moments.values_set() <= SPARSE_SHARE * width as f64
        && !is_also_label
    {
        // Centring would fill in the zeros, and a rare word's deviation is tiny.
        Encoding::Sparse { means, factors: factors(moments.magnitudes()) }
    } else {
        Encoding::Dense { means, factors: factors(deviations) }
    }
}

/// Row weights are scaled to a mean of 1, so that their unit does not act as a learning rate.
pub fn row_weight(spec: &Spec, profile: &Profile) -> Result<Option<Field>> {
    let Some((source, column)) = spec.with_role(&[Role::Weight]).next() else { return Ok(None) };
    let (name, shape) = (&column.name, profile.shape(source, column, spec.handle_invalid)?);
    if let Some((least, _)) = shape.range.filter(|(least, _)| *least < 0.0) {
        return Err(invalid!(
            "The weight column '{name}' must not be negative, but holds {least}."
        ));
    }
    let mean = shape.moments.means_and_deviations().0[0];
    if mean <= 0.0 {
        return Err(invalid!(
            "Training stopped before step 1: the weight column '{name}' is zero in every training \
             row, so there is nothing to learn from."
        ));
    }
    let encoding = Encoding::Dense { means: vec![0.0], factors: Some(vec![1.0 / mean]) };
    Ok(Some(Field { column: column.clone(), source, encoding }))
}
