"""Samples: those given from Python, as differentiable spectra, and those that files get."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchmix.grid.interpolation import Profile, interpolate
from torchmix.grid.lattice import Lattice
from torchmix.support import checks, transforms
from torchmix.support.errors import InputError


def coordinate(key: str, values: Any, count: int) -> Tensor:
    values = checks.tensor(key, values).detach().cpu().double().squeeze()
    if values.shape != (count,) or not values.isfinite().all() or values[0] == values[1]:
        raise InputError(f"{key} must list the {count} distinct points of the arrays along it.")
    return values


def _period(key: str, given: Any, count: int, length: float) -> tuple[int, int, float]:
    """How many points make a period, how many periods fill `length`, and where they start."""
    x = coordinate(key, given, count)
    steps = round(length / float(x[1] - x[0]))
    points = count - (steps % count != 0)  # it may include the end of its period
    repeats = max(1, round(steps / points))
    if (x - x[0] - torch.arange(count) * length / (repeats * points)).abs().max() > 1e-5 * length:
        raise InputError(f"{key} must rise in equal steps over l{key}={length:.8g}, or l{key} / m.")
    return points, repeats, float(x[0])


def spectrum(samples: Tensor, cell: Lattice, x: Any, z: Any) -> tuple[Tensor, Lattice]:
    """The spectrum of samples (..., [z], y, x), and its modes. By default they span `cell`."""
    repeats, origins = list(cell.repeats), [0.0, 0.0]
    for n, (key, given, axis) in enumerate((("x", x, -1), ("z", z, -3))):
        if given is not None and (length := cell.lengths[n]):
            points, repeats[n], origins[n] = _period(key, given, samples.shape[axis], length)
            samples = samples.narrow(axis, 0, points)
    lattice = Lattice.of(samples, cell.lengths, (repeats[0], repeats[1]))
    phase = torch.exp(-1j * (lattice.kx * origins[0] + lattice.kz * origins[1]))
    return lattice.spectrum(samples) * phase, lattice


def _heights(y: Any, count: int) -> tuple[Tensor, Tensor]:
    """Ascending, and the order of the rows that they have."""
    uniform = torch.linspace(-1, 1, count, dtype=torch.float64)
    nodes, order = (uniform if y is None else coordinate("y", y, count)).sort()
    gaps = nodes.diff()
    if gaps.min() <= 0 or ((nodes[[0, -1]] - uniform[[0, -1]]).abs() > gaps[[0, -1]]).any():
        raise InputError("y must cross the channel from -1 to 1, without repeats.")
    return nodes, order


def scalar(rho: Any, cell: Lattice, x: Any, y: Any, z: Any) -> tuple[Tensor, Lattice, Tensor]:
    """The spectra of a batch of densities, their modes, and their heights."""
    rho, axes = checks.tensor("rho", rho).cpu().double(), 2 + cell.spanwise
    if rho.ndim - axes not in (0, 1) or rho.shape[-2] < 2:
        raise InputError(
            f"rho has shape {tuple(rho.shape)}: give it on ({'z, ' * cell.spanwise}y, x)."
        )
    nodes, order = _heights(y, rho.shape[-2])
    return *spectrum(rho.reshape(-1, *rho.shape[-axes:])[..., order, :], cell, x, z), nodes


def velocity(parts: list[Any], cell: Lattice, x: Any, y: Any, z: Any) -> tuple[Profile, Lattice]:
    """(u, v) or (u, v, w) as a `Profile` of a batch, and its modes."""
    parts = [checks.tensor(*named).cpu().double() for named in zip("uvw", parts, strict=False)]
    shapes, axes = {tuple(part.shape) for part in parts}, 2 + cell.spanwise
    batched = parts[0].ndim - 1 == len(parts) == axes
    if (
        len(shapes) > 1
        or parts[0].ndim != len(parts) + batched
        or len(parts) > axes
        or parts[0].shape[-2] < 2
    ):
        wanted = "u, v and w, on (z, y, x)" if cell.spanwise else "u and v, on (y, x); w needs lz="
        raise InputError(f"The {len(parts)} components have shapes {shapes}: give {wanted}.")
    if len(parts) == 2:
        cell = Lattice((cell.lengths[0], None), cell.counts, (cell.repeats[0], 1))
    uniform = torch.linspace(-1, 1, parts[0].shape[-2], dtype=torch.float64)
    nodes, order = _heights(y, len(uniform))
    stacked = torch.stack(parts) if batched else torch.stack(parts)[:, None]
    values, lattice = spectrum(stacked[..., order, :], cell, x, z)
    # Where the grid was assumed, does that of `Problem.velocity` fit far better?
    repeats = (1 if x is None else lattice.repeats[0], 1 if z is None else lattice.repeats[1])
    stored = -(math.pi / 2 * (uniform + 1)).cos() if y is None else nodes
    grids = (lattice, nodes), (Lattice(lattice.lengths, lattice.counts, repeats), stored)
    transforms.inspect(partial(_refuse_misfit, *grids), values)
    return lambda at: interpolate(values, nodes, at), lattice


def _refuse_misfit(assumed: Any, rival: Any, values: Tensor) -> None:
    def divergence(lattice: Lattice, y: Tensor) -> Tensor:
        along = 1j * (lattice.kx * values[0] + lattice.kz * values[-1])
        between = (along[:, 1:] + along[:, :-1]) * y.diff()[:, None] / 2
        return (between + values[1].diff(dim=1)).abs().sum()

    noise = 1e-6 * values[1].abs().sum() + 1e-12 * values.abs().sum()
    if 10 * divergence(*rival) + noise < divergence(*assumed):
        raise InputError(
            "The samples are not on a uniform grid over one cell, but seem to be on Chebyshev "
            "points or to span the channel, as those of velocity() do: pass their x=, y= and z=."
        )
