"""Training a feedback policy by backpropagation through the solver.

The backpropagation is truncated: each update differentiates through a *window* of a few consecutive
actions, and the next window goes on from the flow where that one ended.
"""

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

UNSEEN = 1024  # seeds below this are kept for testing: training never draws their initial flows
FINER = 4 / 3  # the factor by which scoring refines the grid, along each axis
_STATES = 50  # a time step's working memory for one flow, in copies of its state
_WEIGHT_COPIES = 8  # the weights, their gradient, Adam's two means, and the kernel with its FFT
_CLIP = 2.0  # a gradient is clipped to this multiple of the running mean of its norm
_MEMORY = 0.9  # the weight of the past in that running mean
_LOG_FLOOR = 1e-8  # added to a wave's fraction of K, so that its logarithm is finite
_DENSITY, _SHEAR = 0.25, 4.0  # the usual size of rho, and of vorticity over speed


def _fraction(name: str, value: Any) -> float:
    """Check that the key `name` is a number above 0 and at most 1."""
    if (share := checks.fixed(name, value)) > 1:
        raise InputError(f"{name}={value} is not valid: give a fraction of at most 1, such as 0.5.")
    return share


@dataclass(frozen=True, kw_only=True, eq=False)
class TrainingKeys(Keys):
    """The policy of task=feedback, and its training."""

    policy: Any = key(
        "shared",
        checks.one_of(("shared",), nn.Module, dict),
        "shared (one small network for every actuator), or the _target_ of a Torch module",
    )
    policy_width: int = key(
        32, checks.whole(1, 4096), "units in each hidden layer of the shared policy"
    )
    policy_reach: int | None = key(
        None,
        checks.whole(0),
        "an actuator sees this many actuators' widths to each side; null: all",
    )
    policy_clock: bool = key(False, checks.flag, "the policy reads the time too, as a last channel")
    policy_place: bool = key(
        False, checks.flag, "each actuator knows where it is, so the policy can break a symmetry"
    )
    updates: int = key(200, checks.whole(0), "steps of Adam, each from the gradient of one window")
    window: int = key(
        20, checks.whole(1), "how many actions each gradient is backpropagated through"
    )
    batch: int = key(4, checks.whole(1, 4096), "flows that are trained on together")
    learning_rate: float = key(
        0.01, checks.fixed, "Adam's first rate; it falls to zero along a cosine"
    )
    training_grid: float = key(1.0, _fraction, "train on this fraction of nx, ny and nz")
    training_horizon: float | None = key(
        None, checks.fixed, "training starts afresh after this time; null: horizon"
    )
    long_waves: float = key(
        0.0,
        partial(checks.fixed, signed=True),
        "the weight, fading to 0, of a reward for log(K in the longest wave / K) in training",
    )
    test_starts: int = key(
        4,
        checks.whole(1, UNSEEN),
        "J is the mean over this many initial flows, unseen in training",
        "adjustable",
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class Feedback(TrainingKeys, Starts, Actuators, Sensors):
    """All the keys of feedback control: sensors, actuators, initial flows, policy and training."""

    def episodes(self, problem: Problem) -> Episodes:
        """The closed control loop for `problem`, with the sensors and actuators of these keys."""
        devices = Sensors.among(vars(self)), Actuators.among(vars(self))
        return Episodes(problem, *devices, self.policy_clock)

    def new_policy(self, episodes: Episodes, seed: int) -> nn.Module:
        """The policy to train, in the problem's precision and on its device.

        It is the user's own module, or else the default network with weights drawn from `seed`.
        """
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
    """Estimate the working memory of one time step of one flow, in bytes."""
    return _STATES * problem.kind.sizes(problem.setup).state


def _check_memory(keys: Feedback, episodes: Episodes) -> None:
    """Raise if the default policy, a training update or the final test cannot fit in memory.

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
        coarse = state * keys.training_grid ** len(grid)  # the bytes of a state in training
        ending = min(keys.training_horizon or math.inf, problem.physics.horizon)
        window = min(keys.window, ending / episodes.interval)
        stored = window * (kernel + keys.batch * (2 * coarse + action))
        check("an update", keys.batch * _STATES * coarse + stored, "batch", "window")


def _on_training_grid(problem: Problem, share: float) -> Problem:
    """The problem with a fraction `share` of its modes along each axis, for cheaper training.

    The time step grows in proportion to the stability limit.
    """
    if share == 1:
        return problem
    least = resolution.per_axis(problem.cell, resolution.MIN_NX, resolution.MIN_NY)
    sizes = resolution.scaled(problem.grid.sizes, share, least=least)
    step = partial(problem.kind.stable_step, problem.physics)
    gain = step(*sizes.values()) / step(*problem.grid.sizes.values())
    return problem.replace(**sizes, dt=problem.grid.dt * gain)


def _in_longest_wave(flow: Flow) -> Tensor:
    """The fraction of each flow's kinetic energy in the cell's longest wave: shape (batch,)."""
    scheme = flow._scheme
    energies, k = scheme.energies(flow._state), scheme.lattice.k
    longest = scheme.cast(k == k[k > 0].min())
    return energies @ longest / energies.sum(1).clamp(min=torch.finfo(energies.dtype).tiny)


class Training:
    """The training of a feedback policy by Adam, which can be saved and resumed at any update.

    Each update takes a batch of flows through a window of consecutive actions, and differentiates J
    as if the episode ended there. The running cost is sampled only at the actions, and its mean
    over the window counts as if it held up to the horizon.

    Attributes:
        keys: the keys of feedback control.
        policy: the module that is trained, in place.
        episodes: the closed control loop on the user's grid, on which the policy is finally tested.
        training_episodes: the same loop on the grid used for training, which `training_grid` may
            coarsen.
        history: for each update, the time `t` at which its window ended, the window's `J`, and the
            norm of its `gradient`.
    """

    def __init__(self, problem: Problem, keys: Feedback, seed: int) -> None:
        self.keys, self._seed, self.episodes = keys, seed, keys.episodes(problem)
        keys.check_spin_up(self.episodes.problem)
        _check_memory(keys, self.episodes)
        self.policy = keys.new_policy(self.episodes, seed)
        self._length = self.episodes.training_length(keys.training_horizon)
        coarse = _on_training_grid(problem, keys.training_grid)
        memory_gb = problem.memory_gb / min(keys.window, self._length)
        self.training_episodes = self.episodes.on(coarse.replace(memory_gb=memory_gb))
        with torch.no_grad():  # check the policy's shapes, and let a lazy module infer them
            self.training_episodes.act(self.policy.eval(), self.training_episodes.problem.start())
        self._weights = [p for p in self.policy.parameters() if p.requires_grad]
        if keys.updates and not self._weights:
            raise InputError("policy has no parameters to train: to score it, give updates=0.")
        self._adam = torch.optim.Adam([{"params": self._weights}], betas=(0.9, 0.99))
        self.history: list[dict[str, float]] = []
        self._flows: list[SteppedFlow] = []  # the batch at t = 0 and now; empty between episodes
        self._taken, self._typical_norm = 0, 0.0

    def run(self) -> Iterator[dict[str, float]]:
        """Make the remaining updates of the policy, yielding each one's row of `history`.

        A checkpoint may be taken at any yield.
        """
        self.policy.train()
        while len(self.history) < self.keys.updates:
            with torch.enable_grad(), warnings.catch_warnings():
                if self.keys.training_grid < 1:  # coarse on purpose: the final J uses the full grid
                    warnings.filterwarnings("ignore", "The run is under-resolved")
                if not self._flows:
                    self._flows, self._taken = [self._new_starts()] * 2, 0
                count = min(self.keys.window, self._length - self._taken)
                flow, cost, loss = self._window(self._flows[0], self._flows[1], count)
                size = self._update_weights(loss)
            self._taken += count
            self._flows = [self._flows[0], flow.detach()] * (self._taken < self._length)
            self.history.append({"t": flow.t, "J": cost.item(), "gradient": size})
            yield self.history[-1]
        self.policy.eval()

    def _new_starts(self) -> SteppedFlow:
        """Draw a batch of initial flows for training, from seeds that the final test never uses."""
        random = np.random.default_rng([self._seed, len(self.history)])
        seeds = random.integers(UNSEEN, 2**31, self.keys.batch).tolist()
        return self.keys.draw(self.training_episodes.problem, seeds)

    @property
    def _cosine_decay(self) -> float:
        """A factor that falls from 1 to 0 over the training, as half a period of a cosine.

        It multiplies the learning rate, and the reward for energy in the longest wave (the key
        `long_waves`).
        """
        return (1 + math.cos(math.pi * len(self.history) / self.keys.updates)) / 2

    def _window(
        self, start: SteppedFlow, flow: SteppedFlow, count: int
    ) -> tuple[SteppedFlow, Tensor, Tensor]:
        """Advance `flow` under the policy through `count` actions, differentiably.

        Returns the later flow; the batch's mean J, as if the episodes that began at `start` ended
        there; and the loss to minimise, which includes the reward for `long_waves`.
        """
        episodes, rates, shares = self.training_episodes, [], []
        objective, horizon = episodes.problem.objective, episodes.problem.physics.horizon
        for _ in range(count):
            flow, _ = episodes.step(flow, episodes.act(self.policy, flow))
            rates.append(episodes.value(objective.running, flow))
            shares += [_in_longest_wave(flow)] if self.keys.long_waves else []
        cost = episodes.total(start, flow, horizon * torch.stack(rates).mean(0)).mean()
        bonus = (
            self.keys.long_waves * (torch.stack(shares) + _LOG_FLOOR).log().mean() if shares else 0
        )
        return flow, cost, (-cost if episodes.maximise else cost) - self._cosine_decay * bonus

    def _update_weights(self, loss: Tensor) -> float:
        """Take one step of Adam on the scaled and clipped gradient. Returns the unscaled norm."""
        self._adam.zero_grad()
        if loss.requires_grad:
            loss.backward(inputs=self._weights)
        if not (gradients := [p.grad for p in self._weights if p.grad is not None]):
            raise InputError(
                "No gradient reaches the policy: write both policy and objective with "
                "differentiable Torch operations."
            )
        size = math.hypot(*(float(gradient.double().norm()) for gradient in gradients))
        if not math.isfinite(size + loss.item()):
            raise DivergenceError(
                "The gradient of a window is not finite: lower window, or check objective."
            )
        if size:  # divide by the typical norm, so that the scale of J does not matter
            typical = self._typical_norm or size
            for gradient in gradients:
                gradient /= max(typical, size / _CLIP)
            self._typical_norm = _MEMORY * typical + (1 - _MEMORY) * min(size, _CLIP * typical)
        self._adam.param_groups[0]["lr"] = self.keys.learning_rate * self._cosine_decay
        self._adam.step()
        return size

    @property
    def _stored_order(self) -> Tensor:
        """The indices that reorder a flow state's unknowns as a training checkpoint stores them.

        The streamfunction psi comes first, then the scalars, and last chi, the velocity's second
        unknown, if the flow has a spanwise component.
        """
        model = self.training_episodes.problem.physics.model
        psi, *chi = range(len(model.components) - 1)
        return torch.tensor([psi, *range(1 + len(chi), len(model.fields) - 1), *chi])

    def state_dict(self) -> dict[str, Any]:
        """The weights, Adam's state and the flows in mid-episode, for a checkpoint."""
        return {
            "policy": dict(self.policy.state_dict()),
            "adam": self._adam.state_dict(),
            "history": self.history,
            "flows": [(f._state[self._stored_order], f.t, f._acts.last) for f in self._flows],
            "counters": (self._taken, self._typical_norm),
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """Resume the training from a `state_dict`."""
        problem, order = self.training_episodes.problem, self._stored_order.argsort()
        self.policy.load_state_dict(saved["policy"])
        self._adam.load_state_dict(saved["adam"])
        self.history, (self._taken, self._typical_norm) = saved["history"], saved["counters"]
        self._flows = [
            SteppedFlow(problem.scheme, state[order], t, problem.scheme.parameters(), Acts(last))
            for state, t, last in machine.moved(saved["flows"], problem.device)
        ]
