"""Run a formula over any number of cells, a cache-sized tile at a time."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kernels.cells import Metrics, flag
from kernels.numerics.native import as_one_function, computed_once, for_cpu
from kernels.status import Status
from sim_gpu.accelerator import launch_width
from sweep.engine.binding import CellFunction
from sweep.engine.calculus import cell_function_of
from sweep.engine.devices import Runtime, x64_in_every_thread
from sweep.study.cases import Case
from sweep.study.grid import Cells, Results, cells_last, count_of, take, varies
from sweep.study.request import Request

BATCH_CELLS, BATCH_VALUES = 2**15, 2**18  # in one call; a column gives a cell many values
BATCH_SECONDS = 0.05
ACCELERATOR_WIDENING = 2048


def _no_nan_is_ok(results: Metrics) -> Metrics:
    """Mark a cell that has a NaN as invalid, and blank every value of an invalid cell."""
    status = results.pop("status")
    if len(results) > 2:  # each would work the status out anew
        status = computed_once(status.astype(jnp.float32)).astype(jnp.int8)
    rank = max(status.ndim, 1)
    undefined = jnp.zeros((), bool)
    for values in results.values():
        undefined |= jnp.isnan(values).any(tuple(range(values.ndim - rank)))
    results = {
        name: jnp.where(status == Status.INVALID, jnp.nan, values)
        for name, values in results.items()
    }
    return results | {"status": flag(status, invalid=undefined)}


# It takes a batch of cells, what is the same in all, and the number of tiles in use.
BatchFunction = Callable[[dict[str, Array], dict[str, Array], Array], Metrics]


def over_tiles(function: CellFunction, lanes: int, native: bool) -> BatchFunction:
    """Apply a function to a batch of cells, a tile of so many lanes at a time."""

    def tile(varying: dict[str, Array], fixed: dict[str, Array]) -> Metrics:
        return _no_nan_is_ok(function(cells_last(varying | fixed)))

    def batch(varying: dict[str, Array], fixed: dict[str, Array], used: Array) -> Metrics:
        @jax.jit
        def results_of(i: Array, varying: dict[str, Array], fixed: dict[str, Array]) -> Metrics:
            part = {
                name: lax.dynamic_slice_in_dim(x, i * lanes, lanes) for name, x in varying.items()
            }
            return {name: x.T for name, x in as_one_function(tile, native)(part, fixed).items()}

        def fill(i: Array, outputs: Metrics) -> Metrics:
            results = results_of(i, varying, fixed)
            return {
                name: lax.dynamic_update_slice_in_dim(x, results[name], i * lanes, 0)
                for name, x in outputs.items()
            }

        length = len(next(iter(varying.values())))
        if length == lanes and not for_cpu():  # a loop would make the device wait for the host
            return results_of(jnp.zeros_like(used), varying, fixed)
        forms = results_of.eval_shape(used, varying, fixed)
        empty = {
            name: jnp.zeros((length, *form.shape[1:]), form.dtype) for name, form in forms.items()
        }
        return lax.fori_loop(jnp.zeros_like(used), used, fill, empty)

    return batch


def _padded(values: np.ndarray, length: int) -> np.ndarray:
    missing = length - len(values)
    return np.concatenate([values, values[-1:].repeat(missing, 0)]) if missing else values


def _batches(
    case: Case, request: Request, cells: Cells, length: int
) -> Sequence[slice | np.ndarray]:
    """Return the cells of each call."""
    starts = range(0, count_of(cells), length)
    key = case.formula.order(request.links.with_parameters(cells_last(cells), np))
    if key is None:
        return [slice(start, start + length) for start in starts]
    return np.split(np.argsort(np.broadcast_to(key, starts.stop), kind="stable"), starts[1:])


def _one_ahead(calls: Iterator[Metrics]) -> Iterator[Metrics]:
    """Start each call before the last is copied out, so that no core waits for Python."""
    running = next(calls)
    for following in calls:
        yield running
        running = following
    yield running


def _run(case: Case, request: Request, cells: Cells, size: int | None, runtime: Runtime) -> Results:
    formula, count = case.formula, count_of(cells)
    lanes = (
        formula.lanes
        if size is None
        else max(1, formula.lanes * formula.sizes[1] // max(size, formula.sizes[1]))
    )
    column = max((x.shape[1] for x in cells.values() if x.ndim == 2), default=1)
    if runtime.on_cpu:
        affordable = min(BATCH_CELLS, BATCH_VALUES / column, BATCH_SECONDS / formula.cost)
        affordable /= 16 if request.hessians else 1  # many outputs, and often few cells
        length = lanes * max(1, int(affordable / lanes))
    else:
        length = lanes = launch_width(count, max(lanes * ACCELERATOR_WIDENING // column, lanes))
    varying = {name: values for name, values in cells.items() if varies(values)}
    fixed = {name: values for name, values in cells.items() if not varies(values)}

    def build() -> BatchFunction:
        return over_tiles(cell_function_of(case, request, size), lanes, formula.native)

    def arguments(batch: slice | np.ndarray) -> tuple[Cells, Cells, np.int32]:
        part = take(varying, batch)
        padded = {name: _padded(values, length) for name, values in part.items()}
        return padded, fixed, np.int32(-(-count_of(part) // lanes))

    executable = runtime.compiled((case, request, size, lanes), build, arguments(slice(1)))
    batches = _batches(case, request, cells, length)
    results: Results = {}
    for i, outputs in enumerate(_one_ahead(executable(*arguments(each)) for each in batches)):
        runtime.check()
        for name, values in outputs.items():
            if name not in results:
                results[name] = np.empty((count, *values.shape[1:]), values.dtype)
            results[name][batches[i]] = np.asarray(values)[: count - i * length]
    return results


def _in_full(case: Case, request: Request, cells: Cells, runtime: Runtime) -> Results:
    """Run the formula, and run truncated cells again with more room while there is more."""
    first, *larger = case.formula.sizes or (None,)
    with x64_in_every_thread() if case.formula.calls_python else nullcontext():
        results = _run(case, request, cells, first, runtime)
    for size in larger:
        again = np.flatnonzero(results["status"] == Status.TRUNCATED)
        if again.size:
            for name, values in _run(case, request, take(cells, again), size, runtime).items():
                results[name][again] = values
    return results


def compute(case: Case, request: Request, cells: Cells, runtime: Runtime) -> Results:
    """Try a formula's quick form first, so that the full one is compiled only if a cell needs it.

    A search within the kernel reads no status at its trial points, so it takes the full form.
    """
    choices = dict(case.choices)
    if request.goal or not case.formula.has_quick_form(choices, request.computed_metrics):
        return _in_full(case, request, cells, runtime)
    quick = case._replace(choices=(*case.choices, ("quick", True)))
    results = _run(quick, request, cells, None, runtime)
    short = results["status"] == Status.NOT_CONVERGED
    again = np.flatnonzero(short.reshape(len(short), -1).any(1))
    if again.size:
        for name, values in _in_full(case, request, take(cells, again), runtime).items():
            # A cell that shares a column with one that fell short keeps its own values.
            where = short[again].reshape(*short[again].shape, *[1] * (values.ndim - short.ndim))
            results[name][again] = np.where(where, values, results[name][again])
    return results
