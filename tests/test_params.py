"""The params as Python users meet them, and their agreement with the JVM's."""

import inspect

import pytest
from pyspark.ml.common import _java2py

import roundel
from roundel import nn
from roundel.ml import NeuralClassifier, NeuralEstimator, NeuralRecommender, NeuralRegressor
from support import ROOT, python

pytestmark = pytest.mark.usefixtures("spark")
every_estimator = pytest.mark.parametrize(
    "kind", [NeuralClassifier, NeuralRegressor, NeuralEstimator, NeuralRecommender]
)
NETWORK = nn.Network(nn.input("features").dense(1))


def test_the_generated_params_and_reference_page_are_current(tmp_path):
    python(ROOT / "python" / "generate.py", roundel.jar_path(), "--root", tmp_path, cwd=tmp_path)
    written = [path.relative_to(tmp_path) for path in tmp_path.rglob("*.*")]
    assert len(written) == 3
    for path in written:
        assert (ROOT / path).read_text() == (tmp_path / path).read_text(), "Run: make generate"


@every_estimator
def test_names_docs_and_defaults_are_those_of_the_jvm(kind, spark):
    estimator = kind()
    twin = getattr(spark._jvm.roundel.ml, kind.__name__)()
    assert {p.name: p.doc for p in estimator.params} == {p.name(): p.doc() for p in twin.params()}
    assert {param.name: value for param, value in estimator.extractParamMap().items()} == {
        param.name(): estimator.getParam(param.name()).typeConverter(
            _java2py(spark.sparkContext, twin.getOrDefault(param))
        )
        for param in twin.params()
        if twin.hasDefault(param)
    }


@every_estimator
def test_every_param_has_a_keyword_a_getter_and_a_setter(kind):
    names = {param.name for param in kind().params}
    assert inspect.signature(kind).parameters.keys() == names
    accessors = {verb + name[0].upper() + name[1:] for name in names for verb in ("get", "set")}
    assert accessors <= set(dir(kind))


@every_estimator
def test_only_what_the_user_set_is_set_on_the_jvm(kind):
    estimator = kind(epochs=3, patience=None, clipNorm=1).setHiddenLayers([4, 2])
    estimator._to_java()
    estimator.clear(estimator.clipNorm)
    twin = estimator._to_java()
    assert {p.name() for p in twin.params() if twin.isSet(p)} == {"epochs", "hiddenLayers"}


def test_the_network_and_the_options_come_back_as_they_were_given():
    estimator = NeuralRegressor(network=NETWORK, optimizerOptions={"beta1": 0.8})
    assert estimator.getNetwork() == NETWORK
    assert estimator.getOptimizerOptions() == {"beta1": 0.8}
    assert NeuralRegressor(network=NETWORK.to_json()).getNetwork() == NETWORK


def test_explain_params_has_a_readable_line_for_each():
    estimator = NeuralRegressor(network=NETWORK, epochs=7)
    lines = dict(line.split(": ", 1) for line in estimator.explainParams().splitlines())
    assert len(lines) == len(estimator.params)
    assert lines["epochs"].endswith("(current: 7)")
    assert lines["optimizer"].endswith("(default: adam)")
    assert lines["network"].endswith("(current: Network(inputs=['features'], nodes=2, outputs=1))")


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"network": nn.input("x")}, r"Wrap it: nn.Network\(node\)"),
        ({"optimizerOptions": 0.9}, "Expected a dict"),
        ({"featuresCols": "a"}, '"featuresCols".*list of strings'),
        ({"epoch": 3}, "no param 'epoch'. Did you mean 'epochs'"),
    ],
)
def test_a_wrong_type_or_name_is_refused_at_once(params, message):
    with pytest.raises(TypeError, match=message):
        NeuralRegressor().setParams(**params)
