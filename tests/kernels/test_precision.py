"""Seeded random cells against mpmath, over the whole range that the docs promise."""

import os

import mpmath as mp
import numpy as np
import pytest

from kernels.numerics import special
from tests.oracles import many_digits
from tests.support import along_one_axis, assert_ok

CELLS = int(os.environ.get("SWEEP_PRECISION_CELLS", 12))


def random_cells(seed, most_servers=10_000):
    """Log-uniform cells, then the corners of the range and the removable singularities."""
    random = np.random.default_rng(seed)
    servers, load, patience = np.exp(
        random.uniform(np.log([1, 1e-3, 1e-3]), np.log([most_servers, 100, 1e3]), (CELLS, 3))
    ).T
    load[::3] = random.uniform(0.8, 1.2, len(load[::3]))
    corners = [
        (1, 1, 1e3),
        (1, 1, 2.5),
        (1, 3, 7),
        (1, 1e-3, 1e-3),
        (1, 100, 1e3),
        (1, 1e-3, 6.5),
        (1e4, 1, 1e3),
        (1e4, 100, 1e3),
        (1e4, 100, 1e-3),
        (4, 1, 2),
    ]
    servers, load, patience = np.concatenate(
        [[servers.round(), load, patience], np.transpose(corners)], 1
    )
    servers = np.minimum(servers, most_servers)
    return {"arrival_rate": servers * load, "patience_rate": 1 / patience, "servers": servers}


def check(oracle, cells, model="queue", **fixed):
    expected = [oracle(*map(float, cell)) for cell in zip(*cells.values(), strict=True)]
    cube = along_one_axis(model, list(expected[0]), cells, **fixed)
    assert_ok(cube)
    for name in expected[0]:
        np.testing.assert_allclose(
            cube[name],
            [float(each[name]) for each in expected],
            rtol=1e-8,
            atol=1e-250,
            err_msg=name,
        )


def test_erlang_a():
    check(lambda r, theta, c: many_digits.erlang_patience(r, theta, c, 1), random_cells(1))


def test_erlang_a_with_a_capacity():
    cells = random_cells(2)
    cells["capacity"] = cells["servers"] + np.random.default_rng(2).integers(
        0, 400, len(cells["servers"])
    )
    check(many_digits.chain, cells)


@pytest.mark.long
@pytest.mark.parametrize("phases", [2, 50])
def test_erlang_patience(phases):
    patience = {"family": "erlang", "shape": phases}
    check(
        lambda r, theta, c: many_digits.erlang_patience(r, theta, c, phases),
        random_cells(3),
        patience=patience,
    )


@pytest.mark.long
def test_fixed_wait():
    check(many_digits.fixed_wait, random_cells(4), patience="deterministic")


@pytest.mark.long
def test_fixed_sojourn():
    check(many_digits.fixed_sojourn, random_cells(5), patience="deterministic", deadline="sojourn")


@pytest.mark.long
def test_fixed_admission():
    check(
        lambda r, theta, _: many_digits.fixed_admission(r, theta),
        random_cells(6, 1),
        patience="deterministic",
        deadline="admit",
    )


@pytest.mark.long
@pytest.mark.parametrize("deadline", ["wait", "sojourn"])
def test_deterministic_service(deadline):
    fixed = {"service": "deterministic", "patience": "deterministic", "deadline": deadline}
    check(
        lambda r, theta, _: many_digits.deterministic_service(r, theta, deadline),
        random_cells(7, 1),
        **fixed,
    )


@pytest.mark.long
@pytest.mark.parametrize("deadline", ["wait", "sojourn"])
def test_erlang_service(deadline):
    cells = random_cells(8, 1)
    cells["service_shape"] = np.resize([50, 2, 7, 1, 23], len(cells["servers"]))
    fixed = {"service": "erlang", "patience": "deterministic", "deadline": deadline}
    check(lambda r, theta, _, k: many_digits.erlang_service(r, theta, k, deadline), cells, **fixed)


TRANSFORMS = {
    "deterministic": ("deterministic", lambda s: mp.exp(-s)),
    "erlang": ({"family": "erlang", "shape": 50}, lambda s: (1 + s / 50) ** -50),
    "uniform": ({"family": "uniform", "spread": 1}, lambda s: -mp.expm1(-2 * s) / (2 * s)),
    "weibull": (
        {"family": "weibull", "shape": 0.5},
        lambda s: mp.sqrt(mp.pi / (2 * s)) * mp.exp(1 / (2 * s)) * mp.erfc(1 / mp.sqrt(2 * s)),
    ),
    "empirical": (
        {"family": "empirical", "values": [1, 1, 4]},
        lambda s: (2 * mp.exp(-s / 2) + mp.exp(-2 * s)) / 3,
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("family", TRANSFORMS)
def test_single_server(family):
    service, laplace = TRANSFORMS[family]
    check(
        lambda r, theta, _: many_digits.single_server(r, theta, laplace),
        random_cells(9, 1),
        service=service,
    )


@pytest.mark.long
@pytest.mark.parametrize("scv", [0.05, 1.5, 100])
def test_lognormal_transform(scv, x64):
    from kernels.distributions import Lognormal

    sigma, points = mp.sqrt(mp.log1p(scv)), np.array([1e-3, 1, 1e3])
    expected = [
        mp.fsum(
            mp.npdf(z) * mp.exp(-s * mp.exp(sigma * (z - sigma / 2)))
            for z in mp.linspace(-30, 10, 2001)
        )
        / 50
        for s in points
    ]
    np.testing.assert_allclose(
        Lognormal(np.array(scv)).transforms(points).laplace, np.array(expected, float), rtol=1e-8
    )


@pytest.mark.long
@pytest.mark.parametrize("phases", [None, 3])
def test_late(phases):
    cells = random_cells(10, 1)
    cells["capacity"] = np.resize([1, 8, 60, 3], len(cells["servers"]))
    patience = {"family": "erlang", "shape": phases} if phases else "deterministic"
    check(
        lambda r, theta, _, k: many_digits.late(r, theta, k, phases),
        cells,
        deadline="late",
        patience=patience,
    )


@pytest.mark.long
@pytest.mark.parametrize("rule", ["oldest", "shortest", "conditional"])
@pytest.mark.parametrize("family", ["exponential", "deterministic", "erlang"])
def test_displacement(rule, family):
    arrivals, laplace = TRANSFORMS.get(family, (family, lambda s: 1 / (1 + s)))
    cells = {"arrival_rate": [0.02, 0.7, 3, 20, 30, 2], "servers": [2, 1, 4, 25, 3, 12]}
    check(
        lambda r, m: many_digits.displacement(r, m, laplace, rule, 0.4),
        cells,
        "displacement",
        arrivals=arrivals,
        rule=rule,
        lost_time=0.4,
    )


def test_our_logarithm_is_numpys(x64):
    random = np.random.default_rng(0)
    x = np.concatenate(
        [
            10 ** random.uniform(-300, 300, 500),
            1 + random.normal(0, 0.2, 500) ** 3,
            [0.7071, 1.4142],
        ]
    )
    x = np.append(x, [0, 1, -1, np.inf, np.nan])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(special.log(x), np.log(x), rtol=1e-15)


@mp.workdps(60)
def waits_of_erlang_a(rate, theta, servers, target):
    """By incomplete gamma functions; the mean wait of the served is a slope in the order."""

    def series(order, y):
        return mp.hyp1f1(1, order + 2, y, maxterms=10**6) / (order + 1)

    rate, theta, x, y = mp.mpf(rate), mp.mpf(theta), servers / mp.mpf(theta), rate / mp.mpf(theta)
    idle = mp.gammainc(servers, rate) * mp.exp(rate) * servers / rate**servers
    start, total = idle + x * series(x, y), idle + 1 + y * series(x, y)
    edges = mp.linspace(0, target, 9)
    soon = servers * mp.quad(
        lambda t: mp.exp(-y * mp.expm1(-theta * t) - (servers + theta) * t), edges
    )
    served, lost = (
        -x * mp.diff(lambda order: series(order, y), x) / theta,
        1 + (y - x) * series(x, y),
    )
    return {
        "service_level": (idle + soon) / total,
        "mean_wait_served": served / start,
        "mean_wait_abandoned": (lost / theta - served) / lost,
    }


@pytest.mark.long
def test_the_short_cuts_to_the_waits_lose_no_digit():
    random = np.random.default_rng(0)
    bounds = np.log([(1, 0.02, 1, 0.01), (130, 8, 130, 1)])
    rate, theta, servers, target = np.exp(random.uniform(*bounds, (5 * CELLS, 4))).T
    cells = {
        "arrival_rate": rate,
        "patience_rate": theta,
        "servers": servers.round(),
        "target_wait": target,
    }
    expected = [waits_of_erlang_a(*map(float, cell)) for cell in zip(*cells.values(), strict=True)]
    cube = along_one_axis("queue", list(expected[0]), cells)
    for name in expected[0]:
        np.testing.assert_allclose(
            cube[name], [float(x[name]) for x in expected], rtol=1e-10, atol=1e-250, err_msg=name
        )
