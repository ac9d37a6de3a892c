"""Odd input runs, or gets a `StudyError` that names the cause."""

import pytest

import sweep
from tests.support import ERLANG_3, queue


@pytest.mark.long
@pytest.mark.parametrize("service", ["exponential", ["exponential", ERLANG_3]])
def test_a_field_that_the_family_lacks(service):
    with pytest.raises(sweep.StudyError, match=r"derived\.m uses service_shape"):
        queue(study={"derived": {"m": "1 + service_shape"}}, λ=0.5, θ=1, service=service)


def test_a_long_chain_of_variables():
    chain = {"v0": [1, 2], "v1": "v0"} | {
        f"v{i}": f"(v{i - 1} + v{i - 2}) / 2" for i in range(2, 400)
    }
    cube = queue(["goodput"], study={"variables": chain}, λ="v399", θ=0, c=5)
    assert cube["goodput"].values == pytest.approx([1, 2])


def test_a_range_too_long_for_a_float_to_count():
    with pytest.raises(sweep.StudyError, match=r"1\.00e\+600 values"):
        queue(λ={"start": 0, "stop": 1e300, "step": 1e-300}, θ=1)


def test_a_kernel_of_several_metrics(x64):
    found = sweep.kernel("queue", ["p_wait", "mean_wait"])(arrival_rate=0.5, patience_rate=0)
    assert found == pytest.approx({"p_wait": 0.5, "mean_wait": 1})


def test_the_labels_of_a_stored_cube_behave_as_in_memory():
    cube = queue(
        ["p_abandon"], study={"out": "cube.zarr"}, λ=[1, 2], θ=1, deadline=["wait", "sojourn"]
    )
    assert cube["p_abandon"].idxmin("deadline").values.tolist() == ["sojourn"] * 2


@pytest.mark.long
@pytest.mark.parametrize("name", ["cell", "found", "position"])
def test_a_variable_may_have_any_name(name):
    solve = {"over": "service_time", "metric": "p_wait", "at_most": 0.5}
    cube = queue(["p_wait"], study={"variables": {name: 2}, "solve": solve}, λ=name, θ=0)
    assert cube["required_service_time"] == pytest.approx(0.25)


def test_a_derived_value_named_like_a_symbol_is_refused_where_it_is_used():
    with pytest.raises(sweep.StudyError, match="c means servers"):
        queue(study={"derived": {"c": "100 * p_abandon", "cost": "c + 1"}}, λ=1, θ=1)
