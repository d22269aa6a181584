"""A quick pass on a rougher grid, which shows whether a 3D simulation needs the default one.

The default suits the filaments of an optimal stir. A smooth flow needs a fifth of its points.
"""

import logging
from contextlib import suppress

import torch
from torch import Tensor

from torchmix.analysis.clock import Clock
from torchmix.dal.regrid import moved, rougher
from torchmix.problem import Problem
from torchmix.processes import team
from torchmix.schemes.base import Scheme
from torchmix.schemes.resolution import TAIL_LIMIT, spectral_tails
from torchmix.support.errors import TorchmixError
from torchmix.tasks.settings import Settings

log = logging.getLogger(__name__)
_LIMITS = TAIL_LIMIT / 100, TAIL_LIMIT, TAIL_LIMIT  # of each part: in its tail, or lost at once


def _parts(scheme: Scheme) -> Tensor:
    """Masks of all modes, and of those that vary along x and along z, which may be far weaker."""
    return torch.stack([scheme.k >= 0, scheme.lattice.kx != 0, scheme.lattice.kz != 0])


def _sizes(problem: Problem, control: Tensor) -> Tensor:
    """The mean squares of each part of the velocity, and of the density, at t = 0."""
    scheme, start = problem.scheme, problem.initial_state(control[None])
    fields = scheme.velocity_coefficients(start), scheme.density_coefficients(start)
    squares = torch.stack([scheme.squares(field).cpu().double().sum((0, 1)) for field in fields])
    return team.total(squares @ _parts(scheme).double().T)


def _holds(rough: Problem, control: Tensor, given: Tensor, t_end: float) -> bool:
    """`given` are the `_sizes` on the default grid."""
    if (given - _sizes(rough, control) > torch.tensor(_LIMITS) * given).any():
        return False
    clock, scheme = Clock(rough, control[None], t_end), rough.scheme
    state, masks = clock.start, scheme.cast(_parts(scheme).double())[..., None, None]
    for span in clock.spans:
        state = clock.reach(state, span.start, span.end)
        tails = (spectral_tails(scheme, state * mask).max() for mask in masks)
        if not all(tail <= limit for tail, limit in zip(tails, _LIMITS, strict=True)):
            return False
    return True


@torch.no_grad()
def sufficient(settings: Settings, problem: Problem, control: Tensor) -> tuple[Problem, Tensor]:
    """The problem and control to simulate. The time step stays, and so do the times of the rows."""
    chosen = any(getattr(settings, key) for key in vars(problem.grid))
    if chosen or settings.targets() or settings.base_state or problem.space.end:
        return problem, control
    with suppress(TorchmixError):  # too few rows for the processes
        if rough := rougher(problem):
            kept, end = moved(control, problem, rough), max(settings.t_end, settings.horizon)
            if _holds(rough, kept, _sizes(problem, control), end):
                log.info("This flow is smooth: %s modes hold it, of %s.", rough.grid, problem.grid)
                return problem.on_same_grid(**rough.grid.sizes), kept
    return problem, control
