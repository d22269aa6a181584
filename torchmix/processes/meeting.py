"""How the processes that torchrun starts find each other, from the variables that it sets."""

import os
import sys
import time
import uuid
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from torchmix.support.errors import InputError, TorchmixError

_NEEDED = ("WORLD_SIZE", "RANK", "LOCAL_RANK", "MASTER_ADDR", "MASTER_PORT")
_PATIENCE = timedelta(minutes=10)  # for a silent machine: a process that ends is seen at once
_WAIT = "TORCHMIX_JOIN_SECONDS"  # for processes that may not exist, if the variables are left over
_ALONE = "To run alone, unset WORLD_SIZE."


def number(name: str, least: int, most: int = 2**31, default: int | None = None) -> int:
    """A variable that holds a whole number."""
    text = os.environ.get(name, "").strip() or str(default)
    if not (text.isdecimal() and least <= int(text) <= most):
        raise InputError(
            f"The variable {name}={text} must be a whole number from {least} to {most}. {_ALONE}"
        )
    return int(text)


def _given() -> str:
    return " ".join(f"{name}={os.environ[name]}" for name in _NEEDED if os.environ.get(name))


def called() -> bool:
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


def meet() -> tuple[Any, int, int]:
    """Start Torch's process group. Returns this attempt's store, the rank and the team's size."""
    count = number("WORLD_SIZE", 2)
    rank, local_rank = (number(name, 0, count - 1) for name in ("RANK", "LOCAL_RANK"))
    number("MASTER_PORT", 1, 65535)
    if not dist.is_available():
        raise InputError(f"This build of Torch has no torch.distributed. {_ALONE}")
    brief = timedelta(seconds=number(_WAIT, 1, default=30))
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
