"""The manual's examples run, and its reference is the catalogue's."""

import re
import shlex
from pathlib import Path

import pytest

from sweep.catalogue import MODELS
from sweep.cli.reports import model_page
from tests.support import ROOT, command, python
from tests.tables.test_logs import write_log
from tests.tables.test_reports import write_forecast

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
QUICK = {"README.md", "tutorial.md", "tables.md", "cube.md"}
BLOCK = re.compile(r"^```(python|sh|toml)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.long] * (page.name not in QUICK))
        for page in PAGES
        if BLOCK.search(page.read_text())
    ],
)
def test_examples_run(page, x64):
    """A toml block is saved under the name in its first line. A `console` block is not run."""
    write_log("calls.csv")
    write_forecast("forecast.xlsx")
    names = {}
    for language, code in BLOCK.findall(page.read_text()):
        if language == "toml":
            Path(code.splitlines()[0].removeprefix("# ")).write_text(code)
        elif language == "python":
            exec(code, names)
        else:
            for words in (
                shlex.split(line.removeprefix("./in-venv "), comments=True)
                for line in code.splitlines()
            ):
                if words[0] == "sweep":
                    result = (
                        command(*words[1:], "--no-progress")
                        if words[1] == "run"
                        else command(*words[1:])
                    )
                    assert (result.returncode, result.stderr) == (0, ""), words


def test_the_reference_of_models_is_current():
    for model in MODELS.values():
        assert model_page(model) in (ROOT / "docs" / "models.md").read_text(), (
            f"paste in: sweep models {model.name}"
        )


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


@pytest.mark.long
def test_the_surrogate_learns():
    erlang_a, first, second = map(
        float, re.findall(r"([\d.]+)%", python(ROOT / "examples" / "surrogate.py").stdout)
    )
    assert second < first < erlang_a / 4
