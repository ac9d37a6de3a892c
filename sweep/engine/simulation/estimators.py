"""Ratios of tallies, with standard errors that hold when events are rare."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from sim_gpu.measures import AXES, Ratio, Totals, outlier_of

FEWEST_FOR_CONTROLS = 16  # replications
BALANCING_ROUNDS = 4
# Cells on the same draws miss the same rare events, so their difference keeps only this share of
# the extra error.
UNSHARED = 0.2
CLASS_AXIS = 1 + AXES.index("customer_class")


class Estimate(NamedTuple):
    """A value by [cell, ...], and what is uncertain about it."""

    value: np.ndarray
    errors: np.ndarray  # one for each replication, on a last axis; their squares add up
    extra_error: np.ndarray  # what they cannot show: events and tails that none of them met

    @property
    def standard_error(self) -> np.ndarray:
        return np.sqrt((self.errors**2).sum(-1) + self.extra_error**2)

    def at(self, index: np.ndarray | slice | tuple[slice | int, ...]) -> "Estimate":
        return Estimate(*(x[index] for x in self))

    def times(self, factor: np.ndarray) -> "Estimate":
        factor = aligned(factor, self.value)
        return Estimate(
            self.value * factor, self.errors * factor[..., None], self.extra_error * np.abs(factor)
        )

    def plus(self, other: "Estimate") -> "Estimate":
        return Estimate(
            self.value + other.value,
            self.errors + other.errors,
            np.hypot(self.extra_error, other.extra_error),
        )

    def over(self, other: "Estimate") -> "Estimate":
        value = np.where(self.value == 0, 0, self.value / other.value)
        change = self.plus(other.times(-value)).times(
            np.where(other.value == 0, 0 * value, 1 / other.value)
        )
        unknown = (other.value == 0) & (other.extra_error > 0)  # it could happen, but never did
        return Estimate(value, change.errors, np.where(unknown, np.inf, change.extra_error))


def aligned(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Shape values that have only the first axes of ``like`` to broadcast against it."""
    values = np.asarray(values)
    return values.reshape(*values.shape, *[1] * (like.ndim - values.ndim))


class Weighing:
    """Weights for the replications of each cell, under which the controls have their known mean.

    This is regression on the controls. As one set of weights that are not negative serves every
    tally, shares stay in [0, 1] and add up.
    """

    def __init__(self, controls: np.ndarray) -> None:
        """``controls`` is by [cell, control, replication]."""
        cells, _, count = controls.shape
        self.weights, self.basis = np.full((cells, count), 1 / count), np.zeros((cells, 0, count))
        self.imbalance = np.zeros((cells, count))
        if count >= FEWEST_FOR_CONTROLS:
            shift = np.zeros((cells, 0))
            for control in controls.swapaxes(0, 1):  # Gram and Schmidt
                mean = control.mean(-1)
                centred = control - mean[:, None]
                overlap = np.einsum("cjr,cr->cj", self.basis, centred)
                rest = centred - np.einsum("cj,cjr->cr", overlap, self.basis)
                mean, norm = mean - (overlap * shift).sum(1), np.linalg.norm(rest, axis=-1)
                # A mean that lies far out betrays a tail too heavy to regress on.
                usable = (norm > 1e-3 * np.linalg.norm(centred, axis=-1)) & (
                    np.abs(mean) * count < 6 * norm
                )
                scale = np.where(usable, 1 / norm, 0)
                self.basis = np.concatenate([self.basis, (rest * scale[:, None])[:, None]], 1)
                shift = np.column_stack([shift, mean * scale])
            self._balance(shift)
        freedom = count - 1 - self.basis.any(-1).sum(1)
        self.scale = np.sqrt((self.weights**2).sum(-1) / freedom)

    def _balance(self, shift: np.ndarray) -> None:
        """Find weights that undo this shift of the controls. What they cannot undo is an error."""
        self.imbalance = np.einsum("cj,cjr->cr", shift, self.basis)
        for _ in range(BALANCING_ROUNDS):
            self.weights = np.maximum(self.weights - self.imbalance, 0)
            self.weights /= self.weights.sum(-1, keepdims=True)
            left = shift + np.einsum("cr,cjr->cj", self.weights, self.basis)
            self.imbalance = np.einsum("cj,cjr->cr", left, self.basis)

    def mean(self, totals: np.ndarray) -> np.ndarray:
        return np.einsum("c...r,cr->c...", totals, self.weights)

    def errors(self, deviations: np.ndarray) -> np.ndarray:
        """Return each replication's part in the error of a mean, less what the controls explain."""
        rows = deviations.reshape(len(deviations), -1, deviations.shape[-1])
        centred = rows - rows.mean(-1, keepdims=True)
        explained = np.einsum("ckr,cjr->ckj", centred, self.basis) @ self.basis
        errors = (centred - explained) * self.scale[:, None, None]
        if (size := np.linalg.norm(self.imbalance, axis=-1, keepdims=True)).max() > 1e-12:
            bias = np.einsum("ckr,cr->ck", centred, self.imbalance)
            errors += bias[..., None] * (self.imbalance / np.maximum(size, 1e-12))[:, None]
        return errors.reshape(deviations.shape)


def _extra_error(
    ratio: Ratio, above: np.ndarray, below: np.ndarray, bursts: Mapping[str, np.ndarray]
) -> np.ndarray:
    """Return the weight of two more bursts of the rarer event, as in Agresti and Coull's interval.

    A burst is a cluster of events that come together, such as the losses of one busy spell. It
    is as large as the spread of the replications shows. Where they hold too few to show it, the
    simulator's own guess takes over. So does its guess at an outlier, which many ordinary events
    do not rule out.
    """

    def guess(name: str | None) -> np.ndarray:
        return aligned(bursts[name], total) if name and name in bursts else np.zeros(())

    total, base = above.sum(-1), below.sum(-1)
    share = np.where(base > 0, total / base, 0)
    spread = ((above - share[..., None] * below) ** 2).sum(-1)
    rare, size = total, guess(ratio.above)
    if ratio.rest is not None:
        nearly_all = share > 0.5
        rare = np.where(nearly_all, np.maximum(base - total, 0), total)
        size = np.where(nearly_all, guess(ratio.rest), size)
    seen = rare > 1e-6 * total
    met = np.where(seen, rare**2 / spread, 0)
    if ratio.conditional:  # the mean of one customer has no spread at all
        met = np.minimum(met, base)
    size = np.where(seen, spread / rare, 0) + size * np.exp(-met / 4)
    outlier = guess(outlier_of(ratio.above))
    size = size + np.where(outlier > 0, outlier * np.exp(-spread / (4 * outlier**2)), 0)
    base = np.maximum(base, guess(ratio.below) * ratio.conditional)
    extra_error = np.where(base > 0, 2 * size / base, 0)
    return extra_error if ratio.rest is None else np.minimum(extra_error, 0.5)


def ratio_estimate(
    ratio: Ratio,
    totals: Totals,
    weighing: Weighing,
    factors: Mapping[str, np.ndarray],
    bursts: Mapping[str, np.ndarray],
) -> Estimate:
    """Pool the replications, which avoids the bias of a short run. The totals' axes remain."""
    above, below = totals[ratio.above], totals[ratio.below]
    if ratio.weights is not None:
        above, below = (
            (x if name is None else x * aligned(factors[name], x)).sum(CLASS_AXIS, keepdims=True)
            for x, name in zip((above, below), ratio.weights, strict=True)
        )
    above, below = np.broadcast_arrays(above, below)
    if ratio.of_class is not None:
        above, below = (x.take([ratio.of_class], CLASS_AXIS) for x in (above, below))
    base = weighing.mean(below)
    value = np.where(base > 0, weighing.mean(above) / base, 0 if ratio.conditional else np.nan)
    errors = (
        weighing.errors(above - value[..., None] * below)
        * np.where(base > 0, 1 / base, 0)[..., None]
    )
    endless = np.isinf(above).any(-1)
    estimate = Estimate(
        np.where(endless, np.inf, value), errors, _extra_error(ratio, above, below, bursts)
    )
    for name in ratio.factors:
        # A class that never comes has no mean wait, but its queue is empty.
        absent = (aligned(factors[name], value) == 0) & (base == 0)
        estimate = estimate._replace(
            value=np.where(absent, 0, estimate.value),
            errors=np.where(absent[..., None], 0, estimate.errors),
        ).times(factors[name])
    return estimate
