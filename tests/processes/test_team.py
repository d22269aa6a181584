"""One run on several processes, which torchrun starts on the loopback address."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray
from helpers import scalars, summary
from team_cases import CASES, from_file, measure, with_toys, write_files

import torchmix
from torchmix.grid.lattice import Lattice
from torchmix.storage import arrays

TESTS = Path(__file__).parents[1]
WORDS = [
    "lz=2", "lx=3", "nx=10", "ny=20", "nz=6", "dt=0.1", "re=50", "pe=50", "delta=0.3", "ri=0.3",
    "horizon=0.4", "t_end=0.6", "figures=false",
]  # fmt: skip


def meeting_place():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return ["--master-addr", "127.0.0.1", "--master-port", probe.getsockname()[1]]


def torchrun(processes, *words, place=None):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", processes]
    env = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
    env["PYTHONPATH"] = os.pathsep.join([str(TESTS), str(TESTS.parent)])
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    command = [*launcher, *(place or meeting_place()), *words]
    return subprocess.Popen(list(map(str, command)), env=env, **pipes)


def finish(process, ok=True):
    text = process.communicate(timeout=600)[0]
    assert (process.returncode == 0) == ok, text
    return text


def test_each_mode_has_one_home_on_every_grid():
    everyone = Lattice((3.0, 2.0), (32, 16), (6, 1))
    spectrum = torch.arange(1, everyone.size + 1) + 0j
    parts = [Lattice(everyone.lengths, everyone.counts, (6, 1), (rank, 3)) for rank in range(3)]
    taken = torch.cat([part.take(spectrum, everyone) for part in parts]).real
    assert sorted(taken.tolist()) == [0, 0, *range(1, everyone.size + 1)]
    assert max(part.size for part in parts) < 1.05 * everyone.size / 3
    finer = Lattice(everyone.lengths, (200, 20), (1, 1), (2, 3))
    assert finer.find(*parts[2].waves)[1][1:].all()


@pytest.mark.slow
@pytest.mark.parametrize("processes", [2, 3])
def test_cost_gradient_and_diagnostics_are_those_of_one_process(processes, tmp_path):
    finish(torchrun(processes, TESTS / "team_cases.py", tmp_path / "found.json"))
    *found, fused, plain = json.loads((tmp_path / "found.json").read_text())
    np.testing.assert_allclose([fused, plain], [with_toys("torch")] * 2, 1e-9)
    for keys, result in zip(CASES, found, strict=True):
        for name, expected in measure(keys, tmp_path).items():
            slack = 1e-6 if name == "picture" else 1e-9  # pictures are in float32
            slack *= np.nan_to_num(np.abs(expected)).max()  # a null must be one in both
            slack += 1e-15 * (name == "bulk_u")  # which a free-slip wall keeps at round-off
            np.testing.assert_allclose(result[name], expected, 0, slack, err_msg=f"{keys} {name}")


@pytest.mark.slow
def test_files_are_divided_and_give_the_numbers_and_warnings_of_one_process(tmp_path):
    write_files(tmp_path)
    files = [str(tmp_path / f"{name}.npz") for name in ("own", "odd", "foreign")]
    finish(torchrun(2, TESTS / "team_cases.py", tmp_path / "found.json", *files))
    found = json.loads((tmp_path / "found.json").read_text())
    for result, expected in zip(found, map(from_file, files), strict=True):
        assert result["numbers"] == pytest.approx(expected["numbers"], rel=1e-9)
        assert result["warnings"] == expected["warnings"] != []


def test_one_folder_and_a_checkpoint_that_changes_hands(cli):
    cli(*WORDS, "hydra.run.dir=whole")
    cli(*WORDS, "max_iters=2", "hydra.run.dir=cut")
    text = finish(torchrun(2, "-m", "torchmix", "resume=cut", "max_iters=5", "threads=1"))
    assert text.count("Finished in") == 1 and summary("cut")["processes"] == 2
    assert len(list(Path("cut").glob("events.*"))) == 1 and not Path("outputs").exists()
    run = torchmix.load("cut")
    assert float(run.problem(run.control)) == pytest.approx(run.summary["J"], rel=1e-10)
    cli("resume=cut", "max_iters=5000")
    assert not list(Path("cut").glob("checkpoint-*")) and summary("cut")["processes"] == 1
    for key in ("J", "iterations", "eta_c"):
        assert summary("cut")[key] == pytest.approx(summary("whole")[key], rel=1e-8)
    assert len(scalars("cut")["1_optimisation/J"]) == summary("whole")["iterations"] + 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        "control=wall forcing_modes=1 max_power=1e-3 dt=0.05 tol=1e-2",
        "control=force forcing_modes=1 optimiser=adam tol=1e-2 figures=true netcdf=true",
        "search=global nx=16 nz=8 tol=1e-2 optimiser=cg figures=true",
        "nx=24 ny=48 nz=16 starts=2 tol=1e-3",
    ],
)
def test_whole_runs_agree_and_pass_from_three_processes_to_two(cli, words):
    words = [*WORDS, *words.split()]
    cli(*words, "hydra.run.dir=whole")
    finish(torchrun(3, "-m", "torchmix", *words, "max_iters=3"))
    (folder,) = Path("outputs").iterdir()
    finish(torchrun(2, "-m", "torchmix", f"resume={folder}", "max_iters=5000"))
    assert summary(folder)["J"] == pytest.approx(summary("whole")["J"], rel=1e-5)
    finish(torchrun(2, "-m", "torchmix", *words, "task=simulate", "init=whole", "hydra.run.dir=s"))
    assert summary("s")["J"] == pytest.approx(summary("whole")["J"], rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("lz=null nz=null", "Only a 3D run"),
        ("ri=inf", "ri=inf is not valid"),
        ("rii=1", "Did you mean"),
        ("-m ri=0,1", "splits one run"),
        ("objective._target_=team_cases.rows", "flow.mean"),
        ("objective._target_=team_cases.fragile", "ZeroDiv"),
        ("objective._target_=team_cases.refused", "DistBackendError: NCCL error: Duplicate GPU"),
    ],
)
def test_a_fault_is_reported_once(cli, words, message):
    text = finish(torchrun(2, "-m", "torchmix", *WORDS, *words.split()), ok=False)
    assert text.count(message) == 1 and text.count("\nError: ") + text.startswith("Error: ") == 1


@pytest.mark.slow
def test_two_machines_restart_once_and_carry_on(cli):
    words = [*WORDS, "objective._target_=team_cases.flaky", "tol=1e-12", "max_iters=9"]
    cli(*words, "hydra.run.dir=whole")
    place = ["--nnodes=2", "--max-restarts=1", "--rdzv-backend=c10d", "--local-addr=127.0.0.1"]
    place.append(f"--rdzv-endpoint=127.0.0.1:{meeting_place()[-1]}")
    words = ["-m", "torchmix", *words, "hydra.run.dir=cut"]
    agents = [torchrun(1, f"--rdzv-conf=is_host={n}", *words, place=place) for n in (1, 0)]
    assert "".join(map(finish, agents)).count("OSError: a passing fault") == 1
    assert summary("cut")["J"] == pytest.approx(summary("whole")["J"], rel=1e-9)
    before = Path("cut/summary.json").read_bytes()
    assert "already holds a run" in finish(torchrun(2, "--max-restarts=1", *words), ok=False)
    assert Path("cut/summary.json").read_bytes() == before


def test_too_many_processes_are_refused(monkeypatch):
    monkeypatch.setattr("torchmix.processes.team._now.share", (0, 6))
    with pytest.raises(torchmix.InputError, match="start 5 at most"):
        torchmix.Problem(lz=2, nx=4, nz=4, ny=8)


@pytest.mark.slow
@pytest.mark.parametrize("machines", [1, 2])
def test_a_killed_process_stops_the_others_and_loses_an_iteration_at_most(cli, machines):
    """Each torchrun stands for a machine."""
    words = [*WORDS, "horizon=6", "tol=1e-12", "max_iters=30"]
    cli(*words, "hydra.run.dir=whole")
    words, place = ["-m", "torchmix", *words, "hydra.run.dir=cut"], meeting_place()
    *_, agent = agents = [
        torchrun(2 // machines, "--nnodes", machines, "--node-rank", rank, *words, place=place)
        for rank in range(machines)
    ]
    while len(scalars("cut").get("1_optimisation/J", [])) < 4:
        assert agent.poll() is None
        time.sleep(0.02)
    children = Path(f"/proc/{agent.pid}/task/{agent.pid}/children").read_text().split()
    os.kill(int(children[-1]), signal.SIGKILL)
    text = "".join(agent.communicate(timeout=60)[0] for agent in agents)
    assert text.count("Another process has stopped") + text.count("Stopped.") == 1
    saved = torch.load("cut/checkpoint.pt", weights_only=True)["loop"]["history"]
    assert len(saved) >= len(scalars("cut")["1_optimisation/J"])
    cli("resume=cut")
    assert summary("cut")["J"] == pytest.approx(summary("whole")["J"], rel=1e-7)


@pytest.mark.slow
def test_two_processes_go_on_from_a_heated_state_as_one_does(cli):
    words = [*WORDS, "ri=-0.3", "wall_density=fixed", "control=state", "kernels=torch"]
    cli(*words, "task=simulate", "init=noise", "hydra.run.dir=first")
    words += ["base_state=first", "objective=nusselt", "max_iters=2", "init=first", "netcdf=true"]
    cli(*words, "hydra.run.dir=one")
    finish(torchrun(2, "-m", "torchmix", *words, "hydra.run.dir=two"))
    for name in ("J", "Nu", "density_share"):
        assert summary("two")[name] == pytest.approx(summary("one")[name], rel=1e-8)
    ends = (arrays.read_velocity(Path(run, arrays.FINAL), 3, 2) for run in ("one", "two"))
    assert torch.allclose(*(end.rho for end in ends), atol=1e-8)
    kept = (arrays.read_velocity(Path(run, arrays.BASE_STATE), 3, 2) for run in ("one", "two"))
    assert torch.allclose(*(base.components for base in kept), atol=1e-12)
    one, two = (xarray.load_dataset(Path(run, arrays.FIELDS)) for run in ("one", "two"))
    xarray.testing.assert_allclose(one, two, atol=1e-5)
