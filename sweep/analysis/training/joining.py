"""Checks that two cubes describe the same function, so that their rows can be joined."""

import re
import warnings
from collections.abc import Mapping, Sequence

import xarray as xr

from sweep.errors import StudyError, listed
from sweep.storage.datasets import study_of

TRUE_METHODS = {"exact", "simulate"}  # the others approximate


def _with_dependencies(names: Sequence[str], texts: Mapping[str, str]) -> list[str]:
    """Return the names, and every name that their expressions use, directly or not."""
    found = list(names)
    for name in found:
        found += sorted(set(re.findall(r"\w+", texts.get(name, ""))) - set(found))
    return found


def check_alike(
    first: xr.Dataset, other: xr.Dataset, cube: str, inputs: Sequence[str], outputs: Sequence[str]
) -> None:
    """Refuse an output with two meanings, and warn of a difference that no input shows."""
    studies = study_of(first), study_of(other)
    ours, theirs = (x.get("derived", {}) for x in studies)
    for name in _with_dependencies(outputs, ours):
        if name in ours.keys() & theirs.keys() and ours[name] != theirs[name]:
            raise StudyError(
                f'outputs: {name} is "{ours[name]}" in the first cube, and "{theirs[name]}" in '
                f"{cube}. Leave it out, or run both with one expression."
            )
    ours, theirs = (x.get("expressions", {}) for x in studies)
    hidden = [x for x in ours | theirs if ours.get(x) != theirs.get(x) and x not in inputs]
    if hidden:
        warnings.warn(
            f"training_data: {cube} computes {listed(hidden)} otherwise than the first, so equal "
            "inputs may stand for different systems. Add that to inputs.",
            stacklevel=4,
        )
    ours, theirs = (set(x.attrs["method"].split(", ")) - TRUE_METHODS for x in (first, other))
    if ours != theirs and "method" not in inputs:
        warnings.warn(
            f"training_data: {cube} has the method {other.attrs['method']}, and the first has "
            f"{first.attrs['method']}, so the rows mix in the error of an approximation.",
            stacklevel=4,
        )
