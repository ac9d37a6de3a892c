"""Printing the values of a small stored cube, although it stays lazy."""

import functools

import dask.array as da
import xarray as xr
from xarray.core.formatting import format_array_flat

MOST_VALUES, MOST_CHUNKS = 10_000, 16


def _first_and_last_values(data: da.Array, max_width: int) -> str:
    return format_array_flat(data.compute(), max_width)


def with_values_shown(dataset: xr.Dataset) -> xr.Dataset:
    """Give each small Dask array the ``_repr_inline_`` hook, so that xarray prints its values.

    The hook is set on the instance, because a subclass would not mix with plain Dask arrays.
    """
    for variable in dataset.variables.values():
        data = variable.data if variable.chunks is not None else None
        if data is not None and data.size <= MOST_VALUES and data.npartitions <= MOST_CHUNKS:
            data._repr_inline_ = functools.partial(_first_and_last_values, data)
    return dataset
