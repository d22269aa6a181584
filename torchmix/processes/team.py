"""The processes that share one run under torchrun. A process that is alone pays nothing here.

All of them run the same code, each on its own Fourier modes. What decides a branch is first summed
over the team, so that all take the same one. They find each other from the environment variables
that torchrun sets.
"""

import os
import re
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import wraps
from types import SimpleNamespace
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torchmix.support.errors import InputError, TorchmixError

Writer = TypeVar("Writer", bound=Callable[..., None])
_LOST = re.compile("connection (was )?(closed|reset)|broken pipe|socket closed", re.I)
_NEEDED = ("WORLD_SIZE", "RANK", "LOCAL_RANK", "MASTER_ADDR", "MASTER_PORT")
_PATIENCE = timedelta(minutes=10)  # for a silent machine: a process that ends is seen at once
_WAIT = "TORCHMIX_JOIN_SECONDS"  # for processes that may not exist, if the variables are left over
_ALONE = "To run alone, unset WORLD_SIZE."
_now = SimpleNamespace(share=(0, 1), store=None)


def share() -> tuple[int, int]:
    """This process's rank, and how many there are."""
    return _now.share


def size() -> int:
    return _now.share[1]


def leads() -> bool:
    return _now.share[0] == 0


def neighbours() -> int:
    """How many of the team are on this machine."""
    return _variable("LOCAL_WORLD_SIZE", 1, default=1) if size() > 1 else 1


def _variable(name: str, least: int, most: int = 2**31, default: int | None = None) -> int:
    """The whole number in an environment variable."""
    text = os.environ.get(name, "").strip() or str(default)
    if not (text.isdecimal() and least <= int(text) <= most):
        raise InputError(
            f"The variable {name}={text} must be a whole number from {least} to {most}. {_ALONE}"
        )
    return int(text)


def _given() -> str:
    return " ".join(f"{name}={os.environ[name]}" for name in _NEEDED if os.environ.get(name))


def _under_torchrun() -> bool:
    """Whether the variables describe a team. A shell or a batch system may set just some."""
    if os.environ.get("WORLD_SIZE", "").strip() in ("", "0", "1"):
        return False
    if missing := ", ".join(name for name in _NEEDED if not os.environ.get(name)):
        print(
            f"Warning: Running alone: the environment has {_given()}, but not {missing}. "
            "To split a run, start it with torchrun.",
            file=sys.stderr,
        )
    return not missing


def _attempt(store: Any, rank: int, count: int, patience: timedelta) -> str:
    """A new name that all agree on, in a store that may hold the keys of earlier attempts.

    TORCHELASTIC_RESTART_COUNT is none: a machine counts only the failures of its own processes.
    So each process asks under a fresh name, and the first answers until all have heard it.
    """
    fresh = uuid.uuid4().hex
    if rank:
        store.set(f"asks/{rank}", fresh)
        store.wait([f"answer/{fresh}"], patience)
        attempt = store.get(f"answer/{fresh}").decode()
        store.set(f"{attempt}/heard/{rank}", "")
        return attempt
    absent, deadline = list(range(1, count)), time.monotonic() + patience.total_seconds()
    while absent := [n for n in absent if not store.check([f"{fresh}/heard/{n}"])]:
        if time.monotonic() > deadline:
            raise TimeoutError(f"no word from ranks {absent}")
        for n in absent:
            if store.check([f"asks/{n}"]):
                store.set(f"answer/{store.get(f'asks/{n}').decode()}", fresh)
        time.sleep(0.02)
    return fresh


def _backend(local_rank: int) -> str:
    if not torch.cuda.is_available():
        return "gloo"
    torch.cuda.set_device(local_rank % torch.cuda.device_count())
    return "cpu:gloo,cuda:nccl" if dist.is_nccl_available() else "gloo"


def _meet() -> tuple[Any, int, int]:
    """Start Torch's process group. Returns this attempt's store, the rank and the team's size."""
    count = _variable("WORLD_SIZE", 2)
    rank, local_rank = (_variable(name, 0, count - 1) for name in ("RANK", "LOCAL_RANK"))
    _variable("MASTER_PORT", 1, 65535)
    if not dist.is_available():
        raise InputError(f"This build of Torch has no torch.distributed. {_ALONE}")
    brief = timedelta(seconds=_variable(_WAIT, 1, default=30))
    patience = max(brief, _PATIENCE) if "TORCHELASTIC_RUN_ID" in os.environ else brief
    served = os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True"  # then it is there already
    try:
        store, *_ = next(dist.rendezvous("env://", timeout=brief if served else patience))
        # Torch 2.5 wraps the store in a prefix that has the restart count.
        store = dist.PrefixStore("torchmix", getattr(store, "underlying_store", store))
        store.set_timeout(_PATIENCE)
        store = dist.PrefixStore(_attempt(store, rank, count, patience), store)
        dist.init_process_group(_backend(local_rank), None, _PATIENCE, count, rank, store)
    except (RuntimeError, ValueError, OSError) as error:
        raise TorchmixError(
            f"Cannot join the other processes, with {_given()}: {str(error).strip().rstrip('.')}. "
            f"If they are slow to start, raise {_WAIT}. {_ALONE}"
        ) from None
    return store, rank, count


@contextmanager
def joined() -> Iterator[None]:
    """Join the others, if torchrun has started several."""
    if not _under_torchrun():
        yield
        return
    _now.store, rank, count = _meet()
    _now.share = rank, count
    try:
        yield
        dist.destroy_process_group()
    finally:
        _now.share = 0, 1


def lost(error: Exception) -> bool:
    """Whether `error` is only the sign that another process has ended."""
    theirs = isinstance(error, dist.DistError) or "gloo" in str(error).lower()
    return theirs and bool(_LOST.search(str(error)))


def first_to_stop() -> bool:
    """True in one process only, which then says why. The others give it time to."""
    try:
        if size() == 1 or _now.store.add("stopped", 1) == 1:
            return True
    except RuntimeError:  # the machine that kept the store is gone
        return True
    time.sleep(2)
    return False


def leading(write: Writer) -> Writer:
    """Only the first process writes. `write` must not involve the others."""

    @wraps(write)
    def wrapper(*args: Any, **kwargs: Any) -> None:
        if leads():
            write(*args, **kwargs)

    return wrapper  # type: ignore[return-value]


def everyones(value: Any) -> list[Any]:
    """Each process's `value`, by rank."""
    values = [value] * size()
    if size() > 1:
        dist.all_gather_object(values, value)
    return values


def at_first(key: str, value: str) -> str:
    """The `value` that the first process gave for `key`, before any restart by torchrun."""
    if leads():
        value = _now.store.underlying_store.compare_set(f"first/{key}", "", value).decode()
    return everyones(value)[0]


class _Total(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, part: Tensor) -> Tensor:
        result = part.resolve_conj().clone(memory_format=torch.contiguous_format)
        dist.all_reduce(torch.view_as_real(result) if result.is_complex() else result)
        return result

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> Tensor:
        return _Total.apply(*seeds)


def total(part: Tensor) -> Tensor:
    """The sum over the team, differentiably."""
    return part if size() == 1 else _Total.apply(part)


def stacked(part: Tensor) -> Tensor:
    """Each process's `part`, by rank along a new first axis, differentiably."""
    if size() == 1:
        return part[None]
    parts = [part if rank == share()[0] else torch.zeros_like(part) for rank in range(size())]
    return total(torch.stack(parts))


def extremes(values: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the greatest along the last axis, which the team has divided."""
    least, most = values.amin(-1), values.amax(-1)
    if size() == 1:
        return least, most
    both = stacked(torch.stack([least, most]))
    return both[:, 0].amin(0), both[:, 1].amax(0)


def mean(values: Tensor) -> Tensor:
    """Likewise, the mean."""
    if size() == 1:
        return values.mean(-1)
    return total(values.sum(-1)) / total(values.new_tensor(values.shape[-1]))


def in_turn(part: Tensor) -> Iterator[Tensor]:
    """Each process's `part`, one at a time. Their shapes may differ."""
    for rank, shape in enumerate(everyones(part.shape)):
        theirs = part.contiguous() if rank == share()[0] else part.new_empty(shape)
        if size() > 1 and theirs.numel():
            dist.broadcast(theirs, rank)
        yield theirs


def to_leader(part: Tensor) -> Iterator[Tensor]:
    """The same, for the first process only. The others must also run through it, and get none."""
    shapes = everyones(part.shape)
    if leads():
        yield part
        for rank in range(1, size()):
            if (theirs := part.new_empty(shapes[rank])).numel():
                dist.recv(theirs, rank)
            yield theirs
    elif part.numel():
        dist.send(part.contiguous(), 0)


def once(result: Tensor) -> Tensor:
    """A result that all hold alike, to be differentiated as one, and not as the sum of them all."""
    return result if size() == 1 else result.detach() + (result - result.detach()) / size()
