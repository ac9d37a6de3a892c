"""Cells that an older cube holds already, found by the values of their parameters."""

import json
import warnings
from typing import Any, NamedTuple

import numpy as np
import zarr

from kernels.status import Status
from sweep.errors import StudyError
from sweep.storage.attributes import first_difference, plain, resolved_study
from sweep.storage.chunks import Stored
from sweep.storage.folder import Folder
from sweep.storage.metadata import damage
from sweep.storage.releases import redefined_since, warn_of_another_release
from sweep.storage.snapshot import Snapshot
from sweep.study.expressions.links import is_internal
from sweep.study.grid import Box, Results, Variable, shape_of
from sweep.study.laws.samples import SampledValues
from sweep.study.resolved import Study

# These keys of the record may differ between the two studies. The arrays that the new study needs
# are checked by name.
GRID = (
    "parameters",
    "method",
    "dimensions",
    "labels",
    "metrics",
    "gradients",
    "hessians",
    "elasticities",
)


class Known(NamedTuple):
    cells: np.ndarray  # This marks the cells of a box that the old cube holds.
    results: Results  # Each result has a first axis over all the box's cells, known or not.


def _texts(values: Any) -> np.ndarray:
    """Return choices as JSON text, so that those of two cubes can be compared."""
    return np.vectorize(lambda x: json.dumps(plain(x), sort_keys=True), otypes=[object])(values)


def _settings(record: dict[str, Any], study: Study) -> dict[str, Any]:
    """Return the parts of a study's record that must match for its cells to be reused.

    They include the values along any axis that a goal chooses from or a result spans.
    """
    axes, links = {*study.chosen_axes, *study.whole_dims}, study.request.links
    derived = dict((*links.derived, *links.reduced))
    listed = {
        name: entry
        for name, entry in (record["parameters"] | {"method": record["method"]}).items()
        if name in axes or (isinstance(entry, dict) and axes & set(entry.get("dims", ())))
    }
    along = [name for name, x in study.grid.coordinates.items() if axes & set(x.dims)]
    found = {key: value for key, value in record.items() if key not in GRID}
    labels = {
        name: record["labels"].get(name)
        for name in (*along, *axes, *(f"{x}_probability" for x in axes))
    }
    labels |= {"probability": record["labels"].get("probability")} if study.whole_dims else {}
    found |= {"parameters": listed, "labels": labels}
    # With a target error, every metric and derived value affects the number of replications.
    if study.simulates and study.simulate.has_a_target:
        return found | {"metrics": record["metrics"]}
    needed = {name: text for name, text in record.get("derived", {}).items() if name in derived}
    return found | {"derived": needed}


def _recorded(name: str, entry: Any, numeric: bool) -> Variable:
    dims = (name,) if isinstance(entry, list) else ()
    if isinstance(entry, dict) and "dims" in entry:
        dims, entry = tuple(entry["dims"]), entry["values"]
    values = np.array(entry, float) if numeric else _texts(np.array(entry, object))
    return Variable(dims, values)


class OldCube:
    """An older cube from which cells are copied, except those of pending or damaged chunks."""

    def __init__(self, folder: Folder, study: Study) -> None:
        stored = Stored(folder)
        self.stored, self.study = stored, study
        self.record = json.loads(stored.attributes["study"])
        # A label follows from its answer, so an earlier release need not have stored it.
        self.needed = {name: x for name, x in study.outputs.items() if x.dtype != "object"}
        lacking = [name for name in self.needed if name not in stored.arrays]
        there, here = (_settings(x, study) for x in (self.record, resolved_study(study)))
        difference = first_difference(there, here)
        problems = [
            *([difference] if difference else []),
            *(f"it has no {name}" for name in lacking),
            *(
                f"its release defined {x} differently"
                for x in redefined_since(stored.release, study)
            ),
        ]
        if problems:
            warnings.warn(
                f"reuse: no cell of {folder.name} can serve, since {problems[0]}.", stacklevel=2
            )
            self.sound = np.zeros(stored.plan.total, bool)
            return
        warn_of_another_release(stored, "Leave reuse out for a cube of one release.")
        snapshot, inspection = Snapshot(stored), stored.inspect()
        self.arrays: dict[str, Any] = dict(zarr.open_group(snapshot.store(), mode="r").arrays())
        self.sound = np.full(stored.plan.total, not inspection.broken_coordinates)
        self.sound[[*inspection.pending, *inspection.damaged]] = False
        if broken := [*inspection.broken_coordinates, *inspection.damaged.values()]:
            warnings.warn(
                f"reuse: {damage(folder, f'{broken[0]} cannot be read')} Until then, the cells "
                "that it lacks are computed.",
                stacklevel=2,
            )

    def _parameters(self, box: Box) -> dict[str, tuple[Variable, np.ndarray]]:
        """Map each parameter to its variable in the old cube and its values in a box of the new."""
        arrays, grid, found = self.arrays, self.study.grid, {}
        entries = self.record["parameters"] | {"method": self.record["method"]}
        for name, new in (grid.numbers | grid.choices).items():
            if set(self.study.chosen_axes) & set(new.dims) or is_internal(name):
                continue
            numeric, default = (
                name in grid.numbers,
                getattr(
                    self.study.numbers.get(name) or self.study.model.parameters.get(name),
                    "default",
                    None,
                ),
            )
            if numeric and name in arrays:
                old = Variable(tuple(arrays[name].metadata.dimension_names or ()), arrays[name])
            else:
                old = _recorded(name, entries.get(name, default), numeric)
            found[name] = (old, new.within(box) if numeric else _texts(new.within(box)))
        return found

    def _positions(
        self, dim: str, parameters: dict[str, tuple[Variable, np.ndarray]], box: Box
    ) -> np.ndarray:
        """Return the index of a box's cells along a dimension of the old cube, or -1 if absent."""
        import pandas as pd

        along = {name: each for name, each in parameters.items() if each[0].dims == (dim,)}
        numbers = self.study.grid.numbers
        sampled = any(
            name in numbers and isinstance(numbers[name].values, SampledValues) for name in along
        )
        # Cells match by position here, as when a longer Sobol sample starts with a shorter one.
        if dim in box and (sampled or not along or dim in self.study.whole_dims):
            index = np.arange(box[dim].start, box[dim].stop)
            index = np.where(index < self.stored.plan.sizes[dim], index, -1)
            return index.reshape([-1 if each == dim else 1 for each in box])
        if not along:
            return np.zeros([1] * len(box), int)
        wanted = np.broadcast_arrays(*(new for _, new in along.values()))
        rows = pd.MultiIndex.from_arrays(
            [
                old.values[...] + 0.0 if name in numbers else old.values
                for name, (old, _) in along.items()
            ]
        )
        first = np.flatnonzero(~rows.duplicated())
        index = rows[first].get_indexer(pd.MultiIndex.from_arrays([x.ravel() for x in wanted]))
        return np.append(first, -1)[index].reshape(wanted[0].shape)

    def known(self, box: Box) -> Known | None:
        try:
            return self._known(box) if self.sound.any() else None
        except StudyError:  # another run has replaced the old cube, so its cells are computed
            return None

    def _known(self, box: Box) -> Known | None:
        plan, shape, parameters = self.stored.plan, shape_of(box), self._parameters(box)
        at = {dim: self._positions(dim, parameters, box) for dim in plan.sizes}
        known, chunk = np.ones(shape, bool), np.zeros((), int)
        for (dim, index), count in zip(at.items(), plan.counts, strict=True):
            known &= index >= 0
            at[dim] = index.clip(0)
            chunk = chunk * count + at[dim] // plan.chunk[dim]
        known &= self.sound[chunk]

        def gathered(array: Any, dims: Any) -> np.ndarray:
            if isinstance(array, np.ndarray) or not dims:
                return np.asarray(np.asarray(array[...])[tuple(at[dim] for dim in dims)])
            used = [np.unique(at[dim]) for dim in dims]
            return array.oindex[tuple(used)][
                tuple(x.searchsorted(at[dim]) for x, dim in zip(used, dims, strict=True))
            ]

        for old, new in parameters.values():
            values = gathered(old.values, old.dims)
            # NaN matches NaN, since a field is NaN where the cell's distribution does not have it.
            known &= (values == new) | ((values != values) & (new != new))
        if not known.any():
            return None
        # Unknown cells borrow a known cell's index, since theirs may point into a damaged chunk.
        at = {dim: np.where(known, x, np.broadcast_to(x, shape)[known][0]) for dim, x in at.items()}
        results = {}
        for name, output in self.needed.items():
            extra = [self.study.extra_sizes[dim] for dim in output.extra]
            array, own = self.arrays[name], {x: at[x] for x in at if x not in output.lacks}
            values = (
                gathered(array, own)
                if self.sound.all() or not own
                else self._cell_by_cell(array, own)
            )
            values = np.broadcast_to(values, (*shape, *extra)).reshape(known.size, *extra)
            # Earlier releases stored answers in float32, which could round a label or overflow.
            if values.dtype == np.float32:
                exact = output.dtype is None or (values % 1 == 0) & (abs(values) < 2**24)
                known &= (exact & ~np.isinf(values)).reshape(*shape, -1).all(-1)
            results[name] = values.astype(float if values.dtype.kind == "f" else values.dtype)
        return Known(known.ravel() & self._as_if_fresh(box, results), results)

    def _as_if_fresh(self, box: Box, results: Results) -> np.ndarray:
        """Mark the cells whose old results are what a fresh run would give."""
        study, serves = self.study, np.ones(len(results["status"]), bool)
        # A bad status may come from an old variable that the new study does not have.
        if set(self.stored.outputs) - study.outputs.keys():
            serves &= results["status"] == Status.OK
        for each in study.repeats.values() if study.independent else ():
            serves &= each.flat(box) == 0
        if study.simulates:  # with fewer metrics, a formula may do where the old study simulated
            simulated = np.array([x.formula.simulates for x in study.cases])[
                study.case_index.flat(box)
            ]
            for name in study.request.metrics:
                serves &= simulated | ~results[f"{name}_se"].reshape(len(serves), -1).any(1)
        return serves

    @staticmethod
    def _cell_by_cell(array: Any, at: dict[str, np.ndarray]) -> np.ndarray:
        """Read only the chunks that hold these cells, which is slower but avoids damaged ones."""
        extra = array.shape[len(at) :]
        cells = [x.reshape(*x.shape, *[1] * len(extra)) for x in at.values()]
        return array.vindex[tuple(np.broadcast_arrays(*cells, *np.ix_(*map(np.arange, extra))))]
