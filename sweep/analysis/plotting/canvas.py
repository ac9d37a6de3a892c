"""Where a figure is drawn: a new one, or axes that the caller has made."""

import io
from collections.abc import Sequence
from typing import Literal

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from sweep.analysis.plotting.layout import is_logarithmic
from sweep.errors import StudyError, counted

Scale = Literal["linear", "log"] | None
SIDE_WIDTH = 30  # the characters in one line of the label beside a panel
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


class LogTicks(LogLocator):
    """Ticks for a log axis that are round numbers, and several even in a narrow range."""

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        low, high = sorted((vmin, vmax))
        if not 0 < high < 200 * low:
            return super().tick_values(vmin, vmax)
        if high < 5 * low:
            ticks = MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high)
            return [x for x in ticks if x > 0]
        decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.log10(high) + 1)
        return [x * decade for decade in decades for x in (1, 2, 5)]


def label_log_axis(axis: Axis) -> None:
    """Label a log axis in plain text, since these figures do not parse Matplotlib's TeX."""
    axis.set_major_locator(LogTicks())
    axis.set_major_formatter(lambda x, _: f"{x:,.9g}")
    axis.set_minor_formatter(NullFormatter())


class Picture(Figure):
    """A figure that a notebook can show, whether or not pyplot has been set up."""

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
        """Say whether a scale is logarithmic: by the caller's choice, or else by ``values``."""
        if self.scales[which]:
            return self.scales[which] == "log"
        return values is not None and is_logarithmic(values)

    def require_visible(self, which: str, values: np.ndarray, what: str) -> None:
        """Refuse a log scale for values of which none is positive, as it would show nothing."""
        known = values[np.isfinite(values)]
        if self.scales[which] == "log" and known.size and known.max() <= 0:
            option = "color_scale" if which == "color" else f"{which}scale"
            raise StudyError(
                f"{option}: {what} has no positive value, so a log scale cannot show it. "
                "Use a linear scale, or choose another metric or slice."
            )

    def scale(
        self, axes: Axes, which: str, values: np.ndarray | None = None, prefer_log: bool = False
    ) -> None:
        if self.is_log(which, values) or (prefer_log and not self.scales[which]):
            axes.set(**{f"{which}scale": "log"})
            label_log_axis(getattr(axes, f"{which}axis"))
