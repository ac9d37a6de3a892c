"""How far other draws would move a simulated answer.

The search is repeated among the answer's neighbours, on errors that are drawn anew each time.
"""

from typing import NamedTuple

import numpy as np

from sweep.engine.evaluator import named_values
from sweep.engine.search.day_plans import bounds_by_step
from sweep.engine.search.local_search import moves_of
from sweep.engine.search.numerics.scan import usable
from sweep.engine.search.problem import Problem
from sweep.engine.search.scenarios import Trial
from sweep.study.goals import Search
from sweep.study.grid import Cells, Results, repeat, take

RESAMPLES = 100
NEIGHBOURS = np.array([-4, -2, -1, 0, 1, 2, 4])  # strides from the answer
MOST_WIDENINGS = 8  # of the stride


class Candidates(NamedTuple):
    """The rivals of each answer. They adjoin, and ascend if they differ in one parameter."""

    cells: Cells
    each: int  # how many there are for each answer
    chosen: np.ndarray  # by answer: which of them it is
    answers: Cells  # what the cube would say for each, by the answer's name
    continuous: bool = False


class Spread(NamedTuple):
    """How each resample moves a value, by [cell, ..., resample]. The squares add up."""

    of_answers: Results  # whose cells are the search's
    of_followers: Results  # derived values that use an answer, in every single cell
    unresolved: np.ndarray  # the draws are too few to tell


def _by_candidate(values: np.ndarray, each: int) -> np.ndarray:
    return values.reshape(*values.shape[:-1], -1, each)


def _place(problem: Problem, results: Results, candidates: Candidates) -> np.ndarray:
    """Return where among the candidates the search would end, which may be between two."""
    goal, values = problem.goal, problem.scenarios.named(problem.request, candidates.cells, results)
    margin = _by_candidate(
        usable(goal.margin(values) + np.zeros(len(results["status"])), results["status"]),
        candidates.each,
    )
    if goal.optimizes:
        score = np.nan_to_num(
            _by_candidate(goal.score(values) + np.zeros(len(results["status"])), candidates.each),
            nan=-np.inf,
        )
        return np.where(margin >= 0, score, -np.inf).argmax(-1)
    changes = np.diff(margin >= 0)
    edge = changes.argmax(-1)
    before, after = (np.take_along_axis(margin, edge[..., None] + i, -1)[..., 0] for i in (0, 1))
    share = 1.0 * ~(before >= 0)
    if candidates.continuous:
        share = np.where(np.isfinite(before - after), before / (before - after), share)
    # With no change in sight, the answer lies beyond the candidate whose margin is nearer to 0.
    beyond = np.where(np.abs(margin[..., 0]) <= np.abs(margin[..., -1]), 0, margin.shape[-1] - 1)
    return np.where(changes.any(-1), edge + share, beyond)


def _at(values: np.ndarray, place: np.ndarray) -> np.ndarray:
    """Interpolate between the candidates, which lie on the last axis."""
    values, place = np.broadcast_arrays(values, place[..., None])
    place = place[..., :1].clip(0, values.shape[-1] - 1)
    low, high = (np.take_along_axis(values, f(place).astype(int), -1) for f in (np.floor, np.ceil))
    return (low + (high - low) * (place % 1))[..., 0]


def _resampled_places(
    problem: Problem, results: Results, candidates: Candidates
) -> list[np.ndarray]:
    """Return where the search would end under each new draw of the errors."""
    errors = {
        name.removesuffix("_errors"): x for name, x in results.items() if name.endswith("_errors")
    }
    for name, terms in errors.items():  # add the part of each error that no replication shows
        rest = np.sqrt(np.maximum(results[f"{name}_se"] ** 2 - (terms**2).sum(-1), 0))
        errors[name] = np.concatenate([rest[..., None], terms], -1)
    first, random, places = _place(problem, results, candidates), np.random.default_rng(0), []
    for number in range(RESAMPLES):
        multipliers = random.standard_normal(max((x.shape[-1] for x in errors.values()), default=0))
        moved = {name: results[name] + x @ multipliers[: x.shape[-1]] for name, x in errors.items()}
        # A continuous optimum is known only to a quarter of the spacing.
        coarseness = (-1) ** number / 4 if problem.goal.optimizes and candidates.continuous else 0
        places.append(
            candidates.chosen + _place(problem, results | moved, candidates) - first + coarseness
        )
    return places


def _is_beyond_resolution(problem: Problem, results: Results, candidates: Candidates) -> np.ndarray:
    """Say where a share's error at the answer is greater than what its target leaves."""
    unsure = np.zeros(problem.count, bool)
    shares = list(filter(problem.is_on_a_share, problem.goal.targets))
    if problem.request.over_time or not shares:  # a quiet step's own error shows its few customers
        return unsure
    at_answer = candidates.each * np.arange(problem.count) + candidates.chosen
    errors = {name: results[f"{name}_se"][at_answer] for name in problem.scoring.metrics}
    values = named_values(problem.request, take(candidates.cells, at_answer), errors)
    for target in shares:
        limit = target.limit(values)
        unsure |= values[target.name] > np.minimum(limit, 1 - limit)
    return unsure


def among(problem: Problem, candidates: Candidates, followers: tuple[str, ...]) -> Spread:
    """Return the spread of a choice among candidates, and of the derived values that follow it."""
    request, scenarios = (
        problem.request,
        problem.scenarios.evaluated_by(problem.evaluate.without_targets()),
    )
    trial: Trial = scenarios.trial(request.scoring(followers), candidates.cells, keep_errors=True)
    places = _resampled_places(problem, trial.results, candidates)

    def shifts(values: np.ndarray, positions: int = 1) -> np.ndarray:
        """Return how each resample moves some values, given by [..., answer, candidate, cell]."""
        values = values.reshape(*values.shape[:-1], problem.count, candidates.each, positions)
        values = values.swapaxes(-1, -2).reshape(*values.shape[:-3], -1, candidates.each)
        here = _at(values, candidates.chosen.repeat(positions))
        changes = np.array([_at(values, x.repeat(positions, -1)) - here for x in places])
        return np.where(np.isfinite(changes), changes, 0).T / np.sqrt(RESAMPLES)

    cells = named_values(request, scenarios.cells_of(candidates.cells), trial.of_cells)
    derived = request.links.only(followers).derive(cells, np)
    everywhere = np.zeros(len(trial.of_cells["status"]))
    return Spread(
        {name: shifts(x.T) for name, x in candidates.answers.items()},
        {name: shifts(derived[name] + everywhere, scenarios.positions) for name in followers},
        _is_beyond_resolution(problem, trial.results, candidates),
    )


def along(problem: Problem, cells: Cells, search: Search, followers: tuple[str, ...]) -> Spread:
    """Return the spread of one parameter. ``cells`` lie at the answer.

    The stride between the candidates widens until they cover where other draws would go.
    """
    goal, value, each = problem.goal, cells[search.name], len(NEIGHBOURS)
    low, high = bounds_by_step(problem) if goal.by_step else problem.bounds(search)
    whole, name = search.kind == "whole", goal.answer_name(search.name)
    stride = (0.04 if goal.optimizes else 0.02) * np.abs(value) + 1e-9 * (high - low)
    stride = np.ones_like(value) if whole else stride
    for _ in range(MOST_WIDENINGS):
        tried = np.stack([np.clip(value + stride * x, low, high) for x in NEIGHBOURS], 1)
        tried = tried.reshape(-1, *value.shape[1:])
        middle = np.full(problem.count, each // 2)
        candidates = Candidates(
            repeat(cells, each) | {search.name: tried}, each, middle, {name: tried}, not whole
        )
        spread = among(problem, candidates, followers)
        error = np.linalg.norm(spread.of_answers[name], axis=-1)
        if whole or not (narrow := error > 2 * stride).any():
            return spread
        stride = np.where(narrow, 2 * error, stride)
    return spread._replace(unresolved=spread.unresolved | narrow)


def on_a_lattice(problem: Problem, cells: Cells, followers: tuple[str, ...]) -> Spread:
    """Return the spread of several whole numbers, among the plans that are one move away."""
    wholes = problem.goal.whole_numbers
    moves = np.vstack([np.zeros(len(wholes)), moves_of(len(wholes))])
    tried = {
        x.name: (cells[x.name][:, None] + moves[:, i]).clip(x.low, x.high).ravel()
        for i, x in enumerate(wholes)
    }
    answers = {problem.goal.answer_name(name): x for name, x in tried.items()}
    candidates = Candidates(
        repeat(cells, len(moves)) | tried, len(moves), np.zeros(problem.count, int), answers
    )
    return among(problem, candidates, followers)
