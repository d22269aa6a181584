"""A user's cost, with modules of another precision than the flow's."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, dtype
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only


class InPrecision(TorchFunctionMode):
    """An operation that fails on mixed precisions, as a float32 module does, runs in one."""

    def __init__(self, precision: dtype) -> None:
        super().__init__()
        self._precision = precision

    def _cast(self, tensor: Tensor) -> Tensor:
        return tensor.to(self._precision) if tensor.is_floating_point() else tensor

    def __torch_function__(
        self, function: Callable[..., Any], _: Any, args: Any = (), keys: Any = None
    ) -> Any:
        try:
            return function(*args, **keys or {})
        except (RuntimeError, ValueError):
            args, keys = tree_map_only(Tensor, self._cast, (args, keys or {}))
        return function(*args, **keys)
