"""The engine's memory: stores that grow, stay small, or run out."""

import numpy as np
import pytest

import sweep
from sim_gpu.events import launches
from sweep.engine.scheduling import threads
from tests.oracles.random_systems import random_system, study_of
from tests.sim_gpu.door import prepared
from tests.support import python, statuses

CHECKED = """
import warp
warp.config.mode = "debug"
from tests.sim_gpu import test_stores
test_stores.with_index_checks()
"""
OUT_OF_BOUNDS = """
import warp
warp.config.mode = "debug"
from sim_gpu.events.loop import stores
from tests.sim_gpu import test_stores
stores.entries_for = lambda seats: 8
test_stores.crowd().run()
"""
FATES = ("arrived", "started", "abandoned", "blocked", "wait")


def crowd(customers=6000, **parameters):
    """About 1,500 wait, which is more than the first stores hold."""
    system = {"λ": 20, "θ": 0.01, "c": 5, "discipline": "lcfs"} | parameters
    simulate = {"customers": customers, "warmup": 0}
    return prepared(
        {"model": "queue", "method": "simulate", "parameters": system, "simulate": simulate},
        FATES,
        2,
    )


def with_index_checks():
    threads.cores = lambda: 1  # Warp's checks share a variable among threads, and crash on it
    for drawn in map(random_system, range(60)):
        size = {"customers": 300} if drawn.run == "steady" else {}
        prepared(study_of(drawn, **size), FATES, 2).run()
    retrying = {"p_retry": 0.5, "retry_time": 50, "capacity": 1200}
    crowds = [crowd(discipline=x, **retrying) for x in ("fcfs", "lcfs", "random", "edf")]
    grown, sizes, lanes = [], set(), launches.Launches._lanes

    def watched(self, cell_indices, keys, gaps, seats):
        sizes.add(seats)
        return lanes(self, cell_indices, keys, gaps, seats)

    launches.Launches._lanes = watched
    for each in crowds:
        sizes.clear()
        grown.append(each.run())
        assert len(sizes) > 1, "the first stores were large enough"
    launches.first_seats = lambda plan, cells: 2**14
    for each, outcome in zip(crowds, grown, strict=True):
        assert not outcome.truncated.any()
        np.testing.assert_equal(outcome.totals, each.run().totals)

    launches.first_seats, launches.MOST_SEATS = lambda plan, cells: 128, 512
    system = {"λ": [2, 20], "θ": 0.01, "c": 5, "discipline": "lcfs"}
    simulate = {"customers": 2000, "replications": 4}
    cube = sweep.run(model="queue", method="simulate", parameters=system, simulate=simulate)
    assert statuses(cube) == ["ok", "truncated"]
    assert np.isnan(cube["p_abandon"]).values.tolist() == [False, True]


@pytest.mark.long
def test_a_full_store_grows_or_is_truncated_and_no_index_is_out_of_bounds():
    result = python("-c", CHECKED)
    assert result.returncode == 0, result.stderr


@pytest.mark.long
def test_the_index_checks_are_really_on():
    result = python("-c", OUT_OF_BOUNDS)
    assert result.returncode != 0
    assert "Assertion failed" in result.stderr + result.stdout


@pytest.mark.parametrize("discipline", ["fcfs", "lcfs", "random", "edf"])
@pytest.mark.parametrize(
    "system",
    [{"λ": 4.5, "θ": 1e-9, "capacity": 40}, {"λ": 10, "θ": 1, "p_retry": 0.5, "retry_time": 1}],
    ids=["timers that never ring", "a line that never empties"],
)
def test_a_long_run_needs_no_more_room_than_a_short_one(discipline, system, monkeypatch):
    sizes, lanes = set(), launches.Launches._lanes

    def watched(self, cell_indices, keys, gaps, seats):
        sizes.add(seats)
        return lanes(self, cell_indices, keys, gaps, seats)

    monkeypatch.setattr(launches.Launches, "_lanes", watched)
    for customers in (100, 1_000_000):
        arrived = crowd(customers, discipline=discipline, **system).run().totals["arrived"]
        assert (arrived >= customers).all()
    assert len(sizes) == 1
