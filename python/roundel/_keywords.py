"""Sets the params of a Spark ML stage from keyword arguments, and explains a wrong name."""

from __future__ import annotations

import difflib
import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar, cast

import pyspark
from pyspark.ml.param import Param, Params

F = TypeVar("F", bound=Callable[..., None])

# What MLlib, Keras, scikit-learn, XGBoost and Horovod call a param, in bare lower case. A stage is
# offered the first of the names on the left that it has.
_SYNONYMS = {
    "epochs": "maxiter maxepochs nepochs nbepoch numepochs iters iterations niter numiterations "
    "nestimators numround numboostround",
    "learningRate": "lr eta stepsize learningrateinit tflearningrate",
    "batchSize batch_size": "blocksize minibatchsize batch",
    "hiddenLayers": "layers hiddenlayersizes hiddenunits hiddensizes hiddendims hidden units",
    "optimizer": "solver optimiser tfoptimizer",
    "numWorkers num_proc": "numproc numworkers njobs nworkers workers np partitions",
    "seed random_seed": "seed randomseed randomstate",
    "validationFraction validation": "validationsplit validationfraction valsplit testsize",
    "validationIndicatorCol validation": "validation validationindicatorcol validationcol "
    "validationdata evalset",
    "patience": "earlystopping earlystoppingrounds earlystoppinground numearlystoppingrounds "
    "niternochange",
    "featuresCol feature_cols feature_columns": "inputcol featurecol featurescol",
    "featuresCols feature_cols feature_columns": "inputcols featurecols featurescols features",
    "labelCol labelCols label_cols": "label labels labelcol labelcols target targetcol",
    "predictionCol outputCols": "outputcol outputcols predictioncol",
    "classWeight": "classweights scaleposweight isunbalance autoclassweights",
    "weightCol sample_weight_col": "sampleweight sampleweightcol weightcol classweight",
    "loss losses": "loss objective criterion lossfn lossfunction",
    "regularization": "regparam",
    "metrics": "evalmetric scoring metricname",
    "network model": "model module network",
    "clipNorm": "maxgradnorm gradientclipval globalclipnorm",
    "accumulationSteps backward_passes_per_step": "backwardpassesperstep accumulationsteps "
    "gradientaccumulationsteps accumulategradbatches",
    "device use_gpu": "usegpu device accelerator",
    "initialModel": "warmstart initialweights xgbmodel",
    "schedule": "lrschedule lrscheduler scheduler",
    "store": "checkpointdir checkpointpath",
    "verbose": "verbosity silent",
    "train_steps_per_epoch": "stepsperepoch",
}
# What is no param here, by the param that does its job in the stages that have it.
_REMEDIES = [
    (
        "optimizerOptions",
        "regparam alpha l2 reglambda weightdecay",
        "Set optimizerOptions={'weight_decay': ...}.",
    ),
    (
        "optimizerOptions",
        "momentum nesterov beta1 beta2 epsilon rho",
        "Set it in optimizerOptions, as in {'momentum': 0.9} for the optimizer sgd.",
    ),
    (
        "network",
        "dropout dropoutrate activation",
        "Build the layers with roundel.nn, and give them as network.",
    ),
    ("patience", "tol", "To stop early, set patience and validationFraction."),
    (
        "model",
        "learningrate lr eta stepsize momentum weightdecay",
        "Give it to the optimizer object that you pass as optimizer.",
    ),
]


def set_params(stage: Params, params: Mapping[str, Any]) -> None:
    """None unsets a param."""
    _require_known(stage, params, [param.name for param in stage.params])
    for name, value in params.items():
        if value is None:
            stage.clear(stage.getParam(name))
        else:
            stage._set(**{name: value})


def keyword_only(constructor: F) -> F:
    """PySpark's decorator, but an unknown keyword is answered as in `set_params`."""
    known = list(inspect.signature(constructor).parameters)[1:]
    decorated = pyspark.keyword_only(constructor)

    @functools.wraps(constructor)
    def checked(stage: Params, *arguments: Any, **params: Any) -> None:
        _require_known(stage, params, known)
        decorated(stage, *arguments, **params)

    return cast(F, checked)


class ExplainsNames(Params):
    """Answers `stage.setMaxIter` and `stage.maxIter` with the name that the param has here."""

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if not name.startswith("_") and not hasattr(type(self), name):
                verb = name[:3] if name.startswith(("set", "get")) else ""
                known = [n for n in dir(type(self)) if isinstance(getattr(type(self), n), Param)]
                near = _synonym(name.removeprefix(verb), known)
                if near and verb:
                    near = next((n for n in dir(self) if _bare(n) == verb + _bare(near)), None)
                if near:
                    raise AttributeError(
                        f"{type(self).__name__} has no attribute {name!r}. Did you mean {near!r}?"
                    )
            return object.__getattribute__(self, name)


def _require_known(stage: object, names: Iterable[str], known: list[str]) -> None:
    faults = [f"no param {name!r}. {_advice(name, known)}" for name in names if name not in known]
    if faults:
        raise TypeError(f"{type(stage).__name__} has {' It has '.join(faults)}")


def _advice(name: str, known: list[str]) -> str:
    if near := _synonym(name, known):
        if (_bare(name), near) == ("layers", "hiddenLayers"):
            return f"Did you mean {near!r}? It leaves out the input and the output layer."
        return f"Did you mean {near!r}?"
    for param, names, remedy in _REMEDIES:
        if param in known and _bare(name) in names.split():
            return remedy
    by_bare = {_bare(each): each for each in known}
    if close := difflib.get_close_matches(_bare(name), by_bare, 1, cutoff=0.7):
        return f"Did you mean {by_bare[close[0]]!r}?"
    return "explainParams() lists those that it has."


def _synonym(name: str, known: list[str]) -> str | None:
    bare = _bare(name)
    candidates = [each for each in known if _bare(each) == bare]
    for ours, theirs in _SYNONYMS.items():
        if bare in theirs.split():
            candidates += [each for each in ours.split() if each in known]
    return candidates[0] if candidates else None


def _bare(name: str) -> str:
    return name.replace("_", "").lower()
