"""The least size of control that reaches a target."""

import copy
import math
from dataclasses import replace

import pytest
import torch
from helpers import small

import torchmix
from torchmix.dal.options import Options
from torchmix.dal.threshold import Threshold

pytestmark = pytest.mark.filterwarnings("ignore:The run is under-resolved")
TINY = {"nx": 8, "ny": 12, "horizon": 0.5}
SCOUTED = {"lz": 3.0, "nx": 18, "ny": 20, "nz": 18, "horizon": 0.2, "dtype": "float32"}


def searched(problem, target, **options):
    search = Threshold(problem, Options(**options), target)
    for _ in search.run():
        pass
    assert search.finished
    return search


@pytest.mark.parametrize(
    ("keys", "key", "size", "guess"),
    [
        ({}, "k0", 0.02, 0.008),
        ({"objective": "energy"}, "k0", 1e-4, 0.01),
        ({"sense": "max", "control": "state"}, "k0", 0.02, 0.01),
        ({"control": "force", "forcing_modes": 1}, "forcing_rms", 0.1, 0.3),
    ],
)
def test_it_finds_the_size_whose_optimum_is_the_target(keys, key, size, guess):
    target = torchmix.optimise(small(**TINY, **keys, **{key: size})).J
    search = searched(small(**TINY, **keys, **{key: guess}), target)
    low, high, result = search.failed.size, search.least.size, search.result()
    assert 0.999 * low < size < 1.001 * high and high < 1.01 * low
    assert sum(trial.iterations > 3 for trial in search.trials) <= 3
    assert result.converged and float(result.problem(result.control).detach()) == pytest.approx(
        result.J
    )
    assert getattr(result.problem.physics, key) == high


@pytest.mark.parametrize(
    ("keys", "key"),
    [
        ({"objective": "gain", "horizon": 2}, "k0"),
        ({"control": "wall", "forcing_modes": 1, "forcing_k": 3, "dt": 0.05}, "forcing_rms"),
    ],
)
def test_the_slope_is_that_of_the_optimum(keys, key):
    problem = small(**TINY | keys, **{key: 0.05})
    search = Threshold(problem, Options(tol=1e-8), 1e3 if key == "k0" else 0)
    next(_ for _ in search.run() if search.trials and search.trials[-1].aim == "reach")
    trial = search.trials[-1]
    up, down = (
        torchmix.optimise(
            problem.replace(**{key: 0.05 * math.exp(h)}), init=trial.control, tol=1e-8
        ).J
        for h in (0.01, -0.01)
    )
    assert trial.slope == pytest.approx((up - down) / 0.02, rel=2e-3)


def test_a_jump_is_bracketed_without_converging_each_size():
    """J is K(T) with a step added, so it jumps at the size whose optimum has K(T) = 0.004."""

    def jumping(flow):
        energy = flow.kinetic_energy()
        return energy + (energy > 0.004)

    best = torchmix.optimise(small(lambda flow: flow.kinetic_energy(), sense="max", **TINY)).J
    search = searched(small(jumping, sense="max", **TINY), 0.5)
    low, high = search.failed.size, search.least.size
    assert 0.998 * low < 0.01 * 0.004 / best < 1.002 * high and high < 1.01 * low
    assert all(trial.converged for trial in search.trials if not trial.reached)
    assert not search.trials[0].converged


def test_a_failure_on_a_poorer_branch_is_overturned():
    problem = small("energy", **TINY)
    search = searched(problem, 0.004)
    size, failed = search.least.size, search.failed
    poor = replace(failed, size=1.2 * size, J=0.5 * failed.J, slope=0.5 * failed.slope)
    lucky = replace(search.least, size=1.21 * size, aim="reach", parent=None)
    search.trials = [poor, lucky]
    list(search.run())
    assert search.least.size == pytest.approx(size, rel=0.01)


def test_a_scout_leaves_little_to_do_on_the_full_grid():
    problem = small("energy", **SCOUTED)
    target = torchmix.optimise(problem.replace(k0=0.003)).J
    search = searched(problem, target)
    assert search.scout.problem.grid.sizes == {"nx": 12, "ny": 16, "nz": 12}
    assert search.least.size == pytest.approx(0.003, rel=0.015)
    assert search.least.size < 1.01 * search.failed.size
    assert all(trial.size == pytest.approx(0.003, rel=0.04) for trial in search.trials)
    result = search.result()
    assert result.problem.grid == problem.grid and result.gradients > search.scout.gradients
    assert float(result.problem(result.control).detach()) >= target


def test_a_scout_that_was_misled_is_ignored():
    problem = small("energy", **SCOUTED)
    search = Threshold(problem, Options(tol=1e-2), 0.004)
    search.scout.target = 0.0004
    list(search.run())
    assert search.finished and search.trials[0].size == problem.physics.k0
    assert 0.004 <= search.least.J < 0.0041


def test_a_search_stopped_while_scouting_has_a_field_but_no_threshold():
    problem = small("energy", **SCOUTED)
    search = Threshold(problem, Options(max_iters=1), 1.0)
    list(search.run())
    result = search.result()
    assert not search.finished and search.least is None and result.problem.grid == problem.grid
    assert float(result.problem(result.control).detach()) == pytest.approx(result.J)
    assert pytest.approx(search.history[-1]["J"], rel=0.02) == result.J


@pytest.mark.parametrize("keys", [TINY, SCOUTED])
def test_it_resumes_from_every_iteration(keys):
    problem = small(**keys)
    target = torchmix.optimise(problem.replace(k0=0.02)).J
    whole, state = searched(problem, target, tol=1e-3), None
    for _ in range(len(whole.history) + 1):
        search = Threshold(problem, Options(tol=1e-3), target)
        if state:
            search.load_state_dict(state)
        next(search.run(), None)
        state = copy.deepcopy(search.state_dict())
    assert search.finished and search.history == whole.history
    assert torch.equal(search.least.control, whole.least.control)


def test_a_very_small_threshold_is_bracketed():
    """The flow is linear, so the best energy is in proportion to k0."""
    problem = small("energy", **TINY, k0=1e-10)
    search = searched(problem, 1e-4 * torchmix.optimise(problem).J)
    assert not search.needs_no_control and not search.below_floor
    assert 0.999 * search.failed.size < 1e-14 < 1.001 * search.least.size < 1.02e-14
