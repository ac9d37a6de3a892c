"""The names that belong to a study's distributions: their fields, and their moments."""

from collections.abc import Mapping

import numpy as np

from sweep.errors import StudyError, listed
from sweep.study.expressions.arithmetic import Expression, Tree
from sweep.study.grid import Grid, Variable
from sweep.study.laws.families import fields_among, swept_fields
from sweep.study.laws.moments import Moment
from sweep.study.parameters.vocabulary import Vocabulary, is_a_variant


def _has_field(name: str, shape: str, grid: Grid) -> list[bool]:
    """Say for each listed distribution whether it has the field of this name."""
    return [name in fields_among({shape: family}) for family in grid.choices[shape].values.flat]


def require_fields(vocabulary: Vocabulary, grid: Grid, places: Mapping[str, str]) -> None:
    """A study must give each field that its families have, and no other."""
    for name, shape in list(vocabulary.fields.items()):
        have = _has_field(name, shape, grid)
        lacks = name not in places or (
            name in grid.numbers
            and grid.numbers[name].dims == grid.choices[shape].dims != ()
            and isinstance(values := grid.numbers[name].values, np.ndarray)
            and np.isnan(values[have]).any()
        )
        if any(have) and lacks:
            others = [x for x, of in vocabulary.fields.items() if of == shape and x in places]
            unfit = [x for x in others if not any(_has_field(x, shape, grid))]
            instead = f", in place of {listed(unfit)}" if unfit else ""
            raise StudyError(
                f"{places[shape]} needs its {name.removeprefix(shape + '_')}. Add it to the table "
                f"of the distribution, or give {name} as a parameter or a bound{instead}."
            )
        if any(have):
            vocabulary.forget_variable(name)
        elif is_a_variant(name) and (
            name in vocabulary.variables or places.get(name, "").startswith("derived")
        ):
            del vocabulary.fields[name]
        elif name in places:
            raise StudyError(
                f"{places[name]}: the {shape} distribution has no such field. "
                "Choose a family that has it."
            )


def _moment(shape: str, order: int, grid: Grid) -> Tree:
    laws = grid.choices[shape]
    families = tuple(dict.fromkeys(laws.values.flat))
    fields = tuple(dict.fromkeys(field for family in families for field in swept_fields(family)))
    which: Tree = 0.0
    if len(families) > 1:
        which = f"family of {shape}"
        grid.numbers[which] = Variable(
            laws.dims, np.array([families.index(x) for x in laws.values], float)
        )
    return (Moment(order, families, fields), which, *(f"{shape}_{field}" for field in fields))


def link_moments(
    expressions: Mapping[str, Expression],
    vocabulary: Vocabulary,
    grid: Grid,
    places: Mapping[str, str],
) -> dict[str, Expression]:
    """Replace the name of each moment by its formula, unless the study gives that name a value."""
    found = dict(expressions)
    for user, expression in expressions.items():
        for name in expression.names:
            shape = vocabulary.fields.get(name)
            if all(_has_field(name, shape, grid)) if shape else name in places:
                continue
            if moment := vocabulary.moment_behind(name):
                found[user] = found[user].with_name_as(name, _moment(*moment, grid))
                vocabulary.forget_variable(name)
            elif shape:
                raise StudyError(
                    f"{places[user]} uses {name}, but not every {shape} distribution of "
                    "this study has that field. Choose a family that has it."
                )
    return found
