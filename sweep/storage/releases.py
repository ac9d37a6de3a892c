"""What has changed since the release that began a cube."""

import warnings

from sweep.release import __version__
from sweep.storage.chunks import Stored
from sweep.study.resolved import Study


def warn_of_another_release(stored: Stored, consequence: str) -> None:
    if stored.release != __version__:
        warnings.warn(
            f"{stored.folder.name} was begun by release {stored.release}, and this is "
            f"{__version__}, which may draw other customers and correct some results. "
            f"{consequence}",
            stacklevel=2,
        )


def redefined_since(release: str, study: Study) -> list[str]:
    """Return the metrics of a study that meant something else in that release."""
    if study.timetable is None or release not in ("0.1.0", "0.2.0"):
        return []
    schedule, request = study.timetable.schedule, study.request
    laws = (system.choices.get("arrivals") for system in study.systems)
    # Every metric changed for a periodic day, whose waits now run on into the next day, and for
    # arrivals that are not Poisson, whose stream is now already running at the start.
    every = schedule.periodic or any(law and law.name != "exponential" for law in laws)
    changed = {
        "mean_wait": release == "0.1.0",
        "p_wait": any((x == 0).any() for x in study.timetable.values.values()),
        "service_level_answered": True,
        "utilization": schedule.shift_end == "finish",
    }
    used = dict.fromkeys((*request.computed_metrics, *request.scoring().computed_metrics))
    return [name for name in used if every or changed.get(name)]
