"""A constrained minimum in the unit cube, for many cells at once.

The constraints enter by the augmented Lagrangian of Powell, Hestenes and Rockafellar. Each step is
Newton's, on the variables that no bound holds, within a radius that shrinks when a step fails.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

MOST_STEPS = 300
SETTLED = 1e-10  # a step in the unit cube
MERGED = 0.03  # the distance at which two starts count as one
INSIDE = 1e-11  # how far within its constraints an answer is put
FIRST_PENALTY, LAST_PENALTY = 30.0, 1e13


class Taylor(NamedTuple):
    """Of the objective and then each margin, which must not be negative."""

    values: np.ndarray  # by [cell, function]; NaN where a system cannot run
    slopes: np.ndarray  # by [cell, function, variable]
    curvatures: np.ndarray


class Minimum(NamedTuple):
    x: np.ndarray
    objective: np.ndarray
    active: np.ndarray  # the constraints that hold it
    feasible: np.ndarray
    converged: np.ndarray


def _merit(at: Taylor, multipliers: np.ndarray, penalty: np.ndarray) -> Taylor:
    pull = np.maximum(multipliers - penalty[:, None] * (at.values[:, 1:] - INSIDE), 0)
    weights = np.column_stack([np.ones(len(pull)), -pull])
    normals = at.slopes[:, 1:] * (pull > 0)[..., None]
    return Taylor(
        at.values[:, 0] + (pull**2 - multipliers**2).sum(1) / (2 * penalty),
        np.einsum("cf,cfi->ci", weights, at.slopes),
        np.einsum("cf,cfij->cij", weights, at.curvatures)
        + penalty[:, None, None] * normals.swapaxes(1, 2) @ normals,
    )


def _newton_step(x: np.ndarray, merit: Taylor) -> tuple[np.ndarray, np.ndarray]:
    """Downhill even where the merit is not convex; and its least curvature."""
    free = ~(((x <= 0) & (merit.slopes > 0)) | ((x >= 1) & (merit.slopes < 0)))
    curvatures = np.where(free[:, None] & free[..., None], merit.curvatures, np.eye(x.shape[1]))
    sizes, axes = np.linalg.eigh(np.nan_to_num(curvatures))
    along = np.einsum("cij,ci->cj", axes, merit.slopes * free) / np.maximum(np.abs(sizes), 1e-12)
    return -np.einsum("cij,cj->ci", axes, along) * free, sizes[:, 0]


def minimize(
    expand: Callable[[np.ndarray, np.ndarray], Taylor], start: np.ndarray, problem: np.ndarray
) -> Minimum:
    """``expand`` takes the numbers of some cells, and a point for each.

    Neighbouring cells may be starts for one ``problem``. Where they meet, the first goes on alone.
    """
    count, x = len(start), start.copy()
    raw = expand(np.arange(count), x)
    scale = np.linalg.norm(raw.slopes, axis=-1) + 0.1 * np.linalg.norm(
        raw.curvatures, axis=(-2, -1)
    )
    scale[:, 1:] = np.maximum(scale[:, 1:], np.abs(raw.values[:, 1:]))
    scale = np.where(scale > 0, scale, 1)

    def scaled(at: Taylor, cells: np.ndarray) -> Taylor:
        return Taylor(
            *(z / scale[cells].reshape(*at.values.shape, *[1] * (z.ndim - 2)) for z in at)
        )

    now = scaled(raw, np.arange(count))
    multipliers, penalty = np.zeros_like(now.values[:, 1:]), np.full(count, FIRST_PENALTY)
    radius, last_gap = np.full(count, 0.25), np.full(count, np.inf)
    converged, cells = np.zeros(count, bool), np.flatnonzero(np.isfinite(now.values).all(1))
    for _ in range(MOST_STEPS):
        for back in range(1, 4):
            other = np.maximum(cells - back, 0)
            met = (
                (problem[cells] == problem[other])
                & (other < cells)
                & (np.abs(x[cells] - x[other]).max(1) < MERGED)
            )
            now.values[cells[met], 0], cells = np.inf, cells[~met]
        here = Taylor(*(z[cells] for z in now))
        step, _ = _newton_step(x[cells], _merit(here, multipliers[cells], penalty[cells]))
        length = np.minimum(np.abs(step).max(1, initial=0), radius[cells])
        margins = here.values[:, 1:] - INSIDE
        gap = np.abs(np.minimum(margins, multipliers[cells] / penalty[cells, None])).max(
            1, initial=0
        )

        # Near the minimum of one merit, the multipliers move on to the next.
        near = length <= np.maximum(0.1 * np.minimum(gap, 0.1), SETTLED)
        moved = cells[near]
        multipliers[moved] = np.maximum(
            multipliers[moved] - penalty[moved, None] * margins[near], 0
        )
        slow = (gap[near] > 0.02 * last_gap[moved]) & (gap[near] > INSIDE / 2)
        penalty[moved] *= np.where(slow, 10, 1)
        last_gap[moved], radius[moved] = (
            gap[near],
            np.maximum(radius[moved], 10 * np.minimum(gap[near], 0.02)),
        )
        merit = _merit(here, multipliers[cells], penalty[cells])
        step, least = _newton_step(x[cells], merit)
        done = (length <= SETTLED) & (gap <= INSIDE / 2)
        converged[cells[done]] = ((least > 1e-9) & (np.abs(step).max(1) < 1e-6))[done]
        going = ~done & (penalty[cells] < LAST_PENALTY)
        cells, step, before = cells[going], step[going], merit.values[going]
        if not cells.size:
            break

        full = np.abs(step).max(1)
        length = np.minimum(full, radius[cells])
        trial = np.clip(x[cells] + step * np.where(full > 0, length / full, 0)[:, None], 0, 1)
        there = scaled(expand(cells, trial), cells)
        after = _merit(there, multipliers[cells], penalty[cells]).values
        better = (after <= before + 1e-13 * (1 + np.abs(before))) & np.isfinite(there.slopes).all(
            (1, 2)
        )
        x[cells[better]] = trial[better]
        for kept, new in zip(now, there, strict=True):
            kept[cells[better]] = new[better]
        radius[cells] = np.where(
            better, np.maximum(radius[cells], np.minimum(2 * length, 0.5)), length / 4
        )
    feasible = (now.values[:, 1:] >= 0).all(1) & np.isfinite(now.values[:, 0])
    return Minimum(x, now.values[:, 0] * scale[:, 0], multipliers > 0, feasible, converged)
