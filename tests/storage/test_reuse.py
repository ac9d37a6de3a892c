"""Cubes that grow."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import sweep
from sweep.engine import tiles

GRID = {
    "model": "queue",
    "metrics": ["p_abandon"],
    "parameters": {"arrival_rate": [1, 2, 3], "patience_rate": [0.5, 1], "servers": 2},
}


@pytest.fixture
def grown(monkeypatch):
    """Run a study on an old cube, check it against a fresh run, and count the cells computed."""

    def run(study, **keys):
        fresh, counts, compute = sweep.run(study, **keys), [], tiles.compute
        with monkeypatch.context() as patch:
            patch.setattr(
                tiles, "compute", lambda *x: counts.append(tiles.count_of(x[2])) or compute(*x)
            )
            cube = sweep.run(study, reuse="old.zarr", **keys)
        xr.testing.assert_allclose(cube, fresh, rtol=1e-12)
        return sum(counts)

    return run


@pytest.mark.parametrize(
    ("changes", "new"),
    [
        ({}, 0),
        ({"arrival_rate": [3, 0.5, 1, 2.5, 2]}, 4),
        ({"servers": [1, 2]}, 6),
        ({"patience_rate": 1}, 0),
        ({"servers": 3}, 6),
        ({"deadline": ["sojourn", "wait"]}, 6),
        ({"p_balk": 0.1}, 6),
    ],
)
def test_only_new_cells_are_computed(grown, changes, new, capsys):
    sweep.run(GRID, out="old.zarr")
    before = {path: path.stat().st_mtime_ns for path in Path("old.zarr").rglob("*")}
    assert grown(GRID, set=changes) == new
    assert f"Computed {new} cells" in capsys.readouterr().err
    assert {path: path.stat().st_mtime_ns for path in Path("old.zarr").rglob("*")} == before


def test_a_parameter_back_at_its_default_is_another_system(grown):
    sweep.run(GRID, set={"p_balk": 0.1}, out="old.zarr")
    assert grown(GRID) == 6


def test_a_sobol_axis_doubles(grown):
    def box(points):
        sample = {"sample": "sobol", "num": points, "bounds": {"λ": [1, 3], "θ": [0.5, 1]}}
        return GRID | {"parameters": {}, "axes": {"point": sample}}

    sweep.run(box(16), out="old.zarr")
    assert grown(box(32), chunks={"point": 10}) == 16


def test_pending_and_damaged_chunks_are_not_copied(grown):
    sweep.run(GRID, out="old.zarr", chunks={"arrival_rate": 1})
    Path("old.zarr/status/c.0.0").unlink()
    Path("old.zarr/p_abandon/c.1.0").write_bytes(b"torn")
    with pytest.warns(UserWarning, match="old.zarr is damaged.*repair it with sweep run"):
        assert grown(GRID) == 4


def test_other_settings_reuse_nothing_and_say_so():
    study = GRID | {"method": "simulate", "simulate": {"customers": 100}}
    old = sweep.run(study, out="old.zarr")
    with pytest.warns(UserWarning, match=r"simulate\.seed is 0 there"):
        new = sweep.run(study, simulate={"customers": 100, "seed": 1}, reuse="old.zarr")
    assert not np.any(new["p_abandon"].values == old["p_abandon"].values)
    with pytest.raises(sweep.StudyError, match="only read"):
        sweep.run(GRID, reuse="old.zarr", out="old.zarr", overwrite=True)
