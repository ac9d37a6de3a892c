"""What became of a cell. The numbers are part of the cube format."""

from enum import IntEnum


class Status(IntEnum):
    PENDING = 0
    OK = 1
    INVALID = 2
    UNSTABLE = 3
    NOT_CONVERGED = 4
    AT_BOUND = 5
    INFEASIBLE = 6
    TRUNCATED = 7
    NOT_STEADY = 8
