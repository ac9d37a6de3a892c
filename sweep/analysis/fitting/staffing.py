"""The study that finds the servers for a planner's targets."""

import dataclasses
import math
import numbers
import re
from typing import Any, NamedTuple

import numpy as np

from sweep.analysis.fitting.estimates import Demand, Fit, rounded
from sweep.errors import StudyError
from sweep.tables.demand.intervals import clock_label

USUAL_ABANDONMENT = 0.05
USUAL_LEVEL = (0.8, 20.0)


def _share(name: str, given: Any, may_be: float | None = None) -> float | None:
    if isinstance(given, str) and (found := re.fullmatch(r"\s*(\d*\.?\d+)\s*(%?)\s*", given)):
        given = float(found[1]) / (100 if found[2] else 1)
    if given is None or (
        isinstance(given, numbers.Real) and (0 < float(given) < 1 or given == may_be)
    ):
        return None if given is None else float(given)
    percent = isinstance(given, numbers.Real) and 1 <= float(given) < 100
    remedy = f" For {given:g}%, write {given / 100:g}." if percent else ""
    raise StudyError(f"{name} cannot be {given!r}. It must be a share between 0 and 1.{remedy}")


def _level(given: Any) -> tuple[float, float] | None:
    if given is None:
        return None
    text = "/".join(map(str, given)) if isinstance(given, tuple | list) else str(given)
    found = re.fullmatch(r"\s*(\d*\.?\d+)\s*%?\s*/\s*(\d*\.?\d+)\s*s?\s*", text)
    if not found or not 0 < float(found[1]) < 100 or float(found[1]) == 1:
        raise StudyError(
            f"service_level cannot be {given!r}. Write 80/20 for 80% within 20 seconds."
        )
    return rounded(float(found[1]) / (100 if float(found[1]) > 1 else 1)), float(found[2])


class Wishes(NamedTuple):
    level: tuple[float, float] | None
    max_abandon: float | None
    max_occupancy: float | None
    shrinkage: float | None
    patience: float | None
    over_time: bool

    @classmethod
    def of(
        cls,
        level: Any,
        max_abandon: Any,
        max_occupancy: Any,
        shrinkage: Any,
        patience: Any,
        over_time: bool,
    ) -> "Wishes":
        if not (patience is None or (isinstance(patience, numbers.Real) and float(patience) > 0)):
            raise StudyError(f"patience cannot be {patience!r}. Give its mean in seconds.")
        occupancy = _share("max_occupancy", max_occupancy, may_be=1)
        return cls(
            _level(level),
            _share("max_abandon", max_abandon),
            None if occupancy == 1 else occupancy,
            _share("shrinkage", shrinkage, may_be=0),
            None if patience is None else float(patience),
            over_time,
        )


def _targets(wishes: Wishes, found: Fit) -> tuple[dict[str, Any], float, list[str]]:
    """The targets, the wait that the service level allows, and what the user should know."""
    level, most, notes = wishes.level, wishes.max_abandon, []
    targets: dict[str, Any] = {}
    if math.isnan(found.mean_patience) and (level is None or most is not None):
        raise StudyError(
            f"Of {found.calls:,} calls, {found.abandoned:,} abandoned, but their waits are "
            "missing, so "
            "patience cannot be estimated. Give its mean in seconds with --patience."
        )
    if math.isfinite(found.mean_patience):
        most = USUAL_ABANDONMENT if most is None and level is None else most
        targets |= {"p_abandon": {"at_most": most}} if most else {}
    else:
        notes.append(
            "No patience is known, so in this study nobody abandons. --patience gives one."
        )
        if most is not None and level is None:
            targets["p_wait"] = {"at_most": most}
            notes.append(
                f"So the target is that at most {most:.0%} wait, in place of the one on "
                "abandonment."
            )
        elif most is not None:
            notes.append("So the target on abandonment is always met, and is left out.")
        elif level is None:
            level = USUAL_LEVEL
            notes.append(
                "So the target is 80/20, and not 5% abandonment. --service-level gives another."
            )
    targets |= {"service_level": {"at_least": level[0]}} if level else {}
    targets |= {"utilization": {"at_most": wishes.max_occupancy}} if wishes.max_occupancy else {}
    return targets, level[1] if level else 0, notes


def _in_steps(demand: Demand, lists: dict[str, list[Any]]) -> dict[str, Any]:
    """From the first demand to the last. An interval that a report skips is closed."""
    step, open_periods = demand.lengths[0], np.flatnonzero(lists["arrival_rate"])
    if (demand.lengths != step).any() or (np.diff(demand.starts) % step).any():
        raise StudyError("over_time needs periods of equal length. Check --period and --hours.")
    starts = np.arange(demand.starts[open_periods[0]], demand.starts[open_periods[-1]] + 1, step)
    rows = demand.starts.searchsorted(starts, "right") - 1
    found = {name: [values[i] for i in rows] for name, values in lists.items()}
    for i in np.flatnonzero(demand.starts[rows] != starts):
        found["arrival_rate"][i], found["label"][i] = 0.0, f"{clock_label(starts[i])} closed"
    return {"step": float(step), "shares": "arrivals", **found}


def with_study(found: Fit, demand: Demand, wishes: Wishes) -> Fit:
    found = dataclasses.replace(found, mean_patience=wishes.patience or found.mean_patience)
    targets, target_wait, notes = _targets(wishes, found)
    leaves = math.isfinite(found.mean_patience)
    parameters = {
        "patience_rate": rounded(1 / found.mean_patience) if leaves else 0.0,
        "service": demand.service,
    }
    parameters |= {"target_wait": target_wait} if "service_level" in targets else {}
    lists: dict[str, list[Any]] = {
        "label": list(found.periods),
        "arrival_rate": list(map(rounded, found.periods.values())),
    }
    if demand.service_times is None:
        parameters = {"service_time": rounded(found.mean_service)} | parameters
    else:
        lists["service_time"] = list(map(rounded, demand.service_times))
    solve: dict[str, Any] = {"targets": targets}
    if len(targets) == 1:
        solve = next({"metric": name, **limit} for name, limit in targets.items())
    study = {
        "description": (
            f"Servers needed in each {demand.lengths[0] / 60:g} minutes, fitted to {found.calls:,} "
            "customers. Times are in seconds."
        ),
        "model": "queue",
        "time_unit": "s",
        "metrics": list(dict.fromkeys([*targets, "p_abandon", "mean_wait", "utilization"])),
        "parameters": parameters,
        "solve": {"over": "servers", **solve},
    }
    if wishes.shrinkage is not None:
        study["derived"] = {"scheduled": f"ceil(servers / (1 - {wishes.shrinkage!r}))"}
    study |= (
        {"transient": _in_steps(demand, lists)} if wishes.over_time else {"axes": {"period": lists}}
    )
    words = [
        f"{name} {side.replace('_', ' ')} {100 * share:g}%"
        + f" within {target_wait:g} s" * (name == "service_level")
        for name, limit in targets.items()
        for side, share in limit.items()
    ]
    return dataclasses.replace(
        found, study=study, targets=", ".join(words), notes=(*found.notes, *notes)
    )
