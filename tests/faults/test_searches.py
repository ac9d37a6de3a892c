"""Targets that are met, missed and met again."""

import numpy as np
import pytest

from tests.support import assert_ok, assert_within_errors, queue, statuses


def solved(over, targets, method="exact", study=None, **parameters):
    solve = {"solve": {"over": over, "targets": targets}}
    return queue(["p_wait"], method, solve | (study or {}), **parameters)


@pytest.mark.long
@pytest.mark.parametrize("method", ["exact", "simulate"])
def test_the_fewest_servers_lie_in_a_narrow_window(method):
    targets = {"p_wait": {"at_most": 0.5}, "p_block": {"at_most": 0.6}}
    cube = solved("servers", targets, method, λ=100, θ=0.05, k=130)
    assert (statuses(cube), cube["required_servers"]) == (["ok"], 36)


def test_the_first_demand_at_which_a_target_is_missed():
    targets = {"p_wait": {"at_most": 0.58}, "p_block": {"at_most": 0.7}}
    cube = solved("arrival_rate", targets, c=10, k=15, θ=0.1)
    assert_ok(cube)
    assert cube["required_arrival_rate"] == pytest.approx(11.01178, abs=1e-5)


def test_demand_that_follows_the_servers_is_not_taken_for_none():
    cube = solved("servers", {"goodput": {"at_least": 20}}, λ="servers - sqrt(servers)", θ=1)
    assert (statuses(cube), cube["required_servers"]) == (["ok"], 26)


def test_no_demand_meets_a_share_but_gives_no_goodput():
    share = solved("servers", {"p_abandon": {"at_most": 0.1}}, λ=[0, 3], θ=1)
    assert share["required_servers"].values.tolist() == [0, 5]
    assert statuses(solved("servers", {"goodput": {"at_least": 2}}, λ=[0, 3], θ=1)) == [
        "infeasible",
        "ok",
    ]


def test_a_derived_target_is_not_taken_to_be_monotone():
    study = {"derived": {"score": "p_abandon + min(abs(servers - 11), 0.5) * max(40 - servers, 0)"}}
    cube = solved("servers", {"score": {"at_most": 0.3}}, study=study, λ=np.array([5, 30]), θ=1)
    assert cube["required_servers"].values.tolist() == [11, 40]


def test_with_no_demand_derived_values_and_their_slopes_see_no_server():
    study = {"derived": {"cost": "wage * servers + mean_wait"}, "variables": {"wage": 3}}
    targets = {"p_abandon": {"at_most": 0.1}}
    cube = solved("servers", targets, study=study | {"gradients": ["wage"]}, λ=[0, 3], θ=1)
    assert cube["cost"][0] == pytest.approx(0)
    assert cube["d_cost_d_wage"].values.tolist() == [0, 5]


def test_the_error_of_an_answer_near_0_is_not_a_share_of_it():
    solve = {"over": "p_balk", "bounds": [0, 1], "metric": "p_abandon", "at_most": 0.126}
    exact, cube = (
        queue(["p_abandon"], x, {"solve": solve, "simulate": {"seed": 1}}, λ=10, θ=1, c=10)
        for x in ("exact", "simulate")
    )
    assert_within_errors(cube, exact, "required_p_balk", 3)


def test_a_target_too_rare_to_simulate():
    cube = solved("servers", {"p_abandon": {"at_most": [1e-8, 0.01]}}, "simulate", λ=10, θ=1)
    assert statuses(cube) == ["not_converged", "ok"]


def test_underflow_makes_no_optimum():
    goal = {"optimize": {"minimize": "p_abandon", "over": "servers", "bounds": [1, 300]}}
    assert statuses(queue(["p_abandon"], study=goal, λ=1, θ=1)) == ["at_bound"]


def test_staffing_from_a_guess_finds_what_trying_every_value_does():
    system = {"λ": [0.1, 3, 40, 170], "θ": [0.01, 1, 50]}
    limits = [1e-6, 0.05, 0.5, 0.97]
    every = queue(["p_wait"], c=np.arange(1, 300), **system)["p_wait"]
    found = solved("servers", {"p_wait": {"at_most": limits}}, **system)["required_servers"]
    fewest = [(every <= limit).idxmax("servers") for limit in limits]
    np.testing.assert_array_equal(found.transpose(..., "arrival_rate", "patience_rate"), fewest)
