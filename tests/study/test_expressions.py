"""Variables, expressions, derived values, and a function as a model."""

import math
import typing

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from hypothesis import assume, given
from hypothesis import strategies as st

import sweep
from sweep.study import schema
from sweep.study.expressions.parsing import parse
from sweep.study.keys import Keys
from tests.support import assert_ok, assert_within_errors, queue, statuses

BY_LOAD = {
    "model": "queue",
    "metrics": ["p_abandon"],
    "variables": {"load": [0.8, 1.2]},
    "parameters": {
        "servers": [2, 10],
        "patience_rate": 0.5,
        "arrival_rate": "load * servers / service_time",
    },
    "derived": {"cost": "3 * servers + 20 * arrival_rate * p_abandon"},
}


@pytest.mark.parametrize("method", ["exact", "simulate"])
def test_an_expression_gives_the_cube_that_its_numbers_give(method):
    cube = sweep.run(BY_LOAD, method=method, out="cube.zarr").compute()
    rates = xr.DataArray([[1.6, 2.4], [8, 12]], dims=["servers", "load"])
    plain = queue(["p_abandon"], method, servers=[2, 10], patience_rate=0.5, arrival_rate=rates)
    np.testing.assert_array_equal(cube["arrival_rate"], rates)
    np.testing.assert_allclose(cube["p_abandon"], plain["p_abandon"], rtol=1e-12)
    np.testing.assert_allclose(cube["cost"], 3 * plain["servers"] + 20 * rates * plain["p_abandon"])
    data = sweep.training_data(cube)
    assert (data.input_names, data.output_names) == (["servers", "load"], ["p_abandon", "cost"])


@pytest.mark.long
def test_derivatives_are_total():
    steps = 1 + 1e-4 * np.arange(-1, 2)
    cube = sweep.run(
        BY_LOAD,
        set={"load": steps, "τ": steps, "c": 10},
        gradients=["load", "service_time"],
        hessians=True,
    )
    for name, by in [("cost", "load"), ("cost", "service_time"), ("d_cost_d_load", "service_time")]:
        slope = f"d_cost_d_{by}" if name == "cost" else "d2_cost_d_load_d_service_time"
        assert cube[slope][1, 1].item() == pytest.approx(
            cube[name].differentiate(by)[1, 1].item(), rel=1e-6
        )


def test_simulated_derived_values_respect_correlations_and_have_gradients():
    derived = BY_LOAD["derived"] | {"all": "p_start + p_abandon", "twice": "2 * p_abandon"}
    exact, cube = (
        sweep.run(BY_LOAD, method=x, derived=derived, gradients=["load"])
        for x in ("exact", "simulate")
    )
    assert (cube["all_se"] < 0.3 * cube["p_abandon_se"]).all()
    np.testing.assert_allclose(cube["twice_se"], 2 * cube["p_abandon_se"])
    assert_within_errors(cube, exact, "d_cost_d_load")


def test_a_cell_outside_the_domain_is_invalid():
    assert statuses(sweep.run(BY_LOAD, set={"load": [-1, 1], "servers": 2})) == ["invalid", "ok"]


def test_sobol_indices_of_variables_and_derived_values():
    box = {"sample": "sobol", "num": 256, "bounds": {"load": [0.5, 1.5], "price": [1, 2]}}
    table = sweep.sensitivity(
        BY_LOAD, variables={}, axes={"box": box}, derived={"bill": "price"}, set={"c": 4}
    )
    np.testing.assert_allclose(
        table["total_order"].sel(metric=["p_abandon", "bill"]), np.eye(2), atol=0.03
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("load.real", "not allowed"),
        ("__import__('os')", "not a function"),
        ("arrival_rate + load", "cycle"),
        ("(" * 10**6, "characters"),
        ("-" * 500 + "load", "levels"),
        ("lod * 2", "lod|load"),
        ("load * p_wait", "is a result"),
    ],
    ids=lambda x: x[:20],
)
def test_a_bad_expression_is_refused_with_its_place(text, message):
    with pytest.raises(
        sweep.StudyError,
        match=rf"(parameters\.arrival_rate|variables\.load).*({message}|no expression)",
    ):
        sweep.run(BY_LOAD, set={"arrival_rate": text})


TERMS = st.recursive(
    st.sampled_from(["x", "y", "2.0", "0.5", "3e0"]),
    lambda part: (
        st.builds("{} {} {}".format, part, st.sampled_from(["+", "-", "*", "/", "**"]), part)
        | st.builds("{}({})".format, st.sampled_from(["", "-", "sqrt", "exp", "log", "abs"]), part)
        | st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), part, part)
    ),
    max_leaves=8,
)


@given(TERMS, st.floats(0.1, 3), st.floats(-3, 3))
def test_the_parser_agrees_with_python(text, x, y):
    try:
        expected = eval(text, vars(math) | {"x": x, "y": y})
    except (ArithmeticError, ValueError, TypeError):
        expected = None
    assume(
        isinstance(expected, float) and not ("abs" in text and "**" in text)
    )  # Python has complex powers
    found = parse("here", text, {}).value({"x": np.float64(x), "y": np.float64(y)})
    assert found == pytest.approx(expected, rel=1e-9, abs=1e-12)


def test_rounding_forgives():
    assert parse("here", "ceil(21 / (1 - 0.3)) + floor(0.3 / 0.1)", {}).value({}) == 33
    assert parse("here", "ceil(1e9 + 0.4) - floor(1e9 - 0.4)", {}).value({}) == 2


def crew(effort, decay=1.0):
    return {"gain": effort * jnp.exp(-decay * effort) + 0 * jnp.sqrt(decay)}


def test_a_function_is_a_model():
    goal = {"maximize": "gain", "over": "effort", "bounds": [0.01, 50]}
    cube = sweep.run(
        model=crew, parameters={"decay": [0.25, 2]}, gradients=["decay"], optimize=goal
    )
    assert_ok(cube)
    np.testing.assert_allclose(cube["optimal_effort"], [4, 0.5])
    np.testing.assert_allclose(cube["d_optimal_effort_d_decay"], [-16, -0.25])
    assert "Best effort" in [axes.get_ylabel() for axes in sweep.plot(cube).axes]
    assert statuses(sweep.run(model=crew, parameters={"effort": 1, "decay": [-1, 1]})) == [
        "invalid",
        "ok",
    ]


def test_a_function_may_call_a_kernel_and_a_changed_one_does_not_resume():
    def priced(price):
        lost = sweep.kernel("queue", "p_abandon")
        return lambda rate: {"cost": price * lost(arrival_rate=rate, patience_rate=1.0)}

    study = {"parameters": {"rate": [1, 2]}, "out": "cube.zarr"}
    for _ in range(2):
        assert float(sweep.run(study, model=priced(3))["cost"][0]) == pytest.approx(3 / np.e)
    with pytest.raises(sweep.StudyError, match="different study: function"):
        sweep.run(study, model=priced(4))


def test_help_and_completion_know_every_key():
    keys = {*schema.Document.model_fields, *schema.Execution.model_fields, "set"}
    assert set(typing.get_type_hints(Keys)) == keys
    assert all(f"``{key}``" in sweep.run.__doc__ for key in keys)
