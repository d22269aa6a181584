"""Opening the file of `init`: the arrays that the keys select, and which control those hold.

The keys may add a second file, rename arrays, and choose a trajectory. A vertical coordinate that
points down is turned into a height.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from torchmix.importing import divided, naming, readers
from torchmix.importing.axes import FORCE, VELOCITY, find_components
from torchmix.importing.contents import (
    ANY_SIDE,
    ON_WALLS,
    TIMES,
    AmbiguousFileError,
    Array,
    Contents,
    is_coordinate,
    multivalued,
    named,
    role,
    time_lists,
    wall_arrays,
    warn,
)
from torchmix.importing.source import Source
from torchmix.physics import Physics
from torchmix.support.checks import check_version
from torchmix.support.errors import InputError

_MEANINGS = {
    "initial": "an initial velocity",
    "wall": "a wall forcing",
    "heating": "a heating",
    "force": "a body force",
}
# The arrays that `held` has read, kept so that `opened` need not read the file again
_looked_at: WeakKeyDictionary[Source, Contents] = WeakKeyDictionary()
_TRAJECTORIES = r"(n_?)?(traj(ector(y|ies))?|(ens(emble)?_?)?members?|ens(emble)?|reali[sz]ations?)"


@dataclass(frozen=True)
class File:
    """An opened file, with all that is needed to interpret it.

    Attributes:
        contents: its arrays, renamed as `init_names` says.
        source: the keys that say how to read it.
        names: `init_names`, as a dict.
        physics: the flow that it is read for.
    """

    contents: Contents
    source: Source
    names: naming.Names
    physics: Physics

    @property
    def half_width(self) -> float:
        """The channel's half-width in the file's units."""
        bottom, top = self.source.init_height or (-1, 1)
        return (top - bottom) / 2

    def label(self, name: str) -> str:
        """The file's own name for an array that `init_names` may have renamed to `name`."""
        return naming.of_arrays(self.names).get(name, name)


def is_ours(contents: Contents) -> bool:
    """Whether torchmix wrote the file, as its array `format_version` shows."""
    return "format_version" in contents


def held(source: Source) -> str:
    """Which control the file of `source` holds: "initial", "force", "wall" or "heating".

    A file that holds none, or cannot be read, gives "initial". Its arrays are cached for `opened`.
    """
    if divided.applies(source.init_path):
        return "initial"
    try:
        contents = _looked_at[source] = _selected(source)
    except InputError:
        return "initial"
    return next(iter(_controls(contents)), "initial")


@contextmanager
def opened(source: Source, control: str, physics: Physics) -> Iterator[File]:
    """Open the file of `source`, check that it holds `control`, and yield it as a `File`.

    An InputError in the block gets "init=<file>: " put before its message, which may therefore call
    the file "it".
    """
    try:
        contents = _looked_at.pop(source, None) or _selected(source)
        with naming.explained(contents, names := naming.parsed(source.init_names)):
            _check_holds(contents, control)
            yield File(contents, source, names, physics)
    except InputError as error:
        raise InputError(f"init={source.init}: {error}") from None


def _check_holds(contents: Contents, control: str) -> None:
    """Refuse a file that holds another kind of control than `control`; warn if it holds both."""
    controls = _controls(contents)
    if controls and control not in controls:
        raise InputError(
            f"it holds {_MEANINGS[controls[0]]}, not {_MEANINGS[control]}: pass "
            f"control={controls[0]}."
        )
    for other in [other for other in controls if other != control]:
        warn(f"also holds {_MEANINGS[other]}, which is not used.")
    if not controls and control != "initial":
        parts, axes, wanted = ["fx", "fy"], "txy", FORCE.advice
        if control in ON_WALLS:
            parts, axes = wall_arrays(ON_WALLS[control]), "tx"
            wanted = f"t, x, {' and '.join(parts)}"
        raise AmbiguousFileError(
            f"it holds {', '.join(contents)}, not {_MEANINGS[control]}: save {wanted}.",
            **naming.guess_names(contents, parts, axes),
        )
    if not controls and is_ours(contents) and "u" not in contents:
        raise InputError(
            "this file of a run holds no velocity: give the run's folder for t = 0, or its "
            "fields.nc (written with netcdf=true) and snapshot= for a later time."
        )


def _controls(contents: Contents) -> list[str]:
    """The kinds of control that a file has arrays for, with "initial", a velocity, first."""
    found = []
    for control, kind in (("initial", VELOCITY), ("force", FORCE)):
        with suppress(InputError):
            if all(contents[name].rank > 1 for name in find_components(contents, kind).values()):
                found.append(control)
    begun = {control: named(contents, letter + ANY_SIDE) for control, letter in ON_WALLS.items()}
    found += [c for c, names in begun.items() if any(contents[n].values.size > 1 for n in names)]
    if found or named(contents, "u"):
        return found
    # A forcing with something missing, which its own reader can name
    begun["force"] = named(contents, "|".join(map("|".join, FORCE.families)))
    return [control for control, names in begun.items() if names]


# The arrays that the keys select


def _selected(source: Source) -> Contents:
    """Read the arrays of `init` and `init_with`, applying `init_names` and `init_trajectory`."""
    names = naming.parsed(source.init_names)
    contents = _one_file(str(source.init), names, source)
    if source.init_with:
        left = {what: name for what, name in names.items() if role(what) or what not in contents}
        try:
            contents = _joined(contents, _one_file(source.init_with, left, source))
        except InputError as error:
            raise InputError(f"init_with={source.init_with}: {error}") from None
        found = {key for name, array in contents.items() for key in (name, *array.axes)}
        naming.check_found(contents, names, found)
    return naming.ordered(_one_trajectory(contents, source), names)


def _one_file(name: str, names: naming.Names, source: Source) -> Contents:
    """Read the arrays of the file at path `name`, renamed by `names`, with depths as heights."""
    if not (path := Path(name).expanduser()).is_file():
        second = " Give a second file as init_with=." * ("," in name)
        raise InputError(
            f"{path} does not exist: give a velocity, a forcing or a finished run.{second}"
        )
    contents = readers.read(path, names, source)
    if "format_version" in contents:
        check_version(path, contents["format_version"].values.item(0))
    return _depths_as_heights(contents, names, sum(source.init_height or (-1, 1)))


def _depths_as_heights(contents: Contents, names: naming.Names, walls_sum: float) -> Contents:
    """Mirror each vertical coordinate that points down about the middle of the channel.

    `walls_sum` is the sum of the two walls' positions, in the file's units.
    """
    for name, depth in list(contents.items()):
        axis = role(name) or (role(depth.axes[0]) if len(depth.axes) == 1 else "")
        if (
            axis not in ("y", "z")
            or depth.values.dtype.kind not in "fiu"
            or not depth.is_list_or_mesh
        ):
            continue
        undeclared = not depth.positive and named([names.get(name, name)], r"depth\w*")
        if undeclared and not (depth.values < 0).any():
            warn(f"has a depth as {axis}, which is taken to point down.")
            depth = replace(depth, positive="down")
        if depth.positive != "down":
            continue
        for key, array in contents.items():
            own = {
                label: walls_sum - points
                for label, points in array.coordinates.items()
                if role(label) == axis and np.isin(points, depth.values).all()
            }
            contents[key] = replace(array, coordinates=array.coordinates | own)
        contents[name] = replace(depth, values=walls_sum - depth.values)
    return contents


def _joined(first: Contents, second: Contents) -> Contents:
    """Add to the first file's arrays those of the second that it lacks, each on its own grid."""
    lists = {n: second[n] for n in multivalued(second) if is_coordinate(n, second[n])}
    fields = {
        name: replace(array, file_coordinates=lists)
        for name, array in second.items()
        if name not in lists and (array.values.size > 1 or array.fault)
    }
    if repeated := [name for name in fields if name in first]:
        warn(f"holds {', '.join(repeated)} itself, so init_with is not used for them.")
    ours, theirs = map(_times, (first, second))
    if len(ours) and len(theirs) and (len(ours) != len(theirs) or not np.allclose(ours, theirs)):
        warn("and init_with list different times: check that their fields belong together.")
    roles = {role(name) for name, array in first.items() if is_coordinate(name, array)}
    return fields | {n: a for n, a in lists.items() if role(n) not in roles} | first


def _times(contents: Contents) -> Any:
    """The distinct times that a file lists."""
    names = [name for name in named(contents, TIMES) if is_coordinate(name, contents[name])]
    lists = time_lists(contents, names)
    return next((np.unique(times) for times in lists if times.dtype.kind in "fiu"), ())


def _one_trajectory(contents: Contents, source: Source) -> Contents:
    """Select one of several runs that a file stacks: `init_trajectory`, or else the last.

    They lie along an axis with a name such as "trajectory" or "member". If there is none and the
    key is given, they lie along the first axis.
    """
    index = source.init_trajectory
    places = {
        name: array.axes.index(labels[0])
        for name, array in contents.items()
        if (labels := named(array.axes, _TRAJECTORIES))
    }
    if index is None:
        timed = any(role(key) == "t" for n, a in contents.items() for key in (n, *a.axes))
        if not places or (source.snapshot is not None and not timed):  # `snapshot` then chooses
            return contents
    if not places:
        size = max((a.values.shape for a in contents.values()), key=len, default=())[:1]
        places = {
            name: 0
            for name, array in contents.items()
            if array.values.ndim > 2
            and array.values.shape[:1] == size
            and not (role("".join(array.axes[:1])) or is_coordinate(name, array))
        }
    count = min((contents[name].values.shape[place] for name, place in places.items()), default=1)
    if index is None and count > 1:
        warn(f"holds {count} trajectories, and the last is used: choose with init_trajectory=.")
    if index is not None and not -count <= index < count:
        held = f"{count} trajectories, counted from 0" if count > 1 else "only one trajectory"
        raise InputError(f"init_trajectory={index} is out of range: it holds {held}.")

    def taken(array: Array, place: int) -> Array:
        values = np.moveaxis(array.values, place, 0)[-1 if index is None else index, ...]
        return replace(array, values=values, axes=array.axes[:place] + array.axes[place + 1 :])

    return contents | {name: taken(contents[name], place) for name, place in places.items()}
