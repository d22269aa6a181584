"""The solver as a `torch.autograd.Function`, whose backward pass integrates the adjoint.

The function covers a segment of steps, and returns their states. Costs are ordinary Torch on those
states, so autograd sees whatever they close over, and hands back the adjoint's forcing.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise, starmap
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils import checkpoint
from torch.utils._pytree import tree_leaves
from torch.utils.weak import WeakTensorKeyDictionary

from torchmix.adjoint import schedule
from torchmix.adjoint.schedule import Segment
from torchmix.physics import Numbers
from torchmix.schemes.base import Inputs, Scheme, Slopes, Stepper, during
from torchmix.support import modes, team


@dataclass(frozen=True, kw_only=True)
class March:
    """All that is not differentiated in an integration over `steps` steps of `dt`."""

    scheme: Scheme
    steps: int
    dt: float
    batch: int
    memory_gb: float | None
    running: Callable[[Tensor, int], Tensor] | None  # of (state, step)
    source: Callable[[range], Tensor | None]  # for these steps
    forced: Tensor | None  # the modes that it drives
    observer: Callable[[int, Tensor], None] | None = None  # sees (step, state), forwards only

    def stepper(self, inputs: Inputs) -> Stepper:
        numbers = Numbers(*inputs.numbers.tolist())
        return self.scheme.stepper(
            numbers, self.dt, self.batch, inputs.base_flow.detach(), self.forced
        )


def time_weights(steps: int, dt: float) -> list[float]:
    """Gregory's fourth-order rule on the steps + 1 time levels; trapezoidal for one step."""
    weights = [dt] * (steps + 1)
    for n, correction in enumerate((-5 / 8, 1 / 6, -1 / 24) if steps > 1 else (-1 / 2,)):
        weights[n] += correction * dt
        weights[-1 - n] += correction * dt
    return weights


def integrate(march: March, state: Tensor, inputs: Inputs) -> tuple[Tensor, Tensor]:
    """The final state, and the time integral of the running cost. Both are differentiable.

    The source of `inputs` is that of the first step, by which the memory is planned.
    """
    weights, running = time_weights(march.steps, march.dt), march.running
    tensors = [tensor for tensor in (state, *inputs) if tensor is not None]
    wanted = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    sizes = march.scheme.sizes(march.scheme.setup)
    if wanted:
        size = sizes.record / sizes.state + _tape_size(march, state)
        size += 0 if inputs.source is None else 3 * inputs.source.nbytes / state.nbytes
        size, nbytes = map(max, zip(*team.everyones((size, state.nbytes)), strict=True))
        segments = schedule.plan(march.steps, nbytes, size, march.memory_gb)
    else:
        stride = schedule.usual_stride(march.batch * sizes.state)
        segments = schedule.divide(range(march.steps), False, stride)

    def advance(march: March, segment: Segment, state: Tensor) -> tuple[Tensor, Tensor]:
        states = _Solve.apply(march, segment, state, *inputs[:2], march.source(segment.steps))[:-1]
        if not running:
            return states[-1], state.new_zeros(0)
        rates = [running(later, n + 1) for n, later in zip(segment.steps, states, strict=True)]
        return states[-1], torch.stack(rates, -1)

    if march.observer:
        march.observer(0, state.detach())
    rates = [running(state, 0)[..., None]] if running else []
    for segment in segments:
        if (
            (running or inputs.source is not None)
            and wanted
            and not segment.recorded
            and not modes.transformed()
        ):
            state, part = _replayed(advance, march, segment._replace(recorded=True), state)
        else:
            state, part = advance(march, segment, state)
        rates.append(part)
    if not running:
        return state, state.new_zeros(())
    whole = torch.cat(rates, -1)  # summed at once, so that the segments leave no trace in J
    return state, (whole * whole.new_tensor(weights)).sum(-1)


def _tape_size(march: March, state: Tensor) -> float:
    """What autograd keeps of one running cost, counted in states."""
    if march.running is None or modes.transformed():
        return 0
    sizes: list[int] = []
    count = torch.autograd.graph.saved_tensors_hooks(
        lambda x: sizes.append(x.nbytes * (x.grad_fn is not None)), lambda _: state
    )
    with torch.random.fork_rng(devices=[]), count:
        march.running(state.detach().requires_grad_(), 0)
    return sum(sizes) / state.nbytes


class _Read(TorchFunctionMode):
    """Notes the version of each tensor that is read and has a gradient, while it lives."""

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
    """`advance`, keeping nothing: the backward pass runs it again, with the same random draws."""
    first: list[Tensor] = []
    read = _Read()

    def running(state: Tensor, step: int) -> Tensor:
        assert march.running
        with read:
            return march.running(state, step)

    @modes.eager
    def run(state: Tensor) -> tuple[Tensor, Tensor]:
        if first and read.changed():
            raise RuntimeError(
                "A tensor of the running cost has been modified by an inplace operation, and the "
                "backward pass needs it: call backward() before you change it."
            )
        watched = replace(march, running=march.running and running)
        final, part = advance(replace(march, observer=None) if first else watched, segment, state)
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

    with checkpoint.set_checkpoint_early_stop(False):
        return checkpoint.checkpoint(run, state, use_reentrant=False)


def _returned(march: March, segment: Segment) -> int:
    """How many of a segment's last states leave it."""
    return len(segment.steps) if march.running or segment.recorded else 1


def _unsupported(ctx: Any = None, *_: Any) -> NoReturn:
    raise RuntimeError(
        "torchmix gives first derivatives by its adjoint alone: it has no forward mode and no "
        "double backward. Use backward() or torch.func.grad, without create_graph=True; for "
        "Hessian products, take differences of two gradients."
    )


class _Solve(modes.Mappable):
    """(march, segment, state, *inputs) to the states of the segment, and their record or None."""

    @staticmethod
    def forward(march: March, segment: Segment, state: Tensor, *tensors: Any) -> Any:
        inputs, steps = Inputs(*tensors), segment.steps
        stepper, states = march.stepper(inputs), deque[Tensor](maxlen=_returned(march, segment))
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
        ctx.march, ctx.transformed = replace(march, observer=None), modes.transformed()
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


class _Adjoint(modes.Mappable):
    """From gradients in a segment's states, and what `_Solve` saved, to those in its inputs."""

    @staticmethod
    @modes.eager
    def forward(march: March, segment: Segment, wanted: tuple[bool, ...], *tensors: Any) -> Any:
        count, steps, metric = _returned(march, segment), len(segment.steps), march.scheme.metric
        on_states: list[Any] = [None] * (steps - count) + list(tensors[:count])
        start, *rest = tensors[count:]
        inputs = Inputs(*rest[: len(wanted)])
        stepper = march.stepper(inputs)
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
