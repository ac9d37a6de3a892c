"""How sure a simulated answer is: the search among its neighbours, repeated on resampled errors."""

import numpy as np

from sweep.engine.evaluator import named_values
from sweep.engine.search.scan import usable
from sweep.study.goals import Goal
from sweep.study.grid import Cells, Results
from sweep.study.resolved import Request

RESAMPLES = 100


def answer_error(
    request: Request,
    goal: Goal,
    cells: Cells,
    results: Results,
    options: np.ndarray,
    answer: np.ndarray,
) -> np.ndarray:
    """``options`` is by [cell, option], ascending, and ``results`` has one cell for each."""
    names = [name for name in request.values if f"{name}_errors" in results]
    if not names:
        return np.zeros(len(answer))
    random, rows = np.random.default_rng(0), np.arange(len(answer))
    picks = []
    for _ in range(RESAMPLES):
        multipliers = random.standard_normal(results[f"{names[0]}_errors"].shape[-1])
        moved = {name: results[name] + results[f"{name}_errors"] @ multipliers for name in names}
        values = named_values(request, cells, moved)
        margin = usable(goal.margin(values) + np.zeros(options.size), results["status"]).reshape(
            options.shape
        )
        if goal.weights:
            score = np.nan_to_num(goal.score(values), nan=-np.inf).reshape(options.shape)
            picks.append(options[rows, np.where(margin >= 0, score, -np.inf).argmax(1)])
            continue
        changes = np.diff(margin >= 0, axis=1)
        edge = changes.argmax(1)
        (x0, x1), (y0, y1) = ((z[rows, edge], z[rows, edge + 1]) for z in (options, margin))
        pick = np.where(y0 >= 0, x0, x1)
        if goal.moving:
            pick = np.where(np.isfinite(y0 - y1), x0 + (x1 - x0) * y0 / (y0 - y1), pick)
        # With no change in sight, the answer lies beyond the option whose margin is nearer to 0.
        beyond = np.where(
            np.abs(margin[:, 0]) <= np.abs(margin[:, -1]), options[:, 0], options[:, -1]
        )
        picks.append(np.where(changes.any(1), pick, beyond))
    return np.sqrt(((np.array(picks) - answer) ** 2).mean(0))
