"""The solver as a `torch.autograd.Function`, whose backward pass integrates the adjoint."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchmix.schedule import Schedule, plan
from torchmix.schemes.base import Stepper


@dataclass(frozen=True, kw_only=True)
class March:
    """All that is not differentiated in an integration over `steps` steps of `dt`."""

    stepper: Stepper
    steps: int
    dt: float
    metric: Tensor
    memory_gb: float
    running: Callable[[Tensor, float, Tensor], Tensor] | None  # of (state, t, numbers)
    observer: Callable[[int, Tensor], None] | None = None  # sees (step, state), forwards only


def integrate(
    march: March, state: Tensor, numbers: Tensor, parameters: list[Tensor]
) -> tuple[Tensor, Tensor]:
    """The final state, and the time integral of the running cost.

    Both are differentiable in `state`, in `numbers` = (ri, re, pe), and in the running cost's own
    `parameters`. When no gradient is wanted nothing is stored.
    """
    inputs = (state, numbers, *parameters)
    if not (torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)):
        return _forward(march, state, numbers, None)[:2]
    schedule = plan(march.steps, state.nbytes, march.stepper.record_size, march.memory_gb)
    return _Solve.apply(march, schedule, *inputs)


def time_weights(steps: int, dt: float) -> list[float]:
    """Gregory's fourth-order rule on the steps + 1 time levels; trapezoidal for one step."""
    weights = [dt] * (steps + 1)
    for n, correction in enumerate((-5 / 8, 1 / 6, -1 / 24) if steps > 1 else (-1 / 2,)):
        weights[n] += correction * dt
        weights[-1 - n] += correction * dt
    return weights


def _forward(
    march: March, state: Tensor, numbers: Tensor, schedule: Schedule | None
) -> tuple[Tensor, Tensor, list[Tensor], list[list[Tensor]]]:
    """Returns the final state, the integral, the checkpoints, and [state, *record] of each step."""
    integral = state.new_zeros(())
    kept = len(range(0, schedule.recorded_from, schedule.stride)) if schedule else 0
    # One block: small tensors that outlive the large ones between them fragment the heap.
    checkpoints = list(state.new_empty(kept, *state.shape))
    records: list[list[Tensor]] = []
    for n, weight in enumerate(time_weights(march.steps, march.dt)):
        if march.observer:
            march.observer(n, state)
        if march.running:
            integral = integral + weight * march.running(state, n * march.dt, numbers)
        if n == march.steps:
            break
        if schedule and n >= schedule.recorded_from:
            records.append([state])
            state = march.stepper.step(state, records[-1])
        else:
            if schedule and n % schedule.stride == 0:
                checkpoints[n // schedule.stride].copy_(state)
            state = march.stepper.step(state)
    return state, integral, checkpoints, records


def _in_reverse(
    march: March, schedule: Schedule, saved: list[Tensor], width: int
) -> Iterator[list[Tensor]]:
    """[state, *record] of every step, last first, recomputing those that were not recorded."""
    for _ in range(march.steps - schedule.recorded_from):
        yield saved[-width:]
        del saved[-width:]
    for first in reversed(range(0, schedule.recorded_from, schedule.stride)):
        state, records = saved.pop(), []
        for _ in range(min(schedule.stride, schedule.recorded_from - first)):
            records.append([state])
            state = march.stepper.step(state, records[-1])
        while records:
            yield records.pop()


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, march: March, schedule: Schedule, state: Tensor, numbers: Tensor, *weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        final, integral, checkpoints, records = _forward(march, state, numbers, schedule)
        ctx.march, ctx.schedule, ctx.parameters = march, schedule, weights
        ctx.width = len(records[0]) if records else 0
        ctx.save_for_backward(numbers, final, *checkpoints, *(x for step in records for x in step))
        return final, integral

    @staticmethod
    def backward(ctx: Any, on_final: Tensor, on_integral: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "torchmix has no double backward: its adjoint is not differentiable. Drop "
                "create_graph=True; for Hessian products, take differences of two gradients."
            )
        march: March = ctx.march
        numbers, final, *saved = ctx.saved_tensors
        on_numbers = torch.zeros_like(numbers)
        on_parameters = [torch.zeros_like(parameter) for parameter in ctx.parameters]
        weights = time_weights(march.steps, march.dt)

        def force(costate: Tensor, state: Tensor, n: int) -> Tensor:
            """Add the running cost's gradient at time level `n`: the adjoint's forcing."""
            if march.running is None:
                return costate
            leaves = [state.detach().requires_grad_(), numbers.detach().requires_grad_()]
            with torch.enable_grad():
                cost = march.running(leaves[0], n * march.dt, leaves[1])
            if not cost.requires_grad:
                return costate
            on_state, *others = torch.autograd.grad(
                cost, [*leaves, *ctx.parameters], weights[n] * on_integral, materialize_grads=True
            )
            for total, part in zip([on_numbers, *on_parameters], others, strict=True):
                total += part
            return costate.addcdiv(on_state, march.metric)

        costate = force(on_final / march.metric, final, march.steps)
        slopes = on_numbers if ctx.needs_input_grad[3] else None
        for n, (state, *record) in zip(
            reversed(range(march.steps)),
            _in_reverse(march, ctx.schedule, saved, ctx.width),
            strict=True,
        ):
            costate = force(march.stepper.adjoint(costate, state, record, slopes), state, n)
        return None, None, costate * march.metric, slopes, *on_parameters
