"""Forecasts, timetables and workbooks that once gave a wrong plan, or were refused."""

import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH

import sweep
from tests.support import command
from tests.tables.files import at, erlang_c_agents, fitted, hourly, plan

HALF_HOURS = [at(t) for t in range(0, 4 * 3600, 1800)]


def test_a_report_is_never_taken_for_a_log():
    rows = [(start, 300, 200) for start in HALF_HOURS]
    assert plan(fitted("Interval,Presented Qty,AHT", rows)) == [erlang_c_agents(600, 200)] * 8
    for header in ("Interval,Anrufe,AHT", "Zeit,Anrufe,Dauer"):
        time, _, service = header.split(",")
        with pytest.raises(sweep.StudyError, match="--volume"):
            fitted(header, rows, time=time, service=service)
        assert fitted(header, rows, time=time, service=service, volume="Anrufe").calls == 2400
        assert fitted(header, rows, time=time, service=service, volume="1").calls == 8


@pytest.mark.parametrize("cell", ["#N/A", "#REF!", "NULL", "nan", ""])
def test_a_missing_volume_is_not_zero(cell):
    with pytest.raises(sweep.StudyError, match="row 3, column 'Calls'"):
        fitted("Interval,Calls,AHT", ["9:00,50,200", f"9:30,{cell},", "10:00,50,200"])


def test_a_closed_interval_may_be_empty_or_say_so():
    fit = fitted("Interval,Calls,AHT", ["8:30,,", "9:00,50,200", "9:30,closed,", "10:00,50,200"])
    assert hourly(fit) == [0, 100, 0, 100]
    assert "empty in 1 interval, first in row 2" in str(fit)


@pytest.mark.parametrize("share", ["% Answered,95", "Answered,95%", "Answered (pct),95"])
def test_a_share_is_no_volume(share):
    name, cell = share.split(",")
    fit = fitted(f"Interval,Inbound,{name},AHT", [f"9:00,400,{cell},300", f"9:30,470,{cell},300"])
    assert (hourly(fit), fit.unused) == ([800, 940], (name,))
    with pytest.raises(sweep.StudyError, match="--volume"):
        fitted(f"Interval,Eingang,{name},AHT", [f"9:00,400,{cell},300", f"9:30,470,{cell},300"])


@pytest.mark.parametrize(
    ("name", "cell", "options"),
    [("Abandoned Calls", 10, {}), ("Abandon %", 10, {}), ("Weg", 10, {"abandoned": "Weg"})],
)
def test_abandonments_are_reported_where_they_were_read(name, cell, options):
    rows = [(start, 100, cell, 300) for start in HALF_HOURS]
    assert "80 (10.0%)" in str(fitted(f"Interval,Calls Offered,{name},AHT", rows, **options))
    assert "Abandoned" not in str(fitted("Interval,Calls Offered,Other,AHT", rows))


PLAN = (
    "start,offered,aht_seconds,patience_seconds,service_level_threshold,"
    "service_level_target_seconds,max_occupancy,shrinkage"
)


def test_targets_in_columns_are_those_of_the_options():
    rows = ["09:00,100,300,120,90,10,80,30", "09:30,150,300,120,90,10,80,30"]
    cube = sweep.run(fitted(PLAN, rows).study)
    assert cube["required_servers"].values.tolist() == [22, 31]
    assert cube["scheduled"].values.tolist() == [32, 45]
    assert fitted(PLAN, rows, shrinkage=0.1).unused == ("shrinkage",)


@pytest.mark.long
@pytest.mark.parametrize(
    ("names", "first", "second"),
    [
        ("SL Target,SL Threshold,Shrinkage", "70%,60,0.2", "95%,5,0.5"),
        ("SLA goal,Shrinkage", "70/60,20", "95/5,50"),
    ],
)
def test_targets_that_differ_by_row(names, first, second):
    rows = [f"8:30,0,{',' * first.count(',')},", f"9:00,100,300,{first}", f"9:30,150,300,{second}"]
    cube = sweep.run(fitted(f"Interval,Calls,AHT,{names}", rows).study)
    agents = [0, erlang_c_agents(200, 300, 0.7, 60), erlang_c_agents(300, 300, 0.95, 5)]
    assert cube["required_servers"].values.tolist() == agents
    assert cube["scheduled"].values.tolist() == [0, np.ceil(agents[1] / 0.8), 2 * agents[2]]
    day = sweep.run(fitted(f"Interval,Calls,AHT,{names}", rows, over_time=True).study)
    assert (day["service_level"] >= [0.7, 0.95]).all()


def test_what_was_reached_is_no_target():
    fit = fitted(
        "Interval,Calls,AHT,Service Level,Occupancy", ["9:00,9,300,55,97", "9:30,9,300,55,97"]
    )
    assert fit.unused == ("Service Level", "Occupancy")


def test_one_handle_time_for_all_rows():
    Path("calls.csv").write_text("Interval,Calls\n09:00,100\n09:30,150")
    assert "or give one for all" in " ".join(command("fit", "calls.csv").stderr.split())
    assert command("fit", "calls.csv", "--service", "300").returncode == 0
    agents = [erlang_c_agents(x, 300) for x in (200, 300)]
    assert sweep.run("calls.toml")["required_servers"].values.tolist() == agents


def test_queues_are_planned_apart_or_pooled():
    rows = ["sales,9:00,60,300", "sales,9:30,90,300", "help,9:30,30,100", "help,10:00,20,150"]
    header = "Queue,Interval,Calls,AHT"
    with pytest.raises(sweep.StudyError, match=r'--by "Queue".*--where "Queue=sales,help"'):
        fitted(header, rows)
    assert plan(fitted(header, rows, by="Queue")) == [
        [erlang_c_agents(120, 300), erlang_c_agents(180, 300), 0],
        [0, erlang_c_agents(60, 100), erlang_c_agents(40, 150)],
    ]
    pooled = [erlang_c_agents(*x) for x in ((120, 300), (240, 250), (40, 150))]
    assert plan(fitted(header, rows, where="Queue=sales,help")) == pooled
    with pytest.raises(sweep.StudyError, match="comes twice"):
        fitted(header, [*rows, rows[0]], where="Queue=sales,help")


@pytest.mark.long
def test_as_many_queues_as_the_limit_allows():
    rows = [
        (f"Customer service desk {i}"[::-1], f"9:{j}0", 10 + i + j, 200 + i + j, 70 + i / 2 + j)
        for i in range(30)
        for j in (0, 3)
    ]
    found = plan(fitted("Queue,Interval,Calls,AHT,SL goal", rows, by="Queue"))
    assert np.ravel(found).tolist() == [erlang_c_agents(2 * n, s, x / 100) for *_, n, s, x in rows]


def test_a_filter_does_not_lengthen_the_intervals():
    rows = ["9:00,100,300", "9:30,5,300", "10:00,100,300"]
    assert hourly(fitted("Interval,Calls,AHT", rows, where="Calls>50")) == [200, 200]
    assert hourly(fitted("Interval,Calls,AHT", rows, where="Interval>=9:30")) == [10, 200]


@pytest.mark.parametrize(
    "lines",
    [
        ["Date,09:00,09:30,Total", "2025-06-02,10,20,30", "2025-06-03,30,40,70"],
        [",9:00 AM,9:30 AM", "Mon,10,20", "Tue,30,40"],
        ["Interval,2025-06-02,2025-06-03", "09:00,10,30", "09:30,20,40", "Total,30,70"],
        ["Half hour starting,Monday,Tuesday", "09:00,10,30", "09:30,20,40"],
    ],
)
def test_a_grid_of_days_and_intervals(lines):
    assert hourly(fitted(lines[0], lines[1:], service=200)) == [20, 40, 60, 80]


def test_daily_totals_need_the_opening_hours():
    rows = ["2025-06-02,900,240", "2025-06-03,820,240"]
    with pytest.raises(sweep.StudyError, match="--hours"):
        fitted("Date,Calls,AHT", rows)
    assert hourly(fitted("Date,Calls,AHT", rows, hours="9-17")) == [112.5, 102.5]
    assert hourly(fitted("Date,Calls,AHT", rows, hours="22-2", days="tue")) == [205]


def workbook(header, value, number_format, epoch=WINDOWS_EPOCH):
    book = openpyxl.Workbook()
    book.epoch = epoch
    book.active.append(["Interval", "Calls", header])
    for row, start in enumerate(HALF_HOURS[:2], 2):
        book.active.append([start, 100, value])
        book.active.cell(row, 3).number_format = number_format
    book.save("book.xlsx")
    return sweep.fit("book.xlsx")


def test_minutes_that_a_spreadsheet_took_for_hours():
    assert workbook("AHT (mm:ss)", datetime.time(3, 20), "h:mm").mean_service == 200
    assert workbook("AHT (mm:ss)", datetime.time(0, 45), "h:mm").mean_service == 45
    assert workbook("AHT (mm:ss)", datetime.time(0, 3, 20), "mm:ss").mean_service == 200
    assert "--unit mm:ss" in str(workbook("AHT", datetime.time(3, 20), "h:mm"))
    assert sweep.fit("book.xlsx", unit="mm:ss").mean_service == 200
    assert (
        fitted("Interval,Calls,AHT (mm:ss)", ["9:00,9,3:20:00", "9:30,9,3:20:00"]).mean_service
        == 200
    )


@pytest.mark.parametrize("epoch", [WINDOWS_EPOCH, MAC_EPOCH])
@pytest.mark.parametrize("number_format", ["[h]:mm:ss", "h:mm:ss"])
@pytest.mark.parametrize("days", [1.25, 70.5])
def test_durations_of_days_in_either_calendar(epoch, number_format, days):
    assert workbook("AHT", days, number_format, epoch).mean_service == 86_400 * days


def day_from(times, step=1, **keys):
    rows = [f"{time},{rate}" for time, rate in times.items()]
    Path("day.csv").write_text("\n".join(["time,arrival_rate", *rows]))
    parameters = {"servers": 3, "patience_rate": 1}
    transient = {"step": step, "file": "day.csv"}
    cube = sweep.run(
        model="queue", parameters=parameters, transient=transient, metrics=["p_wait"], **keys
    )
    return cube["arrival_rate"].values.tolist()


def test_the_times_of_a_timetable_are_obeyed():
    assert day_from({"02:00": 3, "01:00": 2, "00:00": 1}) == [1, 2, 3]
    assert day_from({"01:00": 3, "00:00": 2, "23:00": 1}) == [1, 2, 3]
    assert day_from({"2025-06-09": 2, "2025-06-02": 1}, time_unit="week") == [1, 2]
    assert day_from({"09:00-09:30": 1, "09:30-10:00": 2}, 0.5, time_unit="h") == [1, 2]
    with pytest.raises(sweep.StudyError, match="05:00 comes 240 minutes after 01:00"):
        day_from({"00:00": 1, "01:00": 2, "05:00": 3, "06:00": 4})
    with pytest.raises(sweep.StudyError, match=r"30 minutes apart.*Make it 0\.5"):
        day_from({"09:00": 1, "09:30": 2}, time_unit="h")
    with pytest.warns(UserWarning, match="unit of time is 30 minutes"):
        day_from({"09:00": 1, "09:30": 2})


def test_a_gap_of_zero_between_arrivals_is_a_value():
    Path("gaps.csv").write_text("gap\n0\n0\n20")
    parameters = {
        "arrival_rate": 0.15,
        "service_time": 3,
        "service": "deterministic",
        "patience_rate": 0,
    }
    waits = [
        float(
            sweep.run(
                model="queue",
                metrics=["mean_wait"],
                parameters=parameters | {"arrivals": {"family": "empirical", **source}},
            )["mean_wait"]
        )
        for source in ({"file": "gaps.csv"}, {"values": [0, 0, 20]})
    ]
    assert waits[0] == waits[1] == pytest.approx(6.91, rel=0.03)


def test_a_report_may_have_a_column_of_waits():
    rows = [f"{x},50,300,20" for x in ("9:00", "9:30", "10:00")]
    assert hourly(fitted("Time,Calls Offered,Handle Time,Wait Time", rows)) == [100] * 3
    log = [(at(t), 1, 300) for t in range(7, 3600, 60)]
    assert hourly(fitted("arrival,calls,talk", log)) == [60, 60]


@pytest.mark.parametrize(
    ("header", "times", "minutes", "first", "options"),
    [
        ("Interval", "07:00-21:00", 840, "07:00", {}),
        ("Interval", "08:00-20:00", 720, "08:00", {}),
        ("Interval", "09:00-09:06", 6, "09:00", {}),
        ("Interval", "1:00-1:30 PM", 30, "13:00", {}),
        ("Interval", "11:30-12:00 PM", 30, "11:30", {}),
        ("Interval (UTC)", "09:00-09:30", 30, "11:00", {"timezone": "Europe/Berlin"}),
        ("Start,End", "08:00,22:00", 840, "08:00", {}),
        ("Start,End", "09:00,09:29:59", 30, "09:00", {}),
    ],
)
def test_an_interval_lasts_from_its_start_to_its_end(header, times, minutes, first, options):
    rows = [f"2025-06-0{day},{times},{minutes},300" for day in (2, 3)]
    fit = fitted(f"Date,{header},Calls,AHT", rows, **options)
    assert (hourly(fit), next(iter(fit.periods))) == ([60, 60], f"2025-06-02 {first}")


def test_rows_that_are_spaced_in_two_ways():
    rows = [
        "C++,9:00,60,300",
        "C++,9:30,60,300",
        "C++,10:00,60,300",
        "C#,9:00,30,300",
        "C#,10:00,30,300",
    ]
    fit = fitted("Queue,Interval,Calls,AHT", rows, by="Queue")
    assert hourly(fit.queues["C#"]) == [60, 60]
    with pytest.raises(sweep.StudyError, match="--period"):
        fitted("Queue,Interval,Calls,AHT", rows, where="Queue=C#")
    with pytest.raises(sweep.StudyError, match="60 minutes apart, and others 30"):
        fitted(
            "Interval,Calls,AHT", [f"{x},60,300" for x in ("6:00", "7:00", "8:00", "9:00", "9:30")]
        )


@pytest.mark.parametrize(
    ("names", "cells"),
    [
        ("Total Talk Time,Avg ACW", "24000,60"),
        ("Total Talk Time,Total Wrap Time", "24000,6000"),
        ("Total AHT", "300"),
    ],
)
def test_only_totals_are_shared_among_the_calls(names, cells):
    rows, named = (
        [f"{x},100,{cells}" for x in ("9:00", "9:30")],
        {"service": names} if "AHT" in names else {},
    )
    assert fitted(f"Interval,Calls,{names}", rows, **named).mean_service == pytest.approx(300)


@pytest.mark.parametrize(
    ("name", "cells", "target"),
    [
        ("Max abandon (%)", ("0.5", "1"), "0.5 to 1%"),
        ("Max abandon", ("0.05", "2%"), "2 to 5%"),
        ("SL target", ("80%", "90"), "80 to 90%"),
    ],
)
def test_shares_in_percent_or_not(name, cells, target):
    rows = [f"9:00,9,300,{cells[0]}", f"9:30,9,300,{cells[1]}"]
    assert target in fitted(f"Interval,Calls,AHT,{name}", rows, patience=120).targets


def test_every_duration_and_every_volume_is_questioned():
    with pytest.raises(sweep.StudyError, match="unit of 'Mean patience'"):
        fitted("Interval,Calls,AHT (min),Mean patience", ["9:00,9,5,2", "9:30,9,5,2"])
    with pytest.raises(sweep.StudyError, match="row 3, column 'Help'"):
        fitted(
            "Interval,Sales,Help",
            ["9:00,9,5", "9:30,9,", "10:00,9,5"],
            volume="Sales + Help",
            service=200,
        )


def test_a_timetable_whose_times_are_numbers():
    assert (
        day_from({60: 3, 0: 1, 30: 2}, 30) == day_from({"0930": 1, 1000: 2, 1030: 3}) == [1, 2, 3]
    )
    for times in ({0: 1, 30: 2, 90: 3}, {"09:00-09:30": 1, "09:30-11:00": 2}):
        with pytest.raises(sweep.StudyError, match="step"):
            day_from(times, 30)


@pytest.mark.parametrize(
    "name", ["Max Wait", "Max Answer Time", "Min Wait (s)", "Abandon Threshold", "Max Abandon Time"]
)
def test_an_extreme_or_a_cut_off_is_no_target(name):
    fit = fitted(f"Interval,Offered,AHT,{name}", ["9:00,60,300,40", "9:30,90,300,70"])
    assert fit.unused == (name,)
    assert plan(fit) == [erlang_c_agents(calls, 300) for calls in (120, 180)]


@pytest.mark.parametrize(
    ("cell", "seconds", "note"),
    [("NULL", 300, "is missing"), ("N/A", 300, "is missing"), ("", 250, "counts as 0")],
)
def test_a_missing_part_of_a_handle_time_is_named(cell, seconds, note):
    fit = fitted("Interval,Calls,Avg Talk,Avg ACW", ["9:00,60,200,100", f"9:30,60,200,{cell}"])
    assert fit.mean_service == seconds
    assert note in str(fit)


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Answered,Sum of Handle Time", "4,1200"),
        ("Offered,Abandoned,Total Handle Time", "60,30,9000"),
        ("Answered,Total Talk Time,Avg ACW", "10,2400,60"),
    ],
)
def test_a_total_time_is_shared_among_those_who_were_served(header, cells):
    assert fitted(f"Interval,{header}", [f"9:00,{cells}", f"9:30,{cells}"]).mean_service == 300


def test_a_time_beside_a_total_must_say_what_it_is():
    with pytest.raises(sweep.StudyError, match="'Hold Time' could be totals or averages"):
        fitted("Interval,Answered,Total Talk Time,Hold Time", ["9:00,10,2000,400", "9:30,9,900,90"])


def test_a_column_in_percent_is_read_one_way():
    fit = fitted("Interval,Calls,AHT,Shrinkage (%)", ["9:00,60,300,0.5", "9:30,60,300,25"])
    assert sweep.run(fit.study)["scheduled"].values.tolist() == [15, 19]  # of 14 on duty

    def balking(*cells):
        Path("cases.csv").write_text("\n".join(["p_balk (%)", *cells]))
        study = {"axes": {"case": {"file": "cases.csv"}}, "parameters": {"λ": 0.5, "θ": 1}}
        return sweep.run(study, model="queue", metrics=["p_wait"])["p_balk"].values.tolist()

    assert balking("1", "0.5", "20%") == [0.01, 0.005, 0.2]
    with pytest.warns(UserWarning, match=r"0\.1 in .* is read as 10%"):
        assert balking("0.1", "0.5") == [0.1, 0.5]


QUEUES = ["sales,9:00,60,300", "sales,9:30,90,300", "help,9:00,40,300", "help,9:30,30,300"]


@pytest.mark.parametrize("options", [{"by": "Queue"}, {"where": "Queue!=spam"}])
@pytest.mark.parametrize(
    "rows",
    [
        [*QUEUES, "All queues,9:00,100,300", "All queues,9:30,120,300"],
        [*QUEUES[:2], ",Subtotal,150,300", *QUEUES[2:], ",Subtotal,70,300"],
        ["sales,9:00,60,300", ",9:30,90,300", "help,9:00,40,300", ",9:30,30,300"],
        [*QUEUES[:2], "# sales,10:00,70,300", *QUEUES[2:]],
    ],
    ids=["rolled up", "subtotals", "merged cells", "commented out"],
)
def test_rows_for_the_eye_are_no_demand(rows, options):
    fit = fitted("Queue,Interval,Calls,AHT", rows, **options)
    assert hourly(fit) == [200, 240]
    assert list(fit.queues) == ["sales", "help"] * ("by" in options)


def test_a_date_may_stand_only_in_its_first_row():
    rows = ["2025-03-03,9:00,60,300", ",9:30,90,300", "2025-03-04,9:00,10,300", ",9:30,30,300"]
    assert hourly(fitted("Date,Interval,Calls,AHT", rows, days="tue")) == [20, 60]


@pytest.mark.parametrize(
    ("where", "calls"), [("Queue=Sales, EU,help", 220), ("Queue!=", 220), ("Queue=", 3)]
)
def test_a_queue_may_have_a_comma_in_its_name_or_no_name(where, calls):
    rows = [x.replace("sales", '"Sales, EU"') for x in QUEUES] + [",9:00,1,300", ",9:30,2,300"]
    assert fitted("Queue,Interval,Calls,AHT", rows, where=where).calls == calls


def test_the_advice_for_an_hour_that_comes_twice_works():
    stamps = ["01:00+02:00", "02:00+02:00", "02:00+01:00", "03:00+01:00"]
    rows = [(f"2025-10-26T{x}", 10 * (i + 1), 300) for i, x in enumerate(stamps)]
    with pytest.raises(sweep.StudyError, match="--timezone UTC"):
        fitted("Timestamp,Calls,AHT", rows)
    assert hourly(fitted("Timestamp,Calls,AHT", rows, timezone="UTC")) == [10, 20, 30, 40]


def test_a_volume_in_thousands():
    assert fitted("Interval,Calls (000s),AHT", ["9:00,1.2,300", "9:30,1.5,300"]).calls == 2700


def test_a_study_never_replaces_its_own_source():
    with pytest.raises(sweep.StudyError, match="which it is made from"):
        fitted("Queue,Interval,Calls,AHT", QUEUES[:2], out="./demand.csv", overwrite=True)
    assert Path("demand.csv").read_text().startswith("Queue")
