"""Queries about this machine's cores, load, memory and devices, and control of Torch's threads."""

import math
import os
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import torch

from torchmix.support import openmp
from torchmix.support.errors import InputError

openmp.make_forks_safe()
_GRAIN = 2**15  # Torch uses one thread for an operation on fewer elements than this


def cores() -> int:
    """Count the CPU cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def busy_seconds() -> float | None:
    """Return a running total of the CPU seconds that other processes have used on our cores.

    Only the difference between two readings means anything. It is None without Linux's /proc/stat.
    """
    try:
        names = {f"cpu{n}" for n in os.sched_getaffinity(0)}
        rows = [line.split() for line in Path("/proc/stat").read_text().splitlines()]
    except (AttributeError, OSError):
        return None
    ticks = sum(int(count) for row in rows if row[0] in names for count in row[1:4])
    return ticks / os.sysconf("SC_CLK_TCK") - time.process_time()


def memory_gb() -> float:
    """Return the machine's physical memory in GB, or infinity if the system does not say."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9
    except (AttributeError, ValueError):
        return math.inf


def _limit_gb() -> float:
    """Return the GB that this process can use: the lesser of memory and its address-space limit."""
    limit = math.inf
    if sys.platform != "win32":
        import resource

        if (allowed := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limit = allowed / 1e9
    return min(limit, memory_gb())


def check_fits(what: str, nbytes: float, keys: Mapping[str, float], remedy: str = "") -> None:
    """Raise `InputError` if `nbytes` is more memory than this process can have.

    The message says that `what` needs it, lists the `keys` that decide its size with their values,
    and ends with `remedy`.
    """
    if (needed := nbytes / 1e9) > (limit := _limit_gb()):
        listed = ", ".join(f"{name}={value:g}" for name, value in keys.items())
        raise InputError(
            f"With {listed}, {what} needs about {needed:.3g} GB of memory, and there are "
            f"{limit:.3g} GB: {remedy or 'lower one of those'}."
        )


def device(name: str | torch.device, dtype: torch.dtype) -> torch.device:
    """Return the named Torch device, or raise `InputError` if it cannot hold a `dtype` tensor."""
    try:
        return torch.zeros(1, dtype=dtype, device=name).device
    except Exception as error:  # each backend fails with an exception of its own
        reason = (str(error).strip() or repr(error)).splitlines()[0][:300].rstrip(".")
    if dtype == torch.float64:
        device(name, torch.float32)
        raise InputError(
            f"device={name} has no float64: use dtype=float32, or device=cpu. "
            f"task=gradcheck always needs float64. Torch says: {reason}."
        )
    raise InputError(f"device={name} cannot be used here ({reason}): use device=cpu.")


def moved(state: Any, to: str | torch.device | torch.dtype) -> Any:
    """Copy nested dicts and lists, with their tensors converted to the device or dtype `to`.

    Tensors with no axes, such as Adam's step count, are left as they are.
    """
    if isinstance(state, dict):
        return {key: moved(value, to) for key, value in state.items()}
    if isinstance(state, list):
        return [moved(value, to) for value in state]
    return state.to(to) if isinstance(state, torch.Tensor) and state.ndim else state


def random_source(on: torch.device) -> Any:
    """Return the Torch module with a device's random generator, such as `torch.cuda`.

    It is None if the device has no generator of its own, as on the CPU.
    """
    module = getattr(torch, on.type, None)
    return module if hasattr(module, "get_rng_state") else None


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Run Torch on `count` threads in this context, and restore the earlier count afterwards."""
    before = torch.get_num_threads()
    openmp.set_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def between_steps(numbers: int) -> AbstractContextManager[None]:
    """Return a context that keeps light work between time steps, such as a copy, on one thread.

    Waking Torch's other threads between the fused kernels' steps costs more than such work does.
    `numbers` is how many elements the work touches: on few, Torch uses one thread anyway.
    """
    return threads(1) if numbers >= _GRAIN else nullcontext()


def copied(tensor: torch.Tensor) -> torch.Tensor:
    """Clone a tensor on one thread, which between time steps is quicker than waking the others."""
    with between_steps(tensor.numel()):
        return tensor.clone()
