"""`Contents` of a text table: a row for each point of a grid, in any order."""

import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchmix.io import delimited
from torchmix.io.contents import Array, Contents, ambiguity, named, real
from torchmix.support.errors import InputError

_AXES = {"t": "t|time", "z": "z", "y": "y", "x": "x"}
# Columns in which PIV programs mark a bad vector, and whether a positive value means bad.
_FLAGS = {r"flags?|mask(ed)?|invalid|outlier": True, r"(is_?)?valid|chc|vector[ _]type.*": False}
_JITTER = 5e-7  # coordinates that differ by this share of their range are one


def read(path: Path) -> Contents:
    columns, lines = delimited.columns(path.read_bytes())
    coordinates = named(columns, r"time|t|[xyz](_?[uvw]|_f[xyz])?")
    fields = {name: array for name, array in columns.items() if name not in coordinates}
    fields = _without_masked(fields)
    # On a staggered grid, each row holds one component and leaves the others blank.
    velocity = [np.isfinite(fields[name].values) for name in named(fields, "[uvw]")]
    velocity = [given for given in velocity if given.any()]
    staggered = len(velocity) > 1 and np.sum(velocity, 0).max() == 1
    contents = {name: columns[name] for name in coordinates}
    for name, array in fields.items():
        try:
            axes = _axes(columns, name)
            rows = np.isfinite(array.values) | (not staggered)
            rows &= np.any([np.isfinite(a) for a in axes.values()] + [np.isfinite(array.values)], 0)
            grid = {axis: values[rows] for axis, values in axes.items()}
            contents[name] = _on_grid(replace(array, values=array.values[rows]), grid, lines[rows])
        except InputError as error:
            contents[name] = replace(array, fault=array.fault or str(error))
    return contents


def _without_masked(fields: Contents) -> Contents:
    """A flagged vector of zero is no measurement. Any other has been kept or filled in."""
    velocity = named(fields, r"[uvw]'?|[uv]_?[xyz]")
    flags = {
        name: (fields[name].values > 0) == positive_is_bad
        for pattern, positive_is_bad in _FLAGS.items()
        for name in named(fields, pattern)
        if np.isfinite(fields[name].values).all()
    }
    if not (flags and velocity):
        return fields
    bad = np.any(list(flags.values()), 0)
    absent = bad & np.all([np.nan_to_num(fields[name].values) == 0 for name in velocity], 0)
    if kept := int((bad & ~absent).sum()):
        warnings.warn(
            f"init flags {kept} of its {len(bad)} vectors in column {' or '.join(flags)}. They are "
            "used as they stand: replace them first if they are outliers.",
            stacklevel=2,
        )
    return fields | {
        name: replace(fields[name], values=np.where(absent, np.nan, fields[name].values))
        for name in velocity
    }


def _axes(columns: Contents, name: str) -> dict[str, Any]:
    """The coordinates of a column: its own, as x_u is for u, or else the common ones."""
    axes = {}
    for axis, pattern in _AXES.items():
        own = named(columns, f"{axis}_?{name.lower()}") if name.isalnum() else []
        found = own or named(columns, pattern)
        if len(found := [axis] if axis in found else found) > 1:
            raise ambiguity(axis, found)
        if found:
            axes[axis] = real(columns, found[0])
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
            f"its {len(lines)} rows, with {counts}, are not a rectangular grid: interpolate them "
            "onto one, for instance with scipy.interpolate.griddata."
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
