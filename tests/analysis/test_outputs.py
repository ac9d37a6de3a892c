"""Plots, exports, training data and Sobol indices."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from SALib.analyze import sobol as salib_analysis
from SALib.sample import sobol as salib_sample

import sweep
from sweep.analysis import exporting, training
from sweep.storage import snapshot
from tests.support import along_one_axis, queue

BOUNDS = {"arrival_rate": [5, 15], "patience_rate": [0.1, 3], "service_time": [0.8, 1.2]}


def sampled(bounds=BOUNDS, points=2048, **parameters):
    axes = {"sample": {"sample": "sobol", "num": points, "bounds": bounds}}
    return {
        "model": "queue",
        "metrics": ["p_abandon"],
        "parameters": {"servers": 10} | parameters,
        "axes": axes,
    }


@pytest.fixture
def cube():
    axes = {"plan": {"label": ["=1+1", "-x", "café"], "capacity": [2, 6, 9]}}
    study = {
        "axes": axes,
        "gradients": ["arrival_rate"],
        "out": "cube.zarr",
        "chunks": {"plan": 1, "arrival_rate": 10},
    }
    return queue(
        ["p_abandon"],
        study=study,
        arrival_rate=np.linspace(1, 9, 25),
        patience_rate=np.geomspace(0.1, 10, 21),
        servers=3,
    )


def test_exports_hold_every_cell_in_order(cube, monkeypatch):
    monkeypatch.setattr(exporting, "BLOCK_ROWS", 100)
    for suffix in ("csv", "parquet", "nc"):
        sweep.export("cube.zarr", f"out.{suffix}")
    text = pd.read_csv("out.csv", engine="pyarrow")
    columns = pd.read_parquet("out.parquet")
    for table in (text, columns):
        np.testing.assert_array_equal(table["p_abandon"], cube["p_abandon"].values.ravel())
        assert table["status"][:3].tolist() == ["invalid", "ok", "ok"]
    assert text["plan"][:3].tolist() == ["'=1+1", "'-x", "café"]
    assert columns["plan"][0] == "=1+1"
    with xr.open_dataset("out.nc") as again:
        np.testing.assert_array_equal(
            again["p_abandon"].sel(plan="café"), cube["p_abandon"].sel(plan="café")
        )
    with pytest.raises(sweep.StudyError, match="exists already"):
        sweep.export(cube, "out.csv")


def test_a_plot_draws_its_slice_and_reads_no_other(cube, monkeypatch):
    monkeypatch.setattr(snapshot, "VERIFIED_FILES", 0)  # a small cube is checked whole
    expected = cube.sel(plan="café", patience_rate=1).compute()
    others = list(Path("cube.zarr/p_abandon").glob("c.*.*.[01]"))
    assert others
    for chunk in others:
        chunk.write_bytes(b"damaged")
    at = {"plan": "café", "patience_rate": "1"}
    for kind, name in (("auto", "p_abandon"), ("sensitivity", "d_p_abandon_d_arrival_rate")):
        line = sweep.plot("cube.zarr", at=at, kind=kind, out="plot.png").axes[0].lines[0]
        np.testing.assert_array_equal(line.get_ydata(), expected[name])
    with pytest.raises(sweep.StudyError, match="nearest is 1"):
        sweep.plot(cube, at={"patience_rate": 1.05})


def test_heat_maps_in_facets(cube):
    figure = sweep.plot(cube, out="plot.svg")
    assert [axes.get_title() for axes in figure.axes[:3]] == [
        "plan = =1+1",
        "plan = -x",
        "plan = café",
    ]
    assert (figure.axes[1].get_xlabel(), figure.axes[0].get_yscale()) == (
        "Arrival rate (per time unit)",
        "log",
    )
    assert "not ok" in figure.get_suptitle()


def test_training_data_leaves_out_bad_cells_and_batches_hold_the_same_rows(cube, monkeypatch):
    data = sweep.training_data("cube.zarr")
    assert (data.input_names, data.left_out) == (
        ["arrival_rate", "patience_rate", "capacity"],
        25 * 21,
    )
    again = along_one_axis(
        "queue",
        ["p_abandon"],
        dict(zip(data.input_names, data.inputs.T, strict=True)),
        study={"gradients": ["arrival_rate"]},
        servers=3,
    )
    np.testing.assert_allclose(data.outputs[:, 0], again["p_abandon"], rtol=1e-12)
    np.testing.assert_allclose(
        data.gradients[:, 0, 0], again["d_p_abandon_d_arrival_rate"], rtol=1e-11
    )

    monkeypatch.setattr(training, "SHUFFLE_VALUES", 5000)
    batches = sweep.training_data(cube, batch_size=100)
    rows = [np.hstack([batch.inputs, batch.outputs]) for batch in batches]
    assert [len(each) for each in rows] == [100] * 10 + [50]
    assert len(batches) == 11
    assert not np.array_equal(rows[0][:, :3], data.inputs[:100])
    np.testing.assert_array_equal(
        np.unique(np.vstack(rows), axis=0), np.hstack([data.inputs, data.outputs])
    )


def test_sobol_indices_agree_with_salib():
    problem = {"num_vars": 3, "names": list(BOUNDS), "bounds": list(BOUNDS.values())}
    points = salib_sample.sample(problem, 2048, calc_second_order=False, seed=1)
    values = along_one_axis(
        "queue", ["p_abandon"], dict(zip(BOUNDS, points.T, strict=True)), servers=10
    )["p_abandon"].values
    theirs = salib_analysis.analyze(problem, values, calc_second_order=False, seed=1)
    table = sweep.sensitivity(sampled())
    ours = table.sel(metric="p_abandon")
    for name, key in (("first_order", "S1"), ("total_order", "ST")):
        assert (abs(ours[name] - theirs[key]) <= theirs[f"{key}_conf"]).all()
        assert ((ours[f"{name}_low"] <= theirs[key]) & (theirs[key] <= ours[f"{name}_high"])).all()
    assert (ours["total_order"] <= ours["total_order_bound"]).all()
    assert [bar.get_width() for bar in sweep.plot(table).axes[0].patches[:3]] == ours[
        "first_order"
    ].values.tolist()


def test_sobol_indices_over_unstable_cells_are_refused():
    with pytest.raises(sweep.StudyError, match=r"unstable.*Narrow the bounds"):
        sweep.sensitivity(sampled({"arrival_rate": [5, 15]}, 64, patience_rate=0))
