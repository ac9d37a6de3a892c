"""Preemption, pools and routes, against Markov chains and closed forms."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sweep
from tests.support import ERLANG_3, assert_ok, assert_within_errors, queue, statuses


def network(metrics, classes, study=None, **parameters):
    parameters = {"classes": classes} | parameters
    return sweep.run(
        model="multiclass", metrics=list(metrics), parameters=parameters, **study or {}
    )


def two(rates, times, patience, first=None, second=None):
    own = zip("ab", rates, times, patience, (first, second), strict=True)
    return {name: {"λ": x, "τ": y, "θ": z} | (more or {}) for name, x, y, z, more in own}


def pools(**tables):
    return {"pools": {name: {"servers": x, "serves": y} for name, (x, y) in tables.items()}}


FIRST = {"priority": 1}
LEAVING = {"preemption": "resume", "preempted": "may_leave"}
ONWARD = two([3, 0], [1, 0.8], [0.5, 0.25], {"after_service": {"b": 1}})
SKILLS = two([3, 2], [1, 1], [0.5, 1], second=FIRST)
FLEXIBLE = pools(one=(2, "a"), flex=(3, {"a": 0.8, "b": 1}))
# Each value is from a truncated Markov chain.
CHAINS = [
    (
        two([0.4, 0.5], [1, 1.25], [0.5, 0.2], FIRST),
        LEAVING,
        {
            "p_success": [0.86806756, 0.64465254],
            "mean_queue": [0.10554595, 0.88836864],
            "preemptions": [0, 0.32232627],
        },
    ),
    (
        two([3, 4], [1, 1.25], [0.5, 0.25], FIRST),
        {"c": 5, "preemption": "resume", "deadline": "sojourn"},
        {
            "p_success": [0.66323576, 0.55287095],
            "mean_queue": [0.03087815, 4.38971011],
            "preemptions": [0, 0.60692014],
        },
    ),
    (
        two([1, 1], [1, 1], [0.5, 0.5], FIRST),
        {"c": 2, "preemption": "resume"},
        {
            "p_success": [0.92542141, 0.66611644],
            "mean_queue": [0.14915719, 1.00686825],
            "preemptions": [0, 0.41003912],
        },
    ),
    (
        two([0.4, 0.4], [1, 1.5], [0.5, 0.2], FIRST, {"service": ERLANG_3}),
        LEAVING,
        {
            "p_success": [0.86806756, 0.64135934],
            "mean_queue": [0.10554595, 0.71728133],
            "preemptions": [0, 0.4006919],
        },
    ),
    (
        SKILLS,
        FLEXIBLE,
        {
            "p_abandon": [0.15187274, 0.26495028],
            "mean_wait": [0.30374548, 0.26495028],
            "pool_utilization": [0.82127671, 0.86579496],
        },
    ),
    (
        two([2, 2], [0.8, 1.5], [1, 0.5], FIRST),
        pools(all=(4, ["a", "b"])),
        {
            "p_abandon": [0.20706984, 0.25541289],
            "mean_wait": [0.20706984, 0.51082578],
            "pool_utilization": [0.8756124],
        },
    ),
    (
        two([3, 2.5], [1, 1], [1, 0.5], FIRST),
        pools(x=(2, "a"), y=(2, "b"), z=(2, dict.fromkeys("ab", 1 / 1.2))),
        {
            "p_abandon": [0.18698839, 0.14855844],
            "mean_wait": [0.18698839, 0.29711687],
            "pool_utilization": [0.79854358, 0.77976844, 0.84660882],
        },
    ),
    (
        ONWARD,
        pools(x=(3, "a"), y=(2, "b")),
        {
            "attempt_rate": [3, 3 * 0.81273235],
            "p_abandon": [0.18726765, 0.15386331],
            "mean_queue": [1.12360592, 1.50059623],
        },
    ),
    (
        two([2, 0], [1, 2], [0.5, 0], {"after_service": {"b": 0.5}}, {"after_service": {"a": 1}}),
        pools(x=(4, "a"), y=(np.inf, "b")),
        {
            "attempt_rate": [2 * 1.78932795, 2 * 0.78932795],
            "p_abandon": [0.11773809, 0],
            "mean_queue": [0.8426882, 0],
        },
    ),
]


@pytest.mark.parametrize(("classes", "parameters", "values"), CHAINS)
def test_markov_chains(classes, parameters, values):
    cube = network(values, classes, **parameters)
    assert_ok(cube)
    for name, expected in values.items():
        assert_within_errors(cube, np.array(expected), name)


def test_a_restart_repeats_the_same_service():
    """The values are from another simulator, with errors of 0.0003 and 0.001."""
    cube = network(CHAINS[3][2], CHAINS[3][0], preemption="restart", preempted="may_leave").sel(
        customer_class="b"
    )
    for name, value, error in (
        ("p_success", 0.5313, 3e-4),
        ("mean_queue", 0.937, 1e-3),
        ("preemptions", 0.4533, 3e-4),
    ):
        assert abs(cube[name] - value) < 4.5 * np.hypot(cube[f"{name}_se"], error)


def test_the_preemptive_queue_of_one_server_and_its_gradient():
    def sojourns(rate):
        residual = np.cumsum([rate * 4 / 3, 0.3 * 1.5**2]) / 2
        above, with_own = np.array([0, rate]), np.array([rate, rate + 0.45])
        return ([1, 1.5] + residual / (1 - with_own)) / (1 - above)

    classes = two(
        [0.25, 0.3], [1, 1.5], [0, 0], FIRST | {"service": ERLANG_3}, {"service": "deterministic"}
    )
    cube = network(
        ["mean_sojourn"], classes, {"gradients": ["a_arrival_rate"]}, preemption="resume"
    )
    assert_ok(cube)
    assert_within_errors(cube, sojourns(0.25), "mean_sojourn")
    assert_within_errors(
        cube, (sojourns(0.250001) - sojourns(0.25)) * 1e6, "d_mean_sojourn_d_a_arrival_rate"
    )


def jackson(back, study=None):
    classes = two(
        [1, 0.2], [0.4, 0.9], [0, 0], {"after_service": {"b": 0.6}}, {"after_service": {"a": back}}
    )
    return network(["mean_number"], classes, study, **pools(x=(1, "a"), y=(2, {"b": 0.8})))


def test_a_jackson_network_and_its_gradient_in_a_route():
    def numbers(back):
        one, other = np.linalg.solve([[1, -back], [-0.6, 1]], [1, 0.2]) * [0.4, 0.9 / 0.8 / 2]
        return np.array([one / (1 - one), 2 * other / (1 - other**2)])

    cube = jackson(0.4, {"gradients": ["b_to_a"]})
    assert_ok(cube)
    assert_within_errors(cube, numbers(0.4), "mean_number")
    assert_within_errors(cube, (numbers(0.400001) - numbers(0.4)) * 1e6, "d_mean_number_d_b_to_a")
    assert statuses(jackson([0.6, 0.95])) == ["ok", "unstable"]


def test_a_queue_that_only_its_routes_or_its_restarts_make_endless_is_not_ok():
    classes = two([3, 0], [1, 0.8], [0.5, 0], {"after_service": {"b": 1}})
    assert statuses(network(["p_wait"], classes, **pools(x=(3, "a"), y=([1, 3], "b")))) == [
        "unstable",
        "ok",
    ]
    classes = two([1.2, 0.1], [0.1, 1], [1, 1], FIRST)
    cube = network(["mean_wait"], classes, preemption=["resume", "restart"])
    assert [x == "ok" for x in statuses(cube)] == [True, False]


def test_endless_servers_are_a_delay():
    metrics = ["mean_sojourn", "mean_number", "p_wait", "utilization"]
    cube = queue(metrics, ["exact", "simulate"], λ=3, θ=1, τ=2, c=[4, np.inf])
    assert_ok(cube)
    exact, simulated = (cube.isel({"method": x}) for x in (0, 1))
    assert [exact[name][1] for name in metrics] == [2, 6, 0, 0]
    for name in metrics:
        assert_within_errors(simulated, exact, name)


def test_the_numbers_of_a_network_are_parameters_like_any_other():
    study = {
        "derived": {"staff": "sum(servers, pool)", "busy": "2 * flex_pool_utilization"},
        "simulate": {"customers": 1000},
    }
    study |= {
        "set": {"flex_servers": [2, 3], "flex_a_speed": 0.9, "a_lost_to_b": 0.2},
        "out": "a.zarr",
    }
    cube = network(["p_abandon", "pool_utilization"], SKILLS, study, **FLEXIBLE).compute()
    assert cube["staff"].values.tolist() == [4, 5]
    np.testing.assert_allclose(cube["busy"], 2 * cube["pool_utilization"].sel(pool="flex"))
    assert (cube["flex_a_speed"], cube["a_lost_to_b"]) == (0.9, 0.2)
    assert "flex_pool_utilization" in sweep.training_data(cube).output_names
    sweep.export(cube, "a.csv")
    assert len(pd.read_csv("a.csv")) == 8
    assert len(sweep.plot(cube, ["p_abandon", "pool_utilization"]).axes) == 2
    with pytest.warns(UserWarning, match="routes is"):
        network(
            ["p_abandon"], SKILLS, {"reuse": "a.zarr", "simulate": {"customers": 1000}}, **FLEXIBLE
        )


def test_a_cube_with_preemption_is_not_reused_without():
    study = {"simulate": {"customers": 1000}, "method": "simulate"}
    network(["p_wait"], SKILLS, study | {"out": "a.zarr"}, c=5, preemption="resume")
    xr.testing.assert_identical(
        *(network(["p_wait"], SKILLS, study | x, c=5) for x in ({}, {"reuse": "a.zarr"}))
    )


@pytest.mark.long
@pytest.mark.parametrize("seed", range(10))
def test_staffing_meets_its_targets_within_a_server_of_the_best(seed):
    random = np.random.default_rng(seed)
    classes = two(
        random.uniform(1, 3, 2),
        random.uniform(0.7, 1.2, 2),
        random.uniform(0.3, 2, 2),
        {"after_service": {"b": 0.2}},
        FIRST,
    )
    skills = {"x": "a", "y": "b", "z": {"a": 0.8, "b": 0.9}}
    names, limits = [f"{x}_servers" for x in skills], random.uniform(0.04, 0.12, 2)
    study = {
        "derived": {"cost": "x_servers + y_servers + 1.2 * z_servers"},
        "simulate": {"replications": 32, "customers": 3000, "seed": seed},
    }
    layout = {name: {"serves": x} for name, x in skills.items()}
    goal = {"minimize": "cost", "over": names, "bounds": dict.fromkeys(names, (0, 8))}
    goal["subject_to"] = {
        f"{x}_p_abandon": {"at_most": y} for x, y in zip("ab", limits, strict=True)
    }
    found = network(["p_abandon"], classes, study | {"optimize": goal}, pools=layout)
    assert statuses(found)[0] in ("ok", "at_bound")

    plans = np.array(list(itertools.product(range(9), repeat=3)))
    plans = plans[abs(plans @ [1, 1, 1.2] - found["cost"].item() + 1.9) < 0.7]  # a server cheaper
    plans = np.vstack([[found[f"optimal_{x}"].item() for x in names], plans])
    study |= {
        "axes": {"plan": dict(zip(names, plans.T, strict=True))},
        "simulate": {"seed": 99, "customers": 4000},
    }
    tried = network(["p_abandon"], classes, study, pools=layout)
    assert (tried["p_abandon"][0] - 2 * tried["p_abandon_se"][0] <= limits).all()
    assert not (tried["p_abandon"][1:] <= limits).all("customer_class").any()


@pytest.mark.parametrize(
    ("classes", "parameters", "words"),
    [
        (SKILLS, pools(one=(2, "a")), "no pool serves the class b"),
        (SKILLS, FLEXIBLE | {"servers": 3}, "pools replace it"),
        (SKILLS, pools(one=(2, ["a", "c"])), "'c' is not a class"),
        (SKILLS, pools(one=(2.5, ["a", "b"])), "whole number"),
        (SKILLS, pools(one=(2, {"a": 1, "b": 0})), "positive"),
        (SKILLS, FLEXIBLE | {"deadline": "admit"}, "known on arrival"),
        (SKILLS, {"a_to_a": 0.5, "a_to_b": [0.4, 0.6]}, "add up to 1.1"),
        (SKILLS, {"a_lost_to_b": 0.5, "a_p_retry": 0.6, "a_retry_time": 1}, "add up to 1.1"),
        (two([1, 1], [1, 1], [0, 0]), {"a_to_b": 1, "b_to_a": 1}, "loop that nobody leaves"),
        (SKILLS, {"a_to_a": 1, "a_lost_to_a": 1}, "loop that nobody leaves"),
        (two([1, 1], [1, 1], [0, 0], {"after_service": "b"}), {}, "table of classes"),
    ],
)
def test_a_bad_network_is_refused(classes, parameters, words):
    with pytest.raises(sweep.StudyError, match=words):
        network(["p_wait"], classes, **parameters)


def fed(service_time, onward=None, **more):
    return {"θ": 0, "τ": service_time, "after_service": {onward: 1} if onward else {}} | more


def lu_and_kumar(slow, **simulate):
    """This network is unstable when its two slow classes need over one server between them."""
    classes = {
        "a": fed(0.05, "b", λ=1),
        "b": fed(slow, "c", **FIRST),
        "c": fed(0.05, "d"),
        "d": fed(slow, **FIRST),
    }
    layout = pools(x=(1, ["a", "d"]), y=(1, np.array(["b", "c"])))
    return network(["mean_number"], classes, {"simulate": simulate}, preemption="resume", **layout)


@pytest.mark.parametrize(
    ("slow", "replications", "customers"),
    [(0.52, 16, 10_000), (0.505, 16, 10_000), (0.51, 16, 2000), (0.53, 8, 1000)],
)
def test_a_backlog_that_passes_from_class_to_class_is_not_ok(slow, replications, customers):
    cube = lu_and_kumar(slow, replications=replications, customers=customers)
    assert statuses(cube)[0] in ("unstable", "not_steady")


def test_a_bottleneck_that_no_pool_shows_gets_its_warm_up():
    """A plain simulation of the Markov chain, over 8·10⁷ units of time, gave 21.26 ± 0.18."""
    cube = lu_and_kumar(0.49)
    assert_ok(cube)
    assert_within_errors(cube.sel(customer_class="c"), 21.26, "mean_number")
    assert statuses(lu_and_kumar(0.49, replications=16, customers=2000)) == ["not_steady"]


def test_stability_follows_those_who_really_come():
    assert statuses(network(["mean_wait"], {"a": fed(1, λ=0.5, after_service={"a": 0.5})})) == [
        "unstable"
    ]
    unused = two([1, 0], [1, 1], [1, 0])
    assert_ok(network(["goodput"], unused, **pools(x=(1, "a"), y=(0, "b"))))
    cut_short = {"a": fed(1, "a", λ=1, θ=1)}
    cube = network(["attempt_rate"], cut_short, c=np.inf, deadline="sojourn")
    assert_ok(cube)
    assert_within_errors(cube, 2, "attempt_rate")


def test_a_step_that_only_a_route_feeds_is_staffed():
    classes = {"a": {"θ": 1, "τ": 5, "after_service": {"b": 1}}, "b": {"θ": 1}}
    study = {
        "transient": {"step": 5, "a_arrival_rate": [5, 0, 5]},
        "solve": {"over": "y_servers", "metric": "b_p_abandon", "at_most": 0.1},
    }
    layout = {"x": {"servers": np.inf, "serves": "a"}, "y": {"serves": "b"}}
    cube = network(["p_abandon"], classes, study, pools=layout)
    assert_ok(cube)
    assert (cube["p_abandon"].sel(customer_class="b") <= 0.1).all()
    assert [len(axes.lines) for axes in sweep.plot(cube).axes[:2]] == [1, 1]


def test_a_flat_name_never_means_something_else_in_silence():
    study = {"derived": {"onward": "a_to_b * a_goodput"}, "simulate": {"customers": 1000}}
    swept = study | {"axes": {"share": {"a_to_b": [0.1, 0.9]}}}
    with pytest.warns(UserWarning, match="a_to_b is a variable"):
        network(["attempt_rate"], two([1, 1], [1, 1], [1, 1]), swept, c=4)
    written = two([1, 1], [1, 1], [1, 1], {"after_service": {"b": 0}})
    for cube in (
        network(["attempt_rate"], written, swept, c=4),
        network(["attempt_rate"], two([1, 1], [1, 1], [1, 1]), study, c=4, a_to_b=[0.1, 0.9]),
    ):
        rates = cube["attempt_rate"].sel(customer_class="b")
        np.testing.assert_allclose(rates, 1 + cube["onward"], rtol=0.02)
    alike = {name: {"λ": 1, "θ": 1} for name in ("a", "a_lost", "b")}
    with pytest.raises(sweep.StudyError, match="a_lost_to_b could name two routes"):
        network(["p_wait"], alike, a_lost_to_b=0.5)
