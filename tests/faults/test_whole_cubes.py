"""A cube that is damaged, replaced or too narrow for its values never passes for a right one."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tomli_w
import xarray as xr

import sweep
from sweep.storage import snapshot
from sweep.storage.reuse import OldCube
from tests.storage.test_store import assert_same
from tests.support import command, python, statuses

PARAMETERS = {"arrival_rate": [1, 2, 3], "servers": [1, 2], "patience_rate": 0.5}
STUDY = {"model": "queue", "metrics": ["p_abandon"], "parameters": PARAMETERS}
IN_CHUNKS = STUDY | {"out": "cube.zarr", "chunks": {"arrival_rate": 1}}
READERS = {
    "open": lambda: sweep.open("cube.zarr").compute(),
    "plot": lambda: sweep.plot("cube.zarr", out="plot.png"),
    "export": lambda: sweep.export("cube.zarr", "cube.csv"),
    "training_data": lambda: sweep.training_data("cube.zarr"),
}


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize(
    ("key", "harm"),
    [
        ("p_abandon/c.1.0", Path.unlink),
        ("p_abandon/c.1.0", flip_a_bit),
        ("servers/c.0", Path.unlink),
        ("status/c.2.0", flip_a_bit),
        ("p_abandon", shutil.rmtree),
        ("zarr.json", Path.unlink),
    ],
)
def test_every_reader_notices_damage_and_its_repair_works(key, harm, large, monkeypatch):
    if large:  # too many files to look at before they are read
        monkeypatch.setattr(snapshot, "LISTED_FILES", 0)
    whole = sweep.run(IN_CHUNKS).compute()
    harm(Path("cube.zarr", key))
    for read in READERS.values():
        with pytest.raises(sweep.StudyError, match=r"is damaged.*sweep run STUDY -o cube\.zarr"):
            read()
    assert not Path("cube.csv").exists()
    assert_same(sweep.run(IN_CHUNKS), whole)


def test_show_notices_damage():
    sweep.run(IN_CHUNKS)
    Path("cube.zarr/servers/c.0").unlink()
    result = command("show", "cube.zarr")
    assert result.returncode
    assert "servers/c.0 is missing" in result.stderr


def test_a_cube_that_is_replaced_while_it_is_open_says_so():
    cube = sweep.run(IN_CHUNKS)
    sweep.run(IN_CHUNKS, set={"patience_rate": 2}, overwrite=True)
    with pytest.raises(sweep.StudyError, match="replaced after it was opened"):
        cube.compute()


def test_a_cube_that_is_replaced_while_it_is_reused_lends_nothing(monkeypatch):
    sweep.run(IN_CHUNKS)
    opening = OldCube.__init__

    def open_and_lose(*given):
        opening(*given)
        sweep.run(IN_CHUNKS, set={"deadline": "sojourn"}, overwrite=True)

    monkeypatch.setattr(OldCube, "__init__", open_and_lose)
    assert_same(sweep.run(STUDY, reuse="cube.zarr", progress=False), sweep.run(STUDY))


@pytest.mark.long
def test_check_and_run_say_what_a_study_file_replaces_or_joins():
    sweep.run(STUDY, out="elsewhere.zarr")
    hidden = {"out": "elsewhere.zarr", "overwrite": True}
    Path("a.toml").write_text(tomli_w.dumps(STUDY | hidden | {"scheduler": "tcp://127.0.0.1:1"}))
    said = command("check", "a.toml").stdout
    assert "replaces the cube at elsewhere.zarr" in said
    assert "joins the Dask scheduler at tcp://127.0.0.1:1" in said
    Path("b.toml").write_text(tomli_w.dumps(STUDY | hidden))
    assert "replaces the cube at elsewhere.zarr" in command("run", "b.toml").stderr


FAILING_RUN = """
import sys, sweep.cli
from sweep.storage.chunks import Stored
write = Stored.write
def failing(stored, index, results):
    if index == 2:
        raise OSError(28, "No space left on device")
    write(stored, index, results)
Stored.write = failing
sweep.cli.main()
"""


@pytest.mark.long
@pytest.mark.parametrize(
    ("in_file", "flags", "advice", "resuming"),
    [
        (False, ["--overwrite"], "without --overwrite", []),
        (True, [], "with --no-overwrite", ["--no-overwrite"]),
    ],
)
def test_the_advice_after_a_failure_resumes(in_file, flags, advice, resuming):
    Path("study.toml").write_text(tomli_w.dumps(IN_CHUNKS | {"overwrite": in_file}))
    assert advice in python("-c", FAILING_RUN, "run", "study.toml", *flags).stderr
    kept = {x: x.stat().st_mtime_ns for x in Path("cube.zarr/status").glob("c.*")}
    assert command("run", "study.toml", *resuming).returncode == 0
    assert kept
    assert kept == {x: x.stat().st_mtime_ns for x in kept}


def test_overwriting_names_the_variables_that_the_user_added():
    cube = sweep.run(IN_CHUNKS).compute()
    added = xr.Dataset({"mine": (cube["p_abandon"].dims, cube["p_abandon"].values)})
    with pytest.warns(UserWarning, match="onsolidated"):
        added.to_zarr("cube.zarr", mode="a")
    with pytest.warns(UserWarning, match="also deletes mine"):
        sweep.run(IN_CHUNKS, overwrite=True)


def test_names_that_differ_only_in_case_are_refused():
    with pytest.raises(sweep.StudyError, match="differ only in case"):
        sweep.run(IN_CHUNKS, derived={"Cost": "2 * servers", "cost": "3 * servers"})


@pytest.mark.parametrize("out", [None, "cube.zarr"])
def test_float32_keeps_labels_and_whole_numbers_and_flags_an_overflow(out):
    narrow = {"model": "queue", "metrics": ["p_abandon"], "dtype": "float32", "overwrite": True}
    best = sweep.run(
        narrow,
        out=out,
        parameters={"arrival_rate": 2, "patience_rate": 1},
        axes={"plan": {"servers": [1, 2, 3], "label": [20260101, 20260102, 20260103]}},
        derived={"budget": "servers * 10000001"},
        optimize={"over": "plan", "minimize": "p_abandon"},
    )
    assert (float(best["optimal_plan"]), float(best["budget"])) == (20260103, 30000003)
    assert best["p_abandon"].dtype == np.float32
    wide = sweep.run(
        narrow, out=out, parameters=PARAMETERS, derived={"x": "1.5 * 10 ** (30 * servers)"}
    )
    assert statuses(wide) == ["ok", "invalid"] * 3


@pytest.mark.parametrize(("derived", "bounds"), [("1 / floor(λ)", [0.5, 2]), ("λ * inf", [1, 2])])
def test_a_value_without_a_variance_gets_no_sobol_index(derived, bounds):
    box = {"sample": "sobol", "num": 16, "bounds": {"λ": bounds, "θ": [1, 2]}}
    with pytest.raises(sweep.StudyError, match=r"not a finite number|not ok"):
        sweep.sensitivity(
            model="queue", metrics="p_wait", derived={"x": derived}, axes={"box": box}
        )


def test_a_lone_parameter_explains_all_the_variance():
    box = {"sample": "sobol", "num": 16, "bounds": {"λ": [1, 2]}}
    found = sweep.sensitivity(
        model="queue", metrics="p_wait", parameters={"θ": 1}, axes={"box": box}
    )
    assert (found["first_order"].item(), found["total_order"].item()) == (1, 1)


@pytest.mark.parametrize(
    ("lost", "chunks"),
    [
        (["zarr.json", "servers"], 0),
        (["zarr.json", "p_abandon"], 3),
        (["zarr.json", "p_abandon/zarr.json"], 3),
        (["status/cube.json"], 0),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_repair_keeps_all_that_is_sound(lost, chunks, computed):
    whole = sweep.run(IN_CHUNKS).compute()
    mine = xr.Dataset({"mine": ("arrival_rate", [7.0, 8, 9])}, attrs=whole.attrs)
    mine.to_zarr("cube.zarr", mode="a")
    for path in (Path("cube.zarr", key) for key in lost):
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    computed.clear()
    repaired = sweep.run(STUDY, out="cube.zarr")
    assert len(computed) == chunks
    assert repaired["mine"].values.tolist() == [7, 8, 9]
    assert_same(repaired.drop_vars("mine"), whole)


def test_labels_that_differ_only_in_case_are_told_apart():
    plans = {"plan": {"label": ["a", "A"], "servers": [2, 9]}}
    cube = sweep.run(STUDY, parameters={"λ": 1, "θ": 1}, axes=plans)
    sweep.export(cube, "one.csv", at={"plan": "A"})
    assert pd.read_csv("one.csv")["servers"].tolist() == [9]


def test_an_export_keeps_the_link_and_the_mode_of_the_file_that_it_replaces():
    Path("real.csv").touch(0o600)
    Path("link.csv").symlink_to("real.csv")
    sweep.export(sweep.run(STUDY), "link.csv", overwrite=True)
    assert Path("link.csv").is_symlink()
    assert (len(pd.read_csv("real.csv")), Path("real.csv").stat().st_mode & 0o777) == (6, 0o600)
