"""Errors whose message is all that a user needs to see."""

import re
from collections.abc import Collection, Iterable


class TorchmixError(Exception):
    """Base class: the command line prints these without a traceback."""


class InputError(TorchmixError, ValueError):
    """A setting or a file cannot be used. The message names it, and the fix."""


class UnknownKeyError(InputError, TypeError):
    """A function got a keyword that it does not take. It is a TypeError too, as in Python."""

    @classmethod
    def check(
        cls, function: str, given: Iterable[str], known: Collection[str], advice: str = ""
    ) -> None:
        """Raise for the first of the `given` keywords that is not `known`."""
        for name in given:
            if name not in known:
                raise cls(
                    f"{function}() got an unexpected keyword argument '{name}'."
                    f"{suggestion(name, known)} {advice}".rstrip()
                )


class DivergenceError(TorchmixError, FloatingPointError):
    """The flow blew up. The message names the time, and the remedy."""

    @classmethod
    def at(cls, time: float, dt: float) -> "DivergenceError":
        return cls(
            f"The flow blew up at t = {time:.3g} with dt = {dt:.3g}. "
            f"Try dt={dt / 2:.3g}; if that fails too, raise nx and ny."
        )


def _edit_distance(first: str, second: str) -> int:
    """The fewest letters to add, drop, change or swap with a neighbour, to make one the other."""
    rows = [list(range(len(second) + 1))]
    for i, letter in enumerate(first):
        row = [i + 1]
        for j, other in enumerate(second):
            edits = min(row[j] + 1, rows[i][j + 1] + 1, rows[i][j] + (letter != other))
            if i and j and (letter, other) == (second[j - 1], first[i - 1]):
                edits = min(edits, rows[i - 1][j - 1] + 1)
            row.append(edits)
        rows.append(row)
    return rows[-1][-1]


def suggestion(word: str, known: Iterable[str]) -> str:
    """' Did you mean ...?' if `word` is a misspelling, or the beginning, of a known word; else ''.

    A misspelling has at most one wrong letter in four, apart from case and punctuation. A word of
    three letters may only have one too many.
    """
    typed, close = re.sub(r"[\W_]", "", word.lower()), {}
    for name in known:
        plain = re.sub(r"[\W_]", "", name.lower())
        begins = len(typed) >= 4 and plain.startswith(typed)
        allowed = max(len(typed), len(plain)) // 4 or int((len(typed), len(plain)) == (3, 2))
        if begins or abs(len(typed) - len(plain)) <= allowed:
            edits = _edit_distance(typed, plain)
            if begins or edits <= allowed:
                close[name] = edits
    return f" Did you mean '{min(close, key=close.__getitem__)}'?" if close else ""
