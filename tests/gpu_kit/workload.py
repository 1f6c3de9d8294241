"""What Roundel and PyTorch both train: the Rossmann network's shapes, and synthetic rows for it."""

from __future__ import annotations

import itertools
import json
import random
import statistics
from array import array
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from gpu_kit.report import SPEEDS

#: The counts of values of Rossmann's 18 categorical columns.
SIZES = (1115, 12, 7, 3, 12, 31, 52, 25, 26, 4, 3, 4, 24, 8, 22, 2, 2, 2)
CATEGORIES = [f"category{nth}" for nth in range(len(SIZES))]
NUMBERS = [f"number{nth}" for nth in range(18)]
EMBEDDING_WIDTH = 10
DROPOUT = 0.5
OUTPUT_SCALE = 12.76
EPOCHS = 6
SCORING_ROWS = 4096
SCORING_PASSES = 4


class Size(NamedTuple):
    #: A multiple of each batch size and of `SCORING_ROWS`, since a CUDA graph has fixed shapes.
    rows: int
    hidden_layers: Sequence[int]
    learning_rate: float
    #: Each fit's batch size and precision.
    fits: Sequence[tuple[int, str]]


WORKLOADS = {
    "full": Size(
        102_400,
        (1000, 1000, 1000, 500),
        1e-3,
        list(itertools.product((200, 4096), ("float32", "tf32", "bfloat16"))),
    ),
    "small": Size(4096, (16, 16, 16, 8), 1e-2, [(256, "bfloat16")]),
}


def read_table(part: str, rows: int) -> dict[str, array[Any]]:
    """The columns of `training` or `scoring`. The first step to ask writes them, as a folder."""
    kinds = dict.fromkeys(CATEGORIES, "i") | dict.fromkeys([*NUMBERS, "label"], "f")
    if not Path(part).exists():
        draft = Path(f"{part}.tmp")
        draft.mkdir(exist_ok=True)
        for name, values in _draw(random.Random(part), rows).items():
            (draft / name).write_bytes(array(kinds[name], values).tobytes())
        draft.rename(part)
    return {name: array(kind, Path(part, name).read_bytes()) for name, kind in kinds.items()}


def _draw(rng: random.Random, rows: int) -> dict[str, list[Any]]:
    columns: dict[str, list[Any]] = {
        name: rng.choices(range(size), k=rows) for name, size in zip(CATEGORIES, SIZES, strict=True)
    }
    columns |= {name: [100 * rng.random() for _ in range(rows)] for name in NUMBERS}
    causes = zip(columns["category2"], columns["category15"], columns["number0"], strict=True)
    columns["label"] = [
        6 + 0.3 * day + promotion + 0.02 * distance + rng.gauss(0, 0.1)
        for day, promotion, distance in causes
    ]
    return columns


def print_speeds(
    who: str,
    device: str,
    fit: tuple[int, str],
    seconds: tuple[Sequence[float], Sequence[float]],
    predictions: Sequence[float],
    labels: Sequence[float],
) -> None:
    """Adds a row to the report, given the seconds of each epoch and of each pass of scoring.

    Raises:
        SystemExit: If the network predicts no better than a constant.
    """
    error = statistics.fmean(abs(y - label) for y, label in zip(predictions, labels, strict=True))
    training, scoring = (len(labels) / statistics.median(each[1:]) for each in seconds)
    row = {"run": who, "device": device, "batch": fit[0], "precision": fit[1]}
    row |= {"training rows/s": f"{training:,.0f}", "scoring rows/s": f"{scoring:,.0f}"}
    print(SPEEDS + json.dumps(row | {"error": f"{error:.3f}"}))
    median = statistics.median(labels)
    naive = statistics.fmean(abs(label - median) for label in labels)
    if not error < naive:
        raise SystemExit(f"{who} learned nothing: its error is {error}, and a constant's {naive}.")
