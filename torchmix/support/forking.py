"""Forking, without the child waiting for its parent's threads, which it does not have.

GNU OpenMP, which runs Torch's threads on Linux, does not notice a fork. So its idle threads are
ended just before one, and each side starts its own again. Where it is too old for that, the child
keeps to one thread.
"""

import ctypes
import os
import sys
import warnings
from contextlib import suppress
from types import SimpleNamespace

import torch

_now = SimpleNamespace(ended=False, stranded=False)


def _end_threads() -> None:
    _now.ended = False
    if not _now.stranded:
        with suppress(OSError, AttributeError):  # the call is OpenMP 5's
            _now.ended = ctypes.CDLL(torch._C.__file__).omp_pause_resource_all(1) == 0


def _keep_to_one(count: int) -> None:
    if count > 1:
        warnings.warn(
            "This forked process keeps to one thread, since more can hang with this Torch: upgrade "
            "Torch, or start processes with spawn or forkserver.",
            stacklevel=2,
        )


def _in_child() -> None:
    if not _now.ended and not _now.stranded:
        _now.stranded = True
        torch.set_num_threads(1)
        vars(torch)["set_num_threads"] = _keep_to_one


def make_safe() -> None:
    if sys.platform == "linux":
        os.register_at_fork(before=_end_threads, after_in_child=_in_child)
