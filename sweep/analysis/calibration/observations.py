"""A table of measurements: its columns of parameters, and its columns of measured metrics."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sweep.catalogue.declaration import FINITE, SHARE, Number
from sweep.errors import StudyError, listed, suggestion
from sweep.study.parameters.builder import GridBuilder
from sweep.study.parameters.scenarios import read_scenarios
from sweep.study.schema import columns_of
from sweep.tables.places import Surroundings
from sweep.tables.units import SECONDS_IN

if TYPE_CHECKING:
    import pandas as pd

ROW, STEP = "row", "time"
LEAST_SHARE, MOST_SHARE = -0.05, 1.5


class Observations(NamedTuple):
    settings: dict[str, Any]  # the columns of parameters and labels, which form an axis
    metrics: list[str]
    values: np.ndarray  # by [row, metric]; NaN where it was not measured
    errors: np.ndarray  # the standard errors by [row, metric]; NaN where they are not known
    times: np.ndarray | None  # the start of each row's step, in a study over time


def _measurable(builder: GridBuilder, over_time: bool) -> dict[str, Number]:
    """Declare each result as a number, so that a file's units and percentages are converted."""
    found = {name: Number("A derived value", FINITE, gaps=True) for name in builder.derived}
    for name in builder.vocabulary.results:
        metric = builder.vocabulary.metric_behind(name)
        assert metric is not None
        found[name] = Number(
            metric.meaning,
            SHARE if metric.share else FINITE,
            time_power=metric.time_power,
            gaps=True,
        )
    found |= {f"{name}_se": each for name, each in found.items()}
    return found | (
        {STEP: Number("The start of a step", FINITE, time_power=1)} if over_time else {}
    )


def _numbers(name: str, column: Any, declared: Number) -> np.ndarray:
    import pandas as pd

    try:
        values = pd.to_numeric(pd.Series(column)).to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        raise StudyError(
            f"observed: the column {name} holds something that is no number."
        ) from None
    # A share that was measured with noise may stray a little outside its range.
    stray = (declared.domain == SHARE) & ((values < LEAST_SHARE) | (values > MOST_SHARE))
    if (wrong := values[stray | np.isinf(values)]).size:
        raise StudyError(
            f"observed: {name} cannot be {wrong[np.abs(wrong).argmax()]:g}. It must be "
            f"{declared.domain.text}."
        )
    return values


def _durations_as_numbers(name: str, column: Any, declared: Any, time_unit: str | None) -> Any:
    """Convert durations to the study's unit, since pandas would count their nanoseconds."""
    import pandas as pd

    series = pd.Series(list(column))
    if name == "label" or series.dtype.kind not in "mM":
        return column
    if series.dtype.kind == "M" or getattr(declared, "time_power", 0) != 1:
        raise StudyError(f"observed: the column {name} holds dates or durations. Give numbers.")
    if not time_unit:
        raise StudyError(f"observed: the column {name} holds durations. Give a time_unit.")
    return series.dt.total_seconds().to_numpy() / SECONDS_IN[time_unit]


def _length(column: Any) -> int:
    """Return the length of a flat column, or 0 for anything else."""
    try:
        return len(column) if np.ndim(column) == 1 else 0
    except ValueError:
        return 0


def observations_of(
    observed: "pd.DataFrame | Mapping[str, Any] | str | os.PathLike[str]",
    builder: GridBuilder,
    over_time: bool,
) -> Observations:
    vocabulary, measurable = builder.vocabulary, _measurable(builder, over_time)
    if isinstance(observed, str | os.PathLike):
        around = Surroundings(
            storage_options=builder.around.storage_options, time_unit=builder.around.time_unit
        )
        observed = read_scenarios(
            "observed", {"file": os.fspath(observed)}, around, vocabulary.extended(measurable), ROW
        )
    table = columns_of(observed)
    if not isinstance(table, Mapping):
        raise StudyError("observed must be a DataFrame, or the path of a table.")
    lengths = set(map(_length, table.values()))
    if len(lengths) != 1 or 0 in lengths:
        raise StudyError("observed needs at least one row, and columns that are equally long.")
    known = [*vocabulary.declared, *vocabulary.fields, *vocabulary.symbols, *measurable, "label"]
    for name in table.keys() - set(known):
        usual = [*vocabulary.declared, *vocabulary.results, *builder.derived]
        raise StudyError(
            f"observed: the column {name!r} is neither a parameter nor a metric. "
            f"{suggestion(name, usual)}"
        )
    spelt: dict[str, str] = {}
    for name in table:
        if (other := spelt.setdefault(str(vocabulary.symbols.get(name, name)), name)) != name:
            raise StudyError(f"observed: the columns {other} and {name} are one thing. Keep one.")
    declared = {**vocabulary.declared, **measurable}
    table = {
        name: _durations_as_numbers(name, table[name], declared.get(full), builder.around.time_unit)
        for full, name in spelt.items()
    }
    columns = {
        name: _numbers(name, x, measurable[name]) for name, x in table.items() if name in measurable
    }
    metrics = [
        x
        for x in (*vocabulary.results, *builder.derived)
        if x in columns and not np.isnan(columns[x]).all()
    ]
    if not metrics:
        raise StudyError(
            "observed has no measured metric. Add a column such as "
            f"{listed(vocabulary.results[:3], 'or')}."
        )
    if over_time and STEP not in columns:
        raise StudyError("observed needs a column time, with the start of each row's step.")
    values = np.column_stack([columns[x] for x in metrics])
    errors = np.column_stack([columns.get(f"{x}_se", np.nan * columns[x]) for x in metrics])
    for i, name in enumerate(metrics):
        if f"{name}_se" in columns and not (errors[~np.isnan(values[:, i]), i] > 0).all():
            raise StudyError(
                f"observed: {name}_se must be above 0 wherever {name} is measured. Or leave the "
                "column out."
            )
    settings = {
        str(vocabulary.symbols.get(name, name)): x
        for name, x in table.items()
        if name not in measurable
    }
    return Observations(settings, metrics, values, errors, columns.get(STEP))
