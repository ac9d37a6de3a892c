"""The names that a study may use."""

import copy
from collections.abc import Iterable, Mapping, Sequence

from sweep.catalogue import MODELS
from sweep.catalogue.declaration import FINITE, Metric, Model, Number, Parameter, Shape
from sweep.errors import StudyError, listed, suggestion
from sweep.study.laws.families import SWEPT_FIELDS
from sweep.study.laws.moments import moment_named

FIELD = Number(
    "A field of a distribution", SWEPT_FIELDS["lognormal"]["scv"]._replace(text="positive")
)
VARIABLE = Number("A variable", FINITE._replace(infinite=True))


def is_a_variant(name: str) -> bool:
    """Say whether a name could be the field ``variant`` of the family ``random``.

    With any other family such a name may be a variable, so that older studies still run.
    """
    return name.endswith("_variant")


def in_other_models(name: str, model: Model, known: Sequence[str]) -> str:
    """Name the models that have what this one lacks. If none has, guess at a misspelling."""

    def has(model: Model) -> bool:
        tables = ("classes", "pools") if model.class_parameters else ()
        return name in (*model.parameters, *model.class_parameters, *model.metrics, *tables)

    others = [f'"{each.name}"' for each in MODELS.values() if has(each)]
    if has(model) or not others:
        return suggestion(name, known)
    return f"It belongs to {listed(others)}. Choose from {listed(known, 'or')}."


class Vocabulary:
    """The parameters of one study: the model's, each class's, and the fields of distributions."""

    def __init__(self, model: Model, classes: Iterable[str] = ()) -> None:
        self.model, self.classes = model, tuple(classes)
        self.declared: dict[str, Parameter] = dict(model.parameters)
        for prefix in self.classes:
            self.declared |= {
                f"{prefix}_{name}": each for name, each in model.class_parameters.items()
            }
        self.shapes = [name for name, each in self.declared.items() if isinstance(each, Shape)]
        self.fields = {
            f"{name}_{field}": name
            for name in self.shapes
            for fields in SWEPT_FIELDS.values()
            for field in fields
        }
        self.symbols = {
            each.symbol: name
            for name, each in model.parameters.items()
            if isinstance(each, Number) and each.symbol
        }
        self.variables: dict[str, str] = {}  # Each variable maps to a place that uses it.

    @property
    def results(self) -> list[str]:
        """The metrics, and each class's or pool's part of them."""
        metrics, owners = (
            self.model.metrics,
            {"customer_class": self.classes, "pool": self.model.pools},
        )
        parts = (
            f"{prefix}_{name}"
            for dim, prefixes in owners.items()
            for prefix in prefixes
            for name, x in metrics.items()
            if x.by == dim
        )
        return [*metrics, *parts]

    @property
    def changing(self) -> list[str]:
        """The parameters that can change over time."""
        shared = [name for name in self.model.changing if name in self.model.parameters]
        by_class = [name for name in self.model.changing if name in self.model.class_parameters]
        return [*shared, *(f"{prefix}_{name}" for prefix in self.classes for name in by_class)]

    @property
    def members(self) -> dict[str, tuple[str, list[str]]]:
        """The dimension and the flat names of each number that every class or pool has."""
        pools = self.model.pools
        return ({"servers": ("pool", [f"{x}_servers" for x in pools])} if pools else {}) | {
            name: ("customer_class", [f"{prefix}_{name}" for prefix in self.classes])
            for name, each in self.model.class_parameters.items()
            if isinstance(each, Number) and not (each.optional and each.default is None)
        }

    def extended(self, names: Mapping[str, Parameter]) -> "Vocabulary":
        other = copy.copy(self)
        other.declared = self.declared | dict(names)
        return other

    def metric_behind(self, name: str) -> Metric | None:
        return self.model.metrics.get(self.model.metric_named(name, self.classes) or "")

    def note_use(self, place: str, names: Iterable[str]) -> None:
        """Record as a variable each of these names that means nothing else."""
        for name in names:
            if name not in self.declared and (name not in self.fields or is_a_variant(name)):
                self.declared[name], self.variables[name] = VARIABLE, place
            elif not isinstance(self[name], Number):
                raise StudyError(f"{place}: {name} is not a number. Use numeric parameters only.")

    def moment_behind(self, name: str) -> tuple[str, int] | None:
        """Return the distribution and the order, if the name is that of a moment."""
        found = moment_named(name)
        return found if found and found[0] in self.shapes else None

    def forget_variable(self, name: str) -> None:
        if self.variables.pop(name, None):
            del self.declared[name]

    def resolve(self, place: str, given: str) -> str:
        name = self.symbols.get(given, given)
        if name not in self.declared and name not in self.fields:
            known = [*self.declared, *(["classes", "pools"] if self.model.class_parameters else [])]
            hint = in_other_models(given, self.model, known)
            raise StudyError(f'{place} is not a parameter of "{self.model.name}". {hint}')
        return name

    def counts(self, name: str) -> bool:
        declared = self[name]
        return isinstance(declared, Number) and declared.counts

    def __getitem__(self, name: str) -> Parameter:
        return self.declared.get(name, VARIABLE if is_a_variant(name) else FIELD)
