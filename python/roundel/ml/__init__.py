"""Spark ML estimators that train neural networks, and their models.

They work in a `Pipeline` or a `CrossValidator` like Spark's own, and what one language saves the
others load. `explainParams()` describes the params. One that is left unset is chosen by Roundel.

Each class wraps its twin in the JVM, through Py4J or Spark Connect. Params go there as a call is
made, and the rows never pass through Python.
"""

from roundel.ml._classification import NeuralClassificationModel, NeuralClassifier
from roundel.ml._evaluation import Evaluation as Evaluation
from roundel.ml._general import NeuralEstimator, NeuralModel
from roundel.ml._recommendation import NeuralRecommender, NeuralRecommenderModel
from roundel.ml._regression import NeuralRegressionModel, NeuralRegressor

__all__ = [
    "NeuralClassificationModel",
    "NeuralClassifier",
    "NeuralEstimator",
    "NeuralModel",
    "NeuralRecommender",
    "NeuralRecommenderModel",
    "NeuralRegressionModel",
    "NeuralRegressor",
]

# PySpark derives a stage's JVM class from its module and name, and the other way round.
for _name in __all__:
    globals()[_name].__module__ = __name__
