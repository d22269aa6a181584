"""Grids: the default for given physics, the coarser ones of continuation, and their limits."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from torchmix.physics import Physics
from torchmix.schemes.base import Grid, Scheme, count_steps
from torchmix.support import machine
from torchmix.support.errors import InputError

MIN_NX, MAX_NX = 4, 8192  # the least is per cell of lx / wavenumber
MIN_NY, MAX_NY = 8, 1024
MAX_STEPS = 1_000_000
_COARSEST_MODES, _COARSEST_NY = 6, 24
TAIL_LIMIT = 1.5e-4


def _multiple(value: float, of: int) -> int:
    return of * math.ceil(value / of - 1e-9)


def _whole_step(dt: float) -> float:
    """The longest step up to `dt` that divides a unit of time."""
    return 1 / count_steps(1, dt)


def default_grid(kind: type[Scheme], physics: Physics, wavenumber: int) -> tuple[int, int]:
    """(nx, ny). Filaments thin as (strain / diffusivity)^-1/2, and strain grows with k0."""
    _, re, pe = physics.numbers
    strain = max(1.0, math.sqrt(physics.k0 / 0.01))
    nx, ny = kind.default_grid(physics, max(0.5, math.sqrt(strain * max(re, pe) / 500)))
    return max(_multiple(nx, 4), 16 * wavenumber), _multiple(ny, 4)


def choose_grid(
    kind: type[Scheme], physics: Physics, wavenumber: int, nx: Any, ny: Any, dt: Any
) -> Grid:
    """The checked grid, with defaults in place of `None`."""
    auto_nx, auto_ny = default_grid(kind, physics, wavenumber)
    if (nx is None and auto_nx > MAX_NX) or (ny is None and auto_ny > MAX_NY):
        raise InputError(
            f"re, pe, k0, lx and wavenumber call for nx={auto_nx:.6g}, ny={auto_ny:.6g}, past the "
            f"limit of {MAX_NX} x {MAX_NY}: lower them, or set nx and ny."
        )
    nx, ny = nx or auto_nx, ny or auto_ny
    if nx < MIN_NX * wavenumber:
        raise InputError(
            f"nx={nx} is too small for wavenumber={wavenumber}: nx counts over the whole channel, "
            f"so give nx >= {MIN_NX * wavenumber}."
        )
    dt = _whole_step(kind.stable_step(physics, nx, ny)) if dt is None else dt
    check_steps("horizon", physics.horizon, dt)
    _check_memory(kind, Grid(nx, ny, dt), wavenumber)
    return Grid(nx, ny, dt)


def check_steps(key: str, duration: float, dt: float) -> None:
    if duration / dt > MAX_STEPS:
        raise InputError(
            f"{key}={duration:g} with dt={dt:.3g} needs {duration / dt:.3g} steps, past the limit "
            f"of {MAX_STEPS}: raise dt or lower {key}."
        )


def _check_memory(kind: type[Scheme], grid: Grid, wavenumber: int) -> None:
    needed = 8 * kind.working_size(grid.modes(wavenumber), grid.ny) / 1e9
    if needed > machine.memory_gb():
        raise InputError(
            f"nx={grid.nx}, ny={grid.ny} need about {needed:.0f} GB of memory and this machine has "
            f"{machine.memory_gb():.0f} GB: lower nx or ny."
        )


def coarse_grid(
    kind: type[Scheme], physics: Physics, wavenumber: int, finest: Grid, share: tuple[float, float]
) -> Grid:
    """A continuation level: `share` of the default grid, and nowhere finer than `finest`."""
    nx, ny = default_grid(kind, physics, 1)
    nx = min(finest.nx, max(_multiple(share[0] * nx, 4), 2 * _COARSEST_MODES * wavenumber))
    ny = min(finest.ny, max(_multiple(share[1] * ny, 4), _COARSEST_NY))
    return Grid(nx, ny, _whole_step(kind.stable_step(physics, nx, ny)))


def spectral_tails(scheme: Scheme, state: Tensor) -> Tensor:
    """The share of the energy or variance, whichever is larger, in the top fifth in x and in y."""
    tails = []
    for field in (scheme.velocity_coefficients(state), scheme.density_coefficients(state)):
        power = scheme.power(field).sum(0)
        rows, modes = (int(0.8 * size) for size in power.shape)
        top = torch.stack([power[:, modes:].sum(), power[rows:].sum()])
        tails.append(top / power.sum().clamp(min=1e-30))
    return torch.maximum(*tails)


def warn_if_unresolved(grid: Grid, tails: Tensor) -> bool:
    """Warn, with the keys to change, if `spectral_tails` are too heavy. True if they are."""
    heavy = [key for key, tail in zip(("nx", "ny"), tails, strict=True) if tail > TAIL_LIMIT]
    if heavy:
        advice = " ".join(f"{key}={_multiple(1.5 * getattr(grid, key), 8)}" for key in heavy)
        warnings.warn(
            f"The run is under-resolved: {float(tails.max()):.1e} of the spectrum is in its top "
            f"fifth (limit {TAIL_LIMIT:.1e}). Try {advice}.",
            stacklevel=2,
        )
    return bool(heavy)
