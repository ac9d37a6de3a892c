"""``sweep.sensitivity``: which parameters drive a metric over the whole of their ranges."""

import warnings
from typing import Literal, Unpack

import numpy as np
import xarray as xr

from sweep.analysis.sensitivity import morris, sobol
from sweep.analysis.sensitivity.bootstrap import Measures
from sweep.analysis.sensitivity.region import Region
from sweep.errors import StudyError, require_confidence, require_known
from sweep.storage.datasets import metrics_of
from sweep.study.keys import Keys
from sweep.study.sources import Source, reading

LONG_NAMES = {
    "first_order": "First-order Sobol index",
    "total_order": "Total Sobol index",
    "second_order": "Second-order Sobol index",
    "mean_square_derivative": "Mean squared derivative, with the parameter's range scaled to 1",
    "mean_abs_derivative": "Mean absolute derivative, with the parameter's range scaled to 1",
    "total_order_bound": "Upper bound on the total index, from the derivatives",
    "mu_star": "Mean absolute elementary effect",
    "mu": "Mean elementary effect",
    "sigma": "Standard deviation of the elementary effects",
}
PARAMETER_DIMS = ("parameter", "other_parameter")
NOISY = 0.05  # warn if simulation noise is more than this share of a metric's variance


def _warn_of_noise(region: Region, values: xr.Dataset) -> None:
    """Warn if independent draws add so much noise that it looks like an effect of the inputs."""
    if not region.study.simulates or region.study.simulate.common_random_numbers:
        return
    for metric in (x for x in metrics_of(values) if f"{x}_se" in values):
        noise = (region.rows(values[f"{metric}_se"]) ** 2).mean(1)
        variance = region.rows(values[metric]).var(1)
        share = np.nan_to_num(noise / np.where(variance > 0, variance, np.inf)).max()
        if share > NOISY:
            warnings.warn(
                f"Simulation noise is about {min(share, 1):.0%} of the variance of {metric}, and "
                "counts as an effect of every input. Use common_random_numbers, or simulate more.",
                stacklevel=3,
            )


def _labelled(variable: xr.DataArray, dim: str, measures: Measures) -> xr.Dataset:
    template = variable.reset_coords(drop=True).isel({dim: 0}, drop=True)
    return xr.Dataset(
        {
            name: (
                (*template.dims, *PARAMETER_DIMS[: x.ndim - 1]),
                x.reshape(*template.shape, *x.shape[1:]),
            )
            for name, x in measures.items()
        },
        template.coords,
    )


def sensitivity(
    study: Source = None,
    /,
    *,
    confidence: float = 0.95,
    analysis: Literal["sobol", "morris"] = "sobol",
    second_order: bool = False,
    **keys: Unpack[Keys],
) -> xr.Dataset:
    """Say how much each parameter of a sampled axis drives each metric, with intervals.

    The study is given as to ``run``. Its sampled axis gives the bounds, the seed and a count n.

    - ``"sobol"`` gives first-order and total indices, and measures from the derivatives. With d
      parameters it takes n(d + 2) cells, or n(2d + 2) with ``second_order``. n is a power of two.
    - ``"morris"`` gives ``mu_star``, ``mu`` and ``sigma`` from n trajectories of d + 1 cells.

    With ``out``, the cells are kept as a cube, and an interrupted analysis resumes.
    """
    require_confidence(confidence)
    require_known("analysis", analysis, ("sobol", "morris"), "an analysis")
    if second_order not in (True, False, None):
        raise StudyError(f"second_order cannot be {second_order!r}. Give True or False.")
    if second_order and analysis != "sobol":
        raise StudyError('second_order is a Sobol index. Remove it, or use analysis="sobol".')
    with reading(study, keys) as (given, folder):
        region = Region(given, folder)
        values, measures = (
            morris.analyse(region, confidence)
            if analysis == "morris"
            else sobol.analyse(region, confidence, bool(second_order))
        )
    with np.errstate(all="ignore"):
        _warn_of_noise(region, values)
        found = {metric: _labelled(values[metric], region.dim, each) for metric, each in measures}
    table = xr.concat(list(found.values()), "metric", data_vars="all")
    labels = {dim: list(region.intervals) for dim in PARAMETER_DIMS if dim in table.dims}
    table = table.assign_coords(labels | {"metric": list(found)})
    for key, variable in table.data_vars.items():
        variable.attrs = {
            "long_name": LONG_NAMES.get(str(key), f"End of the {confidence:.0%} interval")
        }
    return table
