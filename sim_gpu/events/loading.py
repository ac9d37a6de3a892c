"""This module starts Warp silently, and compiles the kernel once for each device."""

import functools
import os
import shutil
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import warp as wp

from sim_gpu.events.loop import kernel
from sim_gpu.simulator import Host

_lock = threading.Lock()
_devices: dict[tuple[str, int], str] = {}  # Warp's name for each of JAX's devices, once it is ready


@functools.cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    """Return a folder that lasts as long as the process, since Warp must compile into one."""
    return tempfile.TemporaryDirectory(prefix="queue-sweep-")


@contextmanager
def _our_settings(folder: Path) -> Iterator[None]:
    """Make Warp quiet and cache in ``folder``, and then give the user's settings back."""
    level, theirs = wp.config.log_level, wp.config.kernel_cache_dir
    wp.config.log_level, wp.config.kernel_cache_dir = wp.LOG_WARNING, str(folder)
    try:
        yield
    finally:
        wp.config.log_level = level
        wp.config.kernel_cache_dir = theirs or wp.config.kernel_cache_dir


@contextmanager
def _silenced_stderr() -> Iterator[None]:
    """Hide what Warp's C library writes if it finds no CUDA driver, or a damaged cache."""
    if sys.__stderr__ is None:
        yield
        return
    sys.__stderr__.flush()
    kept = os.dup(2)
    try:
        with Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(kept, 2)
        os.close(kept)


def _load(device: str, folder: Path) -> None:
    """Load the kernel. If a cached copy cannot be read, delete it and compile anew."""
    load = functools.partial(
        wp.load_module, kernel, device, block_dim=1 if device == "cpu" else None
    )
    cached = list(folder.rglob(f"wp_{kernel.__name__}_*"))
    if not cached:
        load()
        return
    try:
        with _silenced_stderr():
            load()
    except Exception:  # Warp has no exception class for a damaged cache.
        for entry in cached:
            shutil.rmtree(entry, ignore_errors=True)
        load()


def loaded_device(host: Host) -> str:
    """Return Warp's name for the host's device. Beside any GPU but NVIDIA's, that is the CPU."""
    platform, number = host.device.platform, host.device.local_hardware_id or 0
    with _lock:
        if (platform, number) not in _devices:
            folder = (host.cache_folder or Path(_scratch().name)) / f"warp-{wp.config.version}"
            with _our_settings(folder):
                with _silenced_stderr():
                    wp.init()
                cuda = platform == "gpu" and number < wp.get_cuda_device_count()
                device = f"cuda:{number}" if cuda else "cpu"
                _load(device, folder)
            _devices[platform, number] = device
        return _devices[platform, number]
