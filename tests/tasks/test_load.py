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
