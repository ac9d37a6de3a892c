"""Lazy arrays that show their values when they are printed, since they are so few."""

import dask.array as da
import xarray as xr
from xarray.core.formatting import format_array_flat

MOST_VALUES, MOST_CHUNKS = 10_000, 16


class ShownArray(da.Array):
    """It is a Dask array in every other way, and what is computed from it is a plain one."""

    __slots__ = ()

    def _repr_inline_(self, max_width: int) -> str:
        return format_array_flat(self.compute(), max_width)

    def __repr__(self) -> str:
        return repr(self.compute())


def with_values_shown(dataset: xr.Dataset) -> xr.Dataset:
    for variable in dataset.variables.values():
        data = variable.data if variable.chunks is not None else None
        if data is not None and data.size <= MOST_VALUES and data.npartitions <= MOST_CHUNKS:
            variable.data = ShownArray(data.dask, data.name, data.chunks, meta=data._meta)
    return dataset
