"""The time loop: every step that torchmix takes is in one of its segments."""

from functools import lru_cache

import torch
from torch import Tensor

from torchmix.adjoint import schedule
from torchmix.adjoint.function import Solve
from torchmix.adjoint.replay import replayed
from torchmix.adjoint.schedule import Segment
from torchmix.adjoint.sweeps import March, Span, Sweeps
from torchmix.processes import team
from torchmix.support import transforms

_SHORT = 32  # steps, whose source is made once, to see what it needs and to use it


def time_weights(steps: int, dt: float) -> list[float]:
    """Gregory's fourth-order rule on the steps + 1 time levels; trapezoidal for one step."""
    weights = [dt] * (steps + 1)
    for n, correction in enumerate((-5 / 8, 1 / 6, -1 / 24) if steps > 1 else (-1 / 2,)):
        weights[n] += correction * dt
        weights[-1 - n] += correction * dt
    return weights


def integral(rates: Tensor, span: Span) -> Tensor:
    """Of `rates` (..., time level), summed at once, so that the segments leave no trace in it."""
    return (rates * rates.new_tensor(time_weights(span.steps, span.dt))).sum(-1)


def integrate(march: March, state: Tensor, numbers: Tensor) -> tuple[Tensor, Tensor]:
    """The final state, and the time integral of the running cost. Both are differentiable."""
    running, base_flow = march.running, march.scheme.base_flow
    sources = lru_cache(1)(march.source) if march.span.steps <= _SHORT else march.source
    first = range(march.span.steps if march.span.steps <= _SHORT else 1)
    source = sources(first) if torch.is_grad_enabled() else None
    tensors = [tensor for tensor in (state, numbers, base_flow, source) if tensor is not None]
    wanted = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    unseen = not (wanted or transforms.transformed() or transforms.forward_mode())  # by autograd
    replays = wanted and (running or source is not None) and not transforms.transformed()

    def advance(march: March, segment: Segment, state: Tensor) -> tuple[Tensor, Tensor]:
        source = (march.source if segment.fleeting else sources)(segment.steps)
        solve = Solve.forward if unseen else Solve.apply
        *states, _ = solve(Sweeps(march, segment), state, numbers, base_flow, source)
        if not march.running:
            return states[-1], state.new_zeros(0)
        return states[-1], march.running(
            states, range(segment.steps.start + 1, segment.steps.stop + 1)
        )

    if march.observer:
        march.observer(0, state.detach())
    rates = [running([state], range(1))] if running else []
    for segment in _recorded(march, state, source) if wanted else _unrecorded(march, state):
        if replays and not segment.recorded:
            state, part = replayed(advance, march, Segment(segment.steps, True, True), state)
        else:
            state, part = advance(march, segment, state)
        rates.append(part)
    march.monitor.close()
    if not running:
        return state, state.new_zeros(())
    transforms.inspect(march.monitor.judge_integral, levels := torch.cat(rates, -1))
    return state, integral(levels, march.span)


def _unrecorded(march: March, state: Tensor) -> list[Segment]:
    stride = schedule.usual_stride(march.scheme.state_bytes(state))
    return schedule.divide(range(march.span.steps), False, stride)


def _recorded(march: March, state: Tensor, source: Tensor | None) -> list[Segment]:
    """The segments of a gradient. `source` is that of its first steps."""
    sizes = march.scheme.sizes(march.scheme.setup)
    size = sizes.record / sizes.state + _tape_size(march, state)
    size += 0 if source is None else 3 * source.nbytes / len(source) / state.nbytes
    size, nbytes = map(max, zip(*team.everyones((size, state.nbytes)), strict=True))
    return schedule.plan(march.span.steps, nbytes, size, march.memory_gb)


def _tape_size(march: March, state: Tensor) -> float:
    """What autograd keeps of one running cost, counted in states."""
    if march.running is None or transforms.transformed():
        return 0
    sizes: list[int] = []
    count = torch.autograd.graph.saved_tensors_hooks(
        lambda x: sizes.append(x.nbytes * (x.grad_fn is not None)), lambda _: state
    )
    with torch.random.fork_rng(devices=[]), count:
        march.running([state.detach().requires_grad_()], range(1))
    return sum(sizes) / state.nbytes
