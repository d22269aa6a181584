"""The size of the largest tensor that some code makes."""

from torch import Tensor
from torch.overrides import TorchFunctionMode


class largest_tensor(TorchFunctionMode):
    """A context whose `size` is the most elements in the result of any Torch function in it."""

    size = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if isinstance(result, Tensor):
            self.size = max(self.size, result.numel())
        return result
