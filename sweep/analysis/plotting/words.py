"""The text of a figure: the names and units on its axes, and its title."""

import re
import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from sweep.catalogue import MODELS
from sweep.errors import listed
from sweep.storage.datasets import study_of

TIE = "\N{NO-BREAK SPACE}"


def text(value: Any) -> str:
    value = np.asarray(value).item()
    if isinstance(value, int | float) and 9999.5 <= abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def spaced(name: Any) -> str:
    return re.sub(r"\bp (?!max$|servers$)(\w+)$", r"P(\1)", str(name).replace("_", " "))


def _name_in_label(name: str) -> str:
    """Write a variable's name for use inside a label, with "best" in place of "optimal"."""
    return spaced(re.sub("^optimal_", "best_", name))


def wrapped(words: str, width: int) -> str:
    """Break text into lines of about equal length, so that no word stands alone on the last."""
    words = re.sub("(∂²?) ", rf"\1{TIE}", words)
    lines = len(textwrap.wrap(words, width))
    tries = (textwrap.wrap(words, x, break_long_words=False) for x in range(1, width + 1))
    best = next((x for x in tries if len(x) <= lines), textwrap.wrap(words, width))
    return "\n".join(best).replace(TIE, " ")


def _in_phrases(line: str, width: int) -> str:
    """Break after commas and semicolons, and inside a phrase only if it is too long."""
    phrases = re.split("(?<=[,;]) ", line)
    return wrapped(" ".join(x.replace(" ", TIE) if len(x) <= width else x for x in phrases), width)


def axis_label(dataset: xr.Dataset, name: str | None, width: int = 60) -> str:
    """Return a variable's name in words, with its unit: "time units" if the study names none."""
    if name is None or name not in dataset.variables:
        return spaced(name or "").capitalize()
    attributes, study = dataset[name].attrs, study_of(dataset)
    keeps_its_name = name in study.get("derived", ()) or name.endswith("_difference")
    words = name if keeps_its_name else attributes.get("long_name", name)
    if words.startswith(("∂", "Elasticity of ")):
        words = " ".join(map(_name_in_label, words.split()))
    words = spaced(words)
    unit, model = attributes.get("units"), MODELS.get(study["model"])
    if unit is None and model and "unit of time" not in words:
        declared = (model.numbers(study["classes"]) | dict(model.metrics)).get(
            name.removeprefix("optimal_").removeprefix("required_")
        )
        power = 1 if name == "time" else getattr(declared, "time_power", 0)
        unit = {1: "time units", -1: "per time unit", 2: "time units²"}.get(power)
    words = words[:1].upper() + words[1:].replace("`", "")
    return wrapped(f"{words} ({unit})" if unit else words, width)


def targets_of(study: dict[str, Any]) -> list[tuple[str, str, float | None]]:
    """Return each target's name, side and threshold. The threshold is None if it is by cell."""
    goal = study.get("solve") or study.get("optimize") or {}
    if goal.get("target") is not None:
        ((name, sign),) = goal["weights"]
        return [(name, "at_least" if sign > 0 else "at_most", sign * goal["target"])]
    split = ((key.rpartition("_at_"), x) for key, x in goal.get("targets", {}).items())
    return [(name, f"at_{side}", threshold) for (name, _, side), threshold in split]


def _goal(study: dict[str, Any]) -> list[str]:
    limits = ", ".join(
        f"{spaced(name)} {spaced(side)} {'as listed' if x is None else text(x)}"
        for name, side, x in targets_of(study)
    )
    found = [f"target: {limits}"] if limits else []
    if weights := study.get("optimize", {}).get("weights"):
        score = " ".join(f"{weight:+g} {spaced(name)}" for name, weight in weights)
        single = f"{'maximum' if weights[0][1] > 0 else 'minimum'} of {spaced(weights[0][0])}"
        found.insert(0, single if len(weights) == 1 else f"maximum of {score}")
    return found


def _subject(dataset: xr.Dataset) -> str:
    name, methods = dataset.attrs["model"], dataset.attrs["method"].split(", ")
    ways = {"exact": "an exact formula", "simulate": "simulation"}
    if "function" in study_of(dataset):
        return f"The function {name}"
    how = listed(ways.get(x, f"the {spaced(x)} approximation") for x in methods)
    return f"{MODELS[name].about}, by {how}"


def derivative_parts(dataset: xr.Dataset, name: str) -> tuple[str, str]:
    """Split the name of a gradient or an elasticity into a label and a parameter."""
    parameter = max((x for x in study_of(dataset)["gradients"] if name.endswith(f"_{x}")), key=len)
    kind, _, value = name.removesuffix(f"_{parameter}").partition("_")
    if kind == "elasticity":
        return f"Elasticity of {_name_in_label(value)}", spaced(parameter)
    return f"Derivative of {_name_in_label(value.removesuffix('_d'))}", spaced(parameter)


def _unit_after(dataset: xr.Dataset, name: str) -> str:
    """Return the unit as it follows a number: " min", "/min" or nothing."""
    unit = dataset[name].attrs.get("units", "") if name in dataset.coords else ""
    return unit.removeprefix("1") if unit.startswith("1") else f" {unit}".rstrip()


def title(dataset: xr.Dataset, drawn: xr.Dataset, notes: Iterable[str], width: int) -> str:
    """Return a title that says what was computed, and what the ``drawn`` slice holds fixed."""
    study = study_of(dataset)
    declared = MODELS[study["model"]].parameters if study["model"] in MODELS else {}
    fixed = {
        name: x
        for name, x in study["parameters"].items()
        if isinstance(x, str) and name in declared and x != declared[name].default
    }
    fixed |= {str(name): x.values for name, x in drawn.coords.items() if not x.ndim}
    numbers = MODELS[study["model"]].numbers(study["classes"]) if declared else {}
    silent_defaults = {
        name: text(float(x.default))
        for name, x in numbers.items()
        if x.default is not None and x.symbol not in ("τ", "c")
    }
    values = [
        f"{spaced(name)} = {text(x)}{_unit_after(drawn, name)}"
        for name, x in sorted(fixed.items())
        if text(x) != silent_defaults.get(name)
    ]
    lines = (
        "; ".join([_subject(dataset), *_goal(study)]),
        ", ".join(values),
        "; ".join(notes),
    )
    return "\n".join(_in_phrases(line, width) for line in lines if line)
