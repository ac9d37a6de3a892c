"""Limits that refuse an impossible study in seconds. Each lies well above real use."""

from contextlib import suppress
from decimal import Decimal
from pathlib import Path

from sweep.errors import StudyError

CELLS = 10**11
AXIS_LENGTH = 10**7
SOBOL_POINTS = 2**28
DIMENSIONS = 24
CASES = 1000  # A case is a combination of method, distribution family and other such choices.
CHUNKS = 200_000
CHUNK_BYTES = 2**30
SERVERS = 10**6
SIMULATED_SERVERS = 2**14
REPLICATIONS = 2**20
CUSTOMERS = 10**12
PHASES = 1024
MATRIX_PHASES = 256  # This limits the phases of a phase-type law.
MOMENTS = 20  # A law gives its moments up to this order.
CLASSES = 32
POOLS = 32
TRANSIENT_STEPS = 10**5
EXPRESSION_LENGTH = 2000
EXPRESSION_DEPTH = 100
COMBINATIONS = 100_000  # A search tries at most this many combinations of whole numbers.
MOVING = 4  # A search moves at most this many continuous parameters together.
NUMBERS = 10_000  # This limits `max_number`, the last entry of `p_number`.
STUDY_BYTES = 2**26
TABLE_BYTES = 2**29
DISTINCT_VALUES = 10**6
FITTED_QUEUES = 30  # One expression can pick from the lists of this many fitted queues.


def require_within(place: str, amount: float, limit: int, what: str, remedy: str) -> None:
    if amount > limit:
        shown = f"{amount:,.0f}" if amount < 1e15 else f"{Decimal(amount):.3g}"
        raise StudyError(f"{place}: {shown} {what} is past the limit of {limit:,}. {remedy}")


def require_memory(needed: int, remedy: str) -> None:
    if needed < 2**28:
        return
    import psutil

    free = psutil.virtual_memory().available
    with suppress(OSError, ValueError):  # A container may have less than its host.
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    if needed > 0.8 * free:
        raise StudyError(
            f"The result takes {needed / 2**30:,.1f} GiB, and {free / 2**30:,.1f} GiB of "
            f"memory is free. {remedy}"
        )
