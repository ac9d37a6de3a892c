"""The bytes of a file, and the text that they stand for."""

import codecs
import os
import re
from pathlib import Path
from typing import Any

from sweep import limits
from sweep.errors import StudyError
from sweep.tables.places import Surroundings, explained, filesystem_of, is_url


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


def contents(around: Surroundings, file: Any, place: str, limit: int) -> bytes:
    """Return the bytes at a path or a URL. ``place`` names the key or option in messages."""
    if not isinstance(file, str | os.PathLike):
        raise StudyError(f"{place} must be the path of a file, not {file!r:.60}.")
    if is_url(file):
        fs, name = filesystem_of(str(file), around.storage_options)
        with explained(f"{place}: {file}", "read"):
            limits.require_within(
                f"{place}: {file}", fs.size(name) or 0, limit, "bytes", "Split the file."
            )
            return fs.cat_file(name)
    path = around.folder / Path(file).expanduser()
    if not path.exists() and "\\" in str(file):  # a study written on Windows
        path = around.folder / str(file).replace("\\", "/")
    return read_bytes(path, place, limit)


def as_utf8(data: bytes, name: str) -> bytes:
    """Return text as UTF-8 with Unix line ends and a final newline. Most files need no copy."""
    if not data.isascii() or b"\0" in data:
        data = b"\0" if data.startswith(b"\xd0\xcf\x11\xe0") else decode(data).encode()
    if b"\0" in data:
        raise StudyError(f"{name} is not text, nor an xlsx workbook. Save it as CSV or xlsx.")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.rstrip(b"\x1a")
    return data if data.endswith(b"\n") else data + b"\n"


def decode(data: bytes) -> str:
    """Decode text in whichever encoding it was saved, and give it Unix line ends."""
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
    """Decode text that is not Unicode.

    A guess from a few non-ASCII bytes is unreliable, so the Greek and the Western code pages of
    Windows are considered first.
    """
    odd_words = re.findall(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*", data[: 2**20])
    # In cp1253 these bytes are λ, θ and τ, which may stand alone as headers.
    if {b"\xeb", b"\xe8", b"\xf4"} & set(odd_words):
        return data.decode("cp1253", errors="replace")
    if not any(re.search(rb"[\x80-\xff]{3}", word) for word in odd_words):
        return data.decode("cp1252", errors="replace")
    from charset_normalizer import from_bytes

    return str(from_bytes(data).best() or data.decode("cp1252", errors="replace"))
