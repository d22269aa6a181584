"""Checks of a problem as a whole: keys that clash or have no effect, and calls that cannot work."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from torchmix.controls import CONTROLS
from torchmix.importing.source import Source
from torchmix.physics import Physics
from torchmix.processes import team
from torchmix.schemes import SCHEMES
from torchmix.schemes.base import HasAllWalls, ThreeDimensional
from torchmix.solver.numerics import Goal, Numerics
from torchmix.solver.solver import Solver
from torchmix.support import checks, transforms
from torchmix.support.errors import InputError

_PROFILE_KEYS = ("interface", "delta", "shear_width")


def check(physics: Physics, numerics: Numerics) -> None:
    """Raise `InputError` if the scheme cannot solve this flow, or 3D keys come without `lz`."""
    needs: dict[str, Any] = {
        "lz": physics.lz and ThreeDimensional,
        "walls": physics.walls != Physics.walls and HasAllWalls,
        "wall_density": physics.fixed and HasAllWalls,
        "control": CONTROLS[physics.control].needs,
    }
    for key, protocol in needs.items():
        if protocol and not issubclass(SCHEMES[numerics.scheme], protocol):
            raise InputError(
                f"scheme={numerics.scheme} has no {key}={getattr(physics, key)}: drop {key}=, or "
                "use scheme=spectral."
            )
    if lacking := SCHEMES[numerics.scheme].lacks(physics.model):
        advice = ": use scheme=spectral" * (numerics.scheme != "spectral")
        raise InputError(f"scheme={numerics.scheme} has no {lacking}{advice}.")
    if not physics.lz and (numerics.nz or numerics.spanwise_wavenumber > 1):
        raise InputError("nz and spanwise_wavenumber need a third dimension: give its span, lz=.")


def check_start(solver: Solver) -> None:
    """Raise `InputError` unless the flow at t = 0 has the periodicity that the keys impose.

    It must repeat `wavenumber` times along x, and `spanwise_wavenumber` times along z.
    """
    physics, cell = solver.physics, solver.numerics.cell
    physics.check_repeats(cell[0])
    if not solver.repeats(cell):
        raise InputError(
            f"base_state={physics.base_state.name} does not repeat as wavenumber={cell[0]} and "
            f"spanwise_wavenumber={cell[1]} say: drop them."
        )


def check_team(solver: Solver) -> None:
    """Raise `InputError` if this problem cannot be divided among the processes of torchrun."""
    count, most = team.size(), min(solver.lattice.unshared.size, solver.grid.ny)
    if count > 1 and not solver.physics.lz:
        raise InputError(
            "Only a 3D run is split between processes: a 2D one is too small to gain by it. Give "
            "lz=, or use python -m torchmix, whose threads share the work."
        )
    if count > most:
        raise InputError(
            f"{count} processes are too many for {solver.grid} modes, since each needs a Fourier "
            f"mode and a row of its own: start {most} at most, or raise nx, ny and nz."
        )


def unused(physics: Physics, objective: object) -> dict[str, str]:
    """Find the keys that have no effect on this flow and objective, each with the reason.

    An entry is, for example, {"shear_width": "base_flow=couette"}.
    """
    found = dict.fromkeys(CONTROLS[physics.control].unused, f"control={physics.control}")
    if physics.base_state:  # the keys for reading a file then apply to base_state
        found = {name: cause for name, cause in found.items() if name not in Source.keys()}
    if physics.ra and physics.base_flow == "rest":
        found |= dict.fromkeys(("re", "pe"), "ra, which sets them")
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


def warn_if_waveless(solver: Solver) -> None:
    """Warn if `forcing_k` is below the lowest wavenumber along x or z, so no wave is forced."""
    lattice, reach = solver.lattice, solver.physics.scales.k
    keys = "wavenumber", "spanwise_wavenumber"
    for axis, key, length, repeats in zip(
        "xz", keys, lattice.lengths, lattice.repeats, strict=True
    ):
        if length and 0 < reach * (1 + 1e-9) < (least := 2 * math.pi * repeats / length):
            warnings.warn(
                f"forcing_k={reach:g} allows no wave along {axis}, so the forcing is uniform "
                f"along it: give forcing_k >= {least * 1.001:.4g}, or lower {key}.",
                stacklevel=3,
            )


def warn_of_unused(given: dict[str, Any], causes: dict[str, str]) -> None:
    """Warn of each key that the user has `given` but that has no effect, as listed in `causes`.

    A key that is None gives no warning. Nor do `index`, `interface`, `delta` and `shear_width` at
    their defaults, since a full list of keys would hold those.
    """
    usual = {"index": Goal.index} | {name: getattr(Physics, name) for name in _PROFILE_KEYS}
    ignored = [k for k, v in given.items() if k in causes and v is not None and v != usual.get(k)]
    for cause in dict.fromkeys(causes[name] for name in ignored):
        names = [name for name in ignored if causes[name] == cause]
        verb = "are" if names[1:] else "is"
        warnings.warn(f"{', '.join(names)} {verb} unused with {cause}.", stacklevel=3)


def warn_of_limits(solver: Solver, sines: bool = True) -> None:
    """Warn if the grid or time step cannot hold the forcing, or round-off hides the perturbation.

    `sines` is false if the forcing is not a sine series in time, but comes from a function, a file
    or actions.
    """
    physics, lattice = solver.physics, solver.lattice
    if sines:
        warn_if_waveless(solver)
        if physics.scales.frequency * solver.span.dt > math.pi:
            warnings.warn(
                f"dt={solver.span.dt:.3g} is too long for forcing_modes={physics.forcing_modes}: "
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
    faint = physics.scales.swirl < 1e4 * torch.finfo(solver.dtype).eps
    if faint and solver.objective.name in ("energy", "gain"):
        precision = ", or use dtype=float64" * (solver.dtype != torch.float64)
        warnings.warn(
            "The perturbation is so weak that round-off in the base flow spoils its energy: raise "
            f"k0 or forcing_rms{precision}.",
            stacklevel=3,
        )


def refuse_vmap(name: str, physics: Physics, control: Any = None) -> None:
    """Raise `InputError` if `torch.vmap` is batching over the control or the flow's parameters.

    The base flow and initial density count as parameters. `name` is the public function that cannot
    run under vmap, for the message.
    """
    if not transforms.transformed():
        return
    y = torch.linspace(-1, 1, 5, dtype=torch.float64)
    values = (
        physics.number_tensor(physics.parameter_names),
        physics.velocity(y),
        physics.density_spectrum(y),
        control,
    )
    if any(isinstance(value, Tensor) and len(checks.members(value)) > 1 for value in values):
        raise InputError(
            f"{name} cannot run under vmap: call it in a loop. problem(control), problem.start "
            "and problem.advance can."
        )


def refuse_transforms(name: str) -> None:
    """Raise `InputError` if the public function `name` is under any transform of `torch.func`."""
    if transforms.transformed():
        raise InputError(
            f"{name} cannot run under vmap, grad or another transform of torch.func: call it "
            "outside, and apply the transform to problem(control) or problem.advance."
        )
