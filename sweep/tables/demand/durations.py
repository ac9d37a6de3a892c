"""The waits and the services of a log."""

import numpy as np

from sweep.errors import StudyError
from sweep.tables import notation
from sweep.tables.demand.columns import Columns
from sweep.tables.demand.sums import Seconds, Sum
from sweep.tables.stamps import Stamps


class Durations:
    """Waits and services: from their own columns, or as differences of times or of durations."""

    def __init__(self, columns: Columns, arrivals: Stamps) -> None:
        self.columns, self.arrivals, self.seconds = columns, arrivals, Seconds(columns)
        self.service_terms = Sum()  # `service` records here which columns it read.
        self.terms: dict[str, Sum] = {}
        self.events: dict[str, tuple[Stamps, str]] = {}
        for role, event in (("wait", "answer"), ("service", "end")):
            terms = self._own_terms(role)
            column = terms.lone_column if terms else columns.find(event)
            if column and (stamps := columns.as_stamps(column, arrivals)):
                self.events[event] = (stamps, column)
            elif terms:
                self.terms[role] = terms
        # The service will be end - arrival - wait, so the wait is taken from time stamps too. A
        # column of waits could be in another unit.
        answer = columns.find("answer")
        if (
            "end" in self.events
            and answer
            and not columns.given.get("wait")
            and (stamps := columns.as_stamps(answer, arrivals))
        ):
            self.events["answer"] = (stamps, answer)
            self.terms.pop("wait", None)

    def _own_terms(self, role: str) -> Sum | None:
        if given := self.columns.given.get(role):
            return Sum.parse(self.columns.table, given)
        usual = self.columns.find(role)
        return Sum((usual,)) if usual and self.columns.holds_numbers(usual) else None

    def _sum(self, terms: Sum) -> tuple[np.ndarray, str]:
        if terms.added and terms.subtracted:
            ends = terms.added[0], terms.subtracted[0]
            later, earlier = (self.columns.as_stamps(column, self.arrivals) for column in ends)
            if later and earlier:
                rest = Sum(terms.added[1:], terms.subtracted[1:], terms.constants)
                return later.since(earlier) + self.seconds.of_sum(rest)[0], str(terms)
        return self.seconds.of_sum(terms)

    def _until(self, event: str) -> tuple[np.ndarray, str]:
        stamps, column = self.events[event]
        return stamps.since(self.arrivals), f"{column!r} - arrival"

    def _is_blank(self, column: str) -> np.ndarray:
        return self.columns.table.where(column, notation.is_blank_on_purpose)

    def _own_wait(self) -> tuple[np.ndarray, str]:
        """Read the column of waits, and fill its gaps from any column of times to abandon."""
        wait, reading = self._sum(self.terms["wait"])
        column = self.columns.find("patience")
        if column and not self.columns.as_stamps(column, self.arrivals):
            gone, how = self.seconds.of_column(column)
            return np.where(wait > 0, wait, np.fmax(wait, gone)), f"{reading}, or {how}"
        return wait, reading

    def _wait_for_answer(self) -> tuple[np.ndarray, str]:
        """Return the time from arrival to answer, or to the call's end if nobody answered."""
        wait, reading = self._until("answer")
        left, end = self.events.get("end", (None, self.columns.find("end")))
        left = left or (self.columns.as_stamps(end, self.arrivals) if end else None)
        if left is None or not np.isnan(wait).any():
            return wait, reading
        unanswered = self._is_blank(self.events["answer"][1])
        return np.where(unanswered, left.since(self.arrivals), wait), f"{reading}, or {end!r}"

    def wait(self) -> tuple[np.ndarray, str] | None:
        columns, service = self.columns, self.terms.get("service", Sum()).added
        if "wait" in self.terms:
            return self._own_wait()
        if service and (whole := columns.find("duration")) and whole != service[0]:
            return self._sum(Sum((whole,), service[:1]))
        if "answer" in self.events:
            return self._wait_for_answer()
        if hold := columns.find("hold"):  # with no other wait, holding is waiting
            return self._sum(Sum((hold,)))
        return None

    def _service_until_end(self, wait: np.ndarray | None) -> tuple[np.ndarray, str]:
        self.service_terms = Sum((self.events["end"][1],))
        stay, reading = self._until("end")
        if wrap := self.columns.find("wrap"):
            more, how = self.seconds.of_extra(wrap, stay > (0 if wait is None else wait))
            stay, reading = stay + more, f"{reading} + {how}"
        if wait is None:
            return stay, reading
        return np.where(wait >= 0, stay - wait, np.nan), f"{reading} - wait"

    def service(
        self, wait: np.ndarray | None, abandoned: np.ndarray | None
    ) -> tuple[np.ndarray, str]:
        columns, terms = self.columns, self.terms.get("service")
        hold = "wait" in self.terms and columns.find("hold") not in self.terms["wait"].columns
        hold |= "answer" in self.events and not columns.find("duration")
        if terms:
            if not columns.given.get("service"):
                terms = self.seconds.with_after_work(terms.added[0], hold)
            self.service_terms = terms
            return self._sum(terms)
        if "end" in self.events:
            return self._service_until_end(wait)
        if (whole := columns.find("duration")) is None:
            raise columns.missing("service", "the service time", ", or give one for all, as 300")
        self.service_terms = Sum((whole,))
        stay, reading = self._sum(self.seconds.with_after_work(whole, hold=False))
        if wait is None or not np.nansum(wait) or (np.nan_to_num(stay) < wait - 1).any():
            return stay, reading
        if (
            abandoned is not None
            and abandoned.any()
            and np.allclose(stay[abandoned], wait[abandoned], atol=2)
        ):
            return stay - wait, f"{reading} - wait"
        raise StudyError(
            f"{columns.table.name}: {whole!r} may or may not include the wait. Say which with "
            f'--service "{whole}" or --service "{whole} - {columns.find("wait") or "wait"}".'
        )

    def unserved(self, service: np.ndarray) -> np.ndarray:
        """Mark the rows that show no service. A row with an unreadable value is not marked."""
        terms, answer = self.service_terms, self.columns.find("answer")
        if terms.constants and terms.added:  # a time that every row gets is no sign of a service
            service = self._sum(terms._replace(constants=()))[0]
        timed = (service > 0) & bool(terms.added)
        if timed.all():
            return ~timed
        if answer and self.columns.as_stamps(answer, self.arrivals):
            return self._is_blank(answer) & ~timed
        if not terms.added:
            return np.zeros(len(service), bool)
        return self._is_blank(terms.added[0]) | (service == 0)
