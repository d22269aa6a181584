"""Episodes, the default policy and its training, from Python."""

import pytest
import torch
from helpers import relative, small

import torchmix
from torchmix import InputError, Objective
from torchmix.feedback.policy import Shared
from torchmix.feedback.training import Feedback, Training

pytestmark = pytest.mark.filterwarnings("ignore:The run is under", "ignore:A finer grid")
DEVICES = {"sensors": 4, "actuators": 4, "sensors_z": 2, "actuators_z": 2, "action_interval": 0.4}
BRIEF = DEVICES | {"batch": 2, "test_starts": 2, "policy_width": 4}


def forced(objective="mixnorm", **keys):
    usual = {"control": "force", "forcing_k": 4.5, "nx": 12, "ny": 12, "horizon": 0.8}
    return small(objective, **usual | keys)


def randomised(policy):
    generator = torch.Generator().manual_seed(0)
    for weight in policy.parameters():
        weight.data = 0.2 * torch.randn(weight.shape, generator=generator, dtype=weight.dtype)
    return policy


@pytest.mark.parametrize(
    "readings, commands, moves",
    [((2, 12), (1, 6), (2, 1)), ((2, 6), (2, 4), (3, 2)), ((2, 3, 8), (2, 3, 4), (2, 1))],
)
@pytest.mark.parametrize("reach", [None, 1])
def test_the_policy_shares_its_weights(readings, commands, moves, reach):
    policy = Shared(readings, commands, torch.ones(2), 5, reach).double()
    seen = torch.randn(3, *readings, dtype=torch.float64)
    assert not policy(seen).any()
    given = randomised(policy)(seen).detach()
    assert given.shape == (3, *commands) and given.std(-1).min() > 1e-3
    assert relative(policy(seen.roll(moves[0], -1)).detach(), given.roll(moves[1], -1)) < 1e-12
    if len(readings) > 2:
        assert relative(policy(seen.roll(1, -2)).detach(), given.roll(1, -2)) < 1e-12


@pytest.mark.parametrize("places", [(6,), (3, 4)])
def test_only_a_placed_policy_can_break_a_symmetry(places):
    for placed in (False, True):
        policy = randomised(Shared((2, *places), (1, *places), torch.ones(2), 5, None, placed))
        given = policy.double()(torch.ones(1, 2, *places))[0, 0]
        assert [bool(given.std(n).min() > 1e-6) for n in range(len(places))] == [placed] * len(
            places
        )


def test_reach_limits_what_an_actuator_sees():
    policy = randomised(Shared((1, 16), (1, 8), torch.ones(1), 5, 1).double())
    seen = torch.randn(1, 1, 16, dtype=torch.float64, requires_grad=True)
    policy(seen)[0, 0, 3].backward()
    assert (seen.grad.abs() > 1e-12).flatten().nonzero().flatten().tolist() == list(range(4, 10))


@pytest.mark.parametrize("objective", ["mixnorm", "background", "energy"])
def test_an_uncontrolled_episode_has_the_problems_cost(objective):
    """The grid resolves the given density, and the step a running cost, whose rule restarts."""
    keys = Feedback(**DEVICES)
    episodes = keys.episodes(problem := forced(objective, ny=32, dt=0.02))
    start = keys.draw(problem, [0, 1])
    plain = problem.on_same_grid(base_state=start[1])
    assert relative(episodes.run(None, start)[1], plain(None)) < 1e-6


def test_train_takes_the_energy_of_the_starts():
    found = torchmix.train(forced("energy"), **BRIEF, updates=0, k0=0.003)
    start = Feedback().draw(found.episodes.problem, [0])
    assert float(start.kinetic_energy()) == pytest.approx(0.003)


def test_a_window_has_the_gradient_of_its_loss():
    problem = forced(Objective(terminal=lambda f: f.sobolev(1), running=lambda f: f.dissipation()))
    training = Training(problem, keys := Feedback(**BRIEF, long_waves=0.01, policy_clock=True), 0)
    start, weight = keys.draw(problem, [0]), randomised(training.policy).direct.weight
    (slope,) = torch.autograd.grad(training._window(start, start, 2)[2], weight)
    first, losses = weight.data.clone(), []
    for step in (1e-5, -1e-5):
        weight.data = first + step * slope / slope.norm()
        losses.append(training._window(start, start, 2)[2].item())
    assert (losses[0] - losses[1]) / 2e-5 == pytest.approx(float(slope.norm()), rel=1e-5)


@pytest.mark.parametrize(
    "keys",
    [
        {"objective": "energy"},
        {"objective": "energy", "sense": "min", "lz": 2.0, "nz": 4},
        {"objective": "variance", "control": "heating", "wall_density": "fixed"},
    ],
    ids=["max", "min in 3D", "terminal"],
)
def test_training_improves_the_objective(keys):
    found = torchmix.train(problem := forced(**keys), **BRIEF, updates=6, window=1)
    assert (found.J_uncontrolled < found.J) == problem.objective.maximise
    assert abs(found.J / found.J_uncontrolled - 1) > 1e-3 and len(found.history) == 6


@pytest.mark.filterwarnings("ignore:The policy does worse")
def test_your_own_module_is_trained_as_a_copy():
    own = torch.nn.Conv1d(12, 4, 1)
    before, state = own.weight.clone(), torch.get_rng_state()
    found = torchmix.train(forced("energy"), **BRIEF, updates=2, policy=own, training_grid=0.7)
    assert own.weight.equal(before) and not found.policy.weight.float().equal(before)
    assert torch.get_rng_state().equal(state)


@pytest.mark.filterwarnings("ignore:nx is too small")
def test_a_grid_that_is_too_coarse_is_found_out():
    with pytest.warns(UserWarning, match="finer grid does not confirm"):
        found = torchmix.train(forced("dissipation", nx=4, ny=8, re=500), **BRIEF, updates=2)
    assert not found.confirmed


@pytest.mark.parametrize(
    "keys, said",
    [
        ({"windows": 3}, "window"),
        ({"policy": torch.nn.Linear(3, 3)}, r"readings of shape \(12, 4\)"),
        ({"policy": torch.nn.Linear(4, 4)}, r"batch of \(4, 4\)"),
        ({"policy": torch.nn.Conv1d(12, 4, 1).requires_grad_(False)}, "updates=0"),
        ({"policy": {"_target_": "torch.nn.Linear"}}, "module"),
        ({"training_grid": 2}, "at most 1"),
    ],
)
def test_refusals(keys, said):
    with pytest.raises(InputError, match=said):
        torchmix.train(forced(), **BRIEF | keys)


@pytest.mark.filterwarnings("error:The run is under")
def test_a_training_grid_that_is_coarse_on_purpose_gives_no_warning():
    keys = Feedback(**BRIEF, updates=1, training_grid=0.5, spin_up=2)
    training = Training(forced(nx=16, ny=16), keys, 0)
    assert len(list(training.run())) == 1
    with pytest.warns(UserWarning, match="under-resolved"):
        keys.draw(training.training_episodes.problem, [0])
