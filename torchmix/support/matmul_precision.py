"""Full float32 precision in matrix products, whatever TF32 or bfloat16 setting the user has made.

The setting belongs to the whole process. So it is raised by the first thread to enter torchmix,
and put back by the last to leave.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode, handle_torch_function, has_torch_function

from torchmix.support.transforms import Mappable, outside_checkpoints, transformed

# From Torch 2.9, each backend has a setting of its own beside the overall one.
_BACKENDS = (
    (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)
    if hasattr(torch.backends.mkldnn, "matmul")
    else ()
)
_PRODUCTS = frozenset({
    torch.matmul, Tensor.matmul, Tensor.__matmul__, torch.mm, Tensor.mm, torch.bmm, Tensor.bmm,
    torch.einsum, torch.tensordot,
})  # fmt: skip
_LOCK = threading.Lock()
# calls: how many `full` contexts are open. restore: puts the user's lower setting back.
# ever: whether `full` has ever found the precision lowered.
_held = SimpleNamespace(calls=0, restore=None, ever=False)


def _reduced() -> bool:
    """Whether Torch is now allowed to compute float32 matrix products at a lower precision."""
    try:
        return torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:  # a backend's setting is lower than the overall one
        return True


def _raise_precision() -> Callable[[], None]:
    """Set float32 matrix products to full precision, and return a function that undoes this."""
    own_settings = [backend.fp32_precision for backend in _BACKENDS]
    for backend in _BACKENDS:
        backend.fp32_precision = "ieee"  # so that the overall setting can be read
    overall = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")

    def restore() -> None:
        torch.set_float32_matmul_precision(overall)
        for backend, setting in zip(_BACKENDS, own_settings, strict=True):
            backend.fp32_precision = "none"  # it may have inherited its setting, and should again
            if backend.fp32_precision != setting:
                backend.fp32_precision = setting

    return restore


def ever_reduced() -> bool:
    """Whether float32 matrix products may run in TF32 or bfloat16, now or at an earlier check.

    Those checks are made by `full`, the context that restores full precision. If this is False,
    callers can skip the cost of entering it.
    """
    return _reduced() or _held.ever


@contextmanager
def full() -> Iterator[bool]:
    """Compute float32 matrix products at full precision in this context.

    It yields True if the user's own setting is lower. It may be nested, and used by many threads.
    """
    with _LOCK:
        _held.calls += 1
        if _reduced():
            _held.ever = True
            _held.restore = _raise_precision()
    try:
        yield _held.restore is not None
    finally:
        with _LOCK:
            _held.calls -= 1
            if not _held.calls and (restore := _held.restore):
                _held.restore = None
                if not _reduced():  # or else the user has made a new setting meanwhile
                    restore()


class _Product(Mappable):
    """An autograd function that computes a matrix product and its derivatives at full precision.

    `apply(product, *factors)` returns `(product(*factors),)`, where `product` is linear in each
    factor. The derivatives are then such products too, and are computed by this same class.
    """

    @staticmethod
    def forward(product: Callable[..., Tensor], *factors: Tensor) -> tuple[Tensor]:
        with full():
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
    """Return a list of `items`, with `item` in place of the one at index `n`."""
    return [*items[:n], item, *items[n + 1 :]]


def _transposed(product: Callable[..., Tensor], n: int, shape: Any, *factors: Tensor) -> Tensor:
    """Compute the vector-Jacobian product of a multilinear `product` in its factor number `n`.

    That factor has the given `shape`. Its value is not needed, so `factors[n]` holds instead the
    gradient with respect to the product's result.
    """
    nested = torch.is_grad_enabled()  # True while this function is itself being transposed
    with torch.enable_grad(), outside_checkpoints():
        seed, leaf = factors[n], factors[n].new_zeros(shape).requires_grad_()
        result = product(*_replaced(factors, n, leaf))
        return torch.autograd.grad(result, leaf, seed, create_graph=nested)[0]


class GuardedProducts(TorchFunctionMode):
    """A Torch function mode that keeps the gradients of float32 matrix products at full precision.

    Autograd runs a backward pass after torchmix has returned, when a user's TF32 setting applies
    again. So this mode routes each product through `_Product`, whose backward pass ignores that.
    """

    def __torch_function__(
        self, function: Callable[..., Any], _: Any, args: Any = (), keys: Any = None
    ) -> Any:
        keys = keys or {}
        if function is products_guarded:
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
    """Call `function(*args, **keys)`, with the `factors` in place of the Nones in `args`."""
    remaining = iter(factors)
    return function(*(next(remaining) if arg is None else arg for arg in args), **keys)


def products_guarded() -> bool:
    """Whether a `GuardedProducts` mode is active, keeping products' gradients at full precision.

    The call is passed to each active Torch function mode in turn, and that mode answers True.
    """
    return has_torch_function((None,)) and handle_torch_function(products_guarded, ())
