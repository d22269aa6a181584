"""A quick pass on a rougher grid, which shows whether a 3D simulation needs the default one.

The default suits the filaments of an optimal stir. A smooth flow needs a fifth of its points.
"""

import logging
from contextlib import suppress

import torch
from torch import Tensor

from torchmix.adjoint.monitor import TAIL_LIMIT, Accuracy
from torchmix.analysis.clock import Clock
from torchmix.dal.regrid import moved, rougher
from torchmix.problem import Problem
from torchmix.support.errors import TorchmixError
from torchmix.tasks.settings import Settings

log = logging.getLogger(__name__)
# The share that may lie in the tails, or be lost at once: of the whole, and of what varies along x
# and along z, however weak. They are stricter than a warning's, since no accuracy is to be lost.
_LIMITS = torch.tensor([TAIL_LIMIT / 100, TAIL_LIMIT, TAIL_LIMIT], dtype=torch.float64)


def _powers(problem: Problem, state: Tensor) -> Tensor:
    return problem.scheme.band_powers(state)[0].cpu().double()


def _holds(rough: Problem, control: Tensor, given: Tensor, t_end: float) -> bool:
    """`given` are the `_powers` of the start on the default grid."""
    clock = Clock(rough, control[None], t_end)
    state, least = clock.start, (1e3 * torch.finfo(rough.dtype).eps) ** 2
    if ((given - _powers(rough, state))[..., 0] > _LIMITS * given[..., 0] + least).any():
        return False
    for span in clock.spans:
        powers = _powers(rough, state := clock.reach(state, span.start, span.end, Accuracy()))
        if not (powers[..., 1:].amax(-1) <= _LIMITS * (powers[..., 0] + least)).all():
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
            if _holds(rough, kept, _powers(problem, problem.initial_state(control[None])), end):
                log.info("This flow is smooth: %s modes hold it, of %s.", rough.grid, problem.grid)
                return problem.on_same_grid(**rough.grid.sizes), kept
    return problem, control
