"""The key `init_names`: which array or column is which, and the order of axes and components.

An entry such as `u:U_mean` pairs a *role*, torchmix's name for something, with the file's name.
"""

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
    multivalued,
    named,
    role,
    slug,
    wall_arrays,
    with_orders,
)
from torchmix.support.errors import InputError

Names = dict[str, str]  # the file's name for each role, as in {"u": "U_mean"}
_WALLS = [name for field in ON_WALLS.values() for name in wall_arrays(field)]
_ARRAYS = (*"xyztuvw", "rho", "rho_departure", "fx", "fy", "fz", *_WALLS, "mask", "valid")
_ORDERS = {"axes": "tczyx", "components": "xyz"}
_ROLES = (*_ARRAYS, *_ORDERS)
NO_ARRAY = ("none", "zeros")  # what `mask` may be instead; `rho` may be "none"


def check(key: str, value: Any) -> list[str]:
    """Check a value of `init_names`, and return it as a sorted list of "role:name".

    The value may be a mapping, such a list, or text like "{u:U,v:V}". The result is no dict, since
    among the settings a dict describes a user's object.
    """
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
    """Convert the checked `init_names`, a list of "role:name" or None, to a dict by role."""
    return dict(entry.split(":", 1) for entry in entries or ())


def as_argument(names: Names) -> str:
    """Format `names` as the quoted argument 'init_names={...}', to paste into a command line."""
    pairs = (f"{what}:{slug(name)}" for what, name in names.items())
    return f"'init_names={{{','.join(pairs)}}}'"


@contextmanager
def explained(contents: Contents, given: Names) -> Iterator[None]:
    """Turn an `AmbiguousFileError` in the block into an InputError that says how to settle it.

    The message lists the file's arrays and proposes a value of `init_names`, which keeps the
    entries that the user has `given`.
    """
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
            f"{error} In all it holds {held}, with shapes {shapes}. To say which is which, check "
            f"this guess, correct it if need be, and pass it: {as_argument(names)}"
        ) from None


def guess_names(contents: Contents, parts: Iterable[str], axes: Iterable[str] = "xy") -> Names:
    """Guess entries of `init_names` from the names and shapes of a file's arrays.

    They are for the components `parts`, and for those of `axes` that the file has no coordinate
    for. Where no array suits, the entry is the placeholder "NAME".
    """
    known = {role(a) for n, array in contents.items() for a in (n, *array.axes)}
    known |= {"y"} if "z" in known else set()
    free = [name for name in multivalued(contents) if not role(name)]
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
    """Keep the entries of `init_names` that refer to an array of the file.

    This leaves out the orders of axes and components, and a mask or rho of "none" or "zeros".
    """
    return {
        what: name
        for what, name in names.items()
        if what not in _ORDERS and not (what in ("mask", "rho") and name.lower() in NO_ARRAY)
    }


def applied(contents: Contents, names: Names, two_files: bool = False) -> Contents:
    """Rename a file's arrays and axes as `init_names` says: `u:U_mean` turns U_mean into u.

    An array that had the new name before is dropped. A name that is not found is refused, unless
    there are `two_files` and the other may have it.
    """
    names = of_arrays(names)
    sources = {what: found for what in names if (found := _found(contents, names[what]))}
    if not two_files:
        check_found(contents, names, sources)
    displaced = [what for what in names if what in sources or not role(what)]
    roles = {source: what for what, source in sources.items()}
    groups = {source.rpartition("/")[0] for source in roles} - {""}
    kept = {n: a for n, a in contents.items() if n not in roles}
    kept |= {  # the other arrays in a named array's struct lose their prefix too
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
    """Apply the `axes` and `components` of `init_names`, in place of any that the file declares."""
    axes, parts = names.get("axes", ""), names.get("components", "")
    result = contents | {
        name: with_orders(array, axes, parts)
        for name, array in contents.items()
        if not (is_coordinate(name, array) or array.aliases)  # a column's rows give its order
    }
    if axes and not any(set(axes) - {"c"} <= set(map(role, a.axes)) for a in result.values()):
        raise InputError(
            f"no array has the {len(axes)} axes of axes:{axes} in init_names: give one letter for "
            "each axis of the file's arrays, in their order."
        )
    return result


def _aliases(contents: Contents) -> dict[str, tuple[str, ...]]:
    """Map the name of each axis and array of a file to its other names, if it has any."""
    axes = {axis: () for array in contents.values() for axis in array.axes if axis}
    return axes | {key: array.aliases for key, array in contents.items()}


def _found(contents: Contents, name: str) -> str:
    """Find the array, axis or column that a user's `name` means; "" unless there is exactly one.

    An exact name wins. Then a column's label or number counts too, and punctuation is ignored; then
    also case and the enclosing group.
    """
    if name in (aliases := _aliases(contents)):
        return name
    for fold in (slug, lambda text: slug(leaf(text)).lower()):
        found = [key for key, more in aliases.items() if fold(name) in map(fold, (key, *more))]
        if len(found) == 1:
            return found[0]
    return ""


def check_found(contents: Contents, names: Names, found: Collection[str]) -> None:
    """Raise InputError if an entry of `init_names`, such as u:U_mean, matched no single array.

    `found` has the left-hand sides, such as "u", of the entries that did match.
    """
    for what in [what for what in of_arrays(names) if what not in found]:
        raise InputError(
            f"init_names has {what}:{names[what]}, but no one array has that name: choose from "
            f"{', '.join(map(slug, _aliases(contents)))}."
        )
