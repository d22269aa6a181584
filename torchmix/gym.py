"""The episodes of feedback as Gymnasium environments. Importing this registers them."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchmix.feedback.devices import Actuators, Sensors
from torchmix.feedback.episodes import Episodes
from torchmix.feedback.starts import Starts
from torchmix.feedback.training import UNSEEN, advancing_bytes
from torchmix.importing.source import Source
from torchmix.plots import style
from torchmix.problem import Problem, problem_keys
from torchmix.schemes.snapshots import Camera
from torchmix.solver.stepping import SteppedFlow
from torchmix.support import checks, isolation, machine
from torchmix.support.checks import extra
from torchmix.support.errors import InputError, UnknownKeyError

if TYPE_CHECKING:
    import gymnasium
else:
    gymnasium = extra("gymnasium", "gym", "torchmix.gym")

CASES: dict[str, dict[str, Any]] = {
    "Channel-v0": {"control": "wall"},
    "Convection-v0": {
        "objective": "nusselt",
        "sense": "min",
        "base_flow": "rest",
        "density": "linear",
        "wall_density": "fixed",
        "ra": 1e4,
        "pr": 0.7,
        "lx": 4.0,
        "horizon": 80.0,
        "control": "heating",
        "actuators": 6,
        "actuator_walls": "bottom",
        "action_limit": 0.75,
        "zero_mean": True,
        "action_interval": 2.0,
        "sensors": 6,
        "sensor_heights": (-0.5, 0.5),
        "start_waves": 1,
        "spin_up": 30.0,
    },
}
_OWN = (*Sensors.keys(), *Actuators.keys(), *Starts.keys(), "policy_clock")
_READING = 1e6  # a bound that no flow reaches: Gymnasium warns of an infinite one
_PIXELS = 480  # along a frame's longer side
_METADATA = {"render_modes": ["rgb_array"], "render_fps": 10}


@isolation.eager_members
class _Game:
    """A batch of flows, whose episodes begin and end together.

    An episode ends at the horizon, or is truncated after `step_limit` actions if that is sooner.
    """

    def __init__(
        self, render_mode: str | None, keys: dict[str, Any], step_limit: float = math.inf
    ) -> None:
        if render_mode not in (None, "rgb_array"):
            raise InputError(f"render_mode={render_mode} is not known: give rgb_array or None.")
        known = [
            *_OWN,
            *problem_keys(),
            *(["forcing_times", *Source.keys()] if "base_state" in keys else []),
        ]
        UnknownKeyError.check("Environment", keys, known, "docs/keys.md lists its settings.")
        actuators, self._starts = Actuators.among(keys), Starts.among(keys)
        with actuators.naming_action_limit():
            own = actuators.suited({k: v for k, v in keys.items() if k not in _OWN})
            problem = Problem.quiet(**own)
        problem.warn(own, sines=False)
        clock = checks.flag("policy_clock", keys.get("policy_clock", False))
        self.episodes = episodes = Episodes(problem, Sensors.among(keys), actuators, clock)
        self.observations, self.actions = (
            gymnasium.spaces.Box(-bound, bound, (int(np.prod(shape)),), np.float32)
            for bound, shape in ((_READING, episodes.readings), (1, episodes.commands))
        )
        self._flows: list[SteppedFlow] = []  # the start, and the flow now
        self._taken, self._step_limit = 0, step_limit

    @property
    def flow(self) -> SteppedFlow:
        if not self._flows:
            raise gymnasium.error.ResetNeeded("There is no flow yet: call reset first.")
        return self._flows[1]

    @property
    def over(self) -> bool:
        return self._taken == min(self.episodes.length, self._step_limit)

    @torch.no_grad()
    def reset(self, generators: Sequence[np.random.Generator], options: Any) -> Any:
        """The observations and the info. Each generator picks a start, unless `options` do."""
        for name in (options or {}).keys() - {"start"}:
            raise InputError(f"reset has no option {name}: it takes start, and resets every flow.")
        seeds: Any = [each.integers(UNSEEN, 2**31) for each in generators]
        seeds = np.ravel((options or {}).get("start", seeds))
        if len(seeds) != len(generators):
            raise InputError(f"start needs a whole number for each of {len(generators)} flows.")
        start = self._starts.draw(self.episodes.problem, seeds.tolist())
        self._flows, self._taken = [start, start], 0
        self._integral = torch.zeros(len(start), dtype=torch.float64)
        self._cost = self._so_far(start, self._integral)
        return self._observed(), {"start": seeds}

    @torch.no_grad()
    def step(self, action: Any, leading: tuple[int, ...]) -> Any:
        """As Gymnasium's, for a batch. An error leaves the flows as they were."""
        episodes, flow, command = self.episodes, self.flow, checks.tensor("The action", action)
        problem, objective = episodes.problem, episodes.problem.objective
        if command.shape != (shape := (*leading, *self.actions.shape)):
            raise InputError(f"The action has shape {tuple(command.shape)}, but must have {shape}.")
        action = episodes.actuators.action(problem, command.reshape(-1, *episodes.commands))
        flow, part = episodes.step(flow, action, objective.running)
        cost = self._so_far(flow, integral := self._integral + part.cpu())
        reward = (cost - self._cost) * episodes.length * (1 if objective.maximise else -1)
        self._flows[1], self._integral, self._cost = flow, integral, cost
        self._taken += 1
        final = objective.terminal is not None  # a time mean could go on, and is merely cut short
        at_horizon = self._taken == episodes.length
        terminated = np.full(len(flow), at_horizon and final)
        truncated = np.full(
            len(flow), (at_horizon and not final) or self._taken == self._step_limit
        )
        info = {"J": cost.copy()} if at_horizon else {}
        return self._observed(), reward, terminated, truncated, info

    def _so_far(self, flow: SteppedFlow, integral: Tensor) -> Any:
        """J, if the episode ended at `flow`."""
        integral = integral.to(flow._state.device)
        return self.episodes.finite_total(self._flows[0], flow, integral).numpy()

    def _observed(self) -> Any:
        return self.episodes.read(self.flow).flatten(1).cpu().numpy().astype(np.float32)

    def frame(self, member: int) -> Any:
        """The density at z = 0, in colours that the start sets."""
        physics, camera = self.episodes.problem.physics, Camera(self.flow._scheme)
        first, now = (
            camera.take([(flow.t, flow._state)], member).side(physics.lx).fields["rho"][0]
            for flow in self._flows
        )
        scale = style.Scale.of_rho([first], physics.numbers.ri)
        sides = (_PIXELS * side / max(physics.lx, 2) for side in (physics.lx, 2))
        size = [2 * max(1, round(side / 2)) for side in sides]  # even, as video needs
        image = style.painted(style.shades(now[::-1], scale, size), style.palette(scale.colours))
        return np.array(image.convert("RGB"))


class _Played:
    _game: _Game

    @property
    def problem(self) -> Problem:
        return self._game.episodes.problem

    @property
    def flow(self) -> SteppedFlow:
        return self._game.flow


class Environment(_Played, gymnasium.Env):
    """One flow. It takes the keys of a `Problem`, and those of sensors, actuators and starts."""

    metadata = _METADATA

    def __init__(self, render_mode: str | None = None, **keys: Any) -> None:
        self._game, self.render_mode = _Game(render_mode, keys), render_mode
        self.observation_space, self.action_space = self._game.observations, self._game.actions

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        observations, info = self._game.reset([self.np_random], options)
        return observations[0], _single(info)

    def step(self, action: Any) -> Any:
        if self._game.over:
            raise gymnasium.error.ResetNeeded("The episode is over: call reset, or raise horizon.")
        observations, *outcome, info = self._game.step(action, ())
        return observations[0], *(values.item() for values in outcome), _single(info)

    def render(self) -> Any:
        return self._game.frame(0) if self.render_mode else None


def _single(info: dict[str, Any]) -> dict[str, Any]:
    return {name: values.item() for name, values in info.items()}


def _seed(value: Any) -> int | None:
    """A seed as the Python int that Gymnasium insists on, or None."""
    if value is not None and not (isinstance(value, int | np.integer) and value >= 0):
        raise InputError(f"seed={value} is not valid: give a whole number >= 0.")
    return value if value is None else int(value)


class Environments(_Played, gymnasium.vector.VectorEnv):
    """`num_envs` of `Environment`, as one batch. The step after an episode's last resets them.

    `max_episode_steps` truncates an episode, as Gymnasium's `TimeLimit` does for a single one.
    `np_random` and `np_random_seed` are those of the first member, and decide the others' too.
    """

    metadata = _METADATA | {"autoreset_mode": gymnasium.vector.AutoresetMode.NEXT_STEP}

    def __init__(
        self,
        num_envs: int = 1,
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
        **keys: Any,
    ) -> None:
        self.num_envs, self.render_mode = checks.integer("num_envs", num_envs, 1), render_mode
        limit = math.inf
        if max_episode_steps not in (None, -1):  # Gymnasium's two ways to say that there is none
            limit = checks.integer("max_episode_steps", max_episode_steps, 1)
        self._game = game = _Game(render_mode, keys, limit)
        nbytes = self.num_envs * advancing_bytes(self.problem)
        machine.check_fits("a step", nbytes, {"num_envs": self.num_envs} | self.problem.grid.sizes)
        self.single_observation_space, self.single_action_space = game.observations, game.actions
        self.observation_space, self.action_space = (
            gymnasium.vector.utils.batch_space(space, self.num_envs)
            for space in (game.observations, game.actions)
        )
        self._generators: list[np.random.Generator] = []

    def reset(self, *, seed: Any = None, options: Any = None) -> Any:
        """Member n takes the seed `seed` + n, or that of a list, in which None keeps its own."""
        listed = np.ndim(seed) > 0
        if listed and len(seed) != self.num_envs:
            raise InputError(f"seed must be one number, or a list of {self.num_envs}.")
        first, *others = map(_seed, seed if listed else [seed])
        super().reset(seed=first)
        reseeded = not listed and self._generators[:1] != [self.np_random]
        if reseeded or not self._generators:
            self._generators = [self.np_random, *self._other_generators()]
        self._generators[0] = self.np_random
        for member, own in enumerate(others, 1):
            if own is not None:
                self._generators[member] = np.random.default_rng(own)
        observations, info = self._game.reset(self._generators, options)
        return observations, self._masked(info)

    def _other_generators(self) -> list[np.random.Generator]:
        """A generator for each member but the first, from the seed of `np_random`."""
        if (seed := self.np_random_seed) is None or seed < 0:  # the user has set `np_random` itself
            return self.np_random.spawn(self.num_envs - 1)
        return [np.random.default_rng(seed + n) for n in range(1, self.num_envs)]

    def step(self, actions: Any) -> Any:
        if self._game.over:
            observations, info = self.reset()
            return observations, np.zeros(self.num_envs), *np.zeros((2, self.num_envs), bool), info
        *outcome, info = self._game.step(actions, (self.num_envs,))
        return *outcome, self._masked(info)

    def _masked(self, info: dict[str, Any]) -> dict[str, Any]:
        """With Gymnasium's record of which members have each entry."""
        return info | {f"_{name}": np.ones(self.num_envs, bool) for name in info}

    def render(self) -> Any:
        return tuple(map(self._game.frame, range(self.num_envs))) if self.render_mode else None


for _name, _keys in CASES.items():
    gymnasium.register(
        _name,
        f"{__name__}:Environment",
        vector_entry_point=f"{__name__}:Environments",
        kwargs=_keys,
    )
