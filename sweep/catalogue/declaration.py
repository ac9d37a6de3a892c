"""The terms in which a model is declared. Nothing here imports JAX."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, NamedTuple

from sweep import limits
from sweep.errors import listed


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
SERVER_COUNT = Domain(f"from 0 to {limits.SERVERS:,}", high=limits.SERVERS)


class Number(NamedTuple):
    meaning: str
    domain: Domain
    default: float | None = None
    symbol: str | None = None


class Choice(NamedTuple):
    meaning: str
    options: tuple[Any, ...]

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


class Span(NamedTuple):
    """What a parameter takes over many cells; or, elementwise, in each of them."""

    low: Any
    high: Any
    whole: Any


class System(NamedTuple):
    """All that decides which formula applies."""

    choices: Mapping[str, Any]
    spans: Mapping[str, Span]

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
    return Condition(f"{first.text} or {second.text}", lambda s: first.holds(s) | second.holds(s))


ONE_SERVER = always("servers", 1)
UNLIMITED = always("capacity", math.inf)
WHOLE_SERVERS = Condition(
    "whole numbers of servers, and no derivative in them", lambda s: s.spans["servers"].whole
)
FCFS = where("discipline", "fcfs")


def no_options(system: System) -> dict[str, Any]:
    return {}


@dataclass(frozen=True, eq=False)
class Formula:
    """One way to compute a model: a kernel, or a simulator, and the systems that it covers."""

    method: str
    home: str  # "module:name"
    about: str
    conditions: tuple[Condition, ...]
    metrics: tuple[str, ...]
    cost: float  # rough seconds a cell on one core, or a customer for a simulator; sets chunk sizes
    lanes: int = 128  # cells in a tile, on a CPU
    sizes: tuple[int, ...] = ()  # state sizes, tried in turn while a cell is truncated
    shares: tuple[str, ...] = ()  # parameters whose values share work, when passed as a column
    options: Callable[[System], dict[str, Any]] = no_options  # static arguments of the kernel

    def __reduce__(self) -> tuple[Any, ...]:
        # Workers look a formula up in their own catalogue.
        from sweep.catalogue import FORMULAS, formula_at

        return formula_at, (FORMULAS.index(self),)

    @property
    def simulates(self) -> bool:
        return self.method == "simulate"

    def unmet(self, system: System) -> list[str]:
        return [condition.text for condition in self.conditions if not condition.holds(system)]


def load(home: str) -> Any:
    module, _, name = home.partition(":")
    return getattr(import_module(module), name) if name else import_module(module)


@dataclass(frozen=True)
class Model:
    name: str
    about: str
    parameters: Mapping[str, Parameter]
    metrics: Mapping[str, str]
    formulas: tuple[Formula, ...]
    transient: tuple[Formula, ...] = ()
    class_parameters: Mapping[str, Parameter] = field(default_factory=dict)
    overall_metrics: tuple[str, ...] = ()  # those with no dimension for the class
    first_guesses: Mapping[str, str] = field(default_factory=dict)  # where Newton starts
