"""Folders and checkpoints that the releases wrote still open and resume."""

import json
import shutil
from pathlib import Path

import numpy as np
import probes
import pytest
import torch
from folders import table
from helpers import summary

import torchmix
from torchmix.dal.loop import Loop

RELEASE, LATER = probes.DATA["b6d47aa"], probes.DATA["0eb60a1"]
RESUMED = json.loads((LATER / "resumed.json").read_text())
CHECKPOINTS = json.loads((RELEASE / "checkpoints.json").read_text())
FAR = [name for name, released in CHECKPOINTS.items() if released["left"] > 20]  # iterations
FINISHED = ("simulate", "staggered")


@pytest.fixture
def iterations(monkeypatch):
    """Those that the command makes."""
    seen, run = [], Loop.run

    def watched(loop):
        for iteration in run(loop):
            seen.append(iteration)
            yield iteration

    monkeypatch.setattr(Loop, "run", watched)
    return seen


@pytest.mark.parametrize("search", ["noise", "starts", "init", "global"])
def test_there_is_a_checkpoint_from_every_stage(search):
    stages = {c["stage"] for name, c in CHECKPOINTS.items() if name.startswith(search)}
    assert stages == set(range(-1, len(CHECKPOINTS[f"{search}_0"]["plan"].split())))


@pytest.mark.parametrize(
    ("name", "to_the_end"),
    [(name, name not in FAR) for name in CHECKPOINTS]
    + [pytest.param(name, True, marks=pytest.mark.slow) for name in FAR],
)
def test_a_checkpoint_carries_on_from_its_stage(cli, iterations, name, to_the_end):
    released, path = CHECKPOINTS[name], Path("run/checkpoint.pt")
    path.parent.mkdir()
    shutil.copy(RELEASE / f"checkpoints/{name}.pt", path)
    before = torch.load(path, weights_only=True)["loop"]["history"]
    cli("resume=run", f"max_iters={5000 if to_the_end else released['done'] + 2}")
    assert torch.load(path, weights_only=True)["loop"]["history"][: len(before)] == before
    if released["next"]:  # a search that began again would reach the same end
        assert iterations[0].number == released["done"]
        assert iterations[0].stage == released["next"]["stage"]
        assert iterations[0].values["J"] == pytest.approx(released["next"]["J"], rel=2e-5)
    found = summary("run")
    assert found["settings"]["dt"] == released["dt"]
    if to_the_end:
        assert found["converged"] and found["J"] == pytest.approx(released["J"], rel=2e-5)


@pytest.mark.parametrize("name", FINISHED)
def test_a_finished_run_opens_and_gives_its_results_again(cli, name):
    released, run = summary(RELEASE / name), torchmix.load(RELEASE / name)
    with np.load(RELEASE / "numbers.npz") as recorded:  # J of the field as read from its file
        expected = float(recorded[f"loaded/{name}"])
    assert float(run.problem(run.control)) == pytest.approx(expected, rel=1e-9)
    assert run.series["V"][-1] == released["V_end"]
    shutil.copytree(RELEASE / name, "run")
    cli("resume=run")
    found = summary("run")
    assert found.keys() >= released.keys() and found["iterations"] == released["iterations"]
    for key in ("J", "V_end"):
        assert found[key] == pytest.approx(released[key], rel=1e-8)


def test_finished_runs_are_reported(cli):
    for name in FINISHED:
        shutil.copytree(RELEASE / name, f"old/{name}")
    assert "2 finished and 0 failed" in cli("task=report", "sweep=old", "figures=false").text
    costs = {row["run"]: float(row["J"]) for row in table("old")}
    assert costs == {name: summary(RELEASE / name)["J"] for name in FINISHED}


def restored(name, folder):
    """A copy of a later run, whose body force is multiplied out again."""
    shutil.copytree(LATER / name, folder)
    if (path := folder / "factors.npz").exists():
        with np.load(path) as file:
            arrays = dict(file)
        fx, fy = np.tensordot(arrays.pop("sines"), arrays.pop("fields"), 1).swapaxes(0, 1)
        np.savez(folder / "forcing.npz", fx=fx, fy=fy, **arrays)
    return folder


@pytest.mark.parametrize("name", RESUMED)
def test_each_kind_of_run_opens_and_gives_its_cost(tmp_path, name):
    folder = restored(name, tmp_path / "run")
    for part in RESUMED[name]:
        run = torchmix.load(folder / part)
        assert float(run.problem(run.control)) == pytest.approx(run.summary["J"], rel=1e-9)
        assert run.series["V"][-1] == run.summary["V_end"]


@pytest.mark.parametrize("name", RESUMED)
@pytest.mark.parametrize("state", ["_half", pytest.param("", marks=pytest.mark.slow)])
def test_each_kind_of_run_resumes_to_the_same_end(cli, name, state):
    def history(folder):
        return torch.load(folder / "checkpoint.pt", weights_only=True)["loop"]["history"]

    folder = restored(f"{name}{state}", Path("run"))
    before = {part: history(folder / part) for part in RESUMED[name] if (folder / part).exists()}
    cli("resume=run")
    for part, released in RESUMED[name].items():
        found, done = summary(folder / part), before.get(part, [])
        assert found["converged"] and history(folder / part)[: len(done)] == done
        assert found.keys() >= summary(LATER / name / part).keys()
        for key, value in released.items():  # round-off may end a search elsewhere within tol
            assert found[key] == pytest.approx(value, rel=1e-7)
