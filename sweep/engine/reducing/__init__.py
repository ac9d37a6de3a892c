"""The second stage of a study: values that span cells, from the results of single ones."""

import functools
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from kernels.status import Status
from sweep.engine.calculus import elasticity
from sweep.engine.reducing import errors
from sweep.engine.reducing.frame import Frame, gravest
from sweep.engine.reducing.jets import ChainRule, Jet
from sweep.engine.simulation.uncertain import REPLICATIONS, Uncertain, evaluated
from sweep.study.grid import Cells, Results, cells_last
from sweep.study.request import Request


class _Entry(NamedTuple):
    """One variable of the cube."""

    owner: str  # the reduced value that it is, or whose derivative or error it is
    name: str
    values: np.ndarray


class Reducer:
    """Works out the reduced values of a request. Its arrays lie in a `Frame`."""

    def __init__(self, frame: Frame, request: Request, cells: Cells, results: Results) -> None:
        self.frame, self.request, self.cells, self.results = frame, request, cells, results
        self.values = dict(request.links.reduced)
        used = dict.fromkeys(name for each in self.values.values() for name in each.names)
        self.inputs = [name for name in used if name not in self.values]
        self.status = frame.folded(results["status"])
        lengths = [
            x.shape[-1]
            for name, x in results.items()
            if name.endswith("_errors") and name.removesuffix("_errors") in used
        ]
        self.terms = max(lengths, default=0)  # 0 where nothing was simulated
        names = request.gradients
        pairs = [(names.index(a), names.index(b)) for a, b in request.pairs]
        self.chain_rule = ChainRule(frame, len(names), pairs, 0 if request.searching else np.nan)

    def dims_of(self, name: str) -> Collection[str]:
        return (
            self.frame.value_dims[name]
            if name in self.frame.value_dims
            else self.request.dims_of(name)
        )

    def _slope_names(self, name: str) -> list[str]:
        return [f"d_{name}_d_{p}" for p in self.request.gradients]

    def _curvature_names(self, name: str) -> list[str]:
        return [f"d2_{name}_d_{a}_d_{b}" for a, b in self.request.pairs]

    def _read(self, key: str, name: str) -> np.ndarray:
        return self.frame.folded(self.results[key], self.dims_of(name))

    def _uncertain(self, key: str, name: str) -> Uncertain:
        return errors.uncertain(self.frame, self.results, key, self.dims_of(name), self.terms)

    def _jets(self, shaken: bool = False, scaled: bool = False) -> dict[str, Jet]:
        """Return the jet of every reduced value, and of the values that they use.

        ``shaken`` adds a first axis, in each row of which one term of the errors moves the inputs.
        ``scaled`` takes each slope in the logarithm of its parameter, cell by cell.
        """

        def read(key: str, name: str) -> np.ndarray:
            if not shaken:
                return self._read(key, name)
            value, shifts = self._uncertain(key, name)
            return value + np.concatenate(
                [x for source, x in shifts.items() if source != errors.ANSWER]
            )

        levels = self._levels if scaled else [1] * len(self.request.gradients)
        known = {
            name: Jet(
                read(name, name),
                [
                    read(key, name) * x
                    for key, x in zip(self._slope_names(name), levels, strict=True)
                ],
                [read(key, name) for key in self._curvature_names(name)],
            )
            for name in self.inputs
        }
        for name, expression in self.values.items():
            known[name] = self.chain_rule.evaluated(expression.tree, known)
        return known

    @functools.cached_property
    def _levels(self) -> list[np.ndarray]:
        """Each gradient's parameter, by cell. It is the same in every step of a day."""
        given = self.request.links.with_parameters(cells_last(self.cells), np)
        rows = (np.atleast_2d(given[name]).mean(0) for name in self.request.gradients)
        return [self.frame.folded(row + np.zeros(self.status.size)) for row in rows]

    def _derivatives(self, shaken: bool) -> Iterator[_Entry]:
        """Yield each reduced value, and its derivatives."""
        jets = self._jets(shaken)
        for name in self.values:
            keys = (name, *self._slope_names(name), *self._curvature_names(name))
            arrays = (jets[name].value, *jets[name].slopes, *jets[name].curvatures)
            yield from (_Entry(name, key, x) for key, x in zip(keys, arrays, strict=True))
        if self.request.elasticities:
            jets = self._jets(shaken, scaled=True)
            for name in self.values:
                for parameter, slope in zip(self.request.gradients, jets[name].slopes, strict=True):
                    relative = elasticity(slope, 1, jets[name].value, np)
                    yield _Entry(name, f"elasticity_{name}_{parameter}", relative)

    def _errors(self, found: dict[str, np.ndarray]) -> Iterator[_Entry]:
        known = {name: self._uncertain(name, name) for name in self.inputs}
        operate = functools.partial(errors.operate, self.frame)
        for name, expression in self.values.items():
            known[name] = x = evaluated(expression.tree, known, operate)
            yield _Entry(name, f"{name}_se", np.asarray(x.error))
            if REPLICATIONS in x.shifts:
                yield _Entry(name, f"{name}_errors", x.shifts[REPLICATIONS])
        for name, key, shaken in self._derivatives(True) if self.request.gradients else ():
            if key != name:
                change = shaken - found[key] + np.zeros_like(self.status)[None]
                yield _Entry(name, f"{key}_se", np.sqrt((change**2).sum(0)))

    def _status_of(self, name: str) -> np.ndarray:
        """Return the gravest status among the cells that a value rests on."""
        frame, expression = self.frame, self.values[name]
        if difference := expression.difference:
            (compared,) = expression.names
            own = self._status_of(compared) if compared in self.values else self.status
            return np.where(own == Status.OK, frame.at_baseline(difference, own), own)
        crossed = self.request.links.dims_crossed([name]) & frame.whole.keys()
        return gravest(self.status, tuple(map(frame.axis, crossed)))

    def reduced(self, every_cell: bool = True) -> Results:
        """Return each value by cell or by group, with its derivatives, errors and status."""
        entries = list(self._derivatives(False))
        found = {each.name: each.values for each in entries}
        statuses = {name: self._status_of(name) for name in self.values}
        within = tuple(range(-len(self.frame.within), 0))
        for name, key, values in entries:
            if key == name or not self.values[name].difference:
                undefined = np.isnan(values + np.zeros_like(statuses[name]))
                undefined = undefined.any(within, keepdims=True)
                statuses[name] = np.where(
                    undefined & (statuses[name] == Status.OK),
                    np.int8(Status.INVALID),
                    statuses[name],
                )
        entries += self._errors(found) if self.terms else ()
        groups = len(self.status)
        return {
            key: self.frame.by_cell(x, self.dims_of(name), groups, every_cell)
            for name, key, x in entries
        } | {
            f"{name}_status": self.frame.by_cell(x, (), groups, every_cell)
            for name, x in statuses.items()
        }
