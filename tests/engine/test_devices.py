"""Processes, devices, and code for other backends."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr

import sweep
from kernels.numerics import native
from sim_gpu.recursions import runner
from sweep.catalogue import MODELS
from sweep.catalogue.terms import NO_RETRIES
from sweep.cli.reports import study_report
from sweep.engine import devices
from sweep.engine.scheduling import threads
from sweep.running import load
from tests.kernels.test_conformance import KERNELS, ONE, SHOP, TWO
from tests.support import command, python

FORMULAS = [each for model in MODELS.values() for each in (*model.formulas, *model.transient)]
IN_JAX = [each for each in FORMULAS if not each.about.startswith("The event engine")]
STUDY = """
model = "queue"
method = ["exact", "simulate"]
metrics = ["p_abandon"]
[parameters]
arrival_rate = { start = 0.5, stop = 4, num = 8 }
patience_rate = 0.5
patience = { family = "empirical", file = "times.csv", column = "time" }
[simulate]
customers = 500
"""


@pytest.mark.long
def test_threads_processes_and_devices_give_the_same_cube():
    Path("study.toml").write_text(STUDY)
    Path("times.csv").write_text("time\n1\n2\n7\n")
    Path("script.py").write_text(
        'import sweep\nsweep.run("study.toml", out="workers.zarr", workers=2)'
    )
    results = [
        python("script.py"),
        command(
            "run",
            "study.toml",
            "-o",
            "devices.zarr",
            "--chunks",
            "arrival_rate=2",
            "--device",
            "cpu",
            JAX_NUM_CPU_DEVICES="4",
        ),
    ]
    assert [
        (
            result.returncode,
            result.stderr if "Warning" in result.stderr or result.returncode else "",
        )
        for result in results
    ] == [(0, "")] * 2
    assert "4 x cpu" in results[1].stdout
    for name in ("workers.zarr", "devices.zarr"):
        xr.testing.assert_allclose(
            sweep.open(name).compute(), sweep.run("study.toml", device="cpu"), rtol=1e-12, atol=0
        )


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is an accelerator")
def test_asking_for_a_missing_gpu():
    with pytest.raises(sweep.StudyError, match="no GPU"):
        sweep.run("staffing", device="gpu", out="cube.zarr")
    assert not Path("cube.zarr").exists()


@pytest.mark.long
def test_jax_starts_without_taking_a_gpu_s_memory_unless_the_user_says_so():
    script = """
import os, sys, jaxlib.xla_client as client, sweep
name, make = "XLA_PYTHON_CLIENT_PREALLOCATE", client.make_cpu_client
client.make_cpu_client = lambda *x, **y: print(os.environ.get(name)) or make(*x, **y)
sweep.run("bocquet-figure-2", progress=False)
print(os.environ.get(name))
"""
    assert python("-c", script).stdout.split() == ["false", "None"]
    assert python("-c", script, XLA_PYTHON_CLIENT_PREALLOCATE="true").stdout.split() == ["true"] * 2


@pytest.mark.long
def test_formulas_in_the_accelerators_layout_give_the_same_cube(monkeypatch):
    parameters = {"λ": np.linspace(1, 300, 70), "θ": np.geomspace(0.01, 5, 16), "c": [1, 50, 200]}
    study = {"model": "queue", "metrics": ["p_abandon", "service_level"], "parameters": parameters}
    expected = sweep.run(study)
    monkeypatch.setattr(devices.Runtime, "on_cpu", False)
    xr.testing.assert_allclose(sweep.run(study), expected, rtol=1e-10, atol=0)


@pytest.mark.long
def test_jax_says_why_it_has_no_device():
    refusal = command("calc", "λ=1", "θ=1", JAX_PLATFORMS="nonesuch").stderr
    assert "JAX cannot start" in refusal
    assert "Unable to initialize backend 'nonesuch'" in refusal


@pytest.mark.long
def test_strict_rank_promotion_is_the_users_own_affair(x64):
    system = {"arrival_rate": 9.0, "patience_rate": 0.5, "servers": 8, "target_wait": 0.25}
    with jax.numpy_rank_promotion("raise"):
        level = sweep.kernel("queue", "service_level")(**system)
        cube = sweep.run(model="queue", metrics="service_level", parameters=system)
    np.testing.assert_allclose([level, cube["service_level"]], 0.42674657, rtol=1e-7)


@pytest.mark.long
def test_native_loops_change_no_result(monkeypatch):
    study = {
        "model": "queue",
        "method": ["exact", "simulate"],
        "metrics": ["mean_wait"],
        "parameters": {"arrival_rate": [3, 5], "patience_rate": 0.5, "servers": 4, "capacity": 9},
        "simulate": {"customers": 40, "warmup": 0},
    }

    def run():
        """Return the cube, and whether XLA kept a native call in any of its programs."""
        monkeypatch.setattr(devices, "_executables", type(devices._executables)())
        cube = sweep.run(study, cache=False)
        return cube, any("xla_cpu_small_call" in x.as_text() for x in devices._executables.values())

    tuned, is_native = run()
    assert is_native
    monkeypatch.setattr(native, "set_xla_metadata", None)
    plain, is_native = run()
    assert not is_native
    xr.testing.assert_allclose(plain, tuned, rtol=1e-5)


SHORT = {"model": "queue", "method": "simulate", "metrics": ["p_abandon"]}
FEW = {"customers": 60, "warmup": 0}
LAYOUTS = {
    "one cell": {"parameters": {"λ": 8, "θ": 1, "c": 8}, "simulate": FEW | {"replications": 4096}},
    "a grid": {
        "parameters": {"λ": np.linspace(4, 12, 64), "θ": np.linspace(1, 2, 64), "c": 8},
        "simulate": FEW,
    },
    "a box": {
        "parameters": {"service": "lognormal", "θ": 1},
        "axes": {
            "point": {
                "sample": "sobol",
                "num": 512,
                "bounds": {"λ": [8, 40], "c": [9, 40], "service_scv": [0.3, 3]},
            }
        },
        "simulate": FEW,
    },
    "a day": {
        "parameters": {"θ": np.linspace(1, 2, 64)},
        "transient": {"step": 1, "λ": [3, 5], "c": [4, 2]},
    },
}


@pytest.mark.long
@pytest.mark.parametrize("name", LAYOUTS)
def test_the_accelerators_layout_is_full_as_forecast_and_gives_the_same_cube(name, monkeypatch):
    study, launched, run_launch = SHORT | LAYOUTS[name], [], runner._run_launch
    expected = sweep.run(study)
    monkeypatch.setattr(devices.Runtime, "on_cpu", False)
    monkeypatch.setattr(threads, "describe_devices", lambda _: "gpu")
    monkeypatch.setattr(threads, "cores", lambda: 2)
    monkeypatch.setattr(runner, "_run_launch", lambda *x: launched.append(x[-1]) or run_launch(*x))
    cube = sweep.run(study)
    xr.testing.assert_allclose(cube["p_abandon"], expected["p_abandon"], rtol=1e-3)
    widths = [launch.cells.size for launch in launched]
    in_use = sum(launch.in_use for launch in launched) / sum(widths)
    assert min(widths) >= 4096
    assert in_use >= 0.8
    printed = study_report(*load(study, {}))
    assert re.search(
        rf"On a GPU: {len(widths)} launch(es)? of [\d,]+ lanes, {in_use:.0%} in use", printed
    )


def study_for(formula):
    """A small study that runs on this formula."""
    for model, kernel, numbers, choices in KERNELS.values():
        retries = formula.method == "fixed_point" and formula.source[1] == kernel.source
        others = tuple(x for x in kernel.conditions if x is not NO_RETRIES)
        if kernel is formula or (retries and formula.conditions == others):
            study = {"model": model, "method": formula.method, "parameters": numbers | choices}
            return study | ({"metrics": ["wait_quantile"]} if "quantile" in formula.about else {})
    model = next(
        x for x in MODELS.values() if any(formula is y for y in (*x.formulas, *x.transient))
    )
    parameters = {
        "multiclass": TWO
        | {"classes": {"a": {"priority": 1 * ("priorities" in formula.about)}, "b": {}}},
        "overflow": SHOP | {"patience": "deterministic"},
        "displacement": {"arrival_rate": ONE["arrival_rate"]},
    }.get(model.name, {"arrival_rate": 0.5, "patience_rate": 1})
    if formula.method in ("two_moment", "boots_tijms"):
        parameters = parameters | {"patience": "deterministic"}
    changing = {"p_balk": [0, 0]} if formula.source.endswith("DEMAND") else {"servers": [1, 2]}
    transient = {"step": 2, **changing} if formula in model.transient else None
    return {
        "model": model.name,
        "method": formula.method,
        "parameters": parameters,
        "transient": transient,
    }


class Lowered(Exception):
    pass


def lowered(study, monkeypatch):
    def lower(runtime, key, build, arguments, cpu_options=None):
        with native.tuned_for(cpu=False):
            exported = jax.export.export(jax.jit(build()), platforms=["cuda"])(*arguments)
        raise Lowered(exported.mlir_module())

    monkeypatch.setattr(devices.Runtime, "on_cpu", False)
    monkeypatch.setattr(devices.Runtime, "compiled", lower)
    with pytest.raises(Lowered) as code:
        sweep.run(study)
    return str(code.value)


@pytest.mark.parametrize(
    "formula",
    [pytest.param(x, marks=[pytest.mark.long] * (x.method == "fixed_point")) for x in IN_JAX],
    ids=lambda formula: f"{formula.method}: {formula.about}",
)
def test_everything_lowers_for_cuda(formula, monkeypatch):
    assert load(study_for(formula), {})[0].cases[0].formula is formula
    code = lowered(study_for(formula), monkeypatch)
    assert "stablehlo" in code
    assert not any(
        word in code for word in ("xla_cpu", "python_cpu_callback", "python_gpu_callback", "lapack")
    )


def open_ended_loops(code):
    """Those whose condition is more than a counter against a constant."""
    conditions = re.findall(r"cond \{\n(.*?)\} do \{", code, re.DOTALL)
    counted = r"compare +LT, %iterArg\w*, %c(_\d+)?,"
    return sum(len(re.findall("compare", x)) != 1 or not re.search(counted, x) for x in conditions)


@pytest.mark.parametrize("source", [":FCFS", ":PRIORITIES", ":CHANGING_DEMAND", ":SHIFTS"])
def test_no_recursion_tests_a_condition_for_each_customer(source, monkeypatch):
    """The driver's own loops are over sources, blocks and tiles, and a day's openings."""
    study = study_for(next(x for x in FORMULAS if x.simulates and x.source.endswith(source)))
    study["parameters"] |= {} if source == ":SHIFTS" else {"servers": 100}
    study["parameters"] |= {"capacity": 120} if source == ":FCFS" else {}
    assert open_ended_loops(lowered(study, monkeypatch)) == 3 + (source == ":SHIFTS")
