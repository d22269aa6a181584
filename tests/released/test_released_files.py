"""Folders and checkpoints that the releases wrote still open and resume."""

import json
import shutil
from pathlib import Path

import numpy as np
import probes
import pytest
import record
import torch
from folders import table
from helpers import summary

import torchmix
from torchmix.dal.loop import Loop

RELEASE = probes.DATA["b6d47aa"]
HOME = {name: probes.DATA[release] for release, runs in record.STOPPED.items() for name in runs}
RESUMED = {name: json.loads((HOME[name] / "resumed.json").read_text())[name] for name in HOME}
COMMANDS = record.STOPPED["f4d323b"]  # of the runs that have a final.npz
CHECKPOINTS = json.loads((RELEASE / "checkpoints.json").read_text())
FAR = [name for name, released in CHECKPOINTS.items() if released["left"] > 20]  # iterations
FINISHED = ("simulate", "staggered")
NUMBERS = ("ri", "re", "pe")
LOOSER = {"curvature": 1e-2}  # an eigenvalue that is found by iteration, and only roughly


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


@pytest.mark.parametrize("release", ["b6d47aa", "f4d323b"])  # those that kept their snapshots
@pytest.mark.parametrize("figures", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_finished_runs_are_reported(cli, release, figures):
    shutil.copytree(probes.DATA[release], "old", ignore=shutil.ignore_patterns("*_half"))
    finished = record.summaries("old")
    text = cli("task=report", "sweep=old", f"figures={figures}").text
    assert any(Path("old/report").glob("*.png")) == figures
    assert f"{len(finished)} finished and 0 failed" in text
    rows = {Path(row["run"]): row for row in table("old")}
    for run, released in finished.items():
        assert float(rows[run]["J"]) == released["J"]
        for key in NUMBERS:
            assert float(rows[run][key]) == released["settings"][key]


def restored(name, folder):
    """A copy of a later run, whose body force is multiplied out again."""
    shutil.copytree(HOME[name.removesuffix("_half")] / name, folder)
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
        settings = run.summary["settings"]
        assert run.problem.physics.numbers == pytest.approx([settings[k] for k in NUMBERS])
        if name == "policy":  # a replay rounds the corners of its forcing; a probe has the exact J
            assert float(run.problem(run.control)) == pytest.approx(run.summary["J"], rel=1e-2)
            assert run.series["t"] == pytest.approx([0, 0.2, 0.4, 0.6])  # action_interval=0.25
        else:
            assert float(run.problem(run.control)) == pytest.approx(run.summary["J"], rel=1e-9)
            assert run.series["V"][-1] == run.summary["V_end"]


@pytest.mark.parametrize("name", RESUMED)
@pytest.mark.parametrize("state", ["_half", pytest.param("", marks=pytest.mark.slow)])
def test_each_kind_of_run_resumes_to_the_same_end(cli, name, state):
    def history(folder):
        loop = torch.load(folder / "checkpoint.pt", weights_only=True)["loop"]
        return loop["history"] if loop else []

    folder = restored(f"{name}{state}", Path("run"))
    before = {part: history(folder / part) for part in RESUMED[name] if (folder / part).exists()}
    cli("resume=run")
    for part, released in RESUMED[name].items():
        found, done = summary(folder / part), before.get(part, [])
        whole = summary(HOME[name] / name / part)
        assert history(folder / part)[: len(done)] == done
        assert found.keys() >= whole.keys() and found.get("converged") == whole.get("converged")
        for key in (*NUMBERS, "dt"):
            assert found["settings"][key] == pytest.approx(whole["settings"][key])
        for key, value in released.items():  # round-off may end a search elsewhere within tol
            assert found[key] == pytest.approx(value, rel=LOOSER.get(key, 1e-7)), key


@pytest.mark.parametrize("name", COMMANDS)
def test_there_are_stored_settings_with_pr_and_the_default_pe(name):
    saved = torch.load(HOME[name] / f"{name}_half/checkpoint.pt", weights_only=True)["settings"]
    assert (saved["pr"], saved["pe"]) == (2, 500)
    assert summary(HOME[name] / name)["settings"]["pe"] != 500


@pytest.mark.parametrize("name", COMMANDS)
def test_a_finished_run_serves_as_init(cli, name):
    for needed in {name, "convection"}:  # which is the base_state of another
        restored(needed, Path(needed))
    scoring = "updates=0 action_interval=0.2" if name == "policy" else "task=simulate target=null"
    cli(*f"{COMMANDS[name]} {scoring} init={name} hydra.run.dir=run".split())
    assert summary("run")["J"] == pytest.approx(summary(name)["J"], rel=1e-7)


@pytest.mark.filterwarnings("ignore:.*does not fit walls=no_slip")
@pytest.mark.parametrize("name", COMMANDS)
def test_a_finished_run_serves_as_base_state(name):
    run = torchmix.load(HOME[name] / name)
    flow = run.problem.replace(base_state=run.folder).start()
    slip = 0.1 if name == "policy" else 1e-7  # its walls end in motion, which a start takes away
    assert float(flow.kinetic_energy()) == pytest.approx(run.series["K"][-1], rel=slip)
    assert float(flow.sobolev(0)) == pytest.approx(run.series["variance"][-1], rel=1e-7)
