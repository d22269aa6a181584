"""Keys that do not go together, or that have no effect."""

import math
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING

import torch

from torchmix.controls import CONTROLS
from torchmix.support import team
from torchmix.support.errors import InputError

if TYPE_CHECKING:
    from torchmix.problem import Problem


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


def unused(control: str, given: Iterable[str]) -> None:
    if names := [name for name in given if name in CONTROLS[control].unused]:
        verb = "are" if names[1:] else "is"
        warnings.warn(f"{', '.join(names)} {verb} unused with control={control}.", stacklevel=4)


def warn(problem: "Problem", given: Iterable[str]) -> None:
    physics, lattice = problem.physics, problem.lattice
    unused(physics.control, given)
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
