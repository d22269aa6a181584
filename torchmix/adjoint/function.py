"""The solver as a `torch.autograd.Function`, whose backward pass integrates the adjoint.

The function covers a segment of steps, and returns their states. Costs are ordinary Torch on those
states, so autograd sees whatever they close over, and hands back the adjoint's forcing.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise, starmap
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor

from torchmix.adjoint.schedule import Segment
from torchmix.physics import Numbers
from torchmix.schemes.base import Inputs, Scheme, Slopes, Stepper, during
from torchmix.support import isolation

Observer = Callable[[int, Tensor], None]  # sees (step, state), forwards only
Running = Callable[[Tensor, int], Tensor]  # a rate, of (state, step)


class Span(NamedTuple):
    """Equal steps between two times."""

    start: float
    end: float
    steps: int

    @property
    def dt(self) -> float:
        return (self.end - self.start) / self.steps

    @property
    def times(self) -> Tensor:
        return torch.linspace(self.start, self.end, self.steps + 1, dtype=torch.float64)

    def time(self, step: int) -> float:
        return self.end if step == self.steps else self.start + step * self.dt


@dataclass(frozen=True, kw_only=True)
class March:
    """All that is not differentiated in an integration."""

    scheme: Scheme
    span: Span
    memory_gb: float | None
    running: Running | None
    source: Callable[[range], Tensor | None]  # for these steps
    forced: Tensor | None  # the modes that it drives
    observer: Observer | None

    def stepper(self, inputs: Inputs, state: Tensor) -> Stepper:
        numbers, batch = Numbers(*inputs.numbers.tolist()), state.shape[self.scheme.batch_axis]
        return self.scheme.stepper(
            numbers, self.span.dt, batch, inputs.base_flow.detach(), self.forced
        )


def _returned(march: March, segment: Segment) -> int:
    """How many of a segment's last states leave it."""
    return len(segment.steps) if march.running or segment.recorded else 1


def _unsupported(ctx: Any = None, *_: Any) -> NoReturn:
    raise RuntimeError(
        "torchmix gives first derivatives by its adjoint alone: it has no forward mode and no "
        "double backward. Use backward() or torch.func.grad, without create_graph=True; for "
        "Hessian products, take differences of two gradients."
    )


class Solve(isolation.Mappable):
    """(march, segment, state, *inputs) to the states of the segment, and their record or None."""

    @staticmethod
    def forward(march: March, segment: Segment, state: Tensor, *tensors: Any) -> Any:
        inputs, steps = Inputs(*tensors), segment.steps
        stepper, states = (
            march.stepper(inputs, state),
            deque[Tensor](maxlen=_returned(march, segment)),
        )
        record = stepper.new_record(len(steps), state) if segment.recorded else None
        run = stepper.run(state, len(steps), record, inputs.source)
        for n, later in zip(steps, run, strict=True):
            states.append(later)
            if march.observer:
                march.observer(n + 1, later)
        return *states, record

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        march, ctx.segment, *tensors = inputs
        ctx.march, ctx.transformed = replace(march, observer=None), isolation.transformed()
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*output[-1:] * ctx.segment.recorded)
        ctx.save_for_backward(*tensors, *(output if ctx.segment.recorded else ()))

    @staticmethod
    def backward(ctx: Any, *on_outputs: Tensor | None) -> Any:
        if torch.is_grad_enabled() and not ctx.transformed:  # torch.func always builds a graph
            _unsupported()
        on_states = on_outputs[:-1]
        wanted = ctx.needs_input_grad[3:]
        adjoint = _Adjoint.apply if ctx.transformed else _Adjoint.forward
        return None, None, *adjoint(ctx.march, ctx.segment, wanted, *on_states, *ctx.saved_tensors)

    jvp = staticmethod(_unsupported)


class _Adjoint(isolation.Mappable):
    """From gradients in a segment's states, and what `Solve` saved, to those in its inputs."""

    @staticmethod
    @isolation.eager
    def forward(march: March, segment: Segment, wanted: tuple[bool, ...], *tensors: Any) -> Any:
        count, steps, metric = _returned(march, segment), len(segment.steps), march.scheme.metric
        on_states: list[Any] = [None] * (steps - count) + list(tensors[:count])
        start, *rest = tensors[count:]
        inputs = Inputs(*rest[: len(wanted)])
        stepper = march.stepper(inputs, start)
        if saved := rest[len(wanted) :]:
            *states, record = start, *saved
        else:
            record = stepper.new_record(steps, start)
            states = [start, *stepper.run(start, steps, record, inputs.source)]
        slopes = Slopes(
            *(start.new_zeros(x.shape) if w else None for x, w in zip(rest, wanted, strict=False))
        )
        costate = torch.zeros_like(start)
        ends = [n + 1 for n, on_state in enumerate(on_states) if on_state is not None]
        for part in reversed(list(starmap(slice, pairwise([0, *ends])))):
            costate = costate.addcdiv(on_states[part.stop - 1], metric)
            now = slopes._replace(source=during(part, slopes.source))
            source = during(part, inputs.source)
            costate = stepper.adjoint(costate, states[part], record[part], source, now)
        if slopes.source is not None:
            slopes.source.mul_(metric[march.forced])
        on_inputs = zip(slopes, rest, strict=False)
        return costate * metric, *(s if s is None else s.to(x.device).to(x) for s, x in on_inputs)

    backward = jvp = staticmethod(_unsupported)
