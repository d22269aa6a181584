"""The integrations over one segment of time steps: the flow, its adjoint, and the tangent of each.

They are plain functions of tensors, which `function.py` connects to autograd. A *point* is a
segment's first state followed by its three `Inputs`. A change in a point, or a gradient in it, is a
list of four too, with None for zero or for one that is not wanted. A name `on_x` is the gradient of
the objective with respect to x.
"""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, starmap
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchmix.adjoint.monitor import Monitor, StepTaken
from torchmix.adjoint.schedule import Segment
from torchmix.schemes.base import (
    InputGradients,
    Inputs,
    Scheme,
    SecondOrderRecords,
    TwiceDifferentiable,
    during,
)
from torchmix.support import machine

Tensors = Sequence[Any]  # each a tensor or None
StepCallback = Callable[[int, Tensor], None]  # called with (step, state) in the forward pass
# A running cost: from states and their step numbers to its values, of shape (..., step)
Running = Callable[[Sequence[Tensor], range], Tensor]


class Span(NamedTuple):
    """A time interval from `start` to `end`, divided into `steps` equal time steps."""

    start: float
    end: float
    steps: int

    @property
    def dt(self) -> float:
        return (self.end - self.start) / self.steps

    @property
    def times(self) -> Tensor:
        """The `steps` + 1 time levels, in float64."""
        return torch.linspace(self.start, self.end, self.steps + 1, dtype=torch.float64)

    def time(self, step: int) -> float:
        """The time after `step` steps, which is exactly `end` after the last."""
        return self.end if step == self.steps else self.start + step * self.dt


@dataclass(frozen=True, kw_only=True)
class March:
    """The description of one time integration, apart from its initial state and parameters.

    Attributes:
        scheme: the discretisation, with its base flow.
        span: the time interval and its steps.
        memory_gb: the memory budget of a gradient, or None for the default.
        running: the running cost, which is integrated in time, or None.
        source: gives the forcing for a range of steps, as `Inputs.source`, or None if unforced.
        forced: the indices of the Fourier modes that the forcing drives.
        observer: called with (step, state) at the start and after each step, or None.
        monitor: the check of accuracy.
    """

    scheme: Scheme
    span: Span
    memory_gb: float | None
    running: Running | None
    source: Callable[[range], Tensor | None]
    forced: Tensor | None
    observer: StepCallback | None
    monitor: Monitor


@dataclass(frozen=True)
class Sweeps:
    """The forward, adjoint and tangent integrations over one segment of time steps.

    The methods take a `point`: the segment's first state, followed by its three `Inputs`, which are
    the model's coefficients, the base flow and the forcing.

    Attributes:
        march: the integration that the segment belongs to.
        segment: the steps, and whether they are recorded for the adjoint.
        wanted: for each of the `Inputs`, whether the adjoint computes the gradient in it.
    """

    march: March
    segment: Segment
    wanted: tuple[bool, ...] = ()

    @property
    def returned(self) -> int:
        """How many states the forward integration returns: one for each step, or only the last.

        All are returned if a running cost or the adjoint will read them.
        """
        return len(self.segment.steps) if self.march.running or self.segment.recorded else 1

    def _stepper(self, point: Tensors, stretch: float = 1, base_flow: Tensor | None = None) -> Any:
        """The scheme's time stepper, with a step of `stretch` times that of the integration.

        It takes the batch size, the coefficients and, unless one is given, the base flow from
        `point`.
        """
        march, inputs = self.march, Inputs(*point[1:])
        base_flow = (inputs.base_flow if base_flow is None else base_flow).detach()
        dt, batch = stretch * march.span.dt, point[0].shape[march.scheme.batch_axis]
        return march.scheme.stepper(inputs.coefficients, dt, batch, base_flow, march.forced)

    def flow(self, point: Tensors) -> tuple[Any, ...]:
        """Integrate forwards over the segment; return its states, and then the adjoint's record.

        The states are those after each step, or only the last (see `returned`). The record is what
        the adjoint needs of the flow, or None if the segment is not recorded. The monitor and the
        observer see the steps, and a flow that blows up ends as NaN.
        """
        steps, stepper, monitor = self.segment.steps, self._stepper(point), self.march.monitor
        states: list[Tensor] = []
        before, source = point[0], point[3]
        record = stepper.new_record(len(steps), before) if self.segment.recorded else None
        for n, later in zip(steps, stepper.run(before, len(steps), record, source), strict=True):
            if n + 1 in monitor.watched:
                now = during(slice(n - steps.start, n - steps.start + 1), source)
                monitor.keep(n + 1, StepTaken(before, later, now))
            before = later
            # The states share memory. Only those that may outlive the record need a copy.
            leaves, lasting = n >= steps.stop - self.returned, record is None or n == steps[-1]
            if (leaves and lasting) or self.march.observer:
                later = machine.copied(later)
            states += [later.detach()] if leaves else []  # forward mode cannot take a view
            if self.march.observer:
                self.march.observer(n + 1, later)
        for member in monitor.inspect(partial(self._stepper, point)):  # a blow-up gives NaN
            states[-1].select(self.march.scheme.batch_axis, member).fill_(torch.nan)
        return *states, record

    def recorded(self, point: Tensors) -> tuple[Any, ...]:
        """Integrate forwards over the segment; return every state, then what the adjoint needs."""
        return Sweeps(self.march, self.segment._replace(recorded=True)).flow(point)

    def new_test_record(self, point: Tensors, record: Tensor) -> Tensor:
        """Allocate room for the adjoint fields on the grid, which a second derivative reads.

        It covers the same time steps as `record`, the stored forward flow.
        """
        return self._stepper(point).new_test_record(record)

    def adjoint(
        self,
        point: Tensors,
        flow: Tensors,
        on_states: Tensors,
        second: SecondOrderRecords | None = None,
    ) -> list[Any]:
        """Integrate the adjoint backwards over the segment, and return the objective's gradients.

        They are in the first state, the model's coefficients, the base flow and the forcing, with
        None for any not `wanted`. `flow` has the forward states and their record, from `recorded`.
        `on_states` has the gradients in the segment's last states, with None for zero.
        """
        (start, *inputs), (*states, record) = point, (point[0], *flow)
        stepper, metric = self._stepper(point), self.march.scheme.metric
        on_states = [None] * (len(record) - len(on_states)) + list(on_states)
        gradients = InputGradients(
            *(
                start.new_zeros(x.shape) if w else None
                for x, w in zip(inputs, self.wanted, strict=True)
            )
        )
        costate = torch.zeros_like(start)
        ends = [n + 1 for n, on_state in enumerate(on_states[:-1]) if on_state is not None]
        for part in reversed(list(starmap(slice, pairwise([0, *ends, len(record)])))):
            if (on_state := on_states[part.stop - 1]) is not None:
                costate = costate.addcdiv(on_state, metric)
            now = gradients._replace(source=during(part, gradients.source))
            extras = during(part, point[3]), now, second and second.during(part)
            costate = stepper.adjoint(costate, states[part], record[part], *extras)
        if gradients.source is not None:
            gradients.source.mul_(metric[self.march.forced])
        on_inputs = zip(gradients, inputs, strict=True)
        return [costate * metric, *(s if s is None else s.to(x.device).to(x) for s, x in on_inputs)]

    def tangent(
        self, point: Tensors, change: Tensors, record: Tensor, test_record: Tensor | None
    ) -> tuple[list[Tensor], Tensor | None]:
        """Integrate the linearised equations over the segment; return the changes in its states.

        They are linearised about the flow in `record`. `change` is that in the first state, the
        model's coefficients (which is ignored), the base flow and the forcing. If the stored
        adjoint fields `test_record` are given, the second result is the source term for the adjoint
        solve of a Hessian-vector product; otherwise it is None.
        """
        start, _, base_flow = (_or_zero(*pair) for pair in zip(change[:3], point, strict=False))
        stepper, steps = self._stepper(point, base_flow=base_flow), len(record)
        second = SecondOrderRecords(
            test_record, None if test_record is None else stepper.new_record(steps, start)
        )
        source = None if change[3] is None else change[3].contiguous()
        states = stepper.run(start, steps, record, source, second)
        return [state.clone() for state in deque(states, self.returned)], second.on_record

    def second(
        self, point: Tensors, on_states: Tensors, change: Tensors, more: Tensors
    ) -> list[Any]:
        """Differentiate `flow` and `adjoint` along a direction, for a Hessian-vector product.

        The direction is a `change` in the `point`, and a change `more` in the gradients
        `on_states`. The result lists the changes in the returned states, and then those in the four
        gradients that `adjoint` gives. This linear map is its own transpose.
        """
        if self.wanted[0] or (change[1] is not None and change[1].any()):
            return self._by_autograd(point, on_states, change, more)
        flow, test_record, gradient = self.recorded(point), None, [None] * len(point)
        if _any_given(on_states):
            test_record = self.new_test_record(point, flow[-1])
            self.adjoint(point, flow, on_states, SecondOrderRecords(test_record))
        states, on_record = self.tangent(point, change, flow[-1], test_record)
        if _any_given([*on_states, *more]):
            gradient = self.adjoint(point, flow, more, SecondOrderRecords(None, on_record))
        return [*states, *gradient]

    @torch.enable_grad()
    def _by_autograd(
        self, point: Tensors, on_states: Tensors, change: Tensors, more: Tensors
    ) -> list[Any]:
        """Compute a segment's Hessian-vector product by autograd, one plain Torch step at a time.

        The arguments and the result are those of `second`. This is for derivatives in the model's
        coefficients (Re, Pe and the terms' strengths), which change the time step itself, and which
        the hand-derived tangent leaves out.
        """
        march, steps = self.march, len(self.segment.steps)
        change = [x if x is None else _or_zero(dx, x) for dx, x in zip(change, point, strict=True)]

        def taped(n: int, state: Tensor, moved: Tensor, costate: Tensor) -> tuple[Any, ...]:
            """Take step `n` under autograd, and apply its transpose to `costate`.

            Returns the step's inputs; the next state; the gradient in `state`; and the inner
            product of all the gradients with the direction, whose part in the state is `moved`.
            """
            now = slice(n, n + 1)
            leaves: list[Any] = [
                x if x is None else x.detach().requires_grad_()
                for x in (state, *point[1:3], during(now, point[3]))
            ]
            after = cast(TwiceDifferentiable, march.scheme).plain_step(
                march.span.dt, march.forced, *leaves
            )
            leaves = [x for x in leaves if x is not None]
            along: Tensors = moved, *change[1:3], during(now, change[3])
            back = torch.autograd.grad(after, leaves, costate, create_graph=True)
            parts = [(g * dx).sum().cpu().double() for g, dx in zip(back, along, strict=False)]
            return leaves, after, back[0], torch.stack(parts).sum()

        pairs = [(point[0], change[0])]
        for n in range(steps):
            probe = torch.zeros_like(point[0], requires_grad=True)
            _, after, _, slope = taped(n, *pairs[-1], probe)
            pairs.append((after.detach(), torch.autograd.grad(slope, probe)[0]))
        costate = moved = torch.zeros_like(point[0])
        totals = [x if x is None else torch.zeros_like(x) for x in point[1:]]
        for n in reversed(range(steps * _any_given([*on_states, *more]))):
            if n >= steps - len(more):
                costate = costate + _or_zero(on_states[n - steps], costate)
                moved = moved + _or_zero(more[n - steps], moved)
            leaves, after, costate, slope = taped(n, *pairs[n], costate.detach())
            moved, *parts = torch.autograd.grad(slope + (after * moved).sum().cpu(), leaves)
            for total, part in zip(
                (*totals[:2], during(slice(n, n + 1), totals[2])), parts, strict=False
            ):
                total += part
        totals = [total if w else None for total, w in zip(totals, self.wanted, strict=True)]
        return [*(state for _, state in pairs[-self.returned :]), moved, *totals]


def _any_given(tensors: Tensors) -> bool:
    return any(tensor is not None for tensor in tensors)


def _or_zero(tensor: Tensor | None, like: Tensor) -> Tensor:
    return torch.zeros_like(like) if tensor is None else tensor.detach()
