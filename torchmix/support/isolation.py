"""Shielding torchmix's numerics from the Torch settings of the program that calls it.

Those settings are autocast, the default device, the precision of matrix products, `torch.compile`,
inference mode and `torch.utils.checkpoint`. `transforms.py` deals with `torch.func`.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property, wraps
from inspect import isfunction, signature
from types import FrameType
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.overrides import has_torch_function
from torch.utils import checkpoint

from torchmix.support import default_device, matmul_precision
from torchmix.support.errors import InputError
from torchmix.support.transforms import UNTRACEABLE, Mappable, inspect, transformed

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")
_DEVICES = ("cpu", "cuda", "mps", "xpu")
_WHY_UNCOMPILED: dict[str, Any] = (  # newer versions of Torch quote it when fullgraph fails
    {"reason": UNTRACEABLE} if "reason" in signature(torch.compiler.disable).parameters else {}
)


def eager(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Decorate `function` to run as written, whatever the caller's global settings.

    It runs without autocast or TF32, makes its tensors on the CPU unless it names a device, and is
    unseen by `torch.compile`. Every public route into torchmix needs this.
    """
    return _isolated(function, guard_products=None)


def _isolated(function: Callable[..., Value], guard_products: bool | None) -> Callable[..., Value]:
    """Wrap `function` to run without autocast, reduced precision, default device or compiling.

    `guard_products` says whether the backward pass of its matrix products is kept at full precision
    too. None does so if the user has allowed TF32 and gradients are being recorded.
    """

    def shielded(*args: Any, **kwargs: Any) -> Value:
        if torch.jit.is_tracing() or (has_torch_function((None,)) and _in_make_fx()):
            raise InputError(UNTRACEABLE)
        autocast = list(filter(torch.is_autocast_enabled, _DEVICES))
        if not (autocast or matmul_precision.ever_reduced() or default_device.reaches_torchmix()):
            return function(*args, **kwargs)
        with ExitStack() as stack:
            for device in autocast:
                stack.enter_context(torch.autocast(device, enabled=False))
            stack.enter_context(default_device.ignored())
            reduced = stack.enter_context(matmul_precision.full()) and torch.is_grad_enabled()
            guarded = reduced if guard_products is None else guard_products
            if guarded and not matmul_precision.products_guarded():
                stack.enter_context(matmul_precision.GuardedProducts())
            return function(*args, **kwargs)

    uncompiled: list[Callable[..., Value]] = []

    @wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Value:
        if "torch._dynamo" not in sys.modules:  # loading it takes seconds
            return shielded(*args, **kwargs)
        if not uncompiled:
            uncompiled.append(torch.compiler.disable(shielded, **_WHY_UNCOMPILED))
        return uncompiled[0](*args, **kwargs)

    return wrapper


def _in_make_fx() -> bool:
    """Whether the caller is inside `make_fx`, which `torch.export` and `linearize` use."""
    tracer = sys.modules.get("torch.fx.experimental.proxy_tensor")
    return tracer is not None and tracer.get_proxy_mode() is not None


def eager_members(cls: type[Value]) -> type[Value]:
    """Decorate a class so that the caller's Torch settings, such as autocast, do not affect it.

    This applies `eager` to its constructor, public methods and properties.
    """
    for name, member in list(vars(cls).items()):
        if name.startswith("_") and name != "__init__":
            continue
        if isfunction(member):
            setattr(cls, name, eager(member))
        elif isinstance(member, classmethod):
            setattr(cls, name, classmethod(eager(member.__func__)))
        elif isinstance(member, property) and isfunction(member.fget):
            setattr(cls, name, member.getter(eager(member.fget)))
        elif isinstance(member, cached_property):
            member.func = eager(member.func)
    return cls


def checkpointed(function: Callable[[], Value], like: Tensor) -> Value:
    """Return `function()`, saving memory by recomputing it in the backward pass.

    This is `torch.utils.checkpoint`, made safe against a change of Torch's global settings between
    the two calls: both are `eager` and save the same tensors. They also draw the same random
    numbers, on the CPU and on the device of the tensor `like`.
    """
    isolated = _isolated(function, guard_products=matmul_precision.products_guarded())

    def run(_: Tensor) -> Value:
        if not transformed():
            return isolated()
        results: list[Value] = []  # a backward pass is under vmap, which `inspect` steps out of
        inspect(torch.enable_grad()(lambda: results.append(isolated())))
        return results[0]

    with checkpoint.set_checkpoint_early_stop(False):
        # Detached, since the checkpoint of Torch 2.5 has no forward mode for its arguments.
        return checkpoint.checkpoint(run, like.detach(), use_reentrant=False)


def in_reentrant_checkpoint() -> bool:
    """Whether the caller is in the first run of `checkpoint(..., use_reentrant=True)`."""
    first_run = checkpoint.CheckpointFunction.forward.__code__
    frame: FrameType | None = None if torch.is_grad_enabled() else sys._getframe()
    while frame and frame.f_code is not first_run:
        frame = frame.f_back
    return frame is not None


def without_grad(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Decorate a function to run without recording gradients.

    Under the decorator `torch.no_grad()`, the function's warnings would be attributed to Torch,
    and a warning filter on the module torchmix would miss them.
    """

    @wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Value:
        with torch.no_grad():
            return function(*args, **kwargs)

    return wrapper


@contextmanager
def constants() -> Iterator[None]:
    """Enter a context for making constant tensors that are kept for later calls, such as tables.

    Inside it, `torch.func` transforms, inference mode, gradient recording and the default device
    are all off, so the tensors can be used later under any settings.
    """
    with (
        torch._C._DisableFuncTorch(),
        torch.inference_mode(False),
        torch.no_grad(),
        default_device.ignored(),
    ):
        yield


class _Linear(Mappable):
    """The autograd function of a linear map, given as the pair `maps` = (map, transpose).

    Its backward pass is the same function with the pair reversed, so it has every derivative.
    """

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
    """Apply a constant linear map to `tensor`, differentiably to any order.

    `forward` computes the map and `transpose` its transpose. Autograd does not look inside either,
    so they may use in-place operations.
    """
    return _Linear.apply((forward, transpose), tensor)[0]
