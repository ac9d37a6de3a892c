"""Fitting parameters to measurements that a plain chain has made."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sweep
from kernels.status import Status
from sweep.analysis.calibration.uncertainty import uncertainty_of
from tests.support import command

TRUE = {"patience_rate": 0.37, "service_time": 1.3}


def measured(rows=12):
    def row(rate, servers):
        present = np.arange(1, 400)
        waiting = np.maximum(present - servers, 0)
        down = (present - waiting) / TRUE["service_time"] + waiting * TRUE["patience_rate"]
        weights = np.cumprod(rate / down)
        wait = weights @ waiting / (1 + weights.sum()) / rate
        return rate, servers, wait * TRUE["patience_rate"], wait

    table = [row(rate, 7 + i % 4) for i, rate in enumerate(np.linspace(5, 9, rows))]
    return pd.DataFrame(table, columns=["arrival_rate", "servers", "p_abandon", "mean_wait"])


@pytest.mark.parametrize("start", [{}, {"θ": 20, "τ": 0.05}])
def test_exact_data_give_the_parameters_back(start):
    fit = sweep.calibrate(measured(), over=list(TRUE), model="queue", parameters=start)
    assert fit["status"] == Status.OK
    assert {name: fit[name].item() for name in TRUE} == pytest.approx(TRUE, rel=1e-8)
    assert abs(fit["residuals"]).max() < 1e-9


@pytest.mark.long
@pytest.mark.parametrize("errors_given", [True, False])
def test_the_intervals_cover(errors_given):
    exact, random, covered = measured(), np.random.default_rng(0), []
    for _ in range(40):
        table = exact.copy()
        for name in ("p_abandon", "mean_wait"):
            table[name] *= 1 + 0.05 * random.standard_normal(len(table))
            if errors_given:
                table[f"{name}_se"] = 0.05 * exact[name]
        fit = sweep.calibrate(table, over=list(TRUE), model="queue")
        covered += [fit[f"{name}_low"] < x < fit[f"{name}_high"] for name, x in TRUE.items()]
    assert np.mean(covered) >= 0.9


@pytest.mark.long
def test_parameters_that_offset_each_other_are_named():
    table = measured().rename(columns={"arrival_rate": "calls"})
    with pytest.warns(UserWarning, match="cannot tell growth and share apart"):
        fit = sweep.calibrate(
            table,
            over=["growth", "share", "θ"],
            model="queue",
            parameters={"λ": "growth * share * calls", "τ": 1.3},
        )
    assert fit["growth_se"] == fit["share_se"] == np.inf
    assert fit["patience_rate"] == pytest.approx(0.37)
    assert fit["status"] != Status.OK


@pytest.mark.long
def test_a_model_that_does_not_fit_says_so():
    table = measured().assign(p_abandon_se=1e-4, mean_wait_se=1e-4)
    with pytest.warns(UserWarning, match="does not fit"):
        sweep.calibrate(table, over="θ", model="queue")


def test_a_simulation_is_calibrated():
    fit = sweep.calibrate(
        measured(6),
        over="θ",
        model="queue",
        method="simulate",
        parameters={"θ": 1, "τ": 1.3},
        simulate={"customers": 2000},
    )
    assert abs(fit["patience_rate"] - 0.37) < 4 * fit["patience_rate_se"] < 0.1


@pytest.mark.long
def test_a_file_with_units_and_gaps_from_the_command_line():
    table = measured()
    table["mean_wait (s)"], table["p_abandon"] = (
        60 * table.pop("mean_wait"),
        [f"{x:.8%}" for x in table["p_abandon"]],
    )
    table.loc[3, "p_abandon"] = ""
    table.to_csv("weeks.csv", index=False)
    Path("study.toml").write_text('model = "queue"\ntime_unit = "min"')
    result = command("calibrate", "weeks.csv", "study.toml", "--over", "θ,τ")
    assert [line.split()[1] for line in result.stdout.splitlines()[1:3]] == ["0.37", "1.3"], (
        result.stderr
    )


@pytest.mark.parametrize(
    ("table", "keys", "words"),
    [
        (measured().assign(p_abandonn=1), {}, "Did you mean p_abandon"),
        (measured()[["arrival_rate", "servers"]], {}, "no measured metric"),
        (measured().assign(p_abandon_se=0), {}, "above 0"),
        (measured().assign(p_abandon=12), {}, "cannot be 12"),
        (measured(), {"over": "servers"}, "is a column"),
        (measured(), {"over": "capacity"}, "whole numbers"),
        (measured(), {"parameters": {"τ": [1, 2]}}, "for each service_time"),
        (measured()[:0], {}, "at least one row"),
        ({"λ": [1, 2], "p_abandon": [[0.1], [0.1, 0.2]]}, {}, "equally long"),
        (measured().assign(c=3), {}, "servers and c are one thing"),
        (measured().assign(p_abandon=-0.2), {}, "cannot be -0.2"),
        (measured().assign(mean_wait=pd.Timedelta(1, "s")), {}, "Give a time_unit"),
        (measured(), {"over": None}, "over must be"),
        (measured(), {"bounds": [0, 1]}, "table by name"),
    ],
)
def test_bad_input_is_refused(table, keys, words):
    with pytest.raises(sweep.StudyError, match=words):
        sweep.calibrate(table, **{"model": "queue", "over": "θ"} | keys)


def test_durations_open_bounds_and_a_wild_guess():
    table = measured().assign(mean_wait=lambda x: pd.to_timedelta(x["mean_wait"], unit="min"))
    fit = sweep.calibrate(
        table,
        over="θ",
        bounds={"θ": [0, np.inf]},
        model="queue",
        time_unit="min",
        parameters={"θ": 1e9, "τ": 1.3},
    )
    assert (fit["status"], fit["patience_rate"]) == (Status.OK, pytest.approx(0.37))


@pytest.mark.parametrize(
    ("table", "keys", "words"),
    [
        (measured(1).drop(columns="mean_wait"), {}, "No measurement is left"),
        (measured().drop(columns="p_abandon").assign(mean_wait_se=500), {}, "hardly fix"),
        (measured(), {"over": "b", "parameters": {"θ": "(b - 2)**2", "τ": 1.3}}, "from another"),
    ],
)
def test_a_fit_that_leaves_the_answer_open_is_not_ok(table, keys, words):
    with pytest.warns(UserWarning, match=words):
        fit = sweep.calibrate(table, **{"model": "queue", "over": "θ"} | keys)
    assert fit["status"] == Status.NOT_CONVERGED


def test_a_slide_to_a_bound_ends_early():
    table = {"λ": [8, 10, 12], "c": [10] * 3, "p_abandon": [0] * 3}
    with pytest.warns(UserWarning, match="ends on a bound"):
        fit = sweep.calibrate(table, over="θ", model="queue")
    assert fit["status"] == Status.AT_BOUND
    assert 1e-11 < fit["patience_rate"] < 1e-6


def test_a_large_centre_is_fitted_though_most_trials_lie_on_a_plateau():
    """With a short service nobody waits, so the cost has no slope there."""
    rows = {"arrival_rate": [4.9, 5, 5.1, 5.2], "servers": 1000}
    observed = pd.DataFrame(rows | {"p_abandon": [0.0037, 0.0105, 0.0226, 0.039]})
    fit = sweep.calibrate(observed, model="queue", set={"θ": 0.0025}, over="service_time")
    assert (fit["status"], fit["service_time"]) == (Status.OK, pytest.approx(200, rel=1e-3))


def test_a_slope_that_is_lost_in_noise_gives_no_error_of_zero():
    slopes, ones = np.array([[1.0], [2.0], [3.0]]), np.ones(3)
    found = uncertainty_of(slopes, slopes / 2, 0 * ones, ones > 0, ones)
    assert (found.errors.tolist(), found.confounded) == ([np.inf], [[0]])


@pytest.mark.parametrize(
    ("start", "bounds"), [(-5.0, [-np.inf, -0.1]), (0, [-np.inf, 0]), (0, [-np.inf, np.inf])]
)
def test_a_negative_unknown_is_found(start, bounds):
    """With θ = μ = 1, the chance to wait for one server is 1 − exp(−λ)."""
    scales = np.array([1.0, 2, 3])
    observed = pd.DataFrame({"scale": scales, "p_wait": 1 - np.exp(-scales * np.exp(-2))})
    study = {"model": "queue", "parameters": {"λ": "scale * exp(a)", "θ": 1}}
    fit = sweep.calibrate(observed, study, variables={"a": start}, over="a", bounds={"a": bounds})
    assert fit["a"] == pytest.approx(-2)
