"""The two logs of the Asterisk telephone system, neither of which has a header."""

import io
import re

import numpy as np
import pyarrow as pa

from sweep.errors import StudyError
from sweep.tables.table import Table

DISPOSITIONS = {"ANSWERED", "NO ANSWER", "BUSY", "FAILED", "CONGESTION"}
RECORD = ("start", "answer", "end", "duration", "billsec", "disposition")
# For each event that ends a call: its outcome, and the fields of its wait and its service.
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


def is_queue_log(text: str) -> bool:
    return bool(re.match(r"\s*\d[^|\n]{8,30}\|[^|\n]*\|[^|\n]*\|[^|\n]*\|[A-Z]{4,}\|", text))


def queue_log(text: bytes, name: str) -> Table:
    """A row for each call that entered a queue, from a line for each event."""
    calls: list[list[str]] = []
    rows, ragged, latest = [], [], {}
    for number, line in enumerate(io.BytesIO(text), 1):
        fields = line.decode().strip().split("|")
        if len(fields) < 5:
            ragged += [number] * bool(fields[0])
            continue
        (time, call, queue, _, event), details = fields[:5], [*fields[5:], "", "", "", ""]
        if event == "ENTERQUEUE":
            latest[call, queue] = [time, queue, "", "", "unfinished"]
            calls.append(latest[call, queue])
            rows.append(number)
        elif event in _ENDINGS and (call, queue) in latest:
            outcome, wait, service = _ENDINGS[event]
            latest[call, queue][2:] = (
                details[wait],
                "" if service is None else details[service],
                outcome,
            )
    if not calls:
        raise StudyError(
            f"{name} is a queue log with no ENTERQUEUE event, so nobody arrived in it."
        )
    columns = [pa.chunked_array([column], pa.string()) for column in zip(*calls, strict=True)]
    return Table(
        name,
        ["time", "queue", "wait (s)", "service (s)", "outcome"],
        np.array(rows),
        columns,
        ragged,
        "|",
    )
