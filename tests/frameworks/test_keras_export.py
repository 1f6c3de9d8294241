"""Models that never were in Keras become ordinary Keras models."""

import datetime

import numpy as np
import pytest
from keras_support import both_generations, keras_3, normal, outputs
from parity import Table, assert_close
from pyspark.ml.linalg import Vectors

from roundel import nn
from roundel.interop.keras import keras_inputs, to_keras
from roundel.ml import NeuralClassifier, NeuralRegressor
from roundel.nn._node import make

SCHEMA = (
    "id int, `sum` double, `year/of` long, colour string, code int, day date, pair array<double>, "
    "slot int, tags array<int>, y double, label int"
)


def raw_rows(count, colours):
    """Every column but the labels has nulls, and the years lie far from zero."""
    rows = []
    for n in range(count):
        day = datetime.date(2020, 1, 1 + n % (count // 8))
        features = [n % 7 / 3, 20_000_000 + 2 * (n % 5), colours[n % len(colours)], n % 4 - 1, day]
        features += [[n % 3 / 2, float("nan") if n % 6 else 2.0 + n], n % 5, [1, 4, 4][: n % 4]]
        features[n % 11 : n % 11 + 1] = [None] * (n % 11 < len(features))
        rows.append((n, *features, 100.0 + n % 7, n % 3))
    return rows


@pytest.fixture(scope="module")
def frames(spark):
    """The rows to fit, and some to score that have unseen categories."""
    known = ["red", "", "[NULL]", "[UNK]", "grün"]
    return [
        spark.createDataFrame(rows, SCHEMA).coalesce(1).localCheckpoint()
        for rows in (raw_rows(40, known), raw_rows(56, [*known, "blue", "[[NULL]]"]))
    ]


def reloaded(keras, model, folder):
    model.save(folder / "model.keras")
    return keras.models.load_model(folder / "model.keras")


def scored(fitted, frame, column):
    rows = sorted(fitted.transform(frame).collect())
    return rows, np.array([getattr(row[column], "values", row[column]) for row in rows])


COLUMNS = {
    "featuresCols": ["sum", "year/of", "pair"],
    "categoricalCols": ["colour", "code", "day"],
    "handleInvalid": "keep",
    "epochs": 3,
    "verbose": False,
}


@both_generations
def test_a_default_regressor_takes_raw_columns_and_can_be_saved_and_trained(
    keras, frames, tmp_path
):
    fitted = NeuralRegressor(labelCol="y", hiddenLayers=[8], **COLUMNS).fit(frames[0])
    rows, expected = scored(fitted, frames[1], "prediction")
    model, x = reloaded(keras, to_keras(fitted, keras), tmp_path), keras_inputs(fitted, rows)
    assert sorted(x) == ["code", "colour", "day", "pair", "sum", "year_of"]
    assert_close([model.predict(x, verbose=0)], [expected], 1e-5)

    model.compile(keras.optimizers.SGD(1e-3), "mse")
    losses = model.fit(x, np.array([row.y for row in rows]), epochs=5, verbose=0).history["loss"]
    assert losses[-1] < losses[0]


@both_generations
def test_an_ensemble_keeps_its_bins_and_its_flags(keras, frames, tmp_path):
    fitted = NeuralRegressor(labelCol="y", hiddenLayers=[4, 4], ensembleSize=2, **COLUMNS)
    fitted = fitted.fit(frames[0])
    rows, expected = scored(fitted, frames[1], "prediction")
    model = reloaded(keras, to_keras(fitted, keras), tmp_path)
    assert_close([model.predict(keras_inputs(fitted, rows), verbose=0)], [expected], 1e-5)


@pytest.mark.parametrize("classes", [2, 3])
def test_a_classifier_gives_its_probabilities(frames, classes):
    fitted = NeuralClassifier(**COLUMNS).fit(frames[0].where(f"label < {classes}"))
    rows, expected = scored(fitted, frames[1], "probability")
    (found,) = outputs(fitted.to_keras(), keras_inputs(fitted, rows))
    assert_close([found], [expected[:, -found.shape[1] :]], 1e-5)


@both_generations
def test_missing_indexes_and_bags(keras, frames, tmp_path):
    frames = [each.selectExpr("id", "slot", "tags mean", "tags sum", "label") for each in frames]
    bags = [nn.input(mode).embedding_bag(3, size=5, mode=mode) for mode in ("mean", "sum")]
    network = nn.Network(nn.concat(nn.input("slot").embedding(2, size=5), *bags).dense(1))
    params = COLUMNS | {"featuresCols": ["slot", "mean", "sum"], "categoricalCols": None}
    fitted = NeuralRegressor(network=network, labelCol="label", **params).fit(frames[0])
    rows, expected = scored(fitted, frames[1], "prediction")
    model = reloaded(keras, to_keras(fitted, keras), tmp_path)
    assert_close(outputs(model, keras_inputs(fitted, rows)), [expected], 1e-5)


def test_sparse_vectors(spark):
    def vector(n):
        return None if n == 5 else Vectors.sparse(2048, {0: 3.0 + n % 2, 7 + n % 4: n / 10})

    frame = spark.createDataFrame(
        [(n, vector(n), n % 4 / 2) for n in range(24)], ["id", "features", "label"]
    )
    fitted = NeuralRegressor(handleInvalid="keep", hiddenLayers=[4], epochs=3, verbose=False).fit(
        frame
    )
    assert fitted._stored().manifest["fields"][0]["encoding"]["encoding"] == "sparse"
    rows, expected = scored(fitted, frame, "prediction")
    assert_close(outputs(fitted.to_keras(), keras_inputs(fitted, rows)), [expected], 1e-5)


def every_op():
    """Between them, these and the models that come from Keras have every op and every field."""
    x = nn.input("x")
    image, steps, small = x.reshape(4, 3, 2), x.reshape(6, 4), x.slice(0, 4)
    pads = {"window": [2, 2], "strides": [1, 2], "padding": [[1, 0], [1, 1]]}
    hidden = small.dense(4, l2=0.5).batch_norm().dropout(0.2).layer_norm().named("hidden")
    positive = small.abs() + 0.5
    convolved = make("conv", image, filters=2, dilations=[2, 1], **pads)
    attended = steps.conv1d(2, 3, padding="same").self_attention(2, 4)
    crossed = nn.interactions(steps / 4, small.cross(positive, rank=2))
    return [
        (hidden + nn.parameter(4)).dense(1) + convolved.mean() + attended.mean() + crossed.mean(),
        hidden.applied_to({small: x.slice(4, 8)}),
        small.dense(2).frozen(),
        convolved,
        make("max_pool", image, **pads),
        make("avg_pool", image, **pads),
        make("avg_pool", image, window=[3, 3], strides=[2, 2], padding="same", count_padding=True),
        attended,
        crossed,
        steps.transpose(1, 0).matmul(steps) / 10,
        nn.concat(steps.sum(), steps.mean(0), steps.max(-1), steps.min(0, keep=True).flatten()),
        nn.concat(small.relu(), small.gelu(), small.silu(), small.tanh(), small.sigmoid()),
        nn.concat(small.leaky_relu(0.1), small.leaky_relu(-0.5), small.elu(2.0), small.softplus()),
        nn.concat(small.exp(), small.expm1(), small.square(), small.stop_gradient().softmax()),
        nn.concat(
            positive.log(), positive.log1p(), positive.sqrt(), positive**-1.5, small.argmax()
        ),
        nn.concat(small < 0, small <= 0, small > 0, small >= 0, small.equal(small.relu())),
        nn.where(small.not_equal(small.relu()), 1 - steps, 2 / positive).minimum(2).maximum(small),
        nn.concat(nn.constant(1, 2), nn.where(nn.constant(0, 1, 0, 1), small, 3)),
    ]


@both_generations
def test_every_op(spark, keras, tmp_path):
    ends, table = every_op(), Table(spark, {"x": normal(24)}, {"y": normal(seed=1)})
    fitted = table.fit(nn.Network(*ends), epochs=2, outputs=len(ends), learningRate=0.05)
    model = reloaded(keras, to_keras(fitted, keras), tmp_path)
    assert_close(outputs(model, normal(24)), table.predict(fitted), 1e-5)

    weights, shared = fitted._stored().weights, model.get_layer("dense_2")
    assert model.count_params() == sum(array.size for array in weights.values())
    assert len(model.non_trainable_weights) == 4  # The frozen layer's, and the running statistics.
    assert_close(model.losses, [0.5 * np.square(shared.kernel.numpy()).sum()], 1e-6)


@both_generations
def test_an_output_layer_that_is_tied_to_an_embedding(spark, keras):
    rows = make("embedding", (nn.input("x") > 0) * 2, width=3, size=4)
    tied = make("parameter", shape=(4, 3), shares=rows.shares)
    network = nn.Network(make("matmul", rows.sum(0), tied, transpose_right=True))
    table = Table(spark, {"x": normal(2)}, {"y": normal(4)})
    fitted = table.fit(network, epochs=2, learningRate=0.5)
    model = to_keras(fitted, keras)
    assert model.count_params() == 12
    assert_close(outputs(model, normal(2)), table.predict(fitted), 1e-5)


def test_an_export_can_be_imported_again(spark):
    table = Table(spark, {"x": normal(6)}, {"y": normal(seed=1)})
    network = nn.Network(nn.input("x").dense(4, "relu").batch_norm().dense(1) * 2)
    fitted = table.fit(network, epochs=2)
    model = to_keras(fitted, keras_3)
    assert_close(table.predict(table.fit(model, epochs=0)), table.predict(fitted), 1e-5)
