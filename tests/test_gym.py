"""The Gymnasium environments."""

import copy
import math
import subprocess
import sys

import numpy as np
import pytest
import torch
from helpers import SMALL

import torchmix

gymnasium = pytest.importorskip("gymnasium")
pytestmark = pytest.mark.filterwarnings("ignore:The run is under-resolved")
CONVECTION, CHANNEL = "torchmix.gym:Convection-v0", "torchmix.gym:Channel-v0"
SHORT = {"nx": 16, "ny": 16, "horizon": 4, "spin_up": 2}


def played(env, actions):
    return [env.step(action) for action in actions]


def same(a, b):
    if isinstance(a, dict):
        return a.keys() == b.keys() and all(same(a[name], b[name]) for name in a)
    if isinstance(a, tuple):
        return all(same(*pair) for pair in zip(a, b, strict=True))
    return np.shape(a) == np.shape(b) and np.allclose(a, b, 1e-6, 1e-9)


@pytest.mark.filterwarnings("error")
def test_gymnasiums_own_check():
    from gymnasium.utils.env_checker import check_env

    check_env(gymnasium.make(CONVECTION).unwrapped)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"objective": "energy", "control": "force", "dtype": "float32"},
        {"objective": "background", "sense": "min", "lz": 2.0, "nz": 6, "policy_clock": True},
    ],
)
def test_the_mean_reward_is_the_objective(keys):
    env = gymnasium.make(CHANNEL, **SMALL, **keys, render_mode="rgb_array")
    env.reset(seed=0)
    problem, start = env.unwrapped.problem, env.unwrapped.flow
    env.action_space.seed(0)
    steps = played(env, [action := env.action_space.sample()] * 2)
    _, rewards, terminated, truncated, infos = zip(*steps, strict=True)
    final, objective = problem.objective.terminal, problem.objective
    assert (terminated, truncated) == ((False, bool(final)), (False, not final))
    assert steps[-1][0] in env.observation_space and env.render().shape == (320, 480, 3)
    episodes = env.unwrapped._game.episodes
    cost = float(episodes.run(lambda _: torch.tensor(action).view(1, *episodes.commands), start))
    assert infos == ({}, {"J": pytest.approx(cost, rel=1e-5)})
    gain = cost - (float(final(start)) if final and not objective.from_start else 0)
    assert np.mean(rewards) == pytest.approx(gain if objective.maximise else -gain, rel=1e-5)


def test_the_reward_of_convection_is_minus_nu():
    env = gymnasium.make(CONVECTION, **SHORT, render_mode="rgb_array").unwrapped
    env.reset(seed=0)
    flows = [env.flow]
    for _ in range(20):
        flows.append(env.problem.advance(flows[-1], 0.1))
    numbers = torch.cat([flow.nusselt() for flow in flows])
    mean = float(torch.trapezoid(numbers)) / 20
    assert env.step(np.zeros(6))[1] == pytest.approx(-mean, rel=1e-3)
    assert env.render()[-1].mean() > env.render()[0].mean()  # the hot wall, below, is the brighter


def test_the_batch_is_gymnasiums_own_vector_of_single_flows():
    ours, theirs = (
        gymnasium.make_vec(CONVECTION, 2, mode, **SHORT, dtype="float64") for mode in (None, "sync")
    )
    assert same(first := ours.reset(seed=3), theirs.reset(seed=3)) and len(ours.flow) == 2
    ours.action_space.seed(0)
    actions = [ours.action_space.sample() for _ in range(4)]
    steps = played(ours, actions)
    assert all(map(same, steps, played(theirs, actions)))
    assert [step[3].all() for step in steps] == [False, True, False, False]
    assert not same(steps[2][0], first[0]) and same(ours.reset(seed=[3, 4]), first)
    assert same(ours.reset(options={"start": first[1]["start"][::-1]})[0], first[0][::-1])
    with pytest.raises(torchmix.InputError, match="reset_mask"):
        ours.reset(options={"reset_mask": np.array([True, False])})


@pytest.mark.parametrize(("limit", "objective"), [(1, "nusselt"), (2, "variance"), (5, "nusselt")])
def test_a_step_limit_is_that_of_gymnasiums_own_vector(limit, objective):
    keys = SHORT | {"max_episode_steps": limit, "objective": objective, "spin_up": 0}
    ours, theirs = (gymnasium.make_vec(CONVECTION, 2, mode, **keys) for mode in (None, "sync"))
    ours.reset(seed=0), theirs.reset(seed=0)
    steps = played(ours, actions := np.zeros((3, 2, 6), "f4"))
    assert all(map(same, steps, played(theirs, actions)))
    assert steps[min(limit, 2) - 1][3].all()


def test_the_seeds_of_a_batch():
    envs = gymnasium.make_vec(CONVECTION, 2, **SHORT | {"spin_up": 0})

    def starts(**keys):
        return envs.reset(**keys)[1]["start"].tolist()

    assert starts() == starts(seed=envs.np_random_seed)
    first, second = starts(seed=np.int64(5)), starts()
    assert envs.np_random_seed == 5 and first != second
    assert starts(seed=5) == first and starts(seed=[None, 6]) == [second[0], first[1]]
    assert starts(seed=[6, 5]) == first[::-1] and envs.np_random_seed == 6
    envs.np_random = np.random.default_rng(5)
    chosen, envs.np_random = starts(), np.random.default_rng(5)
    assert chosen == starts() and chosen[0] == first[0]
    for seed in (-1, 0.5, [1, 2, 3]):
        with pytest.raises(torchmix.InputError, match="seed"):
            envs.reset(seed=seed)


@pytest.mark.parametrize("keys", [{}, {"base_state": "final.npz"}])
@pytest.mark.parametrize("make", [gymnasium.make, gymnasium.make_vec])
def test_an_unknown_keyword_is_the_type_error_that_torchrl_expects(make, keys):
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'"):
        make(CONVECTION, frameskip=1, **keys)


def test_bad_actions_lose_nothing():
    env = gymnasium.make(CONVECTION, **SHORT).unwrapped
    action = np.array([1, -1, 0.5, 0, -0.5, 0])
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(action)
    env.reset(seed=0)
    twin = copy.deepcopy(env)
    for bad, said in (
        (action + math.nan, "NaN"),
        (action + math.inf, "NaN"),
        (action[1:], "shape"),
    ):
        with pytest.raises(torchmix.InputError, match=said):
            env.step(bad)
    assert all(map(same, played(env, [100 * action] * 2), played(twin, [action] * 2)))
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(action)


@pytest.mark.parametrize(
    "keys, said", [({"sensor": 3}, "sensors"), ({"control": "initial"}, "cannot act")]
)
def test_refusals(keys, said):
    with pytest.raises(torchmix.InputError, match=said):
        gymnasium.make(CHANNEL, **SMALL, **keys)


@pytest.mark.slow
def test_gymnasium_is_optional():
    code = "import sys; sys.modules['gymnasium'] = None; import torchmix; print(1, flush=True)"
    done = subprocess.run(
        [sys.executable, "-c", f"{code}; import torchmix.gym"], capture_output=True
    )
    assert done.stdout.strip() == b"1" and b"pip install '.[gym]'" in done.stderr


def test_a_batch_that_cannot_fit_is_refused():
    with pytest.raises(torchmix.InputError, match=r"num_envs=1e\+09.*GB"):
        gymnasium.make_vec("torchmix.gym:Convection-v0", 10**9, nx=16, ny=16)
