"""How the errors of simulated metrics pass through the expressions that use them."""

from collections.abc import Mapping

import numpy as np

from sweep.engine.binding import by_class
from sweep.engine.simulation.estimators import Estimate
from sweep.engine.simulation.uncertain import REPLICATIONS, Uncertain, evaluated
from sweep.study.grid import Cells, cells_last
from sweep.study.request import Request

RANK = 3  # of a value at most: [class, time, cell]


def _with_every_axis(shifts: np.ndarray) -> np.ndarray:
    return shifts.reshape(len(shifts), *[1] * (1 + RANK - shifts.ndim), *shifts.shape[1:])


def named(request: Request, parameters: Cells, metrics: Mapping[str, Estimate]) -> Cells:
    """Return all that a derived value can name, with the cells last."""
    values = cells_last({name: each.value for name, each in metrics.items()})
    return cells_last(parameters) | by_class(request, values)


def derived(
    request: Request, parameters: Cells, metrics: Mapping[str, Estimate], cells: int
) -> dict[str, Estimate]:
    """Estimate the derived values. Passing on each replication's error keeps the correlations."""
    known = {name: Uncertain(x, {}) for name, x in named(request, parameters, metrics).items()}
    for metric, each in metrics.items():
        terms = np.concatenate([each.errors, each.extra_error[..., None]], -1)
        for name, part in by_class(request, {metric: np.moveaxis(terms.T, 0, -1)}).items():
            shifts = _with_every_axis(np.moveaxis(part, -1, 0))
            known[name].shifts.update({REPLICATIONS: shifts[:-1], metric: shifts[-1:]})

    count, found = next((each.errors.shape[-1] for each in metrics.values()), 1), {}
    for name, expression in request.links.derived:
        known[name] = result = evaluated(expression.tree, known)
        value, others = result.value + np.zeros(cells), dict(result.shifts)
        everywhere = np.zeros(_with_every_axis(value[None]).shape)
        errors = others.pop(REPLICATIONS, np.zeros((count, 1, 1, 1))) + everywhere
        extra_error = Uncertain(value, others).error + everywhere
        errors = np.moveaxis(errors.reshape(count, *value.shape), 0, -1)
        found[name] = Estimate(
            value.T, np.moveaxis(errors.T, 0, -1), extra_error.reshape(value.shape).T
        )
    return found
