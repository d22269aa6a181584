"""Closed-loop control: from t = 0 to the horizon, a policy reads the flow and acts on it."""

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
_FEWEST_STEPS = 3  # time steps between actions, to integrate a running cost at fourth order
_ROUNDING = 1e-5  # a relative tolerance, so that a time typed to six figures gives no warning


class Episodes:
    """The closed loop of sensors, policy and actuators for one problem: `train(...).episodes`.

    An *episode* runs from an initial flow at t = 0 to the horizon. At equal intervals the policy
    maps the sensors' readings to a *command*, which has one number for each actuator. The actuators
    turn that into an *action*: the wall velocity, heating or body force that the forcing ramps to
    over the next interval.

    Args:
        problem: the flow and the objective, with `control` "wall", "force" or "heating".
        sensors: where the flow is measured, and which fields.
        actuators: where the forcing acts, how strongly and how often. If `action_interval` does not
            divide the horizon, the next shorter one that does is used, with a warning.
        clock: whether the policy also reads the time.

    Attributes:
        problem: the given problem, with a time step that divides `interval`.
        sensors: the given sensors.
        actuators: the given actuators, with `interval` as their `action_interval`.
        clock: whether the last channel of the readings is the time.
        length: the number of actions in an episode.
        interval: the time between actions.
        readings: the shape of the policy's input for one flow: (channel, x), or (channel, z, x) in
            3D. There is a channel for each field at each height.
        commands: the shape of the policy's output for one flow, with the same axes. There is a
            channel for each wall that acts, or for each component of a force at each height.
        maximise: whether a larger J is better.

    Raises:
        InputError: if the control is not a forcing, the objective has `departure`, or an episode
            would take too many time steps.

    Examples:
        >>> from torchmix.feedback.devices import Actuators, Sensors
        >>> from torchmix.feedback.episodes import Episodes
        >>> problem = torchmix.Problem(
        ...     control="wall", re=50, pe=50, delta=0.3, lx=3, horizon=1, nx=16, ny=24, dt=0.1
        ... )
        >>> episodes = Episodes(problem, Sensors(sensors=4), Actuators(actuators=4), clock=False)
        >>> episodes.length, episodes.readings, episodes.commands
        (2, (12, 4), (2, 4))
        >>> def policy(readings):  # each wall responds to u at the nearest sensors
        ...     return -readings[:, [0, 3]]
        >>> episodes.run(policy, episodes.problem.start()).shape
        torch.Size([1])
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
        """Copy these episodes, with their sensors and actuators, to a problem such as a finer one.

        Args:
            problem: the other problem.

        Returns:
            A new `Episodes`.
        """
        return Episodes(problem, self.sensors, self.actuators, self.clock)

    def training_length(self, training_horizon: float | None) -> int:
        """The number of actions in an episode that is cut short for training.

        Args:
            training_horizon: the time at which to stop; None is the problem's horizon. If it is not
                the time of an action, it is rounded up, at most to the horizon, with a warning.

        Returns:
            The number of actions up to that time.
        """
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
        """Read the sensors, differentiably.

        Args:
            flow: a batch of flows.

        Returns:
            The policy's input, of shape (batch, *readings). With `clock`, its last channel is the
            time, scaled to run from -1 to 1 over the episode.
        """
        readings = self.sensors.read(flow)
        if not self.clock:
            return readings
        time = torch.full_like(readings[:, :1], 2 * flow.t / self.problem.physics.horizon - 1)
        return torch.cat([readings, time], 1)

    def act(self, policy: Policy, flow: Flow) -> Tensor:
        """Read the sensors, apply a policy, and turn its command into a forcing, differentiably.

        Args:
            policy: a function from readings (batch, *readings) to commands (batch, *commands).
            flow: a batch of flows.

        Returns:
            The action, as `step` and `Problem.advance` take it.

        Raises:
            InputError: if the policy raises `RuntimeError`, or returns the wrong shape.
        """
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
        """Make the object that computes J from its terms, for an episode that ends at time `t`."""
        return CostTerms(self.problem.objective, self.problem.scheme, Span(0, t, 1), None, None)

    def value(self, cost: Cost | None, flow: Flow) -> Tensor:
        """Evaluate one term of an objective on a batch of flows.

        Args:
            cost: a function of a `Flow`, such as the objective's `running` or `terminal` cost. None
                counts as zero.
            flow: a batch of flows.

        Returns:
            A tensor of shape (batch,).

        Raises:
            InputError: if `cost` does not return one value for each flow.
        """
        return self._terms(self.problem.physics.horizon).value(cost, flow)

    @isolation.eager
    def total(self, start: Flow, flow: Flow, integral: Tensor) -> Tensor:
        """The objective J of episodes that end at `flow`, differentiably.

        Args:
            start: the batch of flows at t = 0.
            flow: the same batch at the end, which may be before the horizon.
            integral: the time integral of the running cost so far, of shape (batch,).

        Returns:
            J for each flow, of shape (batch,).
        """
        return self._terms(flow.t).total(start._state, flow._state, integral)

    def finite_total(self, start: Flow, flow: Flow, integral: Tensor) -> Tensor:
        """The objective J of episodes that end at `flow`, checked to be finite.

        Args:
            start: the batch of flows at t = 0.
            flow: the same batch at the end.
            integral: the time integral of the running cost so far, of shape (batch,).

        Returns:
            J for each flow, of shape (batch,), on the CPU.

        Raises:
            DivergenceError: if any J is NaN or infinite.
        """
        if not (costs := self.total(start, flow, integral)).isfinite().all():
            raise DivergenceError("objective is not finite for a finite flow: check its formula.")
        return costs.cpu()

    @isolation.eager
    def step(
        self, flow: SteppedFlow, action: Tensor | None, running: Cost | None = None
    ) -> tuple[SteppedFlow, Tensor]:
        """Advance a batch of flows by one interval between actions, differentiably.

        Args:
            flow: the flows, from `problem.start` or an earlier step.
            action: the forcing at the end of the interval, as `act` gives it; None is zero. The
                forcing ramps to it linearly from the previous action.
            running: a cost to integrate over the interval, if any.

        Returns:
            The later flows, and the integral of `running` for each.

        Raises:
            DivergenceError: if a flow blows up, even with shorter time steps.
        """
        problem, rate = self.problem, running and partial(self.value, running)
        return stepping.advance(problem.solver, problem.space, flow, self.interval, action, rate)

    @isolation.eager
    @torch.no_grad()
    def run(
        self, policy: Policy | None, start: SteppedFlow, observer: FlowCallback | None = None
    ) -> Tensor:
        """Run whole episodes under a policy, without gradients.

        Args:
            policy: a function from readings (batch, *readings) to commands (batch, *commands). None
                leaves the flows uncontrolled.
            start: the batch of flows at t = 0, such as `problem.start()`.
            observer: a function that is called with the batch of flows at t = 0, and again after
                each action.

        Returns:
            J for each flow, of shape (batch,), in float64 on the CPU.

        Raises:
            InputError: if the policy fails, or returns the wrong shape.
            DivergenceError: if a flow blows up, or J is not finite.
        """
        observer = observer or (lambda flow: None)
        observer(flow := start)
        integral = torch.zeros(len(start), dtype=torch.float64)
        for _ in range(self.length):
            action = None if policy is None else self.act(policy, flow)
            flow, part = self.step(flow, action, self.problem.objective.running)
            integral += part.cpu()
            observer(flow)
        return self.finite_total(start, flow, self.problem.scheme.cast(integral)).double()
