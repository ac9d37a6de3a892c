"""Targets that are met, missed and met again."""

import numpy as np
import pytest

from tests.support import assert_ok, queue, statuses


def solved(over, targets, method="exact", study=None, **parameters):
    solve = {"solve": {"over": over, "targets": targets}}
    return queue(["p_wait"], method, solve | (study or {}), **parameters)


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
