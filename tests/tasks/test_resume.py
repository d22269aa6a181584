"""Stopping at any moment, and losing nothing."""

import errno
import io
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from folders import contents
from helpers import DATA, QUICK, scalars, small, start, summary

from torchmix.storage import arrays
from torchmix.tasks.folder import locked

LONG = [*QUICK, "nx=32", "ny=40", "horizon=3", "tol=1e-9"]  # a few seconds, over two levels


def assert_same_run(a, b):
    for key in ("J", "residual", "iterations", "gradients", "V_end"):
        assert summary(a)[key] == summary(b)[key]
    assert np.array_equal(np.load(f"{a}/optimum.npz")["u"], np.load(f"{b}/optimum.npz")["u"])
    for tag in ("1_optimisation/J", "3_kinetic_vs_100t/K"):
        assert scalars(a)[tag] == scalars(b)[tag]


@pytest.mark.slow
def test_signals_and_a_kill_lose_nothing(cli):
    cli(*LONG, "hydra.run.dir=whole")
    checkpoint, words = Path("cut/checkpoint.pt"), [*LONG, "hydra.run.dir=cut"]
    for number, code in ((signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)):
        earlier = set(Path("cut").glob("events.*"))
        # A shell's background jobs inherit an ignored SIGINT.
        process = start(
            *words, cwd=".", preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
        )
        # Each process starts an event file of its own, just before it iterates.
        while set(Path("cut").glob("events.*")) <= earlier and process.poll() is None:
            time.sleep(0.005)
        time.sleep(0.05)
        process.send_signal(number)
        text = process.communicate()[0]
        assert process.returncode == code and "Traceback" not in text
        assert code == -9 or "resume=" in text
        words = ["resume=cut"]
    assert not Path("cut/summary.json").exists()
    cli("resume=cut")
    assert_same_run("cut", "whole")
    assert torch.load(checkpoint, weights_only=True)["format_version"] == 1


def test_a_larger_max_iters_carries_on_without_the_init_file(cli):
    cli(*QUICK, "max_iters=1", "hydra.run.dir=seed")
    cli(*QUICK, "init=seed", "hydra.run.dir=whole")
    cli(*QUICK, "init=seed", "max_iters=2", "hydra.run.dir=cut")
    shutil.rmtree("seed")
    cli("resume=cut", "max_iters=5000", "ri=0.1", "objective=mix-norm")
    assert_same_run("cut", "whole")


@pytest.fixture
def finished(cli):
    cli(*QUICK, "max_iters=2", "hydra.run.dir=run")
    return contents("run")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["resume=run", "ri=0.7"], "ri=0.7 (the run has 0.1)"),
        (["resume=run", "objective=energy", "ny=32"], "ny=32"),
        ([*QUICK, "hydra.run.dir=run"], "already holds a run"),
    ],
)
def test_a_finished_run_is_not_spoilt(cli, finished, words, message):
    assert message in cli(*words, ok=False).text
    assert contents("run") == finished


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:9000] + b"oops" + b[9004:]]
)
def test_a_damaged_checkpoint_spoils_nothing(cli, finished, damage):
    path = Path("run/checkpoint.pt")
    path.write_bytes(damage(path.read_bytes()))
    before = contents("run")
    assert "checkpoint.pt is damaged" in cli("resume=run", ok=False).text
    assert contents("run") == before


def test_a_full_disk_spoils_nothing(cli, finished, monkeypatch):
    class Filling(io.FileIO):
        def write(self, data):
            if self.tell() + len(data) > 300:
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().write(data)

    def opened(path, mode="r", *others, usual=Path.open, **keys):
        return Filling(path, "w") if mode == "wb" else usual(path, mode, *others, **keys)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", opened)
        assert "No space left" in cli("resume=run", "max_iters=99", ok=False).text
    assert Path("run/checkpoint.pt").read_bytes() == finished[Path("run/checkpoint.pt")]
    assert contents("run").keys() == finished.keys()
    cli("resume=run", "max_iters=99")
    assert summary("run")["converged"]


def test_one_writer_at_a_time(cli, finished):
    with locked(Path("run")):
        assert "in use" in cli("resume=run", ok=False).text


def test_a_newer_format_is_refused(cli, finished):
    torch.save({"format_version": 2}, "run/checkpoint.pt")
    assert "upgrade torchmix" in cli("resume=run", ok=False).text


def test_files_of_format_1_still_open(cli):
    shutil.copytree(
        DATA / "format_1", "old", ignore=shutil.ignore_patterns("b6d47aa", "0eb60a1", "f4d323b")
    )
    old = summary("old/run")
    problem = small(ri=0.1, nx=8, ny=12)
    assert float(problem(problem.load_control("old/run").detach())) == pytest.approx(
        old["J"], rel=1e-8
    )
    assert problem.load_control("old/run/fields.nc", snapshot=0).detach() == pytest.approx(
        problem.load_control("old/run").detach(), abs=1e-5
    )
    assert arrays.read_series(Path("old/run/timeseries.csv"))["V"][-1] == old["V_end"]
    assert "1 finished and 1 failed" in cli("task=report", "sweep=old", "figures=false").text
    cli("resume=old/run", "netcdf=false")
    assert summary("old/run")["J"] == pytest.approx(old["J"], rel=1e-9)
    cli("resume=old/run", "max_iters=99")
    assert summary("old/run")["converged"] and summary("old/run")["J"] < old["J"]
