"""Keys: the settings that users give, each declared once as a field of a dataclass.

conf/config.yaml and docs/keys.md are written from the declarations, by `make keys`.
"""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import Field, dataclass, field, fields
from numbers import Real
from typing import Any, Literal

from torchmix.support.errors import InputError, UnknownKeyError

# A check takes a key's name and value. It returns the canonical value, or raises InputError.
Check = Callable[[str, Any], Any]
Scope = Literal["result", "adjustable", "machine"]


def key(default: Any, check: Check, meaning: str, scope: Scope = "result") -> Any:
    """Declare a key (a user's setting), as a field of a dataclass that derives from `Keys`.

    Args:
        default: its default value. The key accepts None only if this is None.
        check: called as `check(name, value)`; returns the canonical value or raises `InputError`.
        meaning: one line of help, for `--help` and docs/keys.md.
        scope: "result" if a resumed run must keep the value; "adjustable" if it may change it; or
            "machine" if it may change it and the value never affects a result.
    """
    return field(default=default, metadata={"check": check, "meaning": meaning, "scope": scope})


def checked(declaration: Field[Any], value: Any) -> Any:
    """Check `value` against a key's `declaration`, and return it in canonical form."""
    if value is None and declaration.default is None:
        return None
    return declaration.metadata["check"](declaration.name, value)


@dataclass(frozen=True, kw_only=True, eq=False)
class Keys:
    """The base class of a group of settings: a frozen dataclass whose fields are made by `key`.

    Making an instance checks each value, and then their combination. The first line of a subclass's
    docstring is the group's heading in `--help` and docs/keys.md.
    """

    def __post_init__(self) -> None:
        for entry in fields(self):
            object.__setattr__(self, entry.name, checked(entry, getattr(self, entry.name)))
        self._check_together()

    def _check_together(self) -> None:
        """Raise `InputError` if the keys' values contradict each other. For subclasses."""

    @classmethod
    def keys(cls, *scopes: Scope) -> list[str]:
        """List the names of the group's keys or, given `scopes`, only of those with one of them.

        A key's scope ("result", "adjustable" or "machine") says if a resumed run may change it.
        """
        return [f.name for f in fields(cls) if not scopes or f.metadata["scope"] in scopes]

    @classmethod
    def among(cls, values: dict[str, Any]) -> Any:
        """Make the group from the entries of `values` that are its keys, ignoring the others."""
        return cls(**{name: values[name] for name in cls.keys() if name in values})


class TrackedKeys(Keys):
    """A group of settings that remembers which were passed, even with their default values."""

    def __new__(cls, **keys: Any) -> Any:
        group = super().__new__(cls)
        vars(group)["_given"] = frozenset(keys)
        return group

    @property
    def given(self) -> frozenset[str]:
        """The names of the keys that were passed to the constructor."""
        return vars(self)["_given"]


@contextmanager
def naming_causes(given: dict[str, Any], build: Callable[[dict[str, Any]], Any]) -> Iterator[None]:
    """Extend an `InputError` raised in this context with the user's settings that caused it.

    An error may be about a derived quantity: ra=1e15 makes re large, and so the grid too fine. The
    message then gains "This follows from ra=1e+15." A number in `given` counts as a cause if
    `build`, called with the rest of `given`, succeeds. A message that already names a cause, or
    names a setting that is not a number, is left alone.
    """
    try:
        yield
    except InputError as error:
        numbers = [k for k, v in given.items() if isinstance(v, Real) and not isinstance(v, bool)]
        quoted = set(re.findall(r"(\w+)=", str(error)))
        about_a_choice_or_file = quoted & given.keys() - set(numbers)
        if about_a_choice_or_file or isinstance(error, UnknownKeyError):
            raise
        causes = [name for name in numbers if _builds_without(name, given, build)]
        if not causes or quoted & set(causes):
            raise
        listed = " with ".join(f"{name}={float(given[name]):g}" for name in causes)
        raise InputError(f"{error} This follows from {listed}.") from None


def _builds_without(name: str, given: dict[str, Any], build: Callable[..., Any]) -> bool:
    """Whether `build` accepts the `given` settings once the key `name` is left out."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            build({other: value for other, value in given.items() if other != name})
        except InputError:
            return False
    return True
