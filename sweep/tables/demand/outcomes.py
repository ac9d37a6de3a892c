"""What became of each customer of a log."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sweep.errors import StudyError, listed
from sweep.tables import notation
from sweep.tables.demand.columns import Columns
from sweep.tables.demand.filters import among

SERVED = (
    *("served", "agent", "answered", "completed", "handled", "complete", "connected"),
    *("resolved", "transferred"),
)
ABANDONED = (
    *("abandoned", "abandon", "hang", "hangup", "reneged", "lost", "hung up", "no answer"),
    *("unanswered", "not answered", "missed", "dropped"),
)
NOT_CUSTOMERS = (
    "phantom",
    "test",
    "spam",
    "outbound",
    "outgoing",
    "internal",
    "duplicate",
    "invalid",
)
# These mean served for a ticket. For a call, "closed" means that it came out of hours.
DONE = ("closed", "solved", "done", "fixed")
UNDECIDED = (
    *("unfinished", "timeout", "no agent", "busy", "failed", "congestion"),
    *("new", "open", "pending", "in progress", "on hold", "waiting on customer"),
)
YES, NO = ("1", "-1", "y", "yes", "true", "t", "x"), ("0", "n", "no", "false", "f", "")


class CallOutcomes(NamedTuple):
    """Masks of a log's rows by outcome. An ``unreal`` row is no customer, such as a test call."""

    served: np.ndarray
    abandoned: np.ndarray
    unreal: np.ndarray
    others: list[str]  # These outcomes mean neither served, abandoned nor unreal.


def by_content(columns: Columns, words: Sequence[str]) -> str | None:
    """Return the first column that holds mostly these words."""
    table, wanted = columns.table, set(map(notation.normal, words))
    for column in table.headers:
        sample = table.sample(column)[::7] or table.sample(column)
        if 2 * sum(notation.normal(x) in wanted for x in sample) > len(sample):
            return column
    return None


def read_fates(
    columns: Columns, served: Sequence[str], abandoned: Sequence[str]
) -> CallOutcomes | None:
    """Return each customer's outcome, or None if no column gives the outcomes."""
    table, column = columns.table, columns.find("outcome")
    named = (tuple(served), tuple(abandoned)) != (SERVED, ABANDONED)
    for role, words in (("abandoned", (NO, YES)), ("served", (YES, NO))):
        flag = Columns(table, {}, columns.notation).find(role)
        if flag and column in (None, flag) and not named and among(table, flag, YES + NO).all():
            column, (served, abandoned) = flag, words
    if (column := column or by_content(columns, (*served, *abandoned, *DONE))) is None:
        return None
    was_served, hung_up = among(table, column, served), among(table, column, abandoned)
    if tuple(served) == SERVED:
        was_served = was_served & ~hung_up if hung_up.any() else among(table, column, SERVED + DONE)
    hung_up &= ~was_served
    unreal = among(table, column, NOT_CUSTOMERS) & ~was_served & ~hung_up
    others = [x or "(blank)" for x in table.distinct(column, ~(was_served | hung_up | unreal))]
    if not was_served.any():
        raise StudyError(
            f"{table.name}: no outcome is known to mean served. Name some of "
            f"{listed((others or sorted(set(table.sample(column))))[:10])} with --served."
        )
    unknown = [x for x in others if x.lower() not in UNDECIDED]
    if unknown and not hung_up.any() and tuple(abandoned) == ABANDONED:
        raise StudyError(
            f"{table.name}: it is not known what {listed(unknown[:10])} in {column!r} means. Name "
            "the outcomes with --served and --abandoned, or leave rows out with --where."
        )
    columns.used["outcome"] = repr(column)
    columns.obeyed |= {"served", "abandoned"}
    return CallOutcomes(was_served, hung_up, unreal, others)
