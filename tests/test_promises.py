"""What each release offered still works, and what it stored still opens."""

import dataclasses
import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import typer
import xarray as xr

import sweep
from sweep.analysis.fitting import Fit
from sweep.analysis.training import TrainingData
from sweep.cli import app
from sweep.study import schema
from sweep.study.sources import bundled
from tests.support import DATA

RELEASES = {
    x: json.loads((DATA / f"release-{x}.json").read_text())
    for x in ("0.1.0", "0.2.0", "0.3.0", "0.4.0")
}


def offered(kind):
    return [(release, name) for release, each in RELEASES.items() for name in each[kind]]


def assert_same_answers(resumed, whole):
    """Another release may draw other customers, and so may need other replications."""
    assert set(resumed.variables) == set(whole.variables)
    xr.testing.assert_allclose(resumed.coords.to_dataset(), whole.coords.to_dataset())
    for key in whole.data_vars:
        new, old = resumed[key], whole[key]
        if key.endswith("_se") or key == "replications":
            assert ((new <= 4 * old) & (old <= 4 * new)).all(), key
        else:
            error = np.hypot(whole.get(f"{key}_se", 0), resumed.get(f"{key}_se", 0))
            assert (abs(new - old) <= 4.5 * error + 1e-6 * abs(old)).all(), key


@pytest.mark.parametrize(("release", "name"), offered("functions"))
def test_a_function_takes_its_arguments_as_before_and_needs_no_more(release, name):
    before, now = (
        RELEASES[release]["functions"][name],
        inspect.signature(getattr(sweep, name)).parameters,
    )
    assert {key: now[key].kind.name for key in before} == before
    positional = [key for key, kind in before.items() if kind.startswith("POSITIONAL")]
    assert list(now)[: len(positional)] == positional
    assert all(now[key].default is not inspect.Parameter.empty for key in now.keys() - before)


@pytest.mark.parametrize("release", RELEASES)
def test_keys_fields_and_bundled_studies_remain(release):
    assert {*schema.Document.model_fields, *schema.Execution.model_fields} >= set(
        RELEASES[release]["keys"]
    )
    for kind in (Fit, TrainingData):
        assert {each.name for each in dataclasses.fields(kind)} >= set(
            RELEASES[release][kind.__name__]
        )
    assert bundled().keys() >= set(RELEASES[release]["studies"])
    assert issubclass(sweep.StudyError, ValueError)


@pytest.mark.parametrize(("release", "name"), offered("commands"))
def test_a_command_keeps_its_flags(release, name):
    command = typer.main.get_command(app).commands[name]
    flags = {flag for each in command.params for flag in (*each.opts, *each.secondary_opts)}
    assert flags >= set(RELEASES[release]["commands"][name])


def test_the_first_format_still_opens_and_resumes():
    shutil.copytree(DATA / "format-1.zarr", "cube.zarr")
    cube = sweep.open("cube.zarr")
    assert cube.attrs["format_version"] == 1
    assert set(cube.data_vars) == {
        "status",
        "p_abandon",
        "p_abandon_se",
        "d_p_abandon_d_arrival_rate",
        "d_p_abandon_d_arrival_rate_se",
    }
    np.testing.assert_allclose(
        cube["p_abandon"].sel({"method": "exact"}), [np.exp(-1), (1 + np.exp(-2)) / 2]
    )
    xr.testing.assert_identical(
        sweep.run(DATA / "format-1.toml", out="cube.zarr"), sweep.open(DATA / "format-1.zarr")
    )


@pytest.mark.parametrize(
    "name", ["solve", "optimize", "classes", "sample", "over-time", "simulated"]
)
def test_a_released_cube_opens_whole_and_resumes(name):
    shutil.unpack_archive(DATA / "release-0.1.0.zip")
    whole = xr.open_zarr(f"{name}.zarr").compute()
    xr.testing.assert_identical(sweep.open(f"{name}.zarr").compute(), whole)
    sweep.export(f"{name}.zarr", "cube.csv")

    Path(f"{name}.zarr/status/c.1").unlink()
    with pytest.warns(UserWarning, match=r"begun by release 0\.1\.0.*other customers"):
        resumed = sweep.run(f"{name}.toml", out=f"{name}.zarr").compute()
    assert_same_answers(resumed, whole)


@pytest.mark.parametrize(
    "name", ["retries", "classes", "shifts", "exact-day", "overflow", "displacement"]
)
def test_a_cube_of_the_second_release_opens_whole_and_resumes_with_the_same_answers(name):
    """The study `classes` has a variable and a derived value whose names its model now has too."""
    shutil.unpack_archive(DATA / "release-0.2.0.zip")
    whole = xr.open_zarr(f"{name}.zarr").compute()
    xr.testing.assert_identical(sweep.open(f"{name}.zarr").compute(), whole)
    sweep.export(f"{name}.zarr", "cube.csv")

    Path(f"{name}.zarr/status/c.1").unlink()
    with pytest.warns(UserWarning, match=r"begun by release 0\.2\.0.*other customers"):
        resumed = sweep.run(f"{name}.toml", out=f"{name}.zarr").compute()
    if name == "shifts":  # that release counted overtime, so the kept chunk is computed again
        fresh = sweep.run(f"{name}.toml")
        whole = whole.assign(fresh[["utilization", "utilization_se"]].data_vars)
    assert_same_answers(resumed, whole)


@pytest.mark.parametrize("name", ["classes", "names", "listed", "joint"])
def test_a_cube_of_the_third_release_opens_whole_and_resumes_with_the_same_answers(name):
    """The first two studies use names of their own that later releases have given a meaning."""
    shutil.unpack_archive(DATA / "release-0.3.0.zip")
    whole = xr.open_zarr(f"{name}.zarr").compute()
    xr.testing.assert_identical(sweep.open(f"{name}.zarr").compute(), whole)

    Path(f"{name}.zarr/status/c.1").unlink()
    with pytest.warns(UserWarning, match=r"begun by release 0\.3\.0"):
        assert_same_answers(sweep.run(f"{name}.toml", out=f"{name}.zarr").compute(), whole)
    fresh = sweep.run(f"{name}.toml").drop_vars("optimal_plan_label", errors="ignore")
    assert_same_answers(fresh, whole)


@pytest.mark.parametrize("name", ["network", "scenarios", "laws"])
def test_a_cube_of_the_fourth_release_opens_whole_and_resumes_with_the_same_answers(name):
    shutil.unpack_archive(DATA / "release-0.4.0.zip")
    whole = xr.open_zarr(f"{name}.zarr").compute()
    xr.testing.assert_identical(sweep.open(f"{name}.zarr").compute(), whole)

    max(Path(f"{name}.zarr/status").glob("c.*")).unlink()
    with pytest.warns(UserWarning, match=r"begun by release 0\.4\.0"):
        assert_same_answers(sweep.run(f"{name}.toml", out=f"{name}.zarr").compute(), whole)


def test_a_cube_is_never_resumed_with_two_definitions_of_a_metric():
    shutil.unpack_archive(DATA / "release-0.1.0-waits.zip")
    old, fresh = xr.open_zarr("waits.zarr").compute(), sweep.run("waits.toml")
    assert not np.allclose(old["mean_wait"][0], fresh["mean_wait"][0], rtol=0.01)
    xr.testing.assert_identical(sweep.run("waits.toml", out="waits.zarr").compute(), old)

    Path("waits.zarr/status/c.1").unlink()
    with pytest.warns(UserWarning, match="defines mean_wait differently"):
        xr.testing.assert_allclose(sweep.run("waits.toml", out="waits.zarr").compute(), fresh)


@pytest.mark.filterwarnings("ignore:.*Seconds are assumed")
@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_the_tables_that_a_release_read_are_read_as_then(release):
    shutil.unpack_archive(DATA / "release-tables.zip")
    files = json.loads(Path(f"read-by-{release}.json").read_text())
    assert len(files) >= 10
    for name, before in files.items():
        if name.endswith(".toml"):
            now = {"p_abandon": sweep.run(name)["p_abandon"].values.ravel()}
        else:
            fit = sweep.fit(name)
            now = vars(fit) | {"periods": list(fit.periods.values())}
            assert ("Seconds are assumed" in str(fit)) == ("bare" in name or "service" in name)
        for key, value in before.items():
            np.testing.assert_allclose(now[key], value, rtol=1e-6, err_msg=f"{name}: {key}")
