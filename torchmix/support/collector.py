"""Keeping Python's garbage collector from walking through whole libraries, again and again."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache


@contextmanager
def paused() -> Iterator[None]:
    """For imports and figures, which make many small objects and little garbage."""
    running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if running:
            if not gc.get_freeze_count():  # the new objects become old ones, which it seldom visits
                gc.freeze()
                gc.unfreeze()
            gc.enable()


@cache
def spare_the_libraries() -> None:
    """From now on, never visit the objects that exist at the first call."""
    gc.freeze()
