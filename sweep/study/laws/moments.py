"""From a family and its fields to a distribution, and the moments that expressions can name."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sweep.catalogue.declaration import Family
from sweep.study.laws.families import swept_fields

if TYPE_CHECKING:
    from kernels.distributions import Distribution

SCV = 0  # As the order of a moment, this stands for the squared coefficient of variation.
_MOMENT = re.compile(r"(.+)_(?:scv|moment_([2-9]|10))")


def distribution_of(family: Family, *fields: Any) -> "Distribution":
    """Return the kernels' distribution for a family, with fields in the order of `swept_fields`.

    JAX is loaded by the call, and not when this module is imported.
    """
    from kernels import distributions

    if family.curve:
        return distributions.Tabulated(family.curve)
    if family.name == "empirical":
        return distributions.Empirical(family.values, family.weights)
    if family.name == "random":
        return distributions.ErlangMixture.random(*fields)
    if family.name == "hyperexponential":
        if fields:
            return distributions.Hyperexponential.balanced(*fields)
        branches: Any = (tuple(map(np.float64, x)) for x in (family.weights, family.values))
        return distributions.Hyperexponential(*branches)
    return getattr(distributions, family.name.capitalize())(*fields)


def moment_named(name: str) -> tuple[str, int] | None:
    """Split a name such as `service_moment_3` into its distribution and its order."""
    found = _MOMENT.fullmatch(name)
    return (found[1], int(found[2] or SCV)) if found else None


def moment_of(family: Family, order: int, fields: Mapping[str, Any]) -> Any:
    family_fields = {field: fields[field] for field in swept_fields(family)}
    if order == SCV and "scv" in family_fields:
        return family_fields["scv"]
    law = distribution_of(family, *family_fields.values())
    return law.moment(2) - 1 if order == SCV else law.moment(order)


@dataclass(frozen=True)
class Moment:
    """An operation of an expression that gives a moment of a distribution.

    Its operands are the index of the cell's family in ``families``, and the values of ``fields``.
    """

    order: int
    families: tuple[Family, ...]
    fields: tuple[str, ...]

    def __call__(self, which: Any, *values: Any) -> Any:
        from kernels.distributions.base import namespace_of

        xp, fields = namespace_of(which, *values), dict(zip(self.fields, values, strict=True))
        found = xp.zeros(())
        for number, family in enumerate(self.families):
            found = xp.where(which == number, moment_of(family, self.order, fields), found)
        return found
