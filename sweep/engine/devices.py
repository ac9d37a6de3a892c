"""The devices at hand, and compiled code for them."""

import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental.compilation_cache import compilation_cache

from kernels.numerics.native import WIDE_VECTORS
from sweep.errors import StudyError

CACHE_BYTES = 256 * 2**20
KEPT_IN_MEMORY = 64

_executables: OrderedDict[Hashable, Any] = OrderedDict()
_compiling = threading.Lock()


class Stopped(Exception):
    """The run was interrupted, or another chunk failed."""


def devices_of(choice: str) -> list[Any]:
    try:
        return list(jax.local_devices(backend=None if choice == "auto" else choice))
    except RuntimeError:
        raise StudyError(
            f"device: JAX finds no {choice.upper()} here. Install the extra "
            "queue-sweep[cuda] on a machine that has one, or leave the device out."
        ) from None


def describe_devices(choice: str) -> str:
    devices = devices_of(choice)
    name = (
        "cpu" if devices[0].platform == "cpu" else f"{devices[0].platform} {devices[0].device_kind}"
    )
    return name if len(devices) == 1 else f"{len(devices)} x {name}"


def _cache_folder() -> Path | None:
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


@contextmanager
def _disk_cache(wanted: bool) -> Iterator[None]:
    """Turn on JAX's persistent cache for one compilation, unless the user has set up their own."""
    folder = (
        _cache_folder() if wanted and not jax.config.values["jax_compilation_cache_dir"] else None
    )
    ours = {
        "jax_compilation_cache_dir": str(folder),
        "jax_compilation_cache_max_size": CACHE_BYTES,
        "jax_persistent_cache_min_compile_time_secs": 0.0,
    }
    theirs = {name: jax.config.values[name] for name in ours}

    def apply(settings: dict[str, Any]) -> None:
        if folder is not None:
            for name, value in settings.items():
                jax.config.update(name, value)
            compilation_cache.reset_cache()

    apply(ours)
    try:
        yield
    finally:
        apply(theirs)


@dataclass(frozen=True)
class Runtime:
    """Where one chunk runs. Use it inside ``jax.enable_x64``."""

    device: Any
    cache: bool = True
    threads: int = 1  # that this chunk may use
    stop: threading.Event = field(default_factory=threading.Event)

    @property
    def on_cpu(self) -> bool:
        return self.device.platform == "cpu"

    def check(self) -> None:
        if self.stop.is_set():
            raise Stopped

    def compiled(
        self,
        key: Hashable,
        build: Callable[[], Callable[..., Any]],
        arguments: Any,
        cpu_options: dict[str, Any] | None = None,
    ) -> Any:
        """``build()`` compiled for arguments of this form, once for each ``key`` and device."""
        leaves, structure = jax.tree.flatten(arguments)
        forms = tuple((np.shape(leaf), np.result_type(leaf)) for leaf in leaves)
        key = (key, structure, forms, self.device)
        if (found := _executables.get(key)) is not None:
            return found
        with _compiling:  # the other threads would compile the same
            if key not in _executables:
                lowered = jax.jit(build()).lower(*jax.device_put(arguments, self.device))
                with _disk_cache(self.cache):
                    _executables[key] = lowered.compile(
                        WIDE_VECTORS | (cpu_options or {}) if self.on_cpu else None
                    )
                if len(_executables) > KEPT_IN_MEMORY:
                    _executables.popitem(last=False)
            return _executables[key]
