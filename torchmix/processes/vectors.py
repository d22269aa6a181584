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
    """The sum of all of a tensor's elements over all processes, differentiably.

    It adds in blocks, so that the result does not depend on the number of threads: Torch splits one
    long sum among its threads, but never a short one, nor one row of several.
    """
    values = values.flatten()
    while len(values) > 2 * _BLOCK:
        rows = len(values) // _BLOCK
        blocks, rest = values[: rows * _BLOCK].view(rows, _BLOCK), values[rows * _BLOCK :]
        values = torch.cat([blocks.sum(1), rest])
    return team.total(values.sum())


def dot(a: Tensor, b: Tensor) -> float:
    """The Euclidean inner product of two tensors of one shape, summed over all processes."""
    return float(total(a * b))


def norm(a: Tensor) -> float:
    """The Euclidean norm of a tensor that may be divided among processes."""
    return dot(a, a) ** 0.5


def squared_norms(batch: Tensor) -> Tensor:
    """The squared Euclidean norm of each member of a batch, along the first axis."""
    return team.total(batch.flatten(1).square().sum(1))


def dots(blocks: Sequence[Tensor], columns: Tensor) -> Tensor:
    """The inner products `torch.cat(blocks) @ columns`, summed over all processes.

    Each block is (rows, n), and `columns` is (n,) or (n, k), where n is this process's part.
    """
    with machine.threads(1):  # so that BLAS adds in one order
        return team.total(torch.cat([block @ columns for block in blocks]))


def combined(weights: Tensor, blocks: Sequence[Tensor]) -> Tensor:
    """The linear combination of rows `weights @ torch.cat(blocks)`, without joining the blocks.

    Each process gets its own part of the result, with no communication.
    """
    parts = weights.to(blocks[0]).split([len(block) for block in blocks], -1)
    with machine.threads(1):
        return torch.stack([part @ block for part, block in zip(parts, blocks, strict=True)]).sum(0)


def is_zero(values: Tensor) -> bool:
    """Whether every element of a tensor is zero, in every process."""
    return not team.total(values.any().float())


def is_finite(values: Tensor) -> bool:
    """Whether every element of a tensor is finite, in every process."""
    return is_zero(~values.isfinite())


def nbytes(values: Tensor) -> int:
    """The size in bytes of a tensor's parts in all the processes together."""
    return sum(team.all_gather(values.nbytes))
