"""Compute one box of the cube, from the study alone."""

import math

import jax
import numpy as np

from sweep.engine.devices import Runtime
from sweep.engine.evaluator import Evaluator, named_values
from sweep.engine.search.scan import best_position, usable
from sweep.engine.search.seeker import concluded
from sweep.engine.search.seeking import seek
from sweep.engine.search.sureness import Candidates, with_answer_errors
from sweep.storage.reuse import Known
from sweep.study.chunking import Plan
from sweep.study.goals import Goal
from sweep.study.grid import STREAM, Box, Cells, Results, count_of, narrowed, shape_of, take
from sweep.study.laws.families import fields_among
from sweep.study.resolved import Request, Study
from sweep.study.schema import Simulate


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
    if not any(x.ndim == 1 for name, x in cells.items() if name not in study.fields):
        cells["each cell"] = np.zeros(math.prod(shape_of(box)))  # something must give their number
    return cells


def own_cells(study: Study, number: int, cells: Cells) -> Cells:
    """Without the fields of the distributions that a case does not have."""
    links = study.request.links
    unused = study.fields - fields_among(dict(study.cases[number].choices)).keys()
    unused -= {name for _, each in (*links.parameters, *links.derived) for name in each.names}
    return {name: values for name, values in cells.items() if name not in unused}


def _by_case(
    study: Study,
    request: Request,
    index: np.ndarray,
    cells: Cells,
    runtime: Runtime,
    options: Simulate | None = None,
    keep_errors: bool = False,
) -> Results:
    def of_case(number: int, cells: Cells) -> Results:
        evaluate = Evaluator(study.cases[number], options or study.simulate, runtime)
        cells = own_cells(study, number, cells)
        if request.goal is None:
            return evaluate(request, cells, keep_errors)
        return seek(evaluate, request, request.goal, cells)

    if len(study.cases) == 1:
        return of_case(0, cells)
    count = count_of(cells)
    results: Results = {}
    for number in np.unique(index):
        which = np.flatnonzero(np.broadcast_to(index, count) == number)
        for name, values in of_case(number, take(cells, which)).items():
            # What a formula does not give is a standard error or a count of replications: 0.
            results.setdefault(name, np.zeros((count, *values.shape[1:]), values.dtype))[which] = (
                values
            )
    return results


def _with_column(study: Study, plan: Plan, name: str, box: Box, runtime: Runtime) -> Results:
    """Pass one parameter as a column, whose values share work within the kernel."""
    variable = study.grid.numbers[name]
    (dim,) = variable.dims
    others = {other: part for other, part in box.items() if other != dim}
    values = variable.values[box[dim]]
    ascending = np.argsort(values)
    column = np.pad(values[ascending], (0, plan.chunk[dim] - len(values)), mode="edge")
    cells = cells_of(study, others) | {name: column[None]}
    results = _by_case(study, study.request, study.case_index.flat(others), cells, runtime)
    unsorted = slice(len(values)) if (np.diff(values) > 0).all() else np.argsort(ascending)
    shape = (*shape_of(others), len(values))
    return {
        key: np.moveaxis(x[:, unsorted].reshape(shape), -1, list(box).index(dim))
        for key, x in results.items()
    }


def _best_along(
    study: Study, goal: Goal, box: Box, runtime: Runtime, wanted: np.ndarray | None
) -> Results:
    request, axis = study.request, goal.search.name
    options, wide = study.grid.sizes[axis], {**box, axis: slice(0, study.grid.sizes[axis])}
    cells = cells_of(study, wide)
    index = np.broadcast_to(study.case_index.flat(wide), count_of(cells))
    if wanted is not None:
        cells, index = take(cells, wanted.repeat(options)), index[wanted.repeat(options)]
    settings = study.simulate.model_copy(update={"target_se": None})
    listed = [name for name, each in study.grid.numbers.items() if axis in each.dims]
    followers = request.derived_from(listed) if study.simulates else ()
    scores = _by_case(
        study, request.scoring(followers), index, cells, runtime, settings, keep_errors=True
    )
    values = named_values(request, cells, scores)
    score = np.where(goal.margin(values) >= 0, goal.score(values), -np.inf)
    position, status = best_position(usable(score, scores["status"]).reshape(-1, options))

    chosen = options * np.arange(len(position)) + position
    fresh = Evaluator(study.cases[0], study.simulate, runtime).afresh().options
    results = _by_case(
        study, request._replace(goal=None), index[chosen], take(cells, chosen), runtime, fresh
    )
    results |= {goal.answer(name): x[chosen] for name, x in cells.items() if x.ndim == 1}
    labels = study.grid.coordinates.get(axis)
    numeric = labels is not None and labels.values.dtype.kind in "iuf"
    names = 1.0 * (labels.values if labels and numeric else np.arange(options))
    results[goal.answer()] = names[position]
    if study.simulates:
        among = np.tile(names, (len(position), 1))
        tried = Candidates(cells, scores, among, position)
        results = with_answer_errors(results, request, goal, tried, followers)
    return concluded(results, status)


def evaluate(
    study: Study, plan: Plan, box: Box, runtime: Runtime, known: Known | None = None
) -> Results:
    """Every output of the study, shaped as the box and then its extra dimensions."""
    goal, wanted = (
        study.request.goal,
        None if known is None or not known.cells.any() else ~known.cells,
    )
    with jax.enable_x64(True), jax.numpy_rank_promotion("allow"), np.errstate(all="ignore"):
        if wanted is not None and not wanted.any():
            results = {}
        elif plan.column is not None and wanted is None:
            results = _with_column(study, plan, plan.column, box, runtime)
        elif goal is not None and study.chosen_axis:
            results = _best_along(study, goal, box, runtime, wanted)
        else:
            cells, index = cells_of(study, box), study.case_index.flat(box)
            if wanted is not None:
                cells, index = take(cells, wanted), index[wanted] if index.ndim else index
            results = _by_case(study, study.request, index, cells, runtime)
        shaped = {}
        for name, output in study.outputs.items():
            shape = (*shape_of(box), *(study.extra_sizes[dim] for dim in output.extra))
            values = results.get(name, np.zeros(()))
            if known is not None and wanted is not None:
                known.results[name][wanted], values = values, known.results[name]
            shaped[name] = values.reshape(shape) if values.ndim else np.zeros(shape)
    return narrowed(shaped, {name: x.dtype or study.dtype for name, x in study.outputs.items()})
