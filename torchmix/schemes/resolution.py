"""Grids: the default for given physics, their limits, and the one rule that scales them."""

import math
from collections.abc import Mapping
from typing import Any

from torchmix.physics import Physics
from torchmix.processes import team
from torchmix.schemes.base import Coarsening, Grid, Scheme, count_steps
from torchmix.support.errors import InputError

MIN_NX, MAX_NX = 4, 8192  # nz too; the least is for each repeat of the field
MIN_NY, MAX_NY = 8, 1024
MAX_STEPS = 1_000_000
_COARSEST_MODES = 6
_LINEAR_K = 8  # the largest horizontal wavenumber that a weak field needs
_WITHOUT_INTERFACE = 0.6  # the share of ny that convection spares: its layers are at the walls
_ROUND_OFF = 1e-12  # taken from a share, so that 0.55 of 400 modes is 220 and not a little more
Cell = tuple[int, int]  # how many times the field repeats along x and along z
PerAxis = float | Mapping[str, float]  # one number for all of nx, ny and nz, or one for each


def _multiple(value: float, of: int) -> int:
    return of * math.ceil(value / of - 1e-9)


def per_axis(cell: Cell, along: int, across: int) -> dict[str, int]:
    """nx, ny and nz, for `along` modes in each repeat along the walls, and `across` in y."""
    return {"nx": along * cell[0], "ny": across, "nz": along * cell[1]}


def scaled(
    sizes: Mapping[str, float], factor: PerAxis, *, multiple: PerAxis = 1, least: PerAxis = 0
) -> dict[str, int]:
    """`factor` times nx, ny and nz, each rounded up to a `multiple`, and no less than `least`."""
    result = {}
    for key, size in sizes.items():
        times, unit, floor = (
            value[key] if isinstance(value, Mapping) else value
            for value in (factor, multiple, least)
        )
        result[key] = int(max(unit * math.ceil(times * size / unit), floor))
    return result


def with_step(kind: type[Scheme], physics: Physics, sizes: dict[str, Any]) -> Grid:
    """The grid with the longest stable step that divides a unit of time."""
    return Grid(dt=1 / count_steps(1, kind.stable_step(physics, *sizes.values())), **sizes)


def default_sizes(kind: type[Scheme], physics: Physics, cell: Cell) -> dict[str, int]:
    """nx, ny and, in 3D, nz. Filaments thin as (strain / diffusivity)^-1/2."""
    (_, re, pe), scales = physics.numbers, physics.scales
    peclet = max(physics.values(physics.model.peclets).values())
    strain = scales.speed / math.sqrt(2 * 0.01)  # over that of the paper
    nx, ny = kind.default_grid(physics, max(0.5, math.sqrt(max(1, strain) * peclet / 500)))
    if isinstance(physics.density, str) and physics.density == "linear":
        ny *= 1 - _WITHOUT_INTERFACE * (scales.ambient / scales.speed) ** 2
    sizes = {"nx": max(_multiple(nx, 4), 16 * cell[0]), "ny": _multiple(ny, 4)}
    if physics.lz:  # here it pays to notice that a weak field makes no short waves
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
    """The checked grid, with defaults for those of nx, ny, nz and dt that are None in `given`."""
    sizes = {key: given[key] or size for key, size in default_sizes(kind, physics, cell).items()}
    if sizes["ny"] > MAX_NY or max(sizes.values()) > MAX_NX:
        wanted = ", ".join(f"{key}={size:.6g}" for key, size in sizes.items())
        raise InputError(
            f"ri, re, pe, k0, forcing_rms, lx, lz and wavenumber call for {wanted}, past the "
            f"limit of {MAX_NX} x {MAX_NY}: lower them, or set {' and '.join(sizes)}."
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
    if duration / dt > MAX_STEPS:
        raise InputError(
            f"{key}={duration:g} with dt={dt:.3g} needs {duration / dt:.3g} steps, past the limit "
            f"of {MAX_STEPS}: raise dt or lower {key}."
        )


def coarse_grid(
    kind: type[Scheme], physics: Physics, cell: Cell, finest: Grid, share: Coarsening
) -> Grid:
    """A continuation level: `share` of the default grid, and nowhere finer than `finest`."""
    least = per_axis(cell, 2 * _COARSEST_MODES, max(share.least_ny, team.size()))
    for key, length in (("nx", physics.lx), ("nz", physics.lz or 0)):
        least[key] = max(least[key], _multiple(1.3 * physics.scales.k * length / math.pi, 4))
    shares = {"nx": share.x, "ny": share.y, "nz": (1 + share.x) / 2}  # streaks are narrow
    shares = {key: value - _ROUND_OFF for key, value in shares.items()}
    sizes = scaled(default_sizes(kind, physics, (1, 1)), shares, multiple=4, least=least)
    return with_step(kind, physics, {key: min(finest.sizes[key], sizes[key]) for key in sizes})
