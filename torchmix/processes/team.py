"""Communication among the *team*: the processes that share one run under torchrun.

All of them run the same code, each on its own Fourier modes. Any number that decides a branch is
first summed over the processes, so that all take the same branch. Rank 0, the *leader*, writes the
files. They find each other from the environment variables that torchrun sets.

Every process must call a function that gathers or sums, in the same order. In a run of one process,
these functions communicate nothing.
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
_CONNECTION_LOST = re.compile("connection (was )?(closed|reset)|broken pipe|socket closed", re.I)
_NEEDED = ("WORLD_SIZE", "RANK", "LOCAL_RANK", "MASTER_ADDR", "MASTER_PORT")
_TIMEOUT = timedelta(minutes=10)  # for a silent machine; a process that ends is noticed at once
# Sets the wait at start-up. It is short by default: stale variables may name absent processes.
_WAIT = "TORCHMIX_JOIN_SECONDS"
_ALONE = "To run alone, unset WORLD_SIZE."  # advice that ends several messages
_now = SimpleNamespace(share=(0, 1), store=None)


def share() -> tuple[int, int]:
    """This process's rank and the number of processes in the run; (0, 1) without torchrun."""
    return _now.share


def size() -> int:
    """The number of processes that share this run; 1 without torchrun."""
    return _now.share[1]


def leads() -> bool:
    """Whether this process has rank 0, and so writes the run's files. True without torchrun."""
    return _now.share[0] == 0


def neighbours() -> int:
    """The number of the run's processes that are on this machine, this one included."""
    return _variable("LOCAL_WORLD_SIZE", 1, default=1) if size() > 1 else 1


def _variable(name: str, least: int, most: int = 2**31, default: int | None = None) -> int:
    """Read an environment variable as a whole number from `least` to `most`, or raise."""
    text = os.environ.get(name, "").strip() or str(default)
    if not (text.isdecimal() and least <= int(text) <= most):
        raise InputError(
            f"The variable {name}={text} must be a whole number from {least} to {most}. {_ALONE}"
        )
    return int(text)


def _launch_env() -> str:
    """The torchrun environment variables that are set, as NAME=value, for a message."""
    return " ".join(f"{name}={os.environ[name]}" for name in _NEEDED if os.environ.get(name))


def _under_torchrun() -> bool:
    """Whether the environment variables describe a run of several processes.

    A shell or a batch system may set only some of them. The process then warns, and runs alone.
    """
    if os.environ.get("WORLD_SIZE", "").strip() in ("", "0", "1"):
        return False
    if missing := ", ".join(name for name in _NEEDED if not os.environ.get(name)):
        print(
            f"Warning: Running alone: the environment has {_launch_env()}, but not {missing}. "
            "To split a run, start it with torchrun.",
            file=sys.stderr,
        )
    return not missing


def _attempt(store: Any, rank: int, count: int, timeout: timedelta) -> str:
    """Agree among all processes on a unique name for this launch, as a prefix for its store keys.

    After a restart, torchrun's key-value store still holds the keys of earlier launches.
    TORCHELASTIC_RESTART_COUNT cannot tell them apart, since a machine counts only the failures of
    its own processes. So each process posts a random token, and rank 0 answers each token with the
    name, until all have acknowledged it.
    """
    fresh = uuid.uuid4().hex
    if rank:
        store.set(f"asks/{rank}", fresh)
        store.wait([f"answer/{fresh}"], timeout)
        attempt = store.get(f"answer/{fresh}").decode()
        store.set(f"{attempt}/heard/{rank}", "")
        return attempt
    absent, deadline = list(range(1, count)), time.monotonic() + timeout.total_seconds()
    while absent := [n for n in absent if not store.check([f"{fresh}/heard/{n}"])]:
        if time.monotonic() > deadline:
            raise TimeoutError(f"no reply from ranks {absent}")
        for n in absent:
            if store.check([f"asks/{n}"]):
                store.set(f"answer/{store.get(f'asks/{n}').decode()}", fresh)
        time.sleep(0.02)
    return fresh


def _backend(local_rank: int) -> str:
    """Choose the torch.distributed backend, and select this process's GPU if there is one."""
    if not torch.cuda.is_available():
        return "gloo"
    torch.cuda.set_device(local_rank % torch.cuda.device_count())
    return "cpu:gloo,cuda:nccl" if dist.is_nccl_available() else "gloo"


def _start_process_group() -> tuple[Any, int, int]:
    """Start Torch's process group. Returns its key-value store, this rank and the world size."""
    count = _variable("WORLD_SIZE", 2)
    rank, local_rank = (_variable(name, 0, count - 1) for name in ("RANK", "LOCAL_RANK"))
    _variable("MASTER_PORT", 1, 65535)
    if not dist.is_available():
        raise InputError(f"This build of Torch has no torch.distributed. {_ALONE}")
    brief = timedelta(seconds=_variable(_WAIT, 1, default=30))
    timeout = max(brief, _TIMEOUT) if "TORCHELASTIC_RUN_ID" in os.environ else brief
    served = os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True"  # torchrun hosts the store
    try:
        store, *_ = next(dist.rendezvous("env://", timeout=brief if served else timeout))
        # Torch 2.5 wraps the store in a prefix that has the restart count.
        store = dist.PrefixStore("torchmix", getattr(store, "underlying_store", store))
        store.set_timeout(_TIMEOUT)
        store = dist.PrefixStore(_attempt(store, rank, count, timeout), store)
        dist.init_process_group(_backend(local_rank), None, _TIMEOUT, count, rank, store)
    except (RuntimeError, ValueError, OSError) as error:
        raise TorchmixError(
            f"Cannot join the other processes, with {_launch_env()}: "
            f"{str(error).strip().rstrip('.')}. If they are slow to start, raise {_WAIT}. {_ALONE}"
        ) from None
    return store, rank, count


@contextmanager
def joined() -> Iterator[None]:
    """A context in which this process is connected to the others that torchrun has started.

    Without torchrun it does nothing.
    """
    if not _under_torchrun():
        yield
        return
    _now.store, rank, count = _start_process_group()
    _now.share = rank, count
    try:
        yield
        dist.destroy_process_group()
    finally:
        _now.share = 0, 1


def lost(error: Exception) -> bool:
    """Whether `error` only reports a broken connection, because another process has ended."""
    theirs = isinstance(error, dist.DistError) or "gloo" in str(error).lower()
    return theirs and bool(_CONNECTION_LOST.search(str(error)))


def first_to_stop() -> bool:
    """Whether this process is the first of the run to stop, and so should report the error.

    The others sleep for two seconds, to give it time. If torchrun's store cannot be reached, every
    process gets True.
    """
    try:
        if size() == 1 or _now.store.add("stopped", 1) == 1:
            return True
    except RuntimeError:  # the machine that kept the store is gone
        return True
    time.sleep(2)
    return False


def on_rank_zero(write: Writer) -> Writer:
    """Decorate a function so that it runs only in the process of rank 0, as for writing a file.

    The function must not communicate with the other processes.
    """

    @wraps(write)
    def wrapper(*args: Any, **kwargs: Any) -> None:
        if leads():
            write(*args, **kwargs)

    return wrapper  # type: ignore[return-value]


def all_gather(value: Any) -> list[Any]:
    """Gather a picklable `value` from every process: each gets the whole list, in order of rank."""
    values = [value] * size()
    if size() > 1:
        dist.all_gather_object(values, value)
    return values


def from_first_launch(key: str, value: str) -> str:
    """The `value` that rank 0 gave for `key` on the first launch, before any restart by torchrun.

    All processes must call together, and all get the same string.
    """
    if leads():
        value = _now.store.underlying_store.compare_set(f"first/{key}", "", value).decode()
    return all_gather(value)[0]


class _Total(torch.autograd.Function):
    """The sum of a tensor over all processes, for autograd. Its adjoint is the same sum."""

    @staticmethod
    def forward(ctx: Any, part: Tensor) -> Tensor:
        result = part.resolve_conj().clone(memory_format=torch.contiguous_format)
        dist.all_reduce(torch.view_as_real(result) if result.is_complex() else result)
        return result

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> Tensor:
        return _Total.apply(*seeds)


def total(part: Tensor) -> Tensor:
    """Sum a tensor element by element over all the processes of the run, differentiably."""
    return part if size() == 1 else _Total.apply(part)


def stacked(part: Tensor) -> Tensor:
    """Gather a tensor from every process along a new first axis, by rank, differentiably."""
    if size() == 1:
        return part[None]
    parts = [part if rank == share()[0] else torch.zeros_like(part) for rank in range(size())]
    return total(torch.stack(parts))


def extremes(values: Tensor) -> tuple[Tensor, Tensor]:
    """The minimum and maximum along a last axis that is divided among the run's processes."""
    least, most = values.amin(-1), values.amax(-1)
    if size() == 1:
        return least, most
    both = stacked(torch.stack([least, most]))
    return both[:, 0].amin(0), both[:, 1].amax(0)


def mean(values: Tensor) -> Tensor:
    """The mean along a last axis that is divided among the run's processes."""
    if size() == 1:
        return values.mean(-1)
    return total(values.sum(-1)) / total(values.new_tensor(values.shape[-1]))


def in_turn(part: Tensor) -> Iterator[Tensor]:
    """Broadcast each process's tensor to all, yielding one at a time in order of rank.

    The shapes may differ. Every process must iterate to the end.
    """
    for rank, shape in enumerate(all_gather(part.shape)):
        theirs = part.contiguous() if rank == share()[0] else part.new_empty(shape)
        if size() > 1 and theirs.numel():
            dist.broadcast(theirs, rank)
        yield theirs


def to_leader(part: Tensor) -> Iterator[Tensor]:
    """Send each process's tensor to rank 0, which yields them one at a time in order of rank.

    The shapes may differ. The other processes must also iterate, and get nothing.
    """
    shapes = all_gather(part.shape)
    if leads():
        yield part
        for rank in range(1, size()):
            if (theirs := part.new_empty(shapes[rank])).numel():
                dist.recv(theirs, rank)
            yield theirs
    elif part.numel():
        dist.send(part.contiguous(), 0)


def once(result: Tensor) -> Tensor:
    """Divide by the number of processes the gradient of a `result` that all of them hold alike.

    The value is unchanged. Every process calls backward on its own copy, and the gradients are
    summed, so the result would otherwise count once for each process.
    """
    return result if size() == 1 else result.detach() + (result - result.detach()) / size()
