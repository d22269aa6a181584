"""Keeping Torch's global state from the numerics.

That state is autocast, the default device, the precision of matrix products, compiling, inference
mode, hooks on saved tensors and the transforms of `torch.func`.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property, partial, wraps
from inspect import isfunction, signature
from types import FrameType
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks
from torch.overrides import TorchFunctionMode, handle_torch_function, has_torch_function
from torch.utils import checkpoint

from torchmix.support import batched_gradients, default_device, matmul_precision
from torchmix.support.errors import InputError

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")
_DEVICES = ("cpu", "cuda", "mps", "xpu")
_PRODUCTS = frozenset({
    torch.matmul, Tensor.matmul, Tensor.__matmul__, torch.mm, Tensor.mm, torch.bmm, Tensor.bmm,
    torch.einsum, torch.tensordot,
})  # fmt: skip
_UNTRACEABLE = (
    "torchmix cannot be traced into a graph, as by torch.jit.trace, torch.export, make_fx, or "
    "torch.func.linearize or functionalize. Call it directly, or under torch.compile without "
    "fullgraph. In place of linearize, use torch.func.jvp."
)
_WHY_UNCOMPILED: dict[str, Any] = (  # newer versions of Torch quote it when fullgraph fails
    {"reason": _UNTRACEABLE} if "reason" in signature(torch.compiler.disable).parameters else {}
)


def eager(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Decorate `function` to run as written, whatever the caller's global settings.

    It runs without autocast or TF32, makes its tensors on the CPU unless it names a device, and is
    unseen by `torch.compile`. Every public route into torchmix needs this.
    """
    return _isolated(function, guard_products=None)


def _isolated(function: Callable[..., Value], guard_products: bool | None) -> Callable[..., Value]:
    """The wrapper of `eager`.

    `guard_products` says whether to use `_GuardedProducts`; None, if the user has allowed TF32.
    """

    def shielded(*args: Any, **kwargs: Any) -> Value:
        if torch.jit.is_tracing() or (has_torch_function((None,)) and _in_make_fx()):
            raise InputError(_UNTRACEABLE)
        autocast = list(filter(torch.is_autocast_enabled, _DEVICES))
        if not (autocast or matmul_precision.ever_reduced() or default_device.reaches_torchmix()):
            return function(*args, **kwargs)
        with ExitStack() as stack:
            for device in autocast:
                stack.enter_context(torch.autocast(device, enabled=False))
            stack.enter_context(default_device.ignored())
            reduced = stack.enter_context(matmul_precision.full()) and torch.is_grad_enabled()
            if (reduced if guard_products is None else guard_products) and not _products_guarded():
                stack.enter_context(_GuardedProducts())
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
    """Decorate a class, to make its constructor, public methods and properties `eager`."""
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
    """`function()`, of which autograd keeps nothing: the backward pass calls it again.

    Both calls are `eager` and save the same tensors, whatever the caller's state by then. They
    make the same random draws, on the CPU and on the device of `like`.
    """
    isolated = _isolated(function, guard_products=_products_guarded())

    def run(_: Tensor) -> Value:
        if not transformed():
            return isolated()
        results: list[Value] = []  # a backward pass is under vmap, which `inspect` steps out of
        inspect(torch.enable_grad()(lambda: results.append(isolated())))
        return results[0]

    with checkpoint.set_checkpoint_early_stop(False):
        # Detached, since the checkpoint of Torch 2.5 has no forward mode for its arguments.
        return checkpoint.checkpoint(run, like.detach(), use_reentrant=False)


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


def in_reentrant_checkpoint() -> bool:
    """Whether the caller is in the first run of `checkpoint(..., use_reentrant=True)`."""
    first_run = checkpoint.CheckpointFunction.forward.__code__
    frame: FrameType | None = None if torch.is_grad_enabled() else sys._getframe()
    while frame and frame.f_code is not first_run:
        frame = frame.f_back
    return frame is not None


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
    with (
        torch._C._DisableFuncTorch(),
        torch.inference_mode(False),
        torch.no_grad(),
        default_device.ignored(),
    ):
        yield


def transformed() -> bool:
    """Whether the caller is inside `torch.func.grad`, `vmap` or the like."""
    return torch._C._are_functorch_transforms_active()


def forward_mode() -> bool:
    """Whether the caller is inside `torch.func.jvp`, or a dual level."""
    return torch.autograd.forward_ad._current_level >= 0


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
                raise InputError(_UNTRACEABLE) from None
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


class _Product(Mappable):
    """(product, *factors) to `product(*factors)`, which is linear in each factor.

    Its derivatives are such products too, so all of them run at full precision.
    """

    @staticmethod
    @eager
    def forward(product: Callable[..., Tensor], *factors: Tensor) -> tuple[Tensor]:
        return (product(*factors).clone(),)  # a view could not be changed in place

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.product, *factors = inputs
        ctx.save_for_backward(*factors)
        ctx.save_for_forward(*factors)

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> Any:
        factors = ctx.saved_tensors

        def gradient(n: int) -> Tensor:
            transposed = partial(_transposed, ctx.product, n, factors[n].shape)
            return _Product.apply(transposed, *_replaced(factors, n, seeds[0]))[0]

        return None, *(gradient(n) if w else None for n, w in enumerate(ctx.needs_input_grad[1:]))

    @staticmethod
    def jvp(ctx: Any, _: None, *changes: Tensor) -> Any:
        varied = (_replaced(ctx.saved_tensors, n, change) for n, change in enumerate(changes))
        return (sum(_Product.apply(ctx.product, *factors)[0] for factors in varied),)


def _replaced(items: Any, n: int, item: Any) -> list[Any]:
    return [*items[:n], item, *items[n + 1 :]]


def _transposed(product: Callable[..., Tensor], n: int, shape: Any, *factors: Tensor) -> Tensor:
    """The gradient of `product` in its factor `n`, of this `shape`. `factors[n]` is the seed."""
    nested = torch.is_grad_enabled()  # in the transpose of this transpose
    with torch.enable_grad(), outside_checkpoints():
        seed, leaf = factors[n], factors[n].new_zeros(shape).requires_grad_()
        result = product(*_replaced(factors, n, leaf))
        return torch.autograd.grad(result, leaf, seed, create_graph=nested)[0]


class _GuardedProducts(TorchFunctionMode):
    """Makes single-precision matrix products `_Product`s, for a user who has allowed TF32.

    Autograd would otherwise differentiate them later, under that setting.
    """

    def __torch_function__(
        self, function: Callable[..., Any], _: Any, args: Any = (), keys: Any = None
    ) -> Any:
        keys = keys or {}
        if function is _products_guarded:
            return True
        if function in _PRODUCTS and torch.is_grad_enabled() and keys.get("out") is None:
            places = [n for n, arg in enumerate(args) if isinstance(arg, Tensor)]
            factors = [args[n] for n in places]
            single = len(factors) > 1 and factors[0].dtype in (torch.float32, torch.complex64)
            if single and (transformed() or any(factor.requires_grad for factor in factors)):
                rest = [None if n in places else arg for n, arg in enumerate(args)]
                return _Product.apply(partial(_call, function, rest, keys), *factors)[0]
        return function(*args, **keys)


def _call(function: Callable[..., Tensor], args: list[Any], keys: Any, *factors: Tensor) -> Tensor:
    """`function`, with the `factors` in place of the Nones in `args`."""
    remaining = iter(factors)
    return function(*(next(remaining) if arg is None else arg for arg in args), **keys)


def _products_guarded() -> bool:
    """Whether `_GuardedProducts` is active: the question goes to each function mode in turn."""
    return has_torch_function((None,)) and handle_torch_function(_products_guarded, ())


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
