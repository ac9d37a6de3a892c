"""Results for cells that belong together, since one answer or one reduced value spans them.

The cells of such a group adjoin. Where a goal chooses among listed options, a group holds its cells
once for each option, and its results hold only those of the chosen one.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from kernels.status import Status
from sweep.engine.evaluator import Evaluator
from sweep.engine.reducing import Reducer
from sweep.engine.reducing.frame import Frame
from sweep.engine.search.deciding import results_at_goal
from sweep.study.expressions.links import is_internal
from sweep.study.goals import Goal
from sweep.study.grid import CASE, Cells, Results, put, take
from sweep.study.resolved import Study


def _rows(blocks: np.ndarray, length: int) -> np.ndarray:
    """Return the rows of these blocks, in an array whose blocks all have this length."""
    return (length * blocks[:, None] + np.arange(length)).ravel()


@dataclass(frozen=True)
class Groups:
    """Some whole groups of a study, and the evaluator that gives their single cells."""

    study: Study
    frame: Frame
    cells: Cells
    evaluate: Evaluator

    @property
    def _options(self) -> int:
        return math.prod(self.study.grid.sizes[dim] for dim in self.study.chosen_axes)

    def _served_by_an_answer(self, goal: Goal) -> int:
        return math.prod(self.study.grid.sizes[dim] for dim in goal.served_dims)

    def _at_goal(self, goal: Goal) -> Results:
        """Search for each answer. Those whose cells have the same cases are sought together."""
        study, cells, served = self.study, self.cells, self._served_by_an_answer(goal)
        searching = replace(self.evaluate, cases=dict(enumerate(study.search_cases)))
        if CASE not in cells:
            return results_at_goal(study, goal, cells, searching, self.evaluate)
        by_answer = cells[CASE].reshape(-1, self._options * served)
        kinds, kind = np.unique(by_answer, axis=0, return_inverse=True)
        results: Results = {}
        for number, cases in enumerate(kinds):
            answers = np.flatnonzero(kind.ravel() == number)
            evaluators = (x.of_cases(cases) for x in (searching, self.evaluate))
            part = take(cells, _rows(answers, self._options * served))
            found = results_at_goal(study, goal, part, *evaluators)
            put(results, len(kind) * served, _rows(answers, served), found)
        return results

    def _reported_cells(self, goal: Goal, results: Results) -> Cells:
        """Return the parameters at which a goal's results were computed."""
        served = self._served_by_an_answer(goal)
        first_options = self._options * np.arange(len(results["status"]) // served)
        cells = take(self.cells, _rows(first_options, served))
        answers = {x: goal.answer_name(x) for x in (*cells, *(x.name for x in goal.between_bounds))}
        return cells | {name: results[x] for name, x in answers.items() if x in results}

    def _with_reduced_values(self, cells: Cells, results: Results) -> Results:
        """Add the reduced values and the differences to the results.

        A cell takes on a fault of its baseline, or a fault that only a reduced value has.
        """
        request, positions = self.study.request, self.frame.positions
        visible = [name for name, _ in request.links.reduced if not is_internal(name)]
        request = request._replace(links=request.links.only([*visible, *request.values]))
        all_ok = (results["status"] == Status.OK).reshape(-1, positions).all(1).repeat(positions)
        results = results | Reducer(self.frame, request, cells, results).reduced()
        for name, expression in request.links.reduced:
            by_cell = expression.difference is not None and not self.study.outputs[name].lacks
            passes_on = (all_ok | by_cell) & (results["status"] == Status.OK)
            results["status"] = np.where(passes_on, results[f"{name}_status"], results["status"])
        return results

    def _once(self) -> Results:
        """Return the results at the evaluator's present number of replications."""
        request, goal = self.study.request, self.study.request.goal
        reduces = bool(request.links.reduced)
        if goal:
            results = self._at_goal(goal)
        else:
            results = self.evaluate(request.of_single_cells(), self.cells, keep_errors=reduces)
        if not reduces:
            return results
        cells = self._reported_cells(goal, results) if goal else self.cells
        return self._with_reduced_values(cells, results)

    def _imprecise(self, results: Results) -> dict[str, np.ndarray]:
        """Say in which cells each reduced value misses the study's target for its error."""
        options, count, found = self.study.simulate, len(results["status"]), {}
        for name, expression in self.study.request.links.reduced if options.has_a_target else ():
            if f"{name}_errors" in results and not expression.difference:
                error = np.linalg.norm(results[f"{name}_errors"], axis=-1)
                missed = (error > options.allowed_error(results[name])).reshape(count, -1).any(1)
                found[name] = missed & (results[f"{name}_status"] == Status.OK)
        return found

    def _with_any(self, flags: np.ndarray) -> np.ndarray:
        """Return the numbers of the groups in whose results any cell is flagged."""
        return np.flatnonzero(flags.reshape(-1, self.frame.positions).any(1))

    def _only(self, groups: np.ndarray) -> "Groups":
        rows = _rows(groups, self._options * self.frame.positions)
        return replace(self, cells=take(self.cells, rows))

    def results(self) -> Results:
        """Return the results. A group gets more replications while a reduced value needs them."""
        results, options = self._once(), self.study.simulate
        while missed := {name: x for name, x in self._imprecise(results).items() if x.any()}:
            if options.replications >= options.most_replications:
                for name in (x for x in missed if f"{x}_status" in self.study.outputs):
                    results[f"{name}_status"][missed[name]] = Status.NOT_CONVERGED
                break
            doubled = min(2 * options.replications, options.most_replications)
            options = options.model_copy(update={"replications": doubled})
            groups = self._with_any(np.any([*missed.values()], 0))
            again = replace(self._only(groups), evaluate=replace(self.evaluate, options=options))
            put(results, len(results["status"]), _rows(groups, self.frame.positions), again._once())
        return results

    def completing(self, results: Results, known: np.ndarray) -> Results:
        """Fill in the results of each group that has a cell which is not yet ``known``."""
        if (groups := self._with_any(~known)).size:
            fresh, rows = self._only(groups).results(), _rows(groups, self.frame.positions)
            for name, values in results.items():
                values[rows] = fresh.get(name, 0)
        return results
