"""torchmix's exceptions, and the "Did you mean ...?" hint for a misspelt name.

Each message says all that a user needs to know, so the command prints it without a traceback.
"""

import re
from collections.abc import Collection, Iterable


class TorchmixError(Exception):
    """The base class of torchmix's errors, which the command prints without a traceback."""


class InputError(TorchmixError, ValueError):
    """The error raised when a setting, an argument or a file cannot be used.

    Typical causes are a value out of range, settings that contradict each other, a file that cannot
    be read, and a problem too large for the memory. The message names the setting or file, and says
    how to mend it. The command prints that message alone and exits with code 1.

    `InputError` is a subclass of `ValueError`. The one raised for an unknown keyword argument is
    also a `TypeError`.

    Examples:
        >>> try:
        ...     torchmix.Problem(re=-1)
        ... except torchmix.InputError as error:
        ...     print(error)
        re=-1 is not valid: give a finite number > 0, such as 0.5.
    """


class UnknownKeyError(InputError, TypeError):
    """The error for a keyword that a function does not take: an InputError and a TypeError."""

    @classmethod
    def check(
        cls, function: str, given: Iterable[str], known: Collection[str], advice: str = ""
    ) -> None:
        """Raise `UnknownKeyError` for the first of the `given` keywords that is not `known`.

        The message names the `function`, suggests a similar keyword, and ends with `advice`.
        """
        for name in given:
            if name not in known:
                raise cls(
                    f"{function}() got an unexpected keyword argument '{name}'."
                    f"{suggestion(name, known)} {advice}".rstrip()
                )


class DivergenceError(TorchmixError, FloatingPointError):
    """The error raised when the computed flow blows up, or J or its gradient is not finite.

    A blow-up is numerical: the time step is too long for the flow's speed, or the grid is too
    coarse. The message says when it happened and which `dt` to try. If `dt` was left to its
    default, `optimise` and `simulate` first try shorter steps themselves. Calling a `Problem`
    raises at once.

    `DivergenceError` is a subclass of `FloatingPointError`.

    Examples:
        A very strong stir, with a step that is far too long for it:

        >>> problem = torchmix.Problem(
        ...     re=50, pe=50, delta=0.3, lx=3, horizon=2, nx=16, ny=24, dt=0.1, k0=1e4
        ... )
        >>> try:
        ...     problem(problem.random_control(0))
        ... except torchmix.DivergenceError as error:
        ...     print(str(error).split(" at ")[0])
        The flow blew up
    """

    @classmethod
    def at(cls, time: float, dt: float) -> "DivergenceError":
        """Make the error for a flow that blew up, with advice to halve the time step.

        Args:
            time: The time at which the blow-up was found.
            dt: The time step in use.

        Returns:
            The error, for the caller to raise.

        Examples:
            >>> str(torchmix.DivergenceError.at(2.5, 0.1)).split(";")[0]
            'The flow blew up at t = 2.5 with dt = 0.1. Try dt=0.05'
        """
        return cls(
            f"The flow blew up at t = {time:.3g} with dt = {dt:.3g}. "
            f"Try dt={dt / 2:.3g}; if that fails too, raise nx and ny."
        )


def _edit_distance(first: str, second: str) -> int:
    """Count the fewest insertions, deletions, changes and adjacent swaps between two words."""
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
    """Return " Did you mean 'x'?" for the `known` word nearest to `word`, or "" if none is near.

    A known word is near if `word` is its first four letters or more, or differs from it in at most
    one letter in four, apart from case and punctuation. A typed word of three letters also matches
    a known word of two.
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
