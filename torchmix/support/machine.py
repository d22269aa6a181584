"""What this machine offers: cores, memory and devices."""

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
_GRAIN = 2**15  # numbers, below which Torch keeps to one thread


def cores() -> int:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def busy_seconds() -> float | None:
    """CPU time that other processes have used on this one's cores; None where Linux cannot say."""
    try:
        names = {f"cpu{n}" for n in os.sched_getaffinity(0)}
        rows = [line.split() for line in Path("/proc/stat").read_text().splitlines()]
    except (AttributeError, OSError):
        return None
    ticks = sum(int(count) for row in rows if row[0] in names for count in row[1:4])
    return ticks / os.sysconf("SC_CLK_TCK") - time.process_time()


def memory_gb() -> float:
    """Physical memory, or infinity where the system does not say."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9
    except (AttributeError, ValueError):
        return math.inf


def _limit_gb() -> float:
    """The machine's memory, or this process's limit on address space if that is less."""
    limit = math.inf
    if sys.platform != "win32":
        import resource

        if (allowed := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limit = allowed / 1e9
    return min(limit, memory_gb())


def check_fits(what: str, nbytes: float, keys: Mapping[str, float], remedy: str = "") -> None:
    """Raise if `what` needs more memory than there is. `keys` are those that decide its size."""
    if (needed := nbytes / 1e9) > (limit := _limit_gb()):
        listed = ", ".join(f"{name}={value:g}" for name, value in keys.items())
        raise InputError(
            f"With {listed}, {what} needs about {needed:.3g} GB of memory, and there are "
            f"{limit:.3g} GB: {remedy or 'lower one of those'}."
        )


def device(name: str | torch.device, dtype: torch.dtype) -> torch.device:
    """The named device, once it has held a tensor of `dtype`."""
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
    """Nested dicts and lists with their arrays converted. Scalars, like Adam's count, stay."""
    if isinstance(state, dict):
        return {key: moved(value, to) for key, value in state.items()}
    if isinstance(state, list):
        return [moved(value, to) for value in state]
    return state.to(to) if isinstance(state, torch.Tensor) and state.ndim else state


def random_source(on: torch.device) -> Any:
    """Torch's module for a device that draws its own random numbers, such as `torch.cuda`."""
    module = getattr(torch, on.type, None)
    return module if hasattr(module, "get_rng_state") else None


@contextmanager
def threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    openmp.set_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def between_steps(numbers: int) -> AbstractContextManager[None]:
    """A context for light work on so many `numbers`, on one thread.

    Between the kernels' steps, waking Torch's other threads costs more than such work does.
    """
    return threads(1) if numbers >= _GRAIN else nullcontext()


def copied(tensor: torch.Tensor) -> torch.Tensor:
    with between_steps(tensor.numel()):
        return tensor.clone()
