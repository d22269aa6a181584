"""The choice of grid and time step: defaults from the physics, limits, and coarser grids."""

import math
from collections.abc import Mapping
from typing import Any

from torchmix.physics import Physics
from torchmix.processes import team
from torchmix.schemes.base import Coarsening, Grid, Scheme, count_steps
from torchmix.support.errors import InputError

MIN_NX, MAX_NX = 4, 8192  # for nz too; the minimum is per periodic cell
MIN_NY, MAX_NY = 8, 1024
MAX_STEPS = 1_000_000
_COARSEST_MODES = 6  # the fewest complex Fourier modes per cell on a coarse grid
_LINEAR_K = 8  # the largest horizontal wavenumber that a weak field needs
_WITHOUT_INTERFACE = 0.6  # the share of ny saved in convection, whose layers are at the walls
_ROUND_OFF = 1e-12  # subtracted from a fraction, so that 0.55 of 400 rounds up to 220, not more
Cell = tuple[int, int]  # how many times the field repeats along x and along z
PerAxis = float | Mapping[str, float]  # one number for all of nx, ny and nz, or one for each


def _multiple(value: float, of: int) -> int:
    """Round `value` up to a multiple of `of`, ignoring round-off."""
    return of * math.ceil(value / of - 1e-9)


def per_axis(cell: Cell, along: int, across: int) -> dict[str, int]:
    """A dict of the grid sizes nx, ny and nz over the whole channel, from those of one cell.

    A periodic cell has the size `along` in x and in z, and `across` in y. `cell` is the number of
    such cells along (x, z).
    """
    return {"nx": along * cell[0], "ny": across, "nz": along * cell[1]}


def scaled(
    sizes: Mapping[str, float], factor: PerAxis, *, multiple: PerAxis = 1, least: PerAxis = 0
) -> dict[str, int]:
    """Multiply the grid `sizes` by `factor`, and round each up to a `multiple`, at least `least`.

    `sizes` maps nx, ny and perhaps nz to numbers. Each other argument is one number, or such a map.
    """
    result = {}
    for key, size in sizes.items():
        times, unit, floor = (
            value[key] if isinstance(value, Mapping) else value
            for value in (factor, multiple, least)
        )
        result[key] = int(max(unit * math.ceil(times * size / unit), floor))
    return result


def with_step(kind: type[Scheme], physics: Physics, sizes: dict[str, Any]) -> Grid:
    """The `Grid` of these `sizes`, with the longest stable time step that divides a unit time."""
    return Grid(dt=1 / count_steps(1, kind.stable_step(physics, *sizes.values())), **sizes)


def default_sizes(kind: type[Scheme], physics: Physics, cell: Cell) -> dict[str, int]:
    """The default nx, ny and, in 3D, nz, for this physics and `kind` of scheme.

    They resolve scalar filaments, whose width goes as (strain rate / diffusivity)^-1/2, and also
    the forcing's waves, the Stokes layers of driven walls, and a base state.
    """
    (_, re, pe), scales = physics.numbers, physics.scales
    peclet = max(physics.values(physics.model.peclets).values())
    strain = scales.speed / math.sqrt(2 * 0.01)  # relative to the paper's, at k0 = 0.01
    nx, ny = kind.default_grid(physics, max(0.5, math.sqrt(max(1, strain) * peclet / 500)))
    if isinstance(physics.density, str) and physics.density == "linear":
        ny *= 1 - _WITHOUT_INTERFACE * (scales.ambient / scales.speed) ** 2
    sizes = {"nx": max(_multiple(nx, 4), 16 * cell[0]), "ny": _multiple(ny, 4)}
    if physics.lz:  # 3D is costly, so use fewer modes for a weak field, which has no short waves
        density = max(nx / physics.lx * min(1, math.sqrt(2 * strain)), _LINEAR_K / math.pi)
        sizes["nx"] = max(_multiple(density * physics.lx, 4), 8 * cell[0])
        sizes["nz"] = max(_multiple(density * physics.lz, 4), 8 * cell[1])
    for key, length in (("nx", physics.lx), ("nz", physics.lz)):
        if length:  # the forcing's shortest waves, and their first harmonics
            sizes[key] = max(sizes[key], _multiple(2 * scales.k * length / math.pi, 4))
    for driven, number, speed in ((scales.slip, re, scales.slip), (scales.density_change, pe, 1)):
        if driven and scales.k:  # the thinnest Stokes layer
            thickness = math.sqrt(2 / (number * (scales.frequency + scales.k * speed)))
            sizes["ny"] = max(sizes["ny"], _multiple(8 / math.sqrt(thickness), 4))
    least = dict(zip(("nx", "ny", "nz"), scales.detail, strict=True))
    return {key: max(size, _multiple(least[key], 4)) for key, size in sizes.items()}


def choose_grid(kind: type[Scheme], physics: Physics, cell: Cell, given: dict[str, Any]) -> Grid:
    """The `Grid` with the `given` nx, ny, nz and dt, and defaults for those that are None.

    Raises `InputError` if a size or the number of time steps is outside its limits.
    """
    sizes = {key: given[key] or size for key, size in default_sizes(kind, physics, cell).items()}
    if sizes["ny"] > MAX_NY or max(sizes.values()) > MAX_NX:
        wanted = ", ".join(f"{key}={size:.6g}" for key, size in sizes.items())
        raise InputError(
            f"The default grid for these settings would have {wanted}, past the limit of "
            f"{MAX_NX} x {MAX_NY}: lower ri, re, pe, k0, forcing_rms, lx, lz or wavenumber, or "
            f"choose the grid yourself with {' and '.join(sizes)}."
        )
    for key, name, repeats in zip(("nx", "nz"), ("", "spanwise_"), cell, strict=True):
        if key in sizes and sizes[key] < MIN_NX * repeats:
            raise InputError(
                f"{key}={sizes[key]} is too small for {name}wavenumber={repeats}: {key} counts "
                f"over the whole channel, so give {key} >= {MIN_NX * repeats}."
            )
    grid = Grid(dt=given["dt"], **sizes) if given["dt"] else with_step(kind, physics, sizes)
    check_steps("horizon", physics.horizon, grid.dt)
    return grid


def check_steps(key: str, duration: float, dt: float) -> None:
    """Raise `InputError`, naming `key`, if `duration` takes over `MAX_STEPS` steps of `dt`."""
    if duration / dt > MAX_STEPS:
        raise InputError(
            f"{key}={duration:g} with dt={dt:.3g} needs {duration / dt:.3g} steps, past the limit "
            f"of {MAX_STEPS}: raise dt or lower {key}."
        )


def coarse_grid(
    kind: type[Scheme], physics: Physics, cell: Cell, finest: Grid, share: Coarsening
) -> Grid:
    """A coarse grid for the early iterations of a search, nowhere finer than `finest`.

    Its sizes are the fractions `share` of the default grid's, but enough to hold the forcing.
    """
    least = per_axis(cell, 2 * _COARSEST_MODES, max(share.least_ny, team.size()))
    for key, length in (("nx", physics.lx), ("nz", physics.lz or 0)):
        least[key] = max(least[key], _multiple(1.3 * physics.scales.k * length / math.pi, 4))
    shares = {"nx": share.x, "ny": share.y, "nz": (1 + share.x) / 2}  # streaks are narrow
    shares = {key: value - _ROUND_OFF for key, value in shares.items()}
    sizes = scaled(default_sizes(kind, physics, (1, 1)), shares, multiple=4, least=least)
    return with_step(kind, physics, {key: min(finest.sizes[key], sizes[key]) for key in sizes})
