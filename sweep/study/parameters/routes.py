"""Faults in the routes of a study that its written numbers already show.

Where a sample, a search or an expression decides, the simulator marks the cell invalid instead.
"""

import math
from collections.abc import Callable

import numpy as np

from sim_gpu.options import SURE, Route
from sweep.errors import StudyError, listed
from sweep.study.parameters.builder import GridBuilder
from sweep.study.parameters.timetable import Timetable

MOST_VALUES = 2**22

Written = Callable[[str], np.ndarray]


def _written(builder: GridBuilder, timetable: Timetable | None) -> Written:
    """Return a function from a name to its values, which broadcast together. NaN means unknown."""
    grid, box = builder.grid, builder.grid.box()

    def values(name: str) -> np.ndarray:
        given = grid.numbers.get(name) or grid.coordinates.get(name)
        if timetable and name in timetable.values:
            return timetable.values[name]
        if given is None or (
            given.dims and (grid.cells > MOST_VALUES or not isinstance(given.values, np.ndarray))
        ):
            return np.array(math.nan)
        return np.asarray(given.within(box))[..., None]

    return values


def _trapped(builder: GridBuilder, written: Written) -> list[str]:
    """Return the classes of a loop from which neither service nor abandoning leads out."""
    classes, layout = builder.vocabulary.classes, builder.vocabulary.model.layout

    def leads_out(name: str, after_service: bool, out: dict[str, np.ndarray]) -> np.ndarray:
        routes = [x for x in layout.routes if x.origin == name and x.after_service == after_service]
        within = sum((written(x.name) * ~out[x.destination] for x in routes), np.zeros(()))
        return ~(within > SURE)

    def can_abandon(name: str) -> np.ndarray:
        pools = [f"{pool}_servers" for pool, served in layout.pools if name in served]
        impatient = (written(f"{name}_patience_rate") != 0) | (written(f"{name}_p_balk") > 0)
        return impatient & ~np.isinf(sum(map(written, pools or ["servers"])))

    is_cut = "sojourn" in builder.grid.choices["deadline"].values.ravel()
    out = {x: (written(f"{x}_patience_rate") != 0) & is_cut for x in classes}
    for _ in classes:
        out = {
            x: out[x] | leads_out(x, True, out) | can_abandon(x) & leads_out(x, False, out)
            for x in classes
        }
    return [name for name in classes if not np.atleast_1d(out[name]).any(-1).all()]


def require_sound_routes(builder: GridBuilder, timetable: Timetable | None) -> None:
    routes: tuple[Route, ...] = builder.vocabulary.model.layout.routes
    if not routes:
        return
    written = _written(builder, timetable)
    for origin, after_service in dict.fromkeys((x.origin, x.after_service) for x in routes):
        names = [x.name for x in routes if (x.origin, x.after_service) == (origin, after_service)]
        retries = f"{origin}_p_retry"
        names += [retries] * bool(not after_service and (written(retries) > 0).any())
        total = np.max(sum(np.nan_to_num(written(name)) for name in names))
        if total * SURE > 1:
            raise StudyError(
                f"parameters.classes.{origin}: the chances {listed(names)} add up to {total:g}. "
                "Make them add up to 1 at most."
            )
    if trapped := _trapped(builder, written):
        raise StudyError(
            f"parameters.classes: the routes of {listed(trapped)} form a loop that nobody leaves. "
            "Make some chances there add up to less than 1."
        )
