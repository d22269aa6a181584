"""Making custom autograd functions work under `torch.func`, forward mode and batched gradients.

Torch implements `is_grads_batched=True` and `vectorize=True` with an older vmap than that of
`torch.func`, which ignores the `vmap` rule of an `autograd.Function` and hides the values from
NumPy. It does loop over the batch for a registered operator that has no batching rule, so one such
operator takes a batch apart and puts the results together.
"""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from inspect import signature
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.autograd.graph import saved_tensors_hooks

from torchmix.support.errors import InputError

with torch.inference_mode(False):
    _PROBE = torch.zeros((), device="cpu")
UNTRACEABLE = (
    "torchmix cannot be traced into a graph, as by torch.jit.trace, torch.export, make_fx, or "
    "torch.func.linearize or functionalize. Call it directly, or under torch.compile without "
    "fullgraph. In place of linearize, use torch.func.jvp."
)
_loop = threading.local()  # its `body` is what `_operator` calls on each member of a batch


def transformed() -> bool:
    """Whether the caller is inside `torch.func.grad`, `vmap` or the like."""
    return torch._C._are_functorch_transforms_active()


def forward_mode() -> bool:
    """Whether forward-mode differentiation is on, by `torch.func.jvp` or a `dual_level`."""
    return unpack_dual(_PROBE).primal is not _PROBE  # only a dual level makes a view of it


def batched(*gradients: Any) -> bool:
    """Whether a backward pass is under `torch.func`, or any of its `gradients` is a vmap batch."""
    return transformed() or _any_batched(gradients)


class Mappable(torch.autograd.Function):
    """A base class for autograd functions that support vmap by looping over the batch.

    The batch may be that of `torch.vmap`, `is_grads_batched=True` or `vectorize=True`. A subclass's
    `forward` sees one member of it at a time, and must return a tuple.
    """

    def __init_subclass__(cls) -> None:
        vars(cls.forward)["__signature__"] = signature(cls.forward)  # Torch asks at every call

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @classmethod
    def apply(cls, *args: Any) -> Any:
        if not transformed() and _any_batched(args):
            return _looped(super().apply, *args)
        try:
            return super().apply(*args)
        except RuntimeError as error:
            if "Functionalize" in str(error):
                raise InputError(UNTRACEABLE) from None
            raise

    @classmethod
    def vmap(cls, info: Any, dims: Any, *args: Any) -> Any:
        def member(n: int) -> Iterator[Any]:
            for arg, dim in zip(args, dims, strict=True):
                yield arg.select(dim, n) if isinstance(dim, int) else arg

        results = [cls.apply(*member(n)) for n in range(info.batch_size)]
        stacked = _gathered(results, torch.stack)
        return stacked, tuple(None if part is None else 0 for part in stacked)


class _NoDerivative(Mappable):
    """An identity function whose derivative raises `RuntimeError(reason)`, in either mode."""

    @staticmethod
    def forward(reason: str, *tensors: Any) -> Any:
        return tuple(x if x is None else x.view_as(x) for x in tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.reason = inputs[0]

    @staticmethod
    def backward(ctx: Any, *_: Any) -> Any:
        raise RuntimeError(ctx.reason)

    jvp = backward


def last(reason: str, *tensors: Any) -> Any:
    """Return `tensors` unchanged, but marked as the last derivative that can be taken.

    Differentiating through them raises `RuntimeError(reason)`, instead of giving a wrong number.
    """
    return _NoDerivative.apply(reason, *tensors)


class _Inspect(Mappable):
    """An autograd function with no result, which calls `check` on each member of a vmap batch."""

    @staticmethod
    def forward(check: Callable[..., None], *tensors: Tensor) -> tuple[()]:
        check(*tensors)
        return ()


def inspect(check: Callable[..., None], *tensors: Tensor) -> None:
    """Call `check` on the detached values of `tensors`, even under `vmap`, which hides values.

    Under `vmap`, it is called once for each member of the batch.
    """
    (_Inspect.apply if transformed() else lambda f, *args: f(*args))(
        check, *(tensor.detach() for tensor in tensors)
    )


@contextmanager
def outside_checkpoints() -> Iterator[None]:
    """Hide the tensors that autograd saves in this context from any `torch.utils.checkpoint`.

    A checkpoint needs both of its runs to save the same tensors. Work that is cached by the first
    run, or differentiated at once, must therefore not count.
    """
    with ExitStack() as stack:
        with suppress(RuntimeError):  # torch.func.grad allows no hooks, and so no checkpoints
            stack.enter_context(saved_tensors_hooks(Tensor.detach, lambda tensor: tensor))
        yield


@cache
def _operator() -> Any:
    """Register, once, a Torch operator that gives access to each member of a batched gradient.

    Such batches come from the older vmap behind `is_grads_batched=True`. The operator has no
    batching rule, so that vmap calls it on each member and stacks the results. It passes the member
    to whichever function is stored in `_loop.body`.
    """
    torch.library.define("torchmix::each_member", "(Tensor batch, Tensor tensor) -> Tensor")
    torch.library.impl(
        "torchmix::each_member", "CompositeImplicitAutograd", lambda _, member: _loop.body(member)
    )
    return torch.ops.torchmix.each_member


def _is_batched(value: Any) -> bool:
    """Whether `value` is a batch made by the older vmap behind `is_grads_batched=True`.

    Use it only outside `torch.func`.
    """
    if type(value) is not Tensor:
        return False
    try:
        value.data_ptr()
    except RuntimeError:  # a batch has no storage of its own
        return True
    return False


def _any_batched(values: Iterable[Any]) -> bool:
    """Whether any value is a batch made by the older vmap behind `is_grads_batched=True`.

    Use it only outside `torch.func`.
    """
    return any(map(_is_batched, values))


def _gathered(
    results: Sequence[Sequence[Any]], join: Callable[[list[Tensor]], Tensor]
) -> tuple[Any, ...]:
    """Turn a tuple of outputs for each member of a batch into one tuple of batched outputs.

    `join` stacks the members' values of one output. A None counts as zeros, but an output that is
    None for every member stays None.
    """
    batches: list[Tensor | None] = []
    for parts in zip(*results, strict=True):
        like = next((part for part in parts if part is not None), None)
        if like is None:
            batches.append(None)
        else:
            batches.append(join([torch.zeros_like(like) if x is None else x for x in parts]))
    return tuple(batches)


def _looped(function: Callable[..., Sequence[Any]], *args: Any) -> tuple[Any, ...]:
    """Call `function` on each member of a batch of gradients, and batch the results.

    Some of `args` are batches of the older vmap behind `is_grads_batched=True`. The result is a
    tuple of such batches or Nones, which is differentiable if `function` is.
    """
    places = [n for n, arg in enumerate(args) if _is_batched(arg)]
    # A scalar that spans every batch: nested calls of vmap may have given the arguments their own.
    batch = sum(args[n].new_zeros(()) for n in places)

    def members(tensor: Tensor) -> list[Tensor]:
        found: list[Tensor] = []

        def keep(member: Tensor) -> Tensor:
            found.append(member)
            return member.new_zeros(())

        _loop.body = keep
        _operator()(batch, tensor)
        return found

    def joined(parts: Sequence[Tensor]) -> Tensor:
        remaining = iter(parts)
        _loop.body = lambda _: next(remaining)
        return _operator()(batch, batch)

    def result(member: Sequence[Tensor]) -> Sequence[Any]:
        own = dict(zip(places, member, strict=True))
        return function(*(own.get(n, arg) for n, arg in enumerate(args)))

    try:
        results = list(map(result, zip(*(members(args[n]) for n in places), strict=True)))
        return _gathered(results, joined)
    finally:
        _loop.body = None
