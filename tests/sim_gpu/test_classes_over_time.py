"""Time, class and number in one cube, with all that reads a cube or searches one."""

import numpy as np
import pandas as pd
import pytest

import sweep
from tests.support import assert_ok, assert_within_errors, queue

CLASSES = {"gold": {"θ": 1, "priority": 1}, "plain": {"θ": 0.5, "p_retry": 0.3, "retry_time": 1}}
DEMAND = {"gold_arrival_rate": [1, 3, 1], "plain_arrival_rate": [2, 4, 3]}
DAY = {"step": 2, "shares": "arrivals"} | DEMAND


def day(metrics, parameters=None, **study):
    parameters = {"classes": CLASSES} | (parameters or {})
    return sweep.run(
        {"model": "multiclass", "transient": DAY} | study, metrics=metrics, parameters=parameters
    )


@pytest.mark.long
def test_each_variable_has_the_dimensions_of_what_it_is_made_of():
    derived = {
        "gap": "plain_p_abandon - gold_p_abandon",
        "twice": "2 * p_abandon",
        "pay": "servers",
    }
    derived["share"] = "reward_share * p_abandon / gold_arrival_rate"
    metrics = ["p_abandon", "p_number", "reward_share", "wait_quantile"]
    cube = day(metrics, {"c": [4, 5], "max_number": 6}, derived=derived, out="day.zarr").compute()
    assert_ok(cube)
    by_class = ("time", "customer_class")
    assert {name: cube[name].dims[1:] for name in (*metrics, *derived)} == {
        **dict.fromkeys(("p_abandon", "wait_quantile", "twice", "share"), by_class),
        **dict.fromkeys(("reward_share", "gap"), ("time",)),
        "p_number": (*by_class, "number"),
        "pay": (),
    }
    np.testing.assert_allclose(cube["gap"], cube["p_abandon"].diff("customer_class")[..., 0])
    expected = cube["p_abandon"] * cube["reward_share"] / cube["gold_arrival_rate"]
    np.testing.assert_allclose(cube["share"], expected)
    np.testing.assert_allclose(cube["p_number"].sum("number"), 1)

    data = sweep.training_data("day.zarr", ["p_number"])
    column = data.outputs[:, data.output_names.index("plain_p_number_2")]
    np.testing.assert_array_equal(column, cube["p_number"][..., 1, 2].values.ravel())
    sweep.export("day.zarr", "day.csv")
    assert len(pd.read_csv("day.csv")) == cube["p_number"].size
    assert sweep.plot("day.zarr").axes


def test_equal_classes_follow_the_chain_of_one():
    study = {"variables": {"growth": 1}, "gradients": ["growth"]}
    transient = {"step": 2, "calls": [3, 7, 4], "c": [4, 6, 3], "shares": "arrivals"}
    metrics, each = ["p_abandon", "mean_wait"], {"θ": 1, "p_balk": 0.2}
    exact = queue(metrics, "exact", study | {"transient": transient}, λ="growth * calls", **each)
    classes = {name: each | {"λ": f"growth * calls * {x}"} for name, x in (("a", 0.3), ("b", 0.7))}
    cube = day(
        metrics, {"classes": classes}, transient=transient, simulate={"replications": 4096}, **study
    )
    assert_ok(cube)
    for name in (*metrics, "d_p_abandon_d_growth"):
        assert_within_errors(cube, exact, name)


def test_a_day_is_staffed_for_a_target_on_each_class():
    targets = {"gold_p_abandon": {"at_most": 0.05}, "plain_p_abandon": {"at_most": 0.2}}
    solved = day(["p_abandon"], solve={"over": "servers", "targets": targets})
    assert_ok(solved)

    def holds(plan):
        return bool(
            (day(["p_abandon"], transient=DAY | {"c": plan})["p_abandon"] <= [0.05, 0.2]).all()
        )

    plan = solved["required_servers"].values
    assert holds(plan)
    assert not any(holds(fewer) for fewer in plan - np.eye(3))


@pytest.mark.parametrize(
    ("parameters", "reason"),
    [
        ({"deadline": "admit"}, "a wait that is known on arrival"),
        ({"classes": CLASSES | {"gold": {"θ": 1, "p_retry": 0.5}}}, "a retry_time if anyone tries"),
    ],
)
def test_what_has_no_meaning_is_refused_with_the_reason(parameters, reason):
    with pytest.raises(sweep.StudyError, match=reason):
        day(["p_abandon"], parameters)


def test_a_variable_is_never_taken_for_a_parameter():
    study = {"variables": {"speed": 4}}
    cube = queue(["p_abandon"], "simulate", study, λ="speed", θ=1, c=3)
    assert_within_errors(cube, queue(["p_abandon"], λ=4, θ=1, c=3), "p_abandon")
