"""How often simulated intervals cover the truth, on random systems at the default settings."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

import sweep
from benchmarks.coverage.systems import EXACT_KINDS, KINDS
from benchmarks.timing import on_all_cores

__all__ = ["EXACT_KINDS", "KINDS", "Score", "panel"]

T95 = stdtrit(63, 0.975)
MANY = (
    0.03  # events are many where the error is under this share of the value, and of its complement
)


class Score(NamedTuple):
    kind: str
    study: dict
    ok: bool
    z: np.ndarray  # of each value that is random, and then of each gradient
    many: np.ndarray
    is_gradient: np.ndarray


def score(kind: str, number: int) -> Score:
    seed = [list(KINDS).index(kind), number]
    study, find_truth = KINDS[kind](np.random.default_rng(seed))
    cube = sweep.run(study, method="simulate", simulate={"seed": 1000 * seed[0] + number})
    truth, rows = find_truth(study), []
    for name in (str(x) for x in cube.data_vars if f"{x}_se" in cube and x in truth):
        error = np.hypot(cube[f"{name}_se"], truth.get(f"{name}_se", 0)).values.ravel()
        value, expected = cube[name].values.ravel(), truth[name].values.ravel()
        gap = np.sign(value - expected) * np.maximum(
            np.abs(value - expected) - 1e-5 * np.abs(expected), 0
        )  # float32
        size = np.minimum(np.abs(expected), np.abs(1 - expected))
        random = (error > 0) | (gap != 0)
        with np.errstate(all="ignore"):
            found = np.array(
                [gap / error, error < MANY * size, np.full(len(gap), name.startswith("d_"))]
            )
        rows.append(
            found[:, random][:, :: 1 + len(gap) // 4]
        )  # a long dimension must not outweigh the rest
    z, many, is_gradient = np.hstack(rows)
    return Score(kind, study, bool(cube["status"] == 1), z, many > 0, is_gradient > 0)


def panel(each: int, kinds: Iterable[str] = KINDS) -> list[Score]:
    return on_all_cores(lambda job: score(*job), [(kind, i) for kind in kinds for i in range(each)])
