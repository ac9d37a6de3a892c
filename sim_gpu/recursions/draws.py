"""The event engine's customers, a block at a time. Each variate has mean 1.

A block is drawn once for all cells that share their customers. Where their laws differ, they share
each draw's place among the knots, and each cell reads its own table there.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kernels.distributions import Deterministic, Empirical
from kernels.tasking import Need
from sim_gpu.laws.keys import BALK_AND_RETURN, SERVICE_AND_PATIENCE, branch
from sim_gpu.laws.quantiles import distinct, varies
from sim_gpu.laws.tables import BETWEEN, KNOTS, OCTAVES, Atoms, atoms_of, knots_of
from sim_gpu.network import Law, Laws
from sim_gpu.recursions.lanes import NEVER, REAL

FIRST_KNOT = (127 + 31 - OCTAVES) << 23  # as the bits of a float


class Draws(NamedTuple):
    """By [customer, lane]. XLA drops those that nobody reads."""

    gap: Any
    service: tuple[Any, ...]  # one for each class
    patience: tuple[Any, ...]
    pick: Array | None = None  # uniform; it decides the class
    balk: Array | None = None


class Knots(NamedTuple):
    """The tables of the laws of a launch, end to end."""

    values: Any
    first: Any  # by [tile, lane]: where its table begins; None if there is only one


Table = Knots | Atoms | Deterministic | Need


class Word(NamedTuple):
    """The halves of a random word. A vector unit converts 32 bits to a float, but not 64."""

    high: Array
    low: Array

    @classmethod
    def of(cls, key: Array) -> "Word":
        return cls((key >> 32).astype(jnp.uint32), key.astype(jnp.uint32))

    def swapped(self) -> "Word":
        return Word(self.low, self.high)

    def uniform(self) -> Array:
        """Return a number strictly between 0 and 1."""
        return ((self.high >> 9).astype(jnp.int32).astype(REAL) + 0.5) * 2.0**-23


class Place(NamedTuple):
    """A chance, as the knot before it and the share of the way to the next."""

    knot: Array
    share: Array

    @classmethod
    def of(cls, word: Word) -> "Place":
        high, low = (lax.bitcast_convert_type(half, jnp.int32) for half in word)
        upper = high >> 31
        fraction = lax.shift_right_logical(low ^ upper, np.int32(1)).astype(REAL) * 2.0**-31
        bits = lax.bitcast_convert_type((high ^ upper).astype(REAL) + fraction, jnp.int32)
        place = jnp.clip(bits - FIRST_KNOT, 0, (OCTAVES << 23) - 1)
        share = (place & (2**BETWEEN - 1)).astype(REAL) * 2.0**-BETWEEN
        return cls((KNOTS & upper) + (place >> BETWEEN), share)


def table_for(law: Law, cells: np.ndarray, most: int) -> Table:
    """Lay out a law for cells by [tile, lane], with room for ``most`` different tables."""
    if isinstance(law, Need):
        fields = (np.asarray(x)[cells] if np.ndim(x) else np.full(cells.shape, x) for x in law)
        return Need(*fields)  # type: ignore[arg-type]
    if isinstance(law, Deterministic):
        return law
    if isinstance(law, Empirical):
        return atoms_of(law)
    laws, which = distinct(law, cells)
    values = knots_of(laws).ravel()
    if not varies(law):
        return Knots(values, None)
    padded = np.zeros(most * 2 * KNOTS, np.float32)
    padded[: len(values)] = values
    return Knots(padded, (2 * KNOTS * which).astype(np.int32))


def _at(values: Array, index: Array) -> Array:
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _between(values: Array, knot: Array, share: Array) -> Array:
    before, after = _at(values, knot), _at(values, knot + 1)
    return before + (after - before) * share


def _atom(atoms: Atoms, word: Word) -> Array:
    whole = word.high.astype(jnp.uint64) << 32 | word.low.astype(jnp.uint64)
    column = word.high >> (33 - len(atoms.guide).bit_length())
    rank = _at(atoms.guide, column.astype(jnp.int32))
    for stride in atoms.strides:
        rank += stride * (_at(atoms.starts, rank + stride) <= whole)
    return _at(atoms.values, rank)


def shared_part(table: Table, word: Word) -> Array | Place:
    match table:
        case Knots(values, None):
            return _between(values, *Place.of(word))
        case Knots():
            return Place.of(word)
        case Atoms():
            return _atom(table, word)
        case Need():
            return word.uniform()
    return jnp.ones(word.high.shape, REAL)


def _own_part(table: Table, shared: Any, tile: Array | int) -> Array:
    if isinstance(shared, Place):
        assert isinstance(table, Knots)
        return _between(table.values, table.first[tile] + shared.knot, shared.share)
    if isinstance(table, Need):
        need = jax.tree.map(lambda field: field[tile], table)
        return jnp.minimum(need.quantile(shared), NEVER).astype(REAL)
    return shared


def draw(tables: Laws[Table], keys: Array, numbers: Array, balking: bool) -> Draws:
    """Draw the customers with these numbers, in the stages with these keys."""
    coming = lax.optimization_barrier(branch(keys[None], numbers.astype(jnp.uint64)[:, None]))
    own = Word.of(coming)
    times = Word.of(lax.optimization_barrier(branch(coming, np.uint64(SERVICE_AND_PATIENCE))))
    balk = Word.of(branch(coming, np.uint64(BALK_AND_RETURN))).swapped()
    return Draws(
        shared_part(tables.arrivals, own.swapped()),
        tuple(shared_part(each, times.swapped()) for each in tables.service),
        tuple(shared_part(each, times) for each in tables.patience),
        own.uniform() if len(tables.service) > 1 else None,
        balk.uniform() if balking else None,
    )


def for_tile(tables: Laws[Table], draws: Draws, tile: Array | int) -> Draws:
    """Finish the variates whose laws differ between cells."""

    def finished(tables: tuple[Table, ...], shared: tuple[Any, ...]) -> tuple[Array, ...]:
        return tuple(_own_part(*each, tile) for each in zip(tables, shared, strict=True))

    return draws._replace(
        gap=_own_part(tables.arrivals, draws.gap, tile),
        service=finished(tables.service, draws.service),
        patience=finished(tables.patience, draws.patience),
    )
