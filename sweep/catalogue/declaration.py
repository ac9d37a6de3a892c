"""The terms in which a model is declared. Nothing here imports JAX."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple

from sim_gpu.options import Layout
from sweep.errors import listed

if TYPE_CHECKING:
    from kernels.numerics.piecewise import Curve


class Domain(NamedTuple):
    text: str
    low: float = 0
    high: float = 1e100
    open_low: bool = False
    infinite: bool = False
    whole: bool = False

    def holds(self, x: Any) -> Any:
        """Test each element of a NumPy or JAX array. NaN is outside every domain."""
        finite = ((x > self.low) if self.open_low else (x >= self.low)) & (x <= self.high)
        if self.whole:
            finite &= x == x.round()
        return finite | ((x == math.inf) & self.infinite)


POSITIVE = Domain("positive and finite", open_low=True)
NOT_NEGATIVE = Domain("0 or more, and finite")
NOT_NEGATIVE_OR_INFINITE = Domain("0 or more, or inf", infinite=True)
SHARE = Domain("from 0 to 1", high=1)
FINITE = Domain("finite", low=-1e100)


class Span(NamedTuple):
    """The range of a parameter's values, and whether they are all whole numbers.

    Each field is one value for many cells, or an array with a value for each cell.
    """

    low: Any
    high: Any
    whole: Any

    @classmethod
    def only(cls, value: float) -> "Span":
        return cls(value, value, True)


ANYTHING = Span(-math.inf, math.inf, False)


class Number(NamedTuple):
    meaning: str
    domain: Domain
    default: float | None = None
    symbol: str | None = None
    time_power: int = 0  # This is the power of time in the unit: 1 for a time, and -1 for a rate.
    counts: bool = False  # It counts a resource, though a formula may accept fractions.
    demand: bool = False  # It is a rate of arriving customers.
    # Formulas may need the parameter to lie in one of these spans. The least strict comes first.
    special: tuple[Span, ...] = ()
    whole_where: "Condition | None" = None  # Under this condition, it must be a whole number.
    optional: bool = False  # If left out or at its default, it adds nothing to the cube.
    endless: bool = False  # A study may write inf, but no expression or search may reach inf.
    gaps: bool = False  # A table may leave it blank.

    def at_default(self, values: Any) -> bool:
        return getattr(values, "ndim", 1) == 0 and values == self.default

    @property
    def written(self) -> Domain:
        """The values that a study may write down."""
        return (
            self.domain._replace(text=f"{self.domain.text}, or inf", infinite=True)
            if self.endless
            else self.domain
        )


class Choice(NamedTuple):
    meaning: str
    options: tuple[Any, ...]
    optional: bool = False  # At its default, it adds nothing to the cube.

    def at_default(self, values: Any) -> bool:
        return values.ndim == 0 and values == self.default

    @property
    def default(self) -> Any:
        return self.options[0]


class Shape(NamedTuple):
    """A parameter that takes a distribution."""

    meaning: str
    default: str = "exponential"


Parameter = Number | Choice | Shape


class Family(NamedTuple):
    """The part of a distribution that cannot be swept."""

    name: str
    # These are the means of a mixture's branches, or the observed values.
    values: tuple[float, ...] = ()
    weights: tuple[float, ...] = ()
    curve: "Curve | None" = None  # Only a law given by its distribution function has a curve.


class System(NamedTuple):
    """The choices and the ranges of the numbers, which together decide which formula applies."""

    choices: Mapping[str, Any]
    spans: Mapping[str, Span]

    def without(self, variables: Collection[str]) -> "System":
        """Leave out a study's own variables, which no formula must take for parameters."""
        return self._replace(
            spans={x: span for x, span in self.spans.items() if x not in variables}
        )

    def each(self, name: str) -> list[str]:
        """Return a parameter's name with each class's prefix, or ``[name]`` without classes."""
        return [f"{prefix}_{name}" for prefix in self.choices.get("classes", ())] or [name]


class Condition(NamedTuple):
    text: str
    holds: Callable[[System], Any]
    far_fetched: bool = False  # Nobody would change a system to meet it, so no error suggests that.


def where(name: str, *options: Any) -> Condition:
    def holds(system: System) -> bool:
        names = [name] if name in system.choices else system.each(name)
        chosen = (system.choices[each] for each in names)
        return all(
            (value.name if isinstance(value, Family) else value) in options for value in chosen
        )

    return Condition(f"{name} {listed(options, 'or')}", holds)


def always(name: str, value: float) -> Condition:
    return Condition(
        f"{name} = {value:g}",
        lambda s: (s.spans[name].low == value) & (s.spans[name].high == value),
    )


def either(first: Condition, second: Condition) -> Condition:
    joint = ", or else " if " or " in first.text + second.text else " or "
    text = first.text + joint + second.text
    return Condition(text, lambda s: first.holds(s) | second.holds(s))


def no_options(system: System) -> dict[str, Any]:
    return {}


def no_surcharge(system: System, metrics: Collection[str]) -> float:
    return 0.0


@dataclass(frozen=True, kw_only=True)
class Formula:
    """One way to compute a model: a kernel, or a simulator, and the systems that it covers.

    Functions are left out of comparisons, so that a worker's copy finds its compiled code.
    """

    method: str
    # The source is a kernel, a simulator, its "module:name", or a pair (wrapper, kernel).
    source: Any
    about: str
    metrics: tuple[str, ...]
    on_request: tuple[str, ...] = ()  # These metrics are computed only when a study names them.
    conditions: tuple[Condition, ...] = field(compare=False, default=())
    # A cell takes about this many seconds on one core, which sets the size of chunks.
    # A simulator has an estimate of its own.
    cost: float = 1e-7
    surcharge: Callable[[System, Collection[str]], float] = field(
        compare=False, default=no_surcharge
    )
    lanes: int = 128  # A tile has this many cells on a CPU.
    native: bool = True  # A tile may be compiled as one function on a CPU.
    calls_python: bool = False  # The compiled kernel calls back into Python while it runs.
    # These sizes of the state are tried in turn while a cell is truncated.
    sizes: tuple[int, ...] = ()
    # This tells from the choices and the metrics whether to try the kernel's `quick` form first.
    # The cells that the quick form leaves `not_converged` run again in the full form.
    has_quick_form: Callable[[Mapping[str, Any], Collection[str]], bool] = field(
        compare=False, default=lambda choices, metrics: False
    )
    # The kernel shares work among the values of these parameters, when they are passed as a column.
    shares: tuple[str, ...] = ()
    # This gives a sort key that groups cells whose loops are about as long, or None if sorting does
    # not pay.
    order: Callable[[Mapping[str, Any]], Any] = field(compare=False, default=lambda cells: None)
    # This gives the kernel's static arguments for a system.
    options: Callable[[System], dict[str, Any]] = field(compare=False, default=no_options)
    # These are the largest values of parameters that the formula can take.
    most: Mapping[str, int] = field(compare=False, default_factory=dict)

    @property
    def simulates(self) -> bool:
        return self.method == "simulate"

    @property
    def gives(self) -> tuple[str, ...]:
        return self.metrics + self.on_request

    def unmet(self, system: System) -> list[Condition]:
        return [condition for condition in self.conditions if not condition.holds(system)]


def load(source: Any) -> Any:
    if type(source) is tuple:
        return load(source[0])(load(source[1]))
    if not isinstance(source, str):
        return source
    module, _, name = source.partition(":")
    return getattr(import_module(module), name)


class Metric(NamedTuple):
    meaning: str
    share: bool = False  # The metric lies in [0, 1].
    time_power: int = 0
    # With classes, the metric lies along this dimension: "customer_class", "pool" or none.
    by: str | None = "customer_class"
    # This names an extra dimension that counts from 0, and the parameter that gives its last value.
    along: tuple[str, str] | None = None
    # Under this condition the metric is always 0, and the text names a better metric for a target.
    never: tuple[Condition, str] | None = None


class FirstGuess(NamedTuple):
    """Where Newton's method starts, when it maximises one of these metrics."""

    source: str
    metrics: tuple[str, ...]


class Trend(NamedTuple):
    """Under the conditions, each of these metrics is monotone in each of these parameters."""

    parameters: tuple[str, ...]
    metrics: tuple[str, ...]
    conditions: tuple[Condition, ...]


@dataclass(frozen=True, kw_only=True)
class Model:
    name: str
    about: str
    parameters: Mapping[str, Parameter] = field(compare=False)
    metrics: Mapping[str, Metric] = field(compare=False)
    formulas: tuple[Formula, ...]
    class_parameters: Mapping[str, Parameter] = field(compare=False, default_factory=dict)
    pool_parameters: Mapping[str, Number] = field(compare=False, default_factory=dict)
    layout: Layout = field(default_factory=Layout)  # The layout holds one study's pools and routes.
    transient: tuple[Formula, ...] = ()
    changing: tuple[str, ...] = ()  # These parameters can change over time.
    # In each pair of parameters, the first cannot exceed the second.
    ascending: tuple[tuple[str, str], ...] = ()
    first_guesses: Mapping[str, FirstGuess] = field(compare=False, default_factory=dict)
    # Each parameter that can be solved step by step maps to the "module:name" of a function that
    # guesses its value in each step.
    first_plans: Mapping[str, str] = field(compare=False, default_factory=dict)
    trends: tuple[Trend, ...] = field(compare=False, default=())
    # Given the numbers and choices, this marks for some metrics the cells where they are surely
    # above 0, so that a computed 0 is known to be underflow.
    positive: Callable[[Mapping[str, Any]], Mapping[str, Any]] = field(
        compare=False, default=lambda arguments: {}
    )
    # These are hashes of a user's function, and of any callbacks and derivative rules in it.
    fingerprints: Mapping[str, str] = field(compare=False, default_factory=dict)
    # An earlier release lacked these parameters and metrics, so a study may use their names itself.
    newer: tuple[str, ...] = ()

    @property
    def pools(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.layout.pools)

    def laid_out(self, layout: Layout) -> "Model":
        """Return the model with parameters for a layout's routes, servers and speeds."""
        own = self.pool_parameters
        added = {x.name: own["route"] for x in layout.routes}
        for pool, served in layout.pools:
            added |= {f"{pool}_servers": own["servers"]} | {
                f"{pool}_{x}_speed": own["speed"] for x in served
            }
        model = replace(
            self,
            layout=layout,
            parameters={**self.parameters, **added},
            changing=(*self.changing, *added),
        )
        if not layout.pools:
            return replace(
                model, metrics={name: x for name, x in self.metrics.items() if x.by != "pool"}
            )
        return replace(
            model,
            parameters={name: x for name, x in model.parameters.items() if name != "servers"},
            ascending=(),
            first_plans={f"{pool}_servers": self.first_plans["servers"] for pool in model.pools},
        )

    def leaving_free(self, own: Collection[str], classes: Collection[str]) -> "Model":
        """Return the model without those ``newer`` names that a study uses for its own values."""
        whole = {name for name in self.newer if name in own}
        by_class = {name for name in self.newer for prefix in classes if f"{prefix}_{name}" in own}

        def without(names: set[str], table: Mapping[str, Any]) -> dict[str, Any]:
            return {name: each for name, each in table.items() if name not in names}

        return replace(
            self,
            parameters=without(whole, self.parameters),
            class_parameters=without(by_class, self.class_parameters),
            metrics=without(whole | by_class, self.metrics),
        )

    def numbers(self, classes: Iterable[str] = ()) -> dict[str, Number]:
        """The numeric parameters, with those of each class."""
        named = dict(self.parameters) | {
            f"{prefix}_{name}": each
            for prefix in classes
            for name, each in self.class_parameters.items()
        }
        return {name: each for name, each in named.items() if isinstance(each, Number)}

    def sources(self, classes: Iterable[str], over_time: bool) -> list[str]:
        """Return the parameters that must all be 0 for nobody to arrive.

        In one step of a day, a pool that is at work can still send customers on by a route.
        """
        origins = {x.origin for x in self.layout.routes if over_time}
        sending = [f"{pool}_servers" for pool, served in self.layout.pools if origins & {*served}]
        return [name for name, each in self.numbers(classes).items() if each.demand] + sending

    def metric_named(self, name: str, classes: Iterable[str]) -> str | None:
        """Return the metric that a name refers to, with or without a class's or a pool's prefix."""
        options = (name, *(name.removeprefix(f"{prefix}_") for prefix in (*classes, *self.pools)))
        return next((each for each in options if each in self.metrics), None)
