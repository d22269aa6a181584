"""What every reader returns: arrays by name, with named axes and coordinates of their own."""

import re
import warnings
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any

import numpy as np

from torchmix.support.errors import InputError

COMPONENT = "component"  # the axis along which a vector's components lie
TRAJECTORY = "trajectory"  # the axis along which a file stacks separate runs
FACES = r"f|_(f|faces?|edges?)"  # endings of the names of a staggered grid's coordinates
CENTRES = r"[cm]|_(c|cent(er|re)s?)"
TIMES = r"t|(sim_)?times?"  # names of a list of times
ON_WALLS = {"wall": "u", "heating": "rho"}  # what each of these controls sets at the walls
SIDES = {"bottom": "[_ ]?(bot(tom)?|lower)", "top": "[_ ]?(top|upper)"}  # endings of its names
ANY_SIDE = f"({'|'.join(SIDES.values())})"
ANY_WALL = f"({'|'.join(ON_WALLS.values())}){ANY_SIDE}"
_SPACE = re.compile(r"n?([xyz])([cfghmtuvwq]|p1|_.+|[ᶜᶠᵃ]+)?")
_TIME = re.compile(r"n?t|(\w+_)?times?(_\w+)?")


class Unclear(InputError):
    """A refusal that the key `init_names` can settle. `names` is a proposal for it."""

    def __init__(self, message: str, **names: str) -> None:
        super().__init__(message)
        self.names = names


@dataclass(frozen=True)
class Array:
    """One array of a file.

    Attributes:
        axes: a name for each axis, "" where the file gives none; empty if it names none at all.
        coordinates: by name of axis, where the file ties them to this array.
        unit: as the file states it.
        fault: why the values cannot be used. It is an error only if they are needed.
        doubt: likewise, a contradiction in its declared orders, which the user may overrule.
        aliases: what else a user may call it: a column's label and number.
        positive: "up" or "down", if the file says which way a vertical quantity grows.
        file_coordinates: for an array of a second file, the coordinate arrays of that file.
    """

    values: Any
    axes: tuple[str, ...] = ()
    coordinates: dict[str, Any] = field(default_factory=dict)
    unit: str = ""
    fault: InputError | None = None
    doubt: Unclear | None = None
    aliases: tuple[str, ...] = ()
    positive: str = ""
    file_coordinates: dict[str, "Array"] = field(default_factory=dict)

    @property
    def rank(self) -> int:
        """How many axes it extends along, other than one that is named as time."""
        shape = zip_longest(self.values.shape, self.axes, fillvalue="")
        return sum(size != 1 and role(str(axis)) != "t" for size, axis in shape)

    @property
    def is_list_or_mesh(self) -> bool:
        """Whether its values vary along one axis at most, as those of a coordinate do."""
        if self.rank < 2 or self.values.dtype.kind not in "fiu" or not self.values.size:
            return self.rank < 2
        with np.errstate(invalid="ignore"):
            spreads = sorted(np.ptp(self.values, n).max() for n in range(self.values.ndim))
        return bool(spreads[-2] <= 1e-4 * spreads[-1])


Contents = dict[str, Array]  # a name inside a struct or group is "outer/name"


def warn(message: str) -> None:
    """Say this of the file, which is the subject of the sentence."""
    warnings.warn(f"init {message}", stacklevel=2)


def leaf(name: str) -> str:
    return name.rpartition("/")[2]


def leaves(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The name and value of everything in nested structs or groups, except MATLAB's internals."""
    for name, value in group.items():
        if name.startswith(("__", "#refs#", "#subsystem#")):
            continue
        if hasattr(value, "items"):
            yield from leaves(value, f"{prefix}{name}/")
        else:
            yield prefix + name.strip(), value


def frames(value: Any) -> Any:
    """An array as it is; a cell array as one with a first axis of times, if it is not ragged."""
    if not isinstance(value, list) and np.asarray(value).dtype != object:
        return np.asarray(value)
    try:
        return np.stack(list(value))
    except (TypeError, ValueError):
        return np.asarray(None)


def role(name: str) -> str:
    """Which of "t", "x", "y", "z" and COMPONENT an axis of this name is, or ""."""
    name = leaf(name).lower()
    if match := _SPACE.fullmatch(name):
        return match[1]
    return "t" if _TIME.fullmatch(name) else name if name == COMPONENT else ""


def is_coordinate(name: str, array: Array) -> bool:
    """Whether an array lists points along an axis. A field named T is a temperature, not a time."""
    return bool(role(name)) and (array.rank < 2 or (leaf(name) != "T" and array.is_list_or_mesh))


def named(names: Collection[str], pattern: str) -> list[str]:
    """The names that match a lower-case `pattern`, in any case and inside any group."""
    return [name for name in names if re.fullmatch(pattern, leaf(name).lower())]


def sizeable(contents: Contents) -> list[str]:
    """The names of the arrays that hold more than one value."""
    return [name for name, array in contents.items() if array.values.size > 1]


def time_lists(contents: Contents, names: Collection[str]) -> list[Any]:
    """The values of the arrays `names`, and the times that the file ties to any array."""
    tied = [item for array in contents.values() for item in array.coordinates.items()]
    return [contents[name].values for name in names] + [t for axis, t in tied if role(axis) == "t"]


def slug(name: str) -> str:
    """The name as it can be typed without quotes."""
    return re.sub(r"[^\w/]+", "_", name.replace("'", "p"), flags=re.ASCII).strip("_")


def only(what: str, found: list[str]) -> str:
    """The one array that was found for `what`, or "" if there is none. Its plain name wins."""
    if what not in found and len(found) > 1:
        raise ambiguity(what, found)
    return what if what in found else "".join(found)


def ambiguity(what: str, candidates: Collection[str]) -> Unclear:
    message = f"{what} is ambiguous: it could be {' or '.join(candidates)}."
    return Unclear(message, **{what: next(iter(candidates))})


def real(contents: Contents, name: str) -> Any:
    """The values of an array that is needed, as float64."""
    array = contents[name]
    if fault := array.fault or array.doubt:
        raise fault
    if array.values.dtype.kind not in "fiub" or array.values.size == 0:
        raise InputError(f"{name} is empty or not real: save real values on the grid.")
    return np.asarray(array.values, np.float64)
