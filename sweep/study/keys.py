"""The keywords of ``sweep.run``, for editors and for ``help``."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Protocol, TypedDict


class DataFrame(Protocol):
    """A stand-in for the type ``pandas.DataFrame``, since pandas is slow to import."""

    @property
    def columns(self) -> object: ...

    @property
    def index(self) -> object: ...


class Keys(TypedDict, total=False):
    model: str | Callable[..., Mapping[str, Any]]
    method: str | Sequence[str] | None
    metrics: str | Sequence[str] | None
    parameters: Mapping[str, Any]
    set: Mapping[str, Any] | None
    variables: Mapping[str, Any] | None
    axes: Mapping[str, Mapping[str, Any] | DataFrame] | None
    derived: Mapping[str, str] | None
    compare: Mapping[str, Any] | None
    time_unit: Literal["s", "min", "h", "day", "week"] | None
    gradients: str | Sequence[str] | None
    hessians: bool
    elasticities: bool
    optimize: Mapping[str, Any] | None
    solve: Mapping[str, Any] | None
    simulate: Mapping[str, Any] | None
    transient: Mapping[str, Any] | None
    dtype: Literal["float64", "float32"]
    description: str
    out: str | os.PathLike[str] | None
    overwrite: bool
    reuse: str | os.PathLike[str] | None
    storage_options: Mapping[str, Any] | None
    workers: int | None
    scheduler: str | None
    chunks: Mapping[str, int] | None
    device: Literal["auto", "cpu", "gpu"]
    progress: bool | None
    cache: bool
