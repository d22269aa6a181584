"""The time loop, through which every integration of the flow goes.

`integrate` divides the steps into segments, advances over each with the autograd function `Solve`,
and sums the running cost (the part of the objective that is an integral in time). `Trajectory`
keeps one integration, for repeated tangent and adjoint solves.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves
from torch.utils.weak import WeakTensorKeyDictionary

from torchmix.adjoint import schedule
from torchmix.adjoint.function import Solve
from torchmix.adjoint.schedule import Segment
from torchmix.adjoint.sweeps import March, Span, Sweeps
from torchmix.processes import team
from torchmix.support import isolation, transforms

# Up to this many steps, the forcing is evaluated once, both to plan the memory and to integrate.
_SHORT = 32
_RANDOM_IN_BATCH = (
    "The running cost draws random numbers, which is_grads_batched and vectorize=True forbid when "
    "the backward pass recomputes it: raise memory_gb, or use torch.func.vmap over autograd.grad."
)


def time_weights(steps: int, dt: float) -> list[float]:
    """The quadrature weights for a time integral over `steps` + 1 levels, `dt` apart.

    They are those of Gregory's fourth-order rule, or of the trapezoidal rule for a single step.
    """
    weights = [dt] * (steps + 1)
    for n, correction in enumerate((-5 / 8, 1 / 6, -1 / 24) if steps > 1 else (-1 / 2,)):
        weights[n] += correction * dt
        weights[-1 - n] += correction * dt
    return weights


def integral(rates: Tensor, span: Span) -> Tensor:
    """The time integral over `span` of `rates`, whose last axis has the `span.steps` + 1 levels.

    All levels are summed at once, so the round-off does not depend on the division into segments.
    """
    return (rates * rates.new_tensor(time_weights(span.steps, span.dt))).sum(-1)


def integrate(march: March, state: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
    """Advance `state` over `march.span`; return the final state and the running cost's integral.

    Both are differentiable in `state`, in `coefficients` (those of `Model.coefficients`), in the
    base flow and in the forcing. The integral is 0 if there is no running cost.
    """
    running, base_flow = march.running, march.scheme.base_flow
    sources = lru_cache(1)(march.source) if march.span.steps <= _SHORT else march.source
    first = range(march.span.steps if march.span.steps <= _SHORT else 1)
    source = sources(first) if torch.is_grad_enabled() else None
    tensors = [tensor for tensor in (state, coefficients, base_flow, source) if tensor is not None]
    wanted = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    no_autograd = not (wanted or transforms.transformed() or transforms.forward_mode())
    replays = wanted and (running or source is not None) and not transforms.transformed()

    def advance(march: March, segment: Segment, state: Tensor) -> tuple[Tensor, Tensor]:
        """The state after `segment`, and the running cost after each of its steps."""
        source = (march.source if segment.temporary else sources)(segment.steps)
        solve = Solve.forward if no_autograd else Solve.apply
        *states, _ = solve(Sweeps(march, segment), state, coefficients, base_flow, source)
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
            state, part = _replayed(advance, march, Segment(segment.steps, True, True), state)
        else:
            state, part = advance(march, segment, state)
        rates.append(part)
    march.monitor.close()
    if not running:
        return state, state.new_zeros(())
    transforms.inspect(march.monitor.judge_integral, levels := torch.cat(rates, -1))
    return state, integral(levels, march.span)


class Trajectory:
    """A stored integration of an unforced flow, for any number of tangent and adjoint solves.

    Each of those solves recomputes the steps that `memory_gb` could not hold.

    Attributes:
        final: the state at the end of the integration.
    """

    def __init__(self, march: March, state: Tensor, coefficients: Tensor) -> None:
        self._segments: list[tuple[Sweeps, Any, Any]] = []
        for segment in _recorded(march, state, None):
            point = state, coefficients, march.scheme.base_flow, None
            *_, state, _ = flow = Sweeps(march, segment).flow(point)
            sweeps = Sweeps(march, segment._replace(recorded=False), (False,) * 3)
            self._segments.append((sweeps, point, flow if segment.recorded else None))
        march.monitor.close()
        self.final = state

    def tangent(self, change: Tensor) -> Tensor:
        """The change in the final state, to first order, for a `change` in the initial state."""
        for sweeps, point, flow in self._segments:
            record = (flow or sweeps.recorded(point))[-1]
            (change,), _ = sweeps.tangent(point, (change, None, None, None), record, None)
        return change

    def adjoint(self, gradient: Tensor) -> Tensor:
        """The gradient in the initial state, from the `gradient` in the final state."""
        for sweeps, point, flow in reversed(self._segments):
            gradient = sweeps.adjoint(point, flow or sweeps.recorded(point), [gradient])[0]
        return gradient


def _unrecorded(march: March, state: Tensor) -> list[Segment]:
    """Divide an integration's steps into segments that store nothing, as it needs no gradient."""
    stride = schedule.usual_stride(march.scheme.state_bytes(state))
    return schedule.divide(range(march.span.steps), False, stride)


def _recorded(march: March, state: Tensor, source: Tensor | None) -> list[Segment]:
    """The segments for an integration that will be differentiated, within `march.memory_gb`.

    `source` is the forcing of the first steps, and serves only to measure its size. All processes
    under torchrun get the same segments.
    """
    sizes = march.scheme.sizes(march.scheme.setup)
    size = sizes.record / sizes.state + _tape_size(march, state)
    size += 0 if source is None else 3 * source.nbytes / len(source) / state.nbytes
    size, nbytes = map(max, zip(*team.all_gather((size, state.nbytes)), strict=True))
    return schedule.plan(march.span.steps, nbytes, size, march.memory_gb)


def _tape_size(march: March, state: Tensor) -> float:
    """The memory that autograd keeps for the running cost at one time, in units of one state."""
    if march.running is None or transforms.transformed():
        return 0
    sizes: list[int] = []
    count = torch.autograd.graph.saved_tensors_hooks(
        lambda x: sizes.append(x.nbytes * (x.grad_fn is not None)), lambda _: state
    )
    with torch.random.fork_rng(devices=[]), count:
        march.running([state.detach().requires_grad_()], range(1))
    return sum(sizes) / state.nbytes


class _VersionTracker(TorchFunctionMode):
    """A Torch mode that detects later in-place changes to the tensors read under it.

    It notes the version counter of each tensor that requires grad, without keeping it alive.
    """

    def __init__(self) -> None:
        super().__init__()
        self._versions = WeakTensorKeyDictionary()

    def __torch_function__(self, function: Any, _: Any, args: Any = (), keys: Any = None) -> Any:
        result = function(*args, **keys or {})
        for tensor in tree_leaves((args, keys)):
            if isinstance(tensor, Tensor) and tensor.requires_grad:
                self._versions[tensor] = tensor._version
        return result

    def changed(self) -> bool:
        return any(tensor._version != version for tensor, version in self._versions.items())


def _replayed(
    advance: Callable[..., tuple[Tensor, Tensor]], march: March, segment: Segment, state: Tensor
) -> tuple[Tensor, Tensor]:
    """Call `advance` over a segment of steps under gradient checkpointing, to save memory.

    Neither the forcing nor the graph of the running cost is kept: the backward pass recomputes
    them, with the same random draws. It raises `RuntimeError` if the running cost, or a tensor that
    it reads, has changed since the forward pass.
    """
    first: list[Tensor] = []
    read = _VersionTracker()

    def running(states: Sequence[Tensor], steps: range) -> Tensor:
        assert march.running
        with read:
            return march.running(states, steps)

    def run() -> tuple[Tensor, Tensor]:
        """Advance over the segment; on a repeat, check that the running cost is unchanged."""
        if first and read.changed():
            raise RuntimeError(
                "A tensor of the running cost has been modified by an inplace operation, and the "
                "backward pass needs it: call backward() before you change it."
            )
        watched = replace(march, running=march.running and running)
        try:
            final, part = advance(
                replace(march, observer=None) if first else watched, segment, state
            )
        except RuntimeError as error:
            if first and "vmap" in str(error) and "random" in str(error):
                raise RuntimeError(_RANDOM_IN_BATCH) from error
            raise
        first.append(part.detach())
        slack = 1000 * torch.finfo(part.dtype).eps
        again = len(first) > 1 and not part.is_meta
        if again and (first[-1] - first[0]).abs().sum() > slack * first[0].abs().sum():
            raise RuntimeError(
                "The running cost changed between J and its backward pass, which recomputes it to "
                "stay within memory_gb. Call backward() before you change its parameters, and draw "
                "random numbers from Torch's default generator; or raise memory_gb."
            )
        return final, part

    return isolation.checkpointed(run, state)
