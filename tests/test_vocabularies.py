"""Vocabularies with limits, those that the executors build, and those that grow."""

import pickle
from contextlib import contextmanager

import numpy as np
import pytest

import roundel
from roundel import InvalidInputError, UntranslatableError, nn
from roundel.ml import NeuralRegressionModel, NeuralRegressor
from support import column

IN_FILES = {"spark.roundel.vocabulary.maxOnDriver": "5"}


@contextmanager
def settings(spark, values):
    for key, value in values.items():
        spark.conf.set(key, value)
    try:
        yield
    finally:
        for key in values:
            spark.conf.unset(key)


def rows(spark, first=0):
    """From `first` on, ten ids that occur 20 times each and a hundred that occur once."""
    ids = f"{first} + if(id < 200, id % 10, id - 190)"
    table = spark.range(0, 300, numPartitions=2).selectExpr("id", f"{ids} as number")
    return table.selectExpr("*", "concat('ż', number) as name", "number % 3 as y")


def regressor(column="name", **params):
    network = nn.Network(nn.input(column).embedding(2).dense(1))
    usual = {"epochs": 2, "batchSize": 100, "learningRate": 0.1, "numWorkers": 2, "verbose": False}
    return NeuralRegressor(network=network, labelCol="y", **usual | params)


def values(model, name="name"):
    return [row.value for row in model.embeddings(name).collect()]


def vectors(model, name="name"):
    return {row.value: list(row.embedding) for row in model.embeddings(name).collect()}


def scores(model, table):
    return column(model.transform(table), "prediction")


def test_rare_values_are_hashed_into_buckets_that_learn(spark, tmp_path):
    table = rows(spark)
    model = regressor(minCount=2).fit(table)
    assert values(model) == [None] * (2 + 10) + [f"ż{i}" for i in range(10)]
    rare = scores(model, table.where("number >= 10"))
    assert len(set(rare)) == 10
    assert np.mean(rare) > 0.2
    model.save(str(tmp_path / "model"))
    local = roundel.load_model(tmp_path / "model")
    assert list(local.predict(table.toPandas())["prediction"]) == scores(model, table)
    with pytest.raises(UntranslatableError, match=r"'name' \(hashed"):
        model.to_onnx(tmp_path / "model.onnx")

    pooled = regressor(minCount=2, hashBuckets=0).fit(table)
    assert len(set(scores(pooled, table.where("number >= 10")))) == 1


def test_the_limits_hold_for_columns_that_roundel_chose(spark):
    table = rows(spark).drop("id", "number")
    model = NeuralRegressor(labelCol="y", maxSize=4, hashBuckets=3, epochs=1, verbose=False).fit(
        table
    )
    assert "category, 4 values, with others hashed into 3 buckets" in model.describe()


@pytest.mark.parametrize("name", ["name", "number"])
def test_the_executors_keep_the_values_that_the_driver_would(spark, tmp_path, name):
    table, store = rows(spark), str(tmp_path / "store")
    listed = values(regressor(name, maxSize=25).fit(table), name)
    assert listed[: 2 + 8] == [None] * 10
    with settings(spark, IN_FILES):
        model = regressor(name, maxSize=25, store=store).fit(table)
        few = regressor(name, maxSize=5, store=store).fit(table)
    assert values(few, name) == values(regressor(name, maxSize=5).fit(table), name)
    assert len(list(tmp_path.glob("store/models/*/*/vocabulary-*/*"))) == 1
    assert values(model, name)[:10] == listed[:10]
    assert sorted(values(model, name)[10:]) == listed[10:]

    model.save(str(tmp_path / "model"))
    local = roundel.load_model(tmp_path / "model")
    assert local.embeddings(name)["value"] == values(model, name)
    assert list(local.predict(table.toPandas())["prediction"]) == scores(model, table)
    for whole in (lambda: pickle.dumps(local), lambda: model.to_onnx(tmp_path / "model.onnx")):
        with pytest.raises(InvalidInputError, match="too large for one file"):
            whole()


def test_a_value_in_a_file_is_scored_by_its_own_row(spark, tmp_path):
    table = rows(spark)
    network = nn.Network(nn.input("name").embedding(1))
    with settings(spark, IN_FILES):
        model = regressor(store=str(tmp_path)).setNetwork(network).fit(table)
    learned = vectors(model)
    assert len(learned) == 1 + 110
    assert scores(model, table) == [learned[name][0] for name in column(table, "name")]

    (file,) = tmp_path.glob("models/*/*/vocabulary-*/*")
    file.write_bytes(file.read_bytes()[:-1] + b"!")
    with pytest.raises(InvalidInputError, match=f"{file.name} cannot be used.*checksum"):
        roundel.load_model(file.parent.parent / "model.safetensors")


@pytest.mark.parametrize("in_files", [False, True])
def test_yesterdays_model_goes_on_with_todays_ids(spark, tmp_path, in_files):
    params = {"store": str(tmp_path / "store")} if in_files else {}
    today, still = rows(spark, 100), {"optimizer": "sgd", "learningRate": 1e-30}
    with settings(spark, IN_FILES | {"spark.roundel.table.shardFrom": "1"} if in_files else {}):
        first = regressor(**params).fit(rows(spark))
        grown = regressor(initialModel=first, numWorkers=1, **params, **still).fit(today)
        trained = regressor(initialModel=first, epochs=15, minCount=2, **params).fit(
            rows(spark, 500)
        )
        kept = regressor(initialModel=first, epochs=0, **params).fit(today)
    assert values(grown)[:112] == values(first) == values(kept)
    assert set(values(grown)[112:]) == {f"ż{i}" for i in range(110, 210)}
    assert scores(grown, today) == scores(first, today)
    assert len(values(trained)) == 112 + 10
    new = rows(spark, 500).where("number < 510")
    np.testing.assert_allclose(scores(trained, new), column(new, "y"), atol=0.3)

    grown.save(str(tmp_path / "grown"))
    assert vectors(NeuralRegressionModel.load(str(tmp_path / "grown"))) == vectors(grown)
    if in_files:
        with pytest.raises(InvalidInputError, match="Set the param store"):
            regressor(initialModel=first).fit(today)


@pytest.mark.parametrize("in_files", [False, True])
def test_columns_that_share_a_table_are_counted_and_grow_together(spark, tmp_path, in_files):
    def table(first):
        return rows(spark, first).selectExpr("*", "array(concat('ż', number + 5)) as history")

    shared = nn.table(2)
    both = nn.concat(shared(nn.input("name")), shared(nn.input("history").sequence()).mean(0))
    estimator = regressor(minCount=2, hashBuckets=0, store=str(tmp_path))
    with settings(spark, IN_FILES if in_files else {}):
        first = estimator.setNetwork(nn.Network(both.dense(1))).fit(table(0))
        grown = estimator.setInitialModel(first).fit(table(200))
    assert set(values(first)[2:]) == {f"ż{i}" for i in range(110)}
    assert values(grown) == values(grown, "history")
    assert len(values(grown)) == 2 + 220


def test_the_default_network_grows_too(spark):
    params = {"labelCol": "y", "epochs": 1, "verbose": False}
    first = NeuralRegressor(**params).fit(rows(spark).where("number < 10").drop("id", "number"))
    grown = NeuralRegressor(initialModel=first, **params).fit(rows(spark, 5).drop("id", "number"))
    assert values(grown)[2:] == [f"ż{i}" for i in range(15)]
