"""Whichever write fails, a reader sees the old result, the new one, or a clear error."""

import itertools
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import s3fs
import xarray as xr
from botocore.exceptions import EndpointConnectionError

import sweep
from kernels.status import Status
from sweep.storage import ownership
from sweep.storage.folder import Folder
from tests.storage.places import Writes
from tests.storage.test_store import assert_same


def study(rates):
    """With θ = μ, the chance to wait for one server is 1 − exp(−λ)."""
    parameters = {"arrival_rate": rates, "patience_rate": 1}
    return {"model": "queue", "metrics": ["p_wait"], "parameters": parameters, "cache": False}


OLD, NEW = study([1.0, 2.0]), study([3.0, 4.0])


def run(what, cube, place, **keys):
    return sweep.run(
        what, out=cube, storage_options=place.options, chunks={"arrival_rate": 1}, **keys
    )


def assert_true_to_its_labels(cube):
    done = cube["status"].values == Status.OK
    rates = cube["arrival_rate"].values
    np.testing.assert_allclose(cube["p_wait"].values[done], 1 - np.exp(-rates[done]))
    assert not done.any() or str(rates.tolist())[1:-1] in cube.attrs["study"]


def look_at(cube, place):
    with warnings.catch_warnings(action="ignore"):
        with suppress(sweep.StudyError):
            assert_true_to_its_labels(sweep.open(cube, storage_options=place.options))
        with suppress(FileNotFoundError, KeyError):  # plain xarray sees no wrong number either
            assert_true_to_its_labels(xr.open_zarr(cube, storage_options=place.options))


@pytest.mark.long
@pytest.mark.parametrize("overwrite", [False, True], ids=["run", "overwrite"])
def test_each_write_of_a_run_fails_in_turn(place, overwrite, quick_heart):
    whole = sweep.run(NEW)
    for doomed in itertools.count():
        cube = place / f"{doomed}.zarr"
        if overwrite:
            run(OLD, cube, place)
        writes, resumable = Writes(doomed, for_good=doomed % 2 == 0), False
        with writes.watched():
            try:
                run(NEW, cube, place, overwrite=overwrite)
            except (OSError, sweep.StudyError) as error:
                resumable = "To resume" in str(getattr(error, "__notes__", ""))
        look_at(cube, place)
        again = run(NEW, cube, place, overwrite=overwrite and not resumable)
        assert_same(again, whole)
        assert not [x for x in place.fs.find(cube) if "writer." in x or "partial" in x]
        place.remove(cube)
        if not writes.failed:
            break
    assert doomed > 20 * (1 + overwrite)


@pytest.mark.parametrize("kind", ["csv", "xlsx", "parquet"])
def test_each_write_of_an_export_fails_in_turn(place, kind):
    out, keys = place / f"plan.{kind}", {"storage_options": place.options, "overwrite": True}
    sweep.export(sweep.run(OLD), out, **keys)
    before = place.fs.cat_file(out)
    for doomed in itertools.count():
        with Writes(doomed, for_good=True).watched() as writes, suppress(OSError, sweep.StudyError):
            sweep.export(sweep.run(NEW), out, **keys)
        assert (place.fs.cat_file(out) == before) == writes.failed
        if not writes.failed:
            break
    assert doomed
    assert len(place.fs.find(place.root)) == 1


def test_an_interrupted_export_leaves_the_old_file(place):
    out, keys = place / "plan.csv", {"storage_options": place.options, "overwrite": True}
    sweep.export(sweep.run(OLD), out, **keys)
    before, cube = place.fs.cat_file(out), sweep.run(NEW).chunk(1)

    def interrupt(block):
        if block.size and block[0] > 0.97:
            raise KeyboardInterrupt
        return block

    failing = cube["p_wait"].data.map_blocks(interrupt, meta=np.zeros(0))
    with pytest.raises(KeyboardInterrupt):
        sweep.export(cube.assign(p_wait=cube["p_wait"].copy(data=failing)), out, **keys)
    assert place.fs.cat_file(out) == before


def test_an_export_removes_the_drafts_of_killed_ones():
    dead = 2**22 + 1  # past the highest number of a process
    left = [Path(f".sweep-draft.{dead}.0123abcd.csv"), Path(f".{dead}.plan.csv")]
    for each in (*left, Path(".mine.csv")):
        each.touch()
    sweep.export(sweep.run(OLD), "plan.csv")
    assert sorted(x.name for x in Path().iterdir()) == [".mine.csv", "plan.csv"]


@pytest.mark.long
def test_of_two_studies_that_start_together_one_wins_whole(place, monkeypatch):
    monkeypatch.setattr(ownership, "HEARTBEAT_SECONDS", 0.5)
    together, owning = threading.Barrier(2), ownership.owning
    monkeypatch.setattr("sweep.running.owning", lambda x: (together.wait(), owning(x))[1])

    def attempt(what, cube):
        try:
            return run(what, cube, place) is not None
        except sweep.StudyError as refusal:
            return "another run" not in str(refusal) and "different study" not in str(refusal)

    with ThreadPoolExecutor(2) as pool:
        for trial in range(12 if place.options else 30):  # each takes seconds on the mock of S3
            cube = place / f"{trial}.zarr"
            won = list(pool.map(attempt, (OLD, NEW), (cube, cube)))
            assert sum(won) == 1
            assert_same(
                sweep.open(cube, storage_options=place.options), sweep.run((OLD, NEW)[won[1]])
            )
            place.remove(cube)


def test_a_disk_that_locks_out_no_other_host_is_guarded_too(monkeypatch, quick_heart):
    monkeypatch.setattr("fcntl.flock", lambda *_: None)
    with ownership.owning(Folder("cube.zarr")):
        monkeypatch.setattr("socket.gethostname", lambda: "another")
        with pytest.raises(sweep.StudyError, match="another run"):
            sweep.run(NEW, out="cube.zarr")


def test_a_lease_outlives_an_outage(options, monkeypatch):
    monkeypatch.setattr(ownership, "HEARTBEAT_SECONDS", 0.4)
    cube = "s3://bucket/outage.zarr"
    with ownership.owning(Folder(cube, options)):
        with Writes(0, for_good=True).watched() as writes:
            writes.failed = True
            time.sleep(1)
        with pytest.raises(sweep.StudyError, match="another run"):
            sweep.run(NEW, out=cube, storage_options=options)


@pytest.mark.long
@pytest.mark.parametrize("error", [OSError(16, "503"), EndpointConnectionError(endpoint_url="x")])
def test_only_a_missing_object_is_absent(options, error, monkeypatch):
    cube, out = "s3://bucket/absent.zarr", "s3://bucket/absent.csv"
    whole = sweep.run(OLD, out=cube, storage_options=options).compute()
    sweep.export(whole, out, storage_options=options, overwrite=True)
    real = s3fs.S3FileSystem._call_s3

    async def unreadable(fs, method, *more, **keys):
        if method in ("head_object", "get_object"):
            raise error
        return await real(fs, method, *more, **keys)

    with monkeypatch.context() as patch:
        patch.setattr(s3fs.S3FileSystem, "_call_s3", unreadable)
        with pytest.raises(sweep.StudyError, match="cannot be read"):
            sweep.run(NEW, out=cube, storage_options=options)
        with pytest.raises(sweep.StudyError, match="cannot be written"):
            sweep.export(whole, out, storage_options=options)
    assert_same(sweep.open(cube, storage_options=options), whole)
