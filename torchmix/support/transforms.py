"""Autograd functions under `torch.func`, forward mode and batched backward passes."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from inspect import signature
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.autograd.graph import saved_tensors_hooks

from torchmix.support import batched_gradients
from torchmix.support.errors import InputError

with torch.inference_mode(False):
    _PROBE = torch.zeros((), device="cpu")
UNTRACEABLE = (
    "torchmix cannot be traced into a graph, as by torch.jit.trace, torch.export, make_fx, or "
    "torch.func.linearize or functionalize. Call it directly, or under torch.compile without "
    "fullgraph. In place of linearize, use torch.func.jvp."
)


def transformed() -> bool:
    """Whether the caller is inside `torch.func.grad`, `vmap` or the like."""
    return torch._C._are_functorch_transforms_active()


def forward_mode() -> bool:
    """Whether the caller is inside `torch.func.jvp`, or a dual level."""
    return unpack_dual(_PROBE).primal is not _PROBE  # only a dual level makes a view of it


def batched(*gradients: Any) -> bool:
    """Whether a backward pass has a batch of `gradients` at once, or is under `torch.func`."""
    return transformed() or batched_gradients.any_batched(gradients)


class Mappable(torch.autograd.Function):
    """A function that returns a tuple, and is applied to each member of a batch in turn.

    The batch may be that of `vmap`, `is_grads_batched=True` or `vectorize=True`.
    """

    def __init_subclass__(cls) -> None:
        vars(cls.forward)["__signature__"] = signature(cls.forward)  # Torch asks at every call

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @classmethod
    def apply(cls, *args: Any) -> Any:
        if not transformed() and batched_gradients.any_batched(args):
            return batched_gradients.looped(super().apply, *args)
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
        stacked = batched_gradients.gathered(results, torch.stack)
        return stacked, tuple(None if part is None else 0 for part in stacked)


class _Last(Mappable):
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
    """The tensors, which raise `reason` if a derivative is taken through them."""
    return _Last.apply(reason, *tensors)


class _Inspect(Mappable):
    @staticmethod
    def forward(check: Callable[..., None], *tensors: Tensor) -> tuple[()]:
        check(*tensors)
        return ()


def inspect(check: Callable[..., None], *tensors: Tensor) -> None:
    """Call `check` on the tensors' values, which `vmap` otherwise hides."""
    (_Inspect.apply if transformed() else lambda f, *args: f(*args))(
        check, *(tensor.detach() for tensor in tensors)
    )


@contextmanager
def outside_checkpoints() -> Iterator[None]:
    """A context whose saved tensors are simply kept, unseen by any `torch.utils.checkpoint`.

    A checkpoint needs both of its runs to save the same tensors. Work that is cached by the first
    run, or differentiated at once, must therefore not count.
    """
    with ExitStack() as stack:
        with suppress(RuntimeError):  # torch.func.grad allows no hooks, and so no checkpoints
            stack.enter_context(saved_tensors_hooks(Tensor.detach, lambda tensor: tensor))
        yield
