"""A slice of `python -m benchmarks.invariants`."""

import random
import warnings

import pytest

from benchmarks.invariants import examine, reductions
from benchmarks.invariants.studies import ALIKE, random_study


@pytest.mark.long
@pytest.mark.parametrize("form", range(12))
def test_the_invariants_hold_and_ordinary_studies_are_ok(form):
    reports = [examine(seed) for seed in range(form * ALIKE, form * ALIKE + 4)]
    assert not [complaint for each in reports for complaint in each.complaints]
    assert all(each.checks for each in reports)
    assert sum(each.ordinary and not each.ok for each in reports) <= 1


@pytest.mark.long
@pytest.mark.parametrize("form", range(10))
def test_reductions_on_fifty_random_studies(form):
    for seed in range(ALIKE * form, ALIKE * form + 5):
        drawn, draw = random_study(seed), random.Random(seed)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The day ends with no server")
            cube = drawn.run()
            for check in reductions.CHECKS:
                assert not list(check(drawn, cube, draw) or ()), (seed, check.__name__)
