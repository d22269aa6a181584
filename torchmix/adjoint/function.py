"""The solver as a `torch.autograd.Function`, whose backward pass integrates the adjoint.

The function covers a segment of consecutive time steps, and returns their states. Costs are
ordinary Torch on those states, so autograd sees whatever they close over, and hands back the
adjoint's forcing. The adjoint is such a function too, which gives second derivatives.

`sweeps.py` has the arithmetic. As there, a *point* is the segment's first state and its three
`Inputs`, and a name `on_x` is the gradient of the objective with respect to x.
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

_POINT_SIZE = 4  # the tensors in a point: the first state and the three `Inputs`
_NO_THIRD_DERIVATIVES = (
    "torchmix gives first and second derivatives, but no third ones, and no forward mode of "
    "forward mode: for a Hessian, use reverse mode at least once, as torch.func.hessian does."
)


def _split(tensors: Tensors, *sizes: int) -> list[list[Any]]:
    """Split `tensors` into consecutive lists of the given `sizes`, and one for the rest."""
    rest = iter(tensors)
    return [*(list(islice(rest, size)) for size in sizes), list(rest)]


def _needs_functions(gradients: Tensors) -> bool:
    """True if a backward pass is batched (`vmap`) or runs under forward-mode differentiation.

    Such a pass must go through `Function.apply`, which has rules for those transforms, and cannot
    call the methods of `Sweeps` directly.
    """
    return transforms.batched(*gradients) or transforms.forward_mode()


def _second(
    sweeps: Sweeps, point: Tensors, on_states: Tensors, change: Tensors, more: Tensors = ()
) -> list[list[Any]]:
    """Differentiate the flow and its adjoint over one segment of steps, along a direction.

    The direction is a `change` in the `point` (the first state, coefficients, base flow and
    forcing), and a change `more` in `on_states`, the objective's gradients in the states. Returns
    two lists, which autograd can track: the changes in the states, and those in the gradient in
    `point`. Raises `InputError` if the scheme has no second derivatives.
    """
    if not isinstance(sweeps.march.scheme, TwiceDifferentiable):
        raise InputError(
            "scheme=staggered has no exact gradient, and so no forward mode and no second "
            "derivatives: use scheme=spectral."
        )
    nothing = [None] * sweeps.returned
    if on_states:
        point, on_states = (
            transforms.last(_NO_THIRD_DERIVATIVES, *part) for part in (point, on_states)
        )
    tensors = *point, *change, *(on_states or nothing), *(more or nothing)
    return _split(_Second.apply(sweeps, *tensors), sweeps.returned)


class Solve(transforms.Mappable):
    """The autograd function that advances the flow over one segment of time steps.

    Its arguments are a `Sweeps`, which does the arithmetic, and then the first state, the model's
    coefficients, the base flow and the forcing. It returns the state after each step, or only the
    last (see `Sweeps.returned`). Then comes the *record*, which is what the adjoint needs of the
    flow, or None if the segment is not recorded.

    For a second derivative, the record's gradient carries the source term of the second adjoint
    solve (`SecondOrderRecords.on_record`). That merges this solve with the one that autograd runs
    through this function anyway.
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
        point, flow = _split(ctx.saved_tensors, _POINT_SIZE)
        watched = ctx.transformed or _needs_functions(on_states)
        if not (watched or torch.is_grad_enabled()):
            second = None if on_record is None else SecondOrderRecords(None, on_record)
            return None, *_Adjoint.forward(sweeps, second, *point, *on_states, *flow)[:-1]
        keeps = ctx.recorded and not (watched or sweeps.segment.temporary or sweeps.wanted[0])
        second = (
            SecondOrderRecords()
            if keeps and isinstance(sweeps.march.scheme, TwiceDifferentiable)
            else None
        )
        flow = [part.detach() if part is not flow[-1] or not second else part for part in flow]
        return None, *_Adjoint.apply(sweeps, second, *point, *on_states, *flow)[:-1]

    @staticmethod
    def jvp(ctx: Any, _: None, *change: Any) -> Any:
        sweeps = replace(ctx.sweeps, wanted=(False,) * (_POINT_SIZE - 1))
        return *_second(sweeps, ctx.saved_tensors, (), change)[0], None


class _Adjoint(transforms.Mappable):
    """The autograd function that integrates the adjoint equations back over one segment.

    Its arguments are a `Sweeps`; a `SecondOrderRecords` or None; the first state and the three
    `Inputs`; the gradients in the returned states; and the outputs of `Solve`, which are recomputed
    if they are left out. It returns the gradients in the first state and the `Inputs`, and then the
    adjoint fields on the grid (`test_record`). Those are kept, for a second derivative, only if an
    empty `SecondOrderRecords` is given.
    """

    @staticmethod
    @isolation.eager
    def forward(sweeps: Sweeps, second: SecondOrderRecords | None, *tensors: Any) -> Any:
        point, on_states, flow = _split(tensors, _POINT_SIZE, sweeps.returned)
        if second and second.on_record is None:
            second = SecondOrderRecords(sweeps.new_test_record(point, flow[-1]))
        gradient = sweeps.adjoint(point, flow or sweeps.recorded(point), on_states, second)
        return *gradient, second and second.test_record

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.sweeps, second, *tensors = inputs
        own = tensors[: _POINT_SIZE + ctx.sweeps.returned]
        ctx.rest = [None] * (len(tensors) - len(own))
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*output[-1:] * bool(second))
        ctx.save_for_backward(*own, *(tensors[-1], output[-1]) * bool(second))
        ctx.save_for_forward(*own)

    @staticmethod
    @isolation.eager
    def backward(ctx: Any, *change: Any) -> Any:
        point, on_states, kept = _split(ctx.saved_tensors, _POINT_SIZE, ctx.sweeps.returned)
        if kept and not (torch.is_grad_enabled() or _needs_functions(change)):
            states, on_record = ctx.sweeps.tangent(point, change, *kept)
            gradient, rest = [None] * _POINT_SIZE, [*ctx.rest[1:], on_record]
        else:
            (states, gradient), rest = _second(ctx.sweeps, point, on_states, change[:-1]), ctx.rest
        return None, None, *gradient, *_for_given(on_states, states), *rest

    @staticmethod
    def jvp(ctx: Any, *changes: Any) -> Any:
        sizes = _POINT_SIZE, ctx.sweeps.returned
        (point, on_states, _), (change, more, _) = (
            _split(ctx.saved_tensors, *sizes),
            _split(changes[2:], *sizes),
        )
        return *_second(ctx.sweeps, point, on_states, change, more)[1], None


def _for_given(inputs: Tensors, gradients: Tensors) -> list[Tensor | None]:
    """Return `gradients`, with None for each whose input is None, as autograd requires."""
    return [None if x is None else slope for x, slope in zip(inputs, gradients, strict=True)]


class _Second(transforms.Mappable):
    """The autograd function for a Hessian-vector product over one segment of time steps.

    Its arguments are a `Sweeps`, whose method `second` does the arithmetic; the first state, the
    model's coefficients, the base flow and the forcing; a change in each of those four; the
    gradients in the returned states; and a change in each of those.
    """

    @staticmethod
    @isolation.eager
    def forward(sweeps: Sweeps, *tensors: Any) -> Any:
        point, change, on_states, more = _split(tensors, _POINT_SIZE, _POINT_SIZE, sweeps.returned)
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
        point, change, on_states, more = _split(ctx.saved_tensors, _POINT_SIZE, _POINT_SIZE, count)
        (on_tangent, on_gradient), on_point = _split(seeds, count), [None] * _POINT_SIZE
        if any(needs[:_POINT_SIZE]) and all(x is None for x in on_states):  # of forward mode
            on_point = _second(
                replace(ctx.sweeps, wanted=needs[1:_POINT_SIZE]), point, on_tangent, change
            )[1]
        sweeps = replace(ctx.sweeps, wanted=needs[_POINT_SIZE + 1 : 2 * _POINT_SIZE])
        on_more, on_change = _second(sweeps, point, on_states, on_gradient, on_tangent)
        return (
            None,
            *on_point,
            *_for_given(change, on_change),
            *[None] * count,
            *_for_given(more, on_more),
        )

    @staticmethod
    def jvp(ctx: Any, *_: Any) -> Any:
        raise RuntimeError(_NO_THIRD_DERIVATIVES)
