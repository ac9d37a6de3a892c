"""The bytes of a file, and the text that they stand for."""

import codecs
import re
from pathlib import Path

from sweep import limits
from sweep.errors import StudyError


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
