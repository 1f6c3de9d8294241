"""Runs the code blocks of the README and the guides."""

import re
import runpy
from pathlib import Path

import pytest

from support import EXAMPLES, ROOT

PAGES = ["README.md", "docs/guide.md", "docs/sequences.md", "docs/recommenders.md"]
# These would run this test again, or take minutes. Each is run where it says.
COMMANDS = {
    "make demo": (".ci/run", "stage demo"),
    "make test": (".ci/run", "stage test\n"),
    "pip install .": ("tests/test_packaging.py", "def test_pip_builds_the_sdist"),
}


def blocks(page):
    found = re.findall(r"^```(\w*)\n(.*?)^```$", (ROOT / page).read_text(), re.M | re.S)
    assert found
    return found


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Holds every 100th flight as flights.csv."""
    folder = tmp_path_factory.mktemp("manual")
    path = Path(runpy.run_path(str(EXAMPLES / "flights.py"))["extract_flights"](folder))
    (folder / "flights.csv").write_text("".join(path.read_text().splitlines(True)[::100]))
    return folder


@pytest.mark.parametrize("page", PAGES)
def test_the_python_of_a_page_runs_from_top_to_bottom(spark, folder, page, capsys):
    names = {}
    for language, code in blocks(page):
        if language == "python":
            # The shared JVM has a working folder of its own.
            code = re.sub(r'"(flights\.csv|delay-model)"', rf'"{folder}/\1"', code)
            exec(compile(code, page, "exec"), names)
    assert names["spark"] is spark
    assert names["model"].history[-1]["loss"] < names["model"].history[0]["loss"]
    assert "predict" in capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES)
def test_every_other_block_holds_commands_that_ci_runs(page):
    for language, code in blocks(page):
        assert language in {"python", "sh"}
        for line in code.splitlines() if language == "sh" else []:
            file, mark = COMMANDS[line.partition("#")[0].strip()]
            assert mark in (ROOT / file).read_text()
