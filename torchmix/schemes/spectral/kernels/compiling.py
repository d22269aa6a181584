"""Compiling the step once, and keeping it on disk."""

import hashlib
import sys
import threading
from contextlib import suppress
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from numba.core import event
from numba.core.registry import cpu_target

from torchmix.schemes.spectral.kernels.tasks import work_through
from torchmix.support import symbols, team

_LOCK = threading.Lock()
_KERNELS: dict[str, Any] = {}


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
    here = Path(__file__).parent
    shared = [here.parent / f"{name}.py" for name in ("etdrk4", "fluxes", "operators")]
    sources = [*sorted(here.glob("*.py")), *shared, Path(symbols.__file__)]
    machine = cpu_target.target_context.codegen().magic_tuple()
    setting = machine, numba.__version__, vars(numba.config)["BOUNDSCHECK"]
    text = b"".join(path.read_bytes() for path in sources) + repr(setting).encode()
    return hashlib.sha256(text).hexdigest()[:12]


def _compile(name: str, arguments: tuple[Any, ...]) -> Any:
    # Each variant has cache files of its own, so processes that write one at once write the same.
    function = FunctionType(work_through.__code__, work_through.__globals__)
    function.__qualname__ = f"step_{name.replace(' ', '_')}_{fingerprint()}"
    signature = tuple(map(numba.typeof, arguments))
    notice = f"Compiling the {name} kernels for this processor: a few seconds, the first time only."
    with event.install_listener("numba:compile", _Notice(notice)):
        for damaged in (False, True):
            with suppress(Exception):  # no folder can be written, or the cache cannot be read
                kernel = numba.njit(function, nogil=True, cache=True)
                if damaged:
                    kernel.recompile()  # empties the cache
                kernel.compile(signature)
                return kernel
        kernel = numba.njit(signature, nogil=True)(function)
    print("The kernels cannot be kept: set NUMBA_CACHE_DIR to a writable folder.", file=sys.stderr)
    return kernel


def kernel(name: str, arguments: tuple[Any, ...]) -> Any:
    """`work_through` for arguments like these, which `name` describes."""
    with _LOCK:
        if name not in _KERNELS:
            _KERNELS[name] = _compile(name, arguments)
        return _KERNELS[name]
