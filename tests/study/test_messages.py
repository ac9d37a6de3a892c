"""Errors that know the words of the field."""

import pytest

import sweep
from sweep import StudyError

SYSTEM = {"arrival_rate": 1, "patience_rate": 1}
FEWEST = {"over": "servers", "metric": "p_abandon", "at_most": 0.1}
WILD = {"distribution": "lognormal", "mean": 1e-200, "sd": 1}


@pytest.mark.parametrize(
    ("study", "message"),
    [
        ({"parameters": SYSTEM | {"service_rate": 2}}, "service_time. It is 1 over service_rate"),
        ({"parameters": SYSTEM | {"mu": 2}}, "service_time. It is 1 over mu"),
        ({"parameters": SYSTEM | {"mean_patience": 2}}, "patience_rate. It is 1 over"),
        ({"parameters": {"lambda": 1, "patience_rate": 1}}, "Did you mean arrival_rate"),
        ({"parameters": SYSTEM | {"discipline": "lifo"}}, "Did you mean lcfs"),
        ({"parameters": SYSTEM, "metrics": ["ASA"]}, "Did you mean mean_wait"),
        ({"parameters": SYSTEM, "metrics": ["p95_wait"]}, "Did you mean wait_quantile"),
        ({"parameters": SYSTEM | {"queue_size": 2}}, "capacity. It also counts those in service"),
        ({"parameters": SYSTEM | {"retrial_rate": 2}}, "retry_time. It is 1 over"),
        ({"parameters": SYSTEM | {"patience": 120}}, "1 / patience_rate"),
        ({"parameters": SYSTEM | {"arrivals": "poisson"}}, "Did you mean exponential"),
        ({"parameters": SYSTEM | {"service_time": "180s"}}, "the number alone"),
        ({"parameters": SYSTEM | {"classes": {"a": SYSTEM}}}, 'belongs to "multiclass"'),
        ({"parameters": SYSTEM, "seed": 1}, "Did you mean simulate"),
        (
            {"parameters": SYSTEM | {"arrivals": "gamma", "arrivals_scv": 2}},
            "give arrivals_shape as a parameter or a bound, in place of arrivals_scv",
        ),
        ({"model": "erlang_c"}, "Did you mean queue"),
        (
            {"axes": {"day": {"λ": [1, 2], "probability": [0.5, 0.5]}}, "set": {"λ": 1}},
            "λ is all that varies along the axis day",
        ),
        ({"parameters": SYSTEM, "variables": {"k": [1, 2]}}, "capacity"),
        ({"model": "multiclass", "parameters": {"classes": {"-A1": SYSTEM}}}, "with a letter"),
        (
            {"model": "multiclass", "parameters": {"classes": {"gold": SYSTEM}, "gold_mu": 1}},
            "Did you mean gold_service_time",
        ),
    ],
)
def test_a_usual_word_leads_to_ours(study, message):
    with pytest.raises(StudyError, match=message):
        sweep.run(**{"model": "queue"} | study)


BEST = {"model": "tasking", "optimize": {"maximize": "p_success", "over": "service_time"}}


@pytest.mark.parametrize(
    "study",
    [
        {"set": {"patience": "deterministic"}},
        {"optimize": BEST["optimize"] | {"subject_to": {"p_abandon": {"at_most": 0.1}}}},
    ],
)
def test_a_name_of_another_model_leads_there(study):
    with pytest.raises(StudyError, match='It belongs to "queue"') as refusal:
        sweep.run(BEST | study, parameters=SYSTEM)
    assert "Did you mean" not in str(refusal.value)


def test_one_error_says_why_a_study_simulates_and_all_that_must_change():
    study = BEST | {"parameters": SYSTEM | {"servers": 2}}
    wanted = "service_time with optimize.bounds.*remove gradients and elasticities.*servers = 1"
    with pytest.raises(StudyError, match=wanted):
        sweep.run(study, gradients=["arrival_rate"], elasticities=True)


def test_no_error_suggests_endless_servers():
    laws = {"arrivals": "deterministic", "service": "deterministic", "servers": 2}
    with pytest.raises(StudyError, match="arrivals") as refusal:
        sweep.run(model="queue", method="exact", parameters=SYSTEM | laws)
    assert "servers = inf" not in str(refusal.value)


def test_a_percentile_under_1_is_questioned():
    grid = SYSTEM | {"servers": [1, 2]}
    with pytest.warns(Warning, match="write 90"):
        sweep.run(model="queue", parameters=grid, derived={"x": "percentile(p_wait, c, 0.9)"})


@pytest.mark.parametrize(
    ("study", "message"),
    [
        ({"variables": 3, "set": {"c": 1}}, "variables must be a table"),
        ({"parameters": [1], "set": {"c": 1}}, "parameters must be a table"),
        (
            {"model": "multiclass", "parameters": {"classes": {"a": 3}}, "set": {"a_reward": 3}},
            "arrival_rate",
        ),
        ({"solve": FEWEST | {"bounds": [1.5, 1.5]}}, "1.5 is not below 1.5"),
        ({"axes": {"s": {"sample": "sobol", "num": 4, "bounds": {"τ": WILD}}}}, "too far apart"),
    ],
)
def test_a_malformed_study_is_refused_in_words(study, message):
    with pytest.raises(StudyError, match=message):
        sweep.run(**{"model": "queue", "parameters": SYSTEM} | study)


def test_a_symbol_names_the_bounds_of_solve():
    cube = sweep.run(model="queue", parameters=SYSTEM, solve=FEWEST | {"bounds": {"c": [5, 9]}})
    assert cube["required_servers"] == 5


def test_set_takes_a_path_off_its_axis():
    axes = {"day": {"λ": [1, 2], "service_scv": [1, 2]}}
    laws = {"θ": 1, "service": {"family": "lognormal"}}
    cube = sweep.run(model="queue", parameters=laws, axes=axes, set={"service.scv": 3})
    assert cube["service_scv"].item() == 3


def test_two_long_laws_that_begin_alike_are_told_apart():
    laws = [{"family": "empirical", "values": list(range(1, n))} for n in (30, 40)]
    cube = sweep.run(model="queue", metrics=["p_abandon"], parameters=SYSTEM | {"patience": laws})
    alone = sweep.run(
        model="queue", metrics=["p_abandon"], parameters=SYSTEM | {"patience": laws[1]}
    )
    assert cube["p_abandon"][0] != cube["p_abandon"][1] == pytest.approx(alone["p_abandon"].item())
    with pytest.raises(StudyError, match="repeats a value"):
        sweep.run(model="queue", parameters=SYSTEM | {"patience": [laws[0], laws[0]]})
