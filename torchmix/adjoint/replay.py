"""Segments whose sources and running costs are not kept, but made again by the backward pass."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves
from torch.utils.weak import WeakTensorKeyDictionary

from torchmix.adjoint.schedule import Segment
from torchmix.adjoint.sweeps import March
from torchmix.support import isolation

_RANDOM_IN_BATCH = (
    "The running cost draws random numbers, which is_grads_batched and vectorize=True forbid when "
    "the backward pass recomputes it: raise memory_gb, or use torch.func.vmap over autograd.grad."
)


class _Read(TorchFunctionMode):
    """Notes the version of each tensor that is read and has a gradient, while it lives."""

    def __init__(self) -> None:
        super().__init__()
        self._versions = WeakTensorKeyDictionary()

    def __torch_function__(self, function: Any, _: Any, args: Any = (), keys: Any = None) -> Any:
        result = function(*args, **keys or {})
        for tensor in tree_leaves((args, keys)):
            if isinstance(tensor, Tensor) and tensor.requires_grad:
                self._versions[tensor] = tensor._version
        return result

    def changed(self) -> bool:
        return any(tensor._version != version for tensor, version in self._versions.items())


def replayed(
    advance: Callable[..., tuple[Tensor, Tensor]], march: March, segment: Segment, state: Tensor
) -> tuple[Tensor, Tensor]:
    """`advance`, keeping nothing: the backward pass runs it again, with the same random draws."""
    first: list[Tensor] = []
    read = _Read()

    def running(states: Sequence[Tensor], steps: range) -> Tensor:
        assert march.running
        with read:
            return march.running(states, steps)

    def run() -> tuple[Tensor, Tensor]:
        if first and read.changed():
            raise RuntimeError(
                "A tensor of the running cost has been modified by an inplace operation, and the "
                "backward pass needs it: call backward() before you change it."
            )
        watched = replace(march, running=march.running and running)
        try:
            final, part = advance(
                replace(march, observer=None) if first else watched, segment, state
            )
        except RuntimeError as error:
            if first and "vmap" in str(error) and "random" in str(error):
                raise RuntimeError(_RANDOM_IN_BATCH) from error
            raise
        first.append(part.detach())
        slack = 1000 * torch.finfo(part.dtype).eps
        again = len(first) > 1 and not part.is_meta
        if again and (first[-1] - first[0]).abs().sum() > slack * first[0].abs().sum():
            raise RuntimeError(
                "The running cost changed between J and its backward pass, which recomputes it to "
                "stay within memory_gb. Call backward() before you change its parameters, and draw "
                "random numbers from Torch's default generator; or raise memory_gb."
            )
        return final, part

    return isolation.checkpointed(run, state)
