"""Errors whose message is all that a user needs to see."""

import difflib
from collections.abc import Iterable


class TorchmixError(Exception):
    """Base class: the command line prints these without a traceback."""


class InputError(TorchmixError, ValueError):
    """A setting or a file cannot be used. The message names it, and the fix."""


class DivergenceError(TorchmixError, FloatingPointError):
    """The flow blew up. The message names the time, and the remedy."""

    @classmethod
    def at(cls, time: float, dt: float) -> "DivergenceError":
        return cls(
            f"The flow blew up at t = {time:.3g} with dt = {dt:.3g}. "
            f"Try dt={dt / 2:.3g}; if that fails too, raise nx and ny."
        )


def suggestion(word: str, known: Iterable[str]) -> str:
    """' Did you mean ...?' if a known word is close to `word`, else ''."""
    close = difflib.get_close_matches(word.lower(), list(known), n=1, cutoff=0.5)
    return f" Did you mean '{close[0]}'?" if close else ""
