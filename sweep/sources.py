"""Where a study comes from: a file, the name of a bundled one, or keyword arguments."""

import codecs
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sweep import limits
from sweep.errors import StudyError, suggestion

Source = str | os.PathLike[str] | Mapping[str, Any] | None

# TOML wants quotes around a key such as λ, which nobody types. Strings and comments are skipped.
_GREEK_KEY = re.compile(
    r"""\"{3}[\s\S]*?\"{3}|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#.*|(?<!\w)([λθταβ])(?=[ \t]*[=.])"""
)


def bundled() -> dict[str, Path]:
    package = Path(__file__).parent
    in_checkout = package.parent / "configs"
    folder = package / "configs" if (package / "configs").is_dir() else in_checkout
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def read_bytes(path: Path, place: str, limit: int) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise StudyError(f"{place}: {path} is not a file. Name a file.")
        limits.require_within(
            f"{place}: {path}", path.stat().st_size, limit, "bytes", "Split the file."
        )
        return path.read_bytes()
    except OSError as error:
        raise StudyError(
            f"{place}: cannot read {path} ({error.strerror}). Check the path."
        ) from None


def decode(data: bytes) -> str:
    """Text as editors and spreadsheets save it, with Unix line ends."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif data.count(0) > len(data) / 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = _decode_legacy(data)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _decode_legacy(data: bytes) -> str:
    """Guessing is unreliable for a few odd bytes, so two common cases come first."""
    odd_words = re.findall(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*", data[: 2**20])
    if {b"\xeb", b"\xe8", b"\xf4"} & set(odd_words):  # λ, θ or τ alone, as a Greek header has them
        return data.decode("cp1253", errors="replace")
    if not any(re.search(rb"[\x80-\xff]{3}", word) for word in odd_words):
        return data.decode("cp1252", errors="replace")
    from charset_normalizer import from_bytes

    return str(from_bytes(data).best() or data.decode("cp1252", errors="replace"))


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
    """The keys of a study and the folder of its relative paths. Errors within name its file."""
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
        if isinstance(keys.get("out"), str) and "://" not in keys["out"]:
            keys["out"] = path.parent / Path(keys["out"]).expanduser()
        yield keys | dict(overrides), path.parent
    except StudyError as error:
        raise StudyError(f"{source}: {error}") from None
