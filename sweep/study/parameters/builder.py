"""The builder that turns the ``parameters`` and ``axes`` of a study into its grid."""

import re
import warnings
from collections.abc import Mapping
from itertools import filterfalse
from typing import Any

import numpy as np

from sweep import limits
from sweep.catalogue.declaration import Choice, Domain, Model, Number
from sweep.errors import StudyError, require_known, suggestion
from sweep.study.expressions.arithmetic import Expression
from sweep.study.expressions.operations import Reduction
from sweep.study.expressions.parsing import parse as parse_expression
from sweep.study.expressions.staging import with_stacks
from sweep.study.grid import Grid, Variable
from sweep.study.laws.families import family_of, fields_among, label_of, labels_apart
from sweep.study.parameters.classes import Flattened
from sweep.study.parameters.shapes import link_moments, require_fields
from sweep.study.parameters.vocabulary import Vocabulary, is_a_variant
from sweep.study.ranges import (
    is_expression,
    is_list,
    length_of,
    numbers_of,
    require_in_domain,
)
from sweep.tables.places import Surroundings

NAME = re.compile(r"[^\W\d_]\w*")


def _objects(items: list[Any]) -> np.ndarray:
    array = np.empty(len(items), object)
    for index, item in enumerate(items):
        array[index] = item
    return array


class GridBuilder:
    def __init__(self, model: Model, parameters: Flattened, around: Surroundings) -> None:
        classes, layout, entries = parameters
        model = model.laid_out(layout) if model.pool_parameters else model
        self.vocabulary, self.around, self.grid = Vocabulary(model, classes), around, Grid()
        self.places: dict[str, str] = {}
        self.expressions: dict[str, Expression] = {}
        self.derived: dict[str, Expression] = {}
        for place, key, given in entries:
            self.add(place, self.vocabulary.resolve(place, key), given)

    def add_expression(self, place: str, name: str, text: str) -> None:
        self.expressions[name] = found = parse_expression(place, text, self.vocabulary.symbols)
        advice = "Put the expression under derived."
        if place.endswith((".at_most", ".at_least")):
            advice = "Derive the difference of the two sides, and give that a target of 0."
        if results := set(found.names) & {*self.vocabulary.results, *self.derived}:
            raise StudyError(
                f"{place}: {results.pop()} is a result, so no parameter or threshold can depend on "
                f"it. {advice}"
            )
        if reductions := [x for x in found.operations if isinstance(x, Reduction)]:
            raise StudyError(
                f"{place}: {reductions[0].name} reduces along {reductions[0].dim}, which only a "
                f"derived value can do. {advice}"
            )
        self.vocabulary.note_use(place, found.names)

    def add_derived(self, table: Mapping[str, Any]) -> None:
        results = [*self.vocabulary.results, *table]
        for name, text in table.items():
            place, known = (
                f"derived.{name}",
                (*self.vocabulary.declared, *filterfalse(is_a_variant, self.vocabulary.fields)),
            )
            if user := self.vocabulary.variables.get(name):
                raise StudyError(
                    f"{place}: {user} uses {name}, but no parameter can depend on a derived value. "
                    "Define it under variables, or give the derived value a name of its own."
                )
            if not NAME.fullmatch(name) or name in (*known, *self.vocabulary.results):
                raise StudyError(f"{place}: a derived value needs a name of its own. Rename it.")
            meant = self.vocabulary.symbols.get(name)
            if meant and any(re.search(rf"\b{name}\b", str(x)) for x in table.values()):
                raise StudyError(f"{place}: in an expression, {name} means {meant}. Rename it.")
            self.derived[name] = found = parse_expression(place, text, self.vocabulary.symbols)
            self.vocabulary.note_use(place, (each for each in found.names if each not in results))
            self.claim(place, name)

    def add_variables(self, table: Mapping[str, Any]) -> None:
        """Add the variables. Expressions go first, since they may be the only users of others."""
        waiting = dict(table)
        while used := [
            x for x in waiting if x in self.vocabulary.variables and is_expression(waiting[x])
        ]:
            self.add(f"variables.{used[0]}", used[0], waiting.pop(used[0]))
        for name, given in waiting.items():
            if name not in self.vocabulary.variables:
                if meant := self.vocabulary.symbols.get(name):
                    raise StudyError(
                        f"variables.{name}: {name} is short for the parameter {meant}. Choose "
                        "another name for the variable."
                    )
                raise StudyError(
                    f"variables.{name} is a parameter. Put it under parameters."
                    if name in self.vocabulary.declared
                    else f"variables.{name} is used by no expression. Use it, or remove it."
                )
            self.add(f"variables.{name}", name, given)

    def add_dimension(self, place: str, dim: str, size: int) -> None:
        if self.grid.sizes.setdefault(dim, size) != size:
            raise StudyError(
                f"{place} has {size} values, but {dim} has {self.grid.sizes[dim]} "
                "elsewhere. Make them equally long."
            )
        cells, dimensions = self.grid.cells, len(self.grid.sizes)
        limits.require_within(
            "parameters", cells, limits.CELLS, "cells", "Use fewer values, or a Sobol sample."
        )
        limits.require_within(
            "parameters", dimensions, limits.DIMENSIONS, "dimensions", "Join some in an axis."
        )

    def claim(self, place: str, name: str) -> None:
        if self.places.setdefault(name, place) != place:
            raise StudyError(
                f"{place} sets {name}, which {self.places[name]} sets too. Keep one of them."
            )

    def add(self, place: str, name: str, given: Any, axis: str | None = None) -> None:
        self.claim(place, name)
        declared = self.vocabulary[name]
        if hasattr(given, "dims") and hasattr(given, "coords"):
            if axis is None and isinstance(declared, Number):
                return self.add_labelled(place, name, given, declared)
            given = given.values
        if isinstance(declared, Number) and is_expression(given) and axis is None:
            return self.add_expression(place, name, given)
        if isinstance(declared, Number):
            if length := length_of(place, given):
                self.add_dimension(place, axis or name, length)
            values = labels = numbers_of(place, given)
            require_in_domain(place, values, declared.written)
        else:
            plain = given.tolist() if hasattr(given, "tolist") else given
            items = list(plain) if is_list(given) else [given]
            if not items:
                raise StudyError(f"{place} is empty. Give at least one value.")
            shape = (len(items),) if is_list(given) else ()
            texts = labels_apart(items) if axis is None else [label_of(item) for item in items]
            labels = _objects(texts).reshape(shape)
            if all(isinstance(item, bool) for item in items):
                labels = np.reshape(items, shape)
        if axis is not None and not labels.ndim:
            raise StudyError(f"{place} must be a list. Put a fixed value under parameters.")
        dims = (axis or name,) if labels.ndim else ()
        if dims:
            self.add_dimension(place, dims[0], len(labels))
            if axis is None and len(np.unique(labels)) < len(labels):
                raise StudyError(
                    f"{place} repeats a value, so its cells could not be told apart. "
                    "Remove the repeat."
                )
        if isinstance(declared, Number):
            self.grid.numbers[name] = self.grid.coordinates[name] = Variable(dims, values)
            return None
        if isinstance(declared, Choice):
            for item in items:
                require_known(place, item, declared.options, f"a valid {name}")
        else:
            items = self.add_families(place, name, items, dims)
        self.grid.choices[name] = Variable(dims, _objects(items).reshape(labels.shape))
        if dims:
            self.grid.coordinates[name] = Variable(dims, labels)
        return None

    def add_families(
        self, place: str, name: str, items: list[Any], dims: tuple[str, ...]
    ) -> list[Any]:
        families, tables = zip(
            *(family_of(place, item, self.around) for item in items), strict=True
        )
        for field in dict.fromkeys(field for table in tables for field in table):
            if not dims:
                self.add(f"{place}.{field}", f"{name}_{field}", tables[0][field])
                continue
            # In a list, each distribution has one value of the field, or NaN if it lacks the field.
            self.claim(f"{place}.{field}", f"{name}_{field}")
            values = numbers_of(f"{place}.{field}", [table.get(field, np.nan) for table in tables])
            self.grid.numbers[f"{name}_{field}"] = Variable(dims, values)
        return list(families)

    def add_labelled(self, place: str, name: str, array: Any, declared: Number) -> None:
        values = numbers_of(place, array.values.ravel()).reshape(array.shape)
        require_in_domain(place, values, declared.written)
        for dim, size in array.sizes.items():
            if not NAME.fullmatch(str(dim)):
                raise StudyError(
                    f"{place}: {dim!r} cannot name a dimension. Use letters, digits and _."
                )
            self.add_dimension(place, dim, size)
            if dim in array.coords and dim != name:
                labels = array[dim].values
                labels = (
                    labels if labels.dtype.kind in "biuf" else labels.astype(str).astype(object)
                )
                known = self.grid.coordinates.setdefault(dim, Variable((dim,), labels))
                if not np.array_equal(known.values, labels):
                    raise StudyError(
                        f"{place} labels the dimension {dim} differently from another "
                        "parameter. Align them."
                    )
        self.grid.numbers[name] = self.grid.coordinates[name] = Variable(tuple(array.dims), values)

    def domain_of(self, place: str, name: str) -> Domain:
        declared = self.vocabulary[name]
        if not isinstance(declared, Number):
            raise StudyError(f"{place}: {name} is not a number. Name a numeric parameter.")
        shape = self.vocabulary.fields.get(name, "")
        families = self.grid.choices[shape].values.flat if shape in self.grid.choices else ()
        domains = filter(None, (fields_among({shape: family}).get(name) for family in families))
        return max(domains, key=lambda domain: domain.whole, default=declared.domain)

    def add_defaults(self) -> None:
        fed = (f"{x.destination}_arrival_rate" for x in self.vocabulary.model.layout.routes)
        for name in sorted(set(fed) - self.places.keys()):
            self.add(f"parameters.{name}", name, 0)
        for name, declared in self.vocabulary.declared.items():
            if name not in self.places and declared.default is not None:
                self.add(f"parameters.{name}", name, declared.default)
                shape = self.places.get(name.removesuffix("_time"), "")
                if (mean := self.around.file_means.get(shape)) and mean != declared.default:
                    warnings.warn(
                        f"{shape}: a file gives only the shape. Its mean is {mean:.6g}, but {name} "
                        f"is left at {declared.default}. To use the file's, set {name} = "
                        f"{mean:.6g}.",
                        stacklevel=2,
                    )

    def finish(self) -> Grid:
        self.add_defaults()
        require_fields(self.vocabulary, self.grid, self.places)
        for table in (self.expressions, self.derived):
            table |= link_moments(table, self.vocabulary, self.grid, self.places)
        members = {x: each for x, each in self.vocabulary.members.items() if x not in self.places}
        self.derived = {name: with_stacks(x, members) for name, x in self.derived.items()}
        for name in members.keys() - {x for each in self.expressions.values() for x in each.names}:
            self.vocabulary.forget_variable(name)
        for name, place in self.vocabulary.variables.items():
            if name not in self.places:
                known = [x for x in (*self.places, *self.vocabulary.results) if x != name]
                raise StudyError(
                    f"{place}: {name!r} is not a number, a parameter or a variable. "
                    f"Give it under variables. {suggestion(name, known)}"
                )
        for name, declared in self.vocabulary.declared.items():
            if isinstance(declared, Number) and declared.optional:
                if name in self.grid.numbers and declared.at_default(
                    self.grid.numbers[name].values
                ):
                    del self.grid.coordinates[name]
            elif name not in self.places:
                raise StudyError(f"parameters.{name} is missing. Add it ({declared.meaning}).")
        for dim in self.grid.sizes:
            variable = self.grid.coordinates.get(dim)
            if variable is not None and variable.dims != (dim,):
                raise StudyError(
                    f"parameters: {dim} names both a dimension and a parameter that lies "
                    "elsewhere. Rename the dimension."
                )
        return self.grid
