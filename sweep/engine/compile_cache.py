"""Compiled code kept on disk, between runs. A file that cannot be used is written anew."""

import functools
import hashlib
import os
import platform
import re
import uuid
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import jaxlib
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered

CACHE_BYTES = 256 * 2**20
# Also what earlier releases kept here through JAX's own cache, so that it ages out.
OUR_FILES = re.compile(r"[0-9a-f]{64}\.compiled(\.[0-9a-f]+)?|jit_.*-(cache|atime)")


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
    """Machines may share a home folder, and one may lack the instructions of another."""
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return platform.node()


def _name_of(lowered: Lowered, options: dict[str, Any] | None, device: Any) -> str:
    decisive = (
        lowered.as_text(),
        sorted((options or {}).items()),
        (jax.__version__, jaxlib.__version__, platform.python_version(), _processor()),
        (device.id, device.device_kind, device.client.platform_version),
        os.environ.get("XLA_FLAGS"),
        [(name, value) for name, value in jax.config.values.items() if "optimization" in name],
    )
    return f"{hashlib.sha256(repr(decisive).encode()).hexdigest()}.compiled"


def _make_room(folder: Path) -> None:
    """Delete the files that were used longest ago."""
    files = [(x.stat(), x) for x in folder.iterdir() if OUR_FILES.fullmatch(x.name)]
    room = CACHE_BYTES
    for facts, file in sorted(files, key=lambda each: -each[0].st_mtime):
        if (room := room - facts.st_size) < 0:
            file.unlink(missing_ok=True)


def _keep(compiled: Compiled, file: Path) -> None:
    draft = file.with_name(f"{file.name}.{uuid.uuid4().hex}")
    try:
        draft.write_bytes(zlib.compress(serialize_executable.serialize(compiled)[0], 1))
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)
    _make_room(file.parent)


def compile_or_load(
    lowered: Lowered, options: dict[str, Any] | None, device: Any, folder: Path | None
) -> Compiled:
    """A user who has set up JAX's own cache gets that one alone."""
    if folder is None or jax.config.values["jax_compilation_cache_dir"]:
        return lowered.compile(options)
    file = folder / _name_of(lowered, options, device)
    with suppress(Exception):  # it is missing or damaged; zlib has a checksum
        found = serialize_executable.deserialize_and_load(
            zlib.decompress(file.read_bytes()),
            lowered.in_tree,
            lowered.out_tree,
            device.client,
            [device],
        )
        file.touch()
        return found
    compiled = lowered.compile(options)
    with suppress(Exception):  # the disk is full, or the code calls back into Python
        _keep(compiled, file)
    return compiled
