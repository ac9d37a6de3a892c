"""How well a least-squares fit knows its parameters, and which of them it cannot tell apart."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

FLAT = 1e-7  # a singular value under this share of the largest marks a flat direction
INVOLVED = 1e-3  # a parameter with a greater component along a flat direction is confounded


class Uncertainty(NamedTuple):
    errors: np.ndarray  # inf for a parameter that the data do not fix
    correlation: np.ndarray
    freedom: float  # the degrees of freedom of the errors; inf if the noise was given
    confounded: list[list[int]]  # groups of parameters that can offset each other


def uncertainty_of(
    slopes: np.ndarray,
    slope_errors: np.ndarray,
    residuals: np.ndarray,
    noise_known: np.ndarray,
    simulated: np.ndarray,
) -> Uncertainty:
    """Return a fit's errors. Each array has a row for each measurement, in units of its noise.

    Where the noise is not known, it is read from the residuals in two ways: as equal in all rows,
    and as each row's own (MacKinnon and White's HC3). The larger error counts. A simulation's rows
    share their draws, so their ``simulated`` errors are added as if fully correlated.
    """
    size = slopes.shape[1]
    scale = np.linalg.norm(slopes, axis=0)
    scale = np.where(scale > 0, scale, 1)
    left, singular, right = np.linalg.svd(
        np.vstack([slopes / scale, np.zeros((size, size))]), full_matrices=False
    )
    blur = 3 * np.linalg.norm(slope_errors / scale @ np.abs(right).T, axis=0)
    firm = singular > np.maximum(FLAT * singular[0], blur)
    left = left[: len(slopes), firm]
    response = (right[firm].T / singular[firm]) @ left.T / scale[:, None]  # by [parameter, row]
    leverage, unknown = (left**2).sum(1), ~noise_known
    freedom = (1 - leverage[unknown]).sum() if unknown.any() else np.inf
    pooled = (residuals[unknown] ** 2).sum() / freedom if freedom > 1e-6 else np.nan
    per_row = np.where(leverage < 0.99, (residuals / (1 - leverage)) ** 2, pooled)
    covariance, robust = (
        (response * np.where(unknown, x, 1)) @ response.T for x in (pooled, per_row)
    )
    errors = np.sqrt(
        np.maximum(covariance.diagonal(), robust.diagonal()) + (np.abs(response) @ simulated) ** 2
    )

    # The cap ensures that each flat direction names a parameter, however noisy the slopes are.
    least = min(INVOLVED**2 + blur.max() ** 2, 0.5 / size)
    linked = np.abs(right[~firm].T @ right[~firm]) > least
    loose, group = linked.diagonal(), connected_components(linked)[1]
    groups = [np.flatnonzero(loose & (group == x)).tolist() for x in np.unique(group[loose])]
    unit_covariance = response @ response.T
    deviations = np.where(loose, np.nan, np.sqrt(unit_covariance.diagonal()))
    return Uncertainty(
        np.where(loose, np.inf, errors),
        unit_covariance / np.outer(deviations, deviations),
        freedom,
        groups,
    )
