"""Full float32 precision in matrix products, whatever TF32 or bfloat16 setting the user has made.

The setting belongs to the whole process. So it is raised by the first thread to enter torchmix,
and put back by the last to leave.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace

import torch

# From Torch 2.9, each backend has a setting of its own beside the overall one.
_BACKENDS = (
    (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)
    if hasattr(torch.backends.mkldnn, "matmul")
    else ()
)
_LOCK = threading.Lock()
_held = SimpleNamespace(calls=0, restore=None, ever=False)


def _reduced() -> bool:
    try:
        return torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:  # a backend's setting is lower than the overall one
        return True


def _raise_precision() -> Callable[[], None]:
    """Select full precision, and return the function that undoes this."""
    own_settings = [backend.fp32_precision for backend in _BACKENDS]
    for backend in _BACKENDS:
        backend.fp32_precision = "ieee"  # so that the overall setting can be read
    overall = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")

    def restore() -> None:
        torch.set_float32_matmul_precision(overall)
        for backend, setting in zip(_BACKENDS, own_settings, strict=True):
            backend.fp32_precision = "none"  # it may have inherited its setting, and should again
            if backend.fp32_precision != setting:
                backend.fp32_precision = setting

    return restore


def ever_reduced() -> bool:
    """Whether `full` has anything to do. Programs that never lower the precision skip it."""
    return _reduced() or _held.ever


@contextmanager
def full() -> Iterator[bool]:
    """A context of full precision. It yields whether the user's own setting is lower."""
    with _LOCK:
        _held.calls += 1
        if _reduced():
            _held.ever = True
            _held.restore = _raise_precision()
    try:
        yield _held.restore is not None
    finally:
        with _LOCK:
            _held.calls -= 1
            if not _held.calls and (restore := _held.restore):
                _held.restore = None
                if not _reduced():  # or else the user has made a new setting meanwhile
                    restore()
