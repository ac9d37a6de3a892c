"""``sweep.run``: from a study to a cube."""

import math
import sys
import threading
import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from kernels.status import Status
from sweep.engine import progress
from sweep.errors import StudyError
from sweep.limits import require_memory
from sweep.storage.folder import Folder
from sweep.storage.metadata import root_of
from sweep.storage.ownership import owning
from sweep.storage.resuming import prepare, require_writable, warn_of_added_arrays
from sweep.storage.reuse import OldCube
from sweep.storage.suitability import require_suitable
from sweep.study import schema
from sweep.study.changes import with_changes
from sweep.study.chunking import Chunking, Hardware, cores, plan_chunks
from sweep.study.cost import bytes_per_cell
from sweep.study.grid import Results, index_of, shape_of
from sweep.study.keys import Keys
from sweep.study.resolved import Study
from sweep.study.resolving import resolve
from sweep.study.sources import Source, reading
from sweep.tables.places import Surroundings

if TYPE_CHECKING:
    import xarray as xr

    from sweep.engine.scheduling import Scheduler
    from sweep.engine.scheduling.job import Finished


def split_keys(given: Mapping[str, Any]) -> tuple[dict[str, Any], schema.Execution]:
    """Split a study's keys into those that say what to compute, and those that say how."""
    given = with_changes(given)
    how = {key: value for key, value in given.items() if key in schema.Execution.model_fields}
    what = {key: value for key, value in given.items() if key not in how and value is not None}
    return what, schema.parse(
        schema.Execution, {key: value for key, value in how.items() if value is not None}, ""
    )


def resolved(what: Mapping[str, Any], how: schema.Execution, folder: Path) -> Study:
    """Return the checked study. Its chunks are planned here only to refuse bad ones early."""
    study = resolve(what, Surroundings(folder, storage_options=how.storage_options))
    plan_chunks(study, how.chunks, Hardware(cores()))
    return study


def load(source: Source, keys: Mapping[str, Any]) -> tuple[Study, schema.Execution]:
    with reading(source, keys) as (given, folder):
        what, how = split_keys(given)
        return resolved(what, how, folder), how


def _allocate(study: Study) -> Results:
    require_memory(
        math.prod(study.sizes.values()) * bytes_per_cell(study),
        "Give out (-o) to write it to disk.",
    )
    return {
        name: np.empty(tuple(study.sizes_of(name).values()), each.dtype or study.dtype)
        for name, each in study.outputs.items()
    }


class _Gatherer:
    """A collector of the results and the progress that chunks report, from any thread."""

    def __init__(
        self,
        study: Study,
        results: Results,
        plan: Chunking,
        seconds: float,
        advance: Callable[[float], None],
    ) -> None:
        self.outputs = study.outputs
        self.results, self.plan, self.seconds, self.advance = results, plan, seconds, advance
        self.counts, self.copied = np.zeros(len(Status), np.int64), 0
        # Each unfinished chunk maps to the work done on it so far, counted in cells.
        self.begun: dict[int, float] = {}
        self.adding = threading.Lock()

    def working(self, chunk: int, seconds: float) -> None:
        cells = math.prod(shape_of(self.plan.box(chunk)))
        with self.adding:
            done = self.begun.get(chunk, 0)
            # A chunk may take longer than forecast, so the bar slows down as it nears the end.
            self.begun[chunk] = done + min(seconds / self.seconds, (cells - done) / 4)
            self.advance(self.counts.sum() + sum(self.begun.values()))

    def finished(self, finished: "Finished") -> None:
        box = self.plan.box(finished.chunk)
        for name, values in (finished.results or {}).items():
            output_box = {
                dim: part for dim, part in box.items() if dim not in self.outputs[name].lacks
            }
            self.results[name][index_of(output_box)] = values
        with self.adding:
            self.begun.pop(finished.chunk, None)
            self.counts += finished.counts
            self.copied += finished.copied
            self.advance(self.counts.sum() + sum(self.begun.values()))


def _places(study: Study, how: schema.Execution) -> tuple[Folder | None, OldCube | None]:
    """Check and return the folder for the new cube, and the old cube to reuse."""
    folder, old = (
        None if x is None else Folder(x, how.storage_options) for x in (how.out, how.reuse)
    )
    if folder and old and Path(folder.path).resolve() == Path(old.path).resolve():
        raise StudyError(
            "reuse and out are the same cube, but the old one is only read. Choose a new out."
        )
    if folder and not require_writable(folder, study, how.overwrite):
        require_suitable(folder, study)
        warn_of_added_arrays(folder)
    return folder, OldCube(old, study) if old else None


def consequences(how: schema.Execution) -> dict[str, str]:
    """Say what a run will replace or join, by the key that asks for it. No URL is contacted."""
    found = {}
    if how.overwrite and how.out is not None:
        folder = Folder(how.out, how.storage_options)
        if not folder.is_local or root_of(folder):
            which = "the" if folder.is_local else "any"
            found["overwrite"] = (
                f"Because of overwrite, the run replaces {which} cube at {how.out}."
            )
    if how.scheduler:
        found["scheduler"] = f"The run joins the Dask scheduler at {how.scheduler}."
    return found


def execute(
    study: Study,
    how: schema.Execution,
    laid_out: threading.Event | None = None,
    scheduler: "Scheduler | None" = None,
) -> tuple[Results, progress.Summary]:
    """Compute what is pending. The results are empty if they went to ``how.out``.

    ``laid_out`` is set once ``how.out`` holds this run's cube, which a later run could resume.
    A caller that runs many studies passes one open ``scheduler`` for all.
    """
    folder, old = _places(study, how)
    results = {} if folder else _allocate(study)
    # JAX loads only once the input is known to be good.
    from sweep.engine import forecast
    from sweep.engine.scheduling import scheduler_for
    from sweep.engine.scheduling.job import Assignment

    began = time.perf_counter()
    with ExitStack() as stack:
        scheduler = scheduler or stack.enter_context(scheduler_for(how))
        machine = Hardware(
            scheduler.width, not scheduler.device.endswith("cpu"), forecast.seconds_per_cell(study)
        )
        plan = plan_chunks(study, how.chunks, machine)
        chunks, kept = list(range(plan.total)), np.zeros(len(Status), np.int64)
        if folder:
            stack.enter_context(owning(folder))
            stored, chunks, kept = prepare(folder, study, plan, scheduler.device, how.overwrite)
            plan = plan_chunks(study, stored.plan.chunk, machine)
            if laid_out:
                laid_out.set()
        if chunks and (risk := forecast.risk_of_loss(plan, machine)):
            warnings.warn(risk, stacklevel=3)
        cells = sum(math.prod(shape_of(plan.box(index))) for index in chunks)
        advance = stack.enter_context(progress.progress_bar(cells, how.progress))
        collector = _Gatherer(study, results, plan, machine.seconds, advance)
        scheduler.run(
            Assignment(study, plan, folder, old, how.device, how.cache), chunks, collector
        )
        if folder and stored.unwritten():
            raise OSError(
                f"the workers' chunks did not arrive in {folder.name}; every worker must "
                "see the same storage"
            )
    return results, progress.Summary(
        counts=kept + collector.counts,
        computed=cells - collector.copied,
        copied=collector.copied,
        seconds=time.perf_counter() - began,
        method=", ".join(dict.fromkeys(case.formula.method for case in study.cases)),
        device=scheduler.device,
    )


def cube_of(
    study: Study, how: schema.Execution, scheduler: "Scheduler | None" = None
) -> "xr.Dataset":
    from sweep.storage import datasets

    laid_out = threading.Event()
    try:
        results, summary = execute(study, how, laid_out, scheduler)
    except (KeyboardInterrupt, OSError) as error:
        if laid_out.is_set():
            error.add_note(
                f"Finished chunks are kept. To resume, run the same study with "
                f"out={str(how.out)!r}{' and overwrite=False' * how.overwrite}."
            )
        raise
    if how.progress or (how.reuse is not None and how.progress is None):
        print(summary, file=sys.stderr)
    return (
        datasets.in_memory(study, results, summary.device)
        if how.out is None
        else datasets.open(how.out, storage_options=how.storage_options)
    )


def run(study: Source = None, /, **keys: Unpack[Keys]) -> "xr.Dataset":
    """Run a study and return its cube.

    ``study`` is a TOML file, the name of a bundled study, or a dict. The keyword arguments are the
    top-level keys of a study file, and replace those of ``study``.

    These keys say what to compute:

    - ``model``: a name that ``sweep models`` lists, or a JAX function that returns a dict.
    - ``method``: ``"auto"``, ``"exact"``, ``"simulate"``, an approximation, or a list of them.
    - ``metrics``: the names to compute; by default, the usual ones.
    - ``parameters``: each a value, a list, a range, or an expression such as ``"load * servers"``.
    - ``set``: single parameters to change, where ``parameters`` replaces them all.
    - ``variables``: names for expressions, which are swept like parameters.
    - ``axes``: parameters that vary together, from lists, a file, or a Sobol sample.
    - ``derived``: expressions of metrics and parameters, stored beside the metrics. They
      may reduce along a dimension, as in ``"mean(cost, demand)"``.
    - ``compare``: a baseline, such as ``{"discipline": "fcfs"}``, from which to take differences.
    - ``gradients``: names to differentiate by; ``hessians`` and ``elasticities`` add those.
    - ``optimize``: ``maximize`` or ``minimize``, ``over``, ``bounds`` and ``subject_to``.
    - ``solve``: ``over`` and ``targets``, such as the servers for a service level.
    - ``simulate``: ``replications``, ``customers`` or ``horizon``, ``seed`` and ``target_se``.
    - ``transient``: a ``step``, and lists for the parameters that change over time.
    - ``time_unit``, ``dtype`` and ``description``: of the cube.

    These keys say how to run, and never change a result:

    - ``out``: a path or fsspec URL for a Zarr cube, which is then returned lazily. An unfinished
      cube of the same study is resumed. Without it, the cube is built in memory.
    - ``overwrite``: replace the cube at ``out``.
    - ``reuse``: an older cube, whose cells are copied where the system and settings are the same.
    - ``storage_options``: passed to fsspec for every URL, and never stored.
    - ``workers`` or ``scheduler``: start local worker processes, or join a Dask cluster.
    - ``chunks``: lengths by dimension, in place of the automatic ones.
    - ``device``: ``"cpu"`` or ``"gpu"``; by default, whatever JAX finds.
    - ``progress``: show a bar and a summary; by default a bar, on a terminal only.
    - ``cache``: ``False`` neither reads nor writes compiled code on disk.

    Raises ``StudyError``, before any work, if the study cannot run.
    """
    checked, how = load(study, keys)
    for key, consequence in consequences(how).items():
        if how.progress or (key not in keys and not isinstance(study, Mapping)):
            print(consequence, file=sys.stderr)  # The caller may not know what the file asks.
    return cube_of(checked, how)
