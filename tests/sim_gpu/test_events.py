"""The event engine, as users meet it."""

import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import ciw
import numpy as np
import pytest
import warp as wp
from scipy.linalg import expm

import sweep
from sim_gpu.events import launches, sizes
from sim_gpu.events.loop import kernel
from sweep.catalogue.queue.metrics import MEANS
from tests.sim_gpu.door import prepared
from tests.support import (
    LOGNORMAL,
    assert_ok,
    assert_within_errors,
    command,
    environment,
    python,
    queue,
)

LAST_COME = {"λ": 9, "θ": 0.5, "c": 8, "discipline": "lcfs"}
STUDY = {"model": "queue", "method": "simulate", "metrics": ["p_abandon"], "parameters": LAST_COME}


def test_the_event_engine_agrees_with_the_recursion():
    system = {
        "arrival_rate": [2, 5],
        "patience_rate": 0.7,
        "servers": 3,
        "service": LOGNORMAL,
        "deadline": "sojourn",
        "target_wait": 0.2,
    }
    recursion = queue(method="simulate", capacity=[5, np.inf], **system)
    engine = queue([*MEANS, "p_number"], "simulate", capacity=[5, np.inf], max_number=3, **system)
    assert (recursion.attrs["kernel"], engine.attrs["kernel"]) == (
        "The FCFS recursion",
        "The event engine",
    )
    for name in (name for name in recursion.data_vars if f"{name}_se" in recursion):
        error = np.hypot(engine[f"{name}_se"], recursion[f"{name}_se"])
        assert (abs(engine[name] - recursion[name]) <= 4.5 * error).all(), name


def test_a_blind_discipline_keeps_the_loss_and_random_order_is_random():
    system = {"arrival_rate": 0.8, "patience_rate": 0, "capacity": 3, "target_wait": 1}
    cube = queue(
        ["mean_wait", "service_level"], "simulate", discipline=["random", "lcfs"], **system
    )
    assert_within_errors(cube, queue(["mean_wait"], **system), "mean_wait")
    # One who waits, alone or with another: each service that ends takes either with equal chance.
    waiting = expm(np.array([[-1.8, 0.8], [0.5, -1.0]])).sum(1)
    finds = 0.8 ** np.arange(4) / (0.8 ** np.arange(4)).sum()
    assert_within_errors(
        cube.sel(discipline="random"), finds[0] + finds[1:3] @ (1 - waiting), "service_level"
    )


@pytest.mark.long
def test_the_engine_takes_a_cell_that_outgrows_a_recursion():
    system = {"λ": 30_000, "θ": 0, "c": 1, "capacity": 20_000}
    cube = queue(
        ["p_block"],
        "simulate",
        {"simulate": {"horizon": 1, "control_variates": False, "replications": 8}},
        **system,
    )
    assert_ok(cube)
    assert_within_errors(cube, 1 - 20_001 / 30_000, "p_block")


@pytest.mark.long
@pytest.mark.parametrize("rule", ["oldest", "shortest", "conditional"])
def test_many_servers_are_displaced_in_the_engine(rule):
    study = {"model": "displacement", "parameters": {"λ": 200, "c": 200, "rule": rule}}
    exact, simulated = (sweep.run(study, method=x) for x in ("exact", "simulate"))
    assert_ok(simulated)
    for name in ("efficiency", "p_full"):
        assert_within_errors(simulated, exact, name)


def test_a_cell_is_the_same_alone_in_a_grid_and_in_slices_of_any_size(monkeypatch):
    system = LAST_COME | {"discipline": "random", "p_retry": 0.4, "retry_time": 2}
    alone = queue(["mean_wait"], "simulate", **system)
    monkeypatch.setattr(launches, "FIRST_SLICE", 64)
    monkeypatch.setattr(launches, "SLICE_SECONDS", 0.002)
    monkeypatch.setattr(sizes, "CPU_LANES", 7)
    grid = queue(["mean_wait"], "simulate", **system | {"c": [8, 30], "capacity": [40, np.inf]})
    assert grid["mean_wait"].sel(servers=8, capacity=np.inf) == alone["mean_wait"]


def test_sizes_compile_nothing():
    sweep.run(STUDY)
    compiled = dict(kernel.advance.module.execs)
    queue(["p_abandon"], "simulate", **LAST_COME | {"c": [3, 700], "capacity": [900, np.inf]})
    for count in (2, 5):
        classes = {f"k{n}": {"λ": 1, "θ": 1} for n in range(count)}
        sweep.run(model="multiclass", parameters={"classes": classes, "discipline": "edf"})
    assert kernel.advance.module.execs == compiled


def test_a_gradient_with_retries_is_right():
    """Without a queue and with quick returns to two servers, the chain is small enough to solve."""

    def blocked(rate, p_retry=0.6, orbit=60):
        states = [(busy, away) for busy in range(3) for away in range(orbit)]
        flows = np.zeros((len(states),) * 2)
        for i, (busy, away) in enumerate(states):
            moves = [
                ((busy - 1, away), busy),
                ((busy + 1, away), rate),
                ((busy + 1, away - 1), away),
            ]
            if busy == 2:
                moves += [((2, away + 1), rate * p_retry), ((2, away - 1), away * (1 - p_retry))]
            for state, flow in moves:
                if state in states:
                    flows[i, states.index(state)] += flow
        balance = np.vstack([flows.T - np.diag(flows.sum(1)), np.ones(len(states))])
        law = np.linalg.lstsq(balance, np.eye(len(states) + 1)[-1])[0]
        attempts = law * [rate + away for _, away in states]
        return attempts[-orbit:].sum() / attempts.sum()

    system = {"λ": 2, "θ": 1, "c": 2, "capacity": 2, "p_retry": 0.6, "retry_time": 1}
    cube = queue(["p_block"], "simulate", {"gradients": ["λ", "p_retry"]}, **system)
    assert_ok(cube)
    assert_within_errors(cube, blocked(2), "p_block")
    assert_within_errors(
        cube, (blocked(2.001) - blocked(1.999)) / 0.002, "d_p_block_d_arrival_rate"
    )
    assert_within_errors(
        cube, (blocked(2, 0.601) - blocked(2, 0.599)) / 0.002, "d_p_block_d_p_retry"
    )


def test_progress_is_reported_while_a_replication_runs():
    reports = []
    run = prepared(STUDY | {"simulate": {"customers": 10**6, "warmup": 0}}, ["arrived"])
    run.run(report=reports.append)
    assert len(reports) > 2
    assert sum(reports) == pytest.approx(10**6 * sizes.CUSTOMER_SECONDS)


@pytest.mark.long
def test_an_interrupt_stops_a_replication_that_would_take_days():
    sweep.run(STUDY)
    script = f"""
import signal, sweep
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would ignore it
sweep.run({STUDY}, simulate={{"customers": 10}})
print(flush=True)
sweep.run({STUDY}, simulate={{"customers": 10**12, "replications": 2}})
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], env=environment(), **pipes) as process:
        try:
            process.stdout.readline()
            time.sleep(2)
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


@pytest.mark.long
def test_warp_is_loaded_only_when_the_engine_runs_and_its_version_is_recorded():
    script = f"""
import sys, sweep
from sweep.cli.reports import study_report
from sweep.running import load
sweep.run({STUDY}, set={{"discipline": "fcfs"}}, simulate={{"customers": 10}})
study_report(*load({STUDY}, {{}}))
print("warp" in sys.modules)
"""
    assert python("-c", script).stdout.split() == ["False"]
    assert json.loads(sweep.run(STUDY).attrs["versions"])["warp-lang"] == wp.__version__


@pytest.mark.long
def test_warp_is_silent_keeps_its_code_where_it_is_told_and_survives_a_damaged_cache():
    def run(cache):
        arguments = ("λ=9", "θ=0.5", "c=8", "discipline=lcfs", "-m", "mean_wait_served")
        result = command(
            "calc", *arguments, SWEEP_CACHE=cache, XDG_CACHE_HOME=str(Path("home").resolve())
        )
        return result.stdout, result.stderr

    first = run("off")
    assert "Warp" not in first[0]
    assert (first[1], list(Path().iterdir())) == ("", [])
    assert run("cache") == first
    (code,) = Path("cache").rglob("*.o")
    code.write_bytes(code.read_bytes()[:100])
    assert run("cache") == first
    assert code.stat().st_size > 100


@pytest.mark.long
def test_the_kernel_compiles_for_cuda():
    script = """
import warp
from sim_gpu.events.loop import kernel
warp.config.kernel_cache_dir = "scratch"
warp.compile_aot_module(kernel, arch=80, module_dir="code", use_ptx=False)
"""
    result = python("-c", script)
    assert result.returncode == 0, result.stderr
    assert list(Path("code").glob("*.cubin"))


@pytest.mark.long
@pytest.mark.parametrize("capacity", [np.inf, 10**6], ids=["recursion", "events"])
def test_priorities_with_abandonment_agree_with_ciw(capacity):
    def ciw_run(seed):
        ciw.seed(seed)
        network = ciw.create_network(
            arrival_distributions={
                "a": [ciw.dists.Exponential(1)],
                "b": [ciw.dists.Exponential(1.5)],
            },
            service_distributions={
                "a": [ciw.dists.Deterministic(0.8)],
                "b": [ciw.dists.Exponential(1)],
            },
            reneging_time_distributions={
                "a": [ciw.dists.Exponential(1)],
                "b": [ciw.dists.Uniform(1, 3)],
            },
            priority_classes={"a": 0, "b": 1},
            number_of_servers=[2],
        )
        simulation = ciw.Simulation(network)
        simulation.simulate_until_max_time(1500)
        records = [each for each in simulation.get_all_records() if 30 < each.arrival_date < 1470]
        return [
            np.mean(
                [
                    (r.record_type == "renege", r.waiting_time)
                    for r in records
                    if r.customer_class == name
                ],
                0,
            )
            for name in "ab"
        ]

    classes = {
        "a": {
            "arrival_rate": 1,
            "patience_rate": 1,
            "service_time": 0.8,
            "service": "deterministic",
            "priority": 1,
        },
        "b": {
            "arrival_rate": 1.5,
            "patience_rate": 0.5,
            "patience": {"family": "uniform", "spread": 0.5},
        },
    }
    cube = sweep.run(
        model="multiclass",
        metrics=["p_abandon", "mean_wait"],
        parameters={"classes": classes, "servers": 2, "capacity": capacity},
    )
    theirs = np.array([ciw_run(seed) for seed in range(20)])
    assert_ok(cube)
    gap = abs(np.transpose([cube["p_abandon"], cube["mean_wait"]]) - theirs.mean(0))
    assert (gap < 4.5 * theirs.std(0, ddof=1) / np.sqrt(20)).all()
