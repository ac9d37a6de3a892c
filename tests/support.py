import csv
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import xarray as xr

import sweep
from kernels.status import Status

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
ERLANG_3 = {"family": "erlang", "shape": 3}
LOGNORMAL = {"family": "lognormal", "scv": 1.5}


def rows_of(name):
    return list(csv.DictReader((DATA / name).read_text().splitlines()))


def queue(metrics=None, method="exact", study=None, **parameters):
    return sweep.run(
        **{"model": "queue", **(study or {})}, method=method, metrics=metrics, parameters=parameters
    )


def along_one_axis(model, metrics, cells, method="exact", study=None, **fixed):
    axes = {"cell": {name: list(values) for name, values in cells.items()}}
    return sweep.run(
        model=model, method=method, metrics=metrics, parameters=fixed, axes=axes, **study or {}
    )


def statuses(cube):
    return [Status(each).name.lower() for each in cube["status"].values.ravel()]


def assert_ok(cube):
    assert set(statuses(cube)) == {"ok"}


def assert_within_errors(simulated, expected, name, errors=4.5):
    """The slack is for float32, in which the simulators run."""
    expected = expected[name] if isinstance(expected, xr.Dataset) else expected
    gap = abs(simulated[name] - expected)
    allowed = errors * simulated[f"{name}_se"] + 1e-5 * abs(expected) + 1e-12
    assert bool((gap <= allowed).all()), (
        f"{name}: {simulated[name].values} against {np.asarray(expected)}"
    )


def environment(**variables):
    return os.environ | {"PYTHONPATH": str(ROOT)} | variables


def python(*arguments, **variables):
    return subprocess.run(
        [sys.executable, *arguments],
        capture_output=True,
        text=True,
        env=environment(**variables),
        timeout=600,
    )


def command(*arguments, **variables):
    return python("-m", "sweep", *arguments, **variables)
