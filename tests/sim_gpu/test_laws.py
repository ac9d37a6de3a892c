"""The engine's sampler, against SciPy."""

import jax
import numpy as np
import pytest
import warp as wp
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from kernels import distributions as family
from sim_gpu.events.loading import loaded_device
from sim_gpu.events.loop import draws
from sim_gpu.events.loop.records import LawTable
from sim_gpu.laws.quantiles import table_of
from sweep.engine.devices import Runtime

CHANCES = np.geomspace(1e-8, 0.5, 400)


@wp.kernel(enable_backward=False)
def _draw(table: wp.array[float], atoms: int, words: wp.array[wp.uint32], out: wp.array[float]):
    out[wp.tid()] = draws.variate(table, LawTable(0, atoms), words[wp.tid()])


def drawn(law, words, atoms=0):
    device = loaded_device(Runtime(jax.devices("cpu")[0]))
    out = wp.empty(len(words), float, device=device)
    arrays = [wp.array(x, device=device) for x in (table_of(law), words.astype(np.uint32))]
    wp.launch(_draw, len(words), [arrays[0], atoms, arrays[1], out], device=device)
    return out.numpy()


def tails_of(law):
    """Return the chances that the words stand for, and the values in the lower and upper tail."""
    odd = (CHANCES * 2**32 - 1).astype(np.int64) | 1
    return odd / 2**32, drawn(law, 2 * odd), drawn(law, 2 * odd + 1)


@given(st.floats(0.3, 20))
def test_both_tails_of_every_smooth_family(x):
    sigma = np.sqrt(np.log1p(x))
    for law, theirs in [
        (family.Exponential(), stats.expon()),
        (family.Gamma(x), stats.gamma(x, scale=1 / x)),
        (family.Weibull(x), stats.weibull_min(x, scale=1 / special.gamma(1 + 1 / x))),
        (family.Lognormal(x), stats.lognorm(sigma, scale=np.exp(-(sigma**2) / 2))),
        (family.Uniform(x / 20), stats.uniform(1 - x / 20, x / 10)),
    ]:
        chances, lower, upper = tails_of(law)
        np.testing.assert_allclose(
            [lower, upper], [theirs.ppf(chances), theirs.isf(chances)], rtol=1e-3
        )


@given(st.floats(1.01, 100))
def test_the_upper_tail_of_a_mixture(scv):
    law = family.Hyperexponential.balanced(scv)
    chances, _, upper = tails_of(law)
    survival = sum(weight * np.exp(-upper / mean) for weight, mean in law.branches)
    np.testing.assert_allclose(survival, chances, rtol=5e-3)


def test_atoms_are_exact():
    law, words = family.Empirical((0.25, 1.0, 4.0), (0.4, 0.5, 0.1)), np.arange(0, 2**32, 40_009)
    values, counts = np.unique(drawn(law, words, atoms=3), return_counts=True)
    assert values.tolist() == list(law.values)
    assert counts / len(words) == pytest.approx(law.weights, abs=1e-4)
    assert (drawn(family.Deterministic(), words) == 1).all()
