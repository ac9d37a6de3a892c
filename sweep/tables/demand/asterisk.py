"""The two logs of the Asterisk telephone system, neither of which has a header."""

import io
import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sweep.errors import StudyError
from sweep.tables.demand.columns import Columns
from sweep.tables.demand.outcomes import CallOutcomes
from sweep.tables.notation import normal
from sweep.tables.stamps import DAY, UNIX_ZERO, Notation, stamps_of
from sweep.tables.table import Table

DISPOSITIONS = {"ANSWERED", "NO ANSWER", "BUSY", "FAILED", "CONGESTION"}
RECORD = ("start", "answer", "end", "duration", "billsec", "disposition")
# Records further apart are different calls, since a channel's name is reused after a restart.
SAME_CALL_SECONDS = 3600
_UNIQUE_ID = r"(?:\S+-)?(\d{9,10})\.\d+"  # The id holds the Unix time at which the call began.
_CHANNEL = r"\w+/\S+-[0-9a-f]{8}"
# Each event that ends a call maps to its outcome, and the positions of its wait and its service.
_ENDINGS = {
    "CONNECT": ("served", 0, None),
    "COMPLETECALLER": ("served", 0, 1),
    "COMPLETEAGENT": ("served", 0, 1),
    "TRANSFER": ("served", 2, 3),
    "BLINDTRANSFER": ("served", 2, 3),
    "ATTENDEDTRANSFER": ("served", 2, 3),
    "ABANDON": ("abandoned", 2, None),
    "EXITWITHKEY": ("abandoned", 3, None),
    "EXITWITHTIMEOUT": ("timeout", 2, None),
    "EXITEMPTY": ("no agent", 2, None),
}


def name_call_records(table: Table) -> None:
    """Give the columns of call records their names. The disposition shows where they are."""
    for last in range(len(RECORD) - 1, len(table.headers)):
        if (sample := table.sample(table.headers[last])) and set(sample) <= DISPOSITIONS:
            table.headers[last + 1 - len(RECORD) : last + 1] = RECORD
            table.headed = True
            return


def _has_call_records(table: Table) -> bool:
    return {"billsec", "disposition"} <= set(map(normal, table.headers))


def _column_like(table: Table, pattern: str) -> str | None:
    return next(
        (
            column
            for column in table.headers
            if len(sample := table.sample(column)) >= min(len(table.rows), 1000)
            and all(re.fullmatch(pattern, x) for x in sample)
        ),
        None,
    )


def may_be_in_utc(table: Table) -> bool:
    """Tell whether a table holds call records that may be in UTC and not in local time.

    A unique id holds the Unix time of its call, so it can show that the clock is local.
    """
    if not _has_call_records(table):
        return False
    ids, start = _column_like(table, _UNIQUE_ID), table.find("start")
    if ids is None or start is None:
        return True
    first = table.only(table.rows == table.rows[0])
    written = stamps_of(first, "start", Notation()).seconds[0] - DAY * UNIX_ZERO
    ahead = written - int(re.findall(_UNIQUE_ID, first.texts(ids)[0])[0])
    return not (1800 < abs(ahead) <= 14 * 3600 + 60 and (ahead + 60) % 900 < 120)


def merge_records(
    columns: Columns,
    arrivals: np.ndarray,
    wait: np.ndarray,
    service: np.ndarray,
    fates: CallOutcomes,
) -> np.ndarray:
    """Give one record of each call its whole wait and service, in place, and mark the others.

    A call may have several records, because a queue writes one for each agent that it rings.
    """
    table, repeats = columns.table, np.zeros(len(arrivals), bool)
    if not _has_call_records(table):
        return repeats
    columns.notes.append(
        "billsec includes the wait, if the dialplan answers before the queue does. Asterisk's "
        "queue_log keeps the two apart, and can be fitted too."
    )
    if (column := _column_like(table, _UNIQUE_ID) or _column_like(table, _CHANNEL)) is None:
        return repeats
    columns.used["call"] = repr(column)
    ids = table.column(column).combine_chunks().dictionary_encode().indices.to_numpy()
    order = np.lexsort((arrivals, ids))
    begins = np.append(
        True, (np.diff(ids[order]) != 0) | ~(np.diff(arrivals[order]) < SAME_CALL_SECONDS)
    )
    firsts, call = np.flatnonzero(begins), begins.cumsum() - 1
    # The record that is kept is the first to be answered, or else the last to end.
    ended = np.nan_to_num(arrivals + wait)
    rank = np.where(fates.served, ended, -ended)
    keys = (rank, ~fates.abandoned, ~fates.served)
    kept = order[np.lexsort((*(x[order] for x in keys), call))][firsts]
    wait[kept] += arrivals[kept] - arrivals[order][firsts]
    arrivals[kept] = arrivals[order][firsts]
    service[kept] = np.add.reduceat(np.where(fates.served, service, 0)[order], firsts)
    repeats[order] = True
    repeats[kept] = False
    return repeats


def is_queue_log(text: str) -> bool:
    """Tell whether text starts like a queue_log. Its first line may be cut off, as by ``tail``."""
    return bool(re.match(r"\s*(.*\n)?\d[^|\n]{8,30}\|[^|\n]*\|[^|\n]*\|[^|\n]*\|[A-Z]{4,}\|", text))


@dataclass(slots=True)
class _Call:
    row: int
    time: str
    queue: str
    # The call waited this long before it was put out of the queue and entered again.
    earlier_waits: float = 0.0
    wait: float = np.nan
    service: str = ""
    outcome: str = "unfinished"

    def end(self, event: str, details: list[str]) -> None:
        if event == "ATTENDEDTRANSFER" and details[0] == "LINK":  # it names two channels, not one
            details = details[1:]
        self.outcome, wait, service = _ENDINGS[event]
        self.wait = float(details[wait]) if re.fullmatch(r"\d+(\.\d*)?", details[wait]) else np.nan
        self.service = "" if service is None else details[service]

    def cells(self) -> tuple[str, ...]:
        wait = self.earlier_waits + self.wait
        return (
            self.time,
            self.queue,
            f"{wait:.4f}".removesuffix(".0000"),
            self.service,
            self.outcome,
        )


def queue_log(text: bytes, name: str) -> Table:
    """Return a row for each call that entered a queue, from a line for each event."""
    calls: list[_Call] = []
    latest: dict[tuple[str, str], _Call] = {}
    ragged = []
    for number, line in enumerate(io.BytesIO(text), 1):
        fields = line.decode().strip().split("|")
        if len(fields) < 5:
            ragged += [number] * bool(fields[0])
            continue
        time, call_id, queue, _, event = fields[:5]
        call = latest.get((call_id, queue))
        if event == "ENTERQUEUE" and call and call.outcome in ("timeout", "no agent"):
            call.earlier_waits += call.wait
            call.wait, call.outcome = np.nan, "unfinished"
        elif event == "ENTERQUEUE":
            latest[call_id, queue] = _Call(number, time, queue)
            calls.append(latest[call_id, queue])
        elif event in _ENDINGS and call:
            call.end(event, [*fields[5:], *[""] * 5])
    if not calls:
        raise StudyError(
            f"{name} is a queue log with no ENTERQUEUE event, so nobody arrived in it."
        )
    cells = zip(*(call.cells() for call in calls), strict=True)
    return Table(
        name,
        ["time", "queue", "wait (s)", "service (s)", "outcome"],
        np.array([call.row for call in calls]),
        [pa.chunked_array([column], pa.string()) for column in cells],
        ragged,
        "|",
    )
