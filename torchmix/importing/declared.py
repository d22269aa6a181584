"""What a file declares about an array: its packing, fill values, and the order of its axes."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchmix.importing.contents import COMPONENT, Array, Unclear, named, role
from torchmix.support.errors import InputError

_FILL = r"_?fill_?value|missing_?value|no_?data(_value)?"
_AXES = r"axes|axis_order|dims|(_array_)?dimensions"
_COMPONENTS = r"components?(_names|_order)?"
DECLARATION = f"{_FILL}|{_AXES}|{_COMPONENTS}"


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


def decoded(name: str, array: Array, attributes: Mapping[str, Any]) -> Array:
    """The array as its attributes, or the file's, say that it is to be read."""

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
    array = replace(array, values=values, unit=text)
    if role(name):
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


def _unpacked(stored: Any, attributes: Mapping[str, Any], fills: list[Any]) -> Any:
    """By the CF conventions, with NaN where there is no value."""
    limits = ("valid_range", "valid_min", "valid_max")
    if not fills and not {"scale_factor", "add_offset", "_Unsigned", *limits} & set(attributes):
        return stored
    kind = stored.dtype
    marks = [np.ravel(fill).astype(float) for fill in fills]
    if not marks and kind.kind == "i" and kind.itemsize > 1:
        marks = [np.array([np.iinfo(kind).min + 1])]  # NetCDF's own, where nothing was written
    absent = np.zeros(stored.shape, bool)
    for mark in marks:
        absent |= np.isin(stored, mark.astype(kind) if kind.kind == "f" else mark)
    if kind.kind == "i" and words(attributes.get("_Unsigned", "")) in (["true"], ["True"]):
        stored = stored.astype(f"u{kind.itemsize}")
    scale, offset, low, high = (
        np.asarray(attributes.get(key, default), float).item()
        for key, default in zip(
            ("scale_factor", "add_offset", *limits[1:]), (1, 0, -np.inf, np.inf), strict=True
        )
    )
    low, high = np.ravel(attributes.get("valid_range", (low, high)))
    values = stored.astype(float) * scale + offset
    floats = any(np.asarray(attributes.get(key, 0)).dtype.kind == "f" for key in limits)
    bounded = values if floats and kind.kind != "f" else stored  # limits have the type they bound
    return np.where(absent | (bounded < low) | (bounded > high), np.nan, values)
