"""The key `init_names`: which array or column is which, and the order of axes and components."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from torchmix.importing.contents import (
    ON_WALLS,
    AmbiguousFileError,
    Contents,
    is_coordinate,
    leaf,
    named,
    role,
    sizeable,
    slug,
    wall_arrays,
    with_orders,
)
from torchmix.support.errors import InputError

Names = dict[str, str]  # by role
_WALLS = [name for field in ON_WALLS.values() for name in wall_arrays(field)]
_ARRAYS = (*"xyztuvw", "rho", "rho_departure", "fx", "fy", "fz", *_WALLS, "mask", "valid")
_ORDERS = {"axes": "tczyx", "components": "xyz"}
_ROLES = (*_ARRAYS, *_ORDERS)
NO_ARRAY = ("none", "zeros")  # what `mask` may be instead; `rho` may be "none"


def check(key: str, value: Any) -> list[str]:
    """A list of "role:name", from that or a mapping. Among settings, a dict is a user's object."""
    if isinstance(value, Mapping):
        value = [f"{what}:{name}" for what, name in value.items()]
    elif isinstance(value, str):
        value = value.strip("{}[] ").split(",")
    entries = value if isinstance(value, Iterable) else [value]
    names = {a.strip(): b.strip() for a, _, b in (str(e).partition(":") for e in entries)}
    for what, name in names.items():
        if not name or not (what in _ROLES or re.fullmatch("[xyz]_([uvw]|f[xyz]|rho)", what)):
            raise InputError(
                f"{key} has '{what}:{name}', which is not valid: give names for any of "
                f"{', '.join(_ROLES)}, as in '{key}={{u:U_mean,v:V_mean,axes:yx}}'."
            )
        if what in _ORDERS:
            names[what] = name = re.sub(r"\W", "", name).lower()
            if not 0 < len(name) == len(set(name) & set(_ORDERS[what])):
                raise InputError(
                    f"{key} has {what}:{name}, which is not valid: give letters of "
                    f"{_ORDERS[what]}, once each, in the file's order."
                )
    return [f"{what}:{name}" for what, name in sorted(names.items())]


def parsed(entries: list[str] | None) -> Names:
    return dict(entry.split(":", 1) for entry in entries or ())


def typed(names: Names) -> str:
    """The key as a shell and Hydra take it."""
    pairs = (f"{what}:{slug(name)}" for what, name in names.items())
    return f"'init_names={{{','.join(pairs)}}}'"


@contextmanager
def explained(contents: Contents, given: Names) -> Iterator[None]:
    """Add to a refusal of an unclear file what it holds, and the key that would settle it."""
    try:
        yield
    except AmbiguousFileError as error:
        names = given | {
            what: name if what in _ORDERS else given.get(name, name)
            for what, name in error.names.items()
        }
        held = ", ".join(given.get(name, name) for name in contents) or "nothing"
        shapes = ", ".join(dict.fromkeys(str(array.values.shape) for array in contents.values()))
        raise InputError(
            f"{error} In all it holds {held}, with shapes {shapes}. To say which is which, correct "
            f"this if need be and pass it: {typed(names)}"
        ) from None


def likely(contents: Contents, parts: Iterable[str], axes: Iterable[str] = "xy") -> Names:
    """A proposal for these components, and for those of `axes` that nothing is named after."""
    known = {role(a) for n, array in contents.items() for a in (n, *array.axes)}
    known |= {"y"} if "z" in known else set()
    free = [name for name in sizeable(contents) if not role(name)]
    wanted, names = [*sorted(set(axes) - known, key="xyzt".index), *parts], Names()
    shape = max((a.values.squeeze().shape for a in contents.values()), key=len, default=())
    places = {size: place for place, size in enumerate(shape[::-1])}
    free.sort(key=lambda name: places.get(contents[name].values.size, len(shape)))  # x, then y

    def suits(what: str, name: str) -> bool:
        if role(what):
            return contents[name].is_list_or_mesh and not named([name], "[uvw]|f[xyz]")
        return bool(contents[name].values.squeeze().ndim >= min(2, len(shape)))

    for pattern in ("{0}", r"{0}_.*|.*_{0}", "{0}.*", ".*{0}", ".*"):
        for what in [what for what in wanted if what not in names]:
            fits = [n for n in free if n not in names.values() and suits(what, n)]
            if found := named(fits, pattern.format(what)):
                names[what] = found[0]
    return {what: names.get(what, "NAME") for what in wanted}


def of_arrays(names: Names) -> Names:
    """The entries of `init_names` that name an array."""
    return {
        what: name
        for what, name in names.items()
        if what not in _ORDERS and not (what in ("mask", "rho") and name.lower() in NO_ARRAY)
    }


def applied(contents: Contents, names: Names, two_files: bool = False) -> Contents:
    """The contents, with each named array under the name of its role.

    With `two_files`, a name that is not found is left for the other file.
    """
    names = of_arrays(names)
    sources = {what: found for what in names if (found := _found(contents, names[what]))}
    if not two_files:
        check_found(contents, names, sources)
    displaced = [what for what in names if what in sources or not role(what)]
    roles = {source: what for what, source in sources.items()}
    groups = {source.rpartition("/")[0] for source in roles} - {""}
    kept = {n: a for n, a in contents.items() if n not in roles}
    kept |= {  # the fellows of a named array come out of its struct with it
        leaf(n): kept.pop(n) for n in list(kept) if n.rpartition("/")[0] in groups
    }
    kept = {
        n: a
        for n, a in kept.items()
        if leaf(n).lower() not in displaced or (leaf(n) == "T" and a.rank > 1)
    }
    kept |= {what: contents[source] for what, source in sources.items() if source in contents}
    for name, array in kept.items():
        axes = tuple(roles.get(axis, axis) for axis in array.axes)
        own = {roles.get(axis, axis): points for axis, points in array.coordinates.items()}
        kept[name] = replace(array, axes=axes, coordinates=own)
    return kept


def ordered(contents: Contents, names: Names) -> Contents:
    """With the orders that the user gives, in place of any that the file declares."""
    axes, parts = names.get("axes", ""), names.get("components", "")
    result = contents | {
        name: with_orders(array, axes, parts)
        for name, array in contents.items()
        if not (is_coordinate(name, array) or array.aliases)  # a column's rows give its order
    }
    if axes and not any(set(axes) - {"c"} <= set(map(role, a.axes)) for a in result.values()):
        raise InputError(f"no array has the {len(axes)} axes of axes:{axes}: name each axis once.")
    return result


def _aliases(contents: Contents) -> dict[str, tuple[str, ...]]:
    """The name of each axis and array, with its other names."""
    axes = {axis: () for array in contents.values() for axis in array.axes if axis}
    return axes | {key: array.aliases for key, array in contents.items()}


def _found(contents: Contents, name: str) -> str:
    """The array or axis of this name, or the column with this label or number; or else ""."""
    if name in (aliases := _aliases(contents)):
        return name
    for fold in (slug, lambda text: slug(leaf(text)).lower()):
        found = [key for key, more in aliases.items() if fold(name) in map(fold, (key, *more))]
        if len(found) == 1:
            return found[0]
    return ""


def check_found(contents: Contents, names: Names, found: Collection[str]) -> None:
    """Refuse an entry of `init_names` whose role is not among those `found`."""
    for what in [what for what in of_arrays(names) if what not in found]:
        raise InputError(
            f"init_names has {what}:{names[what]}, but no one array has that name: choose from "
            f"{', '.join(map(slug, _aliases(contents)))}."
        )
