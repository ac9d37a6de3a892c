"""The command line, and runs that take long."""

import os
import re
import runpy
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import sweep
from sweep.engine import forecast, progress
from tests.support import ROOT, command, environment

ENDLESS = {
    "model": "queue",
    "method": "simulate",
    "metrics": ["p_wait"],
    "parameters": {"λ": 8, "θ": 1, "c": 8},
}


def test_calc_prints_and_writes_nothing():
    assert re.search(r"p_abandon +0.0309122", command("calc", "λ=48", "θ=0.5", "c=50").stdout)
    listed = command(
        "calc", "λ=load*c", "load=0.96", "θ=0.5", "c=48,50,52", "-m", "p_abandon"
    ).stdout
    assert re.search(r"50 +0.0309122 +ok", listed)
    assert "Did you mean servers" in command("calc", "λ=1", "θ=1", "servrs=2").stderr
    assert not list(Path().iterdir())


@pytest.mark.long
def test_set_and_reuse():
    Path("study.toml").write_text(
        'model = "queue"\nmetrics = ["p_wait"]\nparameters = { λ = 3, θ = 1, c = [2, 3] }'
    )
    command("run", "study.toml")
    grown = command(
        "run", "study.toml", "--set", "servers=2,3,4", "--reuse", "study.zarr", "-o", "more.zarr"
    )
    assert re.search("Computed 1 cells.*2 were copied", grown.stdout)
    assert sweep.open("more.zarr")["servers"].values.tolist() == [2, 3, 4]


def test_set_takes_a_parameter_off_its_axis():
    cube = sweep.run(
        model="queue", axes={"plan": {"λ": [1, 2], "c": [2, 3]}}, set={"θ": 1, "servers": 5}
    )
    assert (cube["servers"].item(), cube.sizes) == (5, {"plan": 2})


def test_redirected_output_is_utf_8_under_any_code_page():
    arguments = [sys.executable, "-m", "sweep", "example", "five-axes"]
    printed = subprocess.check_output(arguments, env=environment(PYTHONIOENCODING="cp1252"))
    assert printed == (ROOT / "configs" / "five-axes.toml").read_bytes()


def test_in_venv_keeps_its_arguments_and_status_on_windows(monkeypatch):
    class Windows:
        name = "nt"

        def __getattr__(self, key):
            return getattr(os, key)

    script = "import sys; sys.exit(7 * (sys.argv[1:] == ['two words', '']))"
    monkeypatch.setitem(sys.modules, "os", Windows())
    monkeypatch.setattr(Path, "exists", lambda _: True)  # as if it were set up
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr(os, "execv", None)
    monkeypatch.setenv("PATH", os.environ["PATH"])
    monkeypatch.setattr(sys, "argv", ["in-venv", sys.executable, "-c", script, "two words", ""])
    with pytest.raises(SystemExit, match="7"):
        runpy.run_path(str(ROOT / "in-venv"))


def test_the_bar_moves_within_a_cell_and_a_long_chunk_is_announced(monkeypatch, capsys):
    monkeypatch.setattr(progress, "LOG_SECONDS", 0)
    monkeypatch.setattr(forecast, "TOLERATED_LOSS_SECONDS", 0)
    with pytest.warns(UserWarning, match="an interruption would lose"):
        sweep.run(ENDLESS, simulate={"customers": 2 * 10**6}, progress=True)
    assert len(set(re.findall(r"(\d+)%", capsys.readouterr().err))) > 3


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:os.fork:RuntimeWarning")  # the child only starts a program
def test_ctrl_c_stops_the_work_from_python():
    """The run would take hours, and the process ends only when its threads have."""
    script = f"import sweep; sweep.run({ENDLESS}, simulate={{'customers': 10**11}}, progress=True)"
    process = subprocess.Popen(
        [sys.executable, "-W", "ignore", "-c", script],
        env=environment(),
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert "left" in process.stderr.readline()
    time.sleep(0.1)
    process.send_signal(signal.SIGINT)
    assert "KeyboardInterrupt" in process.communicate(timeout=120)[1]
