"""The steps of "Add a control" in docs/contributing.md, followed for a toy."""

import pytest
from helpers import QUICK, gradient, small, summary, taylor_slopes

import torchmix
from torchmix.controls import CONTROLS
from torchmix.controls.force import BodyForce


class Pulse(BodyForce):
    """A force that stops half way to the horizon."""

    @property
    def end(self):
        return min(super().end, self.physics.horizon / 2)


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(CONTROLS, "pulse", Pulse)


def test_it_acts_as_it_says():
    problem = small(control="pulse")
    series = torchmix.simulate(problem, problem.random_control(), 1.0, check_step=False).series
    t, power = series["t"], series["input_power"]
    assert power[(t > 0) & (t < 0.5)].all() and not power[t > 0.5].any()


def test_its_gradient_is_exact():
    problem = small(control="pulse")
    point, direction = (problem.random_control(seed).detach() for seed in (0, 1))
    slope = (gradient(problem, point) * direction).sum()
    assert taylor_slopes(problem, point, direction, slope, (1e-1, 1e-2)) == pytest.approx(
        2, abs=0.1
    )


@pytest.mark.filterwarnings("ignore:Not converged")
def test_it_is_optimised():
    problem = small(control="pulse")
    guess = problem.random_control().detach()
    assert problem(guess) > torchmix.optimise(problem, init=guess, max_iters=3).J


def test_the_command_takes_it(cli):
    cli(*QUICK, "control=pulse", "max_iters=2", "hydra.run.dir=run")
    run = torchmix.load("run")
    assert run.problem(run.control).item() == pytest.approx(summary("run")["J"], rel=1e-6)
