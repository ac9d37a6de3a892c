"""Values that were computed elsewhere."""

import functools
import itertools

import pytest

import sweep
from tests.support import assert_ok, queue, rows_of

EXACT = {
    key: {row["metric"]: float(row["value"]) for row in rows}
    for key, rows in itertools.groupby(
        rows_of("exact-values.csv"), lambda row: (row["model"], row["parameters"])
    )
}
WHITT = {
    "M": ("exponential", 1),
    "M(1)": ("exponential", 1),
    "E2": ({"family": "erlang", "shape": 2}, 1),
    "E2(1)": ({"family": "erlang", "shape": 2}, 1),
    "LN(1,1)": ({"family": "lognormal", "scv": 1}, 1),
    "LN(4,4)": ({"family": "lognormal", "scv": 4}, 4),
}


@pytest.mark.long
@pytest.mark.parametrize(("model", "text"), EXACT)
def test_forty_digit_values(model, text):
    pairs = (pair.split("=") for pair in text.split())
    parameters = {name: value if value.isalpha() else float(value) for name, value in pairs}
    cube = sweep.run(
        model=model, method="exact", metrics=list(EXACT[model, text]), parameters=parameters
    )
    assert_ok(cube)
    for name, value in EXACT[model, text].items():
        assert float(cube[name]) == pytest.approx(value, rel=1e-10, abs=0)


METRICS = [
    *(
        "p_wait",
        "p_abandon",
        "mean_queue",
        "mean_number",
        "mean_wait_served",
        "mean_wait_abandoned",
    ),
    *("service_level_answered", "p_abandon_within"),
]


@functools.cache
def whitt(method, service, patience):
    cube = queue(
        METRICS,
        method=method,
        study={"simulate": {"customers": 500_000}},
        arrival_rate=102,
        servers=100,
        service=WHITT[service][0],
        patience=WHITT[patience][0],
        patience_rate=1 / WHITT[patience][1],
        target_wait=[0.1, 0.2],
    )
    assert_ok(cube)
    return {
        "P(W=0)": 1 - cube["p_wait"][0],
        "P(A)": cube["p_abandon"][0],
        "E[Q]": cube["mean_queue"][0],
        "E[W|S]": cube["mean_wait_served"][0],
        "E[W|A]": cube["mean_wait_abandoned"][0],
        "E[N]": cube["mean_number"][0],
        "P(W<=0.1|S)": cube["service_level_answered"][0],
        "P(W<=0.2|S)": cube["service_level_answered"][1],
        "P(W<=0.1|A)": (cube["p_abandon_within"] / cube["p_abandon"])[0],
        "P(W<=0.2|A)": (cube["p_abandon_within"] / cube["p_abandon"])[1],
    }


@pytest.mark.long
@pytest.mark.parametrize("method", ["exact", pytest.param("simulate", marks=pytest.mark.long)])
def test_whitts_simulations(method):
    for row in rows_of("whitt.csv"):
        if method == "simulate" or row["service"] == "M":
            rounding = 0.5 * 10.0 ** -len(row["value"].partition(".")[2])
            found = float(whitt(method, row["service"], row["patience"])[row["metric"]])
            assert found == pytest.approx(
                float(row["value"]), abs=2 * float(row["halfwidth95"]) + rounding
            ), row
