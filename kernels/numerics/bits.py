"""The one generator of random bits."""

from typing import TypeVar

import numpy as np
from jax import Array

Key = TypeVar("Key", np.ndarray, Array)

# The constants of SplitMix64 (Steele, Lea and Flood, 2014).
STRIDE, FIRST_FACTOR, SECOND_FACTOR = 0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB


def branch(key: Key, *path: Key | np.uint64) -> Key:
    """Return the key at the end of a path of numbers. It takes NumPy's and JAX's arrays alike."""
    for step in path:
        key = key + (step + np.uint64(1)) * np.uint64(STRIDE)
        key = (key ^ (key >> 30)) * np.uint64(FIRST_FACTOR)
        key = (key ^ (key >> 27)) * np.uint64(SECOND_FACTOR)
        key = key ^ (key >> 31)
    return key
