"""A smooth 3D simulation takes a rougher grid than the default, and no other does."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch

import torchmix
from torchmix.tasks import simulate
from torchmix.tasks.settings import Settings

GENTLE = {"base_flow": "couette", "density": "linear", "re": 50, "pe": 50, "k0": 0.01}
GENTLE |= {"lx": 3.0, "lz": 3.0, "horizon": 1.0}
WAVE = 2 * math.pi / 3


def swirl(size=0.1, ripple=0.0, waves=1):
    """A flow that does not vary along z, and a ripple that does."""

    def velocity(x, y, z):
        wall = (1 - y**2) ** 4
        return ripple * wall * torch.sin(waves * WAVE * z), 0 * y, size * wall * torch.sin(WAVE * x)

    return velocity


def is_spared(velocity, **changes):
    settings = Settings(task="simulate", t_end=1.0, **GENTLE | changes)
    problem = settings.problem()
    return simulate.sufficient(settings, problem, problem.control_from(velocity))[0] is not problem


@pytest.mark.filterwarnings("ignore:No value for")
def test_a_smooth_flow_gives_the_default_grids_numbers_on_fewer_modes(cli):
    problem = torchmix.Problem(**GENTLE)
    control = problem.control_from(swirl(ripple=0.1))
    problem.space.write(Path("field.npz"), control)
    words = (f"{key}={value}" for key, value in GENTLE.items())
    said = cli(
        "task=simulate", "init=field.npz", "t_end=1", "figures=false", *words, "hydra.run.dir=out"
    ).text
    run, full = torchmix.load("out"), torchmix.simulate(problem, control, 1.0).series
    assert run.problem.grid.nx < problem.grid.nx and f"{run.problem.grid} modes resolve it" in said
    assert np.array_equal(run.series["t"], full["t"])
    for name in ("K", "K_3d", "variance", "mixnorm_sq", "dissipation"):
        assert run.series[name] == pytest.approx(full[name], rel=1e-5)  # the tails are under 2e-6
    assert float(run.problem(run.control)) == pytest.approx(run.summary["J"], rel=1e-9)


def test_fine_detail_or_a_given_resolution_keeps_the_grid():
    assert is_spared(swirl(ripple=1e-7))
    assert not is_spared(swirl(ripple=1e-7, waves=9))  # lost at once, though K would not show it
    assert not is_spared(swirl(ripple=1e-7, waves=7))  # in the tail
    for changes in ({"density": "erf"}, {"dt": 0.1}, {"ny": 40}):
        assert not is_spared(swirl(ripple=1e-7), **changes)
