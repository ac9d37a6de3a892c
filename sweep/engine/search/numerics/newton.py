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
    """Some functions to second order: the objective, and then margins that must not be negative."""

    values: np.ndarray  # by [cell, function]; NaN where a system cannot run
    slopes: np.ndarray  # by [cell, function, variable]
    curvatures: np.ndarray  # by [cell, function, variable, variable]

    @property
    def objective(self) -> np.ndarray:
        return self.values[:, 0]

    @property
    def margins(self) -> np.ndarray:
        return self.values[:, 1:]

    def at(self, cells: np.ndarray) -> "Taylor":
        return Taylor(self.values[cells], self.slopes[cells], self.curvatures[cells])

    def over(self, scale: np.ndarray) -> "Taylor":
        """Divide each function by its scale, which is by [cell, function]."""
        return Taylor(
            self.values / scale,
            self.slopes / scale[..., None],
            self.curvatures / scale[..., None, None],
        )


# From the numbers of some cells and a point for each, to the functions there.
Expand = Callable[[np.ndarray, np.ndarray], Taylor]


class Minimum(NamedTuple):
    x: np.ndarray
    objective: np.ndarray
    active: np.ndarray  # the constraints that hold it
    feasible: np.ndarray
    converged: np.ndarray


class _Lagrangian(NamedTuple):
    """The one function that a step goes down, by [cell, ...]."""

    value: np.ndarray
    slopes: np.ndarray
    curvatures: np.ndarray


class _Step(NamedTuple):
    move: np.ndarray  # by [cell, variable]
    least_curvature: np.ndarray

    @property
    def length(self) -> np.ndarray:
        return np.abs(self.move).max(1, initial=0)


def _newton_step(x: np.ndarray, at: _Lagrangian) -> _Step:
    """Use the size of each curvature, so that a step leads downhill even where one is negative."""
    free = ~(((x <= 0) & (at.slopes > 0)) | ((x >= 1) & (at.slopes < 0)))
    curvatures = np.where(free[:, None] & free[..., None], at.curvatures, np.eye(x.shape[1]))
    sizes, axes = np.linalg.eigh(np.nan_to_num(curvatures))
    along = np.einsum("cij,ci->cj", axes, at.slopes * free) / np.maximum(np.abs(sizes), 1e-12)
    return _Step(-np.einsum("cij,cj->ci", axes, along) * free, sizes[:, 0])


def _scales(at: Taylor) -> np.ndarray:
    """Return how much each function changes across the cube, so that all weigh about the same."""
    scale = np.linalg.norm(at.slopes, axis=-1) + 0.1 * np.linalg.norm(at.curvatures, axis=(-2, -1))
    scale[:, 1:] = np.maximum(scale[:, 1:], np.abs(at.margins))
    return np.where(scale > 0, scale, 1)


class _Descent:
    """The state of every cell. Each method works on the numbers of those that are still going."""

    def __init__(self, expand: Expand, start: np.ndarray) -> None:
        count, self.expand, self.x = len(start), expand, start.copy()
        first = expand(np.arange(count), self.x)
        self.scale = _scales(first)
        self.now = first.over(self.scale)
        self.multipliers = np.zeros_like(self.now.margins)
        self.penalty, self.radius = np.full(count, FIRST_PENALTY), np.full(count, 0.25)
        self.last_gap, self.converged = np.full(count, np.inf), np.zeros(count, bool)

    def _lagrangian(self, at: Taylor, cells: np.ndarray) -> _Lagrangian:
        multipliers, penalty = self.multipliers[cells], self.penalty[cells]
        pull = np.maximum(multipliers - penalty[:, None] * (at.margins - INSIDE), 0)
        weights = np.column_stack([np.ones(len(pull)), -pull])
        normals = at.slopes[:, 1:] * (pull > 0)[..., None]
        return _Lagrangian(
            at.objective + (pull**2 - multipliers**2).sum(1) / (2 * penalty),
            np.einsum("cf,cfi->ci", weights, at.slopes),
            np.einsum("cf,cfij->cij", weights, at.curvatures)
            + penalty[:, None, None] * normals.swapaxes(1, 2) @ normals,
        )

    def without_twins(self, cells: np.ndarray, problem: np.ndarray) -> np.ndarray:
        """Drop each start that has come close to an earlier one of the same problem."""
        for back in range(1, 4):
            other = np.maximum(cells - back, 0)
            close = np.abs(self.x[cells] - self.x[other]).max(1) < MERGED
            met = (problem[cells] == problem[other]) & (other < cells) & close
            self.now.values[cells[met], 0] = np.inf  # An infinite objective never wins.
            cells = cells[~met]
        return cells

    def move_multipliers(self, cells: np.ndarray) -> np.ndarray:
        """Go on to the next Lagrangian where this one is near its minimum. Say which are done."""
        here = self.now.at(cells)
        step = _newton_step(self.x[cells], self._lagrangian(here, cells))
        length, margins = np.minimum(step.length, self.radius[cells]), here.margins - INSIDE
        slack = np.minimum(margins, self.multipliers[cells] / self.penalty[cells, None])
        gap = np.abs(slack).max(1, initial=0)  # it is 0 where the multipliers are right
        near = length <= np.maximum(0.1 * np.minimum(gap, 0.1), SETTLED)
        moved, new_gap = cells[near], gap[near]
        self.multipliers[moved] = np.maximum(
            self.multipliers[moved] - self.penalty[moved, None] * margins[near], 0
        )
        slow = (new_gap > 0.02 * self.last_gap[moved]) & (new_gap > INSIDE / 2)
        self.penalty[moved] *= np.where(slow, 10, 1)
        self.last_gap[moved] = new_gap
        self.radius[moved] = np.maximum(self.radius[moved], 10 * np.minimum(new_gap, 0.02))
        return (length <= SETTLED) & (gap <= INSIDE / 2)

    def _try(self, cells: np.ndarray, step: _Step, before: np.ndarray) -> None:
        """Keep a step that lowers the Lagrangian from ``before``, or else shrink the radius."""
        radius = self.radius[cells]
        length = np.minimum(step.length, radius)
        share = np.where(step.length > 0, length / step.length, 0)
        trial = np.clip(self.x[cells] + step.move * share[:, None], 0, 1)
        there = self.expand(cells, trial).over(self.scale[cells])
        better = self._lagrangian(there, cells).value <= before + 1e-13 * (1 + np.abs(before))
        better &= np.isfinite(there.slopes).all((1, 2))
        self.x[cells[better]] = trial[better]
        for kept, new in zip(self.now, there, strict=True):
            kept[cells[better]] = new[better]
        wider = np.maximum(radius, np.minimum(2 * length, 0.5))
        self.radius[cells] = np.where(better, wider, length / 4)

    def advance(self, cells: np.ndarray) -> np.ndarray:
        """Take one step, and return the cells that go on."""
        done = self.move_multipliers(cells)
        here = self._lagrangian(self.now.at(cells), cells)
        step = _newton_step(self.x[cells], here)
        self.converged[cells[done]] = ((step.least_curvature > 1e-9) & (step.length < 1e-6))[done]
        going = ~done & (self.penalty[cells] < LAST_PENALTY)
        if going.any():
            self._try(cells[going], _Step(*(x[going] for x in step)), here.value[going])
        return cells[going]

    def minimum(self) -> Minimum:
        now = self.now
        return Minimum(
            x=self.x,
            objective=now.objective * self.scale[:, 0],
            active=self.multipliers > 0,
            feasible=(now.margins >= 0).all(1) & np.isfinite(now.objective),
            converged=self.converged,
        )


def minimize(expand: Expand, start: np.ndarray, problem: np.ndarray) -> Minimum:
    """Return the local minimum that each start leads to.

    Neighbouring cells may be starts for one ``problem``. Where they meet, the first goes on alone.
    """
    descent = _Descent(expand, start)
    cells = np.flatnonzero(np.isfinite(descent.now.values).all(1))
    for _ in range(MOST_STEPS):
        cells = descent.advance(descent.without_twins(cells, problem))
        if not cells.size:
            break
    return descent.minimum()
