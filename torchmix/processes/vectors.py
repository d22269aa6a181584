"""Sums over a real tensor, such as a control, that is divided among the processes of a run.

Each process passes its own part, and all get the same sum, so all must call together. A sum is
added in one order however many threads there are, so that a search can be repeated bit for bit.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmix.processes import team
from torchmix.support import machine

_BLOCK = 4096


def total(values: Tensor) -> Tensor:
    """The sum of all the elements, differentiably.

    Torch shares one long sum among its threads, but never a short one, nor one row of several.
    """
    values = values.flatten()
    while len(values) > 2 * _BLOCK:
        rows = len(values) // _BLOCK
        blocks, rest = values[: rows * _BLOCK].view(rows, _BLOCK), values[rows * _BLOCK :]
        values = torch.cat([blocks.sum(1), rest])
    return team.total(values.sum())


def dot(a: Tensor, b: Tensor) -> float:
    """The Euclidean inner product of two tensors of one shape."""
    return float(total(a * b))


def norm(a: Tensor) -> float:
    """The Euclidean norm."""
    return dot(a, a) ** 0.5


def squared_norms(batch: Tensor) -> Tensor:
    """The squared Euclidean norm of each member of a batch, along the first axis."""
    return team.total(batch.flatten(1).square().sum(1))


def dots(blocks: Sequence[Tensor], columns: Tensor) -> Tensor:
    """`torch.cat(blocks) @ columns`: each row's inner product with a flat vector, or several."""
    with machine.threads(1):  # so that BLAS adds in one order
        return team.total(torch.cat([block @ columns for block in blocks]))


def combined(weights: Tensor, blocks: Sequence[Tensor]) -> Tensor:
    """`weights @ torch.cat(blocks)`: this process's part of a weighted sum of the rows."""
    parts = weights.to(blocks[0]).split([len(block) for block in blocks], -1)
    with machine.threads(1):
        return torch.stack([part @ block for part, block in zip(parts, blocks, strict=True)]).sum(0)


def is_zero(values: Tensor) -> bool:
    """Whether every element is zero, in every process."""
    return not team.total(values.any().float())


def is_finite(values: Tensor) -> bool:
    """Whether every element is finite, in every process."""
    return is_zero(~values.isfinite())


def nbytes(values: Tensor) -> int:
    """The size of the whole tensor, in bytes."""
    return sum(team.everyones(values.nbytes))
