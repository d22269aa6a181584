"""The batches of `is_grads_batched=True` and `vectorize=True`, taken one member at a time.

Torch implements those two with an older vmap than that of `torch.func`, which ignores the `vmap`
rule of an `autograd.Function` and hides the values from NumPy. It does loop over the batch for a
registered operator that has no batching rule, so one such operator takes a batch apart and
puts the results together.
"""

import threading
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

_loop = threading.local()  # `body`: what the operator does with each member


@cache
def _operator() -> Any:
    torch.library.define("torchmix::each_member", "(Tensor batch, Tensor tensor) -> Tensor")
    torch.library.impl(
        "torchmix::each_member", "CompositeImplicitAutograd", lambda _, member: _loop.body(member)
    )
    return torch.ops.torchmix.each_member


def _is_batched(value: Any) -> bool:
    if type(value) is not Tensor:
        return False
    try:
        value.data_ptr()
    except RuntimeError:  # a batch has no storage of its own
        return True
    return False


def any_batched(values: Iterable[Any]) -> bool:
    """Whether a value is such a batch. Ask only outside the transforms of `torch.func`."""
    return any(map(_is_batched, values))


def gathered(
    results: Sequence[Sequence[Any]], join: Callable[[list[Tensor]], Tensor]
) -> tuple[Any, ...]:
    """From each member's outputs, a batch of each output. None stands for zero."""
    batches: list[Tensor | None] = []
    for parts in zip(*results, strict=True):
        like = next((part for part in parts if part is not None), None)
        if like is None:
            batches.append(None)
        else:
            batches.append(join([torch.zeros_like(like) if x is None else x for x in parts]))
    return tuple(batches)


def looped(function: Callable[..., Sequence[Any]], *args: Any) -> tuple[Any, ...]:
    """`function(*args)` for each member of the batched `args`, as a tuple of batches or Nones.

    The result is differentiable if `function` is.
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
        return gathered(results, joined)
    finally:
        _loop.body = None
