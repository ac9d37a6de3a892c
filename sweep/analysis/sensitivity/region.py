"""A study whose sampled axis can be replaced by any points within its bounds."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from kernels.status import Status
from sweep.engine import progress
from sweep.errors import StudyError
from sweep.running import cube_of, resolved, split_keys
from sweep.storage import datasets
from sweep.storage.chunks import count_statuses
from sweep.study.expressions.arithmetic import JUMPS
from sweep.study.laws.samples import Interval, SampledValues, UncertainInput


class Region:
    """A study, and the region that the bounds of its sampled axis span."""

    def __init__(self, given: dict[str, Any], folder: Path) -> None:
        self.given, self.how = split_keys(given)
        self.folder, self.study = folder, resolved(self.given, self.how, folder)
        sampled = {
            name: each
            for name, each in self.study.grid.numbers.items()
            if isinstance(each.values, SampledValues)
            and each.dims[0] in self.study.sizes.keys() - self.study.whole_dims
        }
        if len({each.dims for each in sampled.values()}) != 1:
            raise StudyError(
                "Sensitivity needs one sampled axis, whose bounds are the box, and along which "
                'nothing is reduced. Add [axes.sample] with sample = "sobol", num and bounds.'
            )
        first = next(iter(sampled.values()))
        self.dim, self.design = first.dims[0], first.values.design
        self.intervals: dict[str, Interval | UncertainInput] = {
            name: each.values.interval for name, each in sampled.items()
        }

    def jumps_of(self, output: str) -> list[str]:
        """Return the parameters in which rounding or a discrete answer can make an output jump."""
        request, goal = self.study.request, self.study.request.goal
        used, model = request.links.reach([output]), request.model
        if output not in dict(request.links.every) or any(
            model.metric_named(x, request.classes) for x in used
        ):
            used |= request.links.reach(x for x, _ in request.links.parameters)
            used |= {x.name for x in goal.searches} if goal else set()
        rounded = request.links.reach_through(JUMPS, used)
        whole = {x.name for x in goal.searches if x.kind != "continuous"} if goal else set()
        of_results = any(model.metric_named(x, request.classes) for x in rounded)
        return list(self.intervals if of_results or whole & used else rounded)

    def at(self, unit: np.ndarray, gradients: list[str]) -> xr.Dataset:
        """Run the study at points of the unit cube. A run for gradients has a cube of its own."""
        points = {
            name: x.at(column)
            for (name, x), column in zip(self.intervals.items(), unit.T, strict=True)
        }
        changes = {
            "axes": self.given["axes"] | {self.dim: points},
            "gradients": gradients,
            "hessians": False,
            "elasticities": False,
        }
        how = self.how
        if gradients:
            beside = how.out and f"{str(how.out).rstrip('/').removesuffix('.zarr')}-gradients.zarr"
            how = how.model_copy(update={"out": beside, "reuse": None})
        cube = cube_of(resolved(self.given | changes, how, self.folder), how).compute()
        counts = count_statuses(cube["status"].values)
        if counts[Status.OK] < counts.sum():
            faulty = cube["status"] != Status.OK
            first = np.flatnonzero(faulty.any([x for x in faulty.dims if x != self.dim]))[0]
            example = ", ".join(f"{name} = {values[first]:.4g}" for name, values in points.items())
            raise StudyError(
                f"The box holds cells that are not ok ({progress.statuses(counts)}), as at "
                f"{example}. Leaving them out would bias the indices. Narrow the bounds."
            )
        for metric in datasets.metrics_of(cube):
            if not np.isfinite(cube[metric]).all():
                raise StudyError(
                    f"{metric} is not a finite number everywhere in the box, so it has no variance "
                    "to share out. Narrow the bounds, or leave it out."
                )
        return cube

    def rows(self, variable: xr.DataArray) -> np.ndarray:
        """Return a variable by [output, point], flattening its other dimensions into outputs."""
        return (
            variable.transpose(..., self.dim)
            .values.reshape(-1, variable.sizes[self.dim])
            .astype(float)
        )
