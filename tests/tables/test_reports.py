"""Forecasts and interval reports, from a spreadsheet to a spreadsheet."""

import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pytest

import sweep
from tests.support import DATA, assert_ok, command
from tests.tables.files import fitted


def write_forecast(name):
    book = openpyxl.Workbook()
    book.active.append(["Interval", "Calls", "AHT"])
    for row in ((8, 30, 0, None), (9, 0, 900, 200), (9, 30, 60, 200), (10, 0, 90, 200)):
        book.active.append([datetime.time(*row[:2]), *row[2:]])
    book.active.append(["Total", 1050, 200])
    book.save(name)


@pytest.mark.long
def test_three_commands_from_a_forecast_to_a_plan():
    write_forecast("day.xlsx")
    targets = ["--service-level", "80/20", "--max-occupancy", "0.85", "--shrinkage", "30%"]
    assert "nobody abandons" in command("fit", "day.xlsx", *targets).stdout
    assert (
        command("run", "day.toml").returncode
        == command("export", "day.zarr", "-o", "plan.xlsx").returncode
        == 0
    )
    assert [row[:3] for row in openpyxl.load_workbook("plan.xlsx").active.values] == [
        ("period", "required_servers", "scheduled"),
        ("08:30", 0, 0),
        ("09:00", 118, 169),
        ("09:30", 10, 15),
        ("10:00", 14, 20),
    ]


@pytest.mark.parametrize(
    "text",
    [
        (DATA / "cases" / "interval-report.csv").read_text(),
        "Interval;Calls Offered;AHT (mm:ss)\n9:00 AM - 9:30 AM;60;03:20\n9:30 AM - 10:00 "
        "AM;90;03:20",
        "Date,Time,Volume,Avg Talk Time,Avg "
        "ACW\n18/03/2024,09:30,90,180,20\n18/03/2024,09:00,60,170,30",
        "period,answered,abandoned,aht\n0900,57,3,200\n0930,81,9,200",
        "Interval,Calls per hour,AHT in seconds\n23:30,120,200\n00:00,180,200",
        "Interval,Offered,Total Handle Time\n09:00-09:29,60,12000\n09:30-09:59,90,18000",
    ],
)
def test_reports_in_many_layouts(text):
    Path("report.csv").write_text(text)
    cube = sweep.run(sweep.fit("report.csv", service_level="80/20").study)
    assert cube["required_servers"].values.tolist() == [10, 14]


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ("9:00,60,200\n9:00,90,200", {}, "comes twice"),
        ("9:00,60,200", {}, "--period"),
        ("9:00,60,200\n9:30,many,200", {}, "row 3.*not a number"),
        ("9:00,60,200\n9:30,90,200", {"shrinkage": 30}, r"For 30%, write 0\.3"),
        ("9:00,60,200\n9:30,90,200", {"service_level": "80"}, "80/20"),
    ],
)
def test_what_is_unclear_is_refused(rows, options, message):
    Path("report.csv").write_text(f"Interval,Calls,AHT\n{rows}")
    with pytest.raises(sweep.StudyError, match=message):
        sweep.fit("report.csv", **options)


@pytest.mark.long
@pytest.mark.parametrize("patience", [None, 300])
def test_a_day_over_time(patience):
    Path("day.csv").write_text(
        "Interval,Calls,AHT\n8:30,0,\n9:00,60,200\n9:30,90,240\n10:30,30,180\n11:00,0,"
    )
    fit = sweep.fit(
        "day.csv", service_level="80/20", patience=patience, shrinkage=0.3, over_time=True
    )
    cube = sweep.run(fit.study)
    assert_ok(cube)
    assert cube["label"].values.tolist() == ["09:00", "09:30", "10:00 closed", "10:30"]
    assert (cube["service_level"][[0, 1, 3]] >= 0.8).all()
    assert (cube["scheduled"] >= cube["required_servers"] / 0.7 - 1e-9).all()
    figure = sweep.plot(cube)
    assert [axes.get_ylabel()[:12] for axes in figure.axes] == [
        "Arrival rate",
        "Required ser",
        "Share that s",
    ]
    assert "service level at least 0.8" in figure.get_suptitle()
    assert figure.axes[1].lines[0].get_xdata().tolist() == [0, 1800, 3600, 5400, 7200]
    sweep.export(cube, "plan.csv")
    assert Path("plan.csv").read_text().startswith("time,label,required_servers,scheduled")


def test_rounding_costs_no_agent_and_the_plan_is_drawn_as_a_day():
    """Each row is 68 erlangs, which keep 80 agents busy for exactly 85% of the time."""
    rows = "09:00,408,300\n09:30,612,200\n10:00,510,240\n10:30,700,174.857142857142857"
    Path("even.csv").write_text(f"Interval,Calls,AHT\n{rows}")
    cube = sweep.run(sweep.fit("even.csv", service_level="80/20", max_occupancy=0.85).study)
    assert cube["required_servers"].values.tolist() == [80] * 4
    usual, day = (
        [axes.get_ylabel() for axes in sweep.plot(cube, kind=kind).axes] for kind in ("auto", "day")
    )
    assert usual == day
    assert usual[0].startswith("Arrival rate")


def test_an_exported_plan_is_a_timetable():
    rows = ["9:00,60,300", "9:30,90,300"]
    plan = sweep.run(fitted("Interval,Calls,AHT", rows, service_level="80/30", patience=100).study)
    sweep.export(plan, "plan.xlsx")
    study = {"model": "queue", "metrics": ["service_level"]}
    from_file = {"step": 1800, "file": "plan.xlsx", "columns": {"servers": "required_servers"}}
    typed = sweep.run(
        study,
        parameters={"service_time": 300, "patience_rate": 0.01, "target_wait": 30},
        transient={
            "step": 1800,
            "arrival_rate": [1 / 30, 1 / 20],
            "servers": plan.required_servers,
        },
    )
    np.testing.assert_allclose(
        sweep.run(study, transient=from_file)["service_level"], typed["service_level"], rtol=1e-9
    )
    with pytest.raises(sweep.StudyError, match=r'plan.xlsx sets target_wait.*ignore = \["target_w'):
        sweep.run(study, transient=from_file, parameters={"target_wait": 20})


def test_a_timetable_refuses_a_column_that_cannot_change():
    Path("day.csv").write_text("arrival_rate,target_wait\n1,20\n2,30\n")
    with pytest.raises(sweep.StudyError, match="target_wait cannot change over time"):
        sweep.run(model="queue", set={"θ": 1}, transient={"step": 1, "file": "day.csv"})
