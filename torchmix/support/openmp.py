"""Ending Torch's idle threads, which would hold up the fused kernels or a forked child.

GNU OpenMP, which runs Torch's threads on Linux, does not notice a fork. So its idle threads are
ended just before one, and each side starts its own again. Where it is too old for that, the child
starts on one thread. LLVM's and Intel's OpenMP, as in conda-forge's Torch, look after a fork
themselves.
"""

import ctypes
import os
import sys
import warnings
from contextlib import suppress
from functools import cache
from types import SimpleNamespace
from typing import Any

import torch

_now = SimpleNamespace(ended=False, stranded=False)


@cache
def _function(name: str) -> Any:
    """A function of the OpenMP library that Torch has loaded on Linux, or None."""
    with suppress(OSError, AttributeError):
        if sys.platform == "linux":
            return getattr(ctypes.CDLL(torch._C.__file__), name)
    return None


def end_idle_threads() -> bool:
    """End the calling thread's OpenMP threads, until Torch next wants them. False if it cannot."""
    pause = _function("omp_pause_resource_all")  # from OpenMP 5
    return not _now.stranded and pause is not None and pause(1) == 0


def _before_fork() -> None:
    _now.ended = end_idle_threads()


def set_threads(count: int) -> None:
    """`torch.set_num_threads`, except in a forked child where more than one thread could hang."""
    if _now.stranded and count > 1:
        warnings.warn(
            "This forked process keeps to one thread, since more can hang with this Torch: upgrade "
            "Torch, or start processes with spawn or forkserver.",
            stacklevel=2,
        )
    torch.set_num_threads(1 if _now.stranded else count)


def _in_child() -> None:
    if not _now.ended and not _now.stranded:
        _now.stranded = True
        torch.set_num_threads(1)


def make_forks_safe() -> None:
    """Register the handlers that GNU OpenMP needs. Other runtimes imitate its names too."""
    if _function("GOMP_parallel") and not _function("kmp_get_blocktime"):
        os.register_at_fork(before=_before_fork, after_in_child=_in_child)
