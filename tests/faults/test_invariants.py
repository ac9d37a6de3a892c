"""A slice of `python -m benchmarks.invariants`."""

import pytest

from benchmarks.invariants import examine
from benchmarks.invariants.studies import ALIKE


@pytest.mark.long
@pytest.mark.parametrize("form", range(12))
def test_the_invariants_hold_and_ordinary_studies_are_ok(form):
    reports = [examine(seed) for seed in range(form * ALIKE, form * ALIKE + 4)]
    assert not [complaint for each in reports for complaint in each.complaints]
    assert all(each.checks for each in reports)
    assert sum(each.ordinary and not each.ok for each in reports) <= 1
