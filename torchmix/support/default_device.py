"""Keeping a user's `torch.set_default_device` or `with torch.device(...)` out of torchmix.

torchmix builds its tables on the CPU in float64, and moves them to a problem's device itself.
Torch 2.5 cannot nest its own device contexts, so this file has a mode that takes precedence.
"""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from types import FrameType
from typing import Any

import torch
from torch.overrides import TorchFunctionMode, has_torch_function

_CPU = torch.device("cpu")
_FACTORIES = frozenset({
    torch.tensor, torch.as_tensor, torch.asarray, torch.scalar_tensor, torch.empty,
    torch.empty_strided, torch.zeros, torch.ones, torch.full, torch.eye, torch.arange,
    torch.linspace, torch.logspace, torch.rand, torch.randn, torch.randint, torch.randperm,
    torch.tril_indices, torch.triu_indices, torch.fft.fftfreq, torch.fft.rfftfreq,
})  # fmt: skip


def _asked_by_torchmix(frame: FrameType | None) -> bool:
    """Whether the nearest caller on the stack, outside Torch and its modes, is torchmix code."""
    while frame:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package != "torch" and frame.f_code.co_name != "__torch_function__":
            return package == "torchmix"
        frame = frame.f_back
    return False


class _Placement(TorchFunctionMode):
    """A Torch function mode that chooses the device of new tensors that name none.

    Tensors made by torchmix go on the CPU. Those made by the user's code go on `users_device`, or
    on the user's own default if that is None.
    """

    def __init__(self, users_device: torch.device | None = None) -> None:
        super().__init__()
        self._users_device = users_device

    def __torch_function__(
        self, function: Callable[..., Any], _: Any, args: Any = (), keys: Any = None
    ) -> Any:
        keys = keys or {}
        if function in _FACTORIES and keys.get("device") is None:
            device = _CPU if _asked_by_torchmix(sys._getframe()) else self._users_device
            if device is not None:  # as_tensor leaves a tensor where it is
                given = args and isinstance(args[0], torch.Tensor) and function is torch.as_tensor
                keys = keys | {"device": args[0].device if given else device}
        return function(*args, **keys)


def _any_mode() -> bool:
    """Whether any Torch function mode, such as a default device, is active. A very quick test."""
    return has_torch_function((None,))


def reaches_torchmix() -> bool:
    """Whether the user's default device would now put torchmix's new tensors off the CPU."""
    return _any_mode() and torch.empty(0).device != _CPU


def ignored() -> AbstractContextManager[Any]:
    """Return a context in which torchmix ignores the default device and makes tensors on the CPU.

    The user's own code, called inside it, still gets the user's default.
    """
    return _Placement() if reaches_torchmix() else nullcontext()


def beside(argument: torch.device) -> AbstractContextManager[Any]:
    """Return a context in which a user's function makes new tensors on the device `argument`.

    That is the device of the function's arguments, so that the two can be combined. The context
    does nothing unless the user has set a default device other than the CPU.
    """
    return _Placement(argument) if _any_mode() and _users_default() != _CPU else nullcontext()


def _users_default() -> torch.device:
    """Return the default device that the user has set, even inside `ignored()`."""
    return torch.empty_permuted((0,), (0,)).device  # a factory that `_Placement` leaves alone
