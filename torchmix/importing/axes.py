"""Which axis of a file's array is which, and which arrays are the components of a vector.

An axis's *role* is what it stands for: "t", "z", "y", "x" or "component". The role follows from the
axis's name, or else from its length. One assignment of roles to an array's axes is a `Reading`.
Where several fit, all are returned, for `orientation` to choose from.
"""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torchmix.importing import naming
from torchmix.importing.contents import (
    CENTRES,
    COMPONENT,
    FACES,
    TIMES,
    AmbiguousFileError,
    Array,
    Contents,
    ambiguity,
    component_order,
    is_coordinate,
    leaf,
    multivalued,
    named,
    real,
    role,
    warn,
    words,
)
from torchmix.support.errors import InputError

_STAGES = ("original", "filtered", "smoothed")  # endings of names, as in PIV's u_filtered


@dataclass(frozen=True)
class Reading:
    """One interpretation of a file's array: its values, and which coordinate each axis is.

    Attributes:
        values: the array, without its axes of length 1.
        grid: the points along each axis, in order, by role: "t", "z", "y", "x" or "component".
        stored: the roles in the file's order, including any axis that `at` has since removed.
    """

    values: Any
    grid: dict[str, Any]
    stored: tuple[str, ...] = ()

    @property
    def times(self) -> int:
        """The number of times in the array; 1 if it has no time axis."""
        return len(self.grid.get("t", [0]))

    def at(self, axis: str, index: int) -> "Reading":
        """The slice of the array at `index` along `axis`, which is removed."""
        values = self.values.take(index, list(self.grid).index(axis))
        grid = {key: points for key, points in self.grid.items() if key != axis}
        return Reading(values, grid, self.stored)

    def along(self, axes: Sequence[str]) -> Any:
        """The values transposed to the order of `axes`, with length 1 for any that they lack."""
        values = self.values.transpose([list(self.grid).index(a) for a in axes if a in self.grid])
        return np.expand_dims(values, [n for n, axis in enumerate(axes) if axis not in self.grid])


Vector = dict[str, Reading]  # a vector's components by direction: "x", "y" and "z"


class _Axis(NamedTuple):
    """A candidate for one axis of an array: its role, such as "x", and its points."""

    role: str
    points: Any
    guessed: bool = False  # whether it is a time axis that the file does not list
    place: int | None = None  # the axis along which it varies, if it was given as a mesh


def readings(contents: Contents, name: str, letter: str, needs: Sequence[str]) -> list[Reading]:
    """The most plausible assignments of coordinates to the axes of the array `name`.

    (y, x) comes before (x, y). Each entry of `needs` is a pattern, such as "[yz]", that the role of
    one axis must match. `letter` is the component, such as u or fx, after which a staggered grid
    names its coordinates, as in x_u. Raises InputError if no assignment fits.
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
        proposal = naming.guess_names(contents, (), [axis for axis in wanted if role(axis)])
        if set(proposal.values()) == {"NAME"}:
            raise InputError(
                f"{name} {values.shape} has no coordinate {' or '.join(proposal)}: save a list of "
                f"the points of each axis, in this file or in one given as init_with=.{staggered}"
            )
        stacked = " If its first axis counts trajectories, pass init_trajectory=."
        raise AmbiguousFileError(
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
    """Find which coordinate each axis of a file's scalar or validity flag `name` is.

    `part` is a component of the vector field that the array accompanies. The axes are taken in the
    same order as that component's, if they can be.
    """
    options = readings(contents, name, name, [axis for axis in part.grid if axis != "t"][-2:])
    options = [option for option in options if set(option.grid) <= set(part.stored)]
    alike = [o for o in options if list(o.grid) == [a for a in part.stored if a in o.grid]]
    if not alike and len(options) != 1:
        raise InputError(f"{name} does not have the axes of the velocity: give it the same.")
    return (alike or options)[0]


def at_time(reading: Reading, snapshot: int | None) -> Reading:
    """Select the time with index `snapshot` from an array; by default the last."""
    count = reading.times
    if snapshot is not None and not -count <= snapshot < count:
        held = f"{count} times, counted from 0" if count > 1 else "only one time"
        raise InputError(f"snapshot={snapshot} is out of range: it holds {held}.")
    return reading.at("t", -1 if snapshot is None else snapshot) if count > 1 else reading


def letters(order: Sequence[str]) -> str:
    """Spell an order of axes as `init_names` takes it: ("t", "y", "x") becomes "tyx"."""
    return "".join(axis[0] for axis in order)


def _implausibility(axes: Sequence[_Axis]) -> tuple[int, bool, bool]:
    """A sort key for an assignment of axes, in which lower is more plausible.

    It counts first the time axes that the file does not list, then whether the order contradicts
    the file's coordinate meshes, and last whether time lies between two space axes.
    """
    places = [axis.place for axis in axes if axis.place is not None]
    inner = [axis.role for axis in axes if axis.role != COMPONENT][1:-1]
    return sum(axis.guessed for axis in axes), places != sorted(places), "t" in inner


def lists_times(contents: Contents, size: int) -> bool:
    """Whether the file has a time coordinate with `size` values."""
    return any(role(k) == "t" and a.values.size == size for k, a in contents.items())


def _axis(
    contents: Contents, name: str, letter: str, axis: str, size: int, needed: bool
) -> _Axis | None:
    """Find the file's coordinate `axis`, such as "y", with `size` points; None if it has none.

    It is for the array `name`, which holds the component `letter`. A coordinate named after that
    component wins, and then one in the same group. Unless `needed`, a time axis need not be listed.
    """
    if axis == "t" and not needed:  # its values do not matter, and the file need not list them
        return _Axis("t", np.arange(size), guessed=not lists_times(contents, size))
    if axis == COMPONENT:
        return _Axis(axis, np.array(list("xyz"[:size]))) if size <= 3 else None
    lists = multivalued(contents)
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
    """The points along `axis` in a file's coordinate array `key`, a 1D list or a meshgrid.

    Raises InputError if they are not finite, or the mesh is not rectangular.
    """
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


# The components of a velocity or a force


class VectorKind(NamedTuple):
    """A kind of vector field, velocity or force, and the names under which files store it."""

    meaning: str  # what messages call it
    families: tuple[tuple[str, ...], ...]  # name patterns along (x, y, z); the plain names first
    whole: str  # the name pattern of one array that holds all the components
    needs: tuple[str, ...]  # patterns of the axes that it must have
    advice: str  # the arrays that a message asks the user to save

    @property
    def letters(self) -> dict[str, str]:
        """The plain name of the component along each direction, as in {"x": "u", ...}."""
        return dict(zip("xyz", self.families[0], strict=True))


def _along(*stems: str) -> tuple[tuple[str, ...], ...]:
    """Build the names of a vector's components from each of `stems`: "f" gives fx, fy and fz."""
    return tuple(tuple(stem + direction for direction in "xyz") for stem in stems)


VELOCITY = VectorKind(
    "velocity",
    (
        ("u", "v", "w"),
        ("u'", "v'", "w'"),
        ("u0", "v0", "w0"),
        *(tuple(f"{letter}_{stage}" for letter in "uvw") for stage in _STAGES),
        *_along("u_?", "v_?", "vel(ocity)?_?"),
    ),
    "u|u0|vel|velocity",
    ("x", "[yz]"),
    "x, y, u and v, and in 3D z and w",
)
FORCE = VectorKind(
    "force",
    _along("f", "f_", "force_?"),
    "f|force",
    ("t", "x", "[yz]"),
    "t, x, y, fx and fy, and in 3D z and fz",
)


def find_components(contents: Contents, kind: VectorKind) -> dict[str, str]:
    """Find the arrays that hold a velocity or a force, as {"x": name, "y": name, ...}.

    One array with all the components gives {"component": name}. Raises `AmbiguousFileError` if the
    file has no such arrays, or several sets with an equal claim.
    """
    fields = [name for name, array in contents.items() if array.rank >= 2 or array.fault]
    fields = fields or list(contents)
    plain = kind.families[0]
    if plain[0] in fields and COMPONENT in contents[plain[0]].axes:
        return {COMPONENT: plain[0]}
    sets = [
        names
        for family in (kind.families[:1] if plain[0] in fields else kind.families)
        for names in _sets(fields, family)
    ]
    vectors = [name for name in named(fields, kind.whole) if _is_vector(contents[name])]
    sets = sets or [{COMPONENT: name} for name in vectors]
    if not sets:
        raise missing(contents, plain[bool(named(fields, plain[0]))], kind)

    def exact(names: dict[str, str]) -> tuple[bool, ...]:
        """Rank a candidate set of components by whether it has the plain names, such as u and v.

        The first entry says that it has exactly those, and the second that it does but for an
        enclosing group, as in flow/u.
        """
        leaves = {leaf(name) for name in names.values()}
        return set(names.values()) <= set(plain), leaves <= set(plain)

    best = [names for names in sets if exact(names) == max(map(exact, sets))]
    if not all(_same(contents, best[0], names) for names in best[1:]):
        choices = " or ".join(f"({', '.join(names.values())})" for names in best)
        proposal = {kind.letters.get(d, plain[0]): name for d, name in best[0].items()}
        raise AmbiguousFileError(
            f"the {kind.meaning} is ambiguous: it could be {choices}.", **proposal
        )
    return best[0]


def _same(contents: Contents, first: dict[str, str], second: dict[str, str]) -> bool:
    """Whether two sets of components are duplicates, such as equal u_original and u_filtered."""

    def key(name: str) -> tuple[object, ...]:
        array, stem = contents[name], re.sub("|".join(_STAGES), "", name)
        return stem, array.axes, array.values.shape, array.values.tobytes()

    return [*map(key, first.values())] == [*map(key, second.values())]


def _is_vector(array: Array) -> bool:
    """Whether an array could hold a whole vector: three axes or more, one of length 2 or 3."""
    return array.rank >= 3 and bool({2, 3}.intersection(array.values.shape))


def _sets(fields: list[str], family: tuple[str, ...]) -> Iterator[dict[str, str]]:
    """Yield each set of `fields` whose names match the patterns of `family`, by direction.

    The components of a set are in one group of the file and, if possible, in the same letter case.
    """
    for first in named(fields, family[0]):
        group = first.rpartition("/")[0]
        near = [name for name in fields if name.rpartition("/")[0] == group]
        alike = [name for name in near if leaf(name).islower() == leaf(first).islower()]
        unlike = named(near, family[0]) != [first]  # the other case belongs to another velocity
        others = {
            direction: names
            for direction, pattern in zip("yz", family[1:], strict=True)
            if (names := named(alike, pattern) or ([] if unlike else named(near, pattern)))
        }
        if not others and first == "u" and named(near, "[vw]"):
            raise ambiguity("u", named(near, "u"))
        for chosen in itertools.product(*others.values()) if others else ():
            yield {"x": first, **dict(zip(others, chosen, strict=True))}


def missing(contents: Contents, name: str, kind: VectorKind) -> AmbiguousFileError:
    """The error for a file that lacks the component `name`, with a proposal for `init_names`."""
    parts = kind.families[0][: 2 + (name == kind.families[0][2])]
    return AmbiguousFileError(
        f"it has no array named {name} on a grid: save {kind.advice}, or give a second file as "
        "init_with=.",
        **naming.guess_names(contents, parts, "txy" if "t" in kind.needs else "xy"),
    )


def vectors(contents: Contents, kind: VectorKind, has_w: bool) -> list[Vector]:
    """Interpret a file's velocity or force, once for each order that its axes could have.

    Each result maps a direction to its component. In a file with two space coordinates, "y" is the
    wall-normal component, and a third one is kept only if the flow `has_w`.
    """
    names, letters = find_components(contents, kind), kind.letters
    whole = names.get(COMPONENT)
    needs = kind.needs + (COMPONENT,) * bool(whole)
    first = readings(contents, whole or names["x"], letters["x"], needs)
    is_3d = _is_3d([list(reading.grid) for reading in first], timed="t" in needs)
    directions = list(names)
    if whole:
        count = max(len(reading.grid[COMPONENT]) for reading in first)
        first = [reading for reading in first if len(reading.grid[COMPONENT]) == count]
        labels = contents[whole].coordinates.get(COMPONENT, ())
        directions = list(component_order(labels) or "xyz"[:count])
        if len(directions) != count or (words(labels) and not component_order(labels)):
            raise AmbiguousFileError(
                f"{whole} has {count} components, which are declared as "
                f"{', '.join(map(str, labels))}. Each must have a direction of its own.",
                components="xyz"[:count],
            )
        times = [contents[name].values.size for name in named(contents, TIMES)]
        if contents[whole].rank == 3 and not any(contents[whole].axes) and count in times:
            raise missing(contents, letters["y"], kind)  # these are the times of one component
    taken = {direction: direction for direction in sorted(directions)}
    if not is_3d:
        normal = "y" if "y" in first[0].grid else "z"
        across = normal if normal in directions else next(d for d in directions if d != "x")
        taken = {"x": "x", "y": across}
        for third in set(directions) - {"x", across}:
            part = (
                first[0].at(COMPONENT, directions.index(third)) if whole else contents[names[third]]
            )
            if part.values.dtype.kind not in "fiu" or not np.nan_to_num(part.values).any():
                continue
            if has_w:
                taken["z"] = third
            else:
                warn(
                    f"lies in the x-{normal} plane, so {names.get(third, 'a component')} is "
                    "dropped, though it is not zero. With lz= it is kept."
                )
    if whole:
        places = {ours: directions.index(theirs) for ours, theirs in taken.items()}
        return [{d: vector.at(COMPONENT, n) for d, n in places.items()} for vector in first]
    others = [readings(contents, names[d], letters[d], needs) for d in [*taken.values()][1:]]
    choices = list(itertools.product(first, *others))
    matches = [parts for parts in choices if _match(parts, ordered=len(choices) > 1)]
    if not matches:
        shapes = " and ".join(f"{name} {contents[name].values.shape}" for name in names.values())
        raise InputError(f"the shapes of {shapes} do not match: give them the same axes and times.")
    return [dict(zip(taken, parts, strict=True)) for parts in matches]


def _is_3d(orders: list[list[str]], timed: bool) -> bool:
    """Whether an array has all of x, y and z, given the possible `orders` of its axes.

    Raises `AmbiguousFileError` if the orders differ in a way that the values cannot settle, such as
    which axis is time. `timed` says that the array is a forcing, which must have a time axis.
    """
    is_3d = all({"y", "z"} <= set(order) for order in orders)
    normal = "y" if "y" in orders[0] else "z"
    kinds = {
        tuple(sorted(order) if is_3d or timed else ("x" if a == normal else a for a in order))
        for order in orders
    }
    if len(kinds) > 1:
        choices = " or ".join(f"({', '.join(order)})" for order in orders)
        usual = min(map(letters, orders), key=lambda order: [*map("tcyzx".index, order)])
        raise AmbiguousFileError(f"its axes are ambiguous: they could be {choices}.", axes=usual)
    return is_3d


def _match(parts: tuple[Reading, ...], ordered: bool) -> bool:
    """Whether components have the same axes and number of times; if `ordered`, in one order."""
    return (
        len({(part.times, *(part.grid if ordered else sorted(part.grid))) for part in parts}) == 1
    )
