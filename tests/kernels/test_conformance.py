"""Every exact kernel of the catalogue goes through the same checks."""

import functools

import jax
import numpy as np
import pytest

import sweep
from sweep.catalogue import MODELS
from sweep.running import load
from tests.support import ERLANG_3, LOGNORMAL, assert_ok, assert_within_errors

ONE = {"arrival_rate": 1.1, "patience_rate": 0.45, "service_time": 0.8, "target_wait": 0.3}
MANY = ONE | {"arrival_rate": 4.3, "servers": 3}
FIXED = {"patience": "deterministic"}
PUSHED = {"arrival_rate": 3.1, "service_time": 0.8, "servers": 3, "lost_time": 0.3}
CLASSES = {"a": {"service": ERLANG_3, "reward": 2}, "b": {"service": "deterministic"}}
TWO = {
    f"{c}_{name}": x
    for c, values in (("a", (0.6, 0.9, 0.5)), ("b", (0.4, 0.3, 1.3)))
    for name, x in zip(("arrival_rate", "patience_rate", "service_time"), values, strict=True)
}
SHOP = {
    "high_arrival_rate": 0.4,
    "low_arrival_rate": 0.5,
    "high_service_time": 0.6,
    "low_service_time": 0.9,
    "patience_rate": 0.4,
}

# For each exact kernel: its model, its numbers, its choices, and a metric that is smooth there.
SYSTEMS = {
    "erlang-a": ("queue", MANY | {"capacity": 7}, {"deadline": "sojourn"}, "mean_queue"),
    "erlang-a-quantile": ("queue", MANY | {"p_balk": 0.2}, {}, "wait_quantile"),
    "erlang-b": ("queue", MANY | {"patience_rate": np.inf}, {"service": LOGNORMAL}, "goodput"),
    "delay": ("queue", MANY | {"servers": np.inf, "patience_rate": 0}, {}, "mean_number"),
    "any-patience": (
        "queue",
        MANY,
        {"patience": {"family": "uniform", "spread": 0.9}},
        "mean_queue",
    ),
    "any-patience-limited": (
        "queue",
        MANY | {"capacity": 7, "p_balk": 0.2},
        {"patience": {"family": "uniform", "spread": 0.9}},
        "mean_queue",
    ),
    "fixed-sojourn": ("queue", MANY, FIXED | {"deadline": "sojourn"}, "mean_queue"),
    "fixed-admission": ("queue", ONE, FIXED | {"deadline": "admit"}, "mean_queue"),
    "erlang-service": (
        "queue",
        ONE,
        FIXED | {"service": ERLANG_3, "deadline": "sojourn"},
        "mean_queue",
    ),
    "fixed-service": (
        "queue",
        ONE,
        FIXED | {"service": "deterministic", "deadline": "admit"},
        "mean_queue",
    ),
    "single-server": ("queue", ONE, {"service": LOGNORMAL, "deadline": "sojourn"}, "mean_queue"),
    "late": ("queue", ONE | {"capacity": 5}, {"patience": ERLANG_3, "deadline": "late"}, "goodput"),
    "pollaczek-khinchine": (
        "queue",
        ONE | {"patience_rate": 0, "arrival_rate": 0.7},
        FIXED | {"service": LOGNORMAL},
        "mean_queue",
    ),
    "tasking": (
        "tasking",
        {"arrival_rate": 1.1, "patience_rate": 0.45, "service_time": 0.8, "need_scale": 0.4},
        {"success": "done", "shots": 2, "p_max": 0.8},
        "p_success",
    ),
    "multiclass": ("multiclass", TWO, {"classes": CLASSES, "deadline": "unseen"}, "reward_share"),
    "overflow": ("overflow", SHOP, {"service": ERLANG_3}, "high_mean_wait"),
    "admission": (
        "admission",
        {"arrival_rate": 0.9, "patience_rate": 0.35, "service_time": 0.8},
        {"patience": ERLANG_3},
        "goodput",
    ),
    "takacs": ("displacement", PUSHED, {"arrivals": ERLANG_3}, "efficiency"),
    "poisson-tails": (
        "displacement",
        PUSHED,
        {"rule": "conditional", "service": LOGNORMAL},
        "efficiency",
    ),
    "busy-chain": (
        "displacement",
        PUSHED,
        {"rule": "shortest", "arrivals": LOGNORMAL},
        "efficiency",
    ),
}


def formula_of(model, numbers, choices, metric):
    study = {"model": model, "method": "exact", "parameters": numbers | choices}
    return load(study, {"metrics": [metric]})[0].cases[0].formula


KERNELS = {name: (system[0], formula_of(*system), *system[1:3]) for name, system in SYSTEMS.items()}
each_kernel = pytest.mark.parametrize("key", KERNELS)


def test_every_exact_kernel_has_a_system():
    exact = {each for model in MODELS.values() for each in model.formulas if each.method == "exact"}
    assert {formula for _, formula, _, _ in KERNELS.values()} == exact


def power_of_time(name):
    if name.endswith(("_rate", "goodput", "value")):
        return -1
    return int(
        name.endswith(("_time", "need_scale", "target_wait", "quantile")) or "mean_wait" in name
    )


def metrics_of(key):
    return list(dict.fromkeys([*KERNELS[key][1].metrics, SYSTEMS[key][-1]]))


@functools.cache
def exact(key):
    """The system; the same in a unit of time 60 times as short; and the same with no demand."""
    model, _, numbers, choices = KERNELS[key]
    cells = {
        name: [x, x * 60.0 ** power_of_time(name), 0 if name.endswith("arrival_rate") else x]
        for name, x in numbers.items()
    }
    return sweep.run(
        model=model,
        method="exact",
        metrics=metrics_of(key),
        parameters=choices,
        axes={"cell": cells},
    )


@each_kernel
def test_values(key):
    model, formula, numbers, choices = KERNELS[key]
    cube = exact(key)
    assert cube.attrs["kernel"] == formula.about
    assert_ok(cube)
    plain, rescaled, empty = (cube.isel(cell=i) for i in range(3))

    for name in set(metrics_of(key)) - {"boundary_mass"}:
        np.testing.assert_allclose(
            rescaled[name],
            plain[name] * 60.0 ** power_of_time(name),
            rtol=1e-9,
            atol=1e-14,
            err_msg=name,
        )
        if name.startswith("p_") or name.endswith(("utilization", "level", "efficiency", "share")):
            assert ((cube[name] >= 0) & (cube[name] <= 1)).all()
    if "p_abandon" in cube:
        np.testing.assert_allclose(
            cube["p_start"] + cube["p_abandon"] + cube["p_block"], 1, rtol=1e-12
        )
    for name in {
        "p_wait",
        "mean_wait",
        "p_abandon",
        "goodput",
        "utilization",
        "p_overflow",
        "p_full",
    } & set(formula.metrics):
        np.testing.assert_allclose(empty[name], 0, atol=1e-12, err_msg=name)

    if any(each.simulates for each in MODELS[model].formulas):
        metrics = [name for name in metrics_of(key) if name != "boundary_mass"]
        simulated = sweep.run(
            model=model, method="simulate", metrics=metrics, parameters=choices | numbers
        )
        assert_ok(simulated)
        for name in metrics:
            assert_within_errors(simulated, plain, name)


@pytest.mark.long
@each_kernel
def test_transformations(key, x64):
    model, _, numbers, choices = KERNELS[key]
    rates = [name for name, x in numbers.items() if name.endswith("_rate") and 0 < x < np.inf]
    metric, name, step = SYSTEMS[key][-1], rates[-1], 1e-3
    function = sweep.kernel(model, metric, **choices)

    def f(x):
        return function(**numbers | {name: x})

    def value_and_slope(x):
        value, slope = jax.value_and_grad(f)(x)
        return slope, (value, slope)

    # This is jax.hessian, forward over reverse, keeping what it computes on the way.
    everything = jax.jit(jax.vmap(jax.jacfwd(value_and_slope, has_aux=True)))
    curvatures, (values, slopes) = everything(numbers[name] + step * np.arange(-2.0, 3))
    stencil = np.array([1, -8, 0, 8, -1]) / (12 * step)
    assert float(values[2]) == pytest.approx(float(exact(key)[metric][0]), rel=1e-9)
    np.testing.assert_allclose(slopes[2], stencil @ values, rtol=1e-6)
    np.testing.assert_allclose(curvatures[2], stencil @ slopes, rtol=1e-6, atol=1e-10)


def test_only_the_chain_of_overflow_has_mass_at_a_boundary():
    study = {"model": "overflow", "metrics": ["boundary_mass"], "parameters": SHOP}
    assert 0 < sweep.run(study, method="exact")["boundary_mass"] < 1e-11
    assert sweep.run(study, method="simulate")["boundary_mass"] == 0
