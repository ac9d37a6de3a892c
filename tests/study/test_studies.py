"""Grids, and the messages for bad studies."""

import codecs
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import qmc

import sweep
from sweep.engine import devices
from sweep.study.ranges import numbers_of
from tests.support import command, python, queue

GOOD = 'model = "queue"\nmetrics = ["p_abandon"]\n[parameters]\npatience_rate = 1\n'
BASE = {"arrival_rate": 1, "patience_rate": 1}


def revealing(**study):
    """A metric that shows its inputs: goodput is λ·p_max where nobody leaves."""
    return sweep.run(
        model="tasking",
        method="thinning",
        metrics=["goodput"],
        **study
        | {"parameters": {"patience_rate": 0, "service_time": 1e-6} | study.get("parameters", {})},
    )


def assert_not_mixed_up(cube):
    np.testing.assert_allclose(
        cube["goodput"] / (cube["arrival_rate"] * cube["p_max"]), 1, rtol=1e-12
    )


def test_dimensions_come_in_the_order_given():
    cube = revealing(
        parameters={"p_max": [0.5, 0.1], "λ": {"start": 0.1, "stop": 0.7, "step": 0.1}},
        chunks={"arrival_rate": 3},
    )
    assert cube["goodput"].dims == ("p_max", "arrival_rate")
    assert float(cube["goodput"].sel(arrival_rate=0.3, p_max=0.5)) == pytest.approx(0.15)
    assert cube["servers"].dims == ()
    assert_not_mixed_up(cube)


def test_a_data_array_brings_its_dimensions():
    rates = xr.DataArray([[1, 2, 3], [4, 5, 6]], {"site": ["north", "south"], "hour": [9, 10, 11]})
    cube = revealing(
        parameters={"p_max": xr.DataArray([0.1, 0.2, 0.3], dims="hour"), "arrival_rate": rates}
    )
    assert float(cube["goodput"].sel(site="south", hour=10)) == pytest.approx(1)
    assert_not_mixed_up(cube)


@pytest.mark.parametrize(("kind", "engine"), [("sobol", qmc.Sobol), ("latin", qmc.LatinHypercube)])
def test_sampled_axes_are_scipys_however_they_are_chunked(kind, engine):
    bounds = {
        "arrival_rate": {"low": 1, "high": 100, "scale": "log"},
        "p_max": [0.1, 0.9],
        "shots": [1, 4],
    }
    axes = {"point": {"sample": kind, "num": 64, "seed": 3, "bounds": bounds}}
    cube = revealing(axes=axes, chunks={"point": 7}, out="cube.zarr")
    unit = engine(3, rng=3).random(64)
    np.testing.assert_allclose(cube["arrival_rate"], 100 ** unit[:, 0])
    assert np.bincount(cube["shots"]).tolist() == [0, 16, 16, 16, 16]
    np.testing.assert_allclose(
        cube["goodput"], cube["arrival_rate"] * (1 - (1 - cube["p_max"]) ** cube["shots"])
    )


@given(
    start=st.integers(-9999, 9999),
    step=st.integers(1, 999),
    count=st.integers(1, 300),
    digits=st.integers(0, 6),
)
def test_ranges_hold_the_decimals_that_a_person_would_type(start, step, count, digits):
    typed = [float(f"{start + n * step}e-{digits}") for n in range(count)]
    for spacing in ({"step": float(f"{step}e-{digits}")}, {"num": count}):
        assert numbers_of("x", {"start": typed[0], "stop": typed[-1]} | spacing).tolist() == typed


def test_ten_chunks_with_a_short_last_one_compile_once():
    before = set(devices._executables)
    queue(
        ["p_wait", "goodput"],
        study={"chunks": {"arrival_rate": 7}},
        arrival_rate=np.arange(66),
        patience_rate=1,
    )
    assert len(set(devices._executables) - before) == 1


@pytest.mark.long
@pytest.mark.parametrize(
    "shared",
    [
        {"capacity": [40, 12, np.inf, 9, 25], "patience_rate": 0.3},
        {"patience_rate": [2, 0, np.inf, 0.1, 1]},
    ],
)
def test_values_that_share_work_give_the_same_cube(shared):
    system = shared | {"arrival_rate": np.linspace(0, 20, 30), "servers": [1, 5, 10]}
    name, study = next(iter(shared)), {"gradients": ["patience_rate"]}
    together, apart = (
        queue(["p_success", "p_block", "mean_wait"], study=study | {"chunks": {name: n}}, **system)
        for n in (4, 1)
    )
    xr.testing.assert_allclose(together, apart, rtol=1e-12, atol=1e-14)


def test_auto_says_what_it_chose():
    Path("study.toml").write_text(GOOD + 'arrival_rate = 1\nservers = 2\nservice = "deterministic"')
    report = command("check", "study.toml").stdout
    assert "simulate: The FCFS recursion" in report
    assert "No exact kernel applies" in report
    assert sweep.run(model="queue", metrics="p_abandon", parameters=BASE).attrs["method"] == "exact"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (
            "arival_rate = 1",
            'parameters.arival_rate is not a parameter of "queue". Did you mean arrival_rate?',
        ),
        ("arrival_rate = -1", "parameters.arrival_rate cannot be -1. It must be 0 or more"),
        ("arrival_rate = nan", "parameters.arrival_rate cannot be NaN"),
        ("arrival_rate = []", "parameters.arrival_rate is empty. Give at least one"),
        ("arrival_rate = { start = 1, stop = 2, step = 0 }", "parameters.arrival_rate.step is 0"),
        ("arrival_rate = [1,", "this is not valid TOML"),
    ],
)
def test_a_bad_study_on_the_command_line(line, message):
    Path("study.toml").write_text(GOOD + line)
    result = command("run", "study.toml", "-o", "cube.zarr")
    assert result.returncode == 2
    assert f"study.toml: {message}" in result.stderr
    assert "Traceback" not in result.stderr
    assert not Path("cube.zarr").exists()


HUGE = {"start": 1, "stop": 2, "num": 10**5}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"metric": "p_wait"}, "Did you mean metrics"),
        ({"model": "queu"}, "Did you mean queue"),
        ({"metrics": ["p_abandonment"]}, "Did you mean p_abandon"),
        (
            {"method": "thinning", "parameters": BASE | {"servers": 2}},
            "servers = 1.*Methods that apply: exact, simulate",
        ),
        ({"method": "fluid", "metrics": ["p_wait"]}, "it gives p_success"),
        ({"parameters": {"arrival_rate": 1}}, "patience_rate is missing"),
        ({"parameters": BASE | {"λ": 2}}, "Keep one"),
        ({"parameters": BASE | {"servers": True}}, "not a number"),
        ({"parameters": BASE | {"servers": [1, 1]}}, "repeats a value"),
        ({"parameters": BASE | {"service": "erlang"}}, "needs its shape"),
        ({"parameters": BASE | {"service": {"family": "erlang", "shape": 1.5}}}, "whole number"),
        ({"parameters": BASE | {"service": {"family": "lognormal", "shape": 2}}}, "takes scv"),
        ({"parameters": BASE | {"deadline": "admit", "discipline": "lcfs"}}, "known on arrival"),
        ({"parameters": BASE | {"servers": 1e7}}, "from 0 to 1,000,000"),
        ({"parameters": BASE | {"arrival_rate": HUGE | {"num": 10**12}}}, "past the limit"),
        ({"parameters": dict.fromkeys([*BASE, "service_time"], HUGE)}, "cells is past the limit"),
        ({"parameters": dict.fromkeys(BASE, HUGE)}, "Give out"),
        ({"axes": {"a": {"servers": [1, 2], "capacity": [3]}}}, "equally long"),
        ({"gradients": ["capacity"]}, "no derivative"),
        ({"hessians": True}, "need gradients"),
        ({"optimize": {"maximize": "goodput", "over": "arrival_rate"}}, "Keep one"),
        ({"solve": {"metric": "p_wait", "over": "servers"}}, "at_most or at_least"),
        ({"simulate": {"replications": 1}}, "simulate.replications cannot be 1"),
        ({"transient": {"step": 1, "servers": [1, 2], "capacity": [3]}}, "equally long"),
        ({"chunks": {"servers": 2}}, "not a dimension"),
        ({"workers": 0}, "workers cannot be 0"),
    ],
)
def test_a_bad_study_in_python(changes, message):
    with pytest.raises(sweep.StudyError, match=message):
        sweep.run(**{"model": "queue", "parameters": BASE} | changes)


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    ],
)
def test_a_study_file_as_an_editor_saves_it(encode):
    Path("folder").mkdir()
    Path("folder/rows.csv").write_text("servers\n1\n2\n")
    Path("folder/study.toml").write_bytes(
        encode(GOOD + 'λ = 2 # λ = 3\n[axes.row]\nfile = "rows.csv"\n')
    )
    cube = sweep.run("folder/study.toml")
    assert (cube["arrival_rate"], cube["servers"].values.tolist()) == (2, [1, 2])


def test_help_and_the_catalogue_need_no_jax():
    script = "import sys, sweep.cli.reports, sweep.catalogue; print('jax' in sys.modules)"
    assert python("-c", script).stdout == "False\n"
    result = python("-X", "importtime", "-m", "sweep", "--help")
    assert "run" in result.stdout
    assert "jax" not in result.stderr
