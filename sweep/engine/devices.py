"""The devices at hand, and compiled code for them."""

import os
import threading
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import jax
import numpy as np
from jax.stages import Compiled, Lowered

from kernels.numerics.native import CPU_OPTIONS, tuned_for
from sweep.engine.compile_cache import cache_folder, compile_or_load
from sweep.engine.fingerprints import fingerprint
from sweep.errors import StudyError
from sweep.garbage import collecting_no_garbage

KEPT_IN_MEMORY = 128
PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"

_executables: OrderedDict[Hashable, Compiled] = OrderedDict()
_compiling: defaultdict[Hashable, threading.Lock] = defaultdict(threading.Lock)
_globals_lock = threading.Lock()
# Each open `x64_in_every_thread` has an entry here, which holds the setting before the first.
_x64_before: list[bool] = []


class Stopped(Exception):
    """The run was interrupted, or another chunk failed."""


@contextmanager
def _taking_memory_as_needed() -> Iterator[None]:
    """Keep JAX from reserving most of a GPU's memory as it starts, which the event engine needs."""
    with _globals_lock:
        if ours := PREALLOCATE not in os.environ:
            os.environ[PREALLOCATE] = "false"
        try:
            yield
        finally:
            if ours:
                del os.environ[PREALLOCATE]


def devices_of(choice: str) -> list[jax.Device]:
    try:
        with _taking_memory_as_needed():
            return list(jax.local_devices(backend=None if choice == "auto" else choice))
    except (RuntimeError, AssertionError) as error:  # JAX asserts that it has a platform.
        reason = f" ({str(error).strip().rstrip('.')})" if str(error) else ""
        if choice == "auto":
            raise StudyError(
                f"device: JAX cannot start{reason}. Check JAX_PLATFORMS, which is "
                f"{os.environ.get('JAX_PLATFORMS')!r}, or set it to cpu."
            ) from None
        raise StudyError(
            f"device: JAX finds no {choice.upper()} here{reason}. Install the extra "
            "queue-sweep[cuda] on a machine that has one, or leave the device out."
        ) from None


def describe_devices(choice: str) -> str:
    devices = devices_of(choice)
    name = (
        "cpu" if devices[0].platform == "cpu" else f"{devices[0].platform} {devices[0].device_kind}"
    )
    return name if len(devices) == 1 else f"{len(devices)} x {name}"


@contextmanager
def x64_in_every_thread() -> Iterator[None]:
    """Turn on 64-bit floats for the whole process, and not only for this thread.

    XLA calls Python from threads of its own, which see only the setting of the process.
    """
    with _globals_lock:
        # A new thread sees the setting of the process, which this thread may have overridden.
        with ThreadPoolExecutor(1) as fresh:
            before = fresh.submit(lambda: jax.config.values["jax_enable_x64"]).result()
        _x64_before.append(_x64_before[0] if _x64_before else before)
        jax.config.update("jax_enable_x64", True)
    try:
        yield
    finally:
        with _globals_lock:
            jax.config.update("jax_enable_x64", _x64_before.pop() or bool(_x64_before))


@dataclass(frozen=True)
class Runtime:
    """The device and the settings with which one chunk runs. Use it inside ``jax.enable_x64``."""

    device: jax.Device
    cache: bool = True
    threads: int = 1  # The chunk may use this many threads.
    stop: threading.Event = field(default_factory=threading.Event)
    # This is called with the work just done, in seconds of the forecast.
    report: Callable[[float], None] = lambda seconds: None

    @property
    def on_cpu(self) -> bool:
        return self.device.platform == "cpu"

    @property
    def cache_folder(self) -> Path | None:
        return cache_folder() if self.cache else None

    def check(self) -> None:
        if self.stop.is_set():
            raise Stopped

    def compiled(
        self,
        key: Hashable,
        build: Callable[[], Callable[..., object]],
        arguments: tuple[object, ...],
        cpu_options: dict[str, int | bool] | None = None,
    ) -> Compiled:
        """Compile ``build()`` for arguments of this form, once for each ``key`` and device."""
        leaves, structure = jax.tree.flatten(arguments)
        forms = tuple(
            (np.shape(leaf), np.asarray(leaf).dtype if np.isscalar(leaf) else leaf.dtype)
            for leaf in leaves
        )
        key = (key, structure, forms, self.device)
        if (found := _executables.get(key)) is not None:
            return found

        def lower() -> Lowered:
            with tuned_for(cpu=self.on_cpu), collecting_no_garbage():
                return jax.jit(build()).lower(*jax.device_put(arguments, self.device))

        with _globals_lock:
            turn = _compiling[key]
        with turn:  # Other threads wait here, so that the program is compiled only once.
            if (found := _executables.get(key)) is None:
                folder = self.cache_folder
                found = compile_or_load(
                    lower,
                    CPU_OPTIONS | (cpu_options or {}) if self.on_cpu else None,
                    self.device,
                    folder,
                    None if folder is None else fingerprint(key[:-1]),
                )
                with _globals_lock:
                    _executables[key] = found
                    _compiling.pop(key, None)
                    if len(_executables) > KEPT_IN_MEMORY:
                        _executables.popitem(last=False)
        return found
