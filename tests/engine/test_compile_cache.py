"""Compiled code that is kept on disk."""

import dataclasses
import functools
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr

import sweep
from sweep.catalogue import MODELS
from sweep.engine import compile_cache, devices, fingerprints
from tests.kernels.test_conformance import SHOP
from tests.support import command, python


@pytest.mark.long
def test_compiled_code_is_kept_on_disk_unless_that_is_turned_off():
    script = """
import jax, sweep
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **k: events.append(event))
sweep.run("bocquet-figure-2", cache={})
print(not any("backend_compile" in event for event in events), jax.config.jax_compilation_cache_dir)
"""

    def run(cache):
        return python("-c", script.format(cache), SWEEP_CACHE="cache").stdout.split()

    assert run(False) == ["False", "None"]
    assert not Path("cache").exists()
    assert [run(True), run(True)] == [["False", "None"], ["True", "None"]]


@pytest.mark.long
def test_kept_code_that_calls_a_library_runs_in_a_new_process():
    script = f"""
import sweep
print(sweep.run(model="overflow", method="exact", parameters={SHOP!r})["status"].item())
"""
    assert [python("-c", script, SWEEP_CACHE="cache").stdout for _ in range(2)] == ["1\n"] * 2


@pytest.mark.long
def test_a_truncated_entry_of_the_cache_is_written_anew():
    def run():
        return command("calc", "λ=1", "θ=1", "-m", "p_wait", SWEEP_CACHE="cache")

    first = run()
    for entry in Path("cache").iterdir():
        entry.write_bytes(entry.read_bytes()[:20])
    assert [(x.stdout, x.stderr) for x in (run(), run())] == [(first.stdout, "")] * 2
    assert min(entry.stat().st_size for entry in Path("cache").iterdir()) > 20


def run_afresh(monkeypatch, study):
    """Return the cube as a new process would compute it, and whether a program was traced."""
    traced, jit = [], jax.jit
    with monkeypatch.context() as patch:
        patch.setattr(devices, "_executables", type(devices._executables)())
        patch.setattr(jax, "jit", lambda *x, **y: traced.append(x) or jit(*x, **y))
        return sweep.run(study), bool(traced)


@pytest.mark.long
@pytest.mark.parametrize(
    "keys",
    [
        {"derived": {"cost": "2 * p_abandon"}, "gradients": ["arrival_rate"]},
        {
            "solve": {
                "over": "arrival_rate",
                "metric": "p_abandon",
                "at_most": 0.1,
                "bounds": [0.1, 9],
            }
        },
        {"method": "simulate", "simulate": {"customers": 100}},
    ],
)
def test_a_later_run_traces_nothing(keys, monkeypatch):
    monkeypatch.setenv("SWEEP_CACHE", "cache")
    parameters = {"patience_rate": 1} | ({} if "solve" in keys else {"arrival_rate": 1})
    study = {"model": "queue", "metrics": ["p_abandon"], "parameters": parameters} | keys
    (first, traced), (second, traced_again) = (run_afresh(monkeypatch, study) for _ in range(2))
    assert (traced, traced_again) == (True, False)
    xr.testing.assert_identical(first, second)


@pytest.mark.long
def test_kept_programs_are_told_apart_by_all_that_decides_them(monkeypatch):
    monkeypatch.setenv("SWEEP_CACHE", "cache")

    def cost(expression):
        parameters = {"arrival_rate": 1, "patience_rate": 1}
        study = {"model": "queue", "metrics": ["p_wait"], "parameters": parameters}
        cube, traced = run_afresh(monkeypatch, study | {"derived": {"cost": expression}})
        return float(cube["cost"] / (1 - np.exp(-1))), traced

    assert cost("2 * p_wait") == (pytest.approx(2), True)
    assert cost("3 * p_wait") == (pytest.approx(3), True)
    assert cost("2 * p_wait") == (pytest.approx(2), False)
    monkeypatch.setattr(fingerprints, "_digest_of_files", lambda: "another release")
    assert cost("2 * p_wait") == (pytest.approx(2), True)
    monkeypatch.setattr(fingerprints, "IMPORTED_AT", 0)  # as if it was upgraded while it ran
    assert cost("2 * p_wait") == (pytest.approx(2), True)


@pytest.mark.parametrize("source", [np.exp, lambda: 0, python, "elsewhere.module:kernel"])
def test_a_program_with_another_s_code_has_no_fingerprint(source):
    formula = MODELS["queue"].formulas[0]
    assert fingerprints.fingerprint(formula)
    assert fingerprints.fingerprint(dataclasses.replace(formula, source=source)) is None


def test_the_cache_stays_within_its_bound_whatever_an_earlier_release_left(monkeypatch):
    folder = Path("cache")
    folder.mkdir()
    (folder / "jit_f-0123-cache").write_bytes(bytes(2**20))  # its -atime file is lost
    (folder / "notes.txt").write_bytes(bytes(2**20))
    monkeypatch.setattr(compile_cache, "CACHE_BYTES", 2**19)
    for _ in range(2):
        lower = functools.partial(jax.jit(lambda x: 2 * x).lower, 1.0)
        assert compile_cache.compile_or_load(lower, None, jax.devices()[0], folder)(3.0) == 6
    assert sorted(x.suffix for x in folder.iterdir()) == [".compiled", ".txt"]
