"""Values that span cells, and the errors of simulated ones."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sweep
from kernels.status import Status
from tests.support import assert_ok, assert_within_errors, statuses

DEMAND = {"arrival_rate": [70, 85, 100, 120, 150], "probability": [0.1, 0.2, 0.4, 0.2, 0.1]}
UNCERTAIN = {
    "model": "queue",
    "metrics": ["p_abandon"],
    "parameters": {"patience_rate": 0.5},
    "axes": {"demand": DEMAND},
    "derived": {
        "expected_cost": "mean(servers + 5 * arrival_rate * p_abandon, demand)",
        "lost": "mean(arrival_rate * p_abandon, demand) / mean(arrival_rate, demand)",
        "safe": "mean(p_abandon <= 0.05, demand)",
    },
}
SMALL = {
    "model": "queue",
    "metrics": ["p_abandon"],
    "parameters": {"patience_rate": 1, "servers": [3, 4]},
    "axes": {"demand": {"arrival_rate": [2.8, 3, 3.2, 3.5], "probability": [0.1, 0.2, 0.3, 0.4]}},
    "derived": {"average": "mean(p_abandon, demand)"},
}


def test_each_reduction_is_that_of_xarray():
    derived = {x: f"{x}(p_abandon, demand)" for x in ("mean", "sum", "highest", "lowest")}
    derived |= {
        "tail": "percentile(p_abandon, demand, 80)",
        "middle": "percentile(p_abandon, c, 30)",
        "both": "highest(mean, servers)",
        "deviation": "sqrt(mean((p_abandon - mean) ** 2, demand))",
        "regret": "p_abandon - lowest(p_abandon, servers)",
        "between": "mean(0.1 < p_abandon < 0.25, demand)",
    }
    cube = sweep.run(SMALL, derived=derived, chunks={"demand": 1})
    p, weights = cube["p_abandon"], cube["probability"]
    expected = {
        "mean": p.weighted(weights).mean("demand"),
        "sum": p.sum("demand"),
        "highest": p.max("demand"),
        "lowest": p.min("demand"),
        "tail": p.weighted(weights).quantile(0.8, dim="demand"),
        "middle": p.quantile(0.3, "servers"),
        "both": p.weighted(weights).mean("demand").max(),
        "deviation": p.weighted(weights).std("demand"),
        "regret": p - p.min("servers"),
        "between": ((p > 0.1) & (p < 0.25)).weighted(weights).mean("demand"),
    }
    for name, values in expected.items():
        assert cube[name].dims == cube[f"{name}_status"].dims == values.dims
        np.testing.assert_allclose(cube[name], values, 1e-12, 1e-15, err_msg=name)


@pytest.mark.long
def test_derivatives_go_through_reductions():
    derived = {
        "x": "log(mean(p_abandon, demand)) * sqrt(highest(mean_wait, demand)) / service_time",
        "y": "max(percentile(p_wait, demand, 60), 0.1) ** service_time - abs(sum(x, demand))",
    }
    study = SMALL | {"derived": derived, "gradients": ["service_time", "patience_rate"]}
    cube, step = sweep.run(study, hessians=True, elasticities=True), 1e-5
    for p in study["gradients"]:
        ends = sweep.run(study, set={p: [1 - step, 1 + step]}).diff(p).squeeze(p) / (2 * step)
        for name in derived:
            np.testing.assert_allclose(cube[f"d_{name}_d_{p}"], ends[name], 1e-6)
            np.testing.assert_allclose(
                cube[f"elasticity_{name}_{p}"], ends[name] / cube[name], 1e-6
            )
            second = cube[f"d2_{name}_d_service_time_d_{p}"]
            np.testing.assert_allclose(second, ends[f"d_{name}_d_service_time"], 1e-5)


def test_a_reduced_value_has_the_gravest_status_of_its_cells():
    cube = sweep.run(SMALL, set={"patience_rate": 0})
    assert statuses(cube).count("ok") == 5
    assert cube["average_status"].values.tolist() == [Status.UNSTABLE, Status.OK]
    undefined = sweep.run(SMALL, derived={"x": "log(mean(p_abandon, demand) - 0.2)"})
    assert undefined["x_status"].values.tolist() == [Status.OK, Status.INVALID]


def test_classes_and_steps_are_reduced_with_their_errors():
    classes = {"a": {"λ": "load", "θ": 1}, "b": {"λ": 0.5, "θ": 2}}
    cube = sweep.run(
        model="multiclass",
        metrics=["p_abandon"],
        parameters={"classes": classes},
        transient={"step": 2, "load": [1, 2, 0.5]},
        derived={
            "lost": "sum(arrival_rate * p_abandon, customer_class)",
            "daily": "sum(lost, time)",
            "worst": "highest(p_abandon, time)",
            "by_hand": "load * a_p_abandon + 0.5 * b_p_abandon",
        },
    )
    np.testing.assert_allclose(cube["lost"], cube["by_hand"])
    np.testing.assert_allclose(cube["lost_se"], cube["by_hand_se"], 0.05)
    np.testing.assert_allclose(cube["daily"], cube["lost"].sum())
    np.testing.assert_allclose(cube["worst"], cube["p_abandon"].max("time"))


@pytest.mark.long
def test_simulated_and_exact_cells_are_reduced_together():
    laws = ["exponential", {"family": "gamma", "shape": 1}]
    study = SMALL | {
        "derived": {"x": "mean(mean(p_abandon, demand), service)"},
        "gradients": ["service_time"],
    }
    exact = sweep.run(study, set={"service": laws[:1]})
    mixed = sweep.run(study, set={"service": laws})
    for name in ("x", "d_x_d_service_time"):
        assert (mixed[f"{name}_se"] > 0).all()
        assert_within_errors(mixed, exact, name)


def test_a_target_for_the_error_holds_for_a_sum():
    options = {"customers": 2000, "replications": 16, "target_se": 0.004}
    cube = sweep.run(
        SMALL, method="simulate", simulate=options, derived={"x": "sum(p_abandon, demand)"}
    )
    assert_ok(cube)
    assert (cube["x_se"] < 0.0044).all()
    cube = sweep.run(
        SMALL, method="simulate", simulate={"customers": 2000, "target_relative_se": 0.004}
    )
    assert (cube["p_abandon_se"] <= 0.004 * cube["p_abandon"]).all()
    assert len(np.unique(cube["replications"])) > 1


@pytest.mark.long
@pytest.mark.parametrize("shared", [True, False])
def test_the_intervals_of_a_mean_and_of_a_difference_cover(shared):
    study = SMALL | {"compare": {"servers": 3}}
    names, exact = ["average", "average_difference"], sweep.run(study).sel(servers=4)
    options = {"customers": 1000, "replications": 32, "common_random_numbers": shared}
    runs = [sweep.run(study, method="simulate", simulate=options | {"seed": x}) for x in range(200)]
    cube = xr.concat(runs, "seed", coords="minimal", compat="override").sel(servers=4)
    for name in names:
        scores = (cube[name] - exact[name]) / cube[f"{name}_se"]
        assert (abs(scores) < 1.96).mean() >= 0.9, name
        assert scores.std() > 0.6, name  # and they are not wide for nothing


def test_paired_differences_are_narrower_than_those_of_independent_runs():
    parameters = {"λ": 4.5, "θ": 0.5, "c": 5, "discipline": ["lcfs", "fcfs"]}
    cube = sweep.run(
        model="queue",
        method="simulate",
        metrics=["mean_wait"],
        parameters=parameters,
        compare={"discipline": "fcfs"},
    )
    other, baseline = (cube.sel(discipline=x) for x in parameters["discipline"])
    assert baseline["mean_wait_difference"] == baseline["mean_wait_difference_se"] == 0
    assert other["mean_wait_difference"] == other["mean_wait"] - baseline["mean_wait"]
    assert other["mean_wait_difference_se"] < 0.6 * np.hypot(*cube["mean_wait_se"])
    assert_within_errors(other, 0, "mean_wait_difference")  # as patience is exponential


def test_a_cell_takes_on_the_fault_of_its_baseline():
    cube = sweep.run(
        model="queue",
        metrics=["mean_wait"],
        parameters={"λ": 2.5, "θ": 0, "c": [2, 3]},
        compare={"c": 2},
    )
    assert statuses(cube) == ["unstable", "unstable"]


def test_a_reduced_cube_resumes_grows_and_is_read(computed, capsys):
    study = SMALL | {"chunks": {"servers": 1}, "gradients": ["service_time"]}
    whole = sweep.run(study)
    xr.testing.assert_identical(sweep.run(study, out="a.zarr").compute(), whole)
    Path("a.zarr/average/c.1").unlink()
    computed.clear()
    xr.testing.assert_identical(sweep.run(study, out="a.zarr").compute(), whole)
    assert len(computed) == 1

    more = {"servers": [2, 4, 3]}
    xr.testing.assert_allclose(
        sweep.run(study, set=more, reuse="a.zarr"), sweep.run(study, set=more)
    )
    assert "8 " in capsys.readouterr().err
    with pytest.warns(UserWarning, match="no cell"):
        sweep.run(study, axes={"demand": {"arrival_rate": [2.8, 3]}}, reuse="a.zarr")

    data = sweep.training_data("a.zarr", "average")
    assert data.input_names == ["servers"]
    np.testing.assert_array_equal(data.gradients[:, 0, 0], whole["d_average_d_service_time"])
    assert len(sweep.training_data("a.zarr")) == 8
    sweep.export("a.zarr", "a.csv")
    assert set(pd.read_csv("a.csv")["average_status"]) == {"ok"}
    np.testing.assert_array_equal(
        sweep.plot("a.zarr", "average").axes[0].lines[0].get_ydata(), whole["average"]
    )
    assert len(sweep.plot("a.zarr").axes) == 2


def test_weights_come_from_a_file():
    Path("demand.csv").write_text("arrival_rate,Probability\n2.8,10%\n3,20%\n3.2,30%\n3.5,40%\n")
    cube = sweep.run(SMALL, axes={"demand": {"file": "demand.csv"}})
    np.testing.assert_allclose(cube["average"], sweep.run(SMALL)["average"])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"derived": {"x": "mean(p_abandon, demnd)"}}, "Did you mean demand"),
        ({"derived": {"x": "mean(p_abandon, time)"}}, "not a dimension"),
        ({"derived": {"x": "mean(p_abandon)"}}, "a value and a dimension"),
        ({"derived": {"x": "percentile(p_abandon, demand, 101)"}}, "from 0 to 100"),
        ({"axes": {"demand": DEMAND | {"probability": [0.3] * 5}}}, "adds up to 1.5"),
        ({"axes": {"demand": DEMAND | {"probability": [-1, 1, 1, 0, 0]}}}, "cannot be -1"),
        ({"set": {"service_time": "mean(arrival_rate, demand)"}}, "only a derived value"),
        ({"compare": {"servers": 5}}, "among the values"),
        ({"compare": {"patience_rate": 1}}, "listed parameter"),
        ({"axes": {"demand": {"sample": "sobol", "num": 2**27, "bounds": {"λ": [1, 2]}}}}, "GiB"),
        ({"optimize": {"minimize": "average", "over": "demand"}}, "nothing to reduce"),
        (
            {
                "optimize": {
                    "minimize": "p_abandon",
                    "over": "servers",
                    "subject_to": {"average": {"at_most": 1}},
                }
            },
            "one answer serves",
        ),
    ],
)
def test_bad_input_is_refused(keys, words):
    with pytest.raises(sweep.StudyError, match=words):
        sweep.run(SMALL, **keys)


def test_equal_values_have_a_slope_only_if_it_is_the_same_on_both_sides():
    def product(x, a):
        return {"z": a * x}

    cube = sweep.run(
        model=product,
        parameters={"x": 0, "a": 1},
        set={"a": "b"},
        axes={"s": {"b": [1, 5, 1]}},
        derived={
            "middle": "percentile(z, s, 50)",
            "last": "percentile(z, s, 100)",
            "top": "highest(z, s)",
        },
        gradients=["x"],
    )
    assert (cube["d_middle_d_x"], cube["middle_status"]) == (1, Status.OK)
    assert cube["last_status"] == cube["top_status"] == Status.INVALID


def test_a_threshold_that_is_an_expression_is_checked_like_a_number():
    study = {"model": "queue", "metrics": ["p_abandon"], "parameters": {"λ": 8, "θ": 0.5}}
    study |= {"solve": {"over": "servers", "metric": "p_abandon", "at_most": "t"}}
    assert_ok(sweep.run(study, variables={"t": [0.01, 0.05]}))
    with pytest.raises(sweep.StudyError, match="above 0 and below 1"):
        sweep.run(study, variables={"t": [0, 0.05]})
    with pytest.raises(sweep.StudyError, match="no parameter or threshold can depend"):
        sweep.run(study, derived={"t": "arrival_rate / 100"})
    with pytest.raises(sweep.StudyError, match="To reduce along it"):
        sweep.run(study, axes={"s": {"τ": [1, 2]}}, derived={"top": "max(p_abandon, s)"})
