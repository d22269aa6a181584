"""Parallel transposes: redistributing a field among the processes of a run under torchrun.

For the transforms in y, each process has some Fourier modes and every grid row (a row is one y).
For the transforms along the walls, it has some rows and every mode. For sorting and for files, it
has some points of every row. Each change from one layout to another is one all-to-all. Processes on
one Linux machine may instead share memory, so that a transpose need copy nothing.
"""

import mmap
import os
import uuid
from collections.abc import Hashable
from contextlib import ExitStack, suppress
from functools import lru_cache
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.functional import pad

from torchmix.processes import team


def _counts(rows: int) -> list[int]:
    """How many of `rows` items each process owns, by rank. Lower ranks take the remainder."""
    return [rows // team.size() + (rank < rows % team.size()) for rank in range(team.size())]


def own(rows: int) -> slice:
    """The slice of `rows` grid rows, or other items, that this process owns under torchrun."""
    counts, rank = _counts(rows), team.share()[0]
    return slice(sum(counts[:rank]), sum(counts[: rank + 1]))


def swap(by_mode: Tensor, by_row: Tensor, to_rows: bool) -> None:
    """Transpose a field among the processes, from a split by Fourier mode to one by row, or back.

    `by_mode` is (row, ...), with this process's modes. `by_row` is (process, own row, ...), with
    every process's modes. Both are contiguous. If `to_rows`, `by_row` is filled from `by_mode`;
    otherwise the reverse. All processes must call together.
    """
    sides = (
        (by_mode, _counts(len(by_mode))),
        (by_row.flatten(0, 1), [by_row.shape[1]] * team.size()),
    )
    (sent, sent_counts), (received, received_counts) = sides if to_rows else sides[::-1]
    dist.all_to_all_single(received, sent, received_counts, sent_counts)


class _Swap(torch.autograd.Function):
    """The all-to-all transpose between processes, for autograd. Its adjoint is its inverse."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, rows: int, to_rows: bool) -> Tensor:
        ctx.rows, ctx.to_rows, mine = rows, to_rows, own(rows)
        if to_rows:
            result = values.new_empty(team.size(), mine.stop - mine.start, *values.shape[1:])
            swap(values.contiguous(), result, to_rows)
        else:
            swap(result := values.new_empty(rows, *values.shape[2:]), values.contiguous(), to_rows)
        return result

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> Any:
        return _Swap.apply(*seeds, ctx.rows, not ctx.to_rows), None, None


swapped = _Swap.apply  # `swap`, differentiably: (values, the rows in all, to_rows)


def to_columns(values: Tensor, rows: int) -> Tensor:
    """Redistribute a field so that each process has some columns of every row, differentiably.

    `values` is (own row, ..., column), and the result (row, ..., own column). `rows` is the number
    of rows over all processes.
    """
    counts = _counts(values.shape[-1])
    parts = [pad(part, (0, counts[0] - part.shape[-1])) for part in values.split(counts, -1)]
    return swapped(torch.stack(parts), rows, False)[..., : counts[team.share()[0]]]


@lru_cache(1)
def shared_memory(size: int, use: Hashable) -> mmap.mmap | None:
    """Map `size` bytes of memory that all the processes share; None in all if any cannot.

    The bytes are zero at first. A repeat of the last call, with the same `size` and `use`, returns
    the same memory. All processes must call together. The memory is an anonymous file, so nothing
    is left behind if they are killed.
    """
    name, place, found = f"torchmix-{uuid.uuid4().hex}", "", None
    together = team.neighbours() == team.size() and hasattr(os, "memfd_create")
    with ExitStack() as stack:
        if together and team.leads():
            with suppress(OSError):
                stack.callback(os.close, descriptor := os.memfd_create(name))
                os.ftruncate(descriptor, size)
                place = f"/proc/{os.getpid()}/fd/{descriptor}"
        name, place = team.all_gather((name, place))[0]
        with suppress(OSError):  # in a container of its own, a process cannot see it
            if together and name in os.readlink(place):
                found = mmap.mmap(stack.enter_context(open(place, "r+b")).fileno(), size)
        return found if all(team.all_gather(found is not None)) else None


def wait() -> None:
    """A barrier: wait until every process has finished its writes to `shared_memory`."""
    team.total(torch.zeros(1))
