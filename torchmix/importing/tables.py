"""`Contents` of a text table: a row for each point of a grid, in any order."""

import math
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchmix.importing import delimited, naming
from torchmix.importing.contents import Array, Contents, Unclear, named, only, real
from torchmix.support.errors import InputError

_AXES = {"t": "t|time", "z": "z", "y": "y", "x": "x"}
_JITTER = 5e-7  # coordinates that differ by this share of their range are one


def read(path: Path, names: naming.Names, two_files: bool) -> Contents:
    columns, lines, shape = delimited.columns(path.read_bytes(), guess=not set("xyzt") & set(names))
    return _gridded(naming.applied(columns, names, two_files), lines, shape, names)


def if_columns(contents: Contents, names: naming.Names) -> Contents:
    """The arrays of any file on their grid, if they are lists with an entry for each point."""
    lists = {n: replace(a, values=a.values.ravel()) for n, a in contents.items() if a.rank == 1}
    x = [lists[name].values for name in named(lists, "x")]
    if not x or len(np.unique(x[0])) > len(x[0]) / 2 or any(a.rank > 1 for a in contents.values()):
        return contents
    size = len(x[0])
    columns = {
        n: a for n, a in lists.items() if a.values.size == size and a.values.dtype.kind in "fiub"
    }
    return _gridded(columns, np.arange(1, size + 1), [], names)


def _gridded(columns: Contents, lines: Any, shape: list[int], names: naming.Names) -> Contents:
    coordinates = named(columns, r"time|t|[xyz](_?[uvw]|_f[xyz]|_rho)?")
    if not coordinates:
        with naming.explained(columns, names):
            raise Unclear(
                f"no line names the coordinates among its {len(columns)} columns.",
                **naming.likely(columns, "uv"),
            )
    if "T" in coordinates and not _counts_frames(columns, coordinates):
        coordinates.remove("T")
    fields = {name: array for name, array in columns.items() if name not in coordinates}
    # On a staggered grid, each row holds one component and leaves the others blank.
    velocity = [np.isfinite(fields[name].values) for name in named(fields, "[uvw]")]
    velocity = [given for given in velocity if given.any()]
    staggered = len(velocity) > 1 and np.sum(velocity, 0).max() == 1
    lists = {name: columns[name] for name in coordinates}
    contents = dict(lists)
    for name, array in fields.items():
        try:
            axes = _axes(lists, name)
            rows = np.isfinite(array.values) | (not staggered)
            rows &= np.any([np.isfinite(a) for a in axes.values()] + [np.isfinite(array.values)], 0)
            grid = {axis: values[rows] for axis, values in axes.items()}
            contents[name] = _on_grid(replace(array, values=array.values[rows]), grid, lines[rows])
            _check_shape(shape, contents[name].values.shape)
        except InputError as error:
            contents[name] = replace(array, fault=array.fault or error)
    return contents


def _counts_frames(columns: Contents, coordinates: list[str]) -> bool:
    """Whether column T is a time, with about as many values as the points have repeats."""
    places = [np.nan_to_num(columns[name].values) for name in coordinates if name != "T"]
    repeats = np.unique(places, axis=1, return_counts=True)[1].max() if places else math.inf
    return bool(len(np.unique(columns["T"].values)) < 2 * repeats)


def _check_shape(stated: list[int], found: tuple[int, ...]) -> None:
    if Counter(stated) - Counter(found):
        raise InputError(
            f"its header declares {' x '.join(map(str, stated))} points, but its rows lie on "
            f"{' x '.join(map(str, found[::-1]))}: export it again whole, or correct the header."
        )


def _axes(columns: Contents, name: str) -> dict[str, Any]:
    """The coordinates of a column: its own, as x_u is for u, or else the common ones."""
    axes = {}
    for axis, pattern in _AXES.items():
        own = named(columns, f"{axis}_?{name.lower()}") if name.isalnum() else []
        if found := only(axis, own or named(columns, pattern)):
            axes[axis] = real(columns, found)
    return axes


def _on_grid(column: Array, axes: dict[str, Any], lines: Any) -> Array:
    """Points that have no row are NaN."""
    if not axes or not len(lines):
        raise InputError("a column is empty, or has no coordinates: save x, y, u and v.")
    grid, indices = {}, []
    for axis, values in axes.items():
        if not np.isfinite(values).all():
            raise InputError(f"line {lines[~np.isfinite(values)][0]} has no {axis}: fill it in.")
        distinct = np.unique(values)
        grid[axis] = distinct[np.diff(distinct, prepend=-np.inf) > _JITTER * np.ptp(distinct)]
        indices.append(np.searchsorted(grid[axis], values, "right") - 1)
    shape = tuple(map(len, grid.values()))
    if math.prod(shape) > 4 * len(lines):
        counts = " and ".join(f"{len(points)} values of {axis}" for axis, points in grid.items())
        raise InputError(
            f"its {len(lines)} rows, with {counts}, are not a rectangular grid, or only "
            f"{len(lines) / math.prod(shape):.0%} of one is left: interpolate them onto one, for "
            "instance with scipy.interpolate.griddata."
        )
    flat = np.ravel_multi_index(indices, shape)
    if (counted := np.bincount(flat)).max() > 1:
        first, second = lines[flat == counted.argmax()][:2]
        raise InputError(
            f"lines {first} and {second} are at the same point: keep one row for each, add a "
            "column t to tell frames apart, or write the coordinates with more digits."
        )
    values = np.full(shape, np.nan)
    values.flat[flat] = column.values
    return replace(column, values=values, axes=tuple(grid), coordinates=grid)
