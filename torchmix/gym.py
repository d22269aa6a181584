"""Gymnasium environments, in which a reinforcement-learning agent controls a flow.

Importing this module registers two of them, which needs the package's `gym` extra:

- `Channel-v0`: mix a stratified channel flow by sliding its walls.
- `Convection-v0`: lower the Nusselt number of Rayleigh-Benard convection by heating the bottom
  wall unevenly.

`gymnasium.make("torchmix.gym:Convection-v0", **keys)` gives an `Environment`, and
`gymnasium.make_vec` gives `Environments`. docs/feedback.md has more.
"""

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

# The registered environments, each with its default keys.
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
_FEEDBACK_KEYS = (*Sensors.keys(), *Actuators.keys(), *Starts.keys(), "policy_clock")
_READING_BOUND = 1e6  # no sensor reads this much; Gymnasium warns of an infinite bound
_PIXELS = 480  # along the longer side of a rendered image
_METADATA = {"render_modes": ["rgb_array"], "render_fps": 10}


@isolation.eager_members
class _Game:
    """The simulation behind the Gymnasium environments: a batch of flows, and their rewards.

    An episode ends at the horizon, or is truncated after `step_limit` actions if that is sooner.
    """

    def __init__(
        self, render_mode: str | None, keys: dict[str, Any], step_limit: float = math.inf
    ) -> None:
        if render_mode not in (None, "rgb_array"):
            raise InputError(f"render_mode={render_mode} is not known: give rgb_array or None.")
        known = [
            *_FEEDBACK_KEYS,
            *problem_keys(),
            *(["forcing_times", *Source.keys()] if "base_state" in keys else []),
        ]
        UnknownKeyError.check("Environment", keys, known, "docs/keys.md lists its settings.")
        actuators, self._starts = Actuators.among(keys), Starts.among(keys)
        with actuators.naming_action_limit():
            own = actuators.suited({k: v for k, v in keys.items() if k not in _FEEDBACK_KEYS})
            problem = Problem.quiet(**own)
        problem.warn(own, sines=False)
        clock = checks.flag("policy_clock", keys.get("policy_clock", False))
        self.episodes = episodes = Episodes(problem, Sensors.among(keys), actuators, clock)
        self.observations, self.actions = (
            gymnasium.spaces.Box(-bound, bound, (int(np.prod(shape)),), np.float32)
            for bound, shape in ((_READING_BOUND, episodes.readings), (1, episodes.commands))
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
        """Whether the episode has reached the horizon or the limit on its steps."""
        return self._taken == min(self.episodes.length, self._step_limit)

    @torch.no_grad()
    def reset(self, generators: Sequence[np.random.Generator], options: Any) -> Any:
        """Begin an episode in every flow, and return the observations and Gymnasium's info dict.

        Each flow has one of the random `generators`, which draws the seed of its initial state,
        unless `options["start"]` gives those seeds.
        """
        for name in (options or {}).keys() - {"start"}:
            raise InputError(f"reset has no option {name}: it takes start, and resets every flow.")
        seeds: Any = [each.integers(UNSEEN, 2**31) for each in generators]
        seeds = np.ravel((options or {}).get("start", seeds))
        if len(seeds) != len(generators):
            raise InputError(
                f"The option start needs a whole number for each of {len(generators)} flows."
            )
        start = self._starts.draw(self.episodes.problem, seeds.tolist())
        self._flows, self._taken = [start, start], 0
        self._integral = torch.zeros(len(start), dtype=torch.float64)
        self._cost = self._cost_so_far(start, self._integral)
        return self._observed(), {"start": seeds}

    @torch.no_grad()
    def step(self, action: Any, leading: tuple[int, ...]) -> Any:
        """Apply one action to each flow, and return the five results of Gymnasium's `step`.

        `leading` is the action's batch shape: () or (num_envs,). An error leaves the flows as they
        were.
        """
        episodes, flow, command = self.episodes, self.flow, checks.tensor("The action", action)
        problem, objective = episodes.problem, episodes.problem.objective
        if command.shape != (shape := (*leading, *self.actions.shape)):
            raise InputError(f"The action has shape {tuple(command.shape)}, but must have {shape}.")
        action = episodes.actuators.action(problem, command.reshape(-1, *episodes.commands))
        flow, part = episodes.step(flow, action, objective.running)
        cost = self._cost_so_far(flow, integral := self._integral + part.cpu())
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

    def _cost_so_far(self, flow: SteppedFlow, integral: Tensor) -> Any:
        """J of each flow if the episode ended at `flow`, given the running cost's `integral`."""
        integral = integral.to(flow._state.device)
        return self.episodes.finite_total(self._flows[0], flow, integral).numpy()

    def _observed(self) -> Any:
        """The sensors' present readings, as a float32 array of shape (batch, readings)."""
        return self.episodes.read(self.flow).flatten(1).cpu().numpy().astype(np.float32)

    def frame(self, member: int) -> Any:
        """An RGB image of one flow's density at z = 0, on the colour scale of its initial state."""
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
    """A mixin that gives the single and the vector Gymnasium environment `problem` and `flow`."""

    _game: _Game

    @property
    def problem(self) -> Problem:
        """The `Problem` that is solved. Its time step divides the interval between actions."""
        return self._game.episodes.problem

    @property
    def flow(self) -> SteppedFlow:
        """The present flow, as a batch with one member for each environment. Call `reset` first."""
        return self._game.flow


class Environment(_Played, gymnasium.Env):
    """A Gymnasium environment in which an agent reads sensors in one flow, and forces it.

    An episode runs from a random start to `horizon`, with an action every `action_interval`. An
    observation is the vector of the sensors' readings. An action has a number in [-1, 1] for each
    actuator, where 1 stands for `action_limit`.

    Args:
        render_mode: "rgb_array" for pictures of the density from `render`, or None.
        **keys: Any keys of `Problem`; those of the sensors, the actuators and the starts; and
            `policy_clock`, which adds the time to the observation. docs/keys.md lists them.

    Raises:
        InputError: If a key is unknown, or a value is not valid.

    Examples:
        >>> import gymnasium
        >>> env = gymnasium.make("torchmix.gym:Convection-v0", ra=3e3, nx=16, ny=16, spin_up=2)
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step([0.0] * 6)
        >>> env.unwrapped.flow
        Flow(t=2, batch of 1)
    """

    metadata = _METADATA

    def __init__(self, render_mode: str | None = None, **keys: Any) -> None:
        self._game, self.render_mode = _Game(render_mode, keys), render_mode
        self.observation_space, self.action_space = self._game.observations, self._game.actions

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        """Begin an episode from a random start.

        Args:
            seed: Seeds the generator that draws the starts. None goes on with the present one.
            options: `{"start": n}` chooses the start numbered n. Those below 1024 are never drawn,
                so they can test an agent.

        Returns:
            The observation, and a dict whose "start" is the number of the start.

        Raises:
            InputError: If `options` has another entry, or the start is not valid.
        """
        super().reset(seed=seed)
        observations, info = self._game.reset([self.np_random], options)
        return observations[0], _single(info)

    def step(self, action: Any) -> Any:
        """Advance the flow by one `action_interval`, as the forcing goes linearly to an action.

        The reward is what the step adds to the objective J, times the number of steps in an
        episode, and negated if J is minimised.

        Args:
            action: A number in [-1, 1] for each actuator. If one is beyond that range, all on its
                wall or layer are scaled down.

        Returns:
            The tuple (observation, reward, terminated, truncated, info). At the horizon, `info` has
                "J", and the episode is terminated if J has a terminal cost, or else truncated.

        Raises:
            InputError: If the action has the wrong shape or is NaN. The flow stays as it was.
            DivergenceError: If the flow blows up.
            gymnasium.error.ResetNeeded: If no episode is under way.
        """
        if self._game.over:
            raise gymnasium.error.ResetNeeded("The episode is over: call reset, or raise horizon.")
        observations, *outcome, info = self._game.step(action, ())
        return observations[0], *(values.item() for values in outcome), _single(info)

    def render(self) -> Any:
        """Draw the density, in the plane z = 0 if the flow is three-dimensional.

        Returns:
            An RGB array of shape (height, width, 3), or None if there is no `render_mode`.
        """
        return self._game.frame(0) if self.render_mode else None


def _single(info: dict[str, Any]) -> dict[str, Any]:
    """Convert the info dict of a batch of one flow from arrays to plain numbers."""
    return {name: values.item() for name, values in info.items()}


def _seed(value: Any) -> int | None:
    """Check a seed, and convert it to the Python int that Gymnasium needs. None stays None."""
    if value is not None and not (isinstance(value, int | np.integer) and value >= 0):
        raise InputError(f"seed={value} is not valid: give a whole number >= 0.")
    return value if value is None else int(value)


class Environments(_Played, gymnasium.vector.VectorEnv):
    """A Gymnasium vector environment: several of `Environment`, solved as one batch.

    All the episodes end together, and the next `step` resets them. `np_random` and `np_random_seed`
    are those of the first member, and decide the others' too.

    Args:
        num_envs: The number of flows.
        render_mode: "rgb_array" for pictures of the density from `render`, or None.
        max_episode_steps: The number of actions after which an episode is truncated, if that is
            before the horizon. None and -1 set no limit.
        **keys: Any keys of `Problem`; those of the sensors, the actuators and the starts; and
            `policy_clock`, which adds the time to the observation. docs/keys.md lists them.

    Raises:
        InputError: If a key is unknown, a value is not valid, or the batch does not fit in memory.

    Examples:
        >>> import gymnasium
        >>> keys = dict(ra=3e3, nx=16, ny=16, spin_up=2)
        >>> envs = gymnasium.make_vec("torchmix.gym:Convection-v0", 3, **keys)
        >>> observations, info = envs.reset(seed=0)
        >>> observations.shape  # 12 sensors read u, v and rho
        (3, 36)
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
        """Begin an episode in every member of the batch.

        Args:
            seed: One number, which gives member n the seed `seed + n`; or a list with a seed for
                each member. None, alone or in the list, goes on with the present generator.
            options: `{"start": numbers}` chooses each member's start, in place of a random one.

        Returns:
            The observations, of shape (num_envs, readings), and a dict whose "start" has the
                numbers of the starts.

        Raises:
            InputError: If a seed or an option is not valid, or a list has the wrong length.
        """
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
        """Make the random generators of all the environments but the first, which has `np_random`.

        Environment n gets the first one's seed plus n or, if that seed is unknown, a spawned
        generator.
        """
        if (seed := self.np_random_seed) is None or seed < 0:  # the user has set `np_random` itself
            return self.np_random.spawn(self.num_envs - 1)
        return [np.random.default_rng(seed + n) for n in range(1, self.num_envs)]

    def step(self, actions: Any) -> Any:
        """Advance every flow as `Environment.step` does or, if the episodes are over, reset them.

        A step that resets ignores its actions, and gives rewards of zero.

        Args:
            actions: Numbers in [-1, 1], of shape (num_envs, actuators).

        Returns:
            The tuple (observations, rewards, terminated, truncated, info). Each array has a leading
                axis of length `num_envs`.

        Raises:
            InputError: If the actions have the wrong shape or hold NaN. The flows stay as they
                were.
            DivergenceError: If a flow blows up.
            gymnasium.error.ResetNeeded: If `reset` has never been called.
        """
        if self._game.over:
            observations, info = self.reset()
            return observations, np.zeros(self.num_envs), *np.zeros((2, self.num_envs), bool), info
        *outcome, info = self._game.step(actions, (self.num_envs,))
        return *outcome, self._masked(info)

    def _masked(self, info: dict[str, Any]) -> dict[str, Any]:
        """Add the masks that Gymnasium expects in a vector environment's `info` dict.

        For each entry `name`, the mask `_name` says which environments have it: here, all of them.
        """
        return info | {f"_{name}": np.ones(self.num_envs, bool) for name in info}

    def render(self) -> Any:
        """Draw the density of each flow, in the plane z = 0 if it is three-dimensional.

        Returns:
            A tuple of RGB arrays of shape (height, width, 3), or None without a `render_mode`.
        """
        return tuple(map(self._game.frame, range(self.num_envs))) if self.render_mode else None


for _name, _keys in CASES.items():
    gymnasium.register(
        _name,
        f"{__name__}:Environment",
        vector_entry_point=f"{__name__}:Environments",
        kwargs=_keys,
    )
