"""A folder on a disk or on S3, and the writes to it, which can be made to fail."""

import errno
import itertools
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import fsspec
import pytest
import s3fs
from botocore.exceptions import EndpointConnectionError
from fsspec.implementations.local import LocalFileSystem

from sweep.storage.ownership import LEASE

SECRET = "dummy-secret"


def options_for(port):
    return {
        "key": "dummy",
        "secret": SECRET,
        "endpoint_url": f"http://127.0.0.1:{port}",
        "client_kwargs": {"region_name": "eu-west-1"},
    }


class Place(NamedTuple):
    root: str
    options: dict | None

    def __truediv__(self, name):
        return f"{self.root}/{name}"

    @property
    def fs(self):
        options = self.options and self.options | {"use_listings_cache": False}
        return fsspec.core.url_to_fs(self.root, **options or {})[0]

    def remove(self, cube):
        """The mock of S3 passes over every key that it holds for each listing."""
        self.fs.rm(cube, recursive=True)


class Writes:
    """Fails write number ``doomed``; and all after it too if ``for_good``, as a kill does."""

    def __init__(self, doomed, for_good):
        self.doomed, self.for_good, self.failed = doomed, for_good, False
        self.numbers = itertools.count()

    def check(self, path, error):
        # The beats of a lease come by the clock, so they have no number.
        if (self.failed and self.for_good) or (
            LEASE not in str(path) and next(self.numbers) == self.doomed
        ):
            self.failed = True
            raise error

    @contextmanager
    def watched(self):
        def guard(owner, name):
            def guarded(first, path, *more, **keys):
                self.check(path, OSError(errno.EIO, "Input/output error"))
                return unguarded(first, path, *more, **keys)

            unguarded = getattr(owner, name)
            patch.setattr(owner, name, guarded)

        async def call_s3(fs, method, *more, **keys):
            if method.startswith(("put", "delete", "upload", "complete", "copy")):
                self.check(keys.get("Key"), EndpointConnectionError(endpoint_url="loopback"))
            return await real_s3(fs, method, *more, **keys)

        with pytest.MonkeyPatch.context() as patch:
            real_s3 = s3fs.S3FileSystem._call_s3
            patch.setattr(s3fs.S3FileSystem, "_call_s3", call_s3)
            guard(Path, "replace"), guard(Path, "rename")
            guard(LocalFileSystem, "rm_file"), guard(LocalFileSystem, "pipe_file")
            yield self
