"""Models that earlier releases saved score as they did then.

Run this file to add the models of a new format version: `python tests/test_stored.py v2`. Those of
a released version never change.
"""

import datetime
import json
import sys
from pathlib import Path

import numpy as np
import pytest
from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.linalg import Vectors
from pyspark.sql import SparkSession

import roundel
from roundel import nn
from roundel.ml import NeuralClassifier, NeuralEstimator, NeuralRegressor
from support import column

STORED = Path(__file__).parent / "stored"
OUTPUTS = ["amount", "probability", "mixed", "best"]


def rows(spark, count):
    """Every encoding, with nulls. Rows from 40 on have categories that the first 40 lack."""

    def row(i):
        sparse = Vectors.sparse(1024, {i % 7: 1.0 + i % 2, 1000: 2000.0 + i % 5})
        day = datetime.date(2020, 1, 1 + i // 10)
        name = None if i % 9 == 0 else f"ż{i // 20}"
        return i, None if i % 8 == 0 else i / 4, sparse, name, day, i % 3, 100.0 + i, float(i % 3)

    names = ["id", "number", "sparse", "name", "day", "index", "y", "label"]
    return spark.createDataFrame([row(i) for i in range(count)], names)


def pipeline():
    common = {"handleInvalid": "keep", "epochs": 5}
    columns = {"featuresCols": ["number", "sparse"], "categoricalCols": ["name", "day"]}
    x = nn.concat(nn.input("index").embedding(3, size=3), nn.input("number").batch_norm())
    x = x.dense(4, activation="gelu").layer_norm().dropout(0.1).reshape(2, 2).tanh().reshape(4)
    x = (x.silu() * x.relu() - x.sigmoid() / 2 + 1).dense(3, activation="softmax")
    return Pipeline(
        stages=[
            NeuralRegressor(
                **common, **columns, hiddenLayers=[2], labelCol="y", predictionCol="amount"
            ),
            NeuralClassifier(**common, featuresCols=["number"], hiddenLayers=[3]),
            NeuralEstimator(
                **common,
                network=nn.Network(x, x.argmax()),
                losses=["cross_entropy"],
                outputCols=["mixed", "best"],
            ),
        ]
    )


def outputs(model, spark):
    scored = model.transform(rows(spark, 45))
    return {name: np.array(column(scored, name)).round(6).tolist() for name in OUTPUTS}


@pytest.mark.parametrize("version", ["v1"])
def test_a_stored_model_scores_as_it_did(version, spark):
    model = PipelineModel.load(str(STORED / version / "model"))
    expected = json.loads((STORED / version / "outputs.json").read_text())
    found = outputs(model, spark)
    for name in OUTPUTS:
        np.testing.assert_allclose(found[name], expected[name], 1e-5, 1e-5, equal_nan=False)
    assert [len(stage.history) for stage in model.stages] == [5, 5, 5]


if __name__ == "__main__":
    session = roundel.configure(SparkSession.builder.master("local[1]")).getOrCreate()
    folder = STORED / sys.argv[1]
    fitted = pipeline().fit(rows(session, 40))
    fitted.save(str(folder / "model"))
    (folder / "outputs.json").write_text(json.dumps(outputs(fitted, session)) + "\n")
    for checksum in folder.rglob(".*.crc"):
        checksum.unlink()
