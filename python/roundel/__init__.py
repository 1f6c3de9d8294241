"""Roundel trains and runs neural networks inside Apache Spark.

`configure` prepares a session, `roundel.ml` holds the Spark ML estimators, and `roundel.nn`
describes networks for them::

    spark = roundel.configure(SparkSession.builder).getOrCreate()
    model = NeuralRegressor(featuresCols=["distance"], labelCol="delay").fit(flights)
"""

from roundel import nn
from roundel._errors import DivergedError, InvalidInputError, RoundelError
from roundel._jar import jar_path
from roundel._session import configure

__version__ = "0.1.0"

__all__ = ["DivergedError", "InvalidInputError", "RoundelError", "configure", "jar_path", "nn"]
