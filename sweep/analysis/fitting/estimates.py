"""What a log or a report shows of demand, service and patience."""

import decimal
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sweep.errors import counted
from sweep.tables.demand.calls import Calls
from sweep.tables.demand.columns import Columns
from sweep.tables.demand.intervals import Intervals
from sweep.tables.stamps import clock_label

FAMILIES = ("lognormal", "exponential", "empirical")
QUANTILES = 500  # the most values that stand for the service times in a study's empirical law


@dataclass(frozen=True)
class Fit:
    """The demand, service and patience estimated from a file, and the study made of them.

    Times are in seconds, and rates are per second. What the file cannot show is NaN, except that
    ``mean_patience`` is infinite if nothing is known of abandonment.
    """

    calls: int
    abandoned: int
    days: int
    arrival_rate: float
    periods: dict[str, float] = field(repr=False)  # the arrival rate, by the start of each period
    mean_wait: float
    mean_patience: float  # total wait over abandonments: the estimate for exponential patience
    # The observed waits, and the share of customers whose patience outlasts each.
    kaplan_meier: tuple[np.ndarray, np.ndarray] = field(repr=False)
    mean_service: float  # of all who were served, zero-length services included
    service_scv: float  # of the positive service times
    zero_services: int
    left_out: dict[str, int]
    study: dict[str, Any] = field(repr=False)
    columns: dict[str, str] = field(repr=False, default_factory=dict)  # how each quantity was read
    targets: str = ""
    notes: tuple[str, ...] = ()
    unused: tuple[str, ...] = ()  # the columns and the options that decided nothing
    # With ``by``, each queue has a fit here, whose ``study`` is empty.
    queues: dict[str, "Fit"] = field(repr=False, default_factory=dict)

    def _knows_abandonments(self) -> bool:
        outcome = self.columns.get("outcome", "none")
        return bool(self.abandoned) or "abandoned" in self.columns or not outcome.startswith("none")

    def __str__(self) -> str:
        times, shares = self.kaplan_meier
        levels = [level for level in (0.9, 0.75, 0.5) if (shares <= level).any()]
        reached = ", ".join(f"{1 - x:.0%} by {times[shares <= x][0]:g} s" for x in levels)
        peak = max(self.periods, key=self.periods.__getitem__)
        shape = (
            f", with {self.zero_services:,} of length zero; the others have scv "
            f"{self.service_scv:.2f}"
        )
        facts = {
            **{f"Read {role}": reading for role, reading in self.columns.items()},
            "Calls": f"{self.calls:,} on {self.days:,} day{'s' * (self.days != 1)}",
            "Arrival rate": (
                f"{3600 * self.arrival_rate:.1f} an hour; highest at {peak}, with "
                f"{3600 * self.periods[peak]:.1f}"
            ),
            "Abandoned": self._knows_abandonments()
            and f"{self.abandoned:,} ({self.abandoned / max(self.calls, 1):.1%})",
            "Mean wait": np.isfinite(self.mean_wait) and f"{self.mean_wait:.2f} s",
            "Mean patience": np.isfinite(self.mean_patience)
            and f"{self.mean_patience:.1f} s, if exponential",
            "Kaplan-Meier": len(times)
            and f"would leave: {reached or 'under 10% by the longest wait'}",
            "Mean service": (
                f"{self.mean_service:.1f} s{shape if np.isfinite(self.service_scv) else ''}"
            ),
            **{
                f"Queue {name}": f"{x.calls:,} calls, with a mean service of {x.mean_service:.1f} s"
                for name, x in self.queues.items()
            },
            "Target": self.targets,
            "Unused": ", ".join(self.unused),
            "Left out": counted(sum(self.left_out.values()), "row"),
        }
        lines = [f"{name:<14} {text}" for name, text in facts.items() if text]
        lines += [f"{count:>15,}  {reason}" for reason, count in self.left_out.items()]
        return "\n".join([*lines, *(f"Note: {note}" for note in self.notes)])


class Demand(NamedTuple):
    """What a study needs beyond a ``Fit``. Arrays are by period."""

    starts: np.ndarray
    lengths: np.ndarray
    service_times: np.ndarray | None  # None if one mean serves all periods
    service: Any  # the law of the service times, as a study writes it
    wishes: dict[str, float | np.ndarray]  # the targets and other options in the file's columns


def rounded(x: float) -> float:
    return float(f"{x:.6g}")


def rounded_down(x: float) -> float:
    """Round down to 12 digits, since a load right at a limit needs another server if raised."""
    without_noise = f"{x:.14g}"
    return float(decimal.Context(12, decimal.ROUND_DOWN).create_decimal(without_noise))


def _kaplan_meier(waits: np.ndarray, abandoned: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct waits, and the share of customers whose patience outlasts each.

    The patience of a customer who did not abandon is censored at their wait.
    """
    times, ended = np.unique(waits, return_counts=True)
    left = np.bincount(times.searchsorted(waits[abandoned]), minlength=len(times))
    return times, np.cumprod(1 - left / ended[::-1].cumsum()[::-1])


def _service_shape(family: str, times: np.ndarray) -> Any:
    if family == "empirical":
        slices = np.array_split(np.sort(times), min(QUANTILES, len(times)))
        values = [rounded(each.mean()) for each in slices]
        return {"family": family, "values": values, "weights": [len(each) for each in slices]}
    if family == "exponential":
        return family
    scv = rounded(times.var() / times.mean() ** 2)
    return {"family": family, "scv": scv} if scv > 1e-12 else "deterministic"


def _total_wait(calls: Calls) -> float:
    """Sum the waits of those who were served or abandoned.

    A missing wait counts as the mean for its outcome. The sum is NaN if an outcome has no waits.
    """
    total = 0.0
    for group in (calls.served, calls.abandoned):
        known = calls.wait[group & ~np.isnan(calls.wait)]
        total += group.sum() * known.mean() if known.size else np.nan if group.any() else 0
    return total


def of_calls(calls: Calls, family: str, columns: Columns) -> tuple[Fit, Demand]:
    busy, (edges, observed, days, *_) = np.flatnonzero(calls.counts), calls.observation
    shown = slice(busy[0], busy[-1] + 1)
    rates = calls.counts[shown] / np.maximum(observed[shown], 1)
    times = calls.service[calls.served & ~np.isnan(calls.service)]
    positive, hung_up, total_wait = times[times > 0], int(calls.abandoned.sum()), _total_wait(calls)
    # A customer who was sent away had been patient until then, so that wait counts too.
    sent_away = np.nansum(calls.wait[~calls.served & ~calls.abandoned])
    timed = ~np.isnan(calls.wait) & ~np.isnan(total_wait)
    found = Fit(
        calls=len(calls.wait),
        abandoned=hung_up,
        days=len(days),
        arrival_rate=float(calls.counts.sum() / observed[shown].sum()),
        periods=dict(zip(map(clock_label, edges[shown]), rates.tolist(), strict=True)),
        mean_wait=float(total_wait / (calls.served.sum() + hung_up)),
        mean_patience=float((total_wait + sent_away) / hung_up) if hung_up else np.inf,
        kaplan_meier=_kaplan_meier(calls.wait[timed], calls.abandoned[timed]),
        mean_service=float(times.mean()),
        service_scv=float(positive.var() / positive.mean() ** 2) if calls.measured else np.nan,
        zero_services=len(times) - len(positive),
        left_out=calls.left_out,
        study={},
        columns=columns.used,
        notes=tuple(dict.fromkeys(columns.notes)),
    )
    shape = _service_shape(family if calls.measured else "exponential", positive)
    if calls.measured:
        columns.obeyed.add("family")
    return found, Demand(edges[shown], np.diff(edges)[shown], None, shape, {})


def of_intervals(report: Intervals, columns: Columns) -> tuple[Fit, Demand]:
    found = Fit(
        calls=round(report.volumes.sum()),
        abandoned=round(report.abandoned),
        days=max(1, len({label.rpartition(" ")[0] for label in report.labels})),
        arrival_rate=float(report.volumes.sum() / report.lengths.sum()),
        periods=dict(zip(report.labels, (report.volumes / report.lengths).tolist(), strict=True)),
        mean_wait=np.nan,
        mean_patience=np.inf,
        kaplan_meier=(np.zeros(0), np.zeros(0)),
        mean_service=float(np.average(report.handle_times, weights=report.volumes)),
        service_scv=np.nan,
        zero_services=0,
        left_out=report.left_out,
        study={},
        columns=columns.used | {"interval": f"{report.lengths[0] / 60:g} minutes"},
        notes=tuple(dict.fromkeys(columns.notes)),
    )
    return found, Demand(
        report.starts, report.lengths, report.handle_times, "exponential", dict(report.targets)
    )
