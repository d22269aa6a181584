"""Which arrays of a file are the components of a velocity or a force. Every guess is announced."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchmix.importing import axes, declared, naming
from torchmix.importing.axes import Reading, Vector
from torchmix.importing.contents import (
    COMPONENT,
    TIMES,
    Array,
    Contents,
    Unclear,
    ambiguity,
    leaf,
    named,
    warn,
)
from torchmix.support.errors import InputError

_STAGES = ("original", "filtered", "smoothed")  # of the treatment of a measured field


class Kind(NamedTuple):
    """A vector field, and the names that it goes by."""

    meaning: str
    families: tuple[tuple[str, ...], ...]  # patterns along x, y and z; the first are plain names
    whole: str  # of one array with an axis of components
    needs: tuple[str, ...]  # its axes
    advice: str

    @property
    def letters(self) -> dict[str, str]:
        return dict(zip("xyz", self.families[0], strict=True))


def _along(*stems: str) -> tuple[tuple[str, ...], ...]:
    return tuple(tuple(stem + direction for direction in "xyz") for stem in stems)


VELOCITY = Kind(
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
FORCE = Kind(
    "force",
    _along("f", "f_", "force_?"),
    "f|force",
    ("t", "x", "[yz]"),
    "t, x, y, fx and fy, and in 3D z and fz",
)


def find(contents: Contents, kind: Kind) -> dict[str, str]:
    """The name of the array for each direction; or, under COMPONENT, that of a whole vector."""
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
        """Whether all its names are plain; whether they are so inside a group."""
        leaves = {leaf(name) for name in names.values()}
        return set(names.values()) <= set(plain), leaves <= set(plain)

    best = [names for names in sets if exact(names) == max(map(exact, sets))]
    if not all(_same(contents, best[0], names) for names in best[1:]):
        choices = " or ".join(f"({', '.join(names.values())})" for names in best)
        proposal = {kind.letters.get(d, plain[0]): name for d, name in best[0].items()}
        raise Unclear(f"the {kind.meaning} is ambiguous: it could be {choices}.", **proposal)
    return best[0]


def _same(contents: Contents, first: dict[str, str], second: dict[str, str]) -> bool:
    """Whether two sets of arrays are stages of one field, and hold the same numbers."""

    def key(name: str) -> tuple[object, ...]:
        array, stem = contents[name], re.sub("|".join(_STAGES), "", name)
        return stem, array.axes, array.values.shape, array.values.tobytes()

    return [*map(key, first.values())] == [*map(key, second.values())]


def _is_vector(array: Array) -> bool:
    return array.rank >= 3 and bool({2, 3}.intersection(array.values.shape))


def _sets(fields: list[str], family: tuple[str, ...]) -> Iterator[dict[str, str]]:
    """For each streamwise component, the others of its group: in its own case, if possible."""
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


def missing(contents: Contents, name: str, kind: Kind) -> Unclear:
    parts = kind.families[0][: 2 + (name == kind.families[0][2])]
    return Unclear(
        f"it has no array named {name} on a grid: save {kind.advice}, or give a second file as "
        "init_with=.",
        **naming.likely(contents, parts, "txy" if "t" in kind.needs else "xy"),
    )


def vectors(contents: Contents, kind: Kind, spanwise: bool) -> list[Vector]:
    """The components by direction, for each order that the file's axes could have.

    With two coordinates, "y" is the wall-normal one; a third is kept if the channel is `spanwise`.
    """
    names, letters = find(contents, kind), kind.letters
    whole = names.get(COMPONENT)
    needs = kind.needs + (COMPONENT,) * bool(whole)
    first = axes.readings(contents, whole or names["x"], letters["x"], needs)
    deep = _is_deep([list(reading.grid) for reading in first], timed="t" in needs)
    directions = list(names)
    if whole:
        count = max(len(reading.grid[COMPONENT]) for reading in first)
        first = [reading for reading in first if len(reading.grid[COMPONENT]) == count]
        labels = contents[whole].coordinates.get(COMPONENT, ())
        directions = list(declared.directions(labels) or "xyz"[:count])
        if len(directions) != count or (declared.words(labels) and not declared.directions(labels)):
            raise Unclear(
                f"{whole} has {count} components, which are declared as "
                f"{', '.join(map(str, labels))}.",
                components="xyz"[:count],
            )
        times = [contents[name].values.size for name in named(contents, TIMES)]
        if contents[whole].rank == 3 and not any(contents[whole].axes) and count in times:
            raise missing(contents, letters["y"], kind)  # these are the times of one component
    taken = {direction: direction for direction in sorted(directions)}
    if not deep:
        normal = "y" if "y" in first[0].grid else "z"
        across = normal if normal in directions else next(d for d in directions if d != "x")
        taken = {"x": "x", "y": across}
        for third in set(directions) - {"x", across}:
            part = (
                first[0].at(COMPONENT, directions.index(third)) if whole else contents[names[third]]
            )
            if part.values.dtype.kind not in "fiu" or not np.nan_to_num(part.values).any():
                continue
            if spanwise:
                taken["z"] = third
            else:
                warn(
                    f"lies in the x-{normal} plane, so {names.get(third, 'a component')} is "
                    "dropped, though it is not zero. With lz= it is kept."
                )
    if whole:
        places = {ours: directions.index(theirs) for ours, theirs in taken.items()}
        return [{d: vector.at(COMPONENT, n) for d, n in places.items()} for vector in first]
    others = [axes.readings(contents, names[d], letters[d], needs) for d in [*taken.values()][1:]]
    choices = list(itertools.product(first, *others))
    matches = [parts for parts in choices if _match(parts, ordered=len(choices) > 1)]
    if not matches:
        shapes = " and ".join(f"{name} {contents[name].values.shape}" for name in names.values())
        raise InputError(f"the shapes of {shapes} do not match: give them the same axes and times.")
    return [dict(zip(taken, parts, strict=True)) for parts in matches]


def _is_deep(orders: list[list[str]], timed: bool) -> bool:
    """Whether it has three coordinates. Orders that nothing could tell apart are refused."""
    deep = all({"y", "z"} <= set(order) for order in orders)
    normal = "y" if "y" in orders[0] else "z"
    kinds = {
        tuple(sorted(order) if deep or timed else ("x" if a == normal else a for a in order))
        for order in orders
    }
    if len(kinds) > 1:
        choices = " or ".join(f"({', '.join(order)})" for order in orders)
        usual = min(map(axes.letters, orders), key=lambda order: [*map("tcyzx".index, order)])
        raise Unclear(f"its axes are ambiguous: they could be {choices}.", axes=usual)
    return deep


def _match(parts: tuple[Reading, ...], ordered: bool) -> bool:
    """The same axes and times; and, where there is a choice, in the same order."""
    return (
        len({(part.times, *(part.grid if ordered else sorted(part.grid))) for part in parts}) == 1
    )
