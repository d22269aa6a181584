"""Which arrays of a file are the velocity in the channel's plane. Every guess is announced."""

import itertools
import warnings
from collections.abc import Iterator

import numpy as np

from torchmix.io import axes
from torchmix.io.axes import Reading
from torchmix.io.contents import COMPONENT, Contents, ambiguity, named
from torchmix.support.errors import InputError

_FAMILIES = (  # names of the components along x, y and z
    ("u", "v", "w"),
    ("u_?x", "u_?y", "u_?z"),
    ("v_?x", "v_?y", "v_?z"),
    ("u'", "v'", "w'"),
    ("u0", "v0", "w0"),
    ("vel(ocity)?_?x", "vel(ocity)?_?y", "vel(ocity)?_?z"),
)
_VECTORS = "u|u0|vel|velocity"
_PLANE = ("x", "[yz]")


def find(contents: Contents) -> dict[str, str]:
    """The name of the array for each direction; or, under COMPONENT, that of a whole vector."""
    fields = [name for name, array in contents.items() if array.rank >= 2 or array.fault]
    fields = fields or list(contents)
    if "u" in fields and COMPONENT in contents["u"].axes:
        return {COMPONENT: "u"}
    sets = [
        names
        for family in (_FAMILIES[:1] if "u" in fields else _FAMILIES)
        for names in _sets(fields, family)
    ]
    vectors = [name for name in named(fields, _VECTORS) if contents[name].rank >= 3]
    sets = sets or [{COMPONENT: name} for name in vectors]
    if not sets:
        raise _missing(contents, "v" if named(fields, "u") else "u")

    def exact(names: dict[str, str]) -> tuple[bool, ...]:
        """Whether all its names are plain; whether they are so inside a group."""
        leaves = {name.split("/")[-1] for name in names.values()}
        return set(names.values()) <= set("uvw"), leaves <= set("uvw")

    best = [names for names in sets if exact(names) == max(map(exact, sets))]
    if len(best) > 1:
        raise ambiguity("the velocity", [f"({', '.join(names.values())})" for names in best])
    return best[0]


def _sets(fields: list[str], family: tuple[str, ...]) -> Iterator[dict[str, str]]:
    """For each streamwise component, the others of its group: in its own case, if possible."""
    for first in named(fields, family[0]):
        group, _, leaf = first.rpartition("/")
        near = [name for name in fields if name.rpartition("/")[0] == group]
        alike = [name for name in near if name.split("/")[-1].islower() == leaf.islower()]
        unlike = named(near, family[0]) != [first]  # the other case belongs to another velocity
        others = {
            direction: names
            for direction, pattern in zip("yz", family[1:], strict=True)
            if (names := named(alike, pattern) or ([] if unlike else named(near, pattern)))
        }
        if not others and first == "u" and named(near, "[vw]"):
            raise ambiguity("the streamwise velocity", named(near, "u"))
        for chosen in itertools.product(*others.values()) if others else ():
            yield {"x": first, **dict(zip(others, chosen, strict=True))}


def _missing(contents: Contents, name: str) -> InputError:
    held = ", ".join(contents) or "nothing"
    return InputError(
        f"it has no array named {name} on a grid (it holds {held}): save x, y, u and v."
    )


def in_plane(contents: Contents, snapshot: int | None) -> list[tuple[Reading, Reading]]:
    """Streamwise and wall-normal velocity at one time; twice if (y, x) could be (x, y)."""
    names = find(contents)
    whole = names.get(COMPONENT)
    if whole and not {2, 3}.intersection(contents[whole].values.shape):
        raise _missing(contents, "v")
    first = axes.readings(contents, whole or names["x"], "u", _PLANE + (COMPONENT,) * bool(whole))
    normal = _normal([list(reading.grid) for reading in first])
    directions = list(first[0].grid[COMPONENT] if whole else names)
    across = normal if normal in directions else next(d for d in directions if d != "x")
    if whole and contents[whole].rank == 3 and not any(contents[whole].axes):
        times = [contents[name].values.size for name in named(contents, "t|times?")]
        if len(directions) in times:  # these are the times of one component
            raise _missing(contents, "v")
    spanwise = [d for d in directions if d not in ("x", across)]
    if whole:
        along, up = directions.index("x"), directions.index(across)
        pairs = [(vector.at(COMPONENT, along), vector.at(COMPONENT, up)) for vector in first]
        dropped = [first[0].at(COMPONENT, directions.index(d)).values for d in spanwise]
    else:
        second = axes.readings(contents, names[across], "w" if across == "z" else "v", _PLANE)
        pairs = [(u, v) for u in first for v in second if _match(u, v, len(first) * len(second))]
        dropped = [contents[names[d]].values for d in spanwise]
    if not pairs:
        shapes = " and ".join(f"{name} {contents[name].values.shape}" for name in names.values())
        raise InputError(f"the shapes of {shapes} do not match: give them the same axes and times.")
    if any(values.dtype.kind in "fiu" and np.nan_to_num(values).any() for values in dropped):
        warnings.warn(
            f"init lies in the x-{normal} plane, so {names.get(spanwise[0], 'a third component')} "
            "is dropped, though it is not zero.",
            stacklevel=2,
        )
    if snapshot is None and (count := pairs[0][0].times) > 1:
        warnings.warn(
            f"init holds {count} times, and the last is used: choose with snapshot=.", stacklevel=2
        )
    return [(axes.at_time(u, snapshot), axes.at_time(v, snapshot)) for u, v in pairs]


def _normal(orders: list[list[str]]) -> str:
    """The wall-normal axis, if the possible orders of axes differ at most by swapping it with x."""
    if all({"y", "z"} <= set(order) for order in orders):
        raise InputError("it is three-dimensional, and the channel is not: save one x-y plane.")
    normal = "y" if "y" in orders[0] else "z"
    if len({tuple("x" if axis == normal else axis for axis in order) for order in orders}) > 1:
        choices = " or ".join(f"({', '.join(order)})" for order in orders)
        raise InputError(
            f"its axes are ambiguous: they could be {choices}. Save one time with only x and y, "
            "or use NetCDF, which names the axes."
        )
    return normal


def _match(u: Reading, v: Reading, choices: int) -> bool:
    """The same axes and times; and, where there is a choice, in the same order."""
    same = list(u.grid) == list(v.grid) if choices > 1 else u.grid.keys() == v.grid.keys()
    return same and u.times == v.times
