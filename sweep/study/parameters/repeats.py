"""Cells of a grid that have the same values as an earlier one."""

import numpy as np

from sweep.study.grid import Grid, Variable, shape_of
from sweep.study.laws.samples import SampledValues


def _earlier_equals(columns: list[np.ndarray]) -> np.ndarray:
    import pandas as pd

    rows = pd.DataFrame({number: pd.factorize(x)[0] for number, x in enumerate(columns)})
    return rows.groupby(list(rows.columns)).cumcount().to_numpy()


def repeats_of(grid: Grid) -> dict[str, Variable]:
    """Count the equal positions before each one, in every group of dimensions that has any.

    A group holds the dimensions that some parameter spans together, and is named after the first
    of its parameters.
    """
    varying = {name: x for name, x in (grid.numbers | grid.choices).items() if x.dims}
    groups = [{dim} for dim in grid.sizes]
    for each in varying.values():
        joined = set().union(*(group for group in groups if group & set(each.dims)))
        groups = [group for group in groups if not group & joined] + [joined]
    found = {}
    for group in groups:
        members = {name: x for name, x in varying.items() if group & set(x.dims)}
        sampled = (x.values for x in members.values() if isinstance(x.values, SampledValues))
        if members and all(each.interval.whole for each in sampled):
            box = grid.box(dim for dim in grid.sizes if dim in group)
            counts = _earlier_equals([x.flat(box) for x in members.values()])
            if counts.any():
                found[min(members)] = Variable(tuple(box), counts.reshape(shape_of(box)))
    return found
