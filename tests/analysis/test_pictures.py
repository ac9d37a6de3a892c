"""What a figure holds, read back from its artists."""

import re

import numpy as np
import pytest
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from matplotlib.text import Text

import sweep
from sweep import StudyError
from sweep.analysis.plotting.words import wrapped

DESK = {
    "model": "queue",
    "metrics": ["p_abandon", "mean_wait"],
    "parameters": {"arrival_rate": [4, 6, 8, 10], "patience_rate": 0.5, "servers": [8, 10_000]},
}


def words_of(figure):
    figure.draw_without_rendering()
    return [each.get_text() for each in figure.findobj(Text) if each.get_text()]


def test_it_draws_into_given_axes_on_a_log_scale_with_curves_that_survive_print():
    cube = sweep.run(DESK, set={"servers": [8, 10]})
    figure = Figure()
    left, right = figure.subplots(1, 2)
    assert sweep.plot(cube, "p_abandon", ax=right, yscale="log", title="Mine") is figure
    assert not left.lines
    assert (right.get_yscale(), right.get_title()) == ("log", "Mine")
    np.testing.assert_array_equal([x.get_ydata() for x in right.lines], cube.p_abandon.T)
    assert len({(x.get_linestyle(), x.get_marker()) for x in right.lines}) == 2
    with pytest.raises(StudyError, match="ax"):
        sweep.plot(cube, ["p_abandon", "mean_wait"], ax=left)


def test_titles_and_legends_are_in_words():
    cube = sweep.run(DESK, gradients=["arrival_rate", "patience_rate"], elasticities=True)
    for figure in (sweep.plot(cube), sweep.plot(cube, kind="sensitivity", at={"servers": 8})):
        assert not [x for x in words_of(figure) if re.search(r"elasticity_|\de\+\d|by exact", x)]
    assert any("10,000" in each for each in words_of(sweep.plot(cube)))


def test_one_metric_against_another():
    cube = sweep.run(DESK, set={"servers": 8})
    (line,) = sweep.plot(cube, "mean_wait", x="p_abandon").axes[0].lines
    np.testing.assert_array_equal(line.get_data(), [cube.p_abandon, cube.mean_wait])
    with pytest.raises(StudyError, match="against itself"):
        sweep.plot(cube, "p_abandon", x="p_abandon")


@pytest.mark.parametrize(
    "points",
    [
        {"sample": "sobol", "num": 16, "bounds": {"arrival_rate": [1, 9], "patience_rate": [1, 2]}},
        {"arrival_rate": [3, 1, 7, 2, 9], "patience_rate": [1, 2, 1.5, 1.2, 1.7]},
    ],
)
def test_points_are_scattered_and_one_input_may_stand_against_another(points):
    cube = sweep.run(DESK, parameters={"servers": 8}, axes={"point": points})
    assert {x.get_linestyle() for axes in sweep.plot(cube).axes for x in axes.lines} == {"None"}
    (dots,) = sweep.plot(cube, "p_abandon", x="arrival_rate", y="patience_rate").axes[0].collections
    np.testing.assert_array_equal(dots.get_offsets().T, [cube.arrival_rate, cube.patience_rate])
    np.testing.assert_array_equal(dots.get_array(), cube.p_abandon)


def test_no_contour_traces_rounding_errors():
    """Where every arrival is served, the goodput does not depend on the patience."""
    grid = {"arrival_rate": np.linspace(1, 60, 20), "patience_rate": np.linspace(0.2, 2, 20)}
    cube = sweep.run(
        DESK,
        metrics=["goodput"],
        parameters=grid | {"servers": 50},
        gradients=["patience_rate"],
        elasticities=True,
    )
    figure = sweep.plot(cube, "elasticity_goodput_patience_rate", kind="heatmap")
    levels = [level for each in figure.findobj(ContourSet) for level in each.levels]
    assert levels and max(levels) < -1e-6


def test_the_sensitivity_of_an_optimum_is_drawn():
    cube = sweep.run(
        model="tasking",
        metrics=["p_success"],
        parameters={"arrival_rate": [0.5, 1, 2], "patience_rate": 1, "need_scale": 0.3},
        gradients=["arrival_rate"],
        optimize={"maximize": "p_success", "over": "service_time"},
    )
    drawn = [
        x.get_ydata() for axes in sweep.plot(cube, kind="sensitivity").axes for x in axes.lines
    ]
    assert any(np.array_equal(x, cube.d_optimal_service_time_d_arrival_rate) for x in drawn)


@pytest.fixture(scope="module")
def small_grid():
    grid = {"arrival_rate": np.linspace(4, 10, 9), "patience_rate": np.linspace(0.2, 2, 6)}
    return sweep.run(
        DESK, parameters=grid | {"servers": 8}, gradients=list(grid), elasticities=True
    )


@pytest.mark.parametrize("own_axes", [False, True])
def test_a_log_colour_scale_gives_a_map_with_plain_numbers_and_contours(small_grid, own_axes):
    ax = Figure().subplots() if own_axes else None
    figure = sweep.plot(small_grid, "p_abandon", color_scale="log", ax=ax)
    assert not [x for x in words_of(figure) if "$" in x]
    (contours,) = figure.findobj(ContourSet)
    assert len(contours.levels) > 3


def test_a_narrow_log_axis_has_labels(small_grid):
    cube = small_grid.assign(p_abandon=0.57 + small_grid.p_abandon)
    (axes,) = sweep.plot(cube, "p_abandon", yscale="log").axes
    low, high = axes.get_ylim()
    assert sum(low <= x <= high for x in axes.get_yticks()) > 1


@pytest.mark.parametrize("option", ["yscale", "color_scale"])
def test_a_log_scale_refuses_what_it_cannot_show(small_grid, option):
    with pytest.raises(StudyError, match=f"{option}: .* no positive value"):
        sweep.plot(small_grid, "d_mean_wait_d_patience_rate", **{option: "log"})


def test_each_sensitivity_gets_a_labelled_map(small_grid):
    figure = sweep.plot(small_grid, "p_abandon", kind="sensitivity", y="patience_rate")
    assert [x.get_ylabel().replace("\n", " ") for x in figure.axes[2:]] == [
        "Elasticity of P(abandon) in arrival rate",
        "Elasticity of P(abandon) in patience rate",
    ]


def test_zero_has_one_colour_in_all_maps_of_sensitivities(small_grid):
    figure = sweep.plot(small_grid, "p_abandon", kind="sensitivity", y="patience_rate")
    assert len({tuple(axes.collections[0].to_rgba(0.0)) for axes in figure.axes[:2]}) == 1


@pytest.mark.parametrize("scale", ["linear", "log"])
def test_the_labels_of_contours_lie_inside_their_map(small_grid, scale):
    figure = sweep.plot(small_grid, ["p_abandon", "mean_wait"], color_scale=scale)
    figure.draw_without_rendering()
    for axes in figure.axes[:2]:
        corners = np.vstack([label.get_window_extent().corners() for label in axes.texts])
        assert len(axes.texts) > 2 and all(axes.bbox.contains(*x) for x in corners)


def test_a_legend_in_given_axes_is_short_and_can_be_made_anew(small_grid):
    axes = Figure().subplots()
    sweep.plot(small_grid, "p_abandon", ax=axes)
    assert axes.get_legend().get_title().get_text() == "patience rate"
    assert axes.legend().get_texts()[0].get_text() == "patience rate = 0.2"


def test_no_line_ends_in_the_sign_of_a_derivative():
    for width in range(12, 40):
        assert "∂\n" not in wrapped("∂ best service time / ∂ arrival rate", width)


def test_a_sample_between_log_bounds_is_on_a_log_axis():
    bounds = {"arrival_rate": [1, 9], "patience_rate": [0.2, 3, "log"]}
    points = {"sample": "sobol", "num": 16, "bounds": bounds}
    cube = sweep.run(DESK, parameters={"servers": 8}, axes={"point": points})
    assert [x.get_xscale() for x in sweep.plot(cube, "p_abandon").axes] == ["linear", "log"]


def test_a_small_cube_in_a_file_prints_its_values():
    sweep.run(DESK, set={"servers": 8}, out="desk.zarr")
    cube = sweep.open("desk.zarr")
    assert f"{cube.p_abandon.values[0]:.4}" in str(cube)
    assert "dask.array" not in str(cube)
    assert cube.p_abandon.chunks is not None
    assert cube.assign(twice=2 * cube.p_abandon).compute().twice[0] == 2 * cube.p_abandon[0]


def test_a_log_axis_of_a_map_leaves_out_zero():
    cube = sweep.run(DESK, parameters={"λ": [5, 10, 15], "c": [0, 5, 10], "θ": 1})
    axes = sweep.plot(cube, "p_abandon", x="arrival_rate", y="servers", yscale="log").axes[0]
    np.testing.assert_allclose(axes.collections[0].get_array(), cube.p_abandon.T[1:])


def test_what_is_no_cube_is_refused_by_name(small_grid):
    with pytest.raises(StudyError, match="arrival_rate is empty"):
        sweep.plot(small_grid.sel(arrival_rate=slice(100, 200)))
    with pytest.raises(StudyError, match="the one variable p_abandon"):
        sweep.plot(small_grid.p_abandon)


def test_saving_leaves_the_mathematics_of_given_axes_alone(small_grid):
    ours, theirs = Figure().subplots(2)
    theirs.set(yscale="log", ylim=(1e-3, 1))
    sweep.plot(small_grid, "p_abandon", ax=ours, out="both.png")
    assert all(label.get_parse_math() for label in theirs.get_yticklabels())


def test_a_second_curve_in_given_axes_has_another_colour(small_grid):
    axes = Figure().subplots()
    for rate in (0.2, 2):
        sweep.plot(small_grid, "p_abandon", at={"patience_rate": rate}, ax=axes)
    assert len({line.get_color() for line in axes.lines}) == 2


def test_the_colours_of_a_scatter_have_a_legend():
    sample = {"s": {"sample": "sobol", "num": 16, "bounds": {"λ": [5, 15]}}}
    cube = sweep.run(DESK, parameters={"c": [8, 12], "θ": 1}, axes=sample)
    axes = sweep.plot(cube, "p_abandon").axes[0]
    assert [x.get_text() for x in axes.get_legend().texts] == ["servers = 8", "servers = 12"]
    np.testing.assert_array_equal(axes.lines[1].get_ydata(), cube.p_abandon.sel(servers=12))


def test_a_scenario_is_held_by_its_parameter():
    days = {"day": {"λ": [13, 8], "label": ["busy", "quiet"]}}
    cube = sweep.run(DESK, parameters={"c": [8, 10, 12], "θ": 1}, axes=days)
    (line,) = sweep.plot(cube, "p_abandon", at={"arrival_rate": 8}).axes[0].lines
    np.testing.assert_array_equal(line.get_ydata(), cube.p_abandon.sel(day="quiet"))


def test_one_class_against_another():
    classes = {"a": {"λ": 1, "θ": 1}, "b": {"λ": 1, "θ": 3}}
    cube = sweep.run(
        model="multiclass", metrics=["p_abandon"], parameters={"classes": classes, "c": [1, 2, 3]}
    )
    (line,) = sweep.plot(cube, "a_p_abandon", x="b_p_abandon").axes[0].lines
    np.testing.assert_array_equal(line.get_xydata(), cube.p_abandon[:, ::-1])
