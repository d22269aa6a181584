"""The solver as a `torch.autograd.Function`, whose backward pass integrates the adjoint.

The function covers a segment of steps, and returns their states. Costs are ordinary Torch on those
states, so autograd sees whatever they close over, and hands back the adjoint's forcing. The adjoint
is such a function too, which gives second derivatives. `sweeps.py` has the arithmetic.
"""

from dataclasses import replace
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from torchmix.adjoint.sweeps import Sweeps, Tensors
from torchmix.schemes.base import SecondOrderRecords, TwiceDifferentiable
from torchmix.support import isolation, transforms
from torchmix.support.errors import InputError

_POINT = 4  # tensors: the first state and the `Inputs`
_THIRD = (
    "torchmix gives first and second derivatives, but no third ones, and no forward mode of "
    "forward mode: for a Hessian, use reverse mode at least once, as torch.func.hessian does."
)


def _split(tensors: Tensors, *sizes: int) -> list[list[Any]]:
    """Groups of these sizes, and the rest."""
    rest = iter(tensors)
    return [*(list(islice(rest, size)) for size in sizes), list(rest)]


def _needs_functions(gradients: Tensors) -> bool:
    """Whether a backward pass is batched or in forward mode, so that plain sweeps will not do."""
    return transforms.batched(*gradients) or transforms.forward_mode()


def _second(
    sweeps: Sweeps, point: Tensors, on_states: Tensors, change: Tensors, more: Tensors = ()
) -> list[list[Any]]:
    """`Sweeps.second`, as the change in the states and that in the gradient."""
    if not isinstance(sweeps.march.scheme, TwiceDifferentiable):
        raise InputError(
            "scheme=staggered has no exact gradient, and so no forward mode and no second "
            "derivatives: use scheme=spectral."
        )
    nothing = [None] * sweeps.returned
    if on_states:
        point, on_states = (transforms.last(_THIRD, *part) for part in (point, on_states))
    tensors = *point, *change, *(on_states or nothing), *(more or nothing)
    return _split(_Second.apply(sweeps, *tensors), sweeps.returned)


class Solve(transforms.Mappable):
    """(sweeps, *point) to the states of the segment, and their record or None.

    What a second derivative sends back to the record is a `SecondOrderRecords.on_record`. That
    merges its adjoint with the one that autograd runs through the solve anyway.
    """

    @staticmethod
    def forward(sweeps: Sweeps, *point: Any) -> Any:
        return sweeps.flow(point)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        sweeps, *point = inputs
        ctx.sweeps = replace(sweeps, march=replace(sweeps.march, observer=None))
        ctx.transformed, ctx.recorded = transforms.transformed(), sweeps.segment.recorded
        ctx.set_materialize_grads(False)
        if ctx.recorded and transforms.forward_mode():
            ctx.mark_non_differentiable(output[-1])
        ctx.save_for_backward(*point, *(output if ctx.recorded else ()))
        ctx.save_for_forward(*point)

    @staticmethod
    def backward(ctx: Any, *on_outputs: Any) -> Any:
        sweeps, (*on_states, on_record) = (
            replace(ctx.sweeps, wanted=ctx.needs_input_grad[2:]),
            on_outputs,
        )
        point, flow = _split(ctx.saved_tensors, _POINT)
        watched = ctx.transformed or _needs_functions(on_states)
        if not (watched or torch.is_grad_enabled()):
            second = None if on_record is None else SecondOrderRecords(None, on_record)
            return None, *_Adjoint.forward(sweeps, second, *point, *on_states, *flow)[:-1]
        keeps = ctx.recorded and not (watched or sweeps.segment.fleeting or sweeps.wanted[0])
        second = (
            SecondOrderRecords()
            if keeps and isinstance(sweeps.march.scheme, TwiceDifferentiable)
            else None
        )
        flow = [part.detach() if part is not flow[-1] or not second else part for part in flow]
        return None, *_Adjoint.apply(sweeps, second, *point, *on_states, *flow)[:-1]

    @staticmethod
    def jvp(ctx: Any, _: None, *change: Any) -> Any:
        sweeps = replace(ctx.sweeps, wanted=(False,) * (_POINT - 1))
        return *_second(sweeps, ctx.saved_tensors, (), change)[0], None


class _Adjoint(transforms.Mappable):
    """(sweeps, second, *point, *on_states, *flow) to the gradient in the point, and the strains.

    It keeps the strains if `second` is given and empty.
    """

    @staticmethod
    @isolation.eager
    def forward(sweeps: Sweeps, second: SecondOrderRecords | None, *tensors: Any) -> Any:
        point, on_states, flow = _split(tensors, _POINT, sweeps.returned)
        if second and second.on_record is None:
            second = SecondOrderRecords(sweeps.new_strains(point, flow[-1]))
        gradient = sweeps.adjoint(point, flow or sweeps.recorded(point), on_states, second)
        return *gradient, second and second.strains

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.sweeps, second, *tensors = inputs
        own = tensors[: _POINT + ctx.sweeps.returned]
        ctx.rest = [None] * (len(tensors) - len(own))
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*output[-1:] * bool(second))
        ctx.save_for_backward(*own, *(tensors[-1], output[-1]) * bool(second))
        ctx.save_for_forward(*own)

    @staticmethod
    @isolation.eager
    def backward(ctx: Any, *change: Any) -> Any:
        point, on_states, kept = _split(ctx.saved_tensors, _POINT, ctx.sweeps.returned)
        if kept and not (torch.is_grad_enabled() or _needs_functions(change)):
            states, on_record = ctx.sweeps.tangent(point, change, *kept)
            gradient, rest = [None] * _POINT, [*ctx.rest[1:], on_record]
        else:
            (states, gradient), rest = _second(ctx.sweeps, point, on_states, change[:-1]), ctx.rest
        return None, None, *gradient, *_where(on_states, states), *rest

    @staticmethod
    def jvp(ctx: Any, *changes: Any) -> Any:
        sizes = _POINT, ctx.sweeps.returned
        (point, on_states, _), (change, more, _) = (
            _split(ctx.saved_tensors, *sizes),
            _split(changes[2:], *sizes),
        )
        return *_second(ctx.sweeps, point, on_states, change, more)[1], None


def _where(inputs: Tensors, gradients: Tensors) -> list[Tensor | None]:
    return [None if x is None else slope for x, slope in zip(inputs, gradients, strict=True)]


class _Second(transforms.Mappable):
    """(sweeps, *point, *change, *on_states, *more) to `Sweeps.second`."""

    @staticmethod
    @isolation.eager
    def forward(sweeps: Sweeps, *tensors: Any) -> Any:
        point, change, on_states, more = _split(tensors, _POINT, _POINT, sweeps.returned)
        with transforms.outside_checkpoints():
            return tuple(sweeps.second(point, on_states, change, more))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.sweeps, *tensors = inputs
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*tensors)

    @staticmethod
    def backward(ctx: Any, *seeds: Any) -> Any:
        count, needs = ctx.sweeps.returned, ctx.needs_input_grad[1:]
        point, change, on_states, more = _split(ctx.saved_tensors, _POINT, _POINT, count)
        (on_tangent, on_gradient), on_point = _split(seeds, count), [None] * _POINT
        if any(needs[:_POINT]) and all(x is None for x in on_states):  # of forward mode
            on_point = _second(
                replace(ctx.sweeps, wanted=needs[1:_POINT]), point, on_tangent, change
            )[1]
        sweeps = replace(ctx.sweeps, wanted=needs[_POINT + 1 : 2 * _POINT])
        on_more, on_change = _second(sweeps, point, on_states, on_gradient, on_tangent)
        return None, *on_point, *_where(change, on_change), *[None] * count, *_where(more, on_more)

    @staticmethod
    def jvp(ctx: Any, *_: Any) -> Any:
        raise RuntimeError(_THIRD)
