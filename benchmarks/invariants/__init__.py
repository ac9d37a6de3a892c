"""Random studies that mix the features, under checks that need no reference."""

import random
import traceback
import warnings
from contextlib import suppress
from typing import Any, NamedTuple

import sweep
from benchmarks.invariants import reductions, searches, twins
from benchmarks.invariants.comparing import is_ok
from benchmarks.invariants.identities import identities
from benchmarks.invariants.studies import ALIKE, Drawn, random_study

# These suit few studies, so they come first.
RARE_CHECKS = [twins.rotated, twins.as_the_middle_of_many_days, searches.most_demand]
CHECKS = [
    twins.another_unit,
    twins.in_other_company,
    twins.as_equal_classes,
    twins.by_the_other_method,
    twins.after_a_longer_warmup,
    twins.by_a_difference,
    searches.fewest_servers,
    searches.cheapest_servers,
    searches.plan_for_a_day,
    *reductions.CHECKS,
]
CHECKS_OF_A_STUDY = 4  # beside the identities; each may compile a program or two
ODD_VALUES = [
    0,
    -1,
    0.5,
    1e-300,
    float("inf"),
    float("nan"),
    "x",
    "1 / 0",
    [],
    [1, 1],
    None,
    True,
    {},
]


class Report(NamedTuple):
    seed: int
    ordinary: bool
    ok: bool
    checks: list[str]
    complaints: list[str]


def _with_an_odd_value(drawn: Drawn, draw: random.Random) -> None:
    """Whatever the input, the only exception is `StudyError`. Most are refused before any work."""
    study: dict[str, Any] = drawn.study()
    key = draw.choice([x for x in ("parameters", "transient", "derived") if study.get(x)])
    study[key] = study[key] | {draw.choice(sorted(study[key])): draw.choice(ODD_VALUES)}
    with suppress(sweep.StudyError):
        sweep.run(study)


def examine(seed: int) -> Report:
    drawn, draw = random_study(seed), random.Random(f"checks {seed}")
    order = random.Random(f"order {seed // ALIKE}").sample(CHECKS, len(CHECKS))
    done, complaints, ok = [], list[str](), False
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The day ends with no server")
            cube = drawn.run()
            if ok := is_ok(cube):
                done.append("identities")
                complaints += (f"identities: {x}" for x in identities(drawn, cube))
            for check in RARE_CHECKS + order:
                if (
                    len(done) <= CHECKS_OF_A_STUDY
                    and (found := check(drawn, cube, draw)) is not None
                ):
                    done.append(check.__name__)
                    complaints += (f"{check.__name__}: {x}" for x in found)
            _with_an_odd_value(drawn, draw)
    except Exception:  # a study that was drawn to be valid must not even be refused
        complaints.append(traceback.format_exc(-3))
    return Report(seed, drawn.ordinary, ok, done, complaints)
