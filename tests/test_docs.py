"""The manual's examples run and print what it shows, and its reference is the catalogue's."""

import os
import re
import shutil
from pathlib import Path

import pytest

import sweep
from sweep.catalogue import MODELS
from sweep.cli.model_pages import model_page
from tests.manual import BLOCK, PICTURE, reads_the_same, run_block, with_output
from tests.support import ROOT, python
from tests.tables.test_logs import write_log
from tests.tables.test_reports import write_forecast

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
QUICK = {"README.md"}


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.long] * (page.name not in QUICK))
        for page in PAGES
        if BLOCK.search(page.read_text())
    ],
)
def test_examples_run_and_print_what_the_page_shows(page, x64):
    """With SWEEP_REWRITE_MANUAL=1, the page first gets the new output and pictures."""
    write_log("calls.csv")
    write_forecast("forecast.xlsx")
    names = {}
    printed = [run_block(block, names) for block in BLOCK.finditer(page.read_text())]
    pictures = [page.parent / target for target in PICTURE.findall(page.read_text())]
    if os.environ.get("SWEEP_REWRITE_MANUAL"):
        outputs = iter(printed)
        page.write_text(BLOCK.sub(lambda old: with_output(old, next(outputs)), page.read_text()))
        for picture in pictures:
            shutil.copy(picture.name, picture)
    for block, output in zip(BLOCK.finditer(page.read_text()), printed, strict=True):
        if block["shown"] is not None:
            assert output and reads_the_same(block["shown"], output), output
        elif block["language"] == "python":
            assert not output, f"the page does not show what this prints:\n{block['code']}"
    assert all(Path(picture.name).exists() for picture in pictures)


def test_outputs_may_differ_in_the_last_digit_only():
    assert reads_the_same("wait 0.125  1.5e-03 of 8", "wait 0.126 1.4e-03 of 8")
    for printed in (
        "wait 0.127 1.5e-03 of 8",
        "wait 0.125 1.5e-04 of 8",
        "wait 0.125 1.5e-03 of 9",
    ):
        assert not reads_the_same("wait 0.125 1.5e-03 of 8", printed)


def test_the_reference_of_models_is_current():
    for model in MODELS.values():
        page = model_page(model, after=MODELS["queue"] if model.name == "multiclass" else None)
        assert page in (ROOT / "docs" / "models.md").read_text(), f"sweep models {model.name}"


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs" / "api.md").read_text()
    examples = "".join(block["code"] for block in BLOCK.finditer(reference))
    for name in sweep.__all__:
        assert f"sweep.{name}" in (reference if name[0].isupper() else examples), name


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
