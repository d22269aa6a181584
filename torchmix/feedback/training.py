"""Training a policy by backpropagation through the solver, a window of an episode at a time."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchmix.feedback.devices import Actuators, Sensors
from torchmix.feedback.episodes import Episodes
from torchmix.feedback.policy import Shared
from torchmix.feedback.starts import Starts
from torchmix.objectives.flow import Flow
from torchmix.problem import Problem
from torchmix.schemes import resolution
from torchmix.solver.stepping import Acts, SteppedFlow
from torchmix.support import checks, machine
from torchmix.support.errors import DivergenceError, InputError
from torchmix.support.keys import Keys, key

UNSEEN = 1024  # seeds below this give the starts that training never draws
FINER = 4 / 3  # the factor by which scoring refines the grid, along each axis
_STATES = 50  # that a time step holds at once, for each flow
_WEIGHT_COPIES = 8  # the weights, their gradient, Adam's two means, and the kernel with its FFT
_CLIP, _MEMORY = 2.0, 0.9  # a gradient is cut to this multiple of the recent ones, so averaged
_FAINT = 1e-8  # a share of K
_DENSITY, _SHEAR = 0.25, 4.0  # the usual size of rho, and of vorticity over speed


def _share(name: str, value: Any) -> float:
    if (share := checks.fixed(name, value)) > 1:
        raise InputError(f"{name}={value} is not valid: give a share of at most 1, such as 0.5.")
    return share


@dataclass(frozen=True, kw_only=True, eq=False)
class TrainingKeys(Keys):
    """The policy of task=feedback, and its training."""

    policy: Any = key(
        "shared",
        checks.one_of(("shared",), nn.Module, dict),
        "shared (one small network for every actuator), or the _target_ of a Torch module",
    )
    policy_width: int = key(32, checks.whole(1, 4096), "units in each of its two hidden layers")
    policy_reach: int | None = key(
        None, checks.whole(0), "it sees this many actuators' widths to each side; null: all"
    )
    policy_clock: bool = key(False, checks.flag, "it sees the time too, as a last channel")
    policy_place: bool = key(
        False, checks.flag, "each actuator knows where it is, so the policy can break a symmetry"
    )
    updates: int = key(200, checks.whole(0), "steps of Adam, each from the gradient of one window")
    window: int = key(20, checks.whole(1), "actions that a gradient goes back through")
    batch: int = key(4, checks.whole(1, 4096), "flows that are trained on together")
    learning_rate: float = key(0.01, checks.fixed, "at first; it falls to zero along a cosine")
    training_grid: float = key(1.0, _share, "train on this share of nx, ny and nz")
    training_horizon: float | None = key(
        None, checks.fixed, "training starts afresh after this time; null: horizon"
    )
    long_waves: float = key(
        0.0,
        partial(checks.fixed, signed=True),
        "training also rewards the log of the longest wave's share of K; this weight fades to 0",
    )
    test_starts: int = key(
        4, checks.whole(1, UNSEEN), "unseen starts that J is the mean over", "adjustable"
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class Feedback(TrainingKeys, Starts, Actuators, Sensors):
    """Every key of feedback."""

    def episodes(self, problem: Problem) -> Episodes:
        devices = Sensors.among(vars(self)), Actuators.among(vars(self))
        return Episodes(problem, *devices, self.policy_clock)

    def new_policy(self, episodes: Episodes, seed: int) -> nn.Module:
        """The default one or the user's own, in the problem's precision and on its device."""
        policy, problem = self.policy, episodes.problem
        if isinstance(policy, dict):
            raise InputError(f"policy={policy} is not valid in Python: give the module itself.")
        if not isinstance(policy, nn.Module):
            speed = problem.physics.scales.speed
            sizes = {"rho": _DENSITY, "vorticity": _SHEAR * speed}
            scales = [sizes.get(f, speed) for f in self.sensor_fields for _ in self.sensor_heights]
            with torch.random.fork_rng([]):
                torch.default_generator.manual_seed(seed)
                policy = Shared(
                    episodes.readings,
                    episodes.commands,
                    torch.tensor(scales + [1.0] * self.policy_clock),
                    self.policy_width,
                    self.policy_reach,
                    self.policy_place,
                )
        return policy.to(problem.device, problem.dtype)


def advancing_bytes(problem: Problem) -> int:
    """About the memory that a time step holds at once for one flow."""
    return _STATES * problem.kind.sizes(problem.setup).state


def _check_memory(keys: Feedback, episodes: Episodes) -> None:
    """Raise if the default policy, an update or the scoring cannot fit.

    The estimates are low rather than high, so that a job that would fit is not refused.
    """
    problem, grid = episodes.problem, episodes.problem.grid.sizes
    state, size = problem.kind.sizes(problem.setup).state, problem.dtype.itemsize
    readings, actuators = math.prod(episodes.readings), math.prod(episodes.commands[1:])
    counts = ["sensors", "actuators", *["sensors_z", "actuators_z"] * problem.lattice.spanwise]

    def check(what: str, nbytes: float, *names: str) -> None:
        values = {name: getattr(keys, name) for name in (*names, *counts)}
        machine.check_fits(what, nbytes, values | grid)

    width = keys.policy_width if keys.policy == "shared" else 0
    inputs = episodes.readings[0] * math.prod(
        map(max, episodes.readings[1:], episodes.commands[1:])
    )
    kernel = width * inputs * size
    check("the policy", _WEIGHT_COPIES * kernel, "policy_width")
    action = (3 * readings + 4 * width * actuators) * size  # what a policy holds for one flow
    scored = advancing_bytes(problem) * FINER ** len(grid) + action
    check("scoring", keys.test_starts * scored, "test_starts")
    if keys.updates:
        state *= keys.training_grid ** len(grid)
        ending = min(keys.training_horizon or math.inf, problem.physics.horizon)
        window = min(keys.window, ending / episodes.interval)
        stored = window * (kernel + keys.batch * (2 * state + action))
        check("an update", keys.batch * _STATES * state + stored, "batch", "window")


def _on_training_grid(problem: Problem, share: float) -> Problem:
    """The problem with a `share` of its modes, and a step that grows as the stable one does."""
    if share == 1:
        return problem
    least = resolution.per_axis(problem.cell, resolution.MIN_NX, resolution.MIN_NY)
    sizes = resolution.scaled(problem.grid.sizes, share, least=least)
    step = partial(problem.kind.stable_step, problem.physics)
    gain = step(*sizes.values()) / step(*problem.grid.sizes.values())
    return problem.replace(**sizes, dt=problem.grid.dt * gain)


def _in_longest_wave(flow: Flow) -> Tensor:
    scheme = flow._scheme
    energies, k = scheme.energies(flow._state), scheme.lattice.k
    longest = scheme.cast(k == k[k > 0].min())
    return energies @ longest / energies.sum(1).clamp(min=torch.finfo(energies.dtype).tiny)


class Training:
    """It changes `policy` in place.

    A window is scored as if the episode ended with it. Its running cost is taken at the actions
    alone, and counts as if it held for the whole horizon.

    Attributes:
        history: for each update, the window's end `t`, its score `J` and its `gradient`'s norm.
    """

    def __init__(self, problem: Problem, keys: Feedback, seed: int) -> None:
        self.keys, self._seed, self.episodes = keys, seed, keys.episodes(problem)
        keys.check_spin_up(self.episodes.problem)
        _check_memory(keys, self.episodes)
        self.policy = keys.new_policy(self.episodes, seed)
        self._length = self.episodes.training_length(keys.training_horizon)
        coarse = _on_training_grid(problem, keys.training_grid)
        memory_gb = problem.memory_gb / min(keys.window, self._length)
        self.practice = self.episodes.on(coarse.replace(memory_gb=memory_gb))
        with torch.no_grad():  # which also gives a lazy module its shapes
            self.practice.act(self.policy.eval(), self.practice.problem.start())
        self._weights = [p for p in self.policy.parameters() if p.requires_grad]
        if keys.updates and not self._weights:
            raise InputError("policy has no parameters to train: to score it as it is, updates=0.")
        self._adam = torch.optim.Adam([{"params": self._weights}], betas=(0.9, 0.99))
        self.history: list[dict[str, float]] = []
        self._flows: list[SteppedFlow] = []  # the start, and the flow now
        self._taken, self._usual = 0, 0.0

    def run(self) -> Iterator[dict[str, float]]:
        """Make the remaining updates. Its state is whole whenever it yields."""
        self.policy.train()
        while len(self.history) < self.keys.updates:
            with torch.enable_grad(), warnings.catch_warnings():
                if self.keys.training_grid < 1:  # coarse on purpose: J is from the whole grid
                    warnings.filterwarnings("ignore", "The run is under-resolved")
                if not self._flows:
                    self._flows, self._taken = [self._new_starts()] * 2, 0
                count = min(self.keys.window, self._length - self._taken)
                flow, cost, loss = self._window(self._flows[0], self._flows[1], count)
                size = self._descend(loss)
            self._taken += count
            self._flows = [self._flows[0], flow.detach()] * (self._taken < self._length)
            self.history.append({"t": flow.t, "J": cost.item(), "gradient": size})
            yield self.history[-1]
        self.policy.eval()

    def _new_starts(self) -> SteppedFlow:
        random = np.random.default_rng([self._seed, len(self.history)])
        seeds = random.integers(UNSEEN, 2**31, self.keys.batch).tolist()
        return self.keys.draw(self.practice.problem, seeds)

    @property
    def _left(self) -> float:
        """It falls from 1 to 0 over the training."""
        return (1 + math.cos(math.pi * len(self.history) / self.keys.updates)) / 2

    def _window(
        self, start: SteppedFlow, flow: SteppedFlow, count: int
    ) -> tuple[SteppedFlow, Tensor, Tensor]:
        episodes, rates, shares = self.practice, [], []
        objective, horizon = episodes.problem.objective, episodes.problem.physics.horizon
        for _ in range(count):
            flow, _ = episodes.step(flow, episodes.act(self.policy, flow))
            rates.append(episodes.value(objective.running, flow))
            shares += [_in_longest_wave(flow)] if self.keys.long_waves else []
        cost = episodes.total(start, flow, horizon * torch.stack(rates).mean(0)).mean()
        bonus = self.keys.long_waves * (torch.stack(shares) + _FAINT).log().mean() if shares else 0
        return flow, cost, (-cost if episodes.maximise else cost) - self._left * bonus

    def _descend(self, loss: Tensor) -> float:
        self._adam.zero_grad()
        if loss.requires_grad:
            loss.backward(inputs=self._weights)
        if not (slopes := [p.grad for p in self._weights if p.grad is not None]):
            raise InputError("No gradient reaches the policy: it and objective must be in Torch.")
        size = math.hypot(*(float(slope.double().norm()) for slope in slopes))
        if not math.isfinite(size + loss.item()):
            raise DivergenceError(
                "The gradient of a window is not finite: lower window, or check objective."
            )
        if size:  # in units of the usual size, so that the scale of J does not matter
            usual = self._usual or size
            for slope in slopes:
                slope /= max(usual, size / _CLIP)
            self._usual = _MEMORY * usual + (1 - _MEMORY) * min(size, _CLIP * usual)
        self._adam.param_groups[0]["lr"] = self.keys.learning_rate * self._left
        self._adam.step()
        return size

    @property
    def _stored_order(self) -> Tensor:
        """The places in a state of the unknowns as checkpoints list them: psi, the scalars, chi."""
        model = self.practice.problem.physics.model
        psi, *chi = range(len(model.components) - 1)
        return torch.tensor([psi, *range(1 + len(chi), len(model.fields) - 1), *chi])

    def state_dict(self) -> dict[str, Any]:
        return {
            "policy": dict(self.policy.state_dict()),
            "adam": self._adam.state_dict(),
            "history": self.history,
            "flows": [(f._state[self._stored_order], f.t, f._acts.last) for f in self._flows],
            "counters": (self._taken, self._usual),
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        problem, order = self.practice.problem, self._stored_order.argsort()
        self.policy.load_state_dict(saved["policy"])
        self._adam.load_state_dict(saved["adam"])
        self.history, (self._taken, self._usual) = saved["history"], saved["counters"]
        self._flows = [
            SteppedFlow(problem.scheme, state[order], t, problem.scheme.parameters(), Acts(last))
            for state, t, last in machine.moved(saved["flows"], problem.device)
        ]
