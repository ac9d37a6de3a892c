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
        """Elementwise, for NumPy and JAX alike. NaN is outside every domain."""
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
    """What a parameter takes over many cells; or, elementwise, in each of them."""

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
    time_power: int = 0  # of its unit: 1 for a time, and -1 for a rate
    counts: bool = False  # a resource in whole units, though a formula may continue between them
    demand: bool = False  # customers per unit of time
    special: tuple[Span, ...] = ()  # what formulas may need of it, from the least to the most
    whole_where: "Condition | None" = None  # where it cannot be continued
    optional: bool = False  # left out, or at its default, it adds nothing to the cube
    endless: bool = False  # it may be written as inf, though no expression or search may reach that
    gaps: bool = False  # a table may leave it blank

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
    optional: bool = False  # at its default, it adds nothing to the cube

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
    values: tuple[float, ...] = ()  # the means of a mixture's branches, or the observed values
    weights: tuple[float, ...] = ()
    curve: "Curve | None" = None  # of a law that is known by its distribution function


class System(NamedTuple):
    """All that decides which formula applies."""

    choices: Mapping[str, Any]
    spans: Mapping[str, Span]

    def without(self, variables: Collection[str]) -> "System":
        """Leave out a study's own variables, which no formula must take for parameters."""
        return self._replace(
            spans={x: span for x, span in self.spans.items() if x not in variables}
        )

    def each(self, name: str) -> list[str]:
        """``name``, or the same parameter of every class."""
        return [f"{prefix}_{name}" for prefix in self.choices.get("classes", ())] or [name]


class Condition(NamedTuple):
    text: str
    holds: Callable[[System], Any]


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
    source: Any  # the kernel or the simulator, or its "module:name"; or a wrapper and a kernel
    about: str
    metrics: tuple[str, ...]
    on_request: tuple[str, ...] = ()  # further metrics, computed only when named
    conditions: tuple[Condition, ...] = field(compare=False, default=())
    # Rough seconds on one core for a cell, which set the size of chunks. A simulator has its own.
    cost: float = 1e-7
    surcharge: Callable[[System, Collection[str]], float] = field(
        compare=False, default=no_surcharge
    )
    lanes: int = 128  # cells in a tile, on a CPU
    native: bool = True  # a tile may be compiled as one function, on a CPU
    calls_python: bool = False  # while it runs
    sizes: tuple[int, ...] = ()  # state sizes, tried in turn while a cell is truncated
    # Says from the choices and the metrics whether the kernel has a form `quick`, which is worth a
    # try. The cells that it leaves `not_converged` run again in the full form.
    has_quick_form: Callable[[Mapping[str, Any], Collection[str]], bool] = field(
        compare=False, default=lambda choices, metrics: False
    )
    shares: tuple[str, ...] = ()  # parameters whose values share work, when passed as a column
    # A key that puts cells with loops of like length side by side; None where that does not pay.
    order: Callable[[Mapping[str, Any]], Any] = field(compare=False, default=lambda cells: None)
    options: Callable[[System], dict[str, Any]] = field(
        compare=False, default=no_options
    )  # static arguments
    most: Mapping[str, int] = field(compare=False, default_factory=dict)  # limits on parameters

    @property
    def simulates(self) -> bool:
        return self.method == "simulate"

    @property
    def gives(self) -> tuple[str, ...]:
        return self.metrics + self.on_request

    def unmet(self, system: System) -> list[str]:
        return [condition.text for condition in self.conditions if not condition.holds(system)]


def load(source: Any) -> Any:
    if type(source) is tuple:
        return load(source[0])(load(source[1]))
    if not isinstance(source, str):
        return source
    module, _, name = source.partition(":")
    return getattr(import_module(module), name)


class Metric(NamedTuple):
    meaning: str
    share: bool = False  # it lies in [0, 1]
    time_power: int = 0
    by: str | None = "customer_class"  # its dimension where there are classes: that, or "pool"
    along: tuple[str, str] | None = None  # a dimension from 0, and the parameter at which it ends
    # Where it is 0 whatever the staffing, and what a target should name in its place.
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
    layout: Layout = field(default_factory=Layout)  # the pools and routes of one study
    transient: tuple[Formula, ...] = ()
    changing: tuple[str, ...] = ()  # the parameters that can change over time
    ascending: tuple[tuple[str, str], ...] = ()  # pairs of which the first cannot pass the second
    first_guesses: Mapping[str, FirstGuess] = field(compare=False, default_factory=dict)
    # For a parameter that can be solved step by step: a function that guesses it for each step.
    first_plans: Mapping[str, str] = field(compare=False, default_factory=dict)
    trends: tuple[Trend, ...] = field(compare=False, default=())
    # From numbers and choices, to where some metrics are surely above 0, so that a 0 is underflow.
    positive: Callable[[Mapping[str, Any]], Mapping[str, Any]] = field(
        compare=False, default=lambda arguments: {}
    )
    # Hashes of a user's function, and of any callbacks and rules for derivatives in it.
    fingerprints: Mapping[str, str] = field(compare=False, default_factory=dict)
    # Parameters and metrics that an earlier release lacked, whose names a study may use itself.
    newer: tuple[str, ...] = ()

    @property
    def pools(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.layout.pools)

    def laid_out(self, layout: Layout) -> "Model":
        """Return the model with a parameter for each number of these pools and routes."""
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
        """Return the model without the newer names that a study uses for values of its own."""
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
        """The metric that a name stands for, whole or as the part of a class or a pool."""
        options = (name, *(name.removeprefix(f"{prefix}_") for prefix in (*classes, *self.pools)))
        return next((each for each in options if each in self.metrics), None)
