//! Tables with a learned vector for each index.

use serde::{Deserialize, Serialize};

use super::{Checked, Layer, Op, Scope, at_least_one, require};
use crate::ir::Value;
use crate::params::Initializer;
use crate::{Arithmetic, Function};

/// Beyond this, float32 skips whole numbers.
const MAX_COMPUTED_INDEXES: usize = 1 << 24;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Embedding {
    pub width: usize,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub size: Option<usize>,
    #[serde(default)]
    pub l2: f64,
}

impl Layer for Embedding {
    fn weights(&self) -> Vec<&'static str> {
        vec!["table"]
    }

    fn l2(&self) -> f64 {
        self.l2
    }

    fn check(&self) -> Checked {
        at_least_one("width", self.width)?;
        at_least_one("size", self.size.unwrap_or(1))
    }

    fn lower<'g>(&self, scope: &mut Scope<'_, 'g>, inputs: &[Value<'g>]) -> Checked<Value<'g>> {
        scope.builder().require(self.size.is_some(), || "the size is not known".into());
        let (x, size) = (inputs[0], self.size.unwrap_or(1));
        let table = scope.weight("table", &[size, self.width], Initializer::SMALL);
        let leading = if x.shape() == [1] { Vec::new() } else { x.shape() };
        super::axes::few_enough("its result", leading.len() + 1)?;
        let look_up =
            |indexes| table.gather(indexes).reshape(&[&leading[..], &[self.width]].concat());
        // A column that an embedding reads comes as indexes, which are already checked.
        if matches!(scope.source(), Op::Input(_) | Op::Sequence(_)) {
            return Ok(look_up(x));
        }
        let is_exact = matches!(scope.source(), Op::Constant(constant)
            if constant.values.iter().all(|&index| index < MAX_COMPUTED_INDEXES as f32));
        require(size <= MAX_COMPUTED_INDEXES || is_exact, || {
            format!(
                "a table of more than {MAX_COMPUTED_INDEXES} rows must come straight after an input"
            )
        })?;
        let x = x.with_rows().reshape(&[&leading[..], &[1]].concat());
        let is_index =
            x.combine(Arithmetic::Greater, -1.0) * x.combine(Arithmetic::Less, size as f32);
        // NaN, so that a number outside the table does not pass for a row of zeros.
        Ok(look_up(x.map(Function::Index(size as u32)))
            + scope.builder().constant(&[0.0]) / is_index)
    }
}

/// How an embedding bag joins its rows. The input's values already carry this.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum BagMode {
    #[default]
    Mean,
    Sum,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct EmbeddingBag {
    pub width: usize,
    pub size: usize,
    #[serde(default)]
    pub mode: BagMode,
    #[serde(default)]
    pub l2: f64,
}

impl Layer for EmbeddingBag {
    fn weights(&self) -> Vec<&'static str> {
        vec!["table"]
    }

    fn l2(&self) -> f64 {
        self.l2
    }

    fn check(&self) -> Checked {
        at_least_one("width", self.width)?;
        at_least_one("size", self.size)
    }

    fn lower<'g>(&self, scope: &mut Scope<'_, 'g>, inputs: &[Value<'g>]) -> Checked<Value<'g>> {
        let (counts, size) = (inputs[0], self.size);
        scope.builder().require(counts.cols() == size, || {
            format!("size is {size}, but its column is a bag of {}", counts.cols())
        });
        Ok(counts.matmul(scope.weight("table", &[size, self.width], Initializer::SMALL)))
    }
}
