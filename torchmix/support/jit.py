"""Numba's disk cache. Importing this needs Numba."""

from contextlib import suppress
from typing import Any

import numba

_KNOWN = (0, 61), (0, 68)  # the first and last versions whose insides `_skip_the_compiler` fits


def _skip_the_compiler(cache: Any) -> None:
    """Before it looks in a cache Numba sets up its compiler, which takes half a second.

    Machine code needs only the runtime. If there is none to load, the compiler sets itself up.
    """
    from numba.core.runtime import rtsys

    load, guarded = cache._load_overload, cache._guard_against_spurious_io_errors

    def load_overload(signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with guarded():
            return load(signature, context)

    cache.load_overload = load_overload


def cached(function: Any, **options: Any) -> Any:
    """`numba.njit(function, cache=True)`, but quicker to load."""
    kernel = numba.njit(cache=True, **options)(function)
    if _KNOWN[0] <= numba.version_info.short <= _KNOWN[1]:
        with suppress(AttributeError, ImportError):
            _skip_the_compiler(kernel._cache)
    return kernel
