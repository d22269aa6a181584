"""An action may be far stronger than the time step was chosen for. This finds one that will do.

A step that is merely given too long is kept, as a solve keeps it, with a warning.
"""

import math
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torchmix.processes import team
from torchmix.schemes import resolution
from torchmix.schemes.base import Scheme
from torchmix.solver.solver import Solver, blew_up
from torchmix.support import checks, isolation
from torchmix.support.errors import DivergenceError

_STRONG = 2.0  # times the speed or forcing that the step was chosen for: beyond it, it is checked
_LONG = 2.0  # times the default step: likewise
_ACCURATE = 2e-3  # how far halving the step may move the velocity or the density, relatively
_MOST_SPLIT = 64

Taken = Callable[[int], tuple[Tensor, Tensor]]  # a state first, with each step in so many parts


def guarded(
    solver: Solver, taken: Taken, strength: float | None, t: float, duration: float
) -> tuple[Tensor, Tensor]:
    """`taken` with the longest step that is good enough. `strength` is the action's r.m.s."""
    result, scheme, split = taken(1), solver.scheme, 1
    if _usual(solver, scheme, state := _plain(scheme, result[0]), strength):
        if solver.boldness * min(1, duration / solver.grid.dt) >= _LONG:
            _check_given(solver, taken, state)
        return result
    with torch.no_grad():
        while not _agree(scheme, state, state := _plain(scheme, taken(2 * split)[0])):
            if (split := 2 * split) > _MOST_SPLIT:
                advice = "weaken the action, or raise forcing_rms"
                advice = "lower dt, or raise k0 or forcing_rms" if strength is None else advice
                raise DivergenceError(
                    f"The flow blew up before t = {t:.4g}, even with a step of "
                    f"{solver.grid.dt / split:.3g}: {advice}, from which the default grid and "
                    "step follow."
                )
    if resolution.spectral_tails(scheme, state).max() > resolution.TAIL_LIMIT:
        warnings.warn(  # in the same words each time, so that a loop shows it once
            f"The run is under-resolved: the flow has finer scales than {solver.grid} "
            "modes hold. Raise those, or forcing_rms, from which their defaults follow.",
            stacklevel=2,
        )
    if split == 1:
        return result
    warnings.warn(
        f"The flow is too strong for dt={solver.grid.dt:.3g}, so shorter steps are taken where "
        "need be. That is slow: lower dt, or raise forcing_rms.",
        stacklevel=2,
    )
    return taken(split)


def _check_given(solver: Solver, taken: Taken, state: Tensor) -> None:
    with torch.no_grad():
        truer = _plain(solver.scheme, taken(2)[0])
    if not _agree(solver.scheme, state, truer):
        warnings.warn(
            f"dt={solver.grid.dt:.3g} is too long: halving it moves the velocity or the density by "
            f"over {_ACCURATE:.1%} in one advance. Lower dt, or leave it out for the default of "
            f"about {solver.grid.dt / solver.boldness:.2g}.",
            stacklevel=3,
        )


def _plain(scheme: Scheme, state: Tensor) -> Tensor:
    """Values to branch on. The members of any `vmap` join the batch."""
    if not isolation.transformed():
        return state.detach()
    axis, members = scheme.batch_axis, checks.members(state)
    with isolation.constants():
        return members.movedim(0, axis).flatten(axis, axis + 1)


def _usual(solver: Solver, scheme: Scheme, state: Tensor, strength: float | None) -> bool:
    """Whether the step was chosen for such a flow."""
    if blew_up(state):
        return False
    if strength is None:
        return True
    speed, scales = math.sqrt(2 * float(scheme.kinetic_energy(state).max())), solver.physics.scales
    return max(strength / scales.rms, speed / scales.speed) * solver.boldness < _STRONG


def _agree(scheme: Scheme, rough: Tensor, truer: Tensor) -> bool:
    for field in (scheme.velocity_coefficients, scheme.density_coefficients):
        miss, size = (
            team.total(scheme.squares(field(x)).sum((1, 2))) for x in (rough - truer, truer)
        )
        if not (size.isfinite() & (miss <= _ACCURATE**2 * size + 1e-30)).all():
            return False
    return True
