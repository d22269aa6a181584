"""Keys that do not go together, or that have no effect."""

import math
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING

import torch

from torchmix.controls import CONTROLS
from torchmix.physics import Physics
from torchmix.solver.numerics import Goal
from torchmix.support import team
from torchmix.support.errors import InputError

if TYPE_CHECKING:
    from torchmix.problem import Problem

_SHAPES = ("interface", "delta", "shear_width")


def check(problem: "Problem") -> None:
    physics, scheme = problem.physics, problem.numerics.scheme
    if physics.lz and not problem.kind.general:
        raise InputError(f"scheme={scheme} is 2D only: drop lz=, or use scheme=spectral.")
    if physics.scales.k and not problem.kind.general:
        raise InputError(f"scheme={scheme} has no control={physics.control}: use scheme=spectral.")
    if not physics.lz and (problem.numerics.nz or problem.cell[1] > 1):
        raise InputError("nz and spanwise_wavenumber need a third dimension: give its span, lz=.")


def check_team(problem: "Problem") -> None:
    count, most = team.size(), min(problem.lattice.unshared.size, problem.grid.ny)
    if count > 1 and not problem.physics.lz:
        raise InputError(
            "Only a 3D run is split between processes: a 2D one is too small to gain by it. Give "
            "lz=, or use python -m torchmix, whose threads share the work."
        )
    if count > most:
        raise InputError(
            f"{count} processes are too many for {problem.grid} modes, since each needs a Fourier "
            f"mode and a row of its own: start {most} at most, or raise nx, ny and nz."
        )


def unused(physics: Physics, objective: object) -> dict[str, str]:
    """The keys that have no effect, each with the setting that is the cause."""
    found = dict.fromkeys(CONTROLS[physics.control].unused, f"control={physics.control}")
    for name, owner, value, user in (
        ("interface", "density", physics.density, "erf"),
        ("shear_width", "base_flow", physics.base_flow, "tanh"),
        ("index", "objective", objective, "mixnorm"),
    ):
        if not isinstance(value, str):
            found[name] = f"your own {owner}"
        elif value != user:
            found[name] = f"{owner}={value}"
    # For a density of the user's own, delta is the thinnest layer to be projected.
    return found | (
        {"delta": "density=linear"} if found.get("interface") == "density=linear" else {}
    )


def warn_if_waveless(problem: "Problem") -> None:
    lattice, reach = problem.lattice, problem.physics.scales.k
    keys = "wavenumber", "spanwise_wavenumber"
    for axis, key, length, repeats in zip("xz", keys, lattice.lengths, problem.cell, strict=True):
        if length and 0 < reach * (1 + 1e-9) < (least := 2 * math.pi * repeats / length):
            warnings.warn(
                f"forcing_k={reach:g} allows no wave along {axis}, so the forcing is uniform "
                f"along it: give forcing_k >= {least * 1.001:.4g}, or lower {key}.",
                stacklevel=3,
            )


def warn(problem: "Problem", given: Iterable[str], causes: dict[str, str] | None = None) -> None:
    """`causes` adds to `unused`."""
    physics, lattice = problem.physics, problem.lattice
    causes = unused(physics, problem.objective.name) | (causes or {})
    usual = {"index": Goal.index, **vars(Physics())}
    shaping = {"index": problem.index} | {k: getattr(physics, k) for k in _SHAPES}
    idle = [k for k in given if k in causes and not (k in shaping and shaping[k] == usual[k])]
    for cause in dict.fromkeys(causes[name] for name in idle):
        names = [name for name in idle if causes[name] == cause]
        verb = "are" if names[1:] else "is"
        warnings.warn(f"{', '.join(names)} {verb} unused with {cause}.", stacklevel=3)
    if "forcing_times" not in problem._arguments:
        warn_if_waveless(problem)
        if physics.scales.frequency * problem.dt > math.pi:
            warnings.warn(
                f"dt={problem.dt:.3g} is too long to follow forcing_modes={physics.forcing_modes}: "
                f"give dt <= {1 / physics.scales.frequency:.2g}, or lower forcing_modes.",
                stacklevel=3,
            )
    for key, length, count, repeats in zip(
        ("nx", "nz"), lattice.lengths, lattice.counts, lattice.repeats, strict=True
    ):
        waves = int(physics.scales.k * (length or 0) / (2 * math.pi * repeats) + 1e-9)
        if waves >= count:
            warnings.warn(
                f"{key} is too small for forcing_k={physics.forcing_k:g}, so short waves are "
                f"left out: give {key} >= {2 * (waves + 1) * repeats}, or lower forcing_k.",
                stacklevel=3,
            )
    faint = physics.scales.swirl < 1e4 * torch.finfo(problem.dtype).eps
    if faint and problem.objective.name in ("energy", "gain"):
        precision = ", or use dtype=float64" * (problem.dtype != torch.float64)
        warnings.warn(
            "The perturbation is so weak that round-off in the base flow spoils its energy: raise "
            f"k0 or forcing_rms{precision}.",
            stacklevel=3,
        )
