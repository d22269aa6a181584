"""`Contents`, which every reader returns: a file's arrays by name, with axes and coordinates.

This module also has the patterns by which names are recognised, and applies what a file declares
about an array: its packing, its fill values, the order of its axes and components, and which way is
up.
"""

import re
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import Any

import numpy as np

from torchmix.support.errors import InputError

COMPONENT = "component"  # the axis along which a vector's components lie
TRAJECTORY = "trajectory"  # the axis along which a file stacks separate runs
FACES = r"f|_(f|faces?|edges?)"  # endings of a staggered grid's coordinates, as in xf and xc
CENTRES = r"[cm]|_(c|cent(er|re)s?)"
TIMES = r"t|(sim_)?times?"  # names of a list of times
ON_WALLS = {"wall": "u", "heating": "rho"}  # the field that each control sets at the walls
SIDES = {"bottom": "[_ ]?(bot(tom)?|lower)", "top": "[_ ]?(top|upper)"}  # as in u_lower
ANY_SIDE = f"({'|'.join(SIDES.values())})"
ANY_WALL = f"({'|'.join(ON_WALLS.values())}){ANY_SIDE}"
_SPACE = re.compile(r"n?([xyz])([cfghmtuvwq]|p1|_.+|[ᶜᶠᵃ]+)?")
_TIME = re.compile(r"n?t|(\w+_)?times?(_\w+)?")
_FILL = r"_?fill_?value|missing_?value|no_?data(_value)?"
_AXES = r"axes|axis_order|dims|(_array_)?dimensions"
_COMPONENTS = r"components?(_names|_order)?"
_DECLARATION = f"{_FILL}|{_AXES}|{_COMPONENTS}"


class AmbiguousFileError(InputError):
    """An error in a file that the key `init_names` can settle. `names` proposes its entries."""

    def __init__(self, message: str, **names: str) -> None:
        super().__init__(message)
        self.names = names


@dataclass(frozen=True)
class Array:
    """One array of a file, with what the file says about it.

    Attributes:
        values: the NumPy array.
        axes: a name for each axis, "" where the file gives none; empty if it names none at all.
        coordinates: the points along each named axis, where the file ties them to this array.
        unit: the unit, as the file spells it.
        fault: why the values cannot be used. It is raised only if they are needed.
        order_conflict: a contradiction in the declared order of axes or components. It is raised
            like `fault`, unless `init_names` gives the order.
        aliases: what else a user may call the array: a table column's label and number.
        positive: "up" or "down", if the file says which way a vertical quantity grows.
        file_coordinates: for an array from `init_with`, the coordinate arrays of that file.
    """

    values: Any
    axes: tuple[str, ...] = ()
    coordinates: dict[str, Any] = field(default_factory=dict)
    unit: str = ""
    fault: InputError | None = None
    order_conflict: AmbiguousFileError | None = None
    aliases: tuple[str, ...] = ()
    positive: str = ""
    file_coordinates: dict[str, "Array"] = field(default_factory=dict)

    @property
    def rank(self) -> int:
        """The number of the array's axes whose length is not 1, apart from any named as time."""
        shape = zip_longest(self.values.shape, self.axes, fillvalue="")
        return sum(size != 1 and role(str(axis)) != "t" for size, axis in shape)

    @property
    def is_list_or_mesh(self) -> bool:
        """Whether the array varies along one axis at most, as a coordinate does."""
        if self.rank < 2 or self.values.dtype.kind not in "fiu" or not self.values.size:
            return self.rank < 2
        with np.errstate(invalid="ignore"):
            spreads = sorted(np.ptp(self.values, n).max() for n in range(self.values.ndim))
        return bool(spreads[-2] <= 1e-4 * spreads[-1])


Contents = dict[str, Array]  # a name inside a struct or group is "outer/name"


def warn(message: str) -> None:
    """Warn about the file being read. `message` continues a sentence that begins with "init"."""
    warnings.warn(f"init {message}", stacklevel=2)


def wall_arrays(field: str) -> list[str]:
    """The names of the arrays that hold a field's values at the bottom wall and at the top."""
    return [f"{field}_{side}" for side in SIDES]


def leaf(name: str) -> str:
    """An array's name without its enclosing structs or groups: "flow/u" gives "u"."""
    return name.rpartition("/")[2]


def leaves(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the path and value of each entry of nested groups, except MATLAB's internals."""
    for name, value in group.items():
        if name.startswith(("__", "#refs#", "#subsystem#")):
            continue
        if hasattr(value, "items"):
            yield from leaves(value, f"{prefix}{name}/")
        else:
            yield prefix + name.strip(), value


def frames(value: Any) -> Any:
    """Convert a value to an array, stacking the cells of a MATLAB cell array on a first axis.

    Cells of unequal shape give an array that holds only None.
    """
    if not isinstance(value, list) and np.asarray(value).dtype != object:
        return np.asarray(value)
    try:
        return np.stack(list(value))
    except (TypeError, ValueError):
        return np.asarray(None)


def role(name: str) -> str:
    """What an axis or coordinate of this name stands for: "t", "x", "y", "z", "component" or ""."""
    name = leaf(name).lower()
    if match := _SPACE.fullmatch(name):
        return match[1]
    return "t" if _TIME.fullmatch(name) else name if name == COMPONENT else ""


def is_coordinate(name: str, array: Array) -> bool:
    """Whether an array lists points along an axis. A field named T is a temperature, not a time."""
    return bool(role(name)) and (array.rank < 2 or (leaf(name) != "T" and array.is_list_or_mesh))


def named(names: Collection[str], pattern: str) -> list[str]:
    """The `names` that fully match a lower-case regular expression, ignoring case and any group."""
    return [name for name in names if re.fullmatch(pattern, leaf(name).lower())]


def multivalued(contents: Contents) -> list[str]:
    """The names of the arrays that hold more than one value."""
    return [name for name, array in contents.items() if array.values.size > 1]


def time_lists(contents: Contents, names: Collection[str]) -> list[Any]:
    """Collect the arrays that may list a file's times.

    They are the values of the arrays `names`, followed by each time coordinate that is attached to
    an array, as NetCDF and HDF5 attach them.
    """
    tied = [item for array in contents.values() for item in array.coordinates.items()]
    return [contents[name].values for name in names] + [t for axis, t in tied if role(axis) == "t"]


def slug(name: str) -> str:
    """Simplify a name so that it can be typed in `init_names`: "Speed [m/s]" gives "Speed_m/s"."""
    return re.sub(r"[^\w/]+", "_", name.replace("'", "p"), flags=re.ASCII).strip("_")


def unique_match(what: str, found: list[str]) -> str:
    """Choose which of the matching array names `found` is the quantity `what`, such as "x".

    The name `what` itself wins. Otherwise several names raise `AmbiguousFileError`, and none gives
    "".
    """
    if what not in found and len(found) > 1:
        raise ambiguity(what, found)
    return what if what in found else "".join(found)


def ambiguity(what: str, candidates: Collection[str]) -> AmbiguousFileError:
    """Build the error for a file in which several arrays could be the quantity `what`, as "x".

    It proposes the first of these `candidates` for `init_names`.
    """
    message = f"{what} is ambiguous: it could be {' or '.join(candidates)}."
    return AmbiguousFileError(message, **{what: next(iter(candidates))})


def real(contents: Contents, name: str) -> Any:
    """The values of the array `name` as float64. Raises InputError if they cannot be used."""
    array = contents[name]
    if fault := array.fault or array.order_conflict:
        raise fault
    if array.values.dtype.kind not in "fiub" or array.values.size == 0:
        raise InputError(f"{name} is empty or not real: save real values on the grid.")
    return np.asarray(array.values, np.float64)


# What a file declares about an array


def words(value: Any) -> list[str]:
    """Split an attribute into names: ["y", "x"], "y, x" and "yx" all give ["y", "x"].

    An attribute of numbers gives an empty list.
    """
    items = [item for item in np.ravel(value)[:16].tolist() if isinstance(item, str | bytes)]
    text = " ".join(i.decode("latin-1") if isinstance(i, bytes) else i for i in items).strip()
    return list(text) if re.fullmatch("[tcxyzuvw]+", text.lower()) else re.findall(r"\w+", text)


def component_order(labels: Any) -> str:
    """The directions that `labels` give to a vector's components, or "" if they give none.

    The labels (y, x), (v, u) and (uy, ux) all give "yx".
    """
    ends = [re.fullmatch(r"(?:[uvf]|vel\w*)?_?([xyzuvw])", word.lower()) for word in words(labels)]
    letters = "".join(end[1] for end in ends if end).translate(str.maketrans("uvw", "xyz"))
    return letters if "x" in letters and len(set(letters)) == len(ends) > 1 else ""


def decoded(name: str, array: Array, attributes: Any, of_file: Any = ()) -> Array:
    """Apply an array's `attributes`: packing, fill values, unit, and order of axes and components.

    `of_file` has the attributes of the whole file. Its fill values and orders apply to a field, but
    not to a coordinate.
    """
    shared = [] if array.rank < 2 or is_coordinate(name, array) else named(of_file, _DECLARATION)
    attributes = {key: of_file[key] for key in shared} | dict(attributes)

    def stated(pattern: str) -> list[Any]:
        return [attributes[key] for key in named(list(attributes), pattern)]

    if array.values.dtype.kind not in "fiu":
        return array
    try:
        values = _unpacked(array.values, attributes, stated(_FILL))
    except (TypeError, ValueError) as error:
        fault = InputError(
            f"the packing of {name} (its scale_factor, add_offset, fill value or valid range) is "
            f"not valid ({error}): save it unpacked."
        )
        return replace(array, fault=fault)
    unit = np.ravel(attributes.get("units", "")).tolist() or [""]
    text = unit[0].decode("latin-1") if isinstance(unit[0], bytes) else str(unit[0])
    array = replace(array, values=values, unit=text, positive=positive_direction(attributes))
    if is_coordinate(name, array):
        return array
    for label, points in array.coordinates.items():
        if order := component_order(points):
            axes = tuple(COMPONENT if axis == label else axis for axis in array.axes)
            own = array.coordinates | {COMPONENT: np.array(list(order))}
            array = replace(array, axes=axes, coordinates=own)
    for listed in map(words, stated(_AXES)):
        new = with_orders(array, listed, "")
        array = replace(
            new,
            order_conflict=new.order_conflict
            or array.order_conflict
            or clash_of_axes(name, array.axes, new.axes),
        )
    for order in filter(None, map(component_order, stated(_COMPONENTS))):
        old, order_conflict = (
            component_order(array.coordinates.get(COMPONENT, ())),
            array.order_conflict,
        )
        if old not in ("", order):
            message = f"{name} declares its components both as {old} and as {order}."
            order_conflict = AmbiguousFileError(message, components=old)
        array = replace(with_orders(array, "", order), order_conflict=order_conflict)
    return array


def clash_of_axes(
    name: str, first: Sequence[str], second: Sequence[str]
) -> AmbiguousFileError | None:
    """The error for two declarations of the axes of array `name` that disagree; else None."""
    pairs = zip(map(role, first), map(role, second), strict=False)
    if all(a == b or "" in (a, b) for a, b in pairs):
        return None
    return AmbiguousFileError(
        f"{name} declares its axes both as ({', '.join(first)}) and as ({', '.join(second)}).",
        axes="".join(role(axis)[:1] for axis in first),
    )


def with_orders(array: Array, axes: Sequence[str], components: str) -> Array:
    """Label an array's axes with the names `axes`, and its components with directions, as "yx".

    Either is ignored if it is empty or its length does not fit. `axes` may leave out the axes of
    length 1.
    """
    shape, own = array.values.shape, dict(array.coordinates)
    labels = list(array.axes or [""] * len(shape))
    long = [n for n, size in enumerate(shape) if size > 1]
    places = list(range(len(shape))) if len(axes) == len(shape) else long
    if axes and len(axes) == len(places):
        by_role = {role(label): label for label in own}
        for place, axis in zip(places, axes, strict=True):
            axis = COMPONENT if axis.lower() in ("c", "components") else axis
            if not role(labels[place]) and labels[place] in own:
                own.setdefault(axis, own[labels[place]])
            labels[place] = by_role.get(axis, axis)
        array = replace(array, axes=tuple(labels), coordinates=own, order_conflict=None)
    free = [n for n in long if shape[n] == len(components) and not role(labels[n])]
    if components and len(long) > 2 and (free or COMPONENT in labels):
        if COMPONENT not in labels and len(free) == 1:
            labels[free[0]] = COMPONENT
        own[COMPONENT] = np.array(list(components))
        array = replace(array, axes=tuple(labels), coordinates=own, order_conflict=None)
    return array


def positive_direction(attributes: Mapping[str, Any]) -> str:
    """The direction in which a vertical coordinate or component grows: "up", "down" or ""."""
    stated, standard, long = (
        " ".join(words(attributes.get(key, ""))).lower()
        for key in ("positive", "standard_name", "long_name")
    )
    if stated in ("up", "down"):
        return stated
    found = re.search(r"\b(up|down)ward", f"{standard} {long}")
    return "down" if standard == "depth" else found[1] if found else ""


def _unpacked(stored: Any, attributes: Mapping[str, Any], fills: list[Any]) -> Any:
    """Decode stored numbers by the CF conventions of NetCDF, with NaN where there is no value.

    This applies `_Unsigned`, `scale_factor`, `add_offset`, the valid range and the fill values.
    """
    limits = ("valid_range", "valid_min", "valid_max")
    if not fills and not {"scale_factor", "add_offset", "_Unsigned", *limits} & set(attributes):
        return stored
    kind = stored.dtype
    unsigned = kind.kind == "i" and "true" in str(attributes.get("_Unsigned")).lower()

    def as_declared(numbers: Any) -> Any:
        """Convert stored numbers to float, wrapping negative ones if the type is `_Unsigned`."""
        numbers = np.asarray(numbers, kind if kind.kind == "f" else float).astype(float)
        return numbers + (numbers < 0) * 256.0**kind.itemsize if unsigned else numbers

    if not fills and kind.kind == "i" and kind.itemsize > 1:
        fills = [*default_fill(kind, attributes).values()]
    numbers, absent = as_declared(stored), np.zeros(stored.shape, bool)
    for fill in fills:
        absent |= np.isin(numbers, as_declared(fill))
    scale, offset, low, high = (
        np.asarray(attributes.get(key, default), float).item()
        for key, default in zip(
            ("scale_factor", "add_offset", *limits[1:]), (1, 0, -np.inf, np.inf), strict=True
        )
    )
    bounds, values = np.ravel(attributes.get("valid_range", (low, high))), numbers * scale + offset
    floats = any(np.asarray(attributes.get(key, 0)).dtype.kind == "f" for key in limits)
    unpacked = floats and kind.kind != "f"  # limits have the type of what they bound
    bounded, (low, high) = (values, bounds) if unpacked else (numbers, as_declared(bounds))
    return np.where(absent | (bounded < low) | (bounded > high), np.nan, values)


def default_fill(kind: Any, attributes: Mapping[str, Any]) -> dict[str, int]:
    """The `_FillValue` attribute that NetCDF implies for the integer dtype `kind`, as a dict.

    It is empty for floats, and for bytes that have no `scale_factor`.
    """
    if kind.kind not in "iu" or (kind.itemsize == 1 and "scale_factor" not in attributes):
        return {}
    return {"_FillValue": np.iinfo(kind).max if kind.kind == "u" else np.iinfo(kind).min + 1}
