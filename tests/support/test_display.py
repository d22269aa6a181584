"""Every object that a user can get has a short repr."""

from functools import partial

import pytest
import torch
from helpers import DATA, small

import torchmix
from torchmix.dal.catalogue import Optimum


@pytest.mark.filterwarnings("ignore")
def test_reprs_are_short():
    weights, iterations = torch.linspace(0.5, -0.5, 200), []
    cost = partial(lambda weights, flow: weights[0] * flow.kinetic_energy(), weights)
    problem = small(cost, density=weights, nx=8, ny=12, horizon=0.2)
    result = torchmix.optimise(problem, max_iters=0, callback=iterations.append)
    evolution = torchmix.simulate(problem, result.control, 0.2)
    later = problem.replace(base_state=evolution.final)
    modes = torchmix.stability(problem)
    things = (
        *(problem, problem.physics, problem.objective, later, later.physics, problem.start()),
        *(result, iterations[0], Optimum(1.0, 0.0, "noise", result.control, problem), modes),
        *(evolution, evolution.final, evolution.snapshots([0.1]), problem.velocity(result.control)),
        torchmix.load(DATA / "format_1/run"),
    )
    for thing in things:
        assert len(repr(thing)) < 700 and "\n" not in repr(thing), repr(thing)
    assert "density=<tensor of shape (200,)>" in repr(problem.physics)
    assert f"u=<tensor of shape {tuple(evolution.final.u.shape)}>" in repr(evolution.final)
