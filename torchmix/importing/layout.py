"""From components on a file's grid, in its units, to their Fourier modes on the channel."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmix.grid.interpolation import interpolate
from torchmix.grid.lattice import Lattice
from torchmix.importing import filling, holes, periods, units
from torchmix.importing.axes import Reading
from torchmix.importing.opening import File
from torchmix.support.errors import InputError

OTHER = {"y": "z", "z": "y"}


class Field(NamedTuple):
    """`spectra` (component, [t], y, mode) on `lattice`, at ascending `y`. Values are not scaled."""

    y: Tensor
    spectra: Tensor
    lattice: Lattice


def on_channel(parts: dict[str, Reading], normal: str, file: File) -> Field:
    """Components by name, whose axis `normal` crosses the channel. A wall has no such axis.

    NaN is filled in. If u is among them they are a velocity's: along x, `normal` and the span.
    """
    samples = {name: _scaled(reading, normal, file) for name, reading in parts.items()}
    grids = [[y, *axes.values()] for y, axes, _ in samples.values()]
    shared = all(all(map(np.array_equal, grid, grids[0])) for grid in grids)
    fields, lengths = [], (file.physics.lx, file.physics.lz)
    for names in [list(parts)] if shared else [[name] for name in parts]:
        y, axes, _ = samples[names[0]]
        stacked = np.stack([samples[name][2] for name in names])
        period, cell, phases = periods.one_period(stacked, axes, lengths)
        holes.count(period, names)
        for name, values in zip(names, period, strict=True):
            if "u" in parts and np.isnan(values).any():
                values[:] = _filled_to_walls(values, y, list(parts).index(name), file)
            else:
                values[:] = _filled(values, y, parts[name].grid.get("t"))
        modes = cell.spectrum(torch.tensor(period if cell.spanwise else period.squeeze(-3)))
        fields.append(Field(torch.from_numpy(y), cell.whole.take(modes * phases, cell), cell.whole))
    return fields[0] if shared else joined(fields)


def _filled(values: Any, y: Any, t: Any = None) -> Any:
    """One period ([t], z, y, x) without its holes."""
    if t is None:
        return filling.filled(values, [None, y, None])
    distinct = t.dtype.kind in "fiu" and len(np.unique(t[np.isfinite(t)])) == len(t)
    t = t if distinct else np.arange(len(t))  # and it is refused later
    order = t.argsort()
    return filling.filled(values[order], [t[order], None, y, None])[order.argsort()]


def _filled_to_walls(values: Any, y: Any, direction: int, file: File) -> Any:
    """The same for a velocity, whose perturbation vanishes at a wall, or else has no shear."""
    share = (file.source.init_speed or 1) * bool(file.source.subtract_base and direction == 0)
    base = share * file.physics.velocity(torch.from_numpy(y)).detach().numpy()[:, None]
    below, above = int(y[0] > units.slack(y) - 1), int(y[-1] < 1 - units.slack(y))
    if file.physics.walls == "free_slip" and direction != 1:
        rows = np.arange(len(y))  # are mirrored in each wall
        lower, upper = rows[1 - below :][::-1], rows[: len(y) - 1 + above][::-1]
        whole, below = (values - base)[:, np.r_[lower, rows, upper]], len(lower)
        heights = np.r_[-2 - y[lower], y, 2 - y[upper]]
    else:
        whole = np.pad(values - base, ((0, 0), (below, above), (0, 0)))
        whole[:, [0, -1]] = np.nan_to_num(whole[:, [0, -1]])
        heights = np.r_[[-1] * below, y, [1] * above]
    return _filled(whole, heights)[:, below : below + len(y)] + base


def joined(fields: list[Field]) -> Field:
    """Components with grids of their own, on the y of the first unless another is finer."""
    finest = max((field.y for field in fields), key=len)
    y = finest if len(finest) > len(fields[0].y) + 1 else fields[0].y
    along, across = map(max, zip(*(field.lattice.counts for field in fields), strict=True))
    lattice = Lattice(fields[0].lattice.lengths, (along, across))
    spectra = [lattice.take(interpolate(f.spectra, f.y, y), f.lattice) for f in fields]
    return Field(y, torch.cat(spectra), lattice)


def _scaled(reading: Reading, normal: str, file: File) -> tuple[Any, dict[str, Any], Any]:
    """Ascending y between the walls, x and z, in half-widths; and the values ([t], z, y, x)."""
    grid, span = reading.grid, OTHER[normal]
    order = [*{"t"}.intersection(grid), span, normal, "x"]
    values = reading.along(order)
    for axis in [axis for axis in order[-3:] if axis in grid]:
        least = 4 if normal in grid and axis != span else 2
        if len(grid[axis]) < least or not np.isfinite(grid[axis]).all():
            raise InputError(f"{axis} must list at least {least} grid points, all finite.")
    y, rows = np.zeros(1), np.zeros(1, int)
    if normal in grid:
        blank = np.moveaxis(np.isnan(values), -2, 0).reshape(len(grid[normal]), -1).all(1)
        y, rows = units.between_walls(grid[normal], normal, blank, file)
    axes = {a: units.unrounded(grid[a]) / file.half if a in grid else None for a in ("x", span)}
    return y, axes, values[..., rows, :]
