"""Calling a user's cost, whose tensors may differ from the flow's in precision or device."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from torchmix.objectives.flow import Flow
from torchmix.support import default_device


class InPrecision(TorchFunctionMode):
    """Repeats an operation that fails on mixed precisions or devices, with its tensors converted.

    An operation in place keeps its target, and the other tensors are converted to match that.
    """

    def __init__(self, precision: torch.dtype, device: torch.device | None = None) -> None:
        super().__init__()
        self._precision, self._device = precision, device

    def __torch_function__(
        self, function: Callable[..., Any], _: Any, args: Any = (), keys: Any = None
    ) -> Any:
        precision, device, name = self._precision, self._device, getattr(function, "__name__", "")
        try:
            return function(*args, **keys or {})
        except (RuntimeError, ValueError):
            in_place = name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))
            if in_place and args and isinstance(args[0], Tensor):
                precision, device = args[0].dtype, args[0].device

        def converted(tensor: Tensor) -> Tensor:
            if not tensor.is_floating_point():
                return tensor.to(device)
            # An accelerator may lack float64, so that is only ever held on the wider side.
            if precision == torch.float64:
                return tensor.to(device).to(precision)
            return tensor.to(precision).to(device)

        args, keys = tree_map_only(Tensor, converted, (args, keys or {}))
        return function(*args, **keys)


def call_cost(cost: Callable[[Flow], Any], flow: Flow) -> Any:
    """`cost(flow)`, on the flow's device. If it fails, it is called again under `InPrecision`."""
    precision, device = flow._scheme.dtype, flow._scheme.device
    with default_device.beside(device):
        try:
            result = cost(flow)
        except (RuntimeError, ValueError):
            result = NotImplemented  # try again below, so that a true fault is reported once
        if result is NotImplemented:  # rare, and the mode would slow every operation
            with InPrecision(precision, device):
                result = cost(flow)
    moved = isinstance(result, Tensor) and result.device != device
    return result.to(precision).to(device) if moved else result
