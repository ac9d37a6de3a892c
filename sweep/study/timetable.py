"""Parameters that change over time, in equal steps."""

import math
from typing import Any, NamedTuple

import numpy as np

from sweep import limits
from sweep.errors import StudyError, require_known
from sweep.study.parameters.builder import GridBuilder
from sweep.study.parameters.ranges import numbers_of, require_in_domain


class Timetable(NamedTuple):
    step: float
    values: tuple[tuple[str, tuple[float, ...]], ...]

    @property
    def steps(self) -> int:
        return len(self.values[0][1])


def timetable_of(table: dict[str, Any], builder: GridBuilder) -> Timetable:
    if not builder.vocabulary.model.transient:
        raise StudyError(
            f'transient does not apply to "{builder.vocabulary.model.name}". Use model = "queue".'
        )
    step = numbers_of("transient.step", table.get("step", math.nan))
    if step.ndim or not 0 < step < math.inf:
        raise StudyError("transient.step must be one positive number: how long each value holds.")
    values = {}
    for key, given in table.items():
        name, place = builder.vocabulary.symbols.get(key, key), f"transient.{key}"
        if key != "step":
            require_known(
                place,
                name,
                builder.vocabulary.model.changing,
                "a parameter that can change over time",
            )
            builder.claim(place, name)
            values[name] = np.atleast_1d(numbers_of(place, given))
            require_in_domain(place, values[name], builder.domain_of(place, name))
            limits.require_within(
                place, len(values[name]), limits.TRANSIENT_STEPS, "steps", "Use longer ones."
            )
    lengths = {name: len(each) for name, each in values.items()}
    if len(set(lengths.values())) != 1:
        raise StudyError(
            "transient needs equally long lists for the parameters that change, but has "
            f"{lengths or 'none'}."
        )
    return Timetable(
        float(step), tuple((name, tuple(each.tolist())) for name, each in values.items())
    )
