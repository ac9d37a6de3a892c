"""Gradients by central differences of fourth order, on common random numbers."""

from typing import NamedTuple

import numpy as np

from sweep.engine.binding import domains_of, within_domains
from sweep.engine.simulation.estimators import UNSHARED, Estimate, aligned
from sweep.engine.simulation.setup import Setup
from sweep.study.grid import Cells, cells_last, count_of, repeat

SHIFTS = np.array([-2, -1, 1, 2])
SLOPE = np.array([1, -8, 8, -1]) / 12
FOURTH_DIFFERENCE = np.array([1, -4, -4, 1])  # of changes from the centre
CLEARANCE = 4  # steps, between a cell and the edge of its domain or of stability
MOST_HALVINGS = 12
TOLERATED_BIAS = 0.02
LONGEST_STEP = 0.1001  # of a value; just over a parameter's own tenth, so that the two never tie
BIAS_OF_A_BEND = 0.6  # the most that a jump or a kink moves the slope, over the fourth difference


class Slope(NamedTuple):
    estimate: Estimate
    rough: np.ndarray  # the cells in which a bend gives it too large a bias


def _sound(setup: Setup, cells: Cells) -> np.ndarray:
    """Say which cells are valid and stable."""
    plan, parameters, valid = setup.simulation(cells)
    inside = within_domains(cells_last(parameters), domains_of(setup.case, setup.request), np).valid
    return valid & inside & ~plan.invalid() & ~plan.unstable()


def step_in(setup: Setup, cells: Cells, name: str) -> np.ndarray:
    """Return a step that moves no parameter more than the simulator allows, or 0 if none does."""
    setup = setup.near(cells)
    count, here = count_of(cells), setup.simulation(cells)
    level = np.abs(here.level(name))
    nudge = 1e-6 * np.where(level > 0, level, 1)
    there = setup.simulation(cells | {name: cells[name] + nudge})
    step = np.full(count, np.inf)
    for parameter in domains_of(setup.case, setup.request).keys() & here.parameters.keys():
        # Over time, a change may raise some steps and lower others.
        change = np.abs(there.parameters[parameter] - here.parameters[parameter])
        change = change.mean(1) if change.ndim == 2 else change
        smooth = here.plan.smooth_share(parameter) * np.abs(here.level(parameter))
        step = np.where(change > 0, np.minimum(step, smooth * nudge / change), step)
    step = np.nan_to_num(np.where(np.isinf(step), 100 * nudge, step), posinf=0)
    step = np.where(level > 0, np.minimum(step, LONGEST_STEP * level), step)
    for _ in range(MOST_HALVINGS):
        ends = (cells | {name: cells[name] + side * CLEARANCE * step} for side in (-1, 1))
        unsound = ~np.all([_sound(setup, end) for end in ends], 0) & (step > 0)
        if not unsound.any():
            return step
        step = np.where(unsound, step / 2, step)
    return np.where(unsound, 0, step)


def with_neighbours(cells: Cells, steps: dict[str, np.ndarray]) -> Cells:
    """Return each cell, followed by the points of its stencils."""
    width = 1 + len(SHIFTS) * len(steps)
    wide = repeat(cells, width)
    for i, (name, step) in enumerate(steps.items()):
        shifts = np.zeros(width)
        shifts[1 + i * len(SHIFTS) :][: len(SHIFTS)] = SHIFTS
        wide[name] = wide[name] + np.outer(step, shifts).ravel()
    return wide


def slope_of(points: Estimate, number: int, step: np.ndarray) -> Slope:
    """Return the slope along the stencil of this ``number``, from estimates by [cell, point, ...].

    The fourth difference vanishes where the stencil is exact, and passes its error at a jump or a
    kink. So the part of it that is no noise counts as bias.
    """
    stencil = slice(1 + number * len(SHIFTS), 1 + (number + 1) * len(SHIFTS))
    per_step = np.where(step > 0, 1 / step, np.nan)

    def combined(weights: np.ndarray) -> Estimate:
        changes = (x[:, stencil] - x[:, :1] for x in (points.value, points.errors))
        value, errors = (np.tensordot(x, weights, (1, 0)) for x in changes)
        return Estimate(value, errors, UNSHARED * points.extra_error[:, 0]).times(per_step)

    slope, bend = combined(SLOPE), combined(FOURTH_DIFFERENCE)
    rounding = 1e-5 * np.abs(points.value[:, 0]) * aligned(per_step, slope.value)  # of float32
    bias = BIAS_OF_A_BEND * np.maximum(np.abs(bend.value) - 3 * bend.standard_error - rounding, 0)
    rough = bias > np.maximum(2 * slope.standard_error, TOLERATED_BIAS * np.abs(slope.value))
    slope = slope._replace(extra_error=np.hypot(slope.extra_error, bias))
    return Slope(slope, rough.reshape(len(step), -1).any(1))
