"""Random systems, in which any features may meet, against the oracle."""

import numpy as np
import pytest

from tests.oracles.comparison import compare


@pytest.mark.long
@pytest.mark.parametrize("seeds", [range(6), range(6, 24), range(24, 42)], ids=str)
def test_the_intervals_cover(seeds):
    """A system's intervals move together, so a few systems need a lower bar than the panel's."""
    results = [compare(seed) for seed in seeds]
    assert all(each.ok for each in results)
    assert max(each.all_gaps.max() for each in results) < 5
    assert np.mean([each.covered for each in results]) >= 0.85
