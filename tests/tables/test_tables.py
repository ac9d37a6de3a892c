"""Tables as people save them, and logs."""

import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pytest

import sweep
from sweep.running import load
from tests.support import assert_ok, command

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


def write_log(name):
    """Three weeks from 9:00 to 11:00, at 90 and then 180 calls an hour, and a few bad rows."""
    random, lines = np.random.default_rng(1), ["Timestamp,Wait,Service time,Outcome,Line"]
    for day in range(21):
        free_at = np.zeros(5)
        for arrival in np.sort(
            np.concatenate(
                [
                    random.uniform(3600 * i, 3600 * (i + 1), random.poisson(90 * (i + 1)))
                    for i in (0, 1)
                ]
            )
        ):
            wait = max(free_at.min() - arrival, 0)
            patience = random.exponential(200)
            service = random.gamma(2, 60)
            if wait <= patience:
                free_at[free_at.argmin()] = arrival + wait + service
            stamp = datetime.datetime(2024, 1, 1 + day, 9) + datetime.timedelta(
                seconds=int(arrival)
            )
            outcome = (
                f"{wait:.2f},{service:.1f},served"
                if wait <= patience
                else f"{patience + 0.005:.2f},,abandoned"
            )
            lines.append(f"{stamp},{outcome},{'ab'[day % 2]}")
    lines += [
        "2024-01-02 09:30:00,1",
        "2024-01-02 09:30:00,0,0,served,a",
        "2024-01-02 09:30:00,0,0,test,a",
        "2024-01-02 09:30:00,?,5,served,a",
    ]
    Path(name).write_text("\n".join(lines))
    return len(lines) - 1


@pytest.fixture
def log():
    return write_log("log.csv")


def test_fit_recovers_the_known_parameters(log):
    fit = sweep.fit("log.csv", period=60)
    assert fit.calls == log - 3 == log - sum(fit.left_out.values())
    assert fit.zero_services == 1
    assert [3600 * rate for rate in fit.periods.values()] == pytest.approx(
        [90, 180], rel=4 / np.sqrt(90 * 21)
    )
    assert fit.mean_patience == pytest.approx(200, rel=4 / np.sqrt(fit.abandoned))
    assert (fit.mean_service, fit.service_scv) == pytest.approx((120, 0.5), rel=0.06)
    times, shares = fit.kaplan_meier
    assert np.interp([30, 100], times, shares) == pytest.approx(np.exp([-0.15, -0.5]), abs=0.04)


@pytest.mark.parametrize(
    "date", ["2024-01-15", "240115", "15.1.2024", "1/15/24", "Jan 15, 2024", "45306"]
)
def test_dates(date):
    Path("log.csv").write_text(f"date;time;wait;service;outcome\n{date};1:05 PM;0;9;served\n")
    assert list(sweep.fit("log.csv", days="mon").periods) == ["13:00"]


def test_an_empirical_column_skips_zeros_blanks_and_totals():
    Path("log.csv").write_text("call,time\n1,10\n2,0\n3,\n4,30\nTotal,40\n")
    service = {"family": "empirical", "file": "log.csv", "column": "Time"}
    study, _ = load({"model": "queue", "parameters": {"λ": 1, "θ": 1, "service": service}}, {})
    assert study.systems[0].choices["service"].values == (0.5, 1.5)


def test_filters(log):
    fit = sweep.fit("log.csv", days="sat-mon", hours="10-11", where="line=a")
    assert (fit.days, list(fit.periods)) == (9, ["10:00", "10:30"])
    assert {"on other weekdays", "outside the hours", "not line=a"} < set(fit.left_out)


def test_the_fitted_study_runs_as_it_is(log):
    result = command("fit", "log.csv", "--family", "exponential")
    assert "cells that do not match the header" in result.stdout
    cube = sweep.run("log.toml")
    assert_ok(cube)
    assert (cube["p_abandon"] <= 0.05).all()
    assert cube["required_servers"].sel(period="10:30") > cube["required_servers"].sel(
        period="09:00"
    )
    with pytest.raises(sweep.StudyError, match="exists already"):
        sweep.fit("log.csv", "log.toml")
    for family in ("lognormal", "empirical"):
        assert load(sweep.fit("log.csv", family=family).study, {})[0].simulates
