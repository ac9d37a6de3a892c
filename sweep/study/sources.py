"""Where a study comes from: a file, the name of a bundled one, or keyword arguments."""

import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sweep import limits
from sweep.errors import StudyError, suggestion
from sweep.tables.text import decode, read_bytes

Source = str | os.PathLike[str] | Mapping[str, Any] | None

# TOML wants quotes around a key such as λ, which nobody types. Strings and comments are skipped.
_GREEK_KEY = re.compile(
    r"""\"{3}[\s\S]*?\"{3}|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#.*|(?<!\w)([λθταβ])(?=[ \t]*[=.])"""
)


def bundled() -> dict[str, Path]:
    package = Path(__file__).parent.parent
    in_checkout = package.parent / "configs"
    folder = package / "configs" if (package / "configs").is_dir() else in_checkout
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def _read_toml(path: Path) -> dict[str, Any]:
    text = decode(read_bytes(path, "study", limits.STUDY_BYTES))
    text = _GREEK_KEY.sub(lambda found: f'"{found[1]}"' if found[1] else found[0], text)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError, ValueError) as error:
        raise StudyError(
            f"this is not valid TOML: {error}. Check the quotes, brackets and commas there."
        ) from None


def locate(name: str | os.PathLike[str]) -> Path:
    path, known = Path(name).expanduser(), bundled()
    if path.is_file():
        return path
    if path.name == str(name) and path.name.removesuffix(".toml") in known:
        return known[path.name.removesuffix(".toml")]
    raise StudyError(
        f"{name} is neither a study file nor a bundled study. {suggestion(path.stem, known)}"
    )


@contextmanager
def reading(source: Source, overrides: Mapping[str, Any]) -> Iterator[tuple[dict[str, Any], Path]]:
    """Yield a study's keys and the folder that its relative paths start from.

    If the study is a file, a ``StudyError`` raised inside the block gains the file's name.
    """
    if source is None or isinstance(source, Mapping):
        yield {**(source or {}), **overrides}, Path()
        return
    if not isinstance(source, str | os.PathLike):
        raise StudyError(
            f"{source!r:.60} is no study. "
            "Give a file, the name of a bundled study, or keyword arguments."
        )
    path = locate(source)
    try:
        keys = _read_toml(path)
        for key in ("out", "reuse"):
            if isinstance(keys.get(key), str) and "://" not in keys[key]:
                keys[key] = path.parent / Path(keys[key]).expanduser()
        yield keys | dict(overrides), path.parent
    except StudyError as error:
        raise StudyError(f"{source}: {error}") from None
