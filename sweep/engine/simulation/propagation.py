"""How the errors of simulated metrics pass through the expressions that use them."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from sweep.engine.binding import by_class
from sweep.engine.simulation.estimators import Estimate
from sweep.study.expressions.arithmetic import JUMPS, Tree, apply
from sweep.study.grid import Cells, cells_last
from sweep.study.resolved import Request

REPLICATIONS = "of the replications"
REACHES = (1.96, 3, 4)  # standard errors, at each of which an interval must hold across a jump
RANK = 3  # of a value at most: [class, time, cell]


class _Uncertain(NamedTuple):
    """A value with the cells last, and how far each independent source of error moves it."""

    value: np.ndarray
    shifts: dict[Hashable, np.ndarray]  # by [term, class, time, cell]; the squares add up

    @property
    def error(self) -> np.ndarray:
        return np.sqrt(sum((shift**2).sum(0) for shift in self.shifts.values()))

    def widened(self, error: np.ndarray) -> "_Uncertain":
        return self._replace(shifts=self.shifts | {object(): _with_every_axis(error[None])})


def _with_every_axis(shifts: np.ndarray) -> np.ndarray:
    return shifts.reshape(len(shifts), *[1] * (1 + RANK - shifts.ndim), *shifts.shape[1:])


def _change(before: np.ndarray, up: np.ndarray, down: np.ndarray) -> np.ndarray:
    """Take the larger side, so that neither a bend nor the edge of a domain hides an error."""
    rise, fall = np.where(up == before, 0, up - before), np.where(down == before, 0, before - down)
    return np.where((np.abs(fall) > np.abs(rise)) | np.isnan(rise), fall, rise)


def _through(operation: str, operands: list[_Uncertain]) -> _Uncertain:
    def shifted(source: Hashable, side: int) -> np.ndarray:
        return apply(operation, [x.value + side * x.shifts.get(source, 0) for x in operands], np)

    value = apply(operation, [x.value for x in operands], np)
    sources = dict.fromkeys(source for x in operands for source in x.shifts)
    return _Uncertain(value, {x: _change(value, shifted(x, 1), shifted(x, -1)) for x in sources})


def _across_a_jump(operation: str, x: _Uncertain) -> _Uncertain:
    """Size the error so that its intervals hold the rounded ends of the operand's intervals.

    As much of it as can be stays with the operand's own sources, which keeps the correlations.
    """
    value, error = apply(operation, [x.value], np), x.error
    ends = ([apply(operation, [x.value + s * z * error], np) for s in (1, -1)] for z in REACHES)
    reach = np.max([np.abs(_change(value, *e)) / z for z, e in zip(REACHES, ends, strict=True)], 0)
    kept = np.where(reach < error, reach / error, 1)
    rounded = _Uncertain(value, {source: kept * shift for source, shift in x.shifts.items()})
    return rounded.widened(np.sqrt(np.maximum(reach**2 - error**2, 0)))


def _beside_a_kink(chosen: _Uncertain, operands: list[_Uncertain]) -> _Uncertain:
    """An operand of `min` or `max` that lost by little may be the one that should have won."""
    gaps = (_through("-", [each, chosen]) for each in operands)
    excess = np.broadcast_arrays(*(gap.error - np.abs(gap.value) / REACHES[-1] for gap in gaps))
    return chosen.widened(np.fmax(np.fmax.reduce(excess), 0))


def _evaluated(tree: Tree, known: Mapping[str, _Uncertain]) -> _Uncertain:
    if not isinstance(tree, tuple):
        return known[tree] if isinstance(tree, str) else _Uncertain(np.array(tree), {})
    operation, operands = tree[0], [_evaluated(each, known) for each in tree[1:]]
    if operation in JUMPS and operands[0].shifts:
        return _across_a_jump(operation, operands[0])
    result = _through(operation, operands)
    return (
        _beside_a_kink(result, operands)
        if operation in ("min", "max") and result.shifts
        else result
    )


def named(request: Request, parameters: Cells, metrics: Mapping[str, Estimate]) -> Cells:
    """Return all that a derived value can name, with the cells last."""
    values = cells_last({name: each.value for name, each in metrics.items()})
    return cells_last(parameters) | by_class(request, values)


def derived(
    request: Request, parameters: Cells, metrics: Mapping[str, Estimate], cells: int
) -> dict[str, Estimate]:
    """Each replication's error goes through the expressions, which keeps the correlations."""
    known = {name: _Uncertain(x, {}) for name, x in named(request, parameters, metrics).items()}
    for metric, each in metrics.items():
        terms = np.concatenate([each.errors, each.doubt[..., None]], -1)
        for name, part in by_class(request, {metric: np.moveaxis(terms.T, 0, -1)}).items():
            shifts = _with_every_axis(np.moveaxis(part, -1, 0))
            known[name].shifts.update({REPLICATIONS: shifts[:-1], metric: shifts[-1:]})

    count, found = next((each.errors.shape[-1] for each in metrics.values()), 1), {}
    for name, expression in request.links.derived:
        known[name] = result = _evaluated(expression.tree, known)
        value, others = result.value + np.zeros(cells), dict(result.shifts)
        everywhere = np.zeros(_with_every_axis(value[None]).shape)
        errors = others.pop(REPLICATIONS, np.zeros((count, 1, 1, 1))) + everywhere
        doubt = _Uncertain(value, others).error + everywhere
        errors = np.moveaxis(errors.reshape(count, *value.shape), 0, -1)
        found[name] = Estimate(value.T, np.moveaxis(errors.T, 0, -1), doubt.reshape(value.shape).T)
    return found
