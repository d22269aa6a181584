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

# threads_ended: whether the idle threads were ended before the last fork.
# one_thread_only: whether this process was forked without that, so that more threads could hang.
_now = SimpleNamespace(threads_ended=False, one_thread_only=False)


@cache
def _function(name: str) -> Any:
    """Look up a C function in the OpenMP library that Torch has loaded on Linux; None if absent."""
    with suppress(OSError, AttributeError):
        if sys.platform == "linux":
            return getattr(ctypes.CDLL(torch._C.__file__), name)
    return None


def end_idle_threads() -> bool:
    """End the calling thread's idle OpenMP threads, and return whether that was possible.

    Torch starts new ones when it next needs them.
    """
    pause = _function("omp_pause_resource_all")  # from OpenMP 5
    return not _now.one_thread_only and pause is not None and pause(1) == 0


def _before_fork() -> None:
    _now.threads_ended = end_idle_threads()


def set_threads(count: int) -> None:
    """Set Torch's thread count. A forked child in which more could hang warns and keeps to one."""
    if _now.one_thread_only and count > 1:
        warnings.warn(
            "This forked process keeps to one thread, since more can hang with this Torch: upgrade "
            "Torch, or start processes with spawn or forkserver.",
            stacklevel=2,
        )
    torch.set_num_threads(1 if _now.one_thread_only else count)


def _in_child() -> None:
    """Keep a newly forked child to one thread if its parent could not end its OpenMP threads."""
    if not _now.threads_ended and not _now.one_thread_only:
        _now.one_thread_only = True
        torch.set_num_threads(1)


def make_forks_safe() -> None:
    """Register fork handlers that keep a child from hanging, if Torch uses GNU OpenMP.

    LLVM's and Intel's OpenMP need none. They export GNU's names too, so they are recognised by
    `kmp_get_blocktime`, which GNU's lacks.
    """
    if _function("GOMP_parallel") and not _function("kmp_get_blocktime"):
        os.register_at_fork(before=_before_fork, after_in_child=_in_child)
