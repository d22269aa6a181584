"""`task=feedback`, as a run."""

import csv
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import torch
import yaml
from helpers import SMALL, scalars, summary

import torchmix
from torchmix.feedback.starts import Starts
from torchmix.feedback.training import Feedback, Training
from torchmix.processes import team
from torchmix.tasks.settings import Settings

PRESETS = Path(__file__).parents[2] / "conf/preset"
FLOW = SMALL | {"nx": 12, "ny": 16, "horizon": 1.2, "dt": 0.05, "threads": 1, "figures": "false"}
DEVICES = {"sensors": 4, "actuators": 4, "action_interval": 0.4, "forcing_k": 4.5}
TRAINING = {"updates": 3, "window": 2, "batch": 2, "test_starts": 2, "learning_rate": 0.1}
KINDS = {
    "wall": ["control=wall", "objective=energy"],
    "force": ["control=force", "objective=mixnorm"],
    "heating": ["control=heating", "objective=nusselt", "wall_density=fixed", "ri=-0.3"],
}


def words(keys):
    return [f"{key}={value}" for key, value in keys.items()]


def command(kind="wall", **keys):
    return ["task=feedback", *KINDS[kind], *words(FLOW | DEVICES | TRAINING | keys)]


@pytest.mark.parametrize(
    "kind, box",
    [
        *((kind, {}) for kind in KINDS),
        *(pytest.param(kind, {"lz": 2, "nz": 6}, marks=pytest.mark.slow) for kind in KINDS),
    ],
)
def test_its_files_replay_the_first_episode(cli, kind, box):
    cli(*command(kind, **box), "hydra.run.dir=run")
    files = "base_state=run/start.npz", "init=run/forcing.npz", "t_end=1.2"
    cli("task=simulate", *KINDS[kind], *words(FLOW | box), *files, "hydra.run.dir=again")
    first = next(csv.DictReader(Path("run/episodes.csv").read_text().splitlines()))
    gain = abs(float(first["J"]) - float(first["J_uncontrolled"]))
    assert summary("run")["J_first"] == float(first["J"])
    # Cubics round each corner of the forcing, over an eighth of an action.
    assert abs(summary("again")["J"] - float(first["J"])) < gain / 8**2
    run = torchmix.load("run")
    assert float(run.problem(run.control)) == pytest.approx(summary("again")["J"], abs=gain / 8**2)


def test_another_code_needs_only_those_files(cli):
    """Here it is `advance`, given nothing but plain arrays, and lines between their times."""
    cli(*command("heating"), "hydra.run.dir=run")
    start, forcing = (dict(np.load(f"run/{name}.npz")) for name in ("start", "forcing"))
    names = "ri", "re", "pe", "lx", "walls", "wall_density"
    assert np.allclose(start["base_flow"], 1 - start["y"] ** 2)
    problem = torchmix.Problem(
        **{name: start[name].item() for name in names},
        **{"control": "heating", "base_state": "run/start.npz", "nx": 12, "ny": 16, "delta": 0.3},
        forcing_k=4.5,
    )
    flow, walls = problem.start(), np.stack([forcing["rho_bottom"], forcing["rho_top"]], 1)
    numbers = [float(flow.nusselt())]
    for gap, action in zip(np.diff(forcing["t"]), walls[1:], strict=True):
        numbers.append(float((flow := problem.advance(flow, gap, action[None])).nusselt()))
    assert flow.t == pytest.approx(start["horizon"]) and not walls[0].any()
    assert abs(flow.samples().rho.numpy() - np.load("run/final.npz")["rho"]).max() < 1e-8
    mean = torch.trapezoid(torch.tensor(numbers)) / len(walls[1:])
    assert float(mean) == pytest.approx(start["J"], rel=1e-3)


@pytest.mark.slow
def test_a_run_has_its_figures(cli):
    text = cli(*command(figures="true", nx=16, ny=32), "hydra.run.dir=run").text
    assert "with the policy" in text and "Warning" not in text
    assert {"training.png", "episode.png", "snapshots.png", "forcing.png", "movie.gif"} <= {
        path.name for path in Path("run").iterdir()
    }


@pytest.mark.filterwarnings("ignore:The run is under")
def test_a_run_has_its_curves_and_its_policy(cli):
    cli(*command(action_limit=0.4, k0=0.02), "hydra.run.dir=run")
    assert [step for step, _ in scalars("run")["1_training/J"]] == [1, 2, 3]
    run = torchmix.load("run")
    start = Starts().draw(run.episodes.problem, [0, 1])
    assert isinstance(run.policy, torch.nn.Module)
    for policy, name in ((run.policy, "J"), (None, "J_uncontrolled")):
        assert float(run.episodes.run(policy, start).mean()) == run.summary[name]
    cli(*command(action_limit=0.4, k0=0.02, updates=0), "init=run", "hydra.run.dir=again")
    assert summary("again")["J"] == run.summary["J"]
    assert "does not fit" in cli(*command(policy_width=3), "init=run", ok=False).text


def test_your_own_policy_resumes_bit_for_bit(cli, monkeypatch):
    layers = (
        "{_target_:torch.nn.Dropout},{_target_:torch.nn.LazyConv1d,out_channels:2,kernel_size:1}"
    )
    own = f"policy={{_target_:torch.nn.Sequential,_args_:[{layers}]}}"
    cli(*command(), own, "hydra.run.dir=whole")
    whole = Training.run

    def stopped(training):
        yield next(whole(training))  # within an episode
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Training, "run", stopped)
        patch.setattr("torchmix.tasks.run._SAVING", float("inf"))
        cli(*command(), own, "hydra.run.dir=parts", ok=False)
    assert len(torch.load("parts/checkpoint.pt")["loop"]["history"]) == 1
    cli("resume=parts")
    for name in ("training.csv", "episodes.csv"):
        assert Path("parts", name).read_text() == Path("whole", name).read_text()
    with pytest.raises(torchmix.InputError, match="your own policy"):
        _ = torchmix.load("parts").policy
    module = torch.nn.Sequential(torch.nn.Dropout(), torch.nn.Conv1d(12, 2, 1))
    weight = torchmix.load("parts", policy=module).policy[1].weight
    assert np.array_equal(weight.detach(), np.load("whole/policy.npz")["policy.1.weight"])


@pytest.mark.slow
def test_a_sweep_has_a_report(cli):
    cli("-m", *command(updates="0,1", test_starts=1), "hydra.sweep.dir=sweep")
    cli("task=report", "sweep=sweep")
    idle, trained = csv.DictReader(Path("sweep/report/runs.csv").read_text().splitlines())
    assert float(idle["J"]) == pytest.approx(float(trained["J_uncontrolled"]), rel=1e-12)
    assert Path("sweep/report/policies.png").is_file()


def test_it_needs_a_forcing(cli):
    assert "control=wall" in cli("task=feedback", ok=False).text


def test_torchrun_is_refused(cli, monkeypatch):
    monkeypatch.setattr("torchmix.cli.job.team", Mock(wraps=team, size=lambda: 2))
    assert "torchrun splits only" in cli(*command(), ok=False).text


@pytest.mark.parametrize("preset", ["convection", "mixing"])
def test_the_presets_are_valid(preset):
    settings = Settings(**yaml.safe_load((PRESETS / f"{preset}.yaml").read_text()))
    episodes = Feedback.among(vars(settings)).episodes(settings.problem())
    assert episodes.commands == {"convection": (1, 12), "mixing": (2, 8)}[preset]


@pytest.mark.slow
def test_convection_is_weakened_more_than_by_fluidgyms_best(cli):
    cli("preset=convection", "threads=1", "figures=false", "test_starts=2", "hydra.run.dir=run")
    found, start = summary("run"), np.load("run/start.npz")
    assert found["J"] < 3.87 and found["J_confirmed"]
    assert found["J_uncontrolled"] == pytest.approx(4.933, rel=0.01)  # steady, with four rolls
    assert abs(np.fft.rfft(start["v"])).sum(0).argmax() == 2
    # Cutting the heaters' short waves can add 0.7% to their greatest value.
    assert abs(np.load("run/forcing.npz")["rho_bottom"]).max() < 0.75 * 1.01
