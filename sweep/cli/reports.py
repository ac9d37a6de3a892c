"""The text that ``calc``, ``check`` and ``show`` print."""

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray as xr

    from sweep.storage.chunks import Inspection, Stored
    from sweep.study.resolved import Study
    from sweep.study.schema import Execution

MOST_ROWS = 40


def _aligned(facts: Iterable[tuple[str, Any]]) -> str:
    return "\n".join(f"{name:<11} {value}" for name, value in facts)


def _shape(sizes: Mapping[Any, int]) -> str:
    return " x ".join(f"{dim} {size:,}" for dim, size in sizes.items()) or "one cell"


def study_report(study: "Study", how: "Execution") -> str:
    from sweep.engine import forecast, progress
    from sweep.study import chunking, cost
    from sweep.study.cases import why_simulated

    machine = chunking.Hardware(chunking.cores(), False, forecast.seconds_per_cell(study))
    plan = chunking.plan_chunks(study, how.chunks, machine)
    cells = math.prod(study.sizes.values())
    kernels = []
    for case, system in zip(study.cases, study.systems, strict=True):
        covered = (
            ", ".join(condition.text for condition in case.formula.conditions)
            or "every system of this model"
        )
        why = f"It covers: {covered}."
        if case.formula.simulates:
            why = why_simulated(study.formulas, system, study.request.computed_metrics) or why
        kernels += [(("Method", f"{case.formula.method}: {case.formula.about}"), ("", why))]
    seconds = forecast.seconds_in_all(study, plan, machine)
    facts = _aligned(
        [
            ("Model", study.model.name),
            *(line for lines in dict.fromkeys(kernels) for line in lines),
            ("Shape", _shape(study.sizes | study.extra_sizes)),
            ("Cells", f"{cells:,}, in {plan.total:,} chunks"),
            ("Variables", ", ".join(study.outputs)),
            ("Size", f"{progress.size(cells * cost.bytes_per_cell(study))} before compression"),
            (
                "Time",
                f"about {progress.duration(seconds)} on {chunking.cores()} cores, as a "
                "rough estimate",
            ),
            ("Cube", how.out),
            *([("Reuses", how.reuse)] if how.reuse else []),
        ]
    )
    lines = [facts, forecast.risk_of_loss(plan, machine)]
    if study.simulates:
        lines.append(f"On a GPU: {forecast.on_an_accelerator(study, how.chunks, machine.seconds)}")
    return "\n".join(filter(None, lines))


def inspection_report(stored: "Stored", inspection: "Inspection") -> tuple[str, bool]:
    """Return a report on a cube's chunks, and whether the cube is whole."""
    from sweep.engine import progress

    pending = len(inspection.pending)
    damaged = [*inspection.damaged.values(), *inspection.broken_coordinates]
    facts = [
        (
            "Chunks",
            f"{stored.plan.total - pending - len(inspection.damaged):,} sound, {pending:,} "
            f"pending, {len(inspection.damaged):,} missing or damaged",
        )
    ]
    facts += [("Damaged", key) for key in damaged[:MOST_ROWS]]
    facts += [("Status", progress.statuses(inspection.counts) or "no cells yet")]
    whole = not (pending or damaged)
    verdict = (
        "The cube is whole."
        if whole
        else f"The cube is {'damaged' if damaged else 'unfinished'}. "
        "Run its study on it again, which computes only those chunks."
    )
    return f"{_aligned(facts)}\n{verdict}", whole


def _values(values: Any) -> str:
    def text(value: Any) -> str:
        return f"{value:.6g}" if isinstance(value, float) else str(value)

    if values.size <= 6:
        return ", ".join(map(text, values.values.ravel().tolist()))
    first, last = (values[(end,) * values.ndim].values.item() for end in (0, -1))
    return f"{text(first)} ... {text(last)}"


def cube_report(dataset: "xr.Dataset") -> str:
    """Return a summary of a cube, with its values if they are few."""
    import dask
    import numpy as np

    from kernels.status import Status
    from sweep.engine import progress

    counts = np.array(
        dask.compute(*((dataset["status"].data == int(each)).sum() for each in Status))
    )
    attributes = dataset.attrs
    facts = [
        ("Model", attributes["model"]),
        ("Method", f"{attributes['method']}: {attributes['kernel']}"),
        ("Device", attributes["device"]),
        ("Shape", _shape(dataset.sizes)),
    ]
    facts += [
        ("", f"{name} = {_values(each)}")
        for name, each in sorted(
            dataset.coords.items(), key=lambda item: (not item[1].ndim, item[0])
        )
    ]
    facts += [("Variables", ", ".join(_in_order(dataset))), ("Status", progress.statuses(counts))]
    if counts[Status.PENDING]:
        facts += [
            ("Unfinished", "This cube is unfinished. Run its study on it again to finish it.")
        ]
    if math.prod(dataset.sizes.values()) > 2 * MOST_ROWS:
        return f"{_aligned(facts)}\nFix dimensions with --at name=value to see the values."
    return f"{_aligned(facts)}\n\n{values_report(dataset)}"


def _in_order(dataset: "xr.Dataset") -> list[str]:
    from sweep.storage.datasets import metrics_of

    ends = ("", "_label", "_se")
    paired = (name + end for name in metrics_of(dataset) for end in ends if name + end in dataset)
    return list(dict.fromkeys([*paired, *sorted(map(str, dataset.data_vars))]))


def _table(dataset: "xr.Dataset", names: list[str], statuses: list[str]) -> str:
    from kernels.status import Status

    values = dataset[names].reset_coords(drop=True)
    if "label" in dataset.coords and dataset["label"].dims == ("time",) and "time" in values.dims:
        values = values.assign_coords(time=dataset["label"].values)
    order = [x for x in dict.fromkeys([*dataset["status"].dims, *values.dims]) if x in values.dims]
    table = (values if values.dims else values.expand_dims("cell")).to_dataframe(order or None)
    for name in (x for x in statuses if x in table):
        table[name] = [Status(each).name.lower() for each in table.pop(name)]
    if (len(own := [x for x in statuses if x in table])) > 1 and table[own].nunique(
        axis=1
    ).max() == 1:
        table = table.drop(columns=own).assign(status=table[own[0]])
    upright = len(table) > 1 and (len(table) > 6 or len(table.columns) < 8)
    return (table if upright else table.T).to_string(
        float_format="{:.6g}".format, header=len(table) > 1
    )


def values_report(dataset: "xr.Dataset") -> str:
    """Return a cube's values as tables of text.

    Variables that lack a dimension of the grid, or lie along the pools, get tables of their own.
    """
    from sweep.storage.datasets import status_of, statuses_of

    statuses, groups = statuses_of(dataset), dict[Any, list[str]]()
    for name in (x for x in _in_order(dataset) if x not in statuses):
        dims, status = dataset[name].dims, str(status_of(dataset, name).name)
        key = dims if status != "status" or "pool" in dims else None
        groups.setdefault(key, []).extend([name, status])
    ordered = sorted(groups.items(), key=lambda x: math.inf if x[0] is None else len(x[0]))
    return "\n\n".join(_table(dataset, list(dict.fromkeys(x)), statuses) for _, x in ordered)
