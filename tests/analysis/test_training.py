"""Training data over several rounds."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sweep
from tests.support import ERLANG_3, queue


def at(points, method="exact", **keys):
    return sweep.run(
        model="queue",
        method=method,
        metrics=["p_wait"],
        parameters=keys.pop("parameters", {"θ": 1}),
        axes={"point": points},
        **keys,
    )


def test_cubes_join_by_name_and_keep_equal_rows_once():
    box = {"sample": "sobol", "num": 8, "bounds": {"λ": [1, 3], "c": [1, 4]}}
    first = at(box, gradients=["λ"])
    frame = (
        sweep.training_data(first)
        .to_dataframe()[["servers", "arrival_rate"]]
        .nlargest(3, "servers")
    )
    second = at(pd.concat([frame, frame + 1]), gradients=["τ", "λ"])
    data = sweep.training_data([first, second])
    assert (data.input_names, data.gradient_names, len(data)) == (
        ["arrival_rate", "servers"],
        ["arrival_rate"],
        11,
    )
    np.testing.assert_array_equal(data.inputs[8:], (frame + 1)[data.input_names])
    np.testing.assert_array_equal(data.gradients[8:, 0, 0], second["d_p_wait_d_arrival_rate"][3:])
    batches = sweep.training_data([first, second], batch_size=4)
    assert len(batches) == 3
    assert sorted(x for batch in batches for x in batch.outputs[:, 0]) == sorted(data.outputs[:, 0])

    other = sweep.training_data([first, at(box, parameters={"θ": 2})])
    assert (other.input_names[-1], len(other)) == ("patience_rate", 16)


def test_rows_with_other_draws_are_kept():
    cubes = [
        at({"λ": [1, 2]}, "simulate", simulate={"seed": x, "customers": 500}, gradients=["λ"])
        for x in (0, 1, 0)
    ]
    data = sweep.training_data(cubes)
    assert len(data) == 4
    np.testing.assert_array_equal(
        data.gradient_errors[:2, 0, 0], cubes[0]["d_p_wait_d_arrival_rate_se"]
    )
    assert "d_p_wait_d_arrival_rate_se" in data.to_dataframe()


def test_moments_are_inputs_whatever_the_family():
    laws = [stats.triang(0.5), ERLANG_3, "deterministic", {"family": "empirical", "values": [1, 3]}]
    listed = queue(["p_wait"], λ=1, θ=np.inf, service=laws).isel(service=[3, 1, 0, 2])
    swept = queue(["p_wait"], λ=1, θ=np.inf, service={"family": "lognormal", "scv": [1, 2]})
    data = sweep.training_data([listed, swept], inputs=["service_moment_3", "service_scv"])
    expected = [[1.75, 0.25], [20 / 9, 1 / 3], [1.5, 1 / 6], [1, 0], [8, 1], [27, 2]]
    np.testing.assert_allclose(data.inputs, expected, atol=1e-9)
    with pytest.raises(sweep.StudyError, match="cube 1 has no coordinate or moment 'load'"):
        sweep.training_data([listed, swept], inputs=["load"])


def test_a_gradient_that_the_cube_lacks_is_not_zero():
    cube = at({"λ": [1, 2]}, gradients=["λ"], compare={"λ": 1})
    slopes = sweep.training_data(cube, np.array(["p_wait", "p_wait_difference"])).gradients
    assert np.isfinite(slopes[:, 0]).all()
    assert np.isnan(slopes[:, 1]).all()
    for keys in ({"inputs": 3}, {"outputs": [1]}, {"seed": -1, "batch_size": 1}):
        with pytest.raises(sweep.StudyError, match="cannot be"):
            sweep.training_data(cube, **keys)


def test_cubes_of_different_systems_do_not_join_in_silence():
    cubes = [at({"load": [1, 2]}, parameters={"θ": 1, "λ": f"load * {x}"}) for x in (2, 3)]
    with pytest.warns(UserWarning, match="computes arrival_rate otherwise"):
        sweep.training_data(cubes)
    assert len(sweep.training_data(cubes, inputs="arrival_rate")) == 4
    with pytest.warns(UserWarning, match="has the method diffusion"):
        sweep.training_data([at({"λ": [1, 2]}, x) for x in ("exact", "diffusion")])
    with pytest.raises(sweep.StudyError, match="cost is"):
        sweep.training_data([at({"λ": [1, 2]}, derived={"cost": f"{x} * λ"}) for x in (2, 3)])
