"""Compiling the fused kernels with Numba, once for each model and precision, and caching them."""

import hashlib
import os
import re
import sys
import threading
from functools import partial
from types import FunctionType
from typing import Any

import numba
from numba.core import event
from numba.core.registry import cpu_target

from torchmix.processes import team
from torchmix.schemes.spectral.kernels import sources, tasks
from torchmix.schemes.spectral.kernels.vector import traced
from torchmix.schemes.spectral.weak_form import WeakForm

_LOADED = sources.digest()  # the kernels' own modules are imported later than the weak form
_KERNELS: dict[tuple[str, str], Any] = {}
_LOCK = threading.RLock()
if hasattr(os, "register_at_fork"):  # a child would wait for ever for another thread's compiling
    os.register_at_fork(
        before=_LOCK.acquire, after_in_parent=_LOCK.release, after_in_child=_LOCK.release
    )


class _Notice(event.Listener):
    """A Numba listener that prints `text` once, when a compilation starts."""

    def __init__(self, text: str) -> None:
        self._text = text

    def on_start(self, _: Any) -> None:
        if self._text and team.leads():
            print(self._text, file=sys.stderr, flush=True)
        self._text = ""

    def on_end(self, _: Any) -> None:
        pass


def fingerprint(form: WeakForm) -> str:
    """A hash of all that the kernels' machine code depends on, which names their cache files.

    Numba itself watches only one source file.
    """
    machine = cpu_target.target_context.codegen().magic_tuple()
    setting = machine, numba.__version__, vars(numba.config)["BOUNDSCHECK"]
    return hashlib.sha256(repr((form.formula, _LOADED, setting)).encode()).hexdigest()[:12]


def _cached(function: Any, signature: tuple[Any, ...]) -> tuple[Any, str]:
    """Load `function` from Numba's disk cache, or compile it into that cache.

    Returns the kernel, or None if neither worked; and the reason why it cannot be cached, or ''.
    """
    if not _LOADED or not sources.AT_IMPORT == _LOADED == sources.digest():
        return None, "torchmix's files have changed since it was imported. Restart Python."
    kernel = None
    for damaged in (False, True):
        try:
            kernel = numba.njit(cache=True, nogil=True)(function)
            if damaged:
                kernel.recompile()  # empties the cache
            kernel.compile(signature)
            return kernel, ""
        except Exception as error:  # no folder can be written, or the cache cannot be read
            reason = f"set NUMBA_CACHE_DIR to a writable folder. Numba says: {error}"
            if kernel is not None and kernel.signatures:
                return kernel, reason
    return None, reason


def _compile(form: WeakForm, variant: str, arguments: tuple[Any, ...]) -> Any:
    """Compile a model's time step with Numba, or load it from disk; warn if it cannot be cached."""
    code, name = tasks.work_through.__code__, f"{form.model.dimensions}D {variant}"
    if archive := getattr(__spec__.loader, "archive", None):  # Numba needs a file that exists
        code = code.replace(co_filename=os.path.abspath(archive))
    # Each variant has cache files of its own, so processes that write one at once write the same.
    function = FunctionType(
        code, vars(tasks) | {"traced_perform": traced(partial(tasks.perform, form))}
    )
    function.__qualname__ = f"step_{re.sub('[ -]', '_', name)}_{fingerprint(form)}"
    signature = tuple(map(numba.typeof, arguments))
    notice = f"Compiling the {name} kernels for this processor: a few seconds, the first time only."
    with event.install_listener("numba:compile", _Notice(notice)):
        kernel, reason = _cached(function, signature)
        if kernel is None:
            kernel = numba.njit(signature, nogil=True)(function)
    if reason:
        print(f"The kernels cannot be kept: {reason}", file=sys.stderr)
    return kernel


def kernel(form: WeakForm, variant: str, arguments: tuple[Any, ...]) -> Any:
    """The compiled function that takes time steps of the model with the weak form `form`.

    It is `tasks.work_through`, compiled on first use for the types of these `arguments`. `variant`
    names those types, as "float32" or "float64 second-order" does.
    """
    if (key := (form.formula, variant)) not in _KERNELS:
        with _LOCK:
            _KERNELS[key] = _KERNELS.get(key) or _compile(form, variant, arguments)
    return _KERNELS[key]
