"""Opening a finished run from Python."""

import pytest
import user_code
from helpers import DATA, QUICK

import torchmix


@pytest.mark.parametrize(
    "words",
    ["objective=energy wavenumber=2 dt=0.07", "scheme=staggered dtype=float32", "dt=null k0=0.04"],
)
def test_a_run_gives_its_own_cost(cli, words):
    cli(*QUICK, *words.split(), "max_iters=2", "hydra.run.dir=run")
    cli(*QUICK, *words.split(), "task=simulate", "init=run", "k0=0.001", "hydra.run.dir=again")
    for run in map(torchmix.load, ("run", "again")):
        assert float(run.problem(run.control)) == pytest.approx(run.summary["J"], rel=2e-6)
        assert run.series["V"][-1] == run.summary["V_end"]


def test_a_released_run_opens():
    run = torchmix.load(DATA / "format_1/run")
    assert float(run.problem(run.control)) == pytest.approx(run.summary["J"], rel=1e-8)


def test_your_own_code_is_passed_in_and_never_run_unasked(cli):
    cli(*QUICK, "objective._target_=user_code.upper_half", "max_iters=1", "hydra.run.dir=run")
    with pytest.raises(torchmix.InputError, match=r"load\(folder, objective="):
        _ = torchmix.load("run").problem
    run = torchmix.load("run", objective=user_code.upper_half())
    assert float(run.problem(run.control)) == pytest.approx(run.summary["J"], rel=1e-8)


def test_a_folder_that_is_no_finished_run_is_named(tmp_path):
    with pytest.raises(torchmix.InputError, match="resume="):
        torchmix.load(tmp_path)


FORCED = "forcing_modes=2 forcing_k=5 dt=0.05"


@pytest.mark.parametrize(
    "words",
    [
        "task=gradcheck",
        f"task=gradcheck control=force {FORCED}",
        f"task=continuation follow=horizon through=[0.5,1] control=wall {FORCED} tol=0.1 t_end=0.5",
        f"control=force {FORCED} max_power=1e-6 max_iters=1",
    ],
)
def test_every_task_gives_its_own_cost(cli, words):
    assert (
        "projection onto"
        not in cli(*QUICK, *words.split(), "hydra.run.dir=a")
        .text.partition("Warning")[2]
        .partition("\n")[0]
    )
    run = torchmix.load("a")
    assert float(run.problem(run.control)) == pytest.approx(run.summary["J"], rel=1e-8)
    if "max_power" in words:
        assert run.summary["power_multiplier"] is None
        text = cli(*QUICK, *words.split(), "task=simulate", "init=a").text
        assert "max_power is unused with task=simulate" in text


def test_a_step_that_is_halved_for_the_cost_alone_is_recorded(cli):
    words = "nx=32 ny=32 horizon=2 delta=0.15 wavenumber=2 base_flow=couette interface=0.3"
    words = [*words.split(), "t_end=0.2", "figures=false"]
    cli(*words, "max_iters=12", "hydra.run.dir=a")
    cli(*words, "task=simulate", "init=a", "hydra.run.dir=b")
    run = torchmix.load("b")
    assert float(run.problem(run.control)) == pytest.approx(run.summary["J"], rel=1e-8)


def test_a_stability_run_opens_whatever_its_control(cli):
    cli(*QUICK, "task=stability", "control=wall", "hydra.run.dir=a")
    run = torchmix.load("a")
    assert float(run.control.square().sum() / 2) == pytest.approx(0.01, rel=1e-6)
