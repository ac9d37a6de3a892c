"""Logs that once gave a wrong plan, or were refused."""

import datetime
from pathlib import Path

import numpy as np
import pytest

import sweep
from tests.tables.files import at, erlang_c_agents, fitted, hourly, plan

MINUTES = range(0, 3600, 60)


@pytest.mark.parametrize("late", [0, 4, 100])
def test_a_rate_is_never_taken_from_a_few_seconds(late):
    rows = [(at(t, day), 240) for day in range(30) for t in range(7 * day, 10_800, 360)]
    rows += [(at(10_800 + late, day), 240) for day in range(0, 30, 3)]
    fit = fitted("arrival,talk_time", rows, family="exponential")
    assert hourly(fit)[-1] == pytest.approx(10 / 15)
    assert plan(fit)[-1] == 1


def test_a_log_that_ends_just_after_a_period_begins():
    fit = fitted("arrival,talk_time", [(at(t), 240) for t in range(0, 1830, 5)])
    assert hourly(fit) == pytest.approx([720, 12])
    assert "only moments of the period at 09:30" in str(fit)


@pytest.mark.parametrize(
    "where", ["kind=usual", "kind!=holiday", "arrival<2025-06-03", "arrival=2025-06-02"]
)
def test_days_that_a_condition_leaves_out_were_not_observed(where):
    rows = [(at(t), "usual", 300) for t in MINUTES]
    rows += [(at(t, day), "holiday", 300) for day in range(1, 5) for t in MINUTES[::10]]
    fit = fitted("arrival,kind,talk_time", rows, where=where)
    assert (fit.days, hourly(fit)) == (1, [60, 60])


def test_days_on_which_a_rare_kind_stays_away_were_observed():
    rows = [
        (at(t, day), "rare" if t == 600 and day % 4 == 0 else "usual", 300)
        for day in range(20)
        for t in MINUTES
    ]
    assert hourly(fitted("arrival,kind,talk_time", rows, where="kind=rare")) == [5 / 10]


def test_a_condition_that_starts_at_noon():
    rows = [(at(t, day), 300) for day in range(2) for t in range(0, 6 * 3600, 30)]
    fit = fitted("arrival,talk_time", rows, where="arrival>=2025-06-02 12:00")
    assert hourly(fit) == pytest.approx([120] * 12, rel=0.02)


@pytest.mark.parametrize("first", [300, 720, 1500])
def test_groups_are_counted_over_their_periods_and_named(first):
    rows = [(at(first + half + i), 300) for half in (0, 1800) for i in range(48)]
    fit = fitted("arrival,talk_time", rows)
    assert hourly(fit) == [96, 96]
    assert "far from Poisson" in str(fit)


@pytest.mark.parametrize("gap", [0.2, 3, 200])
def test_poisson_arrivals_are_not_named_as_groups(gap):
    times = np.random.default_rng(0).exponential(gap, 5000).cumsum()
    assert "Poisson" not in str(fitted("arrival,talk_time", [(at(int(t)), 300) for t in times]))


def test_weekdays_that_come_round_again_need_dates():
    week = [(day, at(t).time(), 300) for day in ("Thu", "Fri", "Mon") for t in MINUTES[::10]]
    assert hourly(fitted("Day,Time,talk_time", week)) == [6, 6]
    for weeks in (2, 10):
        with pytest.raises(sweep.StudyError, match="Add a column of dates"):
            fitted("Day,Time,talk_time", week * weeks)


@pytest.mark.parametrize(
    ("zero", "options"),
    [("1899-12-30", {}), ("1/1/1900", {}), ("1970-01-01", {}), ("2025-12-01", {"date": "Date"})],
)
def test_times_that_carry_a_date_of_no_meaning(zero, options):
    rows = [
        (at(0, day).date(), f"{zero} {at(t).time()}", 240) for day in range(5) for t in MINUTES[::3]
    ]
    fit = fitted("Date,Time,Talk Time", rows, **options)
    assert (fit.days, hourly(fit), fit.unused) == (5, [20, 20], ())


@pytest.mark.parametrize("odd", [-30, 0])
def test_one_impossible_service_is_no_abandonment(odd):
    rows = [(at(t), at(t + 120), at(t + 120 + (odd if t == 1200 else 600))) for t in MINUTES]
    fit = fitted("arrival_time,start_time,finish_time", rows, family="exponential")
    assert (fit.abandoned, plan(fit)) == (0, [erlang_c_agents(60, 600)] * 2)
    assert ("row 22" in str(fit)) == (odd < 0)


def test_an_outcome_is_known_by_its_values():
    ends = ["Abandoned,40,", *["Redirected,10,0"] * 2, *["Answered,15,200"] * 7]
    fit = fitted("Call_Start,Why,WaitTime,TalkTime", [(at(t), ends[t // 60 % 10]) for t in MINUTES])
    assert (fit.calls, fit.abandoned) == (60, 6)
    assert fit.mean_patience == 40 + 2 * 10 + 7 * 15


def test_what_was_not_read_is_named_and_not_reported():
    rows = [(at(t), 200, "north") for t in MINUTES]
    options = {"year": 2020, "time_format": "epoch", "sheet": "June", "abandoned": "gone"}
    fit = fitted("arrival,talk (s),site", rows, unit="min", date_order="dmy", **options)
    flags = ("--abandoned", "--unit", "--time-format", "--date-order", "--year", "--sheet")
    assert fit.unused == ("site", *flags)
    assert "Unused         site" in str(fit)
    assert "Abandoned" not in str(fit)


@pytest.mark.parametrize("prefix", ["calls.{}", "cdr_{}", "Calls[{}]"])
def test_headers_with_a_prefix(prefix):
    header = ",".join(map(prefix.format, ("arrival_time", "wait_time", "talk_time")))
    fit = fitted(header, [(at(t), 20, 200) for t in MINUTES])
    assert (fit.mean_wait, fit.mean_service) == (20, 200)


@pytest.mark.parametrize(
    ("service", "mean"), [("talk + 60", 260), ("talk+1min", 260), ("talk - 20", 180), (300, 300)]
)
def test_constants_in_a_service(service, mean):
    rows = [(at(t), 20, 200 * bool(t)) for t in MINUTES]
    fit = fitted("arrival,wait,talk", rows, service=service)
    assert (fit.mean_service, fit.abandoned) == (mean, service != 300)
    assert (fit.study["parameters"]["service"] == "exponential") == (service == 300)


@pytest.mark.parametrize("digits", [0, 3, 6, 9])
def test_unix_times_of_any_resolution(digits):
    fit = fitted("arrival,talk", [((1748854800 + t) * 10**digits, 200) for t in MINUTES])
    assert dict(zip(fit.periods, hourly(fit), strict=True)) == {"09:00": 60, "09:30": 60}


def test_tickets_that_take_days():
    rows = [
        ("Open", at(t), "", "")
        if t % 36_000 == 7
        else ("Closed", at(t), at(t + 900), at(t + 900, 2))
        for t in range(-32_400 + 7, 10 * 86_400 - 32_400, 3600)
    ]
    header = "Status,Created time,First response time,Resolution time"
    options = {"family": "exponential", "period": 1440}
    fit = fitted(header, rows, service_level="90/4h", **options)
    assert (fit.calls, fit.abandoned, fit.mean_service) == (240, 0, 2 * 86_400)
    assert plan(fit) == [erlang_c_agents(1, 2 * 86_400, 0.9, 4 * 3600)]
    fit = fitted(header, rows, max_mean_wait="1h", **options)
    assert plan(fit) == [erlang_c_agents(1, 2 * 86_400, 0, mean_wait=3600)]
    assert "outlasts a period" in str(fitted(header, rows))


@pytest.mark.long
@pytest.mark.parametrize("over_time", [False, True])
def test_each_queue_of_a_log_gets_the_plan_that_it_gets_alone(over_time):
    rows = [(at(t), "a/b", 10, 300, "served") for t in MINUTES]
    rows += [
        (at(t + 1800), "help", 20, 100, "served" if t % 300 else "lost") for t in range(0, 3600, 30)
    ]
    header, options = (
        "arrival,line,wait,talk,outcome",
        {"family": "exponential", "service_level": "80/20"},
    )
    both = fitted(header, rows, by="line", over_time=over_time, **options)
    cube = sweep.run(both.study)["required_servers"]
    assert cube["queue"].values.tolist() == list(both.queues) == ["a/b", "help"]
    alone = fitted(header, rows, where="line=help", over_time=over_time, **options)
    assert cube.sel(queue="help").values.tolist() == [0, *plan(alone)]
    assert "'a/b' shows no patience" in str(both)


def record(call, agent, start, wait, talk):
    answer, end = at(start + wait) if talk else "", at(start + wait + talk)
    channels = f"PJSIP/in-{call:08x}", f"PJSIP/{agent}-{3 * call + agent:08x}"
    return (
        *("", 4400 + call, 7, "in", "", *channels, "Queue", "desk", at(start), answer, end),
        *(wait + talk, talk, "ANSWERED" if talk else "NO ANSWER", "DOCUMENTATION"),
        f"{1748854800 + 60 * call}.{call}",
    )


@pytest.mark.parametrize("fields", [16, 17], ids=["no unique id", "unique id"])
@pytest.mark.parametrize("in_turn", [0, 15], ids=["all at once", "in turn"])
def test_asterisk_writes_a_record_for_each_agent_that_it_rings(fields, in_turn):
    rows = [
        record(call, agent, 60 * call + in_turn * agent, 15, 300 * (agent == 2 and call % 10 > 0))[
            :fields
        ]
        for call in range(60)
        for agent in range(3)
    ]
    fit = fitted("", rows)
    assert (fit.calls, fit.abandoned, fit.mean_service) == (60, 6, 300)
    assert fit.mean_wait == 15 + 2 * in_turn
    assert "queue_log" in str(fit)
    assert list(fitted("", rows, timezone="Asia/Tokyo").periods) == ["18:00", "18:30"]


def test_call_records_whose_ids_show_a_local_clock_are_not_moved():
    rows = [(*record(i, 0, 60 * i, 5, 200)[:-1], f"{1748847600 + 60 * i}.1") for i in range(60)]
    with pytest.raises(sweep.StudyError, match="local already"):
        fitted("", rows, timezone="Europe/Paris")


def test_asterisk_queue_log_with_transfers_and_calls_that_enter_again():
    endings = [
        "ATTENDEDTRANSFER|LINK|Local/7;1|Local/7;2|10|180|1",
        "ATTENDEDTRANSFER|APP|Park|10|180|1",
    ]
    lines = []
    for call in range(60):
        events = ["ENTERQUEUE||44|1", *["EXITWITHTIMEOUT|1|1|30", "ENTERQUEUE||44|1"] * (call % 3)]
        events.append("ABANDON|1|1|10" if call % 10 == 0 else endings[call % 2])
        lines += [f"{1748854800 + 60 * call}|{call}.0|desk|NONE|{x}" for x in events]
    Path("queue_log").write_text("\n".join(lines))
    fit = sweep.fit("queue_log")
    assert (fit.calls, fit.mean_service, fit.mean_wait, fit.mean_patience) == (60, 180, 40, 400)


def test_a_header_may_say_that_its_times_are_in_utc():
    fit = fitted("Start (UTC),talk", [(at(t), 200) for t in MINUTES], timezone="Europe/Paris")
    assert list(fit.periods) == ["11:00", "11:30"]


def test_dates_alone_give_a_rate_for_the_day():
    rows = [(datetime.date(2025, 6, 2 + i // 48), 600) for i in range(96)]
    assert hourly(fitted("date,service", rows, period=1440)) == [2]
    with pytest.raises(sweep.StudyError, match="--period 1440"):
        fitted("date,service", rows)


@pytest.mark.parametrize(
    ("header", "usual", "odd", "service"),
    [
        ("wait,talk", lambda t: (10, 300), lambda t: (10, "#N/A"), 300),
        (
            "answer,end,wrap",
            lambda t: (at(t + 9), at(t + 309), 60),
            lambda t: (at(t + 9), at(t + 309), "#ERR"),
            360,
        ),
        (
            "answer,end",
            lambda t: (at(t + 9), at(t + 309)),
            lambda t: ("1970-01-01 00:00:00", at(t + 309)),
            300,
        ),
        (
            "answer,talk,hold,wrap",
            lambda t: (at(t + 9), 200, 60, 40),
            lambda t: (at(t + 9), 200, -1, 40),
            300,
        ),
    ],
)
def test_a_spoilt_part_of_a_service_changes_no_estimate(header, usual, odd, service):
    fit = fitted(f"arrival,{header}", [(at(t), *(usual if t % 600 else odd)(t)) for t in MINUTES])
    assert (fit.abandoned, fit.mean_service) == (0, service)
    assert "6 rows, first row 2" in str(fit)


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/New_York"])
def test_times_of_day_in_utc_keep_their_distances(zone):
    rows = [(at(0).date(), *(at(t + x).time() for x in (0, 10, 210))) for t in MINUTES]
    fit = fitted("Date,Time (UTC),Answer (UTC),End (UTC)", rows, timezone=zone)
    assert (fit.mean_wait, fit.mean_service) == (10, 200)


def test_periods_that_a_log_does_not_cover_are_named():
    monday, tuesday = range(7 * 3600 + 3000, 8 * 3600, 30), range(0, 3 * 3600, 30)
    rows = [(at(t), 300) for t in monday] + [(at(t, 1), 300) for t in tuesday]
    fit = fitted("arrival,talk_time", rows, period=60)
    assert "does not cover 4 periods, first at 12:00" in str(fit)


def test_a_log_that_starts_minutes_before_closing():
    monday, tuesday = range(2 * 3600 + 3000, 3 * 3600, 30), range(0, 2 * 3600, 30)
    rows = [(at(t), 300) for t in monday] + [(at(t, 1), 300) for t in tuesday]
    assert hourly(fitted("arrival,talk_time", rows, period=60)) == pytest.approx([120] * 3, rel=0.1)


@pytest.mark.parametrize(("name", "seconds"), [("wrap", 300), ("hold", 250)])
def test_null_is_a_missing_wrap_up_but_no_hold(name, seconds):
    rows = [(at(t), 5, 200, "NULL" if t % 120 else 100) for t in MINUTES]
    fit = fitted(f"arrival,wait,talk,{name}", rows)
    assert fit.mean_service == seconds
    assert "30 rows, first" in str(fit)


def test_rows_that_were_pasted_twice_are_named():
    rows = [(t, at(t), 300) for t in MINUTES]
    assert "copy" not in str(fitted("call_id,arrival,talk_time", rows))
    assert "Row 62 has the 'call_id'" in str(fitted("call_id,arrival,talk_time", rows + rows[:9]))


def test_a_blank_outcome_says_nothing_of_patience():
    outcomes = ["answered", "abandoned", ""]
    rows = [(at(t), 20, 300, outcomes[t // 60 % 3]) for t in MINUTES]
    assert fitted("arrival,wait,talk_time,outcome", rows).mean_patience == 40
