"""Multiruns, their launchers and their report."""

import itertools
import os
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from folders import table
from helpers import QUICK, start, summary
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import OmegaConf

from torchmix.cli.main import CONF
from torchmix.cli.sweep import Sweep
from torchmix.tasks import Task
from torchmix.tasks.settings import Settings

SWEEP = ["-m", *QUICK, "t_end=1", "ri=0.1,inf,0.3", "hydra.sweep.dir=sweep"]  # the second must fail
PRESETS = [("paper", 35), ("global", 18), ("index", 48)]  # and their numbers of jobs


def costs(folder):
    return {row["ri"]: row["J"] for row in table(folder) if row["status"] == "finished"}


def test_a_sweep_is_named_reported_and_not_repeated(cli):
    Path("quick.yaml").write_text(
        yaml.safe_dump({k: yaml.safe_load(v) for k, v in (w.split("=") for w in QUICK)})
    )
    words = ["-m", "config=quick.yaml", "objective=mixnorm,energy", "ri=0,0.2", "hydra.sweep.dir=s"]
    cli(*words)
    names = {f"objective={name},ri={ri}" for name in ("mixnorm", "energy") for ri in (0, 0.2)}
    assert {row["run"] for row in table("s")} == names
    before = summary("s/objective=energy,ri=0.2")
    assert cli(*words).text.count("Skipping") == 4
    assert "glyph" not in cli("-m", "task=report", "sweep=s").text
    figures = {"optima_energy", "optima_mixnorm", "variance_vs_ri", "efficiency_vs_ri"}
    figures |= {"variance_vs_time", "efficiency_vs_time", "energetics_ri=0.2"}
    assert {path.stem for path in Path("s/report").glob("*.pdf")} >= figures

    Path("quick.yaml").write_text(Path("quick.yaml").read_text().replace("pe: 50", "pe: 60"))
    assert "pe=60" in cli(*words, ok=False).text
    assert summary("s/objective=energy,ri=0.2") == before


def test_a_crash_in_one_job_loses_no_other(cli):
    words = [
        "-m",
        *QUICK,
        "objective._target_=user_code.broken,user_code.upper_half",
        "hydra.sweep.dir=s",
    ]
    assert "1 of the sweep's runs failed" in cli(*words, ok=False).text
    finished, failed = table("s")
    assert finished["converged"] == "True" and "ZeroDivisionError" in failed["error"]
    assert "user_code.py" in Path("s", failed["run"], "torchmix.log").read_text()


def check_launcher(cli, *words, env=None):
    cli(*SWEEP, "hydra.sweep.dir=serial", ok=False)
    process = start(*SWEEP, *words, cwd=".", env=env or {})
    text = process.communicate(timeout=240)[0]
    assert process.returncode == 1 and "Traceback" not in text, text
    assert costs("sweep") == costs("serial") and len(costs("sweep")) == 2
    (failed,) = (row for row in table("sweep") if row["status"] == "failed")
    assert "ri=inf is not valid" in failed["error"]
    assert "ri=inf is not valid" in Path("sweep", failed["run"], "torchmix.log").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["launcher=joblib", "hydra/launcher=submitit_local"])
def test_launchers_match_the_serial_sweep(cli, launcher):
    check_launcher(cli, launcher)


@pytest.mark.slow
def test_submitit_runs_a_job(cli):
    cli(*QUICK, "hydra.run.dir=serial")
    cli("-m", *QUICK, "hydra/launcher=submitit_local", "hydra.sweep.dir=sweep")
    assert costs("sweep") == {"0.1": str(summary("serial")["J"])}


@pytest.mark.slow
def test_ray_matches_the_serial_sweep(cli):
    pytest.importorskip("hydra_plugins.hydra_ray_launcher")
    env = {
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    }  # loopback only
    command = [sys.executable, Path(__file__).parents[1] / "ray_head.py"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=os.environ | env, **pipes) as head:
        address = head.stdout.readline().strip()
        assert address.startswith("127.0.0.1:")
        check_launcher(cli, "launcher=ray", f"hydra.launcher.ray.init.address={address}", env=env)


def test_the_slurm_preset_composes(cli):
    shown = yaml.safe_load(cli("launcher=slurm", "--cfg", "hydra").text)["hydra"]["launcher"]
    assert shown["_target_"].endswith("SlurmLauncher") and shown["cpus_per_task"] == 2
    assert shown["max_num_timeout"] > 0


@pytest.mark.parametrize(("preset", "jobs"), PRESETS)
def test_presets_give_each_job_its_own_valid_settings(preset, jobs):
    """Hydra is slow to compose each job, so the sweep is laid out here."""
    config = OmegaConf.load(CONF / f"preset/{preset}.yaml")
    words = [f"{key}={values}" for key, values in config.hydra.sweeper.params.items()]
    swept = {o.key_or_group: o for o in OverridesParser.create().parse_overrides(words)}
    folders = set()
    for values in itertools.product(*(o.sweep_string_iterator() for o in swept.values())):
        config.merge_with_dotlist([f"{k}={v}" for k, v in zip(swept, values, strict=True)])
        Settings(**{key: config[key] for key in config.keys() - {"hydra", "case"}})
        folders.add(config.hydra.sweep.subdir)
    assert len(folders) == jobs


@pytest.mark.slow
@pytest.mark.parametrize(("preset", "jobs"), PRESETS)
def test_presets_start_every_job(cli, monkeypatch, preset, jobs):
    folders = set()
    task = Task(run=lambda job: folders.add(job.folder) or {})
    monkeypatch.setattr("torchmix.tasks.optimise.TASK", task)
    cli("-m", f"preset={preset}", "nx=64", "ny=16")
    assert len(folders) == jobs


@pytest.mark.parametrize(
    ("launcher", "jobs", "workers"),
    [
        ({"_target_": "a.BasicLauncher"}, 9, 1),
        ({"_target_": "a.JoblibLauncher", "n_jobs": -1}, 20, 8),
        ({"_target_": "a.JoblibLauncher", "n_jobs": -1}, 2, 2),
        ({"_target_": "a.JoblibLauncher", "n_jobs": 3}, 9, 3),
        ({"_target_": "a.RayLauncher", "ray": {"remote": {"num_cpus": 2}}}, 9, 4),
        ({"_target_": "a.LocalLauncher"}, 9, 9),
        ({"_target_": "a.SlurmLauncher"}, 9, 1),
    ],
)
def test_workers_on_one_machine(monkeypatch, launcher, jobs, workers):
    monkeypatch.setattr("torchmix.support.machine.cores", lambda: 8)
    assert Sweep(jobs=jobs).workers(OmegaConf.create(launcher)) == workers


def test_slurm_needs_a_sweep_and_a_cluster(cli, monkeypatch):
    monkeypatch.setenv("PATH", str(Path.cwd()))
    assert "add -m" in cli(*QUICK, "launcher=slurm", ok=False).text
    assert "not on the PATH" in cli("-m", *QUICK, "launcher=slurm", ok=False).text
    assert not list(Path().iterdir())
    for name in ("sbatch", "srun"):
        Path(name).write_text("#!/bin/sh\necho invalid partition >&2\nexit 1\n")
        Path(name).chmod(0o755)
    text = cli("-m", *QUICK, "launcher=slurm", ok=False).text
    assert "The sweep stopped" in text and "invalid partition" in text
