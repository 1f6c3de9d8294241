"""The regressor and its model."""

from __future__ import annotations

from typing import Any

from pyspark.ml.linalg import Vector
from pyspark.ml.regression import _JavaRegressionModel, _JavaRegressor

from roundel.ml._params import RegressorParams
from roundel.ml._setters import RegressorSetters
from roundel.ml._stage import Features, TrainedNetwork, Trainer


class NeuralRegressionModel(RegressorParams, TrainedNetwork, _JavaRegressionModel[Vector]):
    """A model from `NeuralRegressor`, which adds `prediction`."""

    def predict(self, value: Features) -> float:
        """Scores one `Row` or dict that holds the model's columns, on the driver and without a job.

        A model that reads a single column of vectors also takes a `Vector`.
        """
        return float(self._score("predict", value))


class NeuralRegressor(
    RegressorSetters, Trainer[NeuralRegressionModel], _JavaRegressor[NeuralRegressionModel]
):
    """Trains a neural network to predict a number.

    Without a `network`, Roundel builds one of embeddings and dense layers, and standardizes the
    features and the label. One of your own gets the numbers unscaled, and ends in one unit.

    Example::

        model = NeuralRegressor(
            featuresCols=["distance", "dep_delay"],
            categoricalCols=["carrier", "dest"],
            labelCol="arr_delay",
            handleInvalid="skip",
        ).fit(flights)
    """

    _jvm_class = "roundel.ml.NeuralRegressor"

    def _create_model(self, java_model: Any) -> NeuralRegressionModel:
        return NeuralRegressionModel(java_model)
