"""The keys of a study and their types. What depends on the model is checked later."""

import numbers
from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeVar

import numpy as np
import pydantic
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from sweep import limits
from sweep.errors import StudyError, suggestion


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _not_text(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError("Input should be a number")
    return value


def columns_of(axis: Any) -> Any:
    """Let a pandas DataFrame stand for its columns. An index without repeats gives the labels."""
    if not (hasattr(axis, "columns") and hasattr(axis, "index")):
        return axis
    if not axis.columns.is_unique:
        raise StudyError("axes: the columns of a DataFrame must have different names.")
    labels = {"label": axis.index.to_numpy()} if axis.index.is_unique else {}
    return labels | {str(name): column.to_numpy() for name, column in axis.items()}


NameList = Annotated[list[str], BeforeValidator(_as_list)]
Real = Annotated[float, BeforeValidator(_not_text), Field(allow_inf_nan=False)]
Whole = Annotated[int, BeforeValidator(_not_text)]
Seed = Annotated[Whole, Field(ge=0, lt=2**63)]
Bounds = tuple[Real, Real]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


class Range(Section):
    start: Real
    stop: Real
    num: Annotated[Whole, Field(ge=1)] | None = None
    step: Real | None = None
    scale: Literal["linear", "log"] = "linear"


class SampledRange(Section):
    low: Real
    high: Real
    scale: Literal["linear", "log"] = "linear"
    integer: bool | None = None


class SampledLaw(Section):
    distribution: Any
    mean: Real | None = None
    sd: Annotated[Real, Field(gt=0)] | None = None
    mode: Real | None = None
    args: Any = None
    low: Real | None = None
    high: Real | None = None
    integer: bool | None = None


class Sample(Section):
    sample: Literal["sobol", "latin"]
    num: Annotated[Whole, Field(ge=1)]
    seed: Seed = 0
    bounds: Annotated[dict[str, Any], Field(min_length=1)]
    scale: dict[str, Literal["linear", "log"]] | Literal["linear", "log"] = "linear"


class Optimize(Section):
    maximize: Any = None
    minimize: Any = None
    over: Annotated[NameList, Field(min_length=1)]
    bounds: Any = None
    subject_to: dict[str, Any] = {}
    steps: Annotated[Whole, Field(ge=0, le=1000)] | None = None
    search_method: Annotated[NameList, Field(min_length=1)] | None = None


class Solve(Section):
    over: str
    metric: str | None = None
    at_most: Any = None
    at_least: Any = None
    targets: dict[str, Any] = {}
    bounds: Any = None
    search_method: Annotated[NameList, Field(min_length=1)] | None = None


class Limits(Section):
    at_most: Any = None
    at_least: Any = None


class BoundsAsList(Section):
    bounds: Bounds


class BoundsAsTable(Section):
    low: Real
    high: Real
    integer: bool | None = None


class DayEdges(Section):
    """The keys of ``transient`` that are no parameters."""

    initial: Annotated[Whole, Field(ge=0, le=10_000)] | Literal["periodic"] = 0
    shift_end: Literal["requeue", "finish"] = "requeue"
    shares: Literal["departures", "arrivals"] = "departures"
    closing: Literal["leave", "finish"] = "leave"


Replications = Annotated[Whole, Field(ge=2, le=limits.REPLICATIONS)]


class Simulate(Section):
    replications: Replications = 64
    customers: Annotated[Whole, Field(ge=1, le=limits.CUSTOMERS)] | None = None
    horizon: Annotated[Real, Field(gt=0)] | None = None
    warmup: Annotated[Real, Field(ge=0, le=limits.CUSTOMERS)] | None = None
    seed: Seed = 0
    target_se: Annotated[Real, Field(gt=0)] | None = None
    target_relative_se: Annotated[Real, Field(gt=0)] | None = None
    max_replications: Replications = 4096
    common_random_numbers: bool = True
    control_variates: bool = True

    @property
    def counted(self) -> int:
        return self.customers or 10_000

    @property
    def from_empty(self) -> bool:
        """Whether the start of the run is part of the question."""
        return self.horizon is not None and not self.warmup

    @property
    def has_a_target(self) -> bool:
        return bool(self.target_se or self.target_relative_se)

    @property
    def most_replications(self) -> int:
        return max(self.replications, self.max_replications if self.has_a_target else 0)

    def allowed_error(self, values: np.ndarray) -> np.ndarray:
        """Return the standard error that each value may have.

        With both targets the looser one counts, so that a value near 0 can still meet its target.
        """
        relative = (self.target_relative_se or 0) * np.abs(values)
        return np.maximum(relative, self.target_se or (0 if self.has_a_target else np.inf))

    def without_targets(self) -> "Simulate":
        return self.model_copy(update={"target_se": None, "target_relative_se": None})


class Document(Section):
    model: Any
    method: Annotated[NameList, Field(min_length=1)] | None = None
    metrics: Annotated[NameList, Field(min_length=1)] | None = None
    parameters: dict[str, Any] = {}
    variables: dict[str, Any] = {}
    axes: dict[str, Annotated[dict[str, Any], BeforeValidator(columns_of)]] = {}
    derived: dict[str, Any] = {}
    compare: dict[str, Any] = {}
    time_unit: Literal["s", "min", "h", "day", "week"] | None = None
    gradients: NameList = []
    hessians: bool = False
    elasticities: bool = False
    optimize: dict[str, Any] | None = None
    solve: dict[str, Any] | None = None
    simulate: dict[str, Any] = {}
    transient: dict[str, Any] | None = None
    dtype: Literal["float64", "float32"] = "float64"
    description: str = ""


class Execution(Section):
    """How to run. None of these changes a result."""

    out: Any = None
    workers: Annotated[Whole, Field(ge=1, le=1024)] | None = None
    scheduler: str | None = None
    chunks: dict[str, Annotated[Whole, Field(ge=1)]] | None = None
    overwrite: bool = False
    progress: bool | None = None
    device: Literal["auto", "cpu", "gpu"] = "auto"
    cache: bool = True
    reuse: Any = None
    storage_options: dict[str, Any] | None = Field(None, repr=False)


Parsed = TypeVar("Parsed", bound=Section)


def parse(table: type[Parsed], given: Any, place: str, also: tuple[str, ...] = ()) -> Parsed:
    """Validate a table. ``also`` names keys that are valid beside its own."""
    prefix = f"{place}." if place else ""
    if not isinstance(given, Mapping):
        raise StudyError(f"{place}: expected a table, not {given!r}.")
    for key in given:
        if key not in table.model_fields:
            raise StudyError(
                f"{prefix}{key} is not a known key. {suggestion(key, [*table.model_fields, *also])}"
            )
    try:
        return table.model_validate(dict(given))
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        where = prefix + ".".join(str(part) for part in first["loc"] if "[" not in str(part))
        if first["type"] == "missing":
            raise StudyError(f"{where} is missing. Add it.") from None
        reason = (
            first["msg"]
            .removeprefix("Value error, ")
            .replace("Input should", "it should")
            .replace(" after validation", "")
        )
        shown = "that" if where.startswith("storage_options") else f"{first['input']!r:.60}"
        raise StudyError(f"{where} cannot be {shown}: {reason}.") from None
