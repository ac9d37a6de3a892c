"""Plots and files that go into a report, and a notebook."""

import sys
from pathlib import Path

import h5py
import nbformat
import numpy as np
import openpyxl
import pytest
from nbclient import NotebookClient

import sweep
from tests.study.test_expressions import BY_LOAD
from tests.support import ROOT, queue


def test_a_figure_names_its_axes_what_is_fixed_and_what_is_left_out():
    cube = queue(
        ["mean_wait"], study={"time_unit": "min"}, λ=np.linspace(1, 5, 30), θ=0.5, c=range(1, 14)
    )
    figure = sweep.plot(cube)
    assert figure.axes[0].get_xlabel() == "Arrival rate (1/min)"
    assert figure.axes[0].get_ylabel().endswith("(min)")
    assert "patience rate = 0.5" in figure.get_suptitle()
    assert "7 of the 13 values of servers" in figure.get_suptitle()


def test_any_coordinate_goes_on_an_axis():
    lines = sweep.plot(sweep.run(BY_LOAD), "cost", x="arrival_rate", hue="servers").axes[0].lines
    assert [line.get_xdata().tolist() for line in lines] == [[1.6, 2.4], [8, 12]]
    plans = {"label": ["a", "b"], "λ": [5, 3], "c": [4, 2]}
    cube = queue(["p_wait"], study={"axes": {"plan": plans}}, θ=1)
    assert sweep.plot(cube, x="arrival_rate").axes[0].lines[0].get_xdata().tolist() == [3, 5]
    box = {"sample": "sobol", "num": 8, "bounds": {"load": [0.5, 1.5]}}
    points = sweep.run(BY_LOAD, variables={}, axes={"point": box}, set={"c": 10})
    drawn = sweep.plot(points, "cost", x="arrival_rate").axes[0].lines[0].get_xdata()
    np.testing.assert_array_equal(drawn, points["arrival_rate"])


def test_few_replications_widen_the_band_by_students_t():
    cube = queue(
        ["p_wait"], "simulate", {"simulate": {"replications": 2, "customers": 500}}, λ=[1, 2], θ=1
    )
    band = sweep.plot(cube).axes[0].collections[0].get_paths()[0].vertices
    assert np.ptp(band[band[:, 0] == 1, 1]) == pytest.approx(
        2 * 12.706 * cube["p_wait_se"][0].item(), rel=1e-4
    )


@pytest.mark.long
def test_a_distribution_is_plotted_exported_and_learned():
    cube = queue(["p_number", "p_wait"], λ=[1, 2], θ=1, max_number=3)
    np.testing.assert_array_equal(
        sweep.plot(cube, "p_number").axes[0].lines[1].get_ydata(), cube["p_number"][1]
    )
    sweep.export(cube, "cube.csv")
    assert len(Path("cube.csv").read_text().splitlines()) == 1 + 2 * 4
    data = sweep.training_data(cube, "p_number")
    assert data.output_names == [f"p_number_{n}" for n in range(4)]
    np.testing.assert_array_equal(data.outputs, cube["p_number"])


def test_text_stays_text_and_netcdf_follows_its_conventions():
    cube = queue(["p_wait"], study={"axes": {"plan": {"label": ["=1+1", "007"], "λ": [1, 2]}}}, θ=1)
    sweep.export(cube, "cube.xlsx")
    labels = list(openpyxl.load_workbook("cube.xlsx").active["A"])
    assert [(cell.value, cell.data_type) for cell in labels] == [
        ("plan", "s"),
        ("=1+1", "s"),
        ("007", "s"),
    ]
    sweep.export(cube, "cube.nc")
    with h5py.File("cube.nc") as file:
        assert file["status"].attrs["flag_values"].dtype == file["status"].dtype
        assert "Conventions" in file.attrs


@pytest.mark.long
def test_a_fresh_notebook_shows_a_bar_and_a_picture(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    cells = ["import sweep; cube = sweep.run('first-look', metrics='p_wait')", "sweep.plot(cube)"]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    NotebookClient(notebook, timeout=300, kernel_name="python3").execute()
    (bar,), (picture,) = (cell.outputs for cell in notebook.cells)
    assert "100%" in bar.data["text/html"]
    assert "image/png" in picture.data
