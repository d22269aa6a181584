"""Many sensors, actuators, flows or actions; and times that the actions do not divide."""

import itertools
import math
import warnings

import pytest
import torch
from helpers import relative, small
from largest import largest_tensor

import torchmix
from torchmix.feedback.policy import Shared
from torchmix.feedback.training import Feedback, Training

FLOW = {"control": "force", "forcing_k": 3, "forcing_modes": 1, "nx": 8, "ny": 12}


@pytest.mark.parametrize(("places", "reach"), [((7,), None), ((7,), 2), ((4, 5), 1)])
def test_each_actuator_applies_the_network_to_its_neighbours(places, reach):
    """The weights in policy.npz rely on this order of the policy's inputs."""
    torch.manual_seed(0)
    policy = Shared((2, *places), (3, *places), torch.ones(2), 5, reach).double()
    for weight in policy.parameters():
        torch.nn.init.normal_(weight)
    readings, axes = torch.randn(2, 2, *places).double(), tuple(range(-len(places), 0))
    shifts = [range(n) if reach is None else range(-reach, reach + 1) for n in places]
    seen = torch.cat([readings.roll(s, axes) for s in itertools.product(*shifts)], 1).movedim(1, -1)
    expected = policy.last(policy.hidden(seen)) + policy.direct(seen)
    assert relative(policy(readings).detach(), expected.movedim(-1, 1).detach()) < 1e-13


@pytest.mark.parametrize("sensors", [5, 6, 12])
def test_readings_are_interpolated_to_the_actuators(sensors):
    policy = Shared((1, sensors), (1, 12), torch.ones(1), 1, 0).double()
    torch.nn.init.ones_(policy.direct.weight)
    given, wanted = ((torch.arange(n).double() + 0.5) * 4 * math.pi / n for n in (sensors, 12))
    assert relative(policy(given.add(1).sin()[None, None]).detach(), wanted.add(1).sin()) < 1e-13


def test_many_sensors_and_actuators_need_no_square_matrix():
    keys = Feedback(sensors=4000, actuators=4096, policy_width=4)
    with largest_tensor() as largest:
        episodes = keys.episodes(small(**FLOW))
        episodes.act(keys.new_policy(episodes, 0), episodes.problem.start())
    assert largest.size < 200 * 4096


@pytest.mark.parametrize(
    ("flow", "keys", "said"),
    [
        ({"nx": 512, "ny": 256}, {"batch": 4096}, "batch=4096"),
        ({"nx": 512, "ny": 256}, {"test_starts": 1024}, "test_starts=1024"),
        ({"lz": 2, "nz": 8}, {"sensors": 4096, "sensors_z": 4096}, "sensors_z=4096"),
    ],
)
def test_a_count_that_cannot_fit_is_refused(monkeypatch, flow, keys, said):
    monkeypatch.setattr("torchmix.support.machine.memory_gb", lambda: 16.0)
    with pytest.raises(torchmix.InputError, match=f"{said}.* GB of memory"):
        torchmix.train(small(**FLOW | flow), **keys)


def test_an_episode_too_long_to_write_is_refused_at_the_start(cli, monkeypatch):
    monkeypatch.setattr("torchmix.support.machine.memory_gb", lambda: 16.0)
    text = cli("task=feedback", "control=force", "action_interval=1e-4", ok=False).text
    assert "With action_interval=0.0001" in text and "Running in" not in text


def test_a_time_that_the_actions_change_is_named():
    problem = small(**FLOW)
    with pytest.warns(UserWarning) as said:
        training = Training(problem, Feedback(action_interval=0.3, training_horizon=0.6), 0)
    interval, ending = (str(warning.message) for warning in said)
    assert training.episodes.interval == 0.25
    assert "action_interval=0.3" in interval and "0.25 apart" in interval
    assert "training_horizon=0.6" in ending and "t = 0.75" in ending
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        Training(problem, Feedback(action_interval=0.1, training_horizon=0.3), 0)


def test_a_run_records_the_interval_that_it_used(cli):
    keys = FLOW | {"horizon": 0.2, "action_interval": 0.15, "updates": 0, "test_starts": 1}
    words = "task=feedback", "lx=3", "figures=false", "hydra.run.dir=run"
    assert "0.1 apart" in cli(*words, *(f"{key}={value}" for key, value in keys.items())).text
    assert torchmix.load("run").summary["settings"]["action_interval"] == 0.1
