"""Which axis of an array is which, for any number of axes: by name, or else by length."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torchmix.importing import naming
from torchmix.importing.contents import (
    CENTRES,
    COMPONENT,
    FACES,
    TIMES,
    Contents,
    Unclear,
    ambiguity,
    is_coordinate,
    named,
    real,
    role,
    sizeable,
    warn,
)
from torchmix.support.errors import InputError


@dataclass(frozen=True)
class Reading:
    """An array without its axes of length 1. `grid` has their coordinates by role, in order.

    `stored` has the roles as they were in the file, before any axis was taken away.
    """

    values: Any
    grid: dict[str, Any]
    stored: tuple[str, ...] = ()

    @property
    def times(self) -> int:
        return len(self.grid.get("t", [0]))

    def at(self, axis: str, index: int) -> "Reading":
        values = self.values.take(index, list(self.grid).index(axis))
        grid = {key: points for key, points in self.grid.items() if key != axis}
        return Reading(values, grid, self.stored)

    def along(self, axes: Sequence[str]) -> Any:
        """The values on these axes. One that it does not have gets the length 1."""
        values = self.values.transpose([list(self.grid).index(a) for a in axes if a in self.grid])
        return np.expand_dims(values, [n for n, axis in enumerate(axes) if axis not in self.grid])


Vector = dict[str, Reading]  # by direction


class _Axis(NamedTuple):
    role: str
    points: Any
    guessed: bool = False
    place: int | None = None  # the axis along which it varies, if it was given as a mesh


def readings(contents: Contents, name: str, letter: str, needs: Sequence[str]) -> list[Reading]:
    """The most plausible readings of an array, (y, x) before (x, y).

    Each entry of `needs` is a pattern that the role of one axis must match. `letter` is the
    component, such as u or fx, that coordinates of its own would be named after.
    """
    values, array = real(contents, name), contents[name]
    if replaced := set(map(role, array.file_coordinates)):
        contents = {key: other for key, other in contents.items() if role(key) not in replaced}
        contents |= array.file_coordinates
    options = []
    for label, size in zip(array.axes or [""] * values.ndim, values.shape, strict=True):
        if size == 1:
            continue
        known, own = role(label), array.coordinates.get(label)
        if known and own is not None and own.shape == (size,):
            numeric = own.dtype.kind in "fiu"
            if not numeric and known not in ("t", COMPONENT):
                raise InputError(f"{label} is not real: save the coordinates as numbers.")
            options.append([_Axis(known, np.asarray(own, float) if numeric else own)])
            continue
        roles = [known] if known else ["z", "y", "x", "t", *{COMPONENT}.intersection(needs)]
        found = (_axis(contents, name, letter, r, size, r in needs) for r in roles)
        options.append([axis for axis in found if axis])
    fits = [
        axes
        for axes in itertools.product(*options)
        if len({axis.role for axis in axes}) == len(axes)
        and all(any(re.fullmatch(need, axis.role) for axis in axes) for need in needs)
    ]
    if not fits:
        lists = [f"{key} {a.values.shape}" for key, a in contents.items() if is_coordinate(key, a)]
        wanted = [*{"t"}.intersection(needs), "[z]", *["y"] * ("x" in needs), "x"]
        staggered = f" On a staggered grid, add x_{letter} and y_{letter}." * ("x" in needs)
        proposal = naming.likely(contents, (), [axis for axis in wanted if role(axis)])
        if set(proposal.values()) == {"NAME"}:
            raise InputError(
                f"{name} {values.shape} has no coordinate {' or '.join(proposal)}: save a list of "
                f"the points of each axis, in this file or in one given as init_with=.{staggered}"
            )
        stacked = " If its first axis counts trajectories, pass init_trajectory=."
        raise Unclear(
            f"the shapes of {name} {values.shape} and its coordinates "
            f"({', '.join(lists) or 'there are none'}) do not fit: save {name} on the axes "
            f"({', '.join(wanted)}), and a list of the points of each.{staggered}"
            + stacked
            * (array.rank > 3),
            **proposal or {"axes": "tzyx"[-values.squeeze().ndim :]},
        )
    least = min(map(_implausibility, fits))
    grids = [{a.role: a.points for a in axes} for axes in fits if _implausibility(axes) == least]
    return [Reading(values.squeeze(), grid, tuple(grid)) for grid in grids]


def beside(contents: Contents, name: str, part: Reading) -> Reading:
    """An array that goes with a component, read with its axes in the same order if it can be."""
    options = readings(contents, name, name, [axis for axis in part.grid if axis != "t"][-2:])
    options = [option for option in options if set(option.grid) <= set(part.stored)]
    alike = [o for o in options if list(o.grid) == [a for a in part.stored if a in o.grid]]
    if not alike and len(options) != 1:
        raise InputError(f"{name} does not have the axes of the velocity: give it the same.")
    return (alike or options)[0]


def at_time(reading: Reading, snapshot: int | None) -> Reading:
    """One of the times, by default the last."""
    count = reading.times
    if snapshot is not None and not -count <= snapshot < count:
        held = f"{count} times, counted from 0" if count > 1 else "only one time"
        raise InputError(f"snapshot={snapshot} is out of range: it holds {held}.")
    return reading.at("t", -1 if snapshot is None else snapshot) if count > 1 else reading


def letters(order: Sequence[str]) -> str:
    """The order as `init_names` takes it."""
    return "".join(axis[0] for axis in order)


def _implausibility(axes: Sequence[_Axis]) -> tuple[int, bool, bool]:
    places = [axis.place for axis in axes if axis.place is not None]
    inner = [axis.role for axis in axes if axis.role != COMPONENT][1:-1]
    return sum(axis.guessed for axis in axes), places != sorted(places), "t" in inner


def lists_times(contents: Contents, size: int) -> bool:
    return any(role(k) == "t" and a.values.size == size for k, a in contents.items())


def _axis(
    contents: Contents, name: str, letter: str, axis: str, size: int, needed: bool
) -> _Axis | None:
    """The file's coordinate for this role and length, if it has one."""
    if axis == "t" and not needed:  # its values do not matter, and the file need not list them
        return _Axis("t", np.arange(size), guessed=not lists_times(contents, size))
    if axis == COMPONENT:
        return _Axis(axis, np.array(list("xyz"[:size]))) if size <= 3 else None
    lists = sizeable(contents)
    keys = named(lists, f"{axis}_?{letter}") or named(lists, f"{axis}({FACES}|{CENTRES})?")
    if axis == "t":
        keys = named(lists, TIMES)
        keys = [key for key in keys if is_coordinate(key, contents[key])] or keys
    keys = [key for key in keys if size in contents[key].values.shape]
    group = name[: name.rfind("/") + 1]
    keys = [key for key in keys if key[: key.rfind("/") + 1] == group] or keys
    faces = named(keys, f"{axis}({FACES})")
    if 0 < len(faces) < len(keys):
        normal = letter in ("uvw"["xyz".index(axis)], f"f{axis}")
        keys = faces if normal else [key for key in keys if key not in faces]
        warn(
            f"seems staggered, so {name} is taken to lie on {keys[0]}: if it does not, save "
            f"its coordinates as {axis}_{letter}."
        )
    found = {
        key: _line(contents, key, axis)
        for key in ([group + axis] if group + axis in keys else keys)
    }
    fitting = {key: line for key, line in found.items() if len(line.points) == size}
    if len({line.points.tobytes() for line in fitting.values()}) > 1:
        raise ambiguity(axis, fitting)
    return next(iter(fitting.values()), None)


def _line(contents: Contents, key: str, axis: str) -> _Axis:
    """A list of coordinates as it is, or the one line that a mesh repeats."""
    mesh = real(contents, key).squeeze()
    if not np.isfinite(mesh).all():
        raise InputError(f"{key} holds NaN or infinity: save finite coordinates.")
    if mesh.ndim == 1:
        return _Axis(axis, mesh)
    spreads = np.array([np.ptp(mesh, along).max() for along in range(mesh.ndim)])
    if not spreads.any():  # the position of a plane
        return _Axis(axis, mesh.flat[:1])
    place = int(spreads.argmax())
    if np.delete(spreads, place).max() > 1e-4 * spreads[place]:
        raise InputError(f"{key} is not a rectangular mesh: interpolate the field onto one.")
    points = np.moveaxis(mesh, place, 0).reshape(mesh.shape[place], -1)[:, 0]
    return _Axis(axis, points, place=place)
