"""Writes the Python params and docs/reference.md from a jar, so that Scala is their one source."""

import argparse
import json
import subprocess
import sys
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from py4j.java_collections import JavaArray
from pyspark import SparkConf
from pyspark.java_gateway import launch_gateway

ROOT = Path(__file__).resolve().parent.parent
NOTICE = "Written by python/generate.py from the Scala sources. Change those, then: make generate"
STAGES = ["Classifier", "Regressor", "Estimator", "Recommender"]
TITLES = {"Shared": "Every estimator", "Unfitted": "Every estimator, but not its model"}


@dataclass(frozen=True)
class Kind:
    """The Python side of a type of param."""

    held: str  # The type in the param map.
    converter: str
    given: str = ""  # The type that setters take, if it differs.
    returned: str = ""  # The type that getters return, if it differs,
    decoder: str = ""  # and the function that makes it.


KINDS_BY_CLASS = {
    "Param": Kind("str", "TypeConverters.toString"),
    "BooleanParam": Kind("bool", "TypeConverters.toBoolean"),
    "IntParam": Kind("int", "TypeConverters.toInt"),
    "LongParam": Kind("int", "TypeConverters.toInt"),
    "DoubleParam": Kind("float", "TypeConverters.toFloat"),
    "StringArrayParam": Kind("list[str]", "TypeConverters.toListString"),
    "IntArrayParam": Kind("list[int]", "TypeConverters.toListInt"),
    "DoubleArrayParam": Kind("list[float]", "TypeConverters.toListFloat"),
}
KINDS_BY_NAME = {
    "initialModel": Kind("Model", "to_fitted_model"),
    "store": Kind("str", "path_to_string", "str | PathLike[str]"),
    "loss": Kind("str", "measure_to_string", "Measure"),
    "losses": Kind("list[str]", "measures_to_strings", "Sequence[Measure]"),
    "metrics": Kind("list[str]", "measures_to_strings", "Sequence[Measure]"),
    "network": Kind(
        "str", "network_to_json", "Network | str | Any", "Network", "Network.from_json"
    ),
    **dict.fromkeys(
        ("userNetwork", "itemNetwork"),
        Kind("str", "network_to_json", "Network | str", "Network", "Network.from_json"),
    ),
    "optimizerOptions": Kind("str", "options_to_json", "dict[str, Any] | str", "Any", "json.loads"),
}


@dataclass(frozen=True)
class Param:
    name: str
    doc: str
    kind: Kind
    default: object

    @property
    def title(self) -> str:
        return self.name[0].upper() + self.name[1:]

    @property
    def given(self) -> str:
        return self.kind.given or self.kind.held


def read_params(stage: Any) -> list[Param]:
    def read(param: Any) -> Param:
        default = stage.getOrDefault(param) if stage.hasDefault(param) else None
        kind = KINDS_BY_NAME.get(param.name()) or KINDS_BY_CLASS[param.getClass().getSimpleName()]
        plain = list(default) if isinstance(default, JavaArray) else default
        return Param(param.name(), param.doc(), kind, plain)

    return [read(param) for param in stage.params()]


def sentence(text: str) -> str:
    return text[0].upper() + text[1:].rstrip(".") + "."


def params_module(groups: dict[str, list[Param]]) -> Iterable[str]:
    yield f'''"""The params of estimators and models, and their getters.\n\n{NOTICE}\n"""
from __future__ import annotations

import json
from typing import Any

from pyspark.ml import Model
from pyspark.ml.param import Param, Params, TypeConverters

from roundel.ml._converters import (
    measure_to_string, measures_to_strings, network_to_json, options_to_json, path_to_string,
    to_fitted_model,
)
from roundel.nn import Network

_UNOWNED = Params._dummy()'''
    for group, params in groups.items():
        yield f"class {group}Params({'SharedParams' if group in STAGES else 'Params'}):"
        for param in params:
            pieces = textwrap.wrap(param.doc, 86, drop_whitespace=False, break_on_hyphens=False)
            doc = " ".join(map(repr, pieces))
            yield (
                f"    {param.name}: Param[{param.kind.held}] = "
                f"Param(_UNOWNED, {param.name!r}, {doc}, {param.kind.converter})"
            )
        defaults = ", ".join(f"{p.name}={p.default!r}" for p in params if p.default is not None)
        if defaults:
            yield f"""
    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self._setDefault({defaults})"""
        for param in params:
            yield f'''
    def get{param.title}(self) -> {param.kind.returned or param.kind.held}:
        """Gets the value of `{param.name}`."""
        return {param.kind.decoder}(self.getOrDefault(self.{param.name}))'''


def setters_module(groups: dict[str, list[Param]]) -> Iterable[str]:
    yield f'''"""The constructors and setters of the estimators.\n\n{NOTICE}\n"""
from __future__ import annotations

from collections.abc import Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any

from pyspark.ml import Model

from roundel._keywords import keyword_only
from roundel.ml._converters import Measure
from roundel.ml._params import {", ".join(sorted(f"{group}Params" for group in groups))}
from roundel.nn import Network

if TYPE_CHECKING:
    from typing_extensions import Self'''
    for group, params in groups.items():
        if group == "Shared":
            yield "class SharedSetters(SharedParams):\n    _input_kwargs: dict[str, Any]"
        elif group == "Unfitted":
            yield "class UnfittedSetters(UnfittedParams):"
        else:
            every = sorted(groups["Shared"] + groups["Unfitted"] + params, key=lambda p: p.name)
            keywords = "".join(f"{param.name}: {param.given} | None = None," for param in every)
            yield f'''class {group}Setters({group}Params, SharedSetters, UnfittedSetters):
    @keyword_only
    def __init__(self, *, {keywords}) -> None:
        """Sets the params that are not None. Each is described by its setter."""
        super().__init__()
        self._set(**{{k: v for k, v in self._input_kwargs.items() if v is not None}})'''
        for param in params:
            doc = textwrap.fill(
                sentence(param.doc), 96, initial_indent=" " * 8, subsequent_indent=" " * 8
            )
            yield f'''
    def set{param.title}(self, value: {param.given}) -> Self:
        """Sets `{param.name}`.\n\n{doc}\n        """
        return self._set({param.name}=value)'''


def reference_page(groups: dict[str, list[Param]], settings: list[Any]) -> Iterable[str]:
    def row(*cells: str) -> str:
        return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"

    yield f"""<!-- {NOTICE} -->

# Params and settings

Every param has a getter and a setter, and in Python a constructor keyword. Types are Python's; in
Scala and Java a list is an array and a dict is a map. A param with no default is unset until you
set it. A model keeps the params of its estimator."""
    for group, params in groups.items():
        yield f"\n## {TITLES.get(group, f'`Neural{group}`')}\n"
        yield row("param", "type", "default", "meaning")
        yield row(*["---"] * 4)
        for param in params:
            default = "" if param.default is None else f"`{json.dumps(param.default)}`"
            yield row(f"`{param.name}`", f"`{param.given}`", default, sentence(param.doc))
    yield "\n## Settings\n\nSet these as you do Spark's own, for example with `--conf`.\n"
    yield row("setting", "default", "meaning")
    yield row(*["---"] * 3)
    for setting in settings:
        default = f"`{setting.default()}`" if setting.default() else ""
        yield row(f"`{setting.key()}`", default, setting.doc())


def formatted(source: str) -> str:
    command = [sys.executable, "-m", "ruff", "format", "--stdin-filename", "generated.py"]
    return subprocess.check_output(command, input=source, cwd=ROOT, encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jar")
    parser.add_argument("--root", type=Path, default=ROOT, help="write under this folder")
    arguments = parser.parse_args()

    conf = SparkConf().set("spark.driver.extraClassPath", arguments.jar)
    jvm = launch_gateway(conf).jvm  # type: ignore[no-untyped-call]
    stages = {name: read_params(getattr(jvm.roundel.ml, f"Neural{name}")()) for name in STAGES}
    shared = [p for p in stages[STAGES[0]] if all(p in params for params in stages.values())]
    model = read_params(jvm.roundel.ml.NeuralModel())
    groups = {
        "Shared": [p for p in shared if p in model],
        "Unfitted": [p for p in shared if p not in model],
    }
    groups |= {name: [p for p in params if p not in shared] for name, params in stages.items()}
    listed = jvm.roundel.Settings.all()
    settings = [listed.apply(index) for index in range(listed.size())]

    for name, lines in {
        "python/roundel/ml/_params.py": params_module(groups),
        "python/roundel/ml/_setters.py": setters_module(groups),
        "docs/reference.md": reference_page(groups, settings),
    }.items():
        text = "\n".join(lines) + "\n"
        path = arguments.root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(formatted(text) if path.suffix == ".py" else text, encoding="utf-8")


if __name__ == "__main__":
    main()
