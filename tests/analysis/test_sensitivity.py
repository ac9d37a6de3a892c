"""Sobol's and Morris's measures, against closed forms and SALib."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from SALib.analyze import morris, sobol
from SALib.sample import morris as trajectories
from SALib.sample import sobol as saltelli
from scipy import stats

import sweep
from tests.support import along_one_axis


def ishigami(x, y, z):
    return {"f": jnp.sin(x) * (1 + 0.1 * z**4) + 7 * jnp.sin(y) ** 2}


def bilinear(x, y, z):
    return {"f": x + 2 * y + x * z}


def normal(sd):
    return {"distribution": "normal", "mean": 0, "sd": sd}


# For each function: its box, the variances due to x and to y, and that of x with z.
CLOSED_FORMS = {
    ishigami: (
        dict.fromkeys("xyz", (-np.pi, np.pi)),
        (1 + 0.02 * np.pi**4) ** 2 / 2,
        49 / 8,
        0.08 * np.pi**8 / 225,
    ),
    bilinear: ({"x": normal(2), "y": stats.norm(3, 0.5), "z": normal(1)}, 4, 1, 4),
}
QUEUE = {"arrival_rate": [8, 12], "patience_rate": [0.2, 2], "service_time": [0.9, 1.2]}


def scores(function, points, seed):
    """Return each index with its interval, and its true value."""
    bounds, x, y, both = CLOSED_FORMS[function]
    box = {"sample": "sobol", "num": points, "seed": seed, "bounds": bounds}
    table = sweep.sensitivity(model=function, axes={"point": box}, second_order=True).squeeze()
    true = {"first": [x, y, 0], "total": [x + both, y, both], "second": [0, both, 0]}

    def every(end):
        found = [table[f"{order}_order{end}"].values for order in true]
        return np.concatenate([*found[:2], found[2][np.triu_indices(3, 1)]])

    return *map(every, ("", "_low", "_high")), np.ravel(list(true.values())) / (x + y + both)


@pytest.mark.parametrize("function", CLOSED_FORMS)
def test_closed_forms(function):
    values, _, _, true = scores(function, 8192, 0)
    np.testing.assert_allclose(values, true, atol=0.01)


@pytest.mark.long
@pytest.mark.parametrize("function", CLOSED_FORMS)
def test_the_intervals_cover(function):
    _, low, high, true = np.swapaxes([scores(function, 256, seed) for seed in range(200)], 0, 1)
    assert ((low - 1e-9 <= true) & (true <= high + 1e-9)).mean(0).min() >= 0.9


def on_a_queue(points, **keys):
    box = {"sample": "sobol", "num": points, "bounds": QUEUE}
    return sweep.sensitivity(
        model="queue", metrics=["p_abandon"], parameters={"c": 10}, axes={"point": box}, **keys
    )


def test_salib_agrees_on_a_queue():
    problem = {"num_vars": 3, "names": list(QUEUE), "bounds": list(QUEUE.values())}

    def values(points):
        return along_one_axis(
            "queue", ["p_abandon"], dict(zip(QUEUE, points.T, strict=True)), c=10
        )["p_abandon"].values

    theirs = sobol.analyze(
        problem, values(saltelli.sample(problem, 4096, seed=1)), num_resamples=2, seed=1
    )
    ours, above = on_a_queue(4096, second_order=True).squeeze(), np.triu_indices(3, 1)
    np.testing.assert_allclose(ours["first_order"], theirs["S1"], atol=0.005)
    np.testing.assert_allclose(ours["total_order"], theirs["ST"], atol=0.005)
    np.testing.assert_allclose(ours["second_order"].values[above], theirs["S2"][above], atol=0.005)

    points = trajectories.sample(problem, 2000, seed=1)
    theirs = morris.analyze(problem, points, values(points), num_resamples=2, seed=1)
    ours = on_a_queue(2000, analysis="morris").squeeze()
    for name in ("mu", "mu_star", "sigma"):
        np.testing.assert_allclose(ours[name], theirs[name], 0.06)


def test_an_analysis_resumes(computed):
    keys = {"out": "cells.zarr", "chunks": {"point": 64}}
    whole = on_a_queue(64, **keys)
    Path("cells.zarr/status/c.2").unlink()
    computed.clear()
    xr.testing.assert_identical(on_a_queue(64, **keys), whole)
    assert len(computed) == 1


def sampled(**bounds):
    box = {"sample": "sobol", "num": 4096, "bounds": bounds}
    fixed = {name: 1 for name in ("arrival_rate", "patience_rate") if name not in bounds}
    return sweep.run(model="queue", metrics=["p_wait"], parameters=fixed, axes={"point": box})


def test_uncertain_inputs_have_their_laws():
    cube = sampled(
        arrival_rate={"distribution": "normal", "mean": 10, "sd": 4, "low": 5},
        patience_rate={"distribution": "lognormal", "mean": 0.5, "sd": 0.2},
        service_time={"distribution": "triangular", "low": 0.8, "mode": 1, "high": 1.5},
        servers={"distribution": "poisson", "args": [12], "low": 1, "high": 99},
    )
    laws = {
        "arrival_rate": stats.truncnorm(-1.25, np.inf, 10, 4),
        "service_time": stats.triang(2 / 7, 0.8, 0.7),
    }
    for name, law in laws.items():
        assert stats.kstest(cube[name], law.cdf).statistic < 1e-3
    assert (cube["patience_rate"].mean(), cube["patience_rate"].std()) == pytest.approx(
        (0.5, 0.2), 5e-3
    )
    assert (cube["servers"].mean(), cube["servers"].var()) == pytest.approx((12, 12), 5e-3)


@pytest.mark.parametrize(
    ("law", "words"),
    [
        (normal(1), "can leave the domain"),
        (stats.norm(5, 1), "can leave the domain"),
        (normal(1) | {"low": 50}, "next to no chance"),
        (normal(-1), "sd cannot be -1"),
        ({"distribution": "normal", "mean": 1}, "takes mean and sd"),
        ({"distribution": "triangular", "low": 1, "mode": 5, "high": 2}, "between low and high"),
    ],
)
def test_a_bad_law_is_refused(law, words):
    with pytest.raises(sweep.StudyError, match=words):
        sampled(arrival_rate=law)


@pytest.mark.parametrize("analysis", ["sobol", "morris"])
def test_simulation_noise_is_remarked_on(analysis):
    with pytest.warns(UserWarning, match="Simulation noise"):
        sweep.sensitivity(
            model="queue",
            metrics=["p_wait"],
            method="simulate",
            simulate={"replications": 4, "customers": 500, "common_random_numbers": False},
            parameters={"θ": 1},
            axes={"point": {"sample": "sobol", "num": 8, "bounds": {"λ": [1, 1.01]}}},
            analysis=analysis,
        )


def test_morris_says_when_it_never_moves_an_input():
    box = {"sample": "sobol", "num": 4, "bounds": {"x": stats.bernoulli(0.1), "y": [0, 1]}}
    with pytest.warns(UserWarning, match="x has one value"):
        sweep.sensitivity(
            model=bilinear, parameters={"z": 1}, axes={"point": box}, analysis="morris"
        )
