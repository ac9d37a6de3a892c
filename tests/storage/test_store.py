"""Cubes on disk, and runs that go wrong."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
import types
import warnings
from pathlib import Path

import numpy as np
import pytest
import tomli_w
import xarray as xr
import zarr

import sweep
from sweep.storage import folder, ownership
from sweep.storage.chunks import Stored
from tests.support import command, environment

SMALL = {
    "model": "queue",
    "metrics": ["p_abandon"],
    "parameters": {
        "arrival_rate": [0, 1, 2, 3],
        "patience_rate": [0.1, 0.3],
        "servers": 2,
        "capacity": [1, 5],
    },
}
CUT_SMALL = SMALL | {"chunks": {"arrival_rate": 1, "capacity": 1}, "out": "cube.zarr"}
LONG = {
    "model": "queue",
    "metrics": ["p_abandon"],
    "parameters": {
        "arrival_rate": {"start": 1, "stop": 9, "num": 250},
        "patience_rate": {"start": 0.1, "stop": 1, "num": 50},
        "servers": 2,
    },
    "chunks": {"arrival_rate": 1},
}


def assert_same(cube, other):
    xr.testing.assert_allclose(cube.compute(), other.compute(), rtol=1e-12, atol=0)


def test_plain_xarray_reads_the_cube():
    study = SMALL | {
        "method": ["exact"],
        "parameters": SMALL["parameters"]
        | {"capacity": [5, np.inf], "deadline": ["wait", "unseen"]},
    }
    sweep.run(study, out="cube.zarr")
    cube = xr.open_zarr("cube.zarr")
    assert_same(cube, sweep.run(study))
    assert cube["p_abandon"].dtype == np.float64
    assert cube.sel(patience_rate=0.3, deadline="unseen")["status"].attrs["flag_meanings"].split()[
        :2
    ] == ["pending", "ok"]
    assert all("long_name" in each.attrs for each in cube.variables.values())
    json.loads(Path("cube.zarr/zarr.json").read_text(), parse_constant=pytest.fail)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_chunks_at_the_edge_and_cubes_saved_with_other_codecs():
    whole, study = sweep.run(SMALL), SMALL | {"chunks": {"arrival_rate": 3}}
    cube = sweep.run(study, out="cube.zarr")
    assert_same(cube, whole)
    cube.assign(status=0 * cube["status"]).drop_encoding().to_zarr("again.zarr", consolidated=True)
    assert_same(sweep.run(study, out="again.zarr"), whole)


def test_one_cell_in_float32_at_a_url():
    study = SMALL | {
        "parameters": {"arrival_rate": 1, "patience_rate": 1},
        "dtype": "float32",
        "out": "memory://one.zarr",
    }
    for _ in range(2):
        assert sweep.run(study)["p_abandon"].values == np.float32(np.exp(-1))


def test_only_pending_chunks_run_again_even_beside_chunks_of_zero_or_nan(computed):
    whole = sweep.run(CUT_SMALL).compute()
    Path("cube.zarr/status/c.2.0.1").unlink()
    with pytest.warns(UserWarning, match="unfinished: 1 of 8"):
        assert (sweep.open("cube.zarr")["status"] == 0).sum() == 2
    assert "unfinished" in command("show", "cube.zarr").stdout
    computed.clear()
    xr.testing.assert_identical(sweep.run(SMALL, out="cube.zarr"), whole)
    assert [box["arrival_rate"] for box in computed] == [slice(2, 3)]
    assert (whole["p_abandon"][0, :, 1] == 0).all()


@pytest.mark.parametrize(
    ("key", "damage"),
    [
        ("p_abandon/c.1.0.1", lambda data: data[:20] + bytes([data[20] ^ 1]) + data[21:]),
        ("status/c.3.0.1", lambda data: b""),
        ("p_abandon/c.1.0.1", None),
        ("arrival_rate/c.0", lambda data: data[:-1]),
    ],
)
def test_damage_is_found_and_mended(key, damage, computed):
    whole, path = sweep.run(CUT_SMALL).compute(), Path("cube.zarr", key)
    path.write_bytes(damage(path.read_bytes())) if damage else path.unlink()
    checked = command("check", "cube.zarr")
    assert checked.returncode == 1
    assert key.removesuffix("/c.0") in checked.stdout
    computed.clear()
    xr.testing.assert_identical(sweep.run(CUT_SMALL), whole)
    assert len(computed) == (key != "arrival_rate/c.0")


def test_another_study_is_refused_unless_it_may_overwrite():
    sweep.run(CUT_SMALL)
    Path("cube.zarr/notes.txt").write_text("mine")
    other = CUT_SMALL | {"parameters": SMALL["parameters"] | {"servers": 1}}
    with pytest.raises(sweep.StudyError, match=r"parameters\.servers is 2\.0 there and 1\.0 here"):
        sweep.run(other)
    assert sweep.run(other, overwrite=True)["servers"] == 1
    assert Path("cube.zarr/notes.txt").read_text() == "mine"


@pytest.mark.parametrize(
    "make",
    [
        lambda: zarr.open_group("place"),
        lambda: Path("place").write_text("mine"),
        lambda: Path("place/sub").mkdir(parents=True),
    ],
)
def test_what_is_not_our_cube_is_never_touched(make):
    make()
    before = {path: path.stat().st_mtime_ns for path in Path().rglob("*")}
    with pytest.raises(sweep.StudyError, match="Choose another path"):
        sweep.run(SMALL, out="place", overwrite=True)
    assert {path: path.stat().st_mtime_ns for path in Path().rglob("*")} == before


@pytest.mark.parametrize("out", ["cube.zarr", "memory://locked.zarr"])
def test_a_second_writer_is_refused(out, monkeypatch):
    monkeypatch.setattr(ownership, "HEARTBEAT_SECONDS", 0.2)
    with ownership.owning(folder.Folder(out)), pytest.raises(sweep.StudyError, match="another run"):
        sweep.run(SMALL, out=out, overwrite=True)


def test_a_dead_runs_lease_does_not_block(monkeypatch):
    monkeypatch.setattr(ownership, "HEARTBEAT_SECONDS", 0.02)
    place = folder.Folder("memory://dead.zarr")
    place.fs.pipe_file(place / ownership.LEASE, b"stale")
    assert_same(sweep.run(SMALL, out="memory://dead.zarr"), sweep.run(SMALL))


def assert_no_false_ok(whole):
    try:
        with warnings.catch_warnings(action="ignore"):
            cube = sweep.open("cube.zarr").compute()
    except sweep.StudyError:  # it was stopped before the cube was laid out
        return
    assert_same(
        cube["p_abandon"].where(cube["status"] == 1), whole["p_abandon"].where(cube["status"] == 1)
    )


def chunks_done():
    return len(list(Path("cube.zarr/status").glob("c.*.0")))


def start_long_run(until):
    Path("study.toml").write_text(tomli_w.dumps(LONG))
    arguments = [sys.executable, "-m", "sweep", "run", "study.toml", "-o", "cube.zarr"]
    process = subprocess.Popen(
        arguments,
        env=environment(),
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while not until():
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.001)
    return process


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:os.fork:RuntimeWarning")  # the child only starts a program
def test_a_run_survives_being_killed_at_random_points():
    whole = sweep.run(LONG)
    points = np.random.default_rng(0).integers(20, 50, 3).cumsum()
    for until in (
        Path("cube.zarr/zarr.json").exists,
        *(lambda n=n: chunks_done() >= n for n in points),
    ):
        process = start_long_run(until)
        process.kill()
        process.communicate()
        assert_no_false_ok(whole)
    done = chunks_done()
    process = start_long_run(lambda: chunks_done() > done)
    process.send_signal(signal.SIGINT)
    assert "run the same command again" in process.communicate()[1]
    assert process.returncode == 130
    assert_no_false_ok(whole)
    assert_same(sweep.run(LONG, out="cube.zarr"), whole)


def fill_a_small_disk(monkeypatch):
    """Run on a file system of 1 MiB, mounted where only this test sees it."""
    Path("study.toml").write_text(tomli_w.dumps(LONG))
    Path("disk").mkdir()
    mount, private = "mount -t tmpfs -o size=1m tmpfs disk", ["unshare", "-rm", "sh", "-c"]
    if not shutil.which("unshare") or subprocess.run([*private, mount]).returncode:
        pytest.skip("this user cannot mount a file system")
    script = f'{mount}; "$0" -m sweep run study.toml -o disk/cube.zarr; cp -r disk/cube.zarr .'
    result = subprocess.run(
        [*private, script, sys.executable], env=environment(), capture_output=True, text=True
    )
    assert "No space left" in result.stderr
    assert "Traceback" not in result.stderr


def tear_a_write(monkeypatch):
    room, put = iter(range(101, -(10**6), -1)), folder.Folder.put

    def put_while_there_is_room(place, key, parts):
        if next(room) < 0:
            Path(place / f"{key}.torn.partial").write_bytes(parts[0][:9])
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        put(place, key, parts)

    with monkeypatch.context() as patch:
        patch.setattr(folder.Folder, "put", put_while_there_is_room)
        with pytest.raises(OSError, match="No space left"):
            sweep.run(LONG, out="cube.zarr")


@pytest.mark.long
@pytest.mark.parametrize("run_out_of_space", [fill_a_small_disk, tear_a_write])
def test_a_run_survives_a_full_disk(run_out_of_space, monkeypatch):
    whole = sweep.run(LONG)
    run_out_of_space(monkeypatch)
    assert 0 < chunks_done() < 250
    assert_no_false_ok(whole)
    assert_same(sweep.run(LONG, out="cube.zarr"), whole)
    assert not list(Path().rglob("*.partial"))


def test_a_variable_that_xarray_adds_harms_nothing():
    cube = sweep.run(CUT_SMALL).compute()
    with warnings.catch_warnings(action="ignore"):
        xr.Dataset({"mine": ("arrival_rate", [4, 3, 2, 1])}).to_zarr("cube.zarr", mode="a")
    Path("cube.zarr/status/c.2.0.1").unlink()
    resumed = sweep.run(CUT_SMALL).compute()
    assert resumed["mine"].values.tolist() == [4, 3, 2, 1]
    xr.testing.assert_identical(resumed.drop_vars("mine"), cube)


def test_a_place_that_does_not_suit_is_refused(monkeypatch):
    with pytest.raises(sweep.StudyError, match="sweep export"):
        sweep.run(SMALL, out="results.csv")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: types.SimpleNamespace(free=74e9))
    huge = {"arrival_rate": np.arange(1e6), "patience_rate": np.arange(1e5)}
    with pytest.raises(sweep.StudyError, match=r"838\.2 GiB.*68\.9 GiB of free"):
        sweep.run(SMALL, parameters=huge, out="huge.zarr")
    assert not list(Path().iterdir())


@pytest.mark.parametrize("out", ["cube.zarr", "memory://fenced.zarr"])
def test_a_run_that_has_ended_cannot_write(out):
    sweep.run(SMALL, out=out)
    with ownership.owning(stale := folder.Folder(out)):
        stored = Stored(stale, "r+")
    other = sweep.run(SMALL, set={"servers": 1}, out=out, overwrite=True).compute()
    with pytest.raises(folder.Disowned):
        stored.write(0, {name: np.ones(x.chunks, x.dtype) for name, x in stored.arrays.items()})
    xr.testing.assert_identical(sweep.open(out).compute(), other)
