"""The launches and the waits for the host in the text of an optimised program."""

import re
from typing import NamedTuple

# These only name or regroup buffers, so the device does nothing for them.
NO_LAUNCH = (
    *("parameter", "constant", "tuple", "get-tuple-element", "bitcast"),
    *("opt-barrier", "add-dependency", "after-all"),
)


class Count(NamedTuple):
    """Of one pass through a program, in which a loop of unknown length makes one turn."""

    launches: int = 0
    open_loops: int = 0  # each makes the device wait for the host at every turn
    branches: int = 0  # each makes it wait once


def _sum(counts: list[Count]) -> Count:
    return Count(*map(sum, zip(*counts, strict=True)))


def count(text: str) -> Count:
    blocks = re.findall(r"^(ENTRY )?%(\S+) \([^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL)
    bodies = {name: body.splitlines() for _, name, body in blocks}

    def of_line(line: str) -> Count:
        operation = re.search(r" = .*? ([a-z][\w-]*)\(", line)
        if operation is None or operation[1] in NO_LAUNCH:
            return Count()
        if operation[1] == "while":
            turn = of_computation(re.findall(r"body=%([\w.-]+)", line)[0])
            if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', line):
                return Count(*(int(known[1]) * x for x in turn))
            return _sum([turn, Count(open_loops=1)])
        if operation[1] in ("conditional", "call"):
            inner = [of_computation(x) for x in re.findall(r"%([\w.-]+)", line) if x in bodies]
            return _sum([max(inner), Count(branches=int(operation[1] == "conditional"))])
        return Count(launches=1)

    def of_computation(name: str) -> Count:
        return _sum([of_line(line) for line in bodies[name]])

    return of_computation(next(name for entry, name, _ in blocks if entry))
