"""``sweep.sensitivity``: which parameters drive a metric over a whole box."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from kernels.status import Status
from sweep.engine import progress
from sweep.errors import StudyError
from sweep.running import execute, resolved, split_keys
from sweep.storage import datasets
from sweep.storage.chunks import count_statuses
from sweep.study.expressions.arithmetic import JUMPS
from sweep.study.samples import Interval, SampledValues
from sweep.study.sources import Source, reading

RESAMPLES = 400
LONG_NAMES = {
    "first_order": "First-order Sobol index",
    "total_order": "Total Sobol index",
    "mean_square_derivative": "Mean squared derivative, with the parameter's range scaled to 1",
    "mean_abs_derivative": "Mean absolute derivative, with the parameter's range scaled to 1",
    "total_order_bound": "Upper bound on the total index, from the derivatives",
}


class _Box:
    """A study whose sampled axis can be replaced by any points of its box."""

    def __init__(self, given: dict[str, Any], folder: Path) -> None:
        self.given, self.how = split_keys(given)
        self.folder, self.study = folder, resolved(self.given, self.how, folder)
        sampled = {
            name: each
            for name, each in self.study.grid.numbers.items()
            if isinstance(each.values, SampledValues)
        }
        if len({each.dims for each in sampled.values()}) != 1:
            raise StudyError(
                "Sensitivity needs one sampled axis, whose bounds are the box. "
                'Add [axes.sample] with sample = "sobol", num and bounds.'
            )
        first = next(iter(sampled.values()))
        self.dim, self.design = first.dims[0], first.values.design
        self.intervals: dict[str, Interval] = {
            name: each.values.interval for name, each in sampled.items()
        }
        if self.design.points & (self.design.points - 1) or self.design.points < 8:
            raise StudyError(
                f"axes.{self.dim}.num must be a power of two for Sobol indices. "
                f"Try {2 ** max(3, self.design.points.bit_length())}."
            )
        if self.how.out is not None:
            raise StudyError(
                "out does not apply to sensitivity, which returns a small table. Remove it."
            )

    def jumps_of(self, output: str) -> list[str]:
        """Return the parameters in which an output may jump, through rounding or a whole answer."""
        request, goal = self.study.request, self.study.request.goal
        used, model = request.links.reach([output]), request.model
        if output not in request.values or any(
            model.metric_named(x, request.classes) for x in used
        ):
            used |= request.links.reach(x for x, _ in request.links.parameters)
            used |= {x.name for x in goal.searches} if goal else set()
        rounded = request.links.reach_through(JUMPS, used)
        whole = {x.name for x in goal.searches if x.kind != "continuous"} if goal else set()
        of_results = any(model.metric_named(x, request.classes) for x in rounded)
        return list(self.intervals if of_results or whole & used else rounded)

    def at(self, unit: np.ndarray, gradients: list[str]) -> xr.Dataset:
        points = {
            name: interval.at(column)
            for (name, interval), column in zip(self.intervals.items(), unit.T, strict=True)
        }
        changes = {
            "axes": self.given["axes"] | {self.dim: points},
            "gradients": gradients,
            "hessians": False,
            "elasticities": False,
        }
        study = resolved(self.given | changes, self.how, self.folder)
        results, summary = execute(study, self.how)
        dataset = datasets.in_memory(study, results, summary.device)
        counts = count_statuses(results["status"])
        if counts[Status.OK] < counts.sum():
            first = np.flatnonzero(
                (dataset["status"] != Status.OK).any([d for d in study.sizes if d != self.dim])
            )[0]
            example = ", ".join(f"{name} = {values[first]:.4g}" for name, values in points.items())
            raise StudyError(
                f"The box holds cells that are not ok ({progress.statuses(counts)}), as at "
                f"{example}. Leaving them out would bias the indices. Narrow the bounds."
            )
        return dataset


def _indices(
    values: np.ndarray, points: int, confidence: float, seed: int
) -> Mapping[str, np.ndarray]:
    """By [output, parameter], from values by [output, point] at Saltelli's A, B and each AB."""
    values = values / np.abs(values).max(1, keepdims=True)  # or their squares may overflow
    blocks = values.reshape(len(values), -1, points).swapaxes(0, 1)

    def both(rows: np.ndarray) -> np.ndarray:
        """Saltelli's estimators of 2010. SciPy has them too, but turns a NaN into 0."""
        chosen = blocks[..., rows]
        chosen = chosen - chosen[:2].mean((0, 2))[:, None]
        a, b, mixed = chosen[0], chosen[1], chosen[2:]
        if len(mixed) == 1:  # a lone parameter explains all
            return np.ones((2, len(values), 1))
        shares = [(b * (mixed - a)).mean(-1), ((mixed - a) ** 2).mean(-1) / 2]
        return np.swapaxes(shares / chosen[:2].var((0, 2)), 1, 2)

    rows = np.arange(points)
    random = np.random.default_rng(seed)
    resampled = np.nan_to_num([both(random.choice(rows, points)) for _ in range(RESAMPLES)])
    low, high = np.quantile(resampled, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0)
    parts = {"": both(rows), "_low": low, "_high": high}
    return {
        f"{order}_order{suffix}": part[i]
        for i, order in enumerate(("first", "total"))
        for suffix, part in parts.items()
    }


def _spread(flat: np.ndarray) -> np.ndarray:
    """Return the deviation of each row, even where the squares of its values would underflow."""
    size = np.abs(flat).max(1, keepdims=True)
    return (flat / np.where(size > 0, size, 1)).std(1) * size[:, 0]


def _is_constant(values: xr.Dataset, metric: str, flat: np.ndarray, dim: str) -> np.ndarray:
    """Say which outputs vary by no more than rounding, or than the last step of a search."""
    noise = max(1e-11, 8 * np.finfo(values[metric].dtype).eps) * np.abs(flat).mean(1)
    if (errors := values.get(f"{metric}_se")) is not None:
        noise = np.maximum(noise, errors.mean(dim).values.ravel() / 10)
    return _spread(flat) <= noise


def sensitivity(study: Source = None, /, *, confidence: float = 0.95, **keys: Any) -> xr.Dataset:
    """Sobol indices with bootstrap intervals, and derivative-based measures, for each metric.

    The study is given as to ``run``. Its sampled axis gives the box, the seed and the base count n,
    a power of two; d parameters take n(d + 2) cells. The derivative-based measures are NaN for a
    whole-number parameter and for a simulation. The bound is NaN across a jump, and every index is
    NaN for a metric that does not vary.
    """
    if not 0 < confidence < 1:
        raise StudyError(f"confidence cannot be {confidence}. Give a share between 0 and 1.")
    with reading(study, keys) as (given, folder):
        box = _Box(given, folder)
        names, points, seed = list(box.intervals), box.design.points, box.design.seed
        a, b = np.hsplit(stats.qmc.Sobol(2 * len(names), rng=seed).random(points), 2)
        mixed = [np.where(np.arange(len(names)) == i, b, a) for i in range(len(names))]
        values = box.at(np.concatenate([a, b, *mixed]), [])
        smooth = [
            name for name in names if not box.intervals[name].whole and not box.study.simulates
        ]
        slopes = box.at(a, smooth) if smooth else xr.Dataset()

    metrics, found = datasets.metrics_of(values), []
    for metric in metrics:
        samples = values[metric].reset_coords(drop=True).transpose(..., box.dim)
        form = (
            samples.isel({box.dim: slice(len(names))})
            .drop_vars(box.dim)
            .rename({box.dim: "parameter"})
        )
        flat = samples.values.reshape(-1, samples.shape[-1]).astype(float)
        if not np.isfinite(flat).all():
            raise StudyError(
                f"{metric} is not a finite number everywhere in the box, so it has no variance "
                "to share out. Narrow the bounds, or leave it out."
            )
        with np.errstate(all="ignore"):
            measures = dict(_indices(flat, points, confidence, seed))
            scaled = np.full((len(flat), len(names), points), np.nan)
            for i, (name, interval) in enumerate(box.intervals.items()):
                if (slope := slopes.get(f"d_{metric}_d_{name}")) is not None:
                    stretch = (
                        slopes[name].values * np.log(interval.high / interval.low)
                        if interval.log
                        else interval.high - interval.low
                    )
                    scaled[:, i] = (
                        slope.transpose(..., box.dim).values.reshape(-1, points) * stretch
                    )
            measures |= {
                "mean_square_derivative": (scaled**2).mean(-1),
                "mean_abs_derivative": np.abs(scaled).mean(-1),
            }
            relative = scaled / _spread(flat)[:, None, None]
            measures["total_order_bound"] = (relative**2).mean(-1) / np.pi**2
        # The derivatives miss a jump, whether the study shows it or only the indices do.
        missed = measures["total_order_bound"] < measures["total_order_low"] / 2
        measures["total_order_bound"][missed | np.isin(names, box.jumps_of(metric))] = np.nan
        constant = _is_constant(values, metric, flat, box.dim)
        for index in (x for name, x in measures.items() if "order" in name):
            index[constant] = np.nan
        found.append(
            xr.Dataset(
                {name: form.copy(data=x.reshape(form.shape)) for name, x in measures.items()}
            )
        )
    table = xr.concat(found, "metric", data_vars="all").assign_coords(
        metric=metrics, parameter=names
    )
    for key, variable in table.data_vars.items():
        variable.attrs = {
            "long_name": LONG_NAMES.get(str(key), f"End of the {confidence:.0%} interval")
        }
    return table
