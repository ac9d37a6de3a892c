"""Compiled code, resumed cubes and reused cells follow everything that decides a value."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import sweep
from kernels.numerics.bits import branch
from tests.support import assert_ok, statuses

QUEUE = {"model": "queue", "metrics": ["p_abandon"], "parameters": {"θ": 1, "c": 5}}
INDEPENDENT = QUEUE | {
    "method": "simulate",
    "simulate": {"common_random_numbers": False, "customers": 500},
}


def test_a_changed_callback_is_another_function():
    factor = [2.0]

    def model(x):
        form = jax.ShapeDtypeStruct((), float)
        return {
            "y": jax.pure_callback(
                lambda x: factor[0] * np.float64(x), form, x, vmap_method="sequential"
            )
        }

    study = {"model": model, "parameters": {"x": [0.1, 3]}}
    assert sweep.run(study, out="own.zarr")["y"].values.tolist() == [0.2, 6]
    assert not jax.config.values["jax_enable_x64"]
    sweep.run(study, out="own.zarr")
    factor[0] = 4.0
    assert sweep.run(study)["y"].values.tolist() == [0.4, 12]
    with pytest.raises(sweep.StudyError, match="a different study: callbacks"):
        sweep.run(study, out="own.zarr")
    with pytest.raises(sweep.StudyError, match="needs derivatives of order 1 in x"):
        sweep.run(study, gradients=["x"])


def test_a_changed_rule_for_a_derivative_is_another_function():
    def with_slope(slope):
        same = jax.custom_jvp(lambda x: x)
        same.defjvps(lambda change, *_: slope * change)
        return {"model": lambda x: {"y": same(x)}, "parameters": {"x": 1}, "gradients": ["x"]}

    assert sweep.run(with_slope(2.0), out="own.zarr")["d_y_d_x"] == 2
    assert sweep.run(with_slope(3.0))["d_y_d_x"] == 3
    with pytest.raises(sweep.StudyError, match="a different study: rules"):
        sweep.run(with_slope(3.0), out="own.zarr")


def test_a_function_may_have_only_reverse_derivatives_and_hold_a_random_key():
    cube_of, key = jax.custom_vjp(lambda x: x**3), jax.random.key(0)
    cube_of.defvjp(lambda x: (cube_of(x), x), lambda x, change: (3 * x**2 * change,))

    def model(x, shift=1.0):
        return {"y": cube_of(x) + shift * jnp.floor(jax.random.uniform(key))}

    cube = sweep.run(model=model, parameters={"x": 2}, gradients=["x"], hessians=True)
    assert (cube["y"], cube["d_y_d_x"], cube["d2_y_d_x_d_x"]) == (8, 12, 12)


@pytest.mark.parametrize(
    "plans",
    [
        {"label": [600, 900, 1200], "c": [1, 2, 3], "τ": [1, 1, 2]},
        {"label": [1, 2, 3], "c": [1, 2, 3]},
    ],
    ids=["other labels", "a lost column"],
)
def test_the_axis_that_is_chosen_from_must_be_the_same(plans):
    study = QUEUE | {
        "parameters": {"λ": 2, "θ": 1},
        "optimize": {"minimize": "p_abandon", "over": "plan"},
    }
    sweep.run(
        study, axes={"plan": {"label": [1, 2, 3], "c": [1, 2, 3], "τ": [1, 1, 2]}}, out="old.zarr"
    )
    with pytest.warns(UserWarning, match="no cell"):
        cube = sweep.run(study, axes={"plan": plans}, reuse="old.zarr")
    xr.testing.assert_equal(cube, sweep.run(study, axes={"plan": plans}))


def test_equal_cells_have_noise_of_their_own_wherever_they_lie():
    old = sweep.run(INDEPENDENT, axes={"run": {"λ": [5, 6]}}, out="old.zarr")["p_abandon"].values
    grown = INDEPENDENT | {"axes": {"run": {"λ": [6, 5, 5, 5, 5]}}}
    cube = sweep.run(grown, reuse="old.zarr")
    xr.testing.assert_equal(cube, sweep.run(grown, chunks={"run": 2}))
    assert cube["p_abandon"].values[[1, 0]].tolist() == old.tolist()
    assert len(set(cube["p_abandon"].values)) == 5


def test_the_fault_of_a_value_that_is_no_longer_asked_for_is_not_copied():
    study = QUEUE | {"set": {"λ": [1, 9]}}
    old = sweep.run(study, derived={"y": "sqrt(p_abandon - 0.1)"}, out="old.zarr")
    assert statuses(old) == ["invalid", "ok"]
    assert_ok(sweep.run(study, reuse="old.zarr"))


def test_the_draws_are_those_of_splitmix64(x64):
    """These are the first outputs of Vigna's `splitmix64.c` for the seed 1234567."""
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    key = np.array([1234567], np.uint64)
    assert branch(key, np.arange(3, dtype=np.uint64)).tolist() == published
    assert branch(jnp.asarray(key), jnp.arange(3, dtype=jnp.uint64)).tolist() == published
