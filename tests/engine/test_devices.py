"""Processes, devices, and code for other backends."""

from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr

import sweep
from kernels.numerics import native
from sweep.catalogue import MODELS
from sweep.engine import devices
from sweep.running import load
from tests.kernels.test_conformance import KERNELS, ONE, SHOP, TWO
from tests.support import command, python

FORMULAS = [each for model in MODELS.values() for each in (*model.formulas, *model.transient)]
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
def test_compiled_code_is_kept_on_disk_unless_that_is_turned_off():
    script = """
import jax, sweep
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
sweep.run("bocquet-figure-2", cache={})
print(any(event.endswith("cache_hits") for event in events), jax.config.jax_compilation_cache_dir)
"""

    def run(cache):
        return python("-c", script.format(cache), SWEEP_CACHE="cache").stdout.split()

    assert run(False) == ["False", "None"]
    assert not Path("cache").exists()
    assert [run(True), run(True)] == [["False", "None"], ["True", "None"]]


@pytest.mark.parametrize("switch", ["plain loops", "the accelerator's layout"])
@pytest.mark.long
def test_the_tuning_for_cpus_changes_no_result(switch, monkeypatch):
    parameters = {"arrival_rate": [3, 5], "patience_rate": 0.5, "servers": 4, "discipline": "fcfs"}
    study = {
        "model": "queue",
        "method": ["exact", "simulate"],
        "metrics": ["mean_wait"],
        "simulate": {"customers": 40, "warmup": 0},
    }
    studies = [
        study | {"parameters": parameters | {"capacity": capacity}} for capacity in (np.inf, 9)
    ]
    tuned = [sweep.run(each) for each in studies]
    monkeypatch.setattr(devices, "_executables", type(devices._executables)())
    if switch == "plain loops":
        monkeypatch.setattr(native, "set_xla_metadata", None)
    else:
        monkeypatch.setattr(devices.Runtime, "on_cpu", False)
        monkeypatch.setattr("sweep.engine.simulation.replications.BATCH_CELLS", 1)
    for each, expected in zip(studies, tuned, strict=True):
        xr.testing.assert_allclose(sweep.run(each), expected, rtol=1e-5)


def study_for(formula):
    """A small study that runs on this formula."""
    for model, kernel, numbers, choices in KERNELS.values():
        if kernel is formula:
            return {"model": model, "method": "exact", "parameters": numbers | choices}
    model = next(
        model for model in MODELS.values() if formula in (*model.formulas, *model.transient)
    )
    parameters = {
        "multiclass": TWO | {"classes": {"a": {}, "b": {}}},
        "overflow": SHOP | {"patience": "deterministic"},
    }.get(model.name, {"arrival_rate": 0.5, "patience_rate": 1})
    if model.name == "displacement":
        parameters = {"arrival_rate": ONE["arrival_rate"]}
    if formula.home == "sim_gpu.setups:Events":
        parameters = parameters | {
            "discipline": "myopic" if model.name == "multiclass" else "random"
        }
    if formula.method in ("two_moment", "boots_tijms"):
        parameters = parameters | {"patience": "deterministic"}
    transient = {"step": 1, "servers": [1, 2]} if formula in model.transient else None
    return {
        "model": model.name,
        "method": formula.method,
        "parameters": parameters,
        "transient": transient,
    }


class Lowered(Exception):
    pass


@pytest.mark.parametrize(
    "formula", FORMULAS, ids=lambda formula: f"{formula.method}: {formula.about}"
)
def test_everything_lowers_for_cuda(formula, monkeypatch):
    def lower(runtime, key, build, arguments, cpu_options=None):
        raise Lowered(
            jax.export.export(jax.jit(build()), platforms=["cuda"])(*arguments).mlir_module()
        )

    monkeypatch.setattr(devices.Runtime, "on_cpu", False)
    monkeypatch.setattr(devices.Runtime, "compiled", lower)
    assert load(study_for(formula), {})[0].cases[0].formula is formula
    with pytest.raises(Lowered) as lowered:
        sweep.run(study_for(formula))
    code = str(lowered.value)
    assert "stablehlo" in code
    assert not any(
        word in code for word in ("xla_cpu", "python_cpu_callback", "python_gpu_callback", "lapack")
    )
