"""Every job has its own folder, and a finished run is never harmed."""

import errno
import json
import shutil
from pathlib import Path

import pytest
import torch
import yaml
from folders import contents, table
from helpers import DATA, QUICK, summary

from torchmix.tasks import Task
from torchmix.tasks.folder import locked

BRIEF = [*QUICK, "nx=8", "ny=12", "max_iters=1", "t_end=1"]
SWEEP = ["-m", *BRIEF, "hydra.sweep.dir=s"]
INDEX = "ri=0.1,wavenumber=6,index=1,horizon=5"
PAPER = "objective=energy,ri=0,wavenumber=4,horizon=10"


def runs():
    return sorted(path.parent for path in Path("s").rglob("summary.json"))


@pytest.mark.parametrize(
    ("words", "names"),
    [
        ("preset=index ri=0.1 index=1 horizon=5 seed=3", [INDEX]),
        ("preset=index ri=0.1 index=1 horizon=5 seed=0,1", [f"{INDEX},seed={n}" for n in (0, 1)]),
        (
            "preset=paper +case=[energy,0,4,10] t_end=3,4",
            [f"{PAPER},t_end=3", f"{PAPER},t_end=4"],
        ),
        (
            "preset=global objective=energy ri=0 tol=0.1,0.2",
            ["objective=energy,ri=0,tol=0.1", "objective=energy,ri=0,tol=0.2"],
        ),
        ("hydra.sweep.subdir=same max_iters=range(1,3)", ["same,max_iters=1", "same,max_iters=2"]),
        ("hydra.sweep.subdir=${ri}/ ri=0 seed=0,1", ["0/seed=0", "0/seed=1"]),
        ("hydra.sweep.subdir=${hydra.job.num} seed=0,1", ["0", "1"]),
    ],
)
def test_swept_keys_complete_a_folders_name(cli, monkeypatch, words, names):
    found = []
    task = Task(run=lambda job: found.append(job.folder) or {})
    monkeypatch.setattr("torchmix.tasks.optimise.TASK", task)
    cli("-m", "nx=64", "ny=16", "hydra.sweep.dir=s", *words.split())
    assert found == [Path("s", name).absolute() for name in names]


def test_twins_in_parallel_run_once(cli):
    cli(*SWEEP, "ri=0.1,0.10", "launcher=joblib", "hydra.launcher.n_jobs=2")
    (row,) = table("s")
    assert row["status"] == "finished"
    assert Path("s", row["run"], "torchmix.log").read_text().count("Running in") == 1


@pytest.mark.slow
def test_a_failed_job_leaves_a_finished_run_alone(cli):
    words = [*SWEEP, "hydra.sweep.subdir=run"]
    cli(*words)
    before = contents("s/run")
    for change, message in (("seed=1", "seed=1 (the run has 0)"), ("ri=inf", "ri=inf is not")):
        assert message in cli(*words, change, ok=False).text
        assert [row["status"] for row in table("s")] == ["finished", "failed"]
    with locked(Path("s/run")):
        assert "in use" in cli(*words, "max_iters=2", ok=False).text
    assert contents("s/run") == before
    assert "Skipping" in cli(*words).text and len(table("s")) == 1


def test_a_sweep_answers_only_for_its_own_jobs(cli):
    cli(*SWEEP, "ri=inf", ok=False)
    assert "1 finished and 1 failed" in cli(*SWEEP, "ri=1").text


@pytest.mark.slow
def test_jobs_that_resume_one_run_carry_it_on_apart(cli):
    cli(*BRIEF, "hydra.run.dir=run")
    cli(*BRIEF, "max_iters=3", "hydra.run.dir=whole")
    before, words = contents("run"), ["-m", "resume=run", "figures=false", "hydra.sweep.dir=s"]
    cli(*words, "max_iters=2,3")
    assert [summary(run)["iterations"] for run in runs()] == [2, 3]
    assert summary(runs()[1])["J"] == summary("whole")["J"] and contents("run") == before
    assert cli(*words, "max_iters=2,3").text.count("Skipping") == 2
    cli(*words, "max_iters=3")
    assert summary("run")["J"] == summary("whole")["J"]


@pytest.mark.parametrize(
    ("objective", "direction", "best", "sign"),
    [
        ("energy", "minimize", max, -1),
        ("energy", "maximize", max, 1),
        ("mixnorm", "minimize", min, 1),
    ],
)
def test_optuna_finds_the_best_past_repeats_and_failures(cli, objective, direction, best, sign):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    study = ["hydra/sweeper=optuna", "hydra/sweeper/sampler=grid", "hydra.sweeper.n_jobs=1"]
    words = [*study, f"hydra.sweeper.direction={direction}", f"objective={objective}"]
    words.append("ri=inf,0,0.5,0.50")
    text = cli(*SWEEP, *words, ok=False).text
    costs = {summary(run)["settings"]["ri"]: summary(run)["J"] for run in runs()}
    assert len(costs) == 2 and "Skipping" in text and "ri=inf is not valid" in text
    found = yaml.safe_load(Path("s/optimization_results.yaml").read_text())
    assert found["best_params"] == {"ri": best(costs, key=costs.get)}
    assert found["best_value"] == sign * best(costs.values())


def test_files_without_the_newer_keys_are_skipped_and_reported(cli):
    shutil.copytree(DATA / "format_1/run", "s/run")
    shutil.copy(DATA / "format_1/failed/failure.json", "s/run")
    old = torch.load("s/run/checkpoint.pt", weights_only=True)["settings"]
    assert "init_speed" not in old
    Path("old.yaml").write_text(yaml.safe_dump(old))
    Path("s/run/summary.json").write_text(json.dumps(summary("s/run") | {"eta_c": None}))
    assert "1 finished and 0 failed" in cli("task=report", "sweep=s", "figures=false").text
    assert "Skipping" in cli("-m", "config=old.yaml", "hydra.sweep={dir:s,subdir:run}").text
    (row,) = table("s")
    assert (row["status"], row["eta_c"], row["init_speed"]) == ("finished", "", "")


@pytest.mark.slow
def test_a_read_only_working_folder(cli, monkeypatch):
    cli(*BRIEF, "hydra.run.dir=run")
    mkdir = Path.mkdir

    def refuse(path, *args, **kwargs):  # permissions would not bind root
        if "outputs" in path.parts:
            raise OSError(errno.EACCES, "Permission denied")
        mkdir(path, *args, **kwargs)

    monkeypatch.setattr(Path, "mkdir", refuse)
    assert "Give hydra.run.dir=" in cli(*BRIEF, ok=False).text
    assert "Give hydra.sweep.dir=" in cli("-m", *BRIEF, ok=False).text
    cli("resume=run", "max_iters=2")
    cli("task=report", "sweep=run", "figures=false")
    assert summary("run")["iterations"] == 2


def test_a_preset_that_is_one_run_sweeps_only_when_told(cli):
    assert "add -m for a sweep" in cli("preset=quick", "ri=0,1", ok=False).text


def test_a_study_is_kept_in_sqlite_or_the_missing_package_is_named(cli):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    study = ["hydra/sweeper=optuna", "hydra.sweeper.n_trials=1", "ri=interval(0.0,1.0)"]
    study += ["hydra.sweeper.storage=sqlite:///study.db", "hydra.sweeper.study_name=kept"]
    if not pytest.importorskip("sqlalchemy").__version__.startswith("1."):
        assert "needs SQLAlchemy 1" in cli(*SWEEP, *study, ok=False).text
        return
    cli(*SWEEP, *study)
    kept = pytest.importorskip("optuna").load_study("kept", "sqlite:///study.db")
    assert [trial.value for trial in kept.trials] == [summary(run)["J"] for run in runs()]
