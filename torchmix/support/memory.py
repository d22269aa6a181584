"""Refusing, before any work, a job that cannot fit in memory."""

import math
import sys
from collections.abc import Mapping

from torchmix.support import machine
from torchmix.support.errors import InputError


def _limit_gb() -> float:
    """The machine's memory, or this process's limit on address space if that is less."""
    limit = math.inf
    if sys.platform != "win32":
        import resource

        if (allowed := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limit = allowed / 1e9
    return min(limit, machine.memory_gb())


def check_fits(what: str, nbytes: float, keys: Mapping[str, float], remedy: str = "") -> None:
    """Raise if `what` needs more memory than there is. `keys` are those that decide its size."""
    if (needed := nbytes / 1e9) > (limit := _limit_gb()):
        listed = ", ".join(f"{name}={value:g}" for name, value in keys.items())
        raise InputError(
            f"With {listed}, {what} needs about {needed:.3g} GB of memory, and there are "
            f"{limit:.3g} GB: {remedy or 'lower one of those'}."
        )
