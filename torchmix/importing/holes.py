"""Where a file has no vector: fill values and flags become NaN, which is then counted."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchmix.importing import axes, naming
from torchmix.importing.axes import Reading, Vector
from torchmix.importing.contents import named, warn
from torchmix.importing.opening import File
from torchmix.support.errors import InputError

_FILL_VALUES = np.array([999, 999.9, 999.99, 999.999, 9999, 9999.9, 32767, 32768, 99999], "float32")
_HUGE = 1e9
_GOOD = r"(is_?)?(valid|good)(ity)?|chc|vector[ _]?type.*|type_?vector.*"  # where positive
FLAGS = rf"{_GOOD}|(\w+[ _])?(flags?|mask(ed|s)?|status)|(is_?)?(invalid|nan|bad|masked|outliers?)"
_LEAST = 1 / 3  # the share of a field that must be left


def blanked(part: Reading) -> Reading:
    """With NaN for infinity, and for what programs write where they have no value."""
    size = np.abs(part.values)
    size = np.where(size < _HUGE, size, np.nan)
    marks = np.isin(size.astype(np.float32), _FILL_VALUES)
    marks &= size > np.nanmax(size[~marks], initial=0)
    return replace(part, values=np.where(marks | np.isnan(size), np.nan, part.values))


def shared(part: Reading, other: Reading) -> Reading:
    """`blanked`, and with NaN for a zero at a hole of the other, if they have the same points."""
    same = (part.values.shape, *part.grid) == (other.values.shape, *other.grid)
    absent = same and (part.values == 0) & np.isnan(other.values)
    return blanked(replace(part, values=np.where(absent, np.nan, part.values)))


def marked(vector: Vector, file: File) -> Vector:
    """With NaN for a flagged vector of zero. Any other has been kept or filled in by its maker.

    Every vector that is marked by a flag which the user names is a hole.
    """
    vector = {direction: blanked(part) for direction, part in vector.items()}
    contents, names = file.contents, file.names
    chosen, mask = named(names, "mask|valid"), names.get("mask", "")
    flags = chosen or [name for name in named(contents, FLAGS) if contents[name].rank > 1]
    grids: dict[Any, list[str]] = {}
    for direction, part in vector.items():
        grids.setdefault((part.values.shape, *part.grid), []).append(direction)
    for group in grids.values():
        first, parts = vector[group[0]], np.stack([vector[d].values for d in group])
        absent = _stand_ins(parts)
        empty = absent | ~np.nan_to_num(parts).any(0)
        absent |= empty & (mask.lower() == "zeros")
        for name in [] if mask.lower() in naming.NO_ARRAY else flags:
            try:
                flag = axes.beside(contents, name, first).along(list(first.grid))
                flag = np.broadcast_to(flag, empty.shape)
            except (InputError, ValueError):
                problem = f"{name} does not hold a number for each vector"
                if chosen:
                    raise InputError(f"{problem}: give it the shape of the field.") from None
                warn(f"has a flag that is not used: {problem}.")
                continue
            if chosen:
                absent |= ~(flag > 0) if name == "valid" else flag != 0
                continue
            bad, what = _bad(name, flag, empty)
            flagged = parts[:, bad & ~empty]  # no measurements either, if a component is constant
            constant = flagged.shape[1] > 1 and not np.ptp(flagged[:2], 1).all()
            absent |= bad & (empty | constant)
            if kept := int((bad & ~absent).sum()):
                warn(
                    f"flags {kept} of its {bad.size} vectors in {name}. They are used as "
                    f"they stand: to fill them in, pass {naming.typed(names | {what: name})}."
                )
        if not mask and len(group) > 1 and "x" in first.grid:
            _notice_zeros(np.where(absent, np.nan, parts), list(first.grid).index("x"), names)
        for direction, values in zip(group, np.where(absent, np.nan, parts), strict=True):
            vector[direction] = replace(vector[direction], values=values)
    return vector


def _stand_ins(parts: Any) -> Any:
    """Where every component has one and the same value, which is far larger than any other."""
    size = np.nan_to_num(np.abs(parts)).max(0)
    top = (size == size.max()) & (np.ptp(parts, 0) == 0)
    return top & (len(parts) > 1 and size.max() > 10 * size[~top].max(initial=0) > 0)


def _bad(name: str, flag: Any, empty: Any) -> tuple[Any, str]:
    """Where a flag is raised, and whether it is a "mask" or says what is "valid".

    Programs differ in which value is good, so that is the one which most measured vectors have.
    """
    flag = np.nan_to_num(flag, nan=-1)
    values, counts = np.unique(flag[~empty], return_counts=True)
    if not len(values):
        return np.zeros(flag.shape, bool), "mask"
    usual, unmeasured = values[counts.argmax()], ~np.isin(flag, values)
    if usual > 0 or (named([name], _GOOD) and values.max() > 0):
        return (flag <= 0) | unmeasured, "valid"
    return flag != usual, "mask"


def _notice_zeros(parts: Any, along: int, names: naming.Names) -> None:
    """Warn of vectors of exactly zero, with no flag, to which the field jumps."""
    zero = (parts == 0).all(0)
    lines = zero.all(along, keepdims=True)  # a wall, or a time of rest

    def jumps_along(axis: int) -> bool:
        edges = np.diff(zero, axis=axis)
        jumps = np.abs(np.diff(np.where(lines, np.nan, parts), axis=axis + 1)).max(0)
        beside = (np.roll(edges, 1, axis) | np.roll(edges, -1, axis)) & ~edges & (jumps > 0)
        into = jumps[edges & (jumps > 0)]
        return bool(into.size and beside.any() and np.median(into) > 4 * np.median(jumps[beside]))

    if (count := (zero & ~lines).sum()) and any(map(jumps_along, range(zero.ndim))):
        warn(
            f"has {count} vectors of exactly zero "
            "amid others that are not. They are used as they stand: if they are holes, pass "
            f"{naming.typed(names | {'mask': 'zeros'})}."
        )


def count(values: Any, names: Sequence[str]) -> None:
    """Warn of the holes in these components, or refuse them if too little is left."""
    holes = np.isnan(values)
    for name, part in zip(names, holes, strict=True):
        if (left := part.size - int(part.sum())) < _LEAST * part.size:
            raise InputError(
                f"{name} holds NaN, masked or missing values at {part.sum()} of {part.size} "
                f"points. Only {left} ({left / part.size:.0%}) are left, and filling needs "
                f"{_LEAST:.0%}: give a more complete field."
            )
    if (points := holes.any(0)).any():
        which = ", ".join(name for name, part in zip(names, holes, strict=True) if part.any())
        warn(
            f"has NaN, masked or missing values at {points.sum()} of {points.size} points "
            f"({which}): they are filled in smoothly."
        )
