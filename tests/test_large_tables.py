"""Tables that are sharded by row, from Spark. native/train/tests has the arithmetic."""

import numpy as np
import pytest

from roundel import nn
from roundel.ml import NeuralRegressionModel, NeuralRegressor
from support import column

SHARD_FROM = "spark.roundel.table.shardFrom"


@pytest.fixture(scope="module")
def clicks(spark):
    columns = "id", "string(id * id % 37) item", "int(id % 5) slot", "sin(id * id % 37) label"
    return spark.range(300).selectExpr(*columns).cache()


def estimator(size, optimizer):
    x = nn.concat(nn.input("item").embedding(4), nn.input("slot").embedding(2, size=size))
    return NeuralRegressor(
        network=nn.Network(x.dense(1)),
        categoricalCols=["item", "slot"],
        optimizer=optimizer,
        validationFraction=0.2,
        epochs=3,
        numWorkers=2,
        verbose=False,
    )


def sharded_nodes(model):
    lines = [line.split() for line in model.describe().splitlines()]
    return [int(words[0]) for words in lines if words[-2] == "sharded"]


def test_the_setting_shards_a_table_and_changes_only_the_rounding(spark, clicks, tmp_path):
    replicated = estimator(5, "sgd").fit(clicks)
    spark.conf.set(SHARD_FROM, "50")
    try:
        estimator(5, "sgd").fit(clicks).save(str(tmp_path / "model"))
    finally:
        spark.conf.unset(SHARD_FROM)
    sharded = NeuralRegressionModel.load(str(tmp_path / "model"))
    assert (sharded_nodes(replicated), sharded_nodes(sharded)) == ([], [1])
    assert sharded.describe() == sharded._java_obj.describe()
    assert sharded.describe().endswith("over 2 workers; all other weights were replicated")
    found, expected = (column(m.transform(clicks), "prediction") for m in (sharded, replicated))
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_large_table_is_sharded_unasked(clicks):
    model = estimator(600_000, "adagrad").fit(clicks)
    assert sharded_nodes(model) == [3]
    assert model.history[-1]["val_loss"] < model.history[0]["val_loss"]
