"""Where a figure is drawn: a new one, or axes that the caller has made."""

import io
from collections.abc import Sequence
from typing import Literal

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from sweep.analysis.plotting.layout import is_logarithmic
from sweep.analysis.plotting.words import text
from sweep.errors import StudyError, counted

Scale = Literal["linear", "log"] | None
SIDE_WIDTH = 30  # characters, in the label beside a panel
STYLE = mpl.RcParams(
    {
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.titlesize": 9,
        "font.size": 9,
        "legend.frameon": False,
        "text.parse_math": False,
        "axes.formatter.use_mathtext": False,
    }
)


class Picture(Figure):
    """A notebook shows it, whether or not pyplot has been set up."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        with mpl.rc_context(STYLE):
            self.savefig(buffer, format="png")
        return buffer.getvalue()


class Canvas:
    def __init__(
        self, ax: Axes | Sequence[Axes] | np.ndarray | None, scales: dict[str, Scale]
    ) -> None:
        self.given, self.scales = (
            [] if ax is None else np.ravel(np.array(ax, object)).tolist(),
            scales,
        )
        if ax is not None and not (self.given and all(isinstance(x, Axes) for x in self.given)):
            raise StudyError("ax must be an Axes of Matplotlib, or a list of them.")
        self.figure: Figure = (
            self.given[0].get_figure(root=True)
            if self.given
            else Picture(layout="constrained", dpi=130)
        )

    def grid(
        self, rows: int, columns: int, inches: tuple[float, float], share_x: bool = False
    ) -> np.ndarray:
        """Return axes by [row, column]. A caller's figure keeps its size."""
        if not self.given:
            self.figure.set_size_inches(inches)
            return self.figure.subplots(rows, columns, squeeze=False, sharey="row", sharex=share_x)
        if len(self.given) != rows * columns:
            raise StudyError(
                f"ax: this plot has {counted(rows * columns, 'panel')}, but {len(self.given)} "
                "axes were given. Name one metric, and choose a slice with at."
            )
        return np.reshape(np.array(self.given, object), (rows, columns))

    def is_log(self, which: str, values: np.ndarray | None) -> bool:
        """Unless the caller says, ``values`` that are spread over decades get a log scale."""
        if self.scales[which]:
            return self.scales[which] == "log"
        return values is not None and is_logarithmic(values)

    def scale(self, axes: Axes, which: str, values: np.ndarray | None = None) -> None:
        if not self.is_log(which, values):
            return
        axes.set(**{f"{which}scale": "log"})
        axis = getattr(axes, f"{which}axis")
        low, high = (
            axis.get_data_interval() if values is None else (np.nanmin(values), np.nanmax(values))
        )
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if 0 < high < 150 * low else (1,)))
        axis.set_major_formatter(lambda x, _: text(float(x)))
        axis.set_minor_formatter(NullFormatter())
