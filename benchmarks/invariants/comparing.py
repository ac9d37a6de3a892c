"""When two cubes say the same."""

from collections.abc import Iterable, Iterator

import numpy as np
import xarray as xr

from kernels.status import Status

# The panel makes about 10⁵ comparisons, so a gap must be far out before it means anything.
STANDARD_ERRORS = 6


def is_ok(*cubes: xr.Dataset) -> bool:
    return all(bool((cube["status"] == Status.OK).all()) for cube in cubes)


def error_of(cube: xr.Dataset, name: str) -> np.ndarray:
    return cube[f"{name}_se"].values if f"{name}_se" in cube else np.zeros(cube[name].shape)


def gaps(
    what: str, one: np.ndarray, other: np.ndarray, allowed: np.ndarray | float
) -> Iterator[str]:
    if not np.all((np.abs(one - other) <= allowed) | (one == other)):
        yield f"{what} is {np.ravel(one)} against {np.ravel(other)}"


def differences(
    one: xr.Dataset,
    other: xr.Dataset,
    names: Iterable[str],
    errors: float = STANDARD_ERRORS,
    digits: float = 1e-6,
) -> Iterator[str]:
    """A cell with a status claims nothing, so only those that are ok are compared."""
    for name in names if is_ok(one, other) else ():
        values, theirs = one[name].values, other[name].values
        noise = errors * np.hypot(error_of(one, name), error_of(other, name))
        share = 1e-4 if f"{name}_se" in {*one, *other} else digits  # simulators draw in float32
        yield from gaps(name, values, theirs, noise + share * np.abs(theirs) + 1e-10)
