"""Access to files on a disk or behind a URL, and the context in which a study reads them."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sweep.errors import StudyError

BUCKET_STORES = {"s3", "s3a", "gs", "gcs", "abfs", "az", "oss"}
CACHES = ("simplecache::", "filecache::", "blockcache::", "cached::")


@dataclass
class Surroundings:
    """What a study needs in order to read its files, and what it has learnt from them."""

    folder: Path = Path()  # Relative paths start here.
    time_unit: str | None = None  # This is the study's unit of time, if it names one.
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)
    # Each unit that was seen maps to the first column that had it.
    units_seen: dict[str, str] = field(default_factory=dict)
    # These are the means of the empirical distributions that were read from files.
    file_means: dict[str, float] = field(default_factory=dict)


def is_url(name: Any) -> bool:
    return "://" in str(name) and not str(name).startswith("file://")


def without_cache(url: str, options: Mapping[str, Any] | None) -> tuple[str, dict[str, Any]]:
    """Strip fsspec's caches from a URL and its options, since a cached copy may be stale."""
    options = dict(options or {})
    if not url.startswith(CACHES):
        return url, options
    while url.startswith(CACHES):
        url = url.partition("::")[2]
    return url, dict(options.get(url.partition("://")[0]) or options.get("target_options") or {})


def is_in_a_bucket(url: str) -> bool:
    return url.partition("://")[0] in BUCKET_STORES


def kind_of(fs: Any, path: str) -> str | None:
    """Return "file", "directory", or None if nothing is there.

    Unlike ``fs.exists``, this raises when the store fails, and does not report the path as absent.
    """
    fs.invalidate_cache()
    try:
        return str(fs.info(path)["type"])
    except (FileNotFoundError, NotADirectoryError):
        return None


@contextmanager
def explained(name: str, action: str) -> Iterator[None]:
    """Turn any failure to reach ``name`` into a ``StudyError`` with a cause and a remedy.

    Every exception is caught, because each store's driver raises its own types.
    """
    try:
        yield
    except StudyError:
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        remedy = "Check the URL and storage_options." if is_url(name) else "Check the path."
        if isinstance(error, PermissionError) or getattr(error, "status", None) in (401, 403):
            cause = f"access is denied: {cause}"
            remedy = "Check the credentials and their permissions." if is_url(name) else remedy
        raise StudyError(f"{name} cannot be {action} ({cause}). {remedy}") from None


def filesystem_of(url: str, storage_options: Mapping[str, Any] | None) -> tuple[Any, str]:
    import fsspec

    try:
        return fsspec.core.url_to_fs(url, **storage_options or {})
    except (ImportError, ValueError, TypeError) as error:
        raise StudyError(
            f"{url} cannot be reached: {error}. Check the URL and its fsspec driver."
        ) from None


def make_folder(name: str, fs: Any, path: str) -> None:
    """Create a folder or, in an object store, only check that the bucket exists.

    An object store has no folders, and asking for one would create a mistyped bucket.
    """
    if name.startswith(("http://", "https://")):
        raise StudyError(
            f"{name} cannot be written, since HTTP is only read. Choose another place."
        )
    with explained(name, "created"):
        if not is_in_a_bucket(name):
            fs.makedirs(path, exist_ok=True)
            return
        bucket = path.partition("/")[0]
        try:
            # Credentials may give access to one prefix, but not to the whole bucket.
            with suppress(PermissionError):
                fs.ls(bucket, refresh=True)
        except FileNotFoundError:
            raise StudyError(
                f"{name}: the bucket {bucket} does not exist. Check its name, or create it first."
            ) from None
