"""Memory that a team on one Linux machine shares, so that an exchange need copy nothing."""

import mmap
import os
import uuid
from collections.abc import Hashable
from contextlib import ExitStack, suppress
from functools import lru_cache

import torch

from torchmix.processes import team


@lru_cache(1)
def memory(size: int, use: Hashable) -> mmap.mmap | None:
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
    """Until every process has finished what it was writing there."""
    team.total(torch.zeros(1))
