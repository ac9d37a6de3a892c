"""``sweep.law``: the moments, CDF and samples of a distribution that a study can use."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kernels.distributions import ErlangMixture
from kernels.numerics.bits import branch
from sim_gpu.laws import mixtures, tails
from sim_gpu.laws.tables import variates
from sweep import limits
from sweep.catalogue.declaration import Domain
from sweep.errors import StudyError
from sweep.study.laws.families import family_of, label_of, swept_fields
from sweep.study.laws.moments import distribution_of
from sweep.study.ranges import numbers_of, require_in_domain
from sweep.tables.places import Surroundings


def _one_number(place: str, given: object, domain: Domain) -> np.float64:
    value = numbers_of(place, given)
    if value.ndim:
        raise StudyError(f"{place} must be one number here.")
    require_in_domain(place, value, domain)
    return np.float64(value)


def _whole(place: str, given: object, most: int) -> int:
    return int(
        _one_number(
            place, given, Domain(f"a whole number from 0 to {most:,}", high=most, whole=True)
        )
    )


class Law:
    """A distribution with mean 1, as the formulas and the simulators take it."""

    def __init__(self, description: str | Mapping[str, Any] | Any) -> None:
        family, given = family_of("law", description, Surroundings())
        domains = swept_fields(family)
        for field in domains.keys() - given.keys():
            raise StudyError(f"law needs its {field}. Add it to the table of the distribution.")
        fields = (_one_number(f"law.{field}", given[field], x) for field, x in domains.items())
        self._label, self._distribution = label_of(description), distribution_of(family, *fields)

    def __repr__(self) -> str:
        return f"Law({self._label})"

    def moment(self, k: int) -> float:
        """Return the mean of the k-th power, for k up to 20. It is inf if the tail is too heavy."""
        with np.errstate(over="ignore"):
            return float(self._distribution.moment(_whole("k", k, limits.MOMENTS)))

    def cdf(self, x: ArrayLike) -> NDArray[np.float64]:
        """Return the chance of a time of at most ``x``, in the shape of ``x``."""
        try:
            law, times = self._distribution, np.asarray(x, float)
        except (TypeError, ValueError):
            raise StudyError(f"cdf takes a number or an array of them, not {x!r:.40}.") from None
        row = times.reshape(1, -1).clip(0)
        with np.errstate(all="ignore"):
            if isinstance(law, ErlangMixture):
                below = mixtures.sides(law, row).below
            else:
                below = 1 - tails.survival(law, row)
        return np.where(
            times >= 0, below.reshape(times.shape).clip(0, 1), 0 * np.abs(np.sign(times))
        )[()]

    def sample(self, n: int, seed: int = 0) -> NDArray[np.float64]:
        """Draw ``n`` independent times from the table that the simulators use."""
        key = np.array([_whole("seed", seed, 2**53)], np.uint64)
        numbers = np.arange(_whole("n", n, 10**9), dtype=np.uint64)
        return variates(self._distribution, branch(key, np.zeros(1, np.uint64), numbers))


def law(description: str | Mapping[str, Any] | Any) -> Law:
    """Return the distribution that a study would use for this description, with mean 1.

    The description is a name, a table with ``family``, or a frozen SciPy distribution.
    """
    return Law(description)
