"""What a file declares about an array: its packing, fill values, and the order of its axes."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchmix.importing.contents import COMPONENT, Array, Unclear, is_coordinate, named, role
from torchmix.support.errors import InputError

_FILL = r"_?fill_?value|missing_?value|no_?data(_value)?"
_AXES = r"axes|axis_order|dims|(_array_)?dimensions"
_COMPONENTS = r"components?(_names|_order)?"
_DECLARATION = f"{_FILL}|{_AXES}|{_COMPONENTS}"


def words(value: Any) -> list[str]:
    """The names in a list of them, in "y, x", or in "yx". Numbers have none."""
    items = [item for item in np.ravel(value)[:16].tolist() if isinstance(item, str | bytes)]
    text = " ".join(i.decode("latin-1") if isinstance(i, bytes) else i for i in items).strip()
    return list(text) if re.fullmatch("[tcxyzuvw]+", text.lower()) else re.findall(r"\w+", text)


def directions(labels: Any) -> str:
    """As in "yx", for components that are labelled y, x, or v, u, or uy, ux; or else ""."""
    ends = [re.fullmatch(r"(?:[uvf]|vel\w*)?_?([xyzuvw])", word.lower()) for word in words(labels)]
    letters = "".join(end[1] for end in ends if end).translate(str.maketrans("uvw", "xyz"))
    return letters if "x" in letters and len(set(letters)) == len(ends) > 1 else ""


def decoded(name: str, array: Array, attributes: Any, of_file: Any = ()) -> Array:
    """The array as its `attributes` say to read it. A field also follows those `of_file`."""
    shared = [] if array.rank < 2 or is_coordinate(name, array) else named(of_file, _DECLARATION)
    attributes = {key: of_file[key] for key in shared} | dict(attributes)

    def stated(pattern: str) -> list[Any]:
        return [attributes[key] for key in named(list(attributes), pattern)]

    if array.values.dtype.kind not in "fiu":
        return array
    try:
        values = _unpacked(array.values, attributes, stated(_FILL))
    except (TypeError, ValueError) as error:
        fault = InputError(f"the packing of {name} is not valid ({error}): save it unpacked.")
        return replace(array, fault=fault)
    unit = np.ravel(attributes.get("units", "")).tolist() or [""]
    text = unit[0].decode("latin-1") if isinstance(unit[0], bytes) else str(unit[0])
    array = replace(array, values=values, unit=text, positive=positive(attributes))
    if is_coordinate(name, array):
        return array
    for label, points in array.coordinates.items():
        if order := directions(points):
            axes = tuple(COMPONENT if axis == label else axis for axis in array.axes)
            own = array.coordinates | {COMPONENT: np.array(list(order))}
            array = replace(array, axes=axes, coordinates=own)
    for listed in map(words, stated(_AXES)):
        new = ordered(array, listed, "")
        array = replace(new, doubt=new.doubt or array.doubt or clash(name, array.axes, new.axes))
    for order in filter(None, map(directions, stated(_COMPONENTS))):
        old, doubt = directions(array.coordinates.get(COMPONENT, ())), array.doubt
        if old not in ("", order):
            message = f"{name} declares its components both as {old} and as {order}."
            doubt = Unclear(message, components=old)
        array = replace(ordered(array, "", order), doubt=doubt)
    return array


def clash(name: str, first: Sequence[str], second: Sequence[str]) -> Unclear | None:
    """The refusal of two declarations of an array's axes, if they disagree."""
    pairs = zip(map(role, first), map(role, second), strict=False)
    if all(a == b or "" in (a, b) for a, b in pairs):
        return None
    return Unclear(
        f"{name} declares its axes both as ({', '.join(first)}) and as ({', '.join(second)}).",
        axes="".join(role(axis)[:1] for axis in first),
    )


def ordered(array: Array, axes: Sequence[str], components: str) -> Array:
    """With these axes and components, if it has as many. Axes of length 1 may be left out."""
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
        array = replace(array, axes=tuple(labels), coordinates=own, doubt=None)
    free = [n for n in long if shape[n] == len(components) and not role(labels[n])]
    if components and len(long) > 2 and (free or COMPONENT in labels):
        if COMPONENT not in labels and len(free) == 1:
            labels[free[0]] = COMPONENT
        own[COMPONENT] = np.array(list(components))
        array = replace(array, axes=tuple(labels), coordinates=own, doubt=None)
    return array


def positive(attributes: Mapping[str, Any]) -> str:
    """The direction in which a vertical coordinate or component grows: "up", "down" or ""."""
    positive, standard, long = (
        " ".join(words(attributes.get(key, ""))).lower()
        for key in ("positive", "standard_name", "long_name")
    )
    if positive in ("up", "down"):
        return positive
    found = re.search(r"\b(up|down)ward", f"{standard} {long}")
    return "down" if standard == "depth" else found[1] if found else ""


def _unpacked(stored: Any, attributes: Mapping[str, Any], fills: list[Any]) -> Any:
    """The values that stored numbers stand for by the CF conventions, with NaN for no value."""
    limits = ("valid_range", "valid_min", "valid_max")
    if not fills and not {"scale_factor", "add_offset", "_Unsigned", *limits} & set(attributes):
        return stored
    kind = stored.dtype
    unsigned = kind.kind == "i" and "true" in str(attributes.get("_Unsigned")).lower()

    def as_declared(numbers: Any) -> Any:
        """Stored numbers, fill values or limits, of which `_Unsigned` wraps the negative ones."""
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
    """The `_FillValue` that NetCDF implies for integers, except for bytes that are not packed."""
    if kind.kind not in "iu" or (kind.itemsize == 1 and "scale_factor" not in attributes):
        return {}
    return {"_FillValue": np.iinfo(kind).max if kind.kind == "u" else np.iinfo(kind).min + 1}
