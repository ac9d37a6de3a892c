"""Who is served next. A discipline ranks those who wait, and the lowest rank goes first.
Ties go to the one who has waited longest.

To add one, write its function and name it in ``DISCIPLINES``. This module must not import JAX,
because the catalogue reads it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple


class Waiting(NamedTuple):
    """Arrays with an entry for each waiting slot."""

    age: Any  # time waited so far
    patience: Any
    service: Any
    noise: Any  # uniform, and fresh at each choice


def first_come(waiting: Waiting) -> Any:
    return -waiting.age


def last_come(waiting: Waiting) -> Any:
    return waiting.age


def at_random(waiting: Waiting) -> Any:
    return waiting.noise


def earliest_deadline(waiting: Waiting) -> Any:
    return waiting.patience - waiting.age


DISCIPLINES: dict[str, Callable[[Waiting], Any]] = {
    "fcfs": first_come,
    "lcfs": last_come,
    "random": at_random,
    "edf": earliest_deadline,
}
# These also choose how long to serve, and take the first come within a class.
POLICIES = ("myopic", "smart_fcfs")
