"""For how long a log really observed each period of the day.

A log may start at noon, skip a weekend, or have an outage, and a centre may open at a quarter past.
An empty stretch counts as observed unless the arrivals around it make that too unlikely.
"""

from typing import NamedTuple

import numpy as np

from sweep.errors import counted
from sweep.tables.demand.filters import Filters
from sweep.tables.stamps import DAY, clock_label

NEIGHBOURS = 30  # This many arrivals give the rate beside an empty stretch.
UNLIKELY = 1e-3
# An empty stretch is an outage if it exceeds both the expected arrivals and the seconds here.
OUTAGE_ARRIVALS, OUTAGE_SECONDS = 40, 7200
# A log may have started late or stopped early if it lacks more expected arrivals than this.
MISSED_AT_AN_END = 6
# A day with less than this share of the usual day's arrivals is a stray, and is left out.
STRAY = 0.02
# A date this far from the busy days is likely a mistake, so it needs a larger share to count.
FAR_DAYS, STRAY_IF_FAR = 60, 0.25
LEAST_SECONDS = 300  # A rate needs this long an observation, or half of a short period.
CLOSE = 0.1  # Two arrivals are close if their gap is under this share of the mean gap.
# Arrivals come in groups if the share of close ones exceeds a Poisson stream's by this much.
TOO_MANY_CLOSE = 0.3


class Observation(NamedTuple):
    # The periods' edges are in seconds since midnight, and exceed DAY on a night shift.
    edges: np.ndarray
    seconds: np.ndarray  # Each period was observed for this long, over all days.
    days: np.ndarray  # These are the ordinals of the days that count.
    stray_days: int
    # These periods were observed too briefly for a rate, so they count as observed in full.
    glimpsed: np.ndarray

    def counts(self, times: np.ndarray) -> np.ndarray:
        origin = _origin(self.edges)
        times = times - origin
        if self.stray_days:
            times = times[np.isin(times // DAY, self.days)]
        return np.diff(_so_far(times)[self.edges - origin])

    def _come_in_groups(self, times: np.ndarray, counts: np.ndarray) -> bool:
        times = np.sort(times[:100_000])
        periods = self.edges.searchsorted(
            (times[1:] - self.edges[0]) % DAY + self.edges[0], "right"
        )
        rates = (counts / np.maximum(self.seconds, 1)).take(periods - 1, mode="clip")
        due = 1 - np.exp(-CLOSE - rates * resolution(times))
        return len(times) >= 30 and np.mean((rates * np.diff(times) < CLOSE) - due) > TOO_MANY_CLOSE

    def notes(self, times: np.ndarray, counts: np.ndarray) -> list[str]:
        """Return what a user should know of the rates that these arrivals give."""
        found = [
            f"The log covers only moments of the period at {clock_label(start)}, so its arrivals "
            "are spread over all of it."
            for start in self.edges[:-1][self.glimpsed & (counts > 0)]
        ]
        busy = np.flatnonzero(counts)
        unseen = busy[0] + np.flatnonzero(self.seconds[busy[0] : busy[-1]] == 0)
        if unseen.size:
            found.append(
                f"The log does not cover {counted(unseen.size, 'period')}, first at "
                f"{clock_label(self.edges[unseen[0]])}. The study gives them no demand, so add "
                "theirs if you are open then."
            )
        if self.stray_days:
            found.append(
                f"The rates leave out {counted(self.stray_days, 'day')} with hardly any arrivals."
            )
        if self._come_in_groups(times, counts):
            found.append(
                "The arrivals come in groups, and are far from Poisson. The study assumes that "
                "they come one by one, so it may give too few servers."
            )
        return found


def _so_far(times: np.ndarray) -> np.ndarray:
    """Count the arrivals before each second of the day, summed over all days."""
    return np.append(0, np.bincount(times - times // DAY * DAY, minlength=DAY).cumsum())


def _origin(edges: np.ndarray) -> int:
    """Return the second at which a day starts, which is 0 unless the periods pass midnight."""
    return int(edges[0]) if edges[-1] > DAY else 0


def resolution(times: np.ndarray) -> int:
    """Return the seconds to which the times were rounded, or 1 if they are too few to tell."""
    step = int(np.gcd.reduce(np.append(times[:: 1 + len(times) // 1000], DAY)))
    return step if len(times) >= 20 or (step == DAY and len(times) > 1) else 1


def filtered_stretches(times: np.ndarray, passes: np.ndarray) -> np.ndarray:
    """Mark the rows in stretches of time that a condition leaves out whole, such as holidays.

    Such a stretch does not count as observed. A run of failing rows that could be chance is not
    marked, since a rare kind of customer may stay away for a while.
    """
    order, days = times.argsort(kind="stable"), times // DAY
    kept, run = passes.sum(), passes[order].cumsum()
    chance = (1 - kept / len(times)) ** np.bincount(run, ~passes[order])
    found = np.zeros(len(times), bool)
    found[order] = chance[run] < UNLIKELY / kept
    chosen = np.unique(days[passes])
    if kept >= 10 + len(chosen) and passes[np.isin(days, chosen)].all():
        return ~passes
    return found & ~passes


def _edges(so_far: np.ndarray, hours: tuple[int, int] | None, period: int) -> np.ndarray:
    """Return the periods' edges. Without ``hours``, start at midnight or with a night shift."""
    if hours is None:
        busy = np.unique(np.flatnonzero(np.diff(so_far)) // period) * period
        gaps = np.diff(busy, prepend=busy[-1] - DAY)
        start = busy[gaps.argmax()] if gaps.max() > max(2 * gaps[0], 4 * 3600) else 0
        hours = (start, start + DAY)
    return np.append(np.arange(*hours, period), hours[1])


def _observed_beyond(inwards: np.ndarray, room: float, grain: float) -> float:
    """Return how many of the ``room`` empty seconds beside some arrivals count as observed.

    All count, unless so long a gap is unlikely; then one mean gap does. ``inwards`` has the
    arrivals, the nearest first, and ``grain`` is their resolution.
    """
    away = np.abs(inwards[:100_000] - inwards[0])
    near = away[:NEIGHBOURS]
    near = np.split(near, np.flatnonzero(np.diff(near) > OUTAGE_SECONDS) + 1)[0]  # not past a night
    count, span = len(near) - 1, near[-1] + grain
    unlikely = count >= 8 and (span / (span + room)) ** count < UNLIKELY
    # Between groups of arrivals, long gaps are usual.
    unusual = np.diff(away[away <= OUTAGE_SECONDS]).max(initial=0) < room
    return min(room, span / count) if unlikely and unusual else room


def _sessions(
    times: np.ndarray, so_far: np.ndarray, edges: np.ndarray, days: int, grain: int
) -> list[tuple[float, float]]:
    """Return the start and stop of each stretch in which the log ran, in seconds from day 0."""
    hours = np.arange(0, DAY + 1, 3600)
    bins = np.union1d(edges, hours[(hours < edges[0]) | (hours > edges[-1])])
    profile = so_far[bins] / days

    def expected(time: np.ndarray) -> np.ndarray:
        return time // DAY * profile[-1] + np.interp(time % DAY, bins, profile)

    long = np.flatnonzero(np.diff(times) > OUTAGE_SECONDS)
    before, after = times[long], times[long + 1]
    closed = (expected(after) - expected(before) > OUTAGE_ARRIVALS) | (
        after // DAY - before // DAY > 1
    )
    found: list[tuple[float, float]] = []
    for part in np.split(times, long[closed] + 1):
        first, last = part[0], part[-1] + grain
        start, stop = first // DAY * DAY, part[-1] // DAY * DAY + DAY
        if expected(first) - expected(start) > MISSED_AT_AN_END:
            room = first % DAY - bins[bins.searchsorted(first % DAY, "right") - 1]
            start = first - _observed_beyond(part, room, grain)
        if expected(stop) - expected(last) > MISSED_AT_AN_END:
            room = bins[bins.searchsorted(last % DAY)] - last % DAY
            stop = last + _observed_beyond(part[::-1], room, grain)
        found.append((max(start, found[-1][1]) if found else start, stop))
    return found


def _too_brief(seconds: np.ndarray, edges: np.ndarray) -> np.ndarray:
    return seconds < np.minimum(LEAST_SECONDS, np.diff(edges) / 2)


def _opening_hours(
    so_far: np.ndarray, edges: np.ndarray, grain: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each period's start and end, trimmed to the arrivals where it adjoins an empty one."""
    seconds = np.arange(DAY, dtype=np.int32).repeat(np.diff(so_far))
    begins, ends = 1.0 * edges[:-1], 1.0 * edges[1:]
    first = seconds.searchsorted(edges)
    busy = np.pad(np.diff(first) > 0, 1)
    for i in np.flatnonzero(busy[1:-1] & ~busy[:-2]):
        inside = seconds[first[i] :]
        begins[i] = inside[0] - _observed_beyond(inside, inside[0] - begins[i], grain)
    for i in np.flatnonzero(busy[1:-1] & ~busy[2:]):
        inside = seconds[: first[i + 1]][::-1]
        last = min(inside[0] + grain, ends[i])
        ends[i] = last + _observed_beyond(inside, ends[i] - last, grain)
    return begins, ends


def observe(times: np.ndarray, filters: Filters, period: int) -> Observation:
    """Work out for how long the log observed each period of the day.

    ``times`` has every real arrival in whole seconds, including those that the filters leave out.
    It is sorted and shifted in place.
    """
    times.sort(kind="stable")  # A stable sort is quick on times that are nearly in order.
    edges, grain = (
        _edges(_so_far(times[:: 1 + len(times) // 100_000]), filters.hours, period),
        resolution(times),
    )
    origin = _origin(edges)
    times -= origin
    starts = np.arange(times[0] // DAY, times[-1] // DAY + 2)
    counts = np.diff(times.searchsorted(DAY * starts))
    usual = np.median(counts[counts > 0])
    busy = np.flatnonzero(counts >= usual)
    index = np.arange(len(counts))
    far = (index < busy[0] - FAR_DAYS) | (index > busy[-1] + FAR_DAYS)
    stray = (counts > 0) & (counts < np.where(far, STRAY_IF_FAR, STRAY) * usual)
    # A few arrivals beside a busy day are its first or last minutes.
    for day in np.flatnonzero(stray):
        i, j = times.searchsorted(DAY * starts[day : day + 2])
        gaps = (np.diff(times[max(i - 1, 0) : i + 1]), np.diff(times[j - 1 : j + 1]))
        stray[day] = not any(len(gap) and gap[0] < 600 for gap in gaps)
    times = times[~stray.repeat(counts)] if stray.any() else times
    days = starts[:-1][(counts > 0) & ~stray]

    so_far = _so_far(times)
    sessions = np.ravel(_sessions(times, so_far, edges - origin, len(days), grain))
    running = np.append(0, (np.diff(sessions) * (np.arange(len(sessions) - 1) % 2 == 0)).cumsum())
    opens, closes = _opening_hours(so_far, edges - origin, grain)
    glimpsed = _too_brief(closes - opens, edges)
    begins = DAY * days[:, None] + np.where(glimpsed, edges[:-1] - origin, opens)
    ends = DAY * days[:, None] + np.where(glimpsed, edges[1:] - origin, closes)
    chosen = filters.on_a_chosen_day(begins + origin)
    seconds = (np.interp(ends, sessions, running) - np.interp(begins, sessions, running)) * chosen
    brief = _too_brief(seconds.sum(0), edges) & (seconds.sum(0) > 0)
    seconds = np.where(brief, np.diff(edges), seconds.sum(0))
    return Observation(edges, seconds, days[chosen.any(1)], int(stray.sum()), glimpsed | brief)
