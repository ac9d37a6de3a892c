"""Whole distributions, balking and retries."""

import itertools

import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy.special import gammainc

import sweep
from kernels.distributions import FewPhases
from sweep.catalogue.declaration import Family
from sweep.study.laws.families import SWEPT_FIELDS
from sweep.study.laws.moments import distribution_of
from tests.support import along_one_axis, assert_ok, assert_within_errors, queue, rows_of, statuses

REFERENCE = {
    system: {row["metric"]: float(row["value"]) for row in rows}
    for system, rows in itertools.groupby(
        rows_of("waits-and-retries.csv"), lambda row: row["system"]
    )
    if "transient" not in system
}
NEW = ["p_abandon_within", "service_level_no_short", "wait_quantile", "var_wait", "mean_number"]


@pytest.mark.long
@pytest.mark.parametrize(
    ("text", "method"),
    [
        (x, method)
        for x in REFERENCE
        for method in ("exact", "simulate")
        if "retry" not in x or method != "exact"
    ],
)
def test_the_reference(text, method):
    parameters = {
        name: {"family": "erlang", "shape": 2} if name == "patience" else float(value)
        for name, value in (pair.split("=") for pair in text.split())
    }
    metrics = list(dict.fromkeys(name.partition("[")[0] for name in REFERENCE[text]))
    cube = queue(metrics, method, max_number=14, **parameters)
    assert_ok(cube)
    for key, value in REFERENCE[text].items():
        name, _, number = key.partition("[")
        part = cube.sel(number=int(number[:-1])) if number else cube
        if method == "exact":
            assert part[name].item() == pytest.approx(value, rel=1e-6), key
        else:
            assert_within_errors(part, value, name)
    if "p_number" in cube:
        assert cube["p_number"].sum() == pytest.approx(1, rel=1e-9 if method == "exact" else 1e-5)


@mp.workdps(40)
def chain(rate, theta, servers, capacity, balk):
    weights = [mp.mpf(1)]
    for n in range(int(min(capacity, 4000))):
        down = min(n + 1, servers) + theta * max(n + 1 - servers, 0)
        weights.append(weights[-1] * rate * (1 - balk * (n >= servers)) / down if down else mp.inf)
    law = np.array(weights) / mp.fsum(weights)
    return np.array([*law[:40], *[0] * (40 - len(law)), mp.fsum(law[40:])], float), float(law[-1])


@pytest.mark.long
def test_the_number_present_keeps_the_digits_of_small_chances():
    random = np.random.default_rng(0)
    servers = np.exp(random.uniform(0, 4.5, 24)).round()
    cells = {
        "arrival_rate": servers * np.exp(random.uniform(-4, 1.5, 24)),
        "patience_rate": np.exp(random.uniform(-1.5, 4, 24)),
        "servers": np.append(0, servers[1:]),
        "capacity": np.where(random.random(24) < 0.4, np.inf, servers + random.integers(0, 70, 24)),
        "p_balk": random.choice([0, 0.3], 24),
    }
    cube = along_one_axis("queue", ["p_number", "p_block"], cells, max_number=40)
    laws, last = zip(
        *(chain(*map(float, cell)) for cell in zip(*cells.values(), strict=True)), strict=True
    )
    assert_ok(cube)
    np.testing.assert_allclose(cube["p_number"], laws, rtol=1e-8, atol=1e-250)
    np.testing.assert_allclose(
        cube["p_block"], np.where(np.isinf(cells["capacity"]), 0, last), rtol=1e-8, atol=1e-250
    )


SURVIVALS = {
    "deterministic": ({}, lambda x: mp.mpf(x < 1), lambda x: min(x, 1)),
    "uniform": (
        {"spread": 1},
        lambda x: max(1 - x / 2, 0),
        lambda x: x - x * x / 4 if x < 2 else 1,
    ),
    "erlang": (
        {"shape": 2},
        lambda x: (1 + 2 * x) * mp.exp(-2 * x),
        lambda x: 1 - (1 + x) * mp.exp(-2 * x),
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("family", SURVIVALS)
@mp.workdps(20)
def test_the_wait_against_mpmath(family):
    fields, stays, reach = SURVIVALS[family]
    rates, servers, places, target = [0.01, 2.5, 9], 3, 4, 0.3
    cube = queue(
        [*NEW, "p_block"],
        λ=rates,
        c=servers,
        k=7,
        θ=1,
        p_balk=0.1,
        target_wait=target,
        patience={"family": family, **fields},
    )
    assert_ok(cube)
    for rate in rates:

        def weight(x, orders=range(places), rate=rate):
            return (
                rate
                * mp.exp(-servers * x)
                * mp.fsum((0.9 * rate * reach(x)) ** j / mp.factorial(j) for j in orders)
            )

        def integral(f, start=0):
            return mp.quad(f, sorted({start, *(x for x in (target, 1, 2, 30) if x > start)}))

        idle = mp.fsum(
            mp.mpf(rate) ** (n - servers + 1) * mp.factorial(servers - 1) / mp.factorial(n)
            for n in range(servers)
        )
        blocked = integral(lambda x: weight(x, [places]))
        total, found = idle + integral(weight) + blocked, cube.sel(arrival_rate=rate)
        early = integral(lambda x: weight(x) * (1 - 0.9 * stays(min(x, target)))) / total
        np.testing.assert_allclose(
            [found["p_block"], found["p_abandon_within"]],
            [float(blocked / total), float(early)],
            rtol=1e-8,
        )
        t = found["wait_quantile"].item()
        before, after = (
            0.9 * stays(x) * integral(weight, x) / total for x in (t * (1 - 1e-8), t * (1 + 1e-8))
        )
        assert after <= 0.05
        assert before >= 0.05 or t == 0


@pytest.mark.parametrize(
    "patience",
    [
        {"family": "weibull", "shape": 0.7},
        {"family": "lognormal", "scv": 2},
        {"family": "hyperexponential", "scv": 3},
        {"family": "empirical", "values": [0, 1, 2, 5]},
        {"family": "uniform", "spread": 0.5},
        "deterministic",
    ],
    ids=str,
)
@pytest.mark.long
def test_every_patience_against_the_simulator(patience):
    system = {"λ": [2, 6], "c": 3, "θ": 1, "target_wait": 0.4, "patience": patience}
    exact, simulated = (queue(NEW, method, **system) for method in ("exact", "simulate"))
    assert_ok(exact)
    for name in NEW:
        assert_within_errors(simulated, exact, name)


@pytest.mark.long
def test_gradients_of_the_distributions():
    steps = 1 + 1e-5 * np.arange(-1, 2)
    study = {"gradients": ["patience_rate"]}
    cube = queue(
        [*NEW, "p_number"], study=study, λ=4, c=3, k=9, θ=steps, target_wait=0.3, max_number=5
    )
    assert_ok(cube)
    for name in [*NEW, "p_number"]:
        np.testing.assert_allclose(
            cube[f"d_{name}_d_patience_rate"][1],
            cube[name].differentiate("patience_rate")[1],
            rtol=1e-5,
        )


@pytest.mark.long
def test_the_corners_agree_with_erlang_a():
    system = {
        "λ": [0, 2, 5],
        "θ": [0, 1, np.inf],
        "c": [0, 3],
        "k": [3, 6, np.inf],
        "target_wait": 0.2,
    }
    plain = queue(**system)
    general = queue([*(name for name in plain.data_vars if name != "status"), "var_wait"], **system)
    stranded = (plain["patience_rate"] == 0) & (plain["servers"] == 0)
    assert statuses(general.where(~stranded, 1)) == statuses(plain.where(~stranded, 1))
    for name in plain.data_vars:
        np.testing.assert_allclose(
            *(x[name].where(general["status"] == 1) for x in (general, plain)),
            rtol=1e-8,
            atol=1e-12,
            err_msg=name,
        )


@pytest.mark.long
def test_the_extended_erlang_b():
    solve = {"over": "servers", "metric": "p_abandon", "at_most": 0.03}
    cube = queue(["p_abandon"], "fixed_point", {"solve": solve}, λ=60, θ=np.inf, p_retry=[0, 0.6])
    assert cube["required_servers"].values.tolist() == [69, 70]


@pytest.mark.long
def test_slow_retries_reach_the_fixed_point():
    metrics = ["attempt_rate", "p_abandon", "p_never_served", "goodput"]
    cube = queue(metrics, ["fixed_point", "simulate"], λ=1, θ=1, p_retry=0.5, retry_time=60)
    assert_ok(cube)
    for name in metrics:
        np.testing.assert_allclose(*cube[name], rtol=0.01)


@pytest.mark.long
def test_each_class_has_the_metrics_of_the_wait():
    half = {"λ": 2, "θ": 0.5}
    cube = sweep.run(
        model="multiclass",
        metrics=NEW[:4],
        parameters={"classes": {"a": half, "b": half}, "c": 3, "target_wait": 0.3},
    )
    exact = queue(NEW[:4], λ=4, θ=0.5, c=3, target_wait=0.3)
    for name in NEW[:4]:
        assert_within_errors(cube, exact[name].item(), name)


@pytest.mark.parametrize("phases", [1, 2, 5, 8])
def test_the_closed_form_of_few_phases_keeps_its_digits(phases, x64):
    points = np.concatenate([np.geomspace(1e-9, 60, 60), 0.5 + np.arange(3) / phases / 2 - 1e-12])
    law = FewPhases(phases)
    found = np.array([*law.split(jnp.asarray(points)), law.square_reach(jnp.asarray(points))]).T
    with mp.workdps(40):
        for x, values in zip(map(mp.mpf, points), found, strict=True):
            k, y = phases, phases * x
            moments = [mp.gammainc(k + n, 0, y) / mp.gamma(k) / y**n for n in range(3)]
            expected = [moments[0], mp.gammainc(k, y, regularized=True), *moments[1:]]
            np.testing.assert_allclose(values, np.array(expected, float), rtol=1e-13)


@pytest.mark.long
@pytest.mark.parametrize("family", [x for x in SWEPT_FIELDS if x != "random"])
def test_every_law_splits_at_the_ends_of_its_range(family, x64):
    domain = next(iter(SWEPT_FIELDS[family].values()))
    x = jnp.array([0, 1e-90, 1e-20, 1e-3, 1, 30, 1e20])[:, None]
    law = distribution_of(Family(family), jnp.array([domain.low or 1e-6, domain.high]))
    below, above, reach = np.array(law.split(x))
    np.testing.assert_allclose(below + above, 1, rtol=1e-12)
    assert ((reach >= 0) & (reach <= below * (1 + 1e-12))).all()
    np.testing.assert_allclose(x[-1] * (reach + above)[-1], 1, rtol=1e-9)


@pytest.mark.long
@mp.workdps(20)
def test_patience_with_the_heaviest_tail():
    shape, rate, theta = mp.mpf(0.2), 3, 0.1
    scale = 1 / mp.gamma(1 + 1 / shape) / theta

    def density(x):
        held = mp.gammainc(1 / shape, 0, (x / scale) ** shape, regularized=True) / theta
        return rate * mp.exp(0.9 * rate * held - x)

    waits = mp.quad(density, [0, 1e-6, 0.1, 1, 10, 80])
    patience = {"family": "weibull", "shape": 0.2}
    cube = queue(["p_wait"], λ=rate, θ=theta, p_balk=0.1, patience=patience)
    assert_ok(cube)
    assert cube["p_wait"] == pytest.approx(float(waits / (1 + waits)), rel=1e-8)


@pytest.mark.long
@mp.workdps(30)
def test_a_quantile_of_erlang_a_with_balking_against_its_stages():
    """One who finds j waiting is offered a server after stages of rates c, c + θ, ..., c + jθ."""
    cells = {
        "arrival_rate": [0.5, 9, 30, 60],
        "patience_rate": [2, 0.5, 0.3, 0.5],
        "servers": [1, 8, 30, 12],
        "p_balk": [0, 0.2, 0.1, 0.3],
        "quantile": [0.9, 0.95, 0.999, 0.5],
    }
    cube = along_one_axis("queue", ["wait_quantile", "p_abandon"], cells)
    assert_ok(cube)
    for i, (rate, theta, servers, balk, level) in enumerate(zip(*cells.values(), strict=True)):
        weights = [mp.mpf(rate) ** n / mp.factorial(n) for n in range(servers + 1)]
        for j in range(1, 300):
            weights.append(weights[-1] * rate * (1 - balk) / (servers + j * theta))
        law = [x / mp.fsum(weights) for x in weights[servers:]]
        kept = mp.exp(-theta * cube["wait_quantile"][i].item())
        beyond = (mp.betainc(servers / theta, j + 1, 0, kept, regularized=True) for j in range(300))
        assert (1 - balk) * kept * mp.fdot(law, beyond) == pytest.approx(1 - level, rel=1e-8)
        lost = balk * mp.fsum(law) + theta * mp.fdot(law, range(300)) / rate
        assert cube["p_abandon"][i] == pytest.approx(float(lost), rel=1e-8)


@pytest.mark.long
@pytest.mark.parametrize("deadline", ["sojourn", "unseen"])
def test_balking_under_the_other_deadlines(deadline):
    metrics = ["p_success", "p_abandon", "p_block", "mean_wait", "utilization"]
    system = {"λ": 5, "c": 3, "k": 7, "θ": 0.6, "p_balk": 0.3, "deadline": deadline}
    exact, simulated = (queue(metrics, method, **system) for method in ("exact", "simulate"))
    for name in metrics:
        assert_within_errors(simulated, exact, name)


@pytest.mark.long
@pytest.mark.parametrize("more", [[], pytest.param(["var_wait"], marks=pytest.mark.long)], ids=str)
def test_a_quantile_far_into_overload(more):
    """The offered wait then has a tail that underflows just beyond its peak."""
    system = {"λ": [30, 50, 400], "c": 20, "θ": [0.001, 0.01, 0.03], "quantile": [0.8, 0.999]}
    cube = queue(["wait_quantile", *more], **system)
    assert_ok(cube)
    theta, kept = cube["patience_rate"], np.exp(-cube["patience_rate"] * cube["wait_quantile"])
    beyond = kept * gammainc(20 / theta, cube["arrival_rate"] / theta * kept)
    assert abs(beyond / (1 - cube["quantile"]) - 1).max() < 1e-5
