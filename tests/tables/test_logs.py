"""Logs with a row for each customer."""

import csv
import datetime
import io
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sweep
from sweep.running import load
from tests.support import DATA, assert_ok, command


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
    assert fit.calls == log - 2 == log - sum(fit.left_out.values())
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


def test_filters(log):
    fit = sweep.fit("log.csv", days="sat-mon", hours="10-11", where="line=a")
    assert (fit.days, list(fit.periods)) == (5, ["10:00", "10:30"])  # line a has every other day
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


USUAL = (8, 2, 4, 75, 300, 240)
NAN, INF = np.nan, np.inf
CASES = {
    **dict.fromkeys(
        [
            "time-as-serial.csv",
            "time-as-day-fraction.csv",
            "time-as-hhmm.csv",
            "unit-in-header-suffix.csv",
            "durations-mm-ss.csv",
            "one-week-slash-dates.csv",
            "headerless-cdr.csv",
            "asterisk-queue-log.txt",
        ],
        (USUAL, {}),
    ),
    "abandoned-wait-blank.csv": ((8, 2, 4, NAN, 300, 240), {"patience": 300}),
    "timestamps-not-durations.csv": ((6, 0, 3, 50, INF, 240), {}),
    "wrap-up-ignored.csv": ((8, 2, 4, 75, 300, 300), {}),
    "no-outcome.csv": ((6, 0, 3, 50, INF, 240), {}),
    "no-wait-no-outcome.csv": ((6, 0, 3, NAN, INF, 240), {}),
    "night-hours.csv": ((3, 1, 3 / 3.5, 20, 60, 150), {"hours": "22-6"}),
}


def figures(fit):
    return (
        fit.calls,
        fit.abandoned,
        3600 * fit.arrival_rate,
        fit.mean_wait,
        fit.mean_patience,
        fit.mean_service,
    )


@pytest.mark.parametrize("name", CASES)
def test_layouts_that_real_logs_have(name):
    expected, options = CASES[name]
    fit = sweep.fit(DATA / "cases" / name, **options)
    np.testing.assert_allclose(figures(fit), expected)
    assert max(fit.periods, key=fit.periods.get) == ("22:00" if "night" in name else "09:00")
    assert "Read service" in str(fit)


@pytest.mark.parametrize(
    ("name", "options", "service"),
    [
        ("timestamps-not-durations.csv", {"wait": "seen_at", "service": "left_at"}, 240),
        (
            "timestamps-not-durations.csv",
            {"wait": "seen_at - arrival", "service": "left_at - seen_at"},
            240,
        ),
        ("wrap-up-ignored.csv", {"service": "talk_time"}, 240),
        ("wrap-up-ignored.csv", {"service": "talk_time+wrap_up_time"}, 300),
        ("one-week-slash-dates.csv", {"days": "mon", "date_order": "mdy"}, 240),
    ],
)
def test_options_name_columns_and_settle_readings(name, options, service):
    assert sweep.fit(DATA / "cases" / name, **options).mean_service == service


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("arrival,start,end\n9:00:00,9:00:30,9:03:50", {}),
        ("arrival,start_time,finish_time,wait_time\n9:00:00,9:00:30,9:03:50,0.5", {}),
        ("start,wait,time\n9:00,30,0:03:20", {"service": "time"}),
        ("time,wait,service\n9:00,0 days 00:00:30,PT3M20S", {}),
        (
            "time;wait;abandon_time;service;status\n"
            "Mo, 18.03.2024 9:00;20;;200;served\nMo, 18.03.2024 9:01;;40;;lost",
            {},
        ),
    ],
)
def test_other_ways_to_give_the_durations(text, options):
    Path("log.csv").write_text(text)
    fit = sweep.fit("log.csv", **options)
    assert (list(fit.periods), fit.mean_wait, fit.mean_service) == (["09:00"], 30, 200)


@pytest.mark.parametrize(
    ("text", "options", "remedy"),
    [
        ("time,wait,service\n540,0,200\n570,0,200", {}, "--time-format"),
        ("time,wait,service\n9:00,0:00,3:00\n9:10,1:00,4:00", {}, "--unit mm:ss"),
        ("time,service (ticks)\n9:00,200", {}, "no known unit"),
        ("time,wait,duration\n9:00,0,200\n9:10,10,200", {}, "--service"),
        ("time,service\n3/4/2024 9:00,200", {"days": "mon"}, "--date-order"),
        ("time,service\n18 Mar 9:00,200", {"days": "mon"}, "--year"),
        ("time,wait,service,outcome\n9:00,0,200,served\n9:05,,,abandoned", {}, "--patience"),
        ("time,wait,service,outcome\n9:00,0,200,served\n9:05,9,,gave up", {}, "--abandoned"),
        ('time,service,note\n9:00,200,"a\n9:05,200,b\n9:06,200,c', {}, "quote"),
    ],
)
def test_two_readings_are_refused_with_the_option_that_settles_them(text, options, remedy):
    Path("log.csv").write_text(text)
    with pytest.raises(sweep.StudyError, match=remedy):
        sweep.fit("log.csv", **options)


MONDAY = datetime.datetime(2024, 3, 18)
WEEKDAYS = [24 * day for day in range(5)]


@pytest.mark.parametrize(
    ("spans", "extra"),
    [
        ([(12, 252)], []),
        ([(12.2, 36.2)], []),
        ([(x + 8.25, x + 16.75) for x in WEEKDAYS], []),
        ([(x + 22, x + 30) for x in WEEKDAYS], []),
        ([(0, 60), (70, 240)], []),
        (
            [(x + 8, x + 18) for x in WEEKDAYS],
            ["2024-03-23 10:00:00,0,0,abandoned", "2024-03-24 11:00:00,0,0,test"],
        ),
        ([(x + 8, x + 18) for x in WEEKDAYS], ["2024-03-23 10:00:00,0,200,served"]),
    ],
    ids=[
        "noon to noon",
        "one day",
        "a quarter past",
        "nights",
        "an outage",
        "junk",
        "a stray call",
    ],
)
def test_rates_are_over_the_time_that_was_observed(spans, extra):
    """A call every ten seconds, so that any error is the estimate's."""
    times = [
        MONDAY + datetime.timedelta(seconds=round(t))
        for a, b in spans
        for t in np.arange(3600 * a + 5, 3600 * b, 10)
    ]
    rows = [
        f"{t},{'?' if i % 7 == 0 else 5},{'0,abandoned' if i % 10 == 0 else '200,served'}"
        for i, t in enumerate(times)
    ]
    Path("log.csv").write_text("\n".join(["time,wait,service,outcome", *rows, *extra]))
    fit = sweep.fit("log.csv")
    np.testing.assert_allclose([fit.arrival_rate, *fit.periods.values()], 0.1, rtol=0.03)


def seconds_since(start):
    return lambda t: (t - start).total_seconds()


UNIX = seconds_since(datetime.datetime(1970, 1, 1))
STAMPS = [
    *(
        lambda t, x=x: t.strftime(x)
        for x in (
            "%Y-%m-%d %H:%M:%S",
            "%Y-%m-%dT%H:%M:%S.000+01:00",
            "%d/%m/%Y %H:%M:%S",
            "%m/%d/%y %I:%M:%S %p",
            "%d.%m.%Y %H:%M:%S",
            "%a %d %b %Y %H:%M:%S GMT",
            "%a %b %d %H:%M:%S %Y",
            "%A, %B %d, %I:%M:%S %p",
            "%Y%m%d%H%M%S",
            "%Y%m%dT%H%M%SZ",
            "%d/%b/%Y:%H:%M:%S +0100",
            "%H:%M:%S %d-%b-%y",
            "%m/%d %H:%M:%S",
        )
    ),
    lambda t: f"{UNIX(t):.0f}",
    lambda t: f"{1000 * UNIX(t):.0f}",
    lambda t: f"{seconds_since(datetime.datetime(1899, 12, 30))(t) / 86400:.7f}",
]
DURATIONS = [
    ("{}", str),
    ("{} (sec)", str),
    ("{}_ms", lambda x: str(1000 * x)),
    ("{} in minutes", lambda x: f"{x / 60:.6f}"),
    ("{}Hours", lambda x: f"{x / 3600:.8f}"),
    ("{}", lambda x: str(datetime.timedelta(seconds=x))),
    ("{} [mm:ss]", lambda x: f"{x // 60}:{x % 60:02}"),
    ("{}", lambda x: f"{x // 60}m {x % 60}s"),
]


@pytest.mark.long
@settings(max_examples=200)
@given(
    st.sampled_from(STAMPS),
    st.sampled_from(DURATIONS),
    st.sampled_from(",;\t|"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.integers(0, 24 * 364),
    st.booleans(),
)
def test_one_log_in_any_spelling(stamp, duration, delimiter, encoding, hour, backwards):
    (header, spelt), start = (
        duration,
        datetime.datetime(2023, 1, 1) + datetime.timedelta(hours=hour),
    )
    rows = []
    for i in range(360):
        gone, times = i % 4 == 0, [spelt(x) for x in (10 + i % 3 * 10, 0 if i % 4 == 0 else 200)]
        times = [x.replace(".", ",") for x in times] if delimiter == ";" else times
        rows.append(
            [
                stamp(start + datetime.timedelta(seconds=15 + 30 * i)),
                *times,
                "Abandoned" if gone else "Answered",
                "café",
            ]
        )
    text = io.StringIO()
    headers = ["Start Time", header.format("wait"), header.format("talk"), "Status", "Site"]
    csv.writer(text, delimiter=delimiter).writerows([headers, *(rows[::-1] if backwards else rows)])
    Path("log.csv").write_bytes(text.getvalue().encode(encoding))
    fit = sweep.fit("log.csv")
    np.testing.assert_allclose(figures(fit), (360, 90, 120, 20, 80, 200), rtol=1e-5)
    assert list(fit.periods)[::2] == [f"{(hour + i) % 24:02}:00" for i in range(3)]
