"""What a study predicts for each measurement, at trial values of the unknown parameters."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from kernels.status import Status
from sweep.analysis.calibration.observations import ROW, STEP, Observations
from sweep.errors import StudyError, listed
from sweep.running import cube_of, resolved
from sweep.study.changes import with_changes, without
from sweep.study.parameters.vocabulary import Vocabulary
from sweep.study.resolved import Study
from sweep.study.schema import Execution

if TYPE_CHECKING:
    from sweep.engine.scheduling import Scheduler

TRIAL = "trial"


class Prediction(NamedTuple):
    """Predicted values by [trial, row, metric]. A cell that is not ok gives NaN."""

    values: np.ndarray
    errors: np.ndarray  # the standard errors of a simulation; 0 from a formula
    slopes: np.ndarray  # with a last axis for the fitted parameters
    slope_errors: np.ndarray


class Predictor:
    def __init__(
        self,
        given: Mapping[str, Any],
        how: Execution,
        folder: Path,
        vocabulary: Vocabulary,
        observed: Observations,
        names: Sequence[str],
    ) -> None:
        self.how, self.folder, self.observed, self.names = how, folder, observed, list(names)
        self.scheduler: Scheduler | None = None
        self.given = {
            key: x for key, x in given.items() if key not in ("hessians", "elasticities", "dtype")
        }
        self.variables = [name for name in names if name in vocabulary.variables]
        for name in observed.settings:
            for key in ("parameters", "variables"):
                self.given[key] = without(self.given.get(key, {}), name, vocabulary.symbols)
        if observed.settings.keys() - {"label"}:
            self.given["axes"] = {**self.given.get("axes", {}), ROW: observed.settings}
        # Each measured name is read through a derived value, since that also works for one
        # class's metric, such as gold_p_abandon.
        self.aliases = {name: f"predicted_{name}" for name in observed.metrics}
        self.given["derived"] = {
            **self.given.get("derived", {}),
            **{x: name for name, x in self.aliases.items()},
        }
        self.given["metrics"] = list(self.aliases.values())

    def study(self, trials: np.ndarray, gradients: bool) -> Study:
        values = {
            name: xr.DataArray(x, dims=TRIAL) for name, x in zip(self.names, trials.T, strict=True)
        }
        variables = {**self.given.get("variables", {}), **dict.fromkeys(self.variables)}
        keys = {"variables": variables, "set": values, "gradients": self.names * gradients}
        study = resolved(with_changes(self.given | keys), self.how, self.folder)
        for name, alias in self.aliases.items():
            if others := study.sizes_of(alias).keys() - {TRIAL, ROW, STEP}:
                raise StudyError(
                    f"calibrate: the study gives {name} for each {listed(sorted(others))}, but a "
                    "row has one measurement. Fix a list at one value, or make it a column. For "
                    "one class, name the column like gold_p_abandon."
                )
        if study.timetable and self.observed.times is not None:
            steps = self.observed.times / study.timetable.schedule.step
            if not np.isin(steps.round(3), np.arange(study.timetable.schedule.steps)).all():
                raise StudyError("observed: each time must be the start of a step of the day.")
        return study

    def __call__(self, trials: np.ndarray, gradients: bool) -> Prediction:
        cube = cube_of(self.study(trials, gradients), self.how, self.scheduler)
        rows = xr.DataArray(np.arange(len(self.observed.values)), dims="measurement")
        cube = cube.isel({ROW: rows}, missing_dims="ignore")
        if self.observed.times is not None:
            cube = cube.sel({STEP: rows.copy(data=self.observed.times)}, method="nearest")
        like = {TRIAL: len(trials), "measurement": len(rows)}

        def table(pattern: str) -> np.ndarray:
            found = (cube.get(pattern.format(x), xr.DataArray(0.0)) for x in self.aliases.values())
            ok = cube["status"].variable == Status.OK
            ok = ok.all([dim for dim in ok.dims if dim not in like])
            return np.stack([x.variable.where(ok).set_dims(like).values for x in found], -1)

        slopes, errors = (
            np.stack([table(f"d_{{}}_d_{x}{end}") for x in self.names], -1) for end in ("", "_se")
        )
        return Prediction(table("{}"), table("{}_se"), slopes, errors)
