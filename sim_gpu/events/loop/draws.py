"""Each random variate follows from a customer's key alone, and never from what came before."""

import warp as wp
from warp import uint64

from kernels.numerics import bits
from sim_gpu.events.loop.records import LawTable, Tables
from sim_gpu.laws import keys
from sim_gpu.laws.tables import FRACTION_BITS, KNOTS, OCTAVES

STRIDE, FIRST_FACTOR, SECOND_FACTOR = map(
    uint64, (bits.STRIDE, bits.FIRST_FACTOR, bits.SECOND_FACTOR)
)
SERVICE_AND_PATIENCE = wp.int64(keys.SERVICE_AND_PATIENCE)
BALK_AND_RETRY = wp.int64(keys.BALK_AND_RETRY)
RETRY_DELAY = wp.int64(keys.RETRY_DELAY)
NEXT_VISIT = wp.int64(keys.NEXT_VISIT)
CHOICES = wp.int64(keys.CHOICES)
ROUTE = wp.int64(keys.ROUTE)
NEW_SERVICE = wp.int64(keys.NEW_SERVICE)
# These are the bits of a float32 that holds the first knot's chance times 2⁶⁴.
FIRST_KNOT_BITS = (127 + 63 - OCTAVES) << 23


@wp.func
def branch(key: uint64, number: wp.int64) -> uint64:
    """Return the key that branches from ``key`` by ``number``, exactly as `bits.branch` does."""
    x = key + (uint64(number) + uint64(1)) * STRIDE
    x = (x ^ (x >> uint64(30))) * FIRST_FACTOR
    x = (x ^ (x >> uint64(27))) * SECOND_FACTOR
    return x ^ (x >> uint64(31))


@wp.func
def swapped(word: uint64) -> uint64:
    return (word << uint64(32)) | (word >> uint64(32))


@wp.func
def uniform(word: uint64) -> float:
    """Return a number strictly between 0 and 1."""
    return (float(int(word >> uint64(41))) + 0.5) / 8388608.0


@wp.func
def integer_below(count: int, word: uint64) -> int:
    """Return a whole number from 0 up to ``count``, each with the same chance."""
    return int(((word >> uint64(32)) * uint64(count)) >> uint64(32))


@wp.func
def atom(tables: Tables, law: LawTable, word: uint64) -> float:
    """Return the atom of an empirical law that a word draws."""
    rank = tables.guide[law.first_guide + integer_below(law.guides, word)]
    stride = int(law.first_stride)
    while stride > 0:
        rank += stride * int(tables.starts[rank + stride] <= word)
        stride = stride >> 1
    return tables.atoms[rank]


@wp.func
def variate(tables: Tables, law: LawTable, word: uint64) -> float:
    """Return the variate that a word draws from a law. The word's first bit picks the tail."""
    if law.guides > 0:
        return atom(tables, law, word)
    upper = wp.int64(word) >> wp.int64(63)
    pattern = wp.cast(float(wp.int64(word) ^ upper), wp.int32)
    bits_from_first = wp.clamp(pattern - FIRST_KNOT_BITS, 0, (OCTAVES << 23) - 1)
    knot = law.first_knot + (KNOTS & int(upper)) + (bits_from_first >> FRACTION_BITS)
    share = float(bits_from_first & ((1 << FRACTION_BITS) - 1)) / float(1 << FRACTION_BITS)
    return tables.knots[knot] + (tables.knots[knot + 1] - tables.knots[knot]) * share


@wp.func
def exponential() -> LawTable:
    """Return where the exponential law lies, which is always first among the tables."""
    return LawTable()
