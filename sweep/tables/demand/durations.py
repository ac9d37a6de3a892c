"""The waits and the services of a log."""

import numpy as np

from sweep.errors import StudyError
from sweep.tables.demand.columns import Columns, terms_of
from sweep.tables.stamps import Stamps


class Durations:
    """Waits and services: from their own columns, or as differences of times or of durations."""

    def __init__(self, columns: Columns, arrivals: Stamps) -> None:
        self.columns, self.arrivals = columns, arrivals
        self.service_columns: list[str] = []
        self.terms: dict[str, list[tuple[int, str]]] = {}
        self.events: dict[str, tuple[Stamps, str]] = {}
        for role, event in (("wait", "answer"), ("service", "end")):
            given = columns.given.get(role)
            usual = None if given else columns.find(role)
            terms = (
                terms_of(columns.table, given)
                if given
                else [(1, usual)]
                if usual and columns.holds_numbers(usual)
                else []
            )
            column = terms[0][1] if terms else columns.find(event)
            if len(terms) < 2 and column and (stamps := columns.as_stamps(column, arrivals)):
                self.events[event] = (stamps, column)
            elif terms:
                self.terms[role] = terms
        # A service that runs between two times needs the wait on the same clock, whatever its unit.
        answer = columns.find("answer")
        if (
            "end" in self.events
            and answer
            and not columns.given.get("wait")
            and (stamps := columns.as_stamps(answer, arrivals))
        ):
            self.events["answer"] = (stamps, answer)
            self.terms.pop("wait", None)

    def _sum(self, terms: list[tuple[int, str]]) -> tuple[np.ndarray, str]:
        if [sign for sign, _ in terms] == [1, -1]:
            later, earlier = (self.columns.as_stamps(column, self.arrivals) for _, column in terms)
            if later and earlier:
                return later.since(earlier), f"{terms[0][1]!r} - {terms[1][1]!r}"
        return self.columns.total(terms)

    def _until(self, event: str) -> tuple[np.ndarray, str]:
        stamps, column = self.events[event]
        return stamps.since(self.arrivals), f"{column!r} - arrival"

    def _own_wait(self) -> tuple[np.ndarray, str]:
        """Those who abandoned may have theirs in a column of its own."""
        wait, reading = self._sum(self.terms["wait"])
        if (column := self.columns.find("patience")) and not self.columns.as_stamps(
            column, self.arrivals
        ):
            gone, how = self.columns.durations(column)
            return np.where(wait > 0, wait, np.fmax(wait, gone)), f"{reading}, or {how}"
        return wait, reading

    def wait(self) -> tuple[np.ndarray, str] | None:
        columns, service = self.columns, self.terms.get("service")
        if "wait" in self.terms:
            return self._own_wait()
        if service and (whole := columns.find("duration")) and whole != service[0][1]:
            return self._sum([(1, whole), (-1, service[0][1])])
        if "answer" in self.events:
            wait, reading = self._until("answer")
            end = columns.find("end")
            left = (
                self.events["end"][0]
                if "end" in self.events
                else end and columns.as_stamps(end, self.arrivals)
            )
            return np.where(
                np.isnan(wait), left.since(self.arrivals), wait
            ) if left else wait, reading
        if hold := columns.find("hold"):  # with no other wait, holding is waiting
            return self._sum([(1, hold)])
        return None

    def service(
        self, wait: np.ndarray | None, abandoned: np.ndarray | None
    ) -> tuple[np.ndarray, str]:
        columns, terms = self.columns, self.terms.get("service")
        hold = "wait" in self.terms and self.terms["wait"][0][1] != columns.find("hold")
        if terms:
            terms = (
                terms
                if columns.given.get("service")
                else columns.with_after_work(terms[0][1], hold)
            )
            self.service_columns = [column for _, column in terms]
            return self._sum(terms)
        if "end" in self.events:
            stay, reading = self._until("end")
            if wrap := columns.find("wrap"):
                more, how = columns.durations(wrap)
                stay, reading = stay + np.nan_to_num(more), f"{reading} + {how}"
            return (stay, reading) if wait is None else (stay - wait, f"{reading} - wait")
        if (whole := columns.find("duration")) is None:
            raise columns.missing("service", "the service time")
        self.service_columns = [whole]
        stay, reading = self._sum(columns.with_after_work(whole, hold=False))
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
