"""A spoilt file gives the fit of its clean twin, or a message that names what is wrong."""

import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sweep
from tests.tables.files import at, fitted, hourly

BLANK = ["", "NULL", "nan"]
MISSING = [*BLANK, "#N/A", "?", "#VALUE!"]
IMPOSSIBLE = ["-1", "-300", "inf"]
STRAY_ROWS = [
    "",
    "# exported on Monday",
    "half a row",
    "1970-01-01 00:00:00,10,200,served",
    "2031-01-01 03:00:00,10,200,served",
    "soon,10,200,served",
    f"{at(100)},0,0,test",
]
RATES = st.lists(st.sampled_from([40, 60, 120]), min_size=2, max_size=4)


@pytest.mark.long
@settings(max_examples=150)
@given(
    RATES,
    st.sampled_from(["outcome", "how it ended", None]),
    st.lists(
        st.tuples(
            st.integers(0, 10**6),
            st.sampled_from([1, 2]),
            st.sampled_from([*MISSING, *IMPOSSIBLE, "999999"]),
        ),
        max_size=3,
    ),
    st.lists(st.sampled_from(STRAY_ROWS), max_size=2),
    st.randoms(use_true_random=False),
)
def test_a_log(rates, outcome, spoilt, stray, random):
    times = [
        at(1800 * half + t, day)
        for day in range(3)
        for half, rate in enumerate(rates)
        for t in range(1, 1800, 3600 // rate)
    ]
    rows = [
        [t, 10, 200, "served"] if i % 10 else [t, 30, "", "abandoned"] for i, t in enumerate(times)
    ]
    served = [row for row in rows if row[2]]
    for place, column, cell in spoilt:
        # With no outcome, a blank service is how a log says that a caller gave up.
        served[place % len(served)][column] = "?" if not outcome and cell in BLANK else cell
    lines = [",".join(map(str, row[: 4 if outcome else 3])) for row in rows]
    for line in stray:
        lines.insert(
            random.randrange(len(lines)), line if outcome else line.removesuffix(",served")
        )
    fit = fitted(f"arrival,wait,talk{f',{outcome}' if outcome else ''}", lines)

    assert fit.calls + sum(fit.left_out.values()) == sum(x[:1] not in "#" for x in lines)
    assert hourly(fit) == pytest.approx(rates, rel=0.02)
    assert fit.abandoned == len(rows) - len(served)
    cells = {str(x) for row in served for x in row[1:3]}
    if "999999" in cells:
        assert "999999 s in row" in str(fit)
    else:
        patience = 30 + 10 * len(served) / fit.abandoned
        assert (fit.mean_service, fit.mean_patience) == pytest.approx((200, patience), rel=0.02)
    assert ("missing or impossible" in str(fit)) == bool(cells - {"10", "200", "999999"})


@settings(max_examples=150)
@given(
    RATES,
    st.lists(
        st.tuples(st.integers(0, 10**6), st.integers(0, 2), st.sampled_from(MISSING + IMPOSSIBLE)),
        max_size=2,
    ),
    st.sampled_from(["", "Total,1,1", "# draft", "Interval,Calls,AHT"]),
    st.randoms(use_true_random=False),
)
def test_a_report(rates, spoilt, stray, random):
    rows = [[at(1800 * i), rate // 2, 200] for i, rate in enumerate(rates)]
    random.shuffle(rows)
    for place, column, cell in spoilt:
        rows[place % len(rows)][column] = cell
    named = "|".join(f"row {place % len(rows) + 2}\\b" for place, _, _ in spoilt) or "^$"
    try:
        fit = fitted("Interval,Calls,AHT", [*map(tuple, rows), stray])
    except sweep.StudyError as refusal:
        message = str(refusal)
    else:
        message = str(fit)
        if hourly(fit) == rates:
            assert fit.mean_service == pytest.approx(200)
            return
    assert spoilt
    assert re.search(f"{named}|no interval has both|no column is known|holds no", message), message
