"""S3, from a moto server on loopback, with dummy credentials."""

import logging
import uuid

import pytest
import s3fs
from moto.server import ThreadedMotoServer

from sweep.storage import ownership
from tests.storage.places import Place, options_for


@pytest.fixture(scope="module")
def options():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    found = options_for(server.get_host_and_port()[1])
    s3 = s3fs.S3FileSystem(**found, use_listings_cache=False)
    if s3.exists("bucket"):  # the servers of one process share their contents
        s3.rm("bucket", recursive=True)
    s3.mkdir("bucket")
    yield found
    server.stop()


@pytest.fixture
def s3(options):
    return s3fs.S3FileSystem(**options, use_listings_cache=False)


@pytest.fixture(params=["disk", "s3"])
def place(request, tmp_path):
    if request.param == "disk":
        return Place(str(tmp_path), None)
    return Place(f"s3://bucket/{uuid.uuid4().hex}", request.getfixturevalue("options"))


@pytest.fixture
def quick_heart(monkeypatch):
    monkeypatch.setattr(ownership, "HEARTBEAT_SECONDS", 0.05)
