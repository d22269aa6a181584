"""The closed loop: from a start at t = 0 to the horizon, a policy reads the flow and acts on it."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchmix.adjoint.sweeps import Span
from torchmix.feedback.devices import Actuators, Sensors
from torchmix.objectives.costs import Cost
from torchmix.objectives.flow import Flow
from torchmix.problem import Problem
from torchmix.schemes.base import count_steps
from torchmix.schemes.resolution import MAX_STEPS
from torchmix.solver import stepping
from torchmix.solver.solver import CostTerms
from torchmix.solver.stepping import SteppedFlow
from torchmix.support import isolation
from torchmix.support.errors import DivergenceError, InputError

Policy = Callable[[Tensor], Tensor]
FlowCallback = Callable[[SteppedFlow], object]
_FEWEST_STEPS = 3  # of an action, for a running cost to be integrated at the fourth order
_ROUNDING = 1e-5  # relatively: a time that is typed to six figures is not changed


class Episodes:
    """An episode has `length` actions, `interval` apart. With `clock`, the policy sees the time.

    Attributes:
        problem: the given one, with a step that divides the interval.
        readings, commands: the shapes of what the policy takes and gives, for one flow.
    """

    def __init__(self, problem: Problem, sensors: Sensors, actuators: Actuators, clock: bool):
        if problem.objective.departure:
            raise InputError("A policy cannot be trained for an objective with departure: drop it.")
        horizon, asked = problem.physics.horizon, actuators.action_interval
        self.length = count_steps(horizon, max(asked, horizon / MAX_STEPS))
        self.interval = horizon / self.length
        steps = max(_FEWEST_STEPS, count_steps(self.interval, problem.grid.dt))
        if self.length * steps > MAX_STEPS:
            raise InputError(
                f"action_interval={asked:g} makes {horizon / asked:.3g} actions of {steps} time "
                f"steps up to horizon={horizon:g}, past the limit of {MAX_STEPS} steps: raise "
                "action_interval or lower horizon."
            )
        if not math.isclose(self.interval, asked, rel_tol=_ROUNDING):
            warnings.warn(
                f"action_interval={asked:g} does not divide horizon={horizon:g}, so the actions "
                f"are {self.interval:.6g} apart. To keep it, give horizon={self.length * asked:g}.",
                stacklevel=2,
            )
        self.sensors, self.clock = sensors, clock
        self.actuators = replace(actuators, action_interval=self.interval)
        self.problem = problem.on_same_grid(dt=self.interval / steps)
        channels, *places = sensors.shape(problem)
        self.readings, self.commands = (channels + clock, *places), actuators.shape(problem)
        self.maximise = problem.objective.maximise

    def on(self, problem: Problem) -> "Episodes":
        return Episodes(problem, self.sensors, self.actuators, self.clock)

    def training_length(self, training_horizon: float | None) -> int:
        """The number of actions up to `training_horizon`. It warns if they end at another time."""
        if training_horizon is None:
            return self.length
        length = count_steps(min(training_horizon, self.problem.physics.horizon), self.interval)
        if not math.isclose(length * self.interval, training_horizon, rel_tol=_ROUNDING):
            warnings.warn(
                f"training_horizon={training_horizon:g} is not the time of an action within "
                f"horizon, so training starts afresh at t = {length * self.interval:.6g}.",
                stacklevel=2,
            )
        return length

    def read(self, flow: Flow) -> Tensor:
        """The clock is a last channel, which goes from -1 to 1."""
        readings = self.sensors.read(flow)
        if not self.clock:
            return readings
        time = torch.full_like(readings[:, :1], 2 * flow.t / self.problem.physics.horizon - 1)
        return torch.cat([readings, time], 1)

    def act(self, policy: Policy, flow: Flow) -> Tensor:
        """The action that `policy` takes."""
        try:
            command = policy(readings := self.read(flow))
        except RuntimeError as error:
            raise InputError(
                f"policy failed ({error}): it gets a batch of readings of shape {self.readings}, "
                f"in {self.problem.numerics.dtype}, and gives commands of shape {self.commands}."
            ) from error
        if isinstance(command, Tensor) and len(command) != len(readings):
            raise InputError("policy must give one command for each flow in the batch.")
        return self.actuators.action(self.problem, command)

    def _terms(self, t: float) -> CostTerms:
        return CostTerms(self.problem.objective, self.problem.scheme, Span(0, t, 1), None, None)

    def value(self, cost: Cost | None, flow: Flow) -> Tensor:
        """One for each flow, checked; zero if there is no `cost`."""
        return self._terms(self.problem.physics.horizon).value(cost, flow)

    @isolation.eager
    def total(self, start: Flow, flow: Flow, integral: Tensor) -> Tensor:
        """J, if the episode ended at `flow`, with this integral of the running cost."""
        return self._terms(flow.t).total(start._state, flow._state, integral)

    def finite_total(self, start: Flow, flow: Flow, integral: Tensor) -> Tensor:
        """`total`, on the CPU. It raises if any J is not finite."""
        if not (costs := self.total(start, flow, integral)).isfinite().all():
            raise DivergenceError("objective is not finite, though the flow is.")
        return costs.cpu()

    @isolation.eager
    def step(
        self, flow: SteppedFlow, action: Tensor | None, running: Cost | None = None
    ) -> tuple[SteppedFlow, Tensor]:
        problem, rate = self.problem, running and partial(self.value, running)
        return stepping.advance(problem.solver, problem.space, flow, self.interval, action, rate)

    @isolation.eager
    @torch.no_grad()
    def run(
        self, policy: Policy | None, start: SteppedFlow, observer: FlowCallback | None = None
    ) -> Tensor:
        """J from each start. None is no control. `observer` sees the start, and each later flow."""
        observer = observer or (lambda flow: None)
        observer(flow := start)
        integral = torch.zeros(len(start), dtype=torch.float64)
        for _ in range(self.length):
            action = None if policy is None else self.act(policy, flow)
            flow, part = self.step(flow, action, self.problem.objective.running)
            integral += part.cpu()
            observer(flow)
        return self.finite_total(start, flow, self.problem.scheme.cast(integral)).double()
