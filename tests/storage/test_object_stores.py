"""S3 and HTTP, against servers on loopback."""

import functools
import json
import threading
from contextlib import contextmanager
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

import sweep
from tests.storage.places import SECRET, options_for
from tests.storage.test_store import CUT_SMALL, SMALL, assert_same
from tests.support import DATA, command


@contextmanager
def serving(handler):
    with ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(handler, directory=".")) as server:
        threading.Thread(target=server.serve_forever).start()
        try:
            yield server.server_port
        finally:
            server.shutdown()


@pytest.mark.long
def test_a_name_is_never_a_pattern(options):
    run = functools.partial(sweep.run, CUT_SMALL, storage_options=options)
    first = run(out="s3://bucket/run1.zarr").compute()
    for name in ("run[1].zarr", "run*.zarr"):
        run(out=f"s3://bucket/{name}")
        other = run(out=f"s3://bucket/{name}", set={"servers": 1}, overwrite=True)
        assert_same(other, sweep.run(SMALL, set={"servers": 1}))
    assert_same(sweep.open("s3://bucket/run1.zarr", storage_options=options), first)


@pytest.mark.long
def test_every_output_goes_to_a_url_and_no_secret_is_stored(options, s3):
    s3.pipe_file("bucket/made-in-a-console/", b"")
    cube, flag = "s3://bucket/made-in-a-console", ["--storage-options", json.dumps(options)]
    sweep.run(SMALL, out=cube, storage_options=options, workers=1)
    assert command("export", cube, "-o", "s3://bucket/out/cube.csv", *flag).returncode == 0
    assert "is whole" in command("check", cube, *flag).stdout
    sweep.plot(cube, out="s3://bucket/out/cube.png", storage_options=options)
    s3.put_file(str(DATA / "cases" / "no-outcome.csv"), "bucket/log.csv")
    sweep.fit("s3://bucket/log.csv", "s3://bucket/out/log.toml", storage_options=options)
    with pytest.raises(sweep.StudyError, match="exists already"):
        sweep.export(cube, "s3://bucket/out/cube.csv", storage_options=options)
    assert s3.find("bucket/out") == [
        f"bucket/out/{name}" for name in ("cube.csv", "cube.png", "log.toml")
    ]
    assert not any(SECRET.encode() in s3.cat_file(key) for key in s3.find("bucket") if "." in key)
    assert not list(Path().iterdir())


def test_a_mistyped_bucket_is_not_created(options, s3):
    with pytest.raises(sweep.StudyError, match="bucket bukket does not exist"):
        sweep.run(SMALL, out="s3://bukket/cube.zarr", storage_options=options)
    with pytest.raises(sweep.StudyError, match="bucket bukket does not exist"):
        sweep.export(sweep.run(SMALL), "s3://bukket/cube.csv", storage_options=options)
    with pytest.raises(sweep.StudyError, match="bucket bukket does not exist"):
        sweep.run(SMALL, out="simplecache::s3://bukket/cube.zarr", storage_options={"s3": options})
    assert s3.ls("") == ["bucket"]


class Forbidding(SimpleHTTPRequestHandler):
    def send_head(self):
        self.send_response(403)
        self.send_header("Content-Length", "0")
        self.end_headers()


def test_a_refusal_names_its_cause():
    with serving(Forbidding) as port:
        with pytest.raises(sweep.StudyError, match="access is denied"):
            sweep.run(SMALL, out="s3://bucket/cube.zarr", storage_options=options_for(port))
        with pytest.raises(sweep.StudyError, match="access is denied"):
            sweep.open(f"http://127.0.0.1:{port}/cube.zarr")


def test_a_cube_is_read_over_http():
    whole = sweep.run(CUT_SMALL).compute()
    with serving(SimpleHTTPRequestHandler) as port:
        url = f"http://127.0.0.1:{port}"
        assert_same(sweep.open(f"{url}/cube.zarr"), whole)
        assert "is whole" in command("check", f"{url}/cube.zarr").stdout
        Path("cube.zarr/status/c.2.0.1").unlink()
        with pytest.warns(UserWarning, match="1 of 8"):
            sweep.open(f"{url}/cube.zarr")
        with pytest.raises(sweep.StudyError, match="no cube"):
            sweep.open(f"{url}/other.zarr")
        with pytest.raises(sweep.StudyError, match="only read"):
            sweep.run(SMALL, out=f"{url}/other.zarr")
