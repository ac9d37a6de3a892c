"""A key is 64 bits that fix a stream of draws. All that a replication draws follows from its key.

To branch a key is to hash it with a number, which gives a new key. A customer's key is that of its
replication, branched by the stage of the run and then by its number in that stage.

A key also serves as a word, which is 64 random bits, and with its halves swapped it is a second
word. The word of a customer's key picks its class, and the swapped word gives the gap before it.
"""

import numpy as np

from kernels.numerics.bits import branch

# A customer's key branches by these numbers. Where one names two draws, the first of them takes
# the swapped word.
SERVICE_AND_PATIENCE, BALK_AND_RETRY, RETRY_DELAY, NEXT_VISIT, CHOICES, ROUTE, NEW_SERVICE = range(
    7
)
FIRST_GAP = 2**62  # No stage takes this branch of a replication's key.
# A warm-up numbers its customers from a negative multiple of this, and any other stage from 0. So
# warm-ups whose lengths are such multiples all end on the same customers.
WARMUP_GRAIN = 256


def replication_keys(seed: int, streams: np.ndarray, replications: np.ndarray) -> np.ndarray:
    """Return a key for each pair of a stream and the number of a replication."""
    path = (np.zeros(1, np.uint64), streams.astype(np.uint64), replications.astype(np.uint64))
    return branch(np.array([seed], np.uint64), *path)
