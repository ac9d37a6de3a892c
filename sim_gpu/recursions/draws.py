"""The recursions draw the event engine's customers, a block at a time. A variate has mean 1.

A block is drawn once for all cells that share their customers. Where their laws differ, they share
each draw's position among the knots, and each cell reads its own table there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kernels.distributions import Deterministic, Empirical
from kernels.numerics.bits import branch
from kernels.numerics.native import in_a_pass_of_its_own
from kernels.tasking import Need
from sim_gpu.laws.keys import BALK_AND_RETRY, SERVICE_AND_PATIENCE
from sim_gpu.laws.quantiles import distinct, varies
from sim_gpu.laws.tables import FRACTION_BITS, KNOTS, OCTAVES, Atoms, atoms_of, knots_of
from sim_gpu.network import Law, Laws
from sim_gpu.recursions.lanes import NEVER, REAL

# These are the bits of a float32 that holds the first knot's chance times 2³².
FIRST_KNOT_BITS = (127 + 31 - OCTAVES) << 23


class Draws(NamedTuple):
    """The variates of some customers are by [customer, lane]. XLA drops those that nobody reads."""

    gap: Array
    service: tuple[Array, ...]  # one for each class
    patience: tuple[Array, ...]
    pick: Array | None = None  # This uniform draw decides the class.
    balk: Array | None = None


class Knots(NamedTuple):
    """The tables of the laws of a launch lie end to end."""

    values: Array | np.ndarray
    first: Array | np.ndarray | None  # by [tile, lane]: where its table begins, if it varies


DrawnLaw = Knots | Atoms | Deterministic | Need


def _halves(word: Array) -> tuple[Array, Array]:
    """Return a word's high and low halves, since a vector unit converts only 32 bits to floats."""
    return (word >> 32).astype(jnp.int32), word.astype(jnp.int32)


def _swapped(word: Array) -> Array:
    return word << 32 | word >> 32


def _uniform(word: Array) -> Array:
    """Return a number strictly between 0 and 1."""
    return ((word >> 41).astype(jnp.int32).astype(REAL) + 0.5) * 2.0**-23


class KnotPosition(NamedTuple):
    """A position holds, in fixed point, the knot before a chance and the way on to the next."""

    bits: Array

    @classmethod
    def of(cls, word: Array) -> "KnotPosition":
        high, low = _halves(word)
        upper = high >> 31
        fraction = lax.shift_right_logical(low ^ upper, np.int32(1)).astype(REAL) * 2.0**-31
        bits = lax.bitcast_convert_type((high ^ upper).astype(REAL) + fraction, jnp.int32)
        return cls(
            jnp.clip(bits - FIRST_KNOT_BITS, 0, (OCTAVES << 23) - 1)
            + (upper & KNOTS << FRACTION_BITS)
        )

    def read(self, values: Array | np.ndarray, first: Array | np.ndarray | int = 0) -> Array:
        knot = first + (self.bits >> FRACTION_BITS)
        before, after = _at(values, knot), _at(values, knot + 1)
        share = (self.bits & (2**FRACTION_BITS - 1)).astype(REAL) * 2.0**-FRACTION_BITS
        return before + (after - before) * share


class SharedDraws(NamedTuple):
    """Shared draws are as much of `Draws` as all cells have in common."""

    gap: Array | KnotPosition
    service: tuple[Array | KnotPosition, ...]
    patience: tuple[Array | KnotPosition, ...]
    pick: Array | None
    balk: Array | None


def differs_in_scale_alone(need: Need) -> bool:
    """Say whether the cells can share the quantiles of a task's need, which are costly."""
    return not any(x.ndim for x in (need.shape, need.p_max, need.shots) if x is not None)


def table_for(law: Law, cells: np.ndarray, most: int) -> DrawnLaw:
    """Lay out a law for cells by [tile, lane], with room for ``most`` different tables."""
    if isinstance(law, Need):
        by_lane = jax.tree.map(lambda x: np.take(x, cells * np.ndim(x)), law)
        return law._replace(scale=by_lane.scale) if differs_in_scale_alone(law) else by_lane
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


def _at(values: Array | np.ndarray, index: Array) -> Array:
    return jnp.asarray(values).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _atom(atoms: Atoms, word: Array) -> Array:
    column = word >> (65 - len(atoms.guide).bit_length())
    rank = _at(atoms.guide, column.astype(jnp.int32))
    for stride in atoms.strides:
        rank += stride * (_at(atoms.starts, rank + stride) <= word)
    return _at(atoms.values, rank)


def shared_part(table: DrawnLaw, key: Array, swap: bool = False) -> Array | KnotPosition:
    """Return the variates of these keys, or as much of them as all cells have in common."""

    def word() -> Array:
        return _swapped(key) if swap else key

    match table:
        case Knots(values, first):
            position = in_a_pass_of_its_own(lambda: KnotPosition.of(word()))
            return position.read(values) if first is None else position
        case Atoms():
            return _atom(table, word())
        case Need(scale) if differs_in_scale_alone(table):
            return table._replace(scale=jnp.ones((), scale.dtype)).quantile(_uniform(word()))
        case Need():
            return _uniform(word())
    return jnp.ones(key.shape, REAL)


def _tile_part(table: DrawnLaw, shared: Array | KnotPosition, tile: Array | int) -> Array:
    """Return one tile's variates, from the part of them that all cells share."""
    if isinstance(shared, KnotPosition):
        assert isinstance(table, Knots) and table.first is not None
        return shared.read(table.values, table.first[tile])
    if isinstance(table, Need):
        if differs_in_scale_alone(table):
            needed = jnp.where(jnp.isinf(shared), shared, table.scale[tile] * shared)
        else:
            needed = jax.tree.map(lambda field: field[tile], table).quantile(shared)
        return jnp.minimum(needed, NEVER).astype(REAL)
    return shared


def draw(tables: Laws[DrawnLaw], keys: Array, numbers: Array, balking: bool) -> SharedDraws:
    """Draw the customers with these numbers, in the stages with these keys."""
    arrival_keys = in_a_pass_of_its_own(
        lambda: branch(keys[None], numbers.astype(jnp.uint64)[:, None])
    )
    visit_keys = in_a_pass_of_its_own(lambda: branch(arrival_keys, np.uint64(SERVICE_AND_PATIENCE)))
    return SharedDraws(
        shared_part(tables.arrivals, arrival_keys, swap=True),
        tuple(shared_part(each, visit_keys, swap=True) for each in tables.service),
        tuple(shared_part(each, visit_keys) for each in tables.patience),
        _uniform(arrival_keys) if len(tables.service) > 1 else None,
        _uniform(_swapped(branch(arrival_keys, np.uint64(BALK_AND_RETRY)))) if balking else None,
    )


def for_tile(tables: Laws[DrawnLaw], draws: SharedDraws, tile: Array | int) -> Draws:
    """Finish the variates whose laws differ between cells."""

    def finished(
        tables: tuple[DrawnLaw, ...], shared: tuple[Array | KnotPosition, ...]
    ) -> tuple[Array, ...]:
        return tuple(_tile_part(*each, tile) for each in zip(tables, shared, strict=True))

    return Draws(
        gap=_tile_part(tables.arrivals, draws.gap, tile),
        service=finished(tables.service, draws.service),
        patience=finished(tables.patience, draws.patience),
        pick=draws.pick,
        balk=draws.balk,
    )
