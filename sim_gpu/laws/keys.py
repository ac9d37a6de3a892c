"""Keys of random streams. All that a replication draws follows from its key.

A customer's key is that of its replication, branched by the stage of the run and by its number in
that stage. A key is also a random word, and with its halves swapped it is a second one. The word of
a customer's key picks its class, and the swapped word gives the gap before it.
"""

import numpy as np

from kernels.numerics.bits import branch

# What a customer's key branches into. Of two things, the first takes the swapped word.
SERVICE_AND_PATIENCE, BALK_AND_RETRY, RETRY_DELAY, NEXT_VISIT, CHOICES, ROUTE, NEW_SERVICE = range(
    7
)
FIRST_GAP = 2**62  # a branch of a replication's key that no stage takes
# A warm-up numbers its customers from a negative multiple of this, and any other stage from 0. So
# warm-ups whose lengths are such multiples all end on the same customers.
WARMUP_GRAIN = 256


def replication_keys(seed: int, streams: np.ndarray, replications: np.ndarray) -> np.ndarray:
    """Return a key for each pair of a stream and the number of a replication."""
    path = (np.zeros(1, np.uint64), streams.astype(np.uint64), replications.astype(np.uint64))
    return branch(np.array([seed], np.uint64), *path)
