"""``sweep.run``: from a study to a cube."""

import math
import sys
import threading
import time
from collections.abc import Mapping
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import numpy as np

from kernels.status import Status
from sweep.engine import progress
from sweep.limits import require_memory
from sweep.storage.chunks import prepare, require_writable
from sweep.storage.folder import Folder
from sweep.study import schema
from sweep.study.chunking import cores, plan_chunks
from sweep.study.cost import bytes_per_cell
from sweep.study.grid import Results, index_of, shape_of
from sweep.study.resolved import Study
from sweep.study.resolving import resolve
from sweep.study.sources import Source, reading

if TYPE_CHECKING:
    import xarray as xr


def split_keys(given: Mapping[str, Any]) -> tuple[dict[str, Any], schema.Execution]:
    """The keys that say what to compute, and those that say how."""
    how = {key: value for key, value in given.items() if key in schema.Execution.model_fields}
    what = {key: value for key, value in given.items() if key not in how and value is not None}
    return what, schema.parse(
        schema.Execution, {key: value for key, value in how.items() if value is not None}, ""
    )


def load(source: Source, keys: Mapping[str, Any]) -> tuple[Study, schema.Execution]:
    with reading(source, keys) as (given, folder):
        what, how = split_keys(given)
        study = resolve(what, folder)
        plan_chunks(study, how.chunks, cores())
    return study, how


def _allocate(study: Study) -> Results:
    require_memory(
        math.prod(study.sizes.values()) * bytes_per_cell(study),
        "Give out (-o) to write it to disk.",
    )
    return {
        name: np.empty(
            (*study.sizes.values(), *(study.extra_sizes[dim] for dim in each.extra)),
            each.dtype or study.dtype,
        )
        for name, each in study.outputs.items()
    }


def execute(study: Study, how: schema.Execution) -> tuple[Results, progress.Summary]:
    """Compute what is pending. The results are empty if they went to ``how.out``."""
    folder = None if how.out is None else Folder(how.out)
    results = {} if folder else _allocate(study)
    if folder:
        require_writable(folder, study, how.overwrite)
    # JAX loads only once the input is known to be good.
    from sweep.engine.scheduling import Finished, Job, scheduler_for

    began = time.perf_counter()
    with ExitStack() as stack:
        scheduler = stack.enter_context(scheduler_for(how))
        plan = plan_chunks(study, how.chunks, scheduler.width)
        chunks, counts = list(range(plan.total)), np.zeros(len(Status), np.int64)
        if folder:
            stack.enter_context(folder.locked())
            stored, chunks, counts = prepare(folder, study, plan, scheduler.device, how.overwrite)
            plan = plan_chunks(study, stored.plan.chunk, scheduler.width)
        cells = sum(math.prod(shape_of(plan.box(index))) for index in chunks)
        advance = stack.enter_context(progress.progress_bar(cells, how.progress))
        adding = threading.Lock()

        def collect(finished: Finished) -> None:
            for name, values in (finished.results or {}).items():
                results[name][index_of(plan.box(finished.chunk))] = values
            with adding:
                counts[:] += finished.counts
            advance(int(finished.counts.sum()))

        scheduler.run(
            Job(study, plan, folder.address if folder else None, how.device, how.cache),
            chunks,
            collect,
        )
        if folder and stored.unwritten():
            raise OSError(
                f"the workers' chunks did not arrive in {folder.name}; every worker must "
                "see the same storage"
            )
    methods = ", ".join(dict.fromkeys(case.formula.method for case in study.cases))
    return results, progress.Summary(
        counts, cells, time.perf_counter() - began, methods, scheduler.device
    )


def run(study: Source = None, /, **keys: Any) -> "xr.Dataset":
    """Run a study and return its cube.

    ``study`` is a TOML file, the name of a bundled study, or a dict. The keyword arguments are the
    top-level keys of a study file, and replace those of ``study``.

    These keys say how to run, and never change a result:

    - ``out``: a path or fsspec URL for a Zarr cube, which is then returned lazily. An unfinished
      cube of the same study is resumed. Without it, the cube is built in memory.
    - ``overwrite``: replace the cube at ``out``.
    - ``workers`` or ``scheduler``: start local worker processes, or join a Dask cluster.
    - ``chunks``: lengths by dimension, in place of the automatic ones.
    - ``device``: ``"cpu"`` or ``"gpu"``; by default, whatever JAX finds.
    - ``progress``: show a bar and a summary; by default a bar, on a terminal only.
    - ``cache``: ``False`` neither reads nor writes compiled code on disk.

    Raises ``StudyError``, before any work, if the study cannot run.
    """
    from sweep.storage import datasets

    resolved, how = load(study, keys)
    try:
        results, summary = execute(resolved, how)
    except KeyboardInterrupt as interrupt:
        if how.out is not None:
            interrupt.add_note(f"Run the same study with out={str(how.out)!r} again to go on.")
        raise
    if how.progress:
        print(summary, file=sys.stderr)
    return (
        datasets.in_memory(resolved, results, summary.device)
        if how.out is None
        else datasets.open(how.out)
    )
