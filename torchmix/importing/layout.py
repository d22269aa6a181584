"""From components on a file's grid, in its units, to `Samples` over the channel."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmix.grid.samples import Samples
from torchmix.importing import filling, holes, periods, units
from torchmix.importing.axes import Reading
from torchmix.importing.opening import File
from torchmix.support.errors import InputError

OTHER = {"y": "z", "z": "y"}


def on_channel(parts: dict[str, Reading], normal: str, file: File) -> Samples:
    """A file's arrays by name, at ascending t and y, and uniform points over the whole channel.

    The file's axis `normal` crosses the channel; an array without it, a wall's, gets one row. NaN
    is filled in. If u is among the arrays they are a velocity's: along x, `normal` and the span.
    Only x, y and z are scaled to the channel's units.
    """
    t, order = _times(parts)
    samples = {name: _scaled(reading, normal, file) for name, reading in parts.items()}
    grids = [[y, *axes.values()] for y, axes, _ in samples.values()]
    shared = all(all(map(np.array_equal, grid, grids[0])) for grid in grids)
    fields, lengths = [], (file.physics.lx, file.physics.lz)
    times = [] if t is None else [t.numpy()]
    for names in [list(parts)] if shared else [[name] for name in parts]:
        y, axes, _ = samples[names[0]]
        stacked = np.stack([samples[name][2][order] for name in names])
        period, cell, phases = periods.one_period(stacked, axes, lengths)
        holes.count(period, names)
        for name, values in zip(names, period, strict=True):
            if "u" in parts and np.isnan(values).any():
                values[:] = _filled_to_walls(values, y, list(parts).index(name), file)
            else:
                values[:] = filling.filled(values, [*times, None, y, None])
        modes = cell.spectrum(torch.tensor(period if cell.spanwise else period.squeeze(-3)))
        spectra = dict(zip(names, cell.whole.take(modes * phases, cell), strict=True))
        fields.append(Samples.of_spectra(spectra, cell.whole, torch.from_numpy(y), t))
    return fields[0] if shared else on_one_grid(fields)


def _times(parts: dict[str, Reading]) -> tuple[Tensor | None, Any]:
    """The arrays' times, ascending, and the index that sorts them; None if they have no times."""
    times, *others = (part.grid.get("t", np.zeros(0)) for part in parts.values())
    if not len(times):
        return None, ...
    if times.dtype.kind not in "fiu" or not np.isfinite(times).all():
        raise InputError("t holds NaN, infinity or text: save finite times.")
    if not all(np.array_equal(times, other) for other in others):
        raise InputError("its components have different times: save them at the same t.")
    t, order = torch.tensor(times.tolist(), dtype=torch.float64).sort()
    if (repeated := t[1:][t.diff() <= 1e-12 * (t[-1] - t[0])]).numel():
        raise InputError(f"the time t={repeated[0]:.8g} is repeated: keep each time once.")
    return t, order.numpy()


def _filled_to_walls(values: Any, y: Any, direction: int, file: File) -> Any:
    """A velocity component (z, y, x) without its holes. At a wall it has no slip, or no shear."""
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
    return filling.filled(whole, [None, heights, None])[:, below : below + len(y)] + base


def on_one_grid(parts: list[Samples]) -> Samples:
    """Fields with grids of their own, on the y of the first unless another is finer."""
    finest = max((part.y for part in parts), key=len)
    y = finest if len(finest) > len(parts[0].y) + 1 else parts[0].y
    along, across = map(max, zip(*(part.lattice.counts for part in parts), strict=True))
    lattice, fields = replace(parts[0].lattice, counts=(along, across)), dict[str, Tensor]()
    for part in (part.at_heights(y) for part in parts):
        if (own := part.lattice) != lattice:
            spectra = {n: lattice.take(part.spectrum(f), own) for n, f in part.fields.items()}
            part = Samples.of_spectra(spectra, lattice, y, part.t)
        fields |= part.fields
    return replace(part, fields=fields)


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
