"""Compiling the step once, and keeping it on disk."""

import hashlib
import os
import re
import sys
import threading
from types import FunctionType
from typing import Any

import numba
from numba.core import event
from numba.core.registry import cpu_target

from torchmix.processes import team
from torchmix.schemes.spectral.kernels import sources
from torchmix.schemes.spectral.kernels.tasks import work_through
from torchmix.support import jit

_LOADED = sources.digest()  # the kernels' own modules are imported later than the fluxes
_KERNELS: dict[str, Any] = {}
_LOCK = threading.RLock()
if hasattr(os, "register_at_fork"):  # a child would wait for ever for another thread's compiling
    os.register_at_fork(
        before=_LOCK.acquire, after_in_parent=_LOCK.release, after_in_child=_LOCK.release
    )


class _Notice(event.Listener):
    def __init__(self, text: str) -> None:
        self._text = text

    def on_start(self, _: Any) -> None:
        if self._text and team.leads():
            print(self._text, file=sys.stderr, flush=True)
        self._text = ""

    def on_end(self, _: Any) -> None:
        pass


def fingerprint() -> str:
    """Of all that the machine code depends on. Numba itself watches one source file only."""
    machine = cpu_target.target_context.codegen().magic_tuple()
    setting = machine, numba.__version__, vars(numba.config)["BOUNDSCHECK"]
    return hashlib.sha256(repr((_LOADED, setting)).encode()).hexdigest()[:12]


def _cached(function: Any, signature: tuple[Any, ...]) -> tuple[Any, str]:
    """The kernel, if the cache gave it or it was compiled on the way; and why it is not kept."""
    if not _LOADED or not sources.AT_IMPORT == _LOADED == sources.digest():
        return None, "torchmix's files have changed since it was imported. Restart Python."
    kernel = None
    for damaged in (False, True):
        try:
            kernel = jit.cached(function, nogil=True)
            if damaged:
                kernel.recompile()  # empties the cache
            kernel.compile(signature)
            return kernel, ""
        except Exception as error:  # no folder can be written, or the cache cannot be read
            reason = f"set NUMBA_CACHE_DIR to a writable folder. Numba says: {error}"
            if kernel is not None and kernel.signatures:
                return kernel, reason
    return None, reason


def _compile(name: str, arguments: tuple[Any, ...]) -> Any:
    code = work_through.__code__
    if archive := getattr(__spec__.loader, "archive", None):  # Numba needs a file that exists
        code = code.replace(co_filename=os.path.abspath(archive))
    # Each variant has cache files of its own, so processes that write one at once write the same.
    function = FunctionType(code, work_through.__globals__)
    function.__qualname__ = f"step_{re.sub('[ -]', '_', name)}_{fingerprint()}"
    signature = tuple(map(numba.typeof, arguments))
    notice = f"Compiling the {name} kernels for this processor: a few seconds, the first time only."
    with event.install_listener("numba:compile", _Notice(notice)):
        kernel, reason = _cached(function, signature)
        if kernel is None:
            kernel = numba.njit(signature, nogil=True)(function)
    if reason:
        print(f"The kernels cannot be kept: {reason}", file=sys.stderr)
    return kernel


def kernel(name: str, arguments: tuple[Any, ...]) -> Any:
    """`work_through` for arguments like these, which `name` describes."""
    if name not in _KERNELS:
        with _LOCK:
            _KERNELS[name] = _KERNELS.get(name) or _compile(name, arguments)
    return _KERNELS[name]
