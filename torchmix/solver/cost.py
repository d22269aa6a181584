"""From a batch of controls to J."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchmix.adjoint.solve import March, integrate
from torchmix.objectives.costs import Cost
from torchmix.objectives.flow import Flow
from torchmix.schemes.base import Inputs, Scheme
from torchmix.support.errors import DivergenceError, InputError

if TYPE_CHECKING:
    from torchmix.problem import Problem

Observer = Callable[[int, Tensor], None]


def evaluate(
    problem: "Problem", scheme: Scheme, batch: Tensor, observer: Observer | None
) -> Tensor:
    objective, inputs = problem.objective, Inputs(problem.physics.number_tensor(), scheme.base_flow)
    numbers = scheme.cast(inputs.numbers)

    def value(cost: Cost, state: Tensor, t: float) -> Tensor:
        result = cost(Flow(scheme, state, t, numbers))
        if not isinstance(result, Tensor) or result.numel() != len(batch):
            raise InputError(
                "objective must return a tensor with one value for each flow in the batch: "
                "average with flow.mean(...)."
            )
        return result.reshape(len(batch))

    march = March(
        scheme=scheme,
        steps=problem.steps,
        dt=problem.dt,
        batch=len(batch),
        memory_gb=problem.numerics.memory_gb,
        running=partial(value, objective.running) if objective.running is not None else None,
        observer=observer,
    )
    start = problem.initial_state(batch)
    final, cost = integrate(march, start, inputs)
    if objective.terminal is not None:
        cost = cost + value(objective.terminal, final, problem.physics.horizon)
        if objective.from_start:
            cost = cost - value(objective.terminal, start, 0.0)
    return cost / scheme.kinetic_energy(start) if objective.per_energy else cost


def divergence(problem: "Problem", batch: Tensor) -> Exception:
    if not batch.isfinite().all():
        return InputError("The control holds NaN or infinity.")

    if problem.objective.per_energy and not batch.flatten(1).any(1).all():
        return InputError("The control is zero, so it has no gain: use another objective.")

    def watch(step: int, state: Tensor) -> None:
        if not state.square().sum().isfinite():
            raise DivergenceError.at(step * problem.dt, problem.dt)

    try:
        with torch.no_grad():
            problem.evaluate(batch, watch)
    except DivergenceError as error:
        return error
    return DivergenceError("objective or its gradient is not finite, though the flow is.")
