"""Compiled code kept on disk, between runs."""

import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

CACHE_BYTES = 256 * 2**20

_switching = threading.Lock()
_users: list[dict[str, Any]] = []  # for each compilation under way, the settings to go back to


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


def _apply(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


class _Healer:
    """JAX warns of an entry that it cannot read, and leaves it. Deleted, it is written anew."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.show = folder, warnings.showwarning

    def __call__(self, message: Any, *arguments: Any, **keywords: Any) -> None:
        if "Error reading persistent compilation cache entry" not in str(message):
            self.show(message, *arguments, **keywords)
            return
        for entry in self.folder.glob("*-cache"):
            with suppress(OSError):
                if not _is_sound(entry):
                    entry.unlink()


def _is_sound(entry: Path) -> bool:
    from jax._src.compilation_cache import decompress_executable

    try:
        decompress_executable(entry.read_bytes())
    except Exception:  # each compressor has errors of its own
        return False
    return True


@contextmanager
def disk_cache(wanted: bool) -> Iterator[None]:
    """Turn on JAX's persistent cache while we compile, unless the user has set up their own."""
    with _switching:
        theirs = not _users and jax.config.values["jax_compilation_cache_dir"]
        folder = cache_folder() if wanted and not theirs else None
        if folder and _users:
            _users.append(_users[0])
        elif folder:
            ours = {
                "jax_compilation_cache_dir": str(folder),
                "jax_compilation_cache_max_size": CACHE_BYTES,
                "jax_persistent_cache_min_compile_time_secs": 0.0,
            }
            _users.append({name: jax.config.values[name] for name in ours})
            _apply(ours)
            warnings.showwarning = _Healer(folder)
    try:
        yield
    finally:
        with _switching:
            if folder:
                before = _users.pop()
                if not _users:
                    _apply(before)
                    if isinstance(warnings.showwarning, _Healer):
                        warnings.showwarning = warnings.showwarning.show
