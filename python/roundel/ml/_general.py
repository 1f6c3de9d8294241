"""The estimator for any network, and its model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from pyspark.sql import Row

from roundel._errors import InvalidInputError
from roundel.ml._params import EstimatorParams
from roundel.ml._rows import from_jvm_row
from roundel.ml._setters import EstimatorSetters
from roundel.ml._stage import TrainedNetwork, Trainer

if TYPE_CHECKING:
    from typing_extensions import Self


class NeuralModel(EstimatorParams, TrainedNetwork):
    """A model from `NeuralEstimator`, which adds its `outputCols`."""

    def setFeaturesCol(self, value: str) -> Self:
        """Reads this column in place of the `featuresCol` of the fit."""
        return self._set(featuresCol=value)

    def setOutputCols(self, value: list[str]) -> Self:
        """Names each output of the network; an empty name leaves that output out."""
        return self._set(outputCols=value)

    def predict(self, value: Row | Mapping[str, Any]) -> Row:
        """The `outputCols` for one `Row` or dict, scored on the driver and without a job."""
        if not isinstance(value, Row | Mapping):
            raise InvalidInputError(
                f"predict takes a Row or a dict, but got a {type(value).__name__}."
            )
        return from_jvm_row(self._score("predict", value))


class NeuralEstimator(EstimatorSetters, Trainer[NeuralModel]):
    """Trains any network: with several outputs and labels, with vectors as labels, or with none.

    Example::

        hidden = nn.input("features").dense(64, activation="relu")
        estimator = NeuralEstimator(
            network=nn.Network(hidden.dense(1), hidden.dense(3, activation="softmax")),
            labelCols=["price", "grade"],
            outputCols=["predicted_price", "grade_odds"],
            losses=["mae", "cross_entropy"],
        )
    """

    _jvm_class = "roundel.ml.NeuralEstimator"

    def _create_model(self, java_model: Any) -> NeuralModel:
        return NeuralModel(java_model)
