"""``sweep.calibrate``: the parameters at which a study gives what was measured."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import xarray as xr
from scipy import stats

from kernels.status import Status
from sweep.analysis.calibration.least_squares import Fitter, Solution, Unknown
from sweep.analysis.calibration.observations import ROW, observations_of
from sweep.analysis.calibration.predictions import Predictor
from sweep.analysis.calibration.uncertainty import Uncertainty, uncertainty_of
from sweep.engine.scheduling import scheduler_for
from sweep.errors import StudyError, listed, require_confidence, require_known
from sweep.running import split_keys
from sweep.study.keys import Keys
from sweep.study.parameters.builder import GridBuilder
from sweep.study.ranges import numbers_of, require_in_domain
from sweep.study.resolving import builder_of, document_of
from sweep.study.sources import Source, reading
from sweep.tables.places import Surroundings

if TYPE_CHECKING:
    import pandas as pd

MISFIT = 1e-4  # the p-value under which the model is said not to fit
VAGUE = 10  # the data hardly fix a value whose standard error is this many times its size


def _unknowns(
    over: str | Sequence[str], bounds: Mapping[str, Any], builder: GridBuilder
) -> list[Unknown]:
    vocabulary, found = builder.vocabulary, []
    over = list(over) if isinstance(over, Iterable) and not isinstance(over, str) else [over]
    if not all(isinstance(x, str) for x in over):
        raise StudyError("over must be the name of a parameter to fit, or a list of names.")
    if not isinstance(bounds, Mapping):
        raise StudyError('bounds must be a table by name, such as {"service_time": [2, 6]}.')
    names = list(dict.fromkeys(vocabulary.resolve(f"over: {x}", x) for x in over))
    if not names:
        raise StudyError("over is empty. Name the parameters to fit.")
    bounds = {vocabulary.symbols.get(name, name): each for name, each in bounds.items()}
    for name in bounds:
        require_known("bounds", name, names, "in over")
    for name in names:
        domain, given = builder.domain_of("over", name), builder.grid.numbers.get(name)
        if domain.whole:
            raise StudyError(
                f"over: {name} takes whole numbers only. Calibrate once for each, and compare the "
                "fits."
            )
        if name in builder.expressions or (given and given.dims):
            raise StudyError(
                f"over: {builder.places[name]} must be one number to start from, or be left out."
            )
        ends = (domain.low + 1e-300 * domain.open_low, domain.high)
        low, high = (x if abs(x) < 1e100 else x * np.inf for x in ends)
        if name in bounds:
            pair = numbers_of(f"bounds.{name}", bounds[name])
            if pair.shape != (2,):
                raise StudyError(f"bounds.{name} must be two numbers. Give [low, high].")
            pair = np.array([pair[0] or 1e-300 * domain.open_low, pair[1]])
            # An infinite end leaves that side to the range of the parameter.
            require_in_domain(f"bounds.{name}", pair[~np.isinf(pair)], domain)
            low, high = max(low, float(pair[0])), min(high, float(pair[1]))
            if low >= high:
                raise StudyError(f"bounds.{name}: {low:g} is not below {high:g}. Give [low, high].")
        start = float(given.values) if given and np.isfinite(given.values) else None
        found.append(
            Unknown(name, low, high, None if start is None else min(max(start, low), high))
        )
    return found


def _is_vague(unknown: Unknown, x: float, error: float) -> bool:
    """Say whether a standard error is too large for the fitted value to mean anything.

    A value that can have either sign may lie near 0 and still be well known, so its size counts
    as at least 1.
    """
    size = max(abs(x), 1) if unknown.low < 0 else x
    return error > min(VAGUE * size, unknown.high - unknown.low)


def _doubts(
    fitter: Fitter, best: Solution, rivals: list[Solution], uncertainty: Uncertainty
) -> list[str]:
    """Say in what ways the data leave the answer open."""
    names = fitter.predict.names
    found = [
        f"The data cannot tell {listed(names[i] for i in group)} apart: a change in one can be "
        "offset by the rest. Fix one of them, or measure another metric."
        if group[1:]
        else f"The data do not depend on {names[group[0]]}. Fix it, or measure another metric."
        for group in uncertainty.confounded
    ]
    if found and fitter.simulates:
        found.append("The noise of the simulation may hide an effect, so try more replications.")
    if np.isnan(uncertainty.errors).any():
        found.append(
            "No measurement is left over to estimate the noise, so the errors are not known. Add "
            "rows, or a column of standard errors."
        )
    each = zip(fitter.unknowns, best.x, uncertainty.errors, best.at_bound, strict=True)
    found += [
        f"The data hardly fix {unknown.name}: it is {x:.3g}, with a standard error of {error:.3g}. "
        "Fix it, or measure another metric."
        for unknown, x, error, held in each
        if np.isfinite(error) and not held and _is_vague(unknown, x, error)
    ]
    for rival in rivals if not found else ():
        values = ", ".join(f"{name} = {x:.6g}" for name, x in zip(names, rival.x, strict=True))
        if (
            np.abs(rival.x - best.x) > 4 * np.nan_to_num(uncertainty.errors) + 1e-3 * np.abs(best.x)
        ).any():
            found.append(
                f"The data cannot tell this fit from another, with {values}. Choose one with "
                "bounds."
            )
            break
    return found


def _remarks(fitter: Fitter, best: Solution, uncertainty: Uncertainty) -> list[str]:
    names, found = fitter.predict.names, []
    if best.at_bound.any():
        held = listed(np.array(names)[best.at_bound])
        found.append(f"The fit ends on a bound of {held}, where the intervals do not hold.")
    spare = fitter.measured.sum() - len(names)
    if (
        np.isinf(uncertainty.freedom)
        and spare > 0
        and not fitter.simulates
        and stats.chi2.sf(best.cost, spare) < MISFIT
    ):
        found.append(
            f"The model does not fit: the residuals are {np.sqrt(best.cost / spare):.3g} times "
            "their standard errors, so the intervals are too narrow."
        )
    return found + ["The fit did not converge. Give better starting values."] * (not best.converged)


def _report(
    fitter: Fitter, best: Solution, uncertainty: Uncertainty, confidence: float, in_doubt: bool
) -> xr.Dataset:
    names, observed, fitted = (
        fitter.predict.names,
        fitter.predict.observed,
        fitter.at(best.x).values,
    )
    margins = stats.t.ppf((1 + confidence) / 2, uncertainty.freedom) * uncertainty.errors
    found: dict[str, Any] = {}
    for unknown, x, error, margin in zip(
        fitter.unknowns, best.x, uncertainty.errors, margins, strict=True
    ):
        margin = np.inf if np.isinf(error) else margin
        low, high = np.clip([x - margin, x + margin], unknown.low, unknown.high)
        found |= {
            unknown.name: x,
            f"{unknown.name}_se": error,
            f"{unknown.name}_low": low,
            f"{unknown.name}_high": high,
        }
    status = Status.AT_BOUND if best.at_bound.any() else Status.OK
    status = Status.NOT_CONVERGED if in_doubt or not best.converged else status
    tables = {
        "fitted": ((ROW, "metric"), fitted),
        "residuals": (
            (ROW, "metric"),
            observed.values - fitted,
            {"long_name": "Measured less fitted"},
        ),
        "correlation": (("parameter", "other_parameter"), uncertainty.correlation),
        "status": np.int8(status),
    }
    labels = {"metric": observed.metrics, "parameter": names, "other_parameter": names}
    labels[ROW] = list(observed.settings.get("label", range(len(fitted))))
    loose = [names[i] for group in uncertainty.confounded for i in group]
    return xr.Dataset(found | tables, labels, {"unidentifiable": ", ".join(loose)})


def calibrate(
    observed: "pd.DataFrame | Mapping[str, Any] | str | os.PathLike[str]",
    study: Source = None,
    /,
    *,
    over: str | Sequence[str],
    bounds: Mapping[str, Sequence[float]] | None = None,
    confidence: float = 0.95,
    **keys: Unpack[Keys],
) -> xr.Dataset:
    """Fit the parameters ``over`` to all rows of ``observed``, by least squares.

    ``observed`` has columns for parameters, for measured metrics, and for ``METRIC_se`` if that is
    known. The study is given as to ``run``, and its value of a fitted parameter is a first guess.

    The result holds each parameter with ``NAME_se``, ``NAME_low`` and ``NAME_high``, and the
    ``residuals``. It warns if the data cannot tell some parameters apart, whose errors are then
    infinite, or if the model does not fit.
    """
    require_confidence(confidence)
    with reading(study, keys) as (given, folder):
        what, how = split_keys(given)
        for key in (x for x in ("optimize", "solve", "compare", "out", "reuse") if given.get(x)):
            raise StudyError(f"{key} does not apply to calibrate. Remove it.")
        around = Surroundings(folder, storage_options=how.storage_options)
        builder = builder_of(document_of(what, around), around)
        unknowns = _unknowns(over, {} if bounds is None else bounds, builder)
        names, table = (
            [x.name for x in unknowns],
            observations_of(observed, builder, "transient" in what),
        )
        if both := table.settings.keys() & set(names):
            raise StudyError(
                f"over: {both.pop()} is a column of observed, so it is known. Remove one of the "
                "two."
            )
        predict = Predictor(
            what,
            how.model_copy(update={"progress": False}),
            folder,
            builder.vocabulary,
            table,
            names,
        )
        middle = np.array([[x.start or x.trial_values(np.array(0.75)) for x in unknowns]])
        typical = predict.study(middle, True)
        fitter = Fitter(predict, unknowns, typical.simulates)
        with scheduler_for(how) as predict.scheduler, np.errstate(all="ignore"):
            best, *others = sorted(map(fitter.descend, fitter.starts()), key=lambda x: x.cost)
            rivals = [x for x in others if x.converged and x.cost <= 1.01 * best.cost + 1e-18]
            best = fitter.reweighted(best)
            at, known = fitter.at(best.x), fitter.noise_known[fitter.measured]
            slopes, slope_errors, noise = map(
                fitter.scaled, (at.slopes, at.slope_errors, at.errors)
            )
            uncertainty = uncertainty_of(
                slopes, slope_errors, fitter.residuals(best.x), known, noise
            )
    if typical.simulates:  # the simulation's own errors are only estimates
        uncertainty = uncertainty._replace(
            freedom=min(uncertainty.freedom, typical.simulate.replications - 1)
        )
    doubts = _doubts(fitter, best, rivals, uncertainty)
    remarks = doubts + _remarks(fitter, best, uncertainty)
    for remark in remarks:
        warnings.warn(remark, stacklevel=2)
    report = _report(fitter, best, uncertainty, confidence, bool(doubts))
    return report.assign_attrs(remarks=" ".join(remarks))
