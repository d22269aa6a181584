"""The transpositions between a team's ways of dividing a field.

For the transforms in y, each process has some Fourier modes and every row. For those along the
walls, it has some rows and every mode. For sorting and for files, it has some points of every row.
Each change from one to another is one all-to-all. A team on one Linux machine may instead share
memory, so that an exchange need copy nothing.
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
    return [rows // team.size() + (rank < rows % team.size()) for rank in range(team.size())]


def own(rows: int) -> slice:
    """This process's rows, when it has every mode."""
    counts, rank = _counts(rows), team.share()[0]
    return slice(sum(counts[:rank]), sum(counts[: rank + 1]))


def swap(by_mode: Tensor, by_row: Tensor, to_rows: bool) -> None:
    """Fill one from the other. They are (row, ...) and (process, own row, ...), contiguous."""
    sides = (
        (by_mode, _counts(len(by_mode))),
        (by_row.flatten(0, 1), [by_row.shape[1]] * team.size()),
    )
    (sent, sent_counts), (received, received_counts) = sides if to_rows else sides[::-1]
    dist.all_to_all_single(received, sent, received_counts, sent_counts)


class _Swap(torch.autograd.Function):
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
    """(own row, ..., column) as (row, ..., own column), differentiably."""
    counts = _counts(values.shape[-1])
    parts = [pad(part, (0, counts[0] - part.shape[-1])) for part in values.split(counts, -1)]
    return swapped(torch.stack(parts), rows, False)[..., : counts[team.share()[0]]]


@lru_cache(1)
def shared_memory(size: int, use: Hashable) -> mmap.mmap | None:
    """`size` bytes, at first zero, and the same again for the same `use`; or None in all processes.

    All must ask together. It is a file with no name, so nothing is left if they are killed.
    """
    name, place, found = f"torchmix-{uuid.uuid4().hex}", "", None
    together = team.neighbours() == team.size() and hasattr(os, "memfd_create")
    with ExitStack() as stack:
        if together and team.leads():
            with suppress(OSError):
                stack.callback(os.close, descriptor := os.memfd_create(name))
                os.ftruncate(descriptor, size)
                place = f"/proc/{os.getpid()}/fd/{descriptor}"
        name, place = team.everyones((name, place))[0]
        with suppress(OSError):  # in a container of its own, a process cannot see it
            if together and name in os.readlink(place):
                found = mmap.mmap(stack.enter_context(open(place, "r+b")).fileno(), size)
        return found if all(team.everyones(found is not None)) else None


def wait() -> None:
    """Wait until every process has finished what it was writing to `shared_memory`."""
    team.total(torch.zeros(1))
