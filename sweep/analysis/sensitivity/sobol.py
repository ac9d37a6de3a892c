"""Sobol indices by Saltelli's estimators, and the measures that derivatives give."""

import functools

import numpy as np
import xarray as xr
from scipy import stats

from sweep.analysis.sensitivity.bootstrap import Analysis, Measures, with_intervals
from sweep.analysis.sensitivity.region import Region
from sweep.errors import StudyError
from sweep.storage.datasets import metrics_of


def _indices(blocks: np.ndarray, size: int, rows: np.ndarray) -> Measures:
    """Return the Sobol indices of ``size`` parameters, estimated from the points ``rows``.

    ``blocks`` is by [block, output, point]. The blocks are two samples A and B, then A with each
    column in turn taken from B, and for the second order B with each column taken from A.
    SciPy has these estimators too, but turns a NaN into 0, and has no second order.
    """
    chosen = blocks[..., rows]
    chosen = chosen - chosen[:2].mean((0, 2))[:, None]
    a, b, variance = chosen[0], chosen[1], chosen[:2].var((0, 2))
    from_a, from_b = chosen[2 : 2 + size] - a, chosen[2 + size :] - b
    found = {
        "first_order": ((b * from_a).mean(-1) / variance).T,
        "total_order": ((from_a**2).mean(-1) / 2 / variance).T,
    }
    if size == 1:  # a lone parameter explains all the variance
        found = {name: np.ones_like(x) for name, x in found.items()}
    if len(from_b):
        # The two changes have only the interaction of their parameters in common.
        products = from_a.swapaxes(0, 1) @ from_b.transpose(1, 2, 0) / len(rows)
        pairs = (products + products.swapaxes(1, 2)) / 2 / variance[:, None, None]
        found["second_order"] = np.where(np.eye(size), np.nan, pairs)
    return found


def _deviation(flat: np.ndarray) -> np.ndarray:
    """Return each row's standard deviation, even if the squares of its values would underflow."""
    size = np.abs(flat).max(1, keepdims=True)
    return (flat / np.where(size > 0, size, 1)).std(1) * size[:, 0]


def _is_constant(values: xr.Dataset, metric: str, flat: np.ndarray, dim: str) -> np.ndarray:
    """Say which outputs vary by no more than rounding, or a tenth of their standard error."""
    noise = max(1e-11, 8 * np.finfo(values[metric].dtype).eps) * np.abs(flat).mean(1)
    if (errors := values.get(f"{metric}_se")) is not None:
        noise = np.maximum(noise, errors.mean(dim).values.ravel() / 10)
    return _deviation(flat) <= noise


def _of_derivatives(region: Region, slopes: xr.Dataset, metric: str, flat: np.ndarray) -> Measures:
    scaled = np.full((len(flat), len(region.intervals), region.design.points), np.nan)
    for i, (name, interval) in enumerate(region.intervals.items()):
        if (slope := slopes.get(f"d_{metric}_d_{name}")) is not None:
            scaled[:, i] = region.rows(slope) * interval.stretch(slopes[name].values)
    constants = [each.poincare for each in region.intervals.values()]
    return {
        "mean_square_derivative": (scaled**2).mean(-1),
        "mean_abs_derivative": np.abs(scaled).mean(-1),
        "total_order_bound": ((scaled / _deviation(flat)[:, None, None]) ** 2).mean(-1) * constants,
    }


def analyse(region: Region, confidence: float, second_order: bool) -> tuple[xr.Dataset, Analysis]:
    names, points, seed = list(region.intervals), region.design.points, region.design.seed
    if points & (points - 1) or points < 8:
        raise StudyError(
            f"axes.{region.dim}.num must be a power of two for Sobol indices. "
            f"Try {2 ** max(3, points.bit_length())}."
        )
    a, b = np.hsplit(stats.qmc.Sobol(2 * len(names), rng=seed).random(points), 2)
    columns = np.eye(len(names), dtype=bool)
    mixed = [np.where(x, b, a) for x in columns] + [
        np.where(x, a, b) for x in columns
    ] * second_order
    values = region.at(np.concatenate([a, b, *mixed]), [])
    smooth = [x for x in names if not region.intervals[x].whole and not region.study.simulates]
    slopes = region.at(a, smooth) if smooth else xr.Dataset()

    def of_metric(metric: str) -> Measures:
        flat = region.rows(values[metric])
        scaled = flat / np.abs(flat).max(1, keepdims=True)  # so that no square overflows
        blocks = scaled.reshape(len(flat), -1, points).swapaxes(0, 1)
        measures = with_intervals(
            functools.partial(_indices, blocks, len(names)), points, confidence, seed
        )
        measures |= _of_derivatives(region, slopes, metric, flat)
        # Derivatives cannot see a jump, so the bound fails there. A jump is known from the
        # study's expressions, or from a bound that lies far below the estimated index.
        missed = measures["total_order_bound"] < measures["total_order_low"] / 2
        measures["total_order_bound"][missed | np.isin(names, region.jumps_of(metric))] = np.nan
        constant = _is_constant(values, metric, flat, region.dim)
        for index in (x for name, x in measures.items() if "order" in name):
            index[constant] = np.nan
        return measures

    return values, ((metric, of_metric(metric)) for metric in metrics_of(values))
