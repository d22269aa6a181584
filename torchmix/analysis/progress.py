"""The progress bar of `optimise`, `simulate`, `stability` and `train`.

It is tqdm's text bar in a notebook too, since that needs no ipywidgets and no browser extension.
"""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from torchmix.processes import team
from torchmix.support import checks

DELAY = 1.5  # seconds for which a call runs before its bar appears
_COUNTING = "{desc}: {n_fmt} {unit} [{elapsed}{postfix}]"
_FILLING = "{l_bar}{bar}| [{elapsed}<{remaining}{postfix}]"
_nested = ContextVar("nested", default=False)  # True within a call that could have a bar
Report = Callable[[int, str], None]  # takes the units of work done so far, and a note to show


def _in_notebook() -> bool:
    """Whether stderr goes to a Jupyter cell. That stream does not claim to be a terminal."""
    return any(kind.__module__.startswith("ipykernel.") for kind in type(sys.stderr).__mro__)


def _watched() -> bool:
    """Whether stderr is a terminal or a notebook, and this is the first or only process."""
    variable = os.environ.get  # a user's own script under torchrun joins no `team`
    if not team.leads() or (variable("LOCAL_RANK") and variable("RANK", "0") != "0"):
        return False
    try:
        return _in_notebook() or sys.stderr.isatty()
    except (AttributeError, ValueError):  # stderr is None, or closed
        return False


@contextmanager
def progress_bar(
    wanted: Any, label: str, *, total: int | None = None, unit: str = ""
) -> Iterator[Report]:
    """Give a function `report(done, note)`, which moves a bar on stderr or does nothing.

    The bar fills up to `total`, or with no total counts in `unit`. It appears after `DELAY`, if
    `wanted` (the user's `progress=`) is true, someone can see it, and no outer call is under way.
    """
    shown = checks.flag("progress", wanted) and not _nested.get() and _watched()
    token = _nested.set(True)
    try:
        if not shown:
            yield lambda done, note: None
            return
        from tqdm import tqdm

        with tqdm(
            desc=label,
            total=total,
            unit=unit,
            bar_format=_FILLING if total else _COUNTING,
            delay=DELAY,
            miniters=0,
            leave=_in_notebook(),  # where an erased bar would leave an empty box
        ) as bar:

            def report(done: int, note: str) -> None:
                bar.set_postfix_str(note, refresh=False)
                bar.update(done - bar.n)

            yield report
    finally:
        _nested.reset(token)
