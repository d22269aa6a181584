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

Check = Callable[[str, Any], Any]  # (name, value) to the value in canonical form, or an InputError
Scope = Literal["result", "adjustable", "machine"]


def key(default: Any, check: Check, meaning: str, scope: Scope = "result") -> Any:
    """A key. It may be None if its default is.

    A run may be resumed with other values of its "adjustable" and "machine" keys. The second kind
    never change a result.
    """
    return field(default=default, metadata={"check": check, "meaning": meaning, "scope": scope})


def checked(declaration: Field[Any], value: Any) -> Any:
    """A value of a declared key, in canonical form."""
    if value is None and declaration.default is None:
        return None
    return declaration.metadata["check"](declaration.name, value)


@dataclass(frozen=True, kw_only=True, eq=False)
class Keys:
    """A group of keys, which are checked when it is made."""

    def __post_init__(self) -> None:
        for entry in fields(self):
            object.__setattr__(self, entry.name, checked(entry, getattr(self, entry.name)))
        self._check_together()

    def _check_together(self) -> None:
        """Refuse combinations of values."""

    @classmethod
    def keys(cls, *scopes: Scope) -> list[str]:
        return [f.name for f in fields(cls) if not scopes or f.metadata["scope"] in scopes]

    @classmethod
    def among(cls, values: dict[str, Any]) -> Any:
        """The group, from those of `values` that belong to it."""
        return cls(**{name: values[name] for name in cls.keys() if name in values})


class TrackedKeys(Keys):
    """A group of keys that knows which of them it was given, whatever their values."""

    def __new__(cls, **keys: Any) -> Any:
        group = super().__new__(cls)
        vars(group)["_given"] = frozenset(keys)
        return group

    @property
    def given(self) -> frozenset[str]:
        return vars(self)["_given"]


@contextmanager
def naming_causes(given: dict[str, Any], build: Callable[[dict[str, Any]], Any]) -> Iterator[None]:
    """Add to a refusal the `given` numbers that cause it, if it does not name them.

    A refusal may come from a derived quantity: ra=1e15 makes re large, and so the grid too fine.
    A number is a cause if `build` succeeds on the other keys without it.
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
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            build({other: value for other, value in given.items() if other != name})
        except InputError:
            return False
    return True
