"""A planner's options as numbers, called wishes, and the targets that follow from them."""

import math
import numbers
import re
from typing import NamedTuple

import numpy as np

from sweep.analysis.fitting.estimates import Fit
from sweep.errors import StudyError
from sweep.tables import notation
from sweep.tables.demand.targets import service_level

USUAL_ABANDONMENT = 0.05
USUAL_LEVEL, USUAL_WAIT = 0.8, 20.0

Wish = float | np.ndarray  # one value for all periods, or an array with one for each
Wishes = dict[str, Wish]


class WishedBound(NamedTuple):
    side: str  # "at_least" or "at_most"
    wish: str  # the name of the wish that gives the threshold


def _share(name: str, given: object, may_be: float | None = None) -> float:
    if isinstance(given, str) and (found := re.fullmatch(r"\s*(\d*\.?\d+)\s*(%?)\s*", given)):
        given = float(found[1]) / (100 if found[2] else 1)
    if isinstance(given, numbers.Real) and (0 < float(given) < 1 or given == may_be):
        return float(given)
    percent = isinstance(given, numbers.Real) and 1 <= float(given) < 100
    remedy = f" For {given:g}%, write {given / 100:g}." if percent else ""  # type: ignore[operator]
    raise StudyError(f"{name} cannot be {given!r}. It must be a share between 0 and 1.{remedy}")


def _duration(name: str, given: object) -> float:
    try:
        seconds = notation.seconds_in(str(given))
    except ValueError:
        seconds = math.nan
    if not seconds > 0 or (seconds == math.inf and name != "patience"):
        raise StudyError(f"{name} cannot be {given!r}. Give it in seconds, or as 3min or 4h.")
    return seconds


def wishes_of(**options: object) -> Wishes:
    """Check the options that were given, and return them as numbers."""
    wishes: Wishes = {}
    for name, given in ((x, y) for x, y in options.items() if y is not None):
        if name in ("patience", "max_mean_wait"):
            wishes[name] = _duration(name, given)
        elif name != "service_level":
            wishes[name] = _share(name, given, {"max_occupancy": 1, "shrinkage": 0}.get(name))
        else:
            text = "/".join(map(str, given)) if isinstance(given, tuple | list) else str(given)
            try:
                wishes["service_level"], wishes["target_wait"] = service_level(text)
            except ValueError as error:
                raise StudyError(f"service_level cannot be {given!r}. {error}") from None
    return wishes


def completed(wishes: Wishes, found: Fit) -> tuple[Wishes, dict[str, WishedBound], list[str]]:
    """Return the wishes with their defaults, the target on each metric, and notes for the user."""
    wishes, notes = dict(wishes), []
    if ("service_level" in wishes) != ("target_wait" in wishes):
        wishes = {"service_level": USUAL_LEVEL, "target_wait": USUAL_WAIT} | wishes
        notes.append("The file gives half of a service level. The other half is that of 80/20.")
    on_waits = bool(wishes.keys() & {"service_level", "max_mean_wait"})
    if math.isnan(found.mean_patience) and (not on_waits or "max_abandon" in wishes):
        raise StudyError(
            f"Of {found.calls:,} calls, {found.abandoned:,} abandoned, but their waits are "
            "missing, so patience cannot be estimated. Give its mean in seconds with --patience."
        )
    targets = {}
    if math.isfinite(found.mean_patience):
        if not on_waits or "max_abandon" in wishes:
            wishes.setdefault("max_abandon", USUAL_ABANDONMENT)
            targets["p_abandon"] = WishedBound("at_most", "max_abandon")
    else:
        notes.append(
            "No patience is known, so in this study nobody abandons. --patience gives one."
        )
        if "max_abandon" in wishes and not on_waits:
            targets["p_wait"] = WishedBound("at_most", "max_abandon")
            notes.append("So the target on abandonment is put on the share that waits.")
        elif "max_abandon" in wishes:
            notes.append("So the target on abandonment is always met, and is left out.")
        elif not on_waits:
            wishes |= {"service_level": USUAL_LEVEL, "target_wait": USUAL_WAIT}
            notes.append(
                "So the target is 80/20, and not 5% abandonment. --service-level gives another."
            )
    if "service_level" in wishes:
        targets["service_level"] = WishedBound("at_least", "service_level")
    if "max_mean_wait" in wishes:
        targets["mean_wait"] = WishedBound("at_most", "max_mean_wait")
    if np.min(wishes.get("max_occupancy", 1)) < 1:
        targets["utilization"] = WishedBound("at_most", "max_occupancy")
    return wishes, targets, notes


def in_words(targets: dict[str, WishedBound], wishes: Wishes) -> str:
    def span(wish: str, factor: float, unit: str) -> str:
        ends = dict.fromkeys(f"{factor * f(wishes[wish]):g}" for f in (np.min, np.max))
        return " to ".join(ends) + unit

    return ", ".join(
        f"{metric} {side.replace('_', ' ')} "
        + (span(wish, 1, " s") if metric == "mean_wait" else span(wish, 100, "%"))
        + (f" within {span('target_wait', 1, ' s')}" if metric == "service_level" else "")
        for metric, (side, wish) in targets.items()
    )
