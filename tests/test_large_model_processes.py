"""A small run of `make bench-large`, whose model is sharded and kept off the driver by settings."""

import json
import re
import sys

import pytest

from support import CLUSTER_ENV, ROOT, python

pytestmark = [
    pytest.mark.processes,
    pytest.mark.skipif(sys.platform != "linux", reason="finds executors through /proc"),
]

EPOCHS = 30
SETTINGS = [
    "roundel.store.maxOnDriver=1b",
    "roundel.table.shardFrom=1000",
    "executor.extraJavaOptions=-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
]


@pytest.mark.timeout(900)
def test_a_model_in_parts_survives_a_kill_resumes_on_three_and_is_saved_and_scored(tmp_path):
    options = ["--weights=5e5", "--rows=10000", f"--epochs={EPOCHS}", "--report=report.json"]
    options += [f"--conf={setting}" for setting in SETTINGS]
    python(ROOT / "bench" / "large_model.py", *options, cwd=tmp_path, env=CLUSTER_ENV)
    report = json.loads((tmp_path / "report.json").read_text())
    lines = "\n".join(report["lines"])
    resumed = re.findall(r"^resuming on (\d) workers from .* of epoch (\d+)", lines, re.M)
    assert [workers for workers, _ in resumed] == ["2", "3"]
    assert resumed[1][1] == str(EPOCHS)
    assert lines.count("the model's weights are in") == 2
    assert len(report["losses"]) == EPOCHS + 1
    assert report["error"] < report["losses"][0] / 10
    assert report["embeddings"] == report["ids"]
