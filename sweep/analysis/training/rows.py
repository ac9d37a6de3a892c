"""Rows of training data."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import pandas as pd

ARRAYS = ("inputs", "outputs", "gradients", "standard_errors", "gradient_errors")


@dataclass(frozen=True)
class TrainingData:
    """Arrays for training a surrogate, with a row for each cell that is ``ok``."""

    inputs: NDArray[np.float64]  # [row, input]; a choice is its position among its labels
    outputs: NDArray[np.float64]  # [row, output]
    gradients: NDArray[np.float64]  # [row, output, gradient]; NaN if the cube has none
    standard_errors: NDArray[np.float64]  # [row, output]; 0 from a formula
    input_names: list[str]
    output_names: list[str]
    gradient_names: list[str]
    left_out: int  # how many rows are not ok, in all the cubes and not just in this batch
    # The standard errors of the gradients, by [row, output, gradient].
    gradient_errors: NDArray[np.float64] = field(default_factory=lambda: np.zeros(0))

    def __len__(self) -> int:
        return len(self.inputs)

    def to_dataframe(self) -> "pd.DataFrame":
        """Return a table with columns named as in a cube. Only simulated data has ``_se`` ones."""
        import pandas as pd

        slopes = [f"d_{name}_d_{p}" for name in self.output_names for p in self.gradient_names]
        names = [*self.output_names, *slopes]
        columns = [self.inputs, self.outputs, self.gradients.reshape(len(self), len(slopes))]
        if self.standard_errors.any():
            columns += [self.standard_errors, self.gradient_errors.reshape(len(self), len(slopes))]
            names += [f"{name}_se" for name in names]
        return pd.DataFrame(np.hstack(columns), columns=[*self.input_names, *names])


def some_rows(data: TrainingData, which: slice | np.ndarray) -> TrainingData:
    arrays: dict[str, Any] = {name: getattr(data, name)[which] for name in ARRAYS}
    return replace(data, **arrays)


def joined(parts: Sequence[TrainingData], left_out: int) -> TrainingData:
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts]) for name in ARRAYS
    }
    return replace(parts[0], left_out=left_out, **arrays)
