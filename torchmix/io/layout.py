"""From components on a file's grid, in its units, to their Fourier modes on the channel."""

import warnings
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmix.io import periods
from torchmix.io.axes import Reading
from torchmix.io.contents import Contents, named
from torchmix.support.errors import InputError
from torchmix.support.interpolation import interpolate
from torchmix.support.lattice import Lattice

OTHER = {"y": "z", "z": "y"}
_FILL_VALUES, _HUGE = (-999, -9999, 9999), 1e9  # what programs write where they have no vector


@dataclass(frozen=True)
class Units:
    """Where the file has the walls, and its unit of velocity; None if they were not given."""

    height: list[float] | None
    speed: float | None

    @property
    def half(self) -> float:
        return (self.height[1] - self.height[0]) / 2 if self.height else 1.0

    def heights(self, y: Any) -> Any:
        return (_unrounded(y) - (self.height[0] if self.height else -1.0)) / self.half - 1

    def check(self, contents: Contents, components: Collection[str]) -> None:
        for names in (named(contents, "[xyz]"), components):
            units = {n: contents[n].unit for n in names if contents[n].unit not in ("", "-", "1")}
            stated = ", ".join(f"{name} in {unit}" for name, unit in units.items())
            if len(set(units.values())) > 1:
                raise InputError(f"it has {stated}: save them in the same unit.")
        if units and self.height and self.speed is None:
            warnings.warn(
                f"init has {stated}, which are not rescaled: pass init_speed=, the unit of "
                "velocity.",
                stacklevel=2,
            )


@dataclass(frozen=True)
class Field:
    """`spectra` (component, [t], y, mode) on `lattice`, at ascending `y`. Values are not scaled."""

    y: Tensor
    spectra: Tensor
    lattice: Lattice


def on_channel(
    parts: dict[str, Reading], normal: str, units: Units, lengths: periods.Lengths
) -> Field:
    """Components by name, whose axis `normal` crosses the channel. A wall has no such axis."""
    samples = [_scaled(reading, name, normal, units) for name, reading in parts.items()]
    grids: list[Any] = [[y, *(axis and axis.points for axis in axes)] for y, axes, _ in samples]
    shared = all(all(map(np.array_equal, grid, grids[0])) for grid in grids)
    groups = [samples] if shared else [[sample] for sample in samples]
    fields = []
    for group in groups:
        y, axes, _ = group[0]
        stacked = np.stack([values for *_, values in group])
        fields.append(Field(torch.from_numpy(y), *periods.spectrum(stacked, axes, lengths)))
    return fields[0] if shared else _joined(fields)


def _joined(fields: list[Field]) -> Field:
    """Components with grids of their own, on the y of the first unless another is finer."""
    finest = max((field.y for field in fields), key=len)
    y = finest if len(finest) > len(fields[0].y) + 1 else fields[0].y
    along, across = map(max, zip(*(field.lattice.counts for field in fields), strict=True))
    lattice = Lattice(fields[0].lattice.lengths, (along, across))
    spectra = [lattice.take(interpolate(f.spectra, f.y, y), f.lattice) for f in fields]
    return Field(y, torch.cat(spectra), lattice)


def _scaled(
    reading: Reading, name: str, normal: str, units: Units
) -> tuple[Any, list[periods.Axis | None], Any]:
    """Ascending y between the walls, x and z, in half-widths; and the values ([t], z, y, x)."""
    grid, span = reading.grid, OTHER[normal]
    order = [*{"t"}.intersection(grid), span, normal, "x"]
    values = reading.along(order)
    for axis in [axis for axis in order[-3:] if axis in grid]:
        least = 4 if normal in grid and axis != span else 2
        if len(grid[axis]) < least or not np.isfinite(grid[axis]).all():
            raise InputError(f"{axis} must list at least {least} grid points, all finite.")
    missing = ~(np.abs(values) < _HUGE) | np.isin(values, _FILL_VALUES)
    y, rows = np.zeros(1), np.zeros(1, int)
    if normal in grid:
        blank = np.moveaxis(missing, -2, 0).reshape(len(grid[normal]), -1).all(1)
        y, rows = _rows(grid[normal], normal, blank, units)
    if (holes := missing[..., rows, :]).any():
        place = list(np.unravel_index(holes.argmax(), holes.shape))
        place[-2] = rows[place[-2]]
        where = [f"{a}={grid[a][n]:.6g}" for a, n in zip(order, place, strict=True) if a in grid]
        raise InputError(
            f"{name} holds NaN, masked or missing values at {holes.sum()} of {holes.size} points, "
            f"such as {', '.join(where[::-1])}: fill them in by interpolation, or cut them off."
        )
    axes = [
        periods.Axis(axis, _unrounded(grid[axis]) / units.half) if axis in grid else None
        for axis in ("x", span)
    ]
    return y, axes, values[..., rows, :]


def _rows(given: Any, name: str, blank: Any, units: Units) -> tuple[Any, Any]:
    """Ascending y between the walls, and which rows those are. `blank` rows hold no values."""
    y = units.heights(given)
    outside = np.abs(y) > 1 + slack(y)
    keep = ~outside & ~(blank & (np.abs(y) > 1 - slack(y)))  # a masked wall is no loss
    rows = np.flatnonzero(keep)[np.argsort(y[keep])]
    if (outside.any() and units.height is None) or not spans(y[rows]):
        height = units.height
        walls = f"the walls of init_height=[{height[0]:g},{height[1]:g}]" if height else "-1 and 1"
        raise InputError(
            f"{name} runs from {given.min():.6g} to {given.max():.6g}, but must come within one "
            f"spacing of {walls}, without repeats. For a file in other units, pass "
            "init_height=[bottom,top], the positions of its walls, and init_speed=, its unit of "
            "velocity. If it covers only part of the channel, extend it to the walls."
        )
    if not blank[outside].all():
        warnings.warn(
            f"init has {outside.sum()} rows beyond the walls of init_height, which are dropped.",
            stacklevel=2,
        )
    y, gaps = y[rows], np.diff(y[rows])
    if (wide := np.flatnonzero(gaps[1:-1] > 2.5 * np.maximum(gaps[:-2], gaps[2:]))).size:
        warnings.warn(
            f"init has no rows from y={y[wide[0] + 1]:.3g} to {y[wide[0] + 2]:.3g}: the gap is "
            "filled by interpolation.",
            stacklevel=2,
        )
    return y, rows


def _unrounded(points: Any) -> Any:
    """Equally spaced points, if these are such points written with few decimals."""
    rank = points.argsort().argsort()
    spacing, start = np.polyfit(rank, points, 1)
    line = start + spacing * rank
    last_digit = next((10.0**-n for n in range(9) if (points.round(n) == points).all()), 0)
    rounded = 1e-9 * spacing < np.abs(line - points).max() < 0.75 * last_digit < 0.25 * spacing
    return line if rounded else points


def slack(y: Any) -> float:
    """How far from a wall a row may be, and still be on it."""
    return float(1e-5 + 0.02 * np.diff(np.sort(y)).min())


def spans(y: Any) -> bool:
    """Whether ascending y comes within one spacing of each wall, and does not pass it."""
    gaps = np.diff(y)
    if len(y) < 4 or gaps.min() <= 0 or max(-y[0], y[-1]) > 1 + slack(y):
        return False
    return bool(y[0] + 1 <= 1.03 * gaps[0] and 1 - y[-1] <= 1.03 * gaps[-1])
