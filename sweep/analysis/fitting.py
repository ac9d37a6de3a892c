"""``sweep.fit``: from a log of customers to a study."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import tomli_w

from sweep.analysis.output_files import replacing
from sweep.errors import StudyError, require_known
from sweep.tables.logs import ABANDONED, SERVED, Calls, read_calls

FAMILIES = ("lognormal", "exponential", "empirical")
QUANTILES = 500  # that stand for the service times in a study


@dataclass(frozen=True)
class Fit:
    """What a log shows. Times are in seconds, and rates per second."""

    calls: int
    abandoned: int
    days: int
    arrival_rate: float
    periods: dict[str, float] = field(repr=False)  # the arrival rate, by the start of each period
    mean_wait: float
    mean_patience: float  # total wait over abandonments: the estimate for exponential patience
    kaplan_meier: tuple[np.ndarray, np.ndarray] = field(
        repr=False
    )  # times, and the share patient beyond each
    mean_service: float  # of all who were served, zero-length services included
    service_scv: float  # of the positive service times
    zero_services: int
    left_out: dict[str, int]
    study: dict[str, Any] = field(repr=False)

    def __str__(self) -> str:
        times, shares = self.kaplan_meier
        reached = [
            f"{1 - level:.0%} by {times[shares <= level][0]:g} s"
            for level in (0.9, 0.75, 0.5)
            if (shares <= level).any()
        ]
        peak = max(self.periods, key=self.periods.__getitem__)
        lines = [
            f"Calls          {self.calls:,} on {self.days:,} days",
            f"Arrival rate   {3600 * self.arrival_rate:.1f} an hour; highest at {peak}, "
            f"with {3600 * self.periods[peak]:.1f}",
            f"Abandoned      {self.abandoned:,} ({self.abandoned / self.calls:.1%})",
            f"Mean wait      {self.mean_wait:.2f} s",
            f"Mean patience  {self.mean_patience:.1f} s, if exponential",
            f"Kaplan-Meier   would leave: {', '.join(reached) or 'under 10% by the longest wait'}",
            f"Mean service   {self.mean_service:.1f} s, with {self.zero_services:,} of "
            f"length zero; the others have scv {self.service_scv:.2f}",
            f"Left out       {sum(self.left_out.values()):,} rows",
        ]
        return "\n".join(
            lines + [f"{count:>15,}  {reason}" for reason, count in self.left_out.items()]
        )


def _kaplan_meier(calls: Calls) -> tuple[np.ndarray, np.ndarray]:
    """Those who were served had more patience than their wait: their patience is censored."""
    from scipy import stats

    survival = stats.ecdf(stats.CensoredData.right_censored(calls.wait, ~calls.abandoned)).sf
    return survival.quantiles, survival.probabilities


def _rates(calls: Calls, seconds: float) -> tuple[float, dict[str, float]]:
    """The arrival rate from the first to the last period that has calls, and in each of them."""
    edges = np.append(np.arange(*calls.hours, seconds), calls.hours[1])
    counts = np.histogram(calls.time_of_day, edges)[0]
    busy = np.flatnonzero(counts)
    periods = {
        f"{edges[i] // 3600:02.0f}:{edges[i] % 3600 // 60:02.0f}": counts[i]
        / (calls.days * (edges[i + 1] - edges[i]))
        for i in range(busy[0], busy[-1] + 1)
    }
    return float(counts.sum() / (calls.days * (edges[busy[-1] + 1] - edges[busy[0]]))), {
        k: float(v) for k, v in periods.items()
    }


def _rounded(x: float) -> float:
    return float(f"{x:.6g}")


def _service_shape(family: str, times: np.ndarray) -> Any:
    if family == "empirical":
        slices = np.array_split(np.sort(times), min(QUANTILES, len(times)))
        return {
            "family": family,
            "values": [_rounded(each.mean()) for each in slices],
            "weights": [len(each) for each in slices],
        }
    if family == "exponential":
        return family
    scv = _rounded(times.var() / times.mean() ** 2)
    return {"family": family, "scv": scv} if scv > 0 else "deterministic"


def fit(
    log: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    time: str | None = None,
    date: str | None = None,
    wait: str | None = None,
    service: str | None = None,
    outcome: str | None = None,
    served: str | Sequence[str] = SERVED,
    abandoned: str | Sequence[str] = ABANDONED,
    where: str | Sequence[str] = (),
    days: str | None = None,
    hours: str | None = None,
    sheet: str | None = None,
    period: int = 30,
    family: str = "lognormal",
    max_abandon: float = 0.05,
    overwrite: bool = False,
) -> Fit:
    """Estimate demand, service and patience from a log with one row for each customer.

    ``time``, ``date``, ``wait``, ``service`` and ``outcome`` name columns, where the usual names do
    not find them; ``served`` and ``abandoned`` name outcomes. ``where`` (``"type=PS,NW"``),
    ``days`` (``"sun-thu"``) and ``hours`` (``"10-16"``) filter the rows.

    The result's ``study``, which is written to ``out`` if given, finds the servers that keep
    abandonment within ``max_abandon`` in each ``period`` of so many minutes.
    """
    require_known("family", family, FAMILIES, "a family that can be fitted")
    if not (isinstance(period, int) and 1 <= period <= 1440 and 0 < max_abandon < 1):
        raise StudyError(
            "period must be whole minutes from 1 to 1440, and max_abandon a share between 0 and 1."
        )
    columns = {"time": time, "date": date, "wait": wait, "service": service, "outcome": outcome}
    served, abandoned, where = (
        (each,) if isinstance(each, str) else tuple(each) for each in (served, abandoned, where)
    )
    calls = read_calls(log, columns, served, abandoned, where, days, hours, sheet)

    times, hung_up = calls.service[~calls.abandoned], int(calls.abandoned.sum())
    positive, patience_rate = times[times > 0], hung_up / calls.wait.sum() if hung_up else 0.0
    overall, periods = _rates(calls, 60 * period)
    # Where nobody was seen to leave, there is no abandonment to staff against.
    target = {"metric": "p_abandon" if hung_up else "p_wait", "at_most": max_abandon}
    study = {
        "description": (
            f"Servers needed in each {period} minutes, fitted to {len(calls.wait):,} customers. "
            "Times are in seconds."
        ),
        "model": "queue",
        "metrics": ["p_abandon", "mean_wait", "utilization"],
        "parameters": {
            "service_time": _rounded(times.mean()),
            "patience_rate": _rounded(patience_rate),
            "service": _service_shape(family, times),
        },
        "solve": {"over": "servers", **target},
        "axes": {
            "period": {
                "label": list(periods),
                "arrival_rate": [_rounded(rate) for rate in periods.values()],
            }
        },
    }
    if out is not None:
        with replacing(out, overwrite) as path:
            path.write_text(tomli_w.dumps(study), encoding="utf-8")
    return Fit(
        calls=len(calls.wait),
        abandoned=hung_up,
        days=calls.days,
        arrival_rate=overall,
        periods=periods,
        mean_wait=float(calls.wait.mean()),
        mean_patience=float(1 / patience_rate) if hung_up else np.inf,
        kaplan_meier=_kaplan_meier(calls),
        mean_service=float(times.mean()),
        service_scv=float(positive.var() / positive.mean() ** 2),
        zero_services=len(times) - len(positive),
        left_out=calls.left_out,
        study=study,
    )
