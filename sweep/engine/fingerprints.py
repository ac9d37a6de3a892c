"""A name for a program that is known before it is traced, and the same in every process."""

import dataclasses
import enum
import functools
import hashlib
import re
import types
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from jax.tree_util import PyTreeDef

from sweep.release import IMPORTED_AT

PACKAGES = ("kernels", "sim_gpu", "sweep")


class _Foreign(Exception):
    """A key has no fingerprint, because it involves code that could change without our knowing."""


@functools.cache
def _files() -> list[Path]:
    root = Path(__file__).parents[2]
    return sorted(file for package in PACKAGES for file in (root / package).rglob("*.py"))


@functools.cache
def _digest_of_files() -> str:
    return hashlib.sha256(b"".join(file.read_bytes() for file in _files())).hexdigest()


def _our_source() -> str:
    """Return a hash of our source files, or raise ``_Foreign`` if they changed since the import.

    After an edit or an upgrade, the files no longer show the code that this process runs.
    """
    if not _files() or any(file.stat().st_ctime > IMPORTED_AT for file in _files()):
        raise _Foreign
    return _digest_of_files()


def _name_of(definition: type | types.FunctionType) -> str:
    module = definition.__module__
    if module.partition(".")[0] not in (*PACKAGES, "builtins") or "<" in definition.__qualname__:
        raise _Foreign
    return f"{module}:{definition.__qualname__}"


def _as_plain_data(part: object) -> object:
    """Return part of a key as plain data, whose ``repr`` differs wherever the parts are unequal."""
    match part:
        case str() if re.fullmatch(r"[\w.]+:\w+", part) and part.partition(".")[0] not in PACKAGES:
            raise _Foreign
        case None | str() | int() | float() | enum.Enum() | np.generic() | np.dtype():
            return repr(part)
        case type() | types.FunctionType():
            return _name_of(part)
        case PyTreeDef():
            return _as_plain_data((part.node_data(), part.children()))
        case tuple() | list():
            return _name_of(type(part)), [_as_plain_data(x) for x in part]
        case frozenset() | set():
            return sorted(repr(_as_plain_data(x)) for x in part)
        case Mapping():
            return _as_plain_data(list(part.items()))
        case _ if dataclasses.is_dataclass(part):
            fields = (x.name for x in dataclasses.fields(part) if x.compare)
            return _name_of(type(part)), [_as_plain_data(getattr(part, name)) for name in fields]
    raise _Foreign


def fingerprint(key: object) -> str | None:
    """Return a text that identifies a key's program, or None unless all its code is ours."""
    try:
        return repr((_our_source(), _as_plain_data(key)))
    except (_Foreign, OSError):
        return None
