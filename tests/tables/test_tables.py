"""Scenarios and distributions from tables, as people save them."""

import datetime
from pathlib import Path

import openpyxl
import pytest

import sweep
from sweep.running import load
from tests.support import DATA

CLEAN = "label,arrival_rate,patience_rate,service_time\ncafé,1.5,0.25,90\nb,1200,2,3725\n"
SAVED = {
    "clean": CLEAN.encode(),
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "legacy": CLEAN.encode("cp1252"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200").encode(),
    "remarks": CLEAN.replace("\n", ",Remarks\n").encode(),
    "totals": (CLEAN + "Total,1201.5,,\n").encode(),
    "thousands": CLEAN.replace("1200", '"1,200"').encode(),
    "headers": CLEAN.replace(
        "arrival_rate,patience_rate,service_time", " Arrival Rate ,θ,Service time (s)"
    ).encode(),
    "title and gaps": ("Plan for May, draft\n\n" + CLEAN.replace("\nb", "\n,,,\n\nb")).encode(),
    "durations": CLEAN.replace("90", "0:01:30").replace("3725", "1:02:05").encode(),
}


def scenarios(file="rows.csv"):
    study, _ = load({"model": "queue", "axes": {"row": {"file": file}}}, {})
    return [
        study.coordinates[name].values.tolist()
        for name in ("row", "arrival_rate", "patience_rate", "service_time")
    ]


EXPECTED = [["café", "b"], [1.5, 1200], [0.25, 2], [90, 3725]]


@pytest.mark.parametrize("way", SAVED)
def test_text_files(way):
    Path("rows.csv").write_bytes(SAVED[way])
    assert scenarios() == EXPECTED


def test_a_workbook():
    book = openpyxl.Workbook()
    book.active.append(["Read the next sheet"])
    page = book.create_sheet()
    for row in (
        ["Plan"],
        [],
        [None, "Label", "λ", "theta", "τ"],
        [None, "café", 1.5, "0,25", datetime.time(0, 1, 30)],
        [None, "b", 1200, 2, datetime.timedelta(seconds=3725)],
    ):
        page.append(row)
    book.save("rows.xlsx")
    assert scenarios("rows.xlsx") == EXPECTED


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("λ;θ\n1.200;2\n", "row 2, column 'λ'.*thousands"),
        ("λ,θ,τ\n1,2,1:30\n", "row 2, column 'τ'.*hours or minutes"),
        ("λ,θ\n1,2\n\n3,\n", "row 4, column 'θ'.*empty"),
        ("λ,θ\n1,2\n1,5,2\n", "row 3.*do not match"),
        ("λ,θ\n-1,2\n", "row 2, column 'λ'.*cannot be -1"),
        ("λ,θ,servrs\n1,2,3\n", "Did you mean servers"),
        ("λ,θ,Arrival rate\n1,2,3\n", "two columns give arrival_rate"),
        ("", "no rows"),
    ],
)
def test_what_is_unclear_is_refused(text, message):
    Path("rows.csv").write_text(text, encoding="utf-8")
    with pytest.raises(sweep.StudyError, match=message):
        scenarios()


def shape_in(file, **fields):
    service = {"family": "empirical", "file": file, **fields}
    study, _ = load({"model": "queue", "parameters": {"λ": 1, "θ": 1, "service": service}}, {})
    return study.systems[0].choices["service"].values


def test_an_empirical_column_skips_blanks_and_totals():
    Path("log.csv").write_text("call,time\n1,0.5\n3,\n4,1.5\nTotal,2\n")
    assert shape_in("log.csv", column="Time") == (0.5, 1.5)


@pytest.mark.parametrize(
    ("file", "means"),
    [
        ("empirical-zeros", ["120 with them", "200"]),
        ("empirical-scale", ["200"]),
        ("headerless-durations", ["200"]),
    ],
)
def test_a_files_mean_is_never_dropped_in_silence(file, means):
    with pytest.warns(UserWarning) as caught:
        assert shape_in(DATA / "cases" / f"{file}.csv") == (0.5, 1, 1.5)
    assert all(mean in str(warning.message) for mean, warning in zip(means, caught, strict=True))


STAFFING = {
    "model": "queue",
    "metrics": ["service_level"],
    "solve": {"over": "servers", "metric": "service_level", "at_least": 0.8},
}


@pytest.mark.parametrize(("unit", "seconds"), [("s", 1), ("min", 60), ("h", 3600)])
def test_units_are_converted_or_refused(unit, seconds):
    study = STAFFING | {
        "parameters": {"θ": 0, "target_wait": 20 / seconds},
        "axes": {"row": {"file": DATA / "cases" / "scenario-units.csv"}},
    }
    with pytest.raises(sweep.StudyError, match="time_unit"):
        sweep.run(study)
    cube = sweep.run(study, time_unit=unit)
    assert cube["required_servers"].values.tolist() == [10, 14]
    assert (cube["service_time"].units, cube["arrival_rate"].units) == (unit, f"1/{unit}")


def test_columns_map_headers_and_a_closed_interval_stops_nothing():
    Path("day.csv").write_text(
        "Interval,Calls Offered,AHT (min),ASA\n08:30,0,,\n09:00,60,3:20,12\n09:30,0,0,0\n"
    )
    axis = {"file": "day.csv", "columns": {"calls": "Calls Offered", "service_time": "AHT"}}
    cube = sweep.run(
        STAFFING,
        parameters={"λ": "calls / 1800", "θ": 0, "target_wait": 20},
        axes={"slot": axis},
        time_unit="s",
    )
    assert cube["required_servers"].to_series().to_dict() == {"08:30": 0, "09:00": 10, "09:30": 0}
