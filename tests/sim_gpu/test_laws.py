"""The sampler, as each kind of simulator reads it, against SciPy."""

import jax
import numpy as np
import pytest
import warp as wp
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from kernels import distributions as family
from sim_gpu.events.law_tables import LawTables
from sim_gpu.events.loading import loaded_device
from sim_gpu.events.loop import draws as engine
from sim_gpu.events.loop.records import LawTable, Tables
from sim_gpu.laws.quantiles import distinct
from sim_gpu.laws.tables import knots_of
from sim_gpu.recursions import draws as recursion
from sweep.engine.devices import Runtime
from sweep.study.laws.families import SWEPT_FIELDS
from tests.support import assert_within_errors, queue, statuses

# The midpoint rule over the logarithm of the chance in each tail, with steps that meet no knot.
EDGES = np.geomspace(1e-18, 0.5, 40_001)
CHANCES, WEIGHTS = np.sqrt(EDGES[1:] * EDGES[:-1]), np.diff(EDGES)
DEPTHS = (CHANCES * 2.0**64).astype(np.uint64)
ONE_CELL = np.zeros(1, int)


@wp.kernel(enable_backward=False)
def _read(
    tables: Tables, law: wp.array[LawTable], words: wp.array[wp.uint64], out: wp.array[float]
):
    out[wp.tid()] = engine.variate(tables, law[0], words[wp.tid()])


def by_the_engine(law, words):
    device, tables = loaded_device(Runtime(jax.devices("cpu")[0])), LawTables(ONE_CELL)
    tables.add(family.Empirical((0.5, 1.5), (0.5, 0.5)))  # so that no table comes first
    record = wp.array(tables.add(law), LawTable, device=device)
    out = wp.empty(len(words), float, device=device)
    arguments = [tables.on(device), record, wp.array(words, device=device), out]
    wp.launch(_read, len(words), arguments, device=device)
    return out.numpy()


@jax.jit
def _shared_part(table, words):
    return recursion.shared_part(table, words)


def drawn(law, words):
    found = by_the_engine(law, words)
    with jax.enable_x64(True):
        same = _shared_part(recursion.table_for(law, ONE_CELL[None], 1), words)
    np.testing.assert_allclose(same, found, rtol=1e-5)
    return found.astype(float)


class Mixture:
    def __init__(self, law):
        self.branches = [(weight, stats.expon(scale=mean)) for weight, mean in law.branches]

    def __getattr__(self, name):
        return lambda x: sum(weight * getattr(law, name)(x) for weight, law in self.branches)

    def var(self):
        return self.moment(2) - 1


def pair(name, x):
    """Return our law, and SciPy's."""
    match name:
        case "erlang":
            return family.Erlang(float(round(x))), stats.erlang(round(x), scale=1 / round(x))
        case "gamma":
            return family.Gamma(x), stats.gamma(x, scale=1 / x)
        case "weibull":
            return family.Weibull(x), stats.weibull_min(x, scale=1 / special.gamma(1 + 1 / x))
        case "lognormal":
            return family.Lognormal(x), stats.lognorm(np.log1p(x) ** 0.5, scale=(1 + x) ** -0.5)
        case "uniform":
            return family.Uniform(x), stats.uniform(1 - x, 2 * x)
    law = family.Hyperexponential.balanced(x)
    return law, Mixture(law)


def assert_same_law(ours, theirs, heavy=False):
    lower, upper = drawn(ours, DEPTHS), drawn(ours, ~DEPTHS)
    mean = WEIGHTS @ (lower + upper)
    assert mean == pytest.approx(1, rel=1e-4)
    if not heavy:
        variance = WEIGHTS @ ((lower - mean) ** 2 + (upper - mean) ** 2)
        assert variance == pytest.approx(theirs.var(), rel=1e-4)
    # A variate has the digits of float32, so the true chance may be that of a neighbour.
    some = np.flatnonzero(CHANCES >= 1e-9)[::37]
    for values, chance in ((lower[some], theirs.cdf), (upper[some], theirs.sf)):
        ends = chance(values * (1 - 4e-7) - 2e-30), chance(values * (1 + 4e-7))
        assert (np.minimum(*ends) <= 1.01 * CHANCES[some]).all()
        assert (np.maximum(*ends) >= 0.99 * CHANCES[some]).all()


@pytest.mark.long
def test_the_exponential_law():
    assert_same_law(family.Exponential(), stats.expon())


@pytest.mark.long
@pytest.mark.parametrize("name", [x for x in SWEPT_FIELDS if x != "random"])
@given(st.sampled_from([0, 1]) | st.floats(0, 1))
def test_moments_and_tails_over_the_whole_range_of_a_field(name, share):
    domain = next(iter(SWEPT_FIELDS[name].values()))
    low = domain.low or {"lognormal": 1e-6, "uniform": 1e-3}[name]
    field = low * (domain.high / low) ** share
    assert_same_law(*pair(name, field), heavy=name == "lognormal" and field > 20)


def test_a_mixture_with_a_rare_long_branch():
    law = family.Hyperexponential((0.9, 0.1 - 1e-6, 1e-6), (0.1, 8.1 / (1 - 1e-5), 1e5))
    assert_same_law(law, Mixture(law))


@pytest.mark.parametrize("scv", [30, 1000, 10_000])
def test_a_variance_that_is_out_of_reach_shows_in_the_cell(scv):
    """By Pollaczek and Khinchine, the mean wait is (1 + scv)/2 at half load."""
    service = {"family": "lognormal", "scv": scv}
    cube = queue(["mean_wait"], "simulate", arrival_rate=0.5, patience_rate=0, service=service)
    if statuses(cube) == ["ok"]:
        assert_within_errors(cube, (1 + scv) / 2, "mean_wait", errors=2)


@given(st.lists(st.floats(1e-9, 1), min_size=1, max_size=40))
def test_atoms_are_exact(sizes):
    """Each atom takes the words from its own first chance to its last, and no others."""
    weights, values = np.array(sizes) / sum(sizes), 1 + np.arange(len(sizes)) / 4
    ends = np.cumsum(weights)
    chances = np.stack([ends - 0.999 * weights, ends - 0.001 * weights], 1).ravel()
    law = family.Empirical(tuple(values), tuple(weights))
    assert (by_the_engine(law, (chances * 2.0**64).astype(np.uint64)) == values.repeat(2)).all()


def test_many_atoms_and_one():
    values = np.unique(np.random.default_rng(0).lognormal(size=5000).astype(np.float32))
    weights = 1 / np.arange(1, len(values) + 1) ** 2
    law = family.Empirical(tuple(values.tolist()), tuple(weights / weights.sum()))
    expected = stats.rv_discrete(values=(range(len(values)), law.weights)).isf(CHANCES[-19000::7])
    assert (drawn(law, ~DEPTHS[-19000::7]) == values[expected.astype(int)]).all()
    assert (drawn(family.Deterministic(), DEPTHS) == 1).all()


@pytest.mark.parametrize("name", ["gamma", "weibull", "lognormal", "hyperexponential"])
def test_a_table_does_not_depend_on_its_neighbours(name):
    fields = np.linspace(1, 9, 23)
    make = getattr(family, name.capitalize())
    law = getattr(make, "balanced", make)(fields)
    together, which = distinct(law, np.arange(23))
    for cell in (0, 7, 22):
        alone = knots_of(distinct(law, np.array([cell])).laws)
        np.testing.assert_array_equal(knots_of(together)[which[cell]], alone[0])
