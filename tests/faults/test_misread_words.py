"""Headers and cells in which one word or one mark decides the meaning."""

import numpy as np
import pytest

import sweep
from tests.tables.files import fitted


def mean_service(header, cell, **options):
    rows = [f"{start},10,{cell}" for start in ("9:00", "9:30")]
    return fitted(f"Interval,Answered,{header}", rows, service=header, **options).mean_service


@pytest.mark.parametrize(
    "header",
    [
        "Total operator time",
        "Total talk time in period",
        "Total supervisor time",
        "Total talk time per interval",
        "TotalTalkTimePerHalfHour",
        "Total talk time per 30 min",
        "Total talk/hold time",
    ],
)
def test_a_total_stays_one_whatever_else_its_header_says(header):
    assert mean_service(header, 3000) == 300


def test_the_span_that_a_total_covers_is_not_its_unit():
    assert mean_service("Total talk time per half hour (min)", 50) == 300


@pytest.mark.parametrize(
    "header", ["Total time per call", "TotalTimePerCase", "total_time_per_chat", "Total time/call"]
)
def test_a_total_for_each_call_is_an_average(header):
    assert mean_service(header, 300) == 300


@pytest.mark.parametrize(
    ("wanted", "other"),
    [("1", "-1"), ("15", "1.5"), ("15", '"1,5"'), ("C#", "C++"), ("A", "A+"), ("A", "A-")],
)
def test_a_filter_that_matches_nothing_takes_no_lookalike(wanted, other):
    rows = [f"{name},{start},50,300" for name in (other, "help") for start in ("9:00", "9:30")]
    fit = fitted("Skill,Interval,Calls,AHT", rows, where=f"Skill={wanted},help")
    assert fit.calls == 100 and f"No row has '{wanted}'" in str(fit)


@pytest.mark.parametrize(("wanted", "cell"), [("1", "1.0"), ("2.5", "2.50"), ("a b", "A-B")])
def test_a_filter_overlooks_how_a_value_is_written(wanted, cell):
    rows = [f"{name},{start},50,300" for name in (cell, "help") for start in ("9:00", "9:30")]
    assert fitted("Skill,Interval,Calls,AHT", rows, where=f"Skill={wanted}").calls == 100


def test_a_filter_names_a_near_miss():
    rows = ["sales,9:00,50,300", "sales,9:30,50,300", "sales.,10:00,50,300"]
    fit = fitted("Skill,Interval,Calls,AHT", rows, where="Skill=sales")
    assert fit.calls == 100 and "'sales.' in 'Skill' is spelt otherwise" in str(fit)


def test_the_sign_of_an_outcome_counts():
    rows = [
        f"2025-03-03 09:{i:02}:00,20,{300 * (i % 4 > 0)},{1 if i % 4 else -1}" for i in range(60)
    ]
    fit = fitted("arrival,wait,service,outcome", rows, served=["1"], abandoned=["-1"])
    # Fifteen gave up, in 60 waits of 20 seconds.
    assert fit.mean_patience == pytest.approx(60 * 20 / 15)


@pytest.mark.parametrize("clock", ["", " (mm:ss)", " (hh:mm)"])
@pytest.mark.parametrize("cell", ["1 day 3:20", "1 day 3:20:00"])
def test_hours_follow_days(clock, cell):
    assert mean_service(f"AHT{clock}", cell) == 86400 + 3 * 3600 + 20 * 60


def clinic(volumes):
    return [f"{8 + i // 2}:{30 * (i % 2):02},{x},300" for i, x in enumerate(volumes)]


@pytest.mark.parametrize(
    "volumes", [(34.5, 61, 98.2, 70), (34, "closed", 98, 70), (34, 61, "-", 70), (1.5, 2.5, 3, "x")]
)
def test_a_forecast_with_fractions_or_words_is_never_taken_for_a_log(volumes):
    with pytest.raises(sweep.StudyError, match="--volume"):
        fitted("Wann,Wieviele,Dauer", clinic(volumes), time="Wann", service="Dauer")


def test_a_log_that_could_be_a_report_says_how_it_was_read():
    rows = [f"{x},{name}" for x in clinic((34, 61, 98, 70)) for name in ("sales", "help")]
    fit = fitted("Wann,Wieviele,Dauer,Wer", rows, time="Wann", service="Dauer")
    assert "Each row is read as one customer" in str(fit) and "--volume Wieviele" in str(fit)


@pytest.mark.parametrize("volume", ["Fcst contacts", "Expected calls", "Demand"])
def test_the_usual_headers_of_a_forecast(volume):
    assert fitted(f"Slot start,{volume},Avg handle", clinic((30, 60))).calls == 90


def test_a_break_cuts_off_no_call():
    rows = clinic((60, 60, "closed", 60))
    day = sweep.run(fitted("Interval,Calls,AHT", rows, patience=150, over_time=True).study)
    assert day["required_servers"][2] == 0 and day["p_abandon"].max() <= 0.05
    levels = sweep.run(fitted("Interval,Calls,AHT", rows, over_time=True).study)
    drawn = sweep.plot(levels, "service_level").axes[0].lines[-1].get_ydata()
    assert np.isnan(drawn[:4]).tolist() == [False, False, True, False]


def test_a_break_in_one_of_several_queues_cuts_off_no_call():
    volumes = {"a": (60, 0, 60), "b": (40, 40, 40)}
    rows = [f"{name},{row}" for name, each in volumes.items() for row in clinic(each)]
    fit = fitted("Queue,Interval,Calls,AHT", rows, by="Queue", patience=150, over_time=True)
    assert sweep.run(fit.study)["required_servers"].sel(queue="a")[1] == 0
