"""From a batch of controls to J."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchmix.adjoint.solve import March, integrate
from torchmix.controls import Control
from torchmix.objectives.costs import Cost
from torchmix.objectives.flow import Flow
from torchmix.objectives.precision import InPrecision
from torchmix.schemes.base import Inputs
from torchmix.solver import retry
from torchmix.support import team
from torchmix.support.errors import DivergenceError, InputError

if TYPE_CHECKING:
    from torchmix.problem import Problem

Observer = Callable[[int, Tensor], None]


def evaluate(
    problem: "Problem", space: Control, batch: Tensor, observer: Observer | None, power: bool
) -> Tensor:
    objective, scheme, horizon = problem.objective, space.scheme, problem.physics.horizon
    batch = batch.clone()  # the backward pass may read it again, after the caller has changed it
    exact = problem.physics.number_tensor()
    numbers, times = (
        scheme.cast(exact),
        torch.arange(problem.steps + 1, dtype=exact.dtype) * problem.dt,
    )
    meter = space.meter(batch, times, numbers[1]) if power else None

    def value(cost: Cost | None, state: Tensor, t: float) -> Tensor:
        if cost is None:
            return state.new_zeros(len(batch))
        try:
            result = cost(Flow(scheme, state, t, numbers))
        except (RuntimeError, ValueError):  # rare, and the mode would slow every operation
            with InPrecision(scheme.dtype):
                result = cost(Flow(scheme, state, t, numbers))
        if not isinstance(result, Tensor) or result.numel() != len(batch):
            raise InputError(
                "objective must return a tensor with one value for each flow in the batch: "
                "average with flow.mean(...)."
            )
        return result.reshape(len(batch))

    def running(state: Tensor, step: int) -> Tensor:
        rate = value(objective.running, state, step * problem.dt)
        return torch.stack([rate, meter(state, step) / horizon]) if meter else rate

    def source(steps: range) -> Tensor | None:
        return space.source(batch, times[steps.start : steps.stop + 1], numbers[1])

    march = March(
        scheme=scheme,
        steps=problem.steps,
        dt=problem.dt,
        batch=len(batch),
        memory_gb=problem.numerics.memory_gb,
        running=running if power or objective.running is not None else None,
        source=source,
        forced=space.modes,
        observer=observer,
    )
    start = problem.initial_state(batch)
    final, integral = integrate(march, start, Inputs(exact, scheme.base_flow, source(range(1))))
    cost = (integral[0] if power else integral) + value(objective.terminal, final, horizon)
    if objective.from_start:
        cost = cost - value(objective.terminal, start, 0.0)
    if objective.per_energy:
        cost = cost / scheme.kinetic_energy(start)
    if team.size() > 1 and len({str(values) for values in team.everyones(cost.tolist())}) > 1:
        raise InputError(
            "objective differs between the processes, each of which has only some rows of a field: "
            "reduce fields with flow.mean(...) alone."
        )
    return team.once(torch.stack([cost, integral[1]]) if power else cost)


def divergence(problem: "Problem", batch: Tensor) -> Exception:
    if not team.finite(batch):
        return InputError("The control holds NaN or infinity.")

    if problem.objective.per_energy and not team.total(batch.flatten(1).square().sum(1)).all():
        return InputError("The control is zero, so it has no gain: use another objective.")

    def watch(step: int, state: Tensor) -> None:
        if retry.blew_up(state):
            raise DivergenceError.at(step * problem.dt, problem.dt)

    try:
        with torch.no_grad():
            problem.evaluate(batch, watch)
    except DivergenceError as error:
        return error
    return DivergenceError("objective or its gradient is not finite, though the flow is.")
