"""Random variates. Each follows from a customer's key alone, and never from what came before."""

import warp as wp
from warp import uint32, uint64

from sim_gpu.events.loop.records import LawTable
from sim_gpu.laws import keys
from sim_gpu.laws.quantiles import DIGITS, KNOTS, OCTAVES

STRIDE, FIRST_FACTOR, SECOND_FACTOR = map(
    uint64, (keys.STRIDE, keys.FIRST_FACTOR, keys.SECOND_FACTOR)
)
# What a customer's key branches into. A branch gives two words, as does the key itself.
SERVICE_AND_PATIENCE, BALK_AND_RETURN, DELAY, NEXT_VISIT, CHOICES = map(wp.int64, range(5))
BETWEEN = 23 - DIGITS  # the bits of a float that say where it lies between two knots


@wp.func
def branch(key: uint64, step: wp.int64) -> uint64:
    """Do what `laws.keys.branch` does."""
    x = key + (uint64(step) + uint64(1)) * STRIDE
    x = (x ^ (x >> uint64(30))) * FIRST_FACTOR
    x = (x ^ (x >> uint64(27))) * SECOND_FACTOR
    return x ^ (x >> uint64(31))


@wp.func
def low_word(key: uint64) -> uint32:
    return uint32(key)


@wp.func
def high_word(key: uint64) -> uint32:
    return uint32(key >> uint64(32))


@wp.func
def uniform(word: uint32) -> float:
    """Return a number strictly between 0 and 1."""
    return (float(int(word >> uint32(9))) + 0.5) / 8388608.0


@wp.func
def below(count: int, word: uint32) -> int:
    """Return a whole number from 0 up to ``count``, each with the same chance."""
    return int((uint64(word) * uint64(count)) >> uint64(32))


@wp.func
def variate(tables: wp.array[float], law: LawTable, word: uint32) -> float:
    """Read a table of `laws.quantiles`. The last bit of the word picks the tail."""
    if law.atoms > 0:
        column = law.first + 3 * below(law.atoms, word)
        return tables[column + 1 + int(uniform(word * uint32(law.atoms)) >= tables[column])]
    bits = wp.cast(float(int(word >> uint32(1)) | 1), wp.int32)
    place = wp.min(bits - (127 << 23), (OCTAVES << 23) - 1)
    knot = law.first + KNOTS * int(word & uint32(1)) + (place >> BETWEEN)
    share = float(place & ((1 << BETWEEN) - 1)) / float(1 << BETWEEN)
    return tables[knot] + (tables[knot + 1] - tables[knot]) * share


@wp.func
def exponential() -> LawTable:
    """The first of the tables is always the exponential law's."""
    return LawTable()
