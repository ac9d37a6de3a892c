"""Compiled code kept on disk, between runs. A file that cannot be used is written anew.

Code is filed under its traced program. For a program of our own, a second file leads from its key
to that code, so that a later run need not trace it.
"""

import functools
import hashlib
import os
import pickle
import platform
import re
import uuid
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef

CACHE_BYTES = 256 * 2**20
# The pattern also matches files that earlier releases wrote through JAX's cache, so those age out.
OUR_FILES = re.compile(r"[0-9a-f]{64}\.(compiled|traced)(\.[0-9a-f]+)?|jit_.*-(cache|atime)")


def cache_folder() -> Path | None:
    chosen = os.environ.get("SWEEP_CACHE")
    if chosen is not None and chosen.lower() in ("", "0", "off"):
        return None
    with suppress(OSError, RuntimeError):
        folder = Path(
            chosen
            or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "queue-sweep"
        )
        folder.mkdir(parents=True, exist_ok=True)
        return folder if os.access(folder, os.W_OK) else None
    return None


@functools.cache
def _processor() -> str:
    """Return the CPU's instruction sets, since unlike machines may share one cache folder."""
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return platform.node()


def _digest(program: object, options: dict[str, int | bool] | None, device: jax.Device) -> str:
    decisive = (
        program,
        sorted((options or {}).items()),
        (jax.__version__, jaxlib.__version__, platform.python_version(), _processor()),
        (device.id, device.device_kind, device.client.platform_version),
        os.environ.get("XLA_FLAGS"),
        [(name, value) for name, value in jax.config.values.items() if "optimization" in name],
    )
    return hashlib.sha256(repr(decisive).encode()).hexdigest()


def _tracing_settings() -> list[tuple[str, object]]:
    """Return the settings of JAX that could change what it traces, and NumPy's release."""
    plain = (x for x in jax.config.values.items() if "object at" not in repr(x[1]))
    return [("numpy", np.__version__), *sorted(plain)]


def _make_room(folder: Path) -> None:
    """Delete the files that were used longest ago."""
    files = [(x.stat(), x) for x in folder.iterdir() if OUR_FILES.fullmatch(x.name)]
    room = CACHE_BYTES
    for facts, file in sorted(files, key=lambda each: -each[0].st_mtime):
        if (room := room - facts.st_size) < 0:
            file.unlink(missing_ok=True)


def _write(file: Path, content: bytes) -> None:
    draft = file.with_name(f"{file.name}.{uuid.uuid4().hex}")
    try:
        draft.write_bytes(zlib.compress(content, 1))
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)


def _read(file: Path) -> bytes:
    content = zlib.decompress(file.read_bytes())  # The checksum of zlib detects damage.
    with suppress(OSError):
        file.touch()
    return content


class _Traced(NamedTuple):
    """The parts of a traced program that are needed to load its compiled code."""

    name: str
    in_tree: PyTreeDef
    out_tree: PyTreeDef

    def load(self, folder: Path, device: jax.Device) -> Compiled:
        return serialize_executable.deserialize_and_load(
            _read(folder / self.name), self.in_tree, self.out_tree, device.client, [device]
        )


def compile_or_load(
    lower: Callable[[], Lowered],
    # JAX's own type for the options leaves out the integers that XLA takes.
    options: dict[str, Any] | None,
    device: jax.Device,
    folder: Path | None,
    fingerprint: str | None = None,
) -> Compiled:
    """Load a program's compiled code from ``folder``, or compile it and store it there.

    With a ``fingerprint``, the code can be found without tracing. If the user has set up JAX's own
    cache, only that cache is used.
    """
    if folder is None or jax.config.values["jax_compilation_cache_dir"]:
        return lower().compile(options)
    shortcut = folder / f"{_digest((fingerprint, _tracing_settings()), options, device)}.traced"
    if fingerprint is not None:
        with suppress(Exception):  # Either file may be missing or damaged.
            return _Traced(*pickle.loads(_read(shortcut))).load(folder, device)
    lowered, compiled = lower(), None
    text = lowered.as_text()
    name = f"{_digest(text, options, device)}.compiled"
    traced = _Traced(name, lowered.in_tree, lowered.out_tree)
    with suppress(Exception):
        compiled = traced.load(folder, device)
    is_new, compiled = compiled is None, compiled or lowered.compile(options)
    with suppress(Exception):  # The disk may be full, or the code may call back into Python.
        if is_new:
            _write(folder / name, serialize_executable.serialize(compiled)[0])
        # JAX loads a library such as LAPACK while it lowers a call, so that step cannot be skipped.
        if fingerprint is not None and "custom_call" not in text:
            _write(shortcut, pickle.dumps(tuple(traced)))
        _make_room(folder)
    return compiled
