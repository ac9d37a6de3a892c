"""Errors that know the words of the field."""

import pytest

import sweep
from sweep import StudyError

SYSTEM = {"arrival_rate": 1, "patience_rate": 1}


@pytest.mark.parametrize(
    ("study", "message"),
    [
        ({"parameters": SYSTEM | {"service_rate": 2}}, "service_time. It is 1 over service_rate"),
        ({"parameters": SYSTEM | {"mu": 2}}, "service_time. It is 1 over mu"),
        ({"parameters": SYSTEM | {"mean_patience": 2}}, "patience_rate. It is 1 over"),
        ({"parameters": {"lambda": 1, "patience_rate": 1}}, "Did you mean arrival_rate"),
        ({"parameters": SYSTEM | {"discipline": "lifo"}}, "Did you mean lcfs"),
        ({"parameters": SYSTEM, "metrics": ["ASA"]}, "Did you mean mean_wait"),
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
