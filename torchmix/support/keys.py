"""Keys: the settings that users give, each declared once as a field of a dataclass.

conf/config.yaml and docs/keys.md are written from the declarations, by `make keys`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, Literal

Check = Callable[[str, Any], Any]  # (name, value) to the value in canonical form, or an InputError
Scope = Literal["result", "adjustable", "machine"]


def key(default: Any, check: Check, meaning: str, scope: Scope = "result") -> Any:
    """A key. It may be None if its default is.

    A run may be resumed with other values of its "adjustable" and "machine" keys. The second kind
    never change a result.
    """
    return field(default=default, metadata={"check": check, "meaning": meaning, "scope": scope})


@dataclass(frozen=True, kw_only=True, eq=False)
class Keys:
    """A group of keys, which are checked when it is made."""

    def __post_init__(self) -> None:
        for entry in fields(self):
            if (value := getattr(self, entry.name)) is not None or entry.default is not None:
                object.__setattr__(self, entry.name, entry.metadata["check"](entry.name, value))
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
