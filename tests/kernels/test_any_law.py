"""Phase-type, SciPy and random laws, and the approximations for many servers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, linalg, stats

import sweep
from tests.support import assert_ok, assert_within_errors, queue, statuses

CYCLE = {
    "family": "phase_type",
    "initial": [0.7, 0.3, 0],
    "rates": [[-9, 8, 0], [0, -4, 1], [0.1, 0, -0.3]],
}
TRIANGLE = {"family": "scipy", "name": "triang", "args": [0.3]}
RANDOM = {"family": "random", "scv": 2, "variant": 5}


def test_a_phase_type_law_is_that_of_its_matrix():
    start, rates = np.array(CYCLE["initial"]), np.array(CYCLE["rates"])
    mean, law, x = start @ linalg.inv(-rates).sum(1), sweep.law(CYCLE), [1e-4, 0.3, 2, 40]
    np.testing.assert_allclose(
        law.cdf(x), [1 - (start @ linalg.expm(rates * mean * y)).sum() for y in x], 1e-9
    )
    assert law.moment(2) == pytest.approx(
        integrate.quad(lambda y: 2 * y * (1 - law.cdf(y)), 0, 300, limit=200)[0]
    )


@pytest.mark.parametrize(
    "frozen",
    [
        stats.triang(0.3),
        stats.gamma(0.05),
        stats.beta(0.5, 0.5),
        stats.lognorm(0.01),
        stats.lognorm(1.2),
        stats.pareto(4.5, 2),
        stats.poisson(3),
        stats.rv_histogram(([3, 0, 1], [0, 1, 2, 3]))(),
    ],
    ids=lambda x: x.dist.name,
)
def test_a_law_of_scipy_is_rescaled(frozen):
    law, mean = sweep.law(frozen), frozen.mean()
    x = frozen.ppf([0.2, 0.4, 0.9, 0.9999]) * (1 + 1e-9)
    np.testing.assert_allclose(law.cdf(x / mean), frozen.cdf(x), atol=1e-9)
    np.testing.assert_allclose(
        [law.moment(k) * mean**k for k in (1, 2, 4)], [frozen.moment(k) for k in (1, 2, 4)], 1e-6
    )
    draws = law.sample(10**5, 1)
    assert abs(draws.mean() - 1) < 4.5 * draws.std() / 10**2.5


@given(st.floats(-2, 3), st.integers(0, 10**15))
def test_a_random_law_has_its_scv_and_its_draws_follow_it(power, variant):
    law = sweep.law({"family": "random", "scv": 10**power, "variant": variant})
    assert (law.moment(1), law.moment(2) - 1) == pytest.approx((1, 10**power), 1e-10)
    assert stats.kstest(law.sample(5000, variant), law.cdf).pvalue > 1e-6


def test_random_laws_differ_in_skewness_and_in_their_peaks():
    laws = [sweep.law({"family": "random", "scv": 0.5, "variant": x}) for x in range(200)]
    skewness = [(x.moment(3) - 3 * x.moment(2) + 2) / 0.5**1.5 for x in laws]
    assert min(skewness) < 1 < 5 < max(skewness)
    densities = np.diff([x.cdf(np.linspace(0, 5, 200)) for x in laws])
    peaks = (
        (densities[:, 1:-1] > densities[:, :-2] + 1e-9) & (densities[:, 1:-1] > densities[:, 2:])
    ).sum(1)
    assert {1, 2, 3} <= set(peaks)


@pytest.mark.parametrize(
    "patience", [TRIANGLE, pytest.param(RANDOM, marks=pytest.mark.long)], ids=["scipy", "random"]
)
def test_the_formula_for_any_patience_takes_them(patience):
    law, x = sweep.law(patience), np.linspace(0, 30, 300_001)
    below = law.cdf(0.7 * x)
    density = np.exp(5 * integrate.cumulative_trapezoid(1 - below, x, initial=0) - 4 * x)
    idle = stats.poisson.cdf(3, 5) / stats.poisson.pmf(3, 5) / 5
    expected = integrate.simpson(density * below, x=x) / (idle + integrate.simpson(density, x=x))
    cube = queue(["p_abandon"], ["exact", "simulate"], λ=5, c=4, θ=0.7, patience=patience)
    assert cube["p_abandon"][0] == pytest.approx(expected, 1e-6)
    assert_within_errors(cube.sel({"method": "simulate"}), expected, "p_abandon")


@pytest.mark.parametrize("discipline", ["fcfs", "lcfs"])
def test_both_simulators_meet_pollaczek_and_khinchine(discipline):
    study = {
        "derived": {
            "expected": "0.6 * (1 + service_scv) / 0.8",
            "same": "service_moment_2 - service_scv",
        }
    }
    cube = queue(
        ["mean_wait"],
        "simulate",
        study,
        λ=0.6,
        θ=0,
        service=[CYCLE, TRIANGLE, RANDOM],
        discipline=discipline,
    )
    assert_ok(cube)
    assert_within_errors(cube, cube["expected"], "mean_wait")
    np.testing.assert_allclose(cube["same"], 1)


@pytest.mark.parametrize(
    ("law", "words"),
    [
        (stats.norm(5), "can be negative"),
        (stats.pareto(1), "no finite mean"),
        (TRIANGLE | {"name": "traing"}, "Did you mean triang"),
        (TRIANGLE | {"args": []}, r"takes \[c, loc"),
        (TRIANGLE | {"args": [7]}, "does not allow"),
        (CYCLE | {"initial": [1, 1, 0]}, "add up to 2"),
        (CYCLE | {"rates": [[-1, 1]]}, "3 rows of 3"),
        (CYCLE | {"rates": [[-1, 1, 0], [1, -1, 0], [0, 0, -1]]}, "never ends"),
        (CYCLE | {"rates": [[-1, 2, 0], [0, -1, 0], [0, 0, -1]]}, "row 1 adds up to more"),
        ({"family": "random", "scv": 2}, "needs its variant"),
        ([{"family": "random", "scv": 2}, RANDOM], "needs its variant"),
        (RANDOM | {"variant": 0.5}, "whole number"),
    ],
)
def test_a_bad_law_is_refused(law, words):
    with pytest.raises(sweep.StudyError, match=words):
        queue(λ=1, θ=1, service=law)


def test_the_approximations_become_exact_with_many_servers():
    metrics, many = ["p_abandon", "p_wait", "mean_wait"], 40_000
    cube = queue(metrics, ["exact", "diffusion"], λ=[many - 200, many + 100], c=many, θ=[0.1, 3])
    for name in metrics:
        np.testing.assert_allclose(*cube[name], 0.02)
    cube = queue(
        ["p_abandon", "mean_wait", "mean_wait_served"],
        "many_server_fluid",
        λ=[0.5, 1.25],
        θ=0.5,
        patience={"family": "uniform", "spread": 1},
        study={"gradients": ["λ"]},
    )
    np.testing.assert_allclose(cube["mean_wait_served"], [0, 0.8])  # where a fifth has given up
    np.testing.assert_allclose(cube["mean_wait"], [0, 0.8 - 0.8**2 / 8])
    np.testing.assert_allclose(cube["d_mean_wait_served_d_arrival_rate"], [0, 4 / 1.25**2])


@pytest.mark.parametrize(("power", "wait"), [(1.8, np.inf), (2.1, 77 / 3)])
def test_a_heavy_tail_keeps_its_second_moment(power, wait):
    metrics = ["mean_wait", "mean_wait_served", "p_abandon"]
    cube = queue(metrics, λ=0.7, θ=[0, 1e-25, 0.1], service=stats.lomax(power))
    assert [cube[x][0].item() for x in metrics] == pytest.approx([wait, wait, 0])
    assert statuses(cube)[1:] == ["not_converged", "ok"]


def test_a_discrete_law_says_what_its_cut_loses():
    with pytest.warns(UserWarning, match="order 3 and above"):
        sweep.law(stats.zipf(4.5))
    sweep.law(stats.geom(0.01))
    shifted = stats.rv_discrete(values=([0.1, 0.7, 4.1], [0.2, 0.3, 0.5]))(loc=0.2)
    assert sweep.law(shifted).moment(2) == pytest.approx(shifted.moment(2) / shifted.mean() ** 2)


def test_long_matrices_have_labels_of_their_own():
    laws = [CYCLE | {"rates": [[-9.0, 8.0, 0.0], [0.0, -4.0, 1.0], [0, 0, -x]]} for x in (1, 2)]
    assert repr(sweep.law(laws[0])) != repr(sweep.law(laws[1]))


def test_the_approximations_hold_together_in_overload():
    cube = queue(["utilization"], "diffusion", λ=[300, 1e4], c=100, θ=0.5)
    np.testing.assert_allclose(cube["utilization"], 1)
    patience = {"family": "empirical", "values": [0, 1, 2, 5]}
    cube = queue(["mean_wait_abandoned"], "many_server_fluid", λ=125, c=100, θ=1, patience=patience)
    assert cube["mean_wait_abandoned"] == 0


def test_a_law_refuses_what_is_no_number():
    with pytest.raises(sweep.StudyError, match="not frozen"):
        sweep.law(stats.expon)
    with pytest.raises(sweep.StudyError, match="must be numbers"):
        sweep.law(stats.gamma("a"))
    with pytest.raises(sweep.StudyError, match="takes a number"):
        sweep.law("exponential").cdf("a")
