"""The bundled studies against the papers' printed figures."""

import numpy as np
import pytest
from scipy import stats

import sweep
from sweep.running import load
from sweep.study.sources import bundled
from tests.support import DATA, assert_ok, rows_of


def run(name, **changes):
    cube = sweep.run(name, **changes)
    assert_ok(cube)
    return cube


def assert_near(found, printed, tolerance):
    np.testing.assert_allclose(np.ravel(found), np.ravel(printed), atol=tolerance, rtol=0)


@pytest.mark.parametrize("name", bundled())
def test_every_bundled_study_is_valid(name):
    assert load(name, {})[0].description


@pytest.mark.long
def test_gaver_table_1():
    start, newton, best = (run(f"gaver-table-1-{name}") for name in ("start", "newton", "optimum"))
    assert_near(start["optimal_service_time"], [0.80, 0.67] * 3, 0.005)
    assert_near(newton["optimal_service_time"], [0.78, 0.66, 0.69, 0.61, 0.47, 0.50], 0.005)
    assert_near(
        start["p_success"], [0.76, 0.63, 0.72, 0.60, 0.64, 0.53], 0.005
    )  # the first is printed 0.72
    assert_near(newton["p_success"], [0.76, 0.63, 0.73, 0.60, 0.61, 0.54], 0.005)
    assert_near(
        best["optimal_service_time"].values.ravel()[[0, 3, 4]], [0.7854, 0.6208, 0.6319], 5e-5
    )

    table = run("gaver-table-1").sel(success="done")
    assert_near(
        table["service_time"],
        np.stack([start["optimal_service_time"], newton["optimal_service_time"]], -1),
        5e-5,
    )
    assert_near(
        table["p_success"][0],
        [0.85, 0.84, 0.74, 0.73, 0.80, 0.79, 0.70, 0.69, 0.72, 0.64, 0.62, 0.58],
        0.01,
    )
    assert_near(
        table["p_success"][1].round(2),
        [0.85, 0.84, 0.74, 0.74, 0.81, 0.79, 0.70, 0.68, 0.74, 0.65, 0.64, 0.60],
        0.01 + 1e-12,  # a unit of the last printed digit
    )


def test_gaver_table_2():
    cube = run("gaver-table-2")
    assert_near(cube["p_success"][0], [0.286, 0.418, 0.441], 0.0005)  # the formula, not the print
    assert_near(cube["p_success"][1:], [[0.42, 0.53, 0.51], [0.43, 0.53, 0.51]], 0.005)
    assert_near((cube["p_success"] / cube["p_start"])[2], [0.49, 0.55, 0.52], 0.005)


@pytest.mark.long
def test_gaver_table_3():
    start = run("gaver-table-3")["p_start"]
    assert_near(
        start.sel({"method": "thinning"}),
        [[0.78, 0.83, 0.88], [0.47, 0.55, 0.65], [0.22, 0.28, 0.37]],
        0.005,
    )
    assert_near(
        start.sel({"method": "exact"}),
        [[0.78, 0.84, 0.89], [0.46, 0.57, 0.70], [0.13, 0.25, 0.43]],
        0.01,
    )
    assert_near(start.sel({"method": "exact", "demand": 0.3}), [0.4509, 0.5679, 0.6988], 5e-5)
    assert_near(start.sel({"method": "thinning_busy", "demand": 0.3}), [0.485, 0.584, 0.698], 5e-4)


@pytest.mark.long
def test_gaver_table_4():
    percent = 100 * run("gaver-table-4")["reward_share"].transpose(
        "mean_patience", "demand", "rewards", "discipline"
    )
    gap = abs(
        percent
        - np.loadtxt(DATA / "gaver-table-4.csv", delimiter=",", skiprows=1).reshape(percent.shape)
    )
    outlier = {
        "mean_patience": "1 and 2",
        "demand": 2,
        "rewards": "3 and 1",
        "discipline": "myopic",
    }
    assert gap.sel(outlier) < 2.1  # the one known departure; see docs/papers.md
    assert (gap.sel(discipline=["fcfs", "myopic"]) >= 1.5).sum() <= (gap.sel(outlier) >= 1.5)
    assert gap.sel(discipline="smart_fcfs").max() < 3


@pytest.mark.long
def test_gaver_table_5():
    cube = run("gaver-table-5")
    printed = {
        ("exponential", "fcfs", "two"): (0.53, 0.32, 0.73),
        ("exponential", "fcfs", "one"): (0.64, 0.65, 0.63),
        ("exponential", "lcfs", "neither"): (0.60, 0.50, 0.68),
        ("exponential", "fcfs", "neither"): (0.56, 0.42, 0.69),
        ("uniform", "lcfs", "one"): (0.79, 0.90, 0.68),
        ("uniform", "fcfs", "two"): (0.58, 0.21, 0.95),
        ("uniform", "lcfs", "two"): (0.60, 0.30, 0.91),
        ("uniform", "fcfs", "one"): (0.73, 0.93, 0.51),
        ("uniform", "lcfs", "neither"): (0.71, 0.64, 0.79),
        ("uniform", "fcfs", "neither"): (0.56, 0.23, 0.90),
    }
    for (loss_times, discipline, first), shares in printed.items():
        row = cube.sel(loss_times=loss_times, discipline=discipline, first=first)
        assert_near([row["reward_share"], *row["p_success"]], shares, 0.04)


@pytest.mark.long
def test_de_waals_thresholds_and_figures():
    assert run("de-waal-thresholds")["threshold"].values.tolist() == [[8, 11], [15, 26]]
    assert run("de-waal-figures-5")["goodput"].sel(arrival_rate=0.8).idxmax(
        "capacity"
    ).values.tolist() == [11, 26]


def printed_rows(*tables):
    for row in rows_of("de-waal.csv"):
        if int(row["table"]) in tables:
            values = np.array([row[str(speed)] for speed in range(4, 13)], float)
            yield (
                int(row["table"]),
                row["column"],
                row["kind"],
                values,
                10 ** (np.floor(np.log10(values)) - 2),
            )


@pytest.mark.long
def test_de_waal_table_3():
    cube = run("de-waal-table-3", method="fixed_point")
    for _, column, kind, values, last_digit in printed_rows(3):
        if kind == "formula":  # the paper stopped iterating at a change of 1e-4
            assert (
                abs(cube["p_overflow"].sel(deadlines=column) - values) <= last_digit / 2 + 1e-4
            ).all(), (column, cube["p_overflow"].sel(deadlines=column).values)


@pytest.mark.long
def test_de_waal_tables_4_to_12():
    cube = run("de-waal-tables-4-12")
    total = cube["high_utilization"] + cube["low_utilization"]
    by_table = {
        4: cube["p_overflow"],
        5: cube["p_overflow"],
        8: cube["high_utilization"],
        9: cube["low_utilization"],
        10: total,
    }
    # From tests/chains.py with 300 urgent and 60 low jobs, where the paper has 40 of each.
    assert_near(cube["p_overflow"].sel(services="hyper-1", speed=4)[0], 0.42557, 5e-6)
    assert_near(cube["high_mean_wait"].sel(services="hyper-1", speed=4)[0], 10.49738, 5e-6)
    for table, column, kind, values, last_digit in printed_rows(*range(4, 13)):
        found = (
            by_table.get(table, cube["high_mean_wait"])
            .sel(services=column)
            .isel(patience_rate=int(kind == "patient"))
        )
        units = abs(found.values - values) / last_digit
        if kind == "simulation":
            np.testing.assert_allclose(found, values, rtol=0.04)
        elif column.startswith("hyper"):  # the paper's truncation shows, most at the low speeds
            assert units[3 + (kind == "patient") :].max() < 1.5, (table, column)
        else:  # and without impatience, at the lowest
            assert units[kind == "patient" :].max() < 1, (table, column)


@pytest.mark.long
@pytest.mark.parametrize("figure", range(2, 11))
def test_bocquets_figures(figure):
    success = run(f"bocquet-figure-{figure}")["p_success"]
    assert (success.diff("arrival_rate") <= 1e-12).all()
    if "deadline" in success.dims:
        assert (success.sel(deadline="admit") >= success.sel(deadline="sojourn") - 1e-12).all()


@pytest.mark.long
def test_square_root_staffing_reaches_garnetts_limit():
    cube = sweep.run("square-root").sel(offered_load=10000)
    grade, ratio = cube["grade"].values, np.sqrt(0.5)
    hazards = [stats.norm.pdf(x) / stats.norm.sf(x) for x in (grade / ratio, -grade)]
    np.testing.assert_allclose(
        cube["p_wait"], 1 / (1 + ratio * hazards[0] / hazards[1]), atol=0.004
    )


@pytest.mark.long
def test_dearer_contractors_call_for_a_faster_crew():
    best = sweep.run("contractors")
    table = sweep.run(
        "contractors",
        optimize=None,
        variables={"hire": best["hire"].values, "speed": np.linspace(0.1, 20, 2000)},
    )
    assert (best["optimal_speed"].diff("hire") >= 0).all()
    np.testing.assert_allclose(best["cost"], table["cost"].min("speed"), rtol=1e-4)


@pytest.mark.long
def test_the_buffer_grows_by_the_decay_rate_of_the_workload():
    cube = sweep.run("buffer-size")
    assert_ok(cube)
    sizes = cube["required_buffer"].sel(service="exponential")
    growth = sizes.sel(p_block_at_most=1e-6) - sizes.sel(p_block_at_most=1e-4)
    np.testing.assert_allclose(growth, np.log(100) / (1 - cube["arrival_rate"]), rtol=2e-3)
