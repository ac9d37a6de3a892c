"""Workloads of formulas."""

import shutil
import sys
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np
import zarr
from scipy import special
from scipy.optimize import elementwise

import sweep
from benchmarks.timing import Row, on_all_cores, race, require_agreement, timed
from sweep.study.chunking import cores

ERLANG_A = {
    "arrival_rate": np.linspace(1, 120, 256),
    "patience_rate": np.geomspace(0.05, 5, 128),
    "servers": np.arange(1, 129),
}
FIVE_AXES = {
    "arrival_rate": np.linspace(1, 100, 100),
    "patience_rate": np.geomspace(0.01, 10, 50),
    "service_time": np.linspace(0.5, 2, 10),
    "servers": np.arange(2, 81, 2),
    "capacity": np.arange(80, 180, 2),
}


def _abandonment(**study: Any) -> Any:
    return sweep.run({"model": "queue", "metrics": ["p_abandon"], "parameters": ERLANG_A} | study)


def _gamma_form(arrival: np.ndarray, factored: bool = False) -> np.ndarray:
    """Erlang A by incomplete gamma functions. If ``factored``, Erlang B is shared by all θ."""
    load, patience, servers = np.ix_(arrival, ERLANG_A["patience_rate"], ERLANG_A["servers"])
    if not factored:
        load, patience, servers = np.broadcast_arrays(load, patience, servers)
    x, y, busy = servers / patience, load / patience, load / servers
    with np.errstate(all="ignore"):
        blocked = np.exp(
            servers * np.log(load) - load - special.gammaln(servers + 1)
        ) / special.gammaincc(servers + 1, load)
        series = np.exp(special.gammaln(x + 1) + y - x * np.log(y)) * special.gammainc(x, y)
        return (
            series * blocked / (1 + (series - 1) * blocked) * (1 / (busy * series) + 1 - 1 / busy)
        )


def _has_erlang_a() -> bool:
    from pyworkforce import queuing

    if not hasattr(queuing, "ErlangA"):
        print("Skipped pyworkforce: its Erlang A needs Python 3.12 or later.", file=sys.stderr)
    return hasattr(queuing, "ErlangA")


def _pyworkforce(arrival: float, patience: float) -> Any:
    from pyworkforce.queuing import ErlangA

    return ErlangA(transactions=arrival, aht=1.0, asa=0.1, interval=1.0, patience=1 / patience)


def erlang_a() -> Iterator[Row]:
    parts = np.array_split(ERLANG_A["arrival_rate"], 64)
    (ours, scipy, factored), (cube, theirs, _), compiling = race(
        _abandonment,
        lambda: np.concatenate(on_all_cores(_gamma_form, parts)),
        lambda: on_all_cores(lambda part: _gamma_form(part, factored=True), parts),
    )
    values, finite = cube["p_abandon"].values, np.isfinite(theirs)
    require_agreement(np.isfinite(values).mean(), 1, 0)
    require_agreement(values[finite], theirs[finite], 1e-8)
    note = f"compile {compiling:.1f} s; every cell finite, against {finite.mean():.1%}"
    yield Row("erlang-a", values.size / ours, "SciPy", values.size / scipy, "cells", note)

    yield Row(
        "erlang-a", values.size / ours, "SciPy, sharing Erlang B", values.size / factored, "cells"
    )
    if not _has_erlang_a():
        return
    some = cube["p_abandon"][::32, ::32, ::16].to_series()
    seconds, theirs = timed(
        lambda: [_pyworkforce(a, p).abandonment_probability(int(c)) for a, p, c in some.index]
    )
    agree = np.mean(np.abs(some.values - theirs) < 1e-6)
    yield Row(
        "erlang-a",
        values.size / ours,
        "pyworkforce",
        cores() * len(some) / seconds,
        "cells",
        f"{agree:.0%} of its cells agree to 1e-6",
    )


def five_axes() -> Iterator[Row]:
    from benchmarks.numba_loops import success_grid

    fifth = FIVE_AXES | {"arrival_rate": FIVE_AXES["arrival_rate"][2::5]}
    with tempfile.TemporaryDirectory() as folder:
        out = f"{folder}/cube.zarr"

        def ours() -> Any:
            return sweep.run(model="queue", metrics=["p_success"], parameters=FIVE_AXES, out=out)

        (seconds, numba), (cube, theirs), compiling = race(
            ours,
            lambda: success_grid(*fifth.values()),
            between=lambda: shutil.rmtree(out),
        )
        require_agreement(cube["p_success"][2::5], theirs, 1e-10)
        cells = cube["p_success"].size
        yield Row(
            "five-axes",
            cells / seconds,
            "Numba, not writing",
            theirs.size / numba,
            "cells",
            f"compile {compiling:.1f} s",
        )

        stored: Any = zarr.open_array(out, path="p_success")
        copy = zarr.create_array(
            f"{folder}/plain.zarr",
            shape=stored.shape,
            chunks=stored.chunks,
            dtype=stored.dtype,
            compressors=stored.compressors,
            chunk_key_encoding=stored.metadata.chunk_key_encoding,
        )
        blocks = {index: stored.blocks[index] for index in np.ndindex(stored.cdata_shape)}
        (writing,), _, _ = race(
            lambda: on_all_cores(
                lambda index: copy.set_block_selection(index, blocks[index]), blocks
            ),
        )
    yield Row(
        "five-axes",
        cells / seconds,
        "a plain Zarr write",
        cells / writing,
        "cells",
        "our share of the limit",
    )


def optimum() -> Iterator[Row]:
    rates = np.linspace(0.05, 2, 1024)
    patience = np.geomspace(0.05, 4, 1024)
    scale = np.sqrt(-np.log(0.9))

    def ours() -> Any:
        parameters = {"arrival_rate": rates, "patience_rate": patience, "need_scale": scale}
        goal = {"maximize": "p_success", "over": "service_time"}
        return sweep.run(
            model="tasking",
            method="thinning",
            metrics=["p_success"],
            parameters=parameters,
            optimize=goal,
        )

    def loss(time: Any, rate: Any, patience: Any) -> Any:
        load, survives = rate * time, np.exp(-patience * time)
        root = np.sqrt((1 + load) ** 2 - 4 * rate * (1 - survives) / patience)
        return -2 / (1 + load + root) * survives * np.exp(-((scale / time) ** 3))

    def theirs(rates: np.ndarray) -> Any:
        start = (3 / patience) ** 0.25 * scale**0.75
        return elementwise.find_minimum(
            loss, (start / 8, start * 0.8, start * 2), args=(rates[:, None], patience)
        ).x

    (seconds, scipy), (cube, best), compiling = race(
        ours, lambda: np.concatenate(on_all_cores(theirs, np.array_split(rates, 32)))
    )
    require_agreement(cube["optimal_service_time"], best, 1e-6)
    yield Row(
        "optimum",
        best.size / seconds,
        "SciPy",
        best.size / scipy,
        "cells",
        f"compile {compiling:.1f} s",
    )


def gradients() -> Iterator[Row]:
    three = ["arrival_rate", "patience_rate", "service_time"]
    (both, alone), (cube, _), compiling = race(lambda: _abandonment(gradients=three), _abandonment)
    cells = cube["p_abandon"].size
    yield Row(
        "gradients",
        cells / both,
        "the value alone",
        cells / alone,
        "cells",
        f"three gradients cost {both / alone:.2f}x; compile {compiling:.1f} s",
    )


def staffing() -> Iterator[Row]:
    if not _has_erlang_a():
        return
    parameters = {
        "arrival_rate": np.linspace(1, 200, 1000),
        "patience_rate": np.geomspace(0.1, 5, 100),
    }
    some = [
        (a, p)
        for a in parameters["arrival_rate"][50::100]
        for p in parameters["patience_rate"][10::20]
    ]

    def fewest(arrival: float, patience: float) -> int:
        system, servers = _pyworkforce(arrival, patience), max(int(0.98 * arrival), 1)
        while system.abandonment_probability(servers) > 0.02:
            servers += 1
        return servers

    target = {"over": "servers", "metric": "p_abandon", "at_most": 0.02}
    (seconds, loop), (cube, theirs), compiling = race(
        lambda: _abandonment(parameters=parameters, solve=target),
        lambda: [fewest(*cell) for cell in some],
    )
    require_agreement(cube["required_servers"][50::100, 10::20].values.ravel(), theirs, 0)
    yield Row(
        "staffing",
        cube["status"].size / seconds,
        "pyworkforce",
        cores() * len(some) / loop,
        "cells",
        f"compile {compiling:.1f} s",
    )
