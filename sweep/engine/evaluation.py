"""Compute one box of the cube, from the study alone."""

import math

import jax
import numpy as np

from sweep.engine.devices import Runtime
from sweep.engine.evaluator import Evaluator
from sweep.engine.groups import Groups
from sweep.engine.reducing.frame import Frame, gravest
from sweep.storage.reuse import Known
from sweep.study.chunking import Chunking
from sweep.study.grid import (
    CASE,
    STREAM,
    Box,
    Cells,
    Results,
    narrowed,
    shape_of,
    take,
)
from sweep.study.outputs import labelled_axes
from sweep.study.resolved import Study


def cells_of(study: Study, box: Box) -> Cells:
    """Return the parameters of every cell in a box, flat."""
    request = study.request
    cells = {
        name: each.flat(box)
        for name, each in study.grid.numbers.items()
        if set(each.dims) <= set(box)
    }
    if study.timetable:
        cells |= {name: values[None] for name, values in study.timetable.values.items()}
    cells |= {
        name: np.zeros(()) for name, _ in request.links.parameters if name in request.gradients
    }
    if study.independent:
        from sweep.engine.simulation.streams import streams_of

        cells[STREAM] = streams_of(study, box)
    if len(study.cases) > 1:
        cells[CASE] = np.broadcast_to(study.case_index.flat(box), math.prod(shape_of(box)))
    if not any(x.ndim == 1 for name, x in cells.items() if name not in (*study.fields, CASE)):
        cells["each cell"] = np.zeros(math.prod(shape_of(box)))  # something must give their number
    return cells


def _evaluator(study: Study, runtime: Runtime) -> Evaluator:
    return Evaluator(dict(enumerate(study.cases)), study.fields, study.simulate, runtime)


def _with_column(study: Study, plan: Chunking, name: str, box: Box, runtime: Runtime) -> Results:
    """Pass one parameter as a column, whose values share work within the kernel."""
    variable = study.grid.numbers[name]
    (dim,) = variable.dims
    others = {other: part for other, part in box.items() if other != dim}
    values = variable.values[box[dim]]
    ascending = np.argsort(values)
    column = np.pad(values[ascending], (0, plan.chunk[dim] - len(values)), mode="edge")
    results = _evaluator(study, runtime)(
        study.request, cells_of(study, others) | {name: column[None]}
    )
    unsorted = slice(len(values)) if (np.diff(values) > 0).all() else np.argsort(ascending)
    shape = (*shape_of(others), len(values))
    return {
        key: np.moveaxis(x[:, unsorted].reshape(shape), -1, list(box).index(dim))
        for key, x in results.items()
    }


def _with_statuses_of_answers(study: Study, results: Results) -> Results:
    """Give each answer the gravest status among the cells that it serves."""
    if (goal := study.request.goal) is None:
        return results
    names = [x for x in study.outputs if x.endswith("_status") and x not in results]
    by_answer = results["status"].reshape(-1, math.prod(study.sizes[x] for x in goal.served_dims))
    return results | {x: gravest(by_answer, 1).repeat(by_answer.shape[1]) for x in names}


def _by_groups(study: Study, box: Box, runtime: Runtime, known: Known | None) -> Results:
    """Return results in the shape of the box. They are computed in the order of their groups."""
    goal, frame, grid = study.request.goal, Frame.of(study, study.whole_dims), study.grid
    grouped = {dim: part for dim, part in box.items() if dim not in frame.whole}
    grouped |= grid.box(frame.whole)
    served = grid.box(goal.served_dims if goal else ())
    outer = {dim: part for dim, part in grouped.items() if dim not in served}
    cells = cells_of(study, outer | grid.box(study.chosen_axes) | served)
    groups = Groups(study, frame, cells, _evaluator(study, runtime))
    if known is None:
        results = groups.results()
    else:
        places = _reordered(np.arange(len(known.cells)), box, grouped).ravel()
        results = groups.completing(take(known.results, places), known.cells[places])
    results = _with_labels(study, _with_statuses_of_answers(study, results))
    return {
        name: _reordered(x, grouped, box) for name, x in results.items() if name in study.outputs
    }


def _reordered(values: np.ndarray, box: Box, new: Box) -> np.ndarray:
    """Unfold an array by [cell of the box, ...], with the dimensions in the order of ``new``."""
    unfolded = values.reshape((*shape_of(box), *values.shape[1:]))
    return unfolded.transpose([*map(list(box).index, new), *range(len(box), unfolded.ndim)])


def _with_labels(study: Study, results: Results) -> Results:
    """Add the name of each option that an optimum has chosen."""
    for dim in labelled_axes(study):
        labels = np.array([*map(str, study.grid.coordinates[dim].values), ""], object)
        positions = np.nan_to_num(results[f"optimal_{dim}"], nan=-1).astype(int)
        results[f"optimal_{dim}_label"] = labels[positions]
    return results


def evaluate(
    study: Study, plan: Chunking, box: Box, runtime: Runtime, known: Known | None = None
) -> Results:
    """Return every output of the study, within the box. ``known`` cells are only copied."""
    known = known if known is not None and known.cells.any() else None
    with jax.enable_x64(True), jax.numpy_rank_promotion("allow"), np.errstate(all="ignore"):
        if plan.column is not None and known is None:
            results = _with_column(study, plan, plan.column, box, runtime)
        else:
            results = _by_groups(study, box, runtime, known)
    shaped = {}
    for name, output in study.outputs.items():
        shape = (*shape_of(box), *(study.extra_sizes[dim] for dim in output.extra))
        # What a formula does not give is a standard error, or a count of replications.
        values = results[name].reshape(shape) if name in results else np.zeros(shape)
        shaped[name] = values[(*(0 if dim in output.lacks else slice(None) for dim in box), ...)]
    return narrowed(shaped, {name: x.dtype or study.dtype for name, x in study.outputs.items()})
