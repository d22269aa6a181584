"""Keeping Torch's global state (autocast, compiling, inference, torch.func) from the numerics."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import wraps
from inspect import signature
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")
_DEVICES = ("cpu", "cuda", "mps", "xpu")


def eager(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Run `function` as written: in its own precision, and unseen by `torch.compile`."""

    def precise(*args: Any, **kwargs: Any) -> Value:
        if not (devices := list(filter(torch.is_autocast_enabled, _DEVICES))):
            return function(*args, **kwargs)
        with ExitStack() as stack:
            for device in devices:
                stack.enter_context(torch.autocast(device, enabled=False))
            return function(*args, **kwargs)

    @wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Value:
        compiler_loaded = "torch._dynamo" in sys.modules  # loading it takes seconds
        return (torch.compiler.disable(precise) if compiler_loaded else precise)(*args, **kwargs)

    return wrapper


def without_grad(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """As `torch.no_grad()`, but a warning then points into torchmix, where filters look for it."""

    @wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Value:
        with torch.no_grad():
            return function(*args, **kwargs)

    return wrapper


@contextmanager
def constants() -> Iterator[None]:
    """Make tensors that outlive the call, and so must carry no trace of the caller's state."""
    with torch._C._DisableFuncTorch(), torch.inference_mode(False), torch.no_grad():
        yield


def transformed() -> bool:
    """Whether the caller is inside `torch.func.grad`, `vmap` or the like."""
    return torch._C._are_functorch_transforms_active()


def forward_mode() -> bool:
    """Whether the caller is inside `torch.func.jvp`, or a dual level."""
    return torch.autograd.forward_ad._current_level >= 0


class Mappable(torch.autograd.Function):
    """A function that returns a tuple, and that `vmap` applies to each member in turn."""

    def __init_subclass__(cls) -> None:
        vars(cls.forward)["__signature__"] = signature(cls.forward)  # Torch asks at every call

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @classmethod
    def vmap(cls, info: Any, dims: Any, *args: Any) -> Any:
        def member(n: int) -> Iterator[Any]:
            for arg, dim in zip(args, dims, strict=True):
                yield arg.select(dim, n) if isinstance(dim, int) else arg

        results = zip(*(cls.apply(*member(n)) for n in range(info.batch_size)), strict=True)
        stacked = tuple(None if parts[0] is None else torch.stack(parts) for parts in results)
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


class _Linear(Mappable):
    @staticmethod
    @eager
    def forward(maps: tuple[Callable[[Tensor], Tensor], ...], tensor: Tensor) -> tuple[Tensor]:
        return (maps[0](tensor),)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.maps = inputs[0]

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> Any:
        return None, *_Linear.apply(ctx.maps[::-1], *seeds)

    @staticmethod
    def jvp(ctx: Any, _: None, *changes: Tensor) -> Any:
        return _Linear.apply(ctx.maps, *changes)


def linear(
    forward: Callable[[Tensor], Tensor], transpose: Callable[[Tensor], Tensor], tensor: Tensor
) -> Tensor:
    """A constant linear map that works in place, unseen by autograd, yet has every derivative."""
    return _Linear.apply((forward, transpose), tensor)[0]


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
