"""Compute one box of the cube, from the study alone."""

import math
from dataclasses import replace

import jax
import numpy as np

from kernels.status import Status
from sweep.engine.devices import Runtime
from sweep.engine.evaluator import Evaluator
from sweep.engine.reducing import Reducer
from sweep.engine.reducing.frame import Frame, gravest
from sweep.engine.search.deciding import results_at_goal
from sweep.storage.reuse import Known
from sweep.study.chunking import Chunking
from sweep.study.expressions.links import is_internal
from sweep.study.grid import (
    CASE,
    STREAM,
    Box,
    Cells,
    Results,
    count_of,
    narrowed,
    put,
    shape_of,
    take,
)
from sweep.study.outputs import labelled_axes
from sweep.study.resolved import Study


def cells_of(study: Study, box: Box) -> Cells:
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


def _rows(units: np.ndarray, each: int) -> np.ndarray:
    return (each * units[:, None] + np.arange(each)).ravel()


def _of_single_cells(study: Study, cells: Cells, evaluate: Evaluator) -> Results:
    """Answers whose cells have the same cases are sought together, by the search that suits."""
    request, goal = study.request, study.request.goal
    if goal is None:
        return evaluate(request.of_single_cells(), cells, bool(request.links.reduced))
    options, positions = (
        math.prod(study.grid.sizes[x] for x in dims)
        for dims in (goal.listed_dims, goal.served_dims)
    )
    searching = replace(evaluate, cases=dict(enumerate(study.search_cases)))
    if CASE not in cells:
        return results_at_goal(study, goal, cells, searching, evaluate)
    kinds, kind = np.unique(
        cells[CASE].reshape(-1, options * positions), axis=0, return_inverse=True
    )
    results: Results = {}
    for number, cases in enumerate(kinds):
        which = np.flatnonzero(kind.ravel() == number)
        own = (replace(x, cases={n: x.cases[n] for n in cases}) for x in (searching, evaluate))
        part = results_at_goal(study, goal, take(cells, _rows(which, options * positions)), *own)
        put(results, len(kind) * positions, _rows(which, positions), part)
    return results


def _with_reductions(study: Study, frame: Frame, cells: Cells, evaluate: Evaluator) -> Results:
    """A cell takes on a fault of its baseline, or one that only a reduced value has."""
    request, results = study.request, _of_single_cells(study, cells, evaluate)
    if not request.links.reduced:
        return results
    if goal := request.goal:  # the parameters that the reported cells have
        options = math.prod(study.grid.sizes[dim] for dim in goal.listed_dims)
        served = math.prod(study.sizes[dim] for dim in goal.served_dims)
        cells = take(cells, _rows(options * np.arange(len(results["status"]) // served), served))
        answers = {
            name: results.get(goal.answer_name(name))
            for name in (*cells, *(x.name for x in goal.between_bounds))
        }
        cells |= {name: x for name, x in answers.items() if x is not None}
    visible = [name for name, _ in request.links.reduced if not is_internal(name)]
    request = request._replace(links=request.links.only([*visible, *request.values]))
    own = results["status"]
    results |= Reducer(frame, request, cells, results).reduced()
    all_ok = (own == Status.OK).reshape(-1, frame.positions).all(1).repeat(frame.positions)
    for name, expression in request.links.reduced:
        passes_on = all_ok | (expression.difference is not None and not study.outputs[name].lacks)
        passes_on &= results["status"] == Status.OK
        results["status"] = np.where(passes_on, results[f"{name}_status"], results["status"])
    return results


def _to_the_target(study: Study, frame: Frame, cells: Cells, evaluate: Evaluator) -> Results:
    """Give a group more replications while a reduced value misses the target for its error."""
    results, options = _with_reductions(study, frame, cells, evaluate), study.simulate
    names = [
        x
        for x, each in study.request.links.reduced
        if f"{x}_errors" in results and not each.difference
    ]
    count = len(results["status"])
    while options.has_a_target and names:
        missed = {
            name: (
                np.linalg.norm(results[f"{name}_errors"], axis=-1)
                > options.allowed_error(results[name])
            )
            .reshape(count, -1)
            .any(1)
            & (results[f"{name}_status"] == Status.OK)
            for name in names
        }
        groups = np.flatnonzero(np.any([*missed.values()], 0).reshape(-1, frame.positions).any(1))
        if not groups.size or options.replications >= options.most_replications:
            for name in (x for x in names if f"{x}_status" in study.outputs):
                results[f"{name}_status"][missed[name]] = Status.NOT_CONVERGED
            break
        options = options.model_copy(
            update={"replications": min(2 * options.replications, options.most_replications)}
        )
        part = take(cells, _rows(groups, count_of(cells) * frame.positions // count))
        more = _with_reductions(study, frame, part, replace(evaluate, options=options))
        put(results, count, _rows(groups, frame.positions), more)
    return results


def _by_groups(study: Study, box: Box, runtime: Runtime, known: Known | None) -> Results:
    """Return results in the shape of the box. The cells that belong together adjoin meanwhile."""
    goal, frame = study.request.goal, Frame.of(study, study.whole_dims)
    order = {dim: part for dim, part in box.items() if dim not in frame.whole} | study.grid.box(
        frame.whole
    )
    shared = study.grid.box(goal.served_dims if goal else ())
    wide = (
        {x: part for x, part in order.items() if x not in shared}
        | study.grid.box(study.chosen_axes)
        | shared
    )
    cells, count, evaluate = (
        cells_of(study, wide),
        math.prod(shape_of(box)),
        _evaluator(study, runtime),
    )
    if known is None or not known.cells.any():
        results = _to_the_target(study, frame, cells, evaluate)
    else:
        places = (
            np.arange(count)
            .reshape(shape_of(box))
            .transpose([list(box).index(x) for x in order])
            .ravel()
        )
        results = take(known.results, places)
        groups = np.flatnonzero(~known.cells[places].reshape(-1, frame.positions).all(1))
        if groups.size:
            part = take(cells, _rows(groups, count_of(cells) * frame.positions // count))
            fresh = _to_the_target(study, frame, part, evaluate)
            rows = _rows(groups, frame.positions)
            for name, values in results.items():
                values[rows] = fresh.get(name, 0)
    for name in study.outputs.keys() - results.keys() if goal else ():
        if name.endswith("_status"):  # of an answer
            by_answer = results["status"].reshape(-1, math.prod(shape_of(shared)))
            results[name] = gravest(by_answer, 1).repeat(by_answer.shape[1])
    results = _with_labels(study, results)
    axes = [list(order).index(dim) for dim in box]
    return {
        name: x.reshape(*shape_of(order), *x.shape[1:]).transpose(
            *axes, *range(len(axes), len(axes) + x.ndim - 1)
        )
        if x.ndim > 1 or axes
        else x.reshape(())
        for name, x in results.items()
        if name in study.outputs
    }


def _with_labels(study: Study, results: Results) -> Results:
    for dim in labelled_axes(study):
        labels = np.array([*map(str, study.grid.coordinates[dim].values), ""], object)
        positions = np.nan_to_num(results[f"optimal_{dim}"], nan=-1).astype(int)
        results[f"optimal_{dim}_label"] = labels[positions]
    return results


def evaluate(
    study: Study, plan: Chunking, box: Box, runtime: Runtime, known: Known | None = None
) -> Results:
    """Return every output of the study, within the box."""
    with jax.enable_x64(True), jax.numpy_rank_promotion("allow"), np.errstate(all="ignore"):
        if plan.column is not None and (known is None or not known.cells.any()):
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
