"""Runs Roundel and its peers in alternation, and prints the ratios of their medians."""

import argparse
import json
import statistics
import sys
from dataclasses import dataclass
from pathlib import Path

import harness
from harness import Figures


@dataclass(frozen=True)
class Comparison:
    """Two commands that print the same `figure`. `{tables}` stands for the tables' folder."""

    title: str
    # The arguments of roundel_side.py.
    roundel: str
    # A script in the peers' folder and its arguments, and the key of its venv in VENVS.
    peer: str
    venv: str = "torch"
    figure: str = "rows_per_s"
    quality: str | None = None


# The peers' batches are per worker, and Roundel's are global.
COMPARISONS = {
    "rossmann-ddp": Comparison(
        "Rossmann training, PyTorch DDP",
        roundel="fit rossmann {tables}/rossmann_tenth --epochs 2 --batch-size 200",
        peer="torch_fit.py rossmann {tables}/rossmann_tenth --epochs 2 --batch 100",
        quality="val_rmspe",
    ),
    "rossmann-horovod": Comparison(
        "Rossmann whole fit, Horovod",
        roundel="fit rossmann {tables}/rossmann_tenth --epochs 2 --batch-size 200"
        " --learning-rate 2e-4 --epsilon 1e-3 --l2 5e-5",
        peer="horovod_fit.py {tables}/rossmann_tenth 2",
        venv="horovod",
        figure="fit_s",
        quality="val_loss",
    ),
    "mnist-ddp": Comparison(
        "MNIST training, PyTorch DDP",
        roundel="fit mnist {tables}/mnist_train --epochs 5 --batch-size 128",
        peer="torch_fit.py mnist {tables}/mnist_train --epochs 5 --batch 64",
        quality="test_accuracy",
    ),
    "rossmann-score": Comparison(
        "Rossmann scoring, predict_batch_udf",
        roundel="score rossmann {tables}/rossmann_tenth",
        peer="torch_score.py rossmann {tables}/rossmann_tenth",
    ),
    "mnist-score": Comparison(
        "MNIST scoring, predict_batch_udf",
        roundel="score mnist {tables}/mnist_train",
        peer="torch_score.py mnist {tables}/mnist_train",
    ),
}
# The packages whose versions are reported. A venv's python is the option --<key>-python.
VENVS = {"torch": ["torch", "pyspark"], "horovod": ["horovod", "tensorflow-cpu", "pyspark"]}
UNITS = {"rows_per_s": "rows/s", "fit_s": "s"}
HEADER = ["comparison", "unit", "Roundel", "peer", "speed-up", "quality: Roundel, peer"]
METHOD = """\
Each figure is the median (least-greatest) of {rounds} round(s). Every run is a fresh process on
`local[2]` in float32, with two workers of one thread. The speed-up is the ratio of the medians.

Roundel's training rows/s is the rows of its history over the seconds, which include each epoch's
validation; DDP's covers its training loop alone. A whole fit is the time of `fit`. Horovod's
`val_loss` includes the L2 term. Scoring is the median of three passes after a first; Roundel
scores a model fitted for one epoch in the same process, and the peer an untrained one."""


def venv_python(options: argparse.Namespace, venv: str) -> Path:
    return Path(getattr(options, f"{venv}_python"))


def commands(comparison: Comparison, options: argparse.Namespace) -> dict[str, list[str | Path]]:
    def words(template: str) -> list[str]:
        return [word.format(tables=options.tables) for word in template.split()]

    script, *arguments = words(comparison.peer)
    harness.require(options.peers / script, "Set PEERS to the folder of the peers' scripts.")
    python = venv_python(options, comparison.venv)
    harness.require(python, f"Correct {comparison.venv.upper()}_PYTHON, or leave it unset.")
    return {
        "roundel": [sys.executable, harness.BENCH / "roundel_side.py", *words(comparison.roundel)],
        "peer": [python, options.peers / script, *arguments],
    }


def summarize(comparison: Comparison, runs: dict[str, list[Figures]]) -> list[str]:
    """A row of the report."""
    is_time = UNITS[comparison.figure] == "s"
    style = ".1f" if is_time else ",.0f"
    medians, cells, qualities = [], [], []
    for side in "roundel", "peer":
        values = [run[comparison.figure] for run in runs[side]]
        medians.append(statistics.median(values))
        cells.append(f"{medians[-1]:{style}} ({min(values):{style}}-{max(values):{style}})")
        if key := comparison.quality:
            qualities.append(f"{statistics.median(run[key] for run in runs[side]):.4f}")
    ours, theirs = medians
    speed_up = theirs / ours if is_time else ours / theirs
    quality = f"`{comparison.quality}` {', '.join(qualities)}" if qualities else ""
    return [comparison.title, UNITS[comparison.figure], *cells, f"{speed_up:.2f}x", quality]


def parse_options() -> argparse.Namespace:
    parser = harness.make_parser(__doc__, COMPARISONS)
    parser.add_argument("--peers", type=harness.absolute, required=True, help="their scripts")
    parser.add_argument("--horovod-python", type=harness.absolute, required=True)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_intermixed_args()
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")
    return options


def main() -> None:
    options = parse_options()
    harness.require(options.tables, "Correct TABLES, or leave it unset.")
    chosen = {name: COMPARISONS[name] for name in options.selected or COMPARISONS}
    sides = {name: commands(comparison, options) for name, comparison in chosen.items()}
    venvs = dict.fromkeys(comparison.venv for comparison in chosen.values())
    setup = harness.describe_setup(
        harness.versions(venv_python(options, venv), *VENVS[venv]) for venv in venvs
    )
    folder = harness.results_folder(options.bench_dir, "speed")

    runs: dict[str, dict[str, list[Figures]]] = {n: {"roundel": [], "peer": []} for n in chosen}
    for round_number in range(1, options.rounds + 1):
        for name in chosen:
            for side, command in sides[name].items():
                figures = harness.run(command, folder / f"{name}-{side}-{round_number}.log")
                runs[name][side].append(figures)
                harness.note(f"round {round_number}, {name}, {side}: {json.dumps(figures)}")

    table = harness.markdown_table(HEADER, (summarize(chosen[n], runs[n]) for n in chosen))
    harness.publish(folder, table, METHOD.format(rounds=options.rounds), setup)


if __name__ == "__main__":
    main()
