"""From the states of a flow to J."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchmix.adjoint.sweeps import Span
from torchmix.objectives.costs import Cost, Objective
from torchmix.objectives.flow import Flow, flows
from torchmix.objectives.precision import call_cost
from torchmix.processes import team
from torchmix.schemes.base import Scheme
from torchmix.support.errors import InputError


class Tally:
    """The terms of J over `span`. With a `meter` of the input power, its mean is stacked on J.

    `undisturbed` are the first and last states that an objective's `departure` is taken from.
    """

    def __init__(
        self,
        objective: Objective,
        scheme: Scheme,
        span: Span,
        meter: Callable[[Tensor, int], Tensor] | None,
        undisturbed: tuple[Tensor, Tensor] | None,
    ) -> None:
        self.undisturbed = undisturbed
        self._objective, self._scheme, self._span, self._meter = objective, scheme, span, meter
        self._numbers = scheme.cast(scheme.physics.number_tensor())
        self.running = self._rates if meter or objective.running is not None else None

    def value(self, cost: Cost | None, flow: Flow) -> Tensor:
        state = flow._state
        count = state.shape[self._scheme.batch_axis]
        if cost is None:
            return state.new_zeros(count)
        result = call_cost(cost, flow)
        if not isinstance(result, Tensor) or result.numel() != count:
            raise InputError(
                "objective must return a tensor with one value for each flow in the batch: "
                "average with flow.mean(...)."
            )
        return result.reshape(count)

    def _rates(self, states: Sequence[Tensor], steps: range) -> Tensor:
        span, meter = self._span, self._meter
        each = flows(self._scheme, states, steps, span.time, self._numbers)
        rates = torch.stack([self.value(self._objective.running, flow) for flow in each], -1)
        if not meter:
            return rates
        power = torch.stack(list(map(meter, states, steps)), -1)
        return torch.stack([rates, power / (span.end - span.start)])

    def total(self, start: Tensor, final: Tensor, integral: Tensor) -> Tensor:
        """`integral` is that of `running`."""
        objective, span = self._objective, self._span
        if self.undisturbed:
            start, final = start - self.undisturbed[0], final - self.undisturbed[1]
        first, last = (
            Flow(self._scheme, state, t, self._numbers)
            for state, t in ((start, span.start), (final, span.end))
        )
        cost = self.value(objective.terminal, last)
        cost = cost + (integral[0] if self._meter else integral)
        if objective.from_start:
            cost = cost - self.value(objective.terminal, first)
        if objective.per_energy and objective.departure:
            cost = cost / self.value(objective.terminal, first)
        elif objective.per_energy:
            cost = cost / self._scheme.kinetic_energy(start)
        if team.size() > 1 and len({str(values) for values in team.everyones(cost.tolist())}) > 1:
            raise InputError(
                "objective differs between the processes, each of which has only some rows of a "
                "field: reduce fields with flow.mean(...) alone."
            )
        return team.once(torch.stack([cost, integral[1]]) if self._meter else cost)
