"""`task=simulate`: evolve a given field, without optimising it.

The default 3D grid suits the filaments of an optimal stir, and a smooth flow needs a fifth of its
points. So a quick pass on a rougher grid first shows whether that one is enough.
"""

import logging
from contextlib import suppress

import torch
from torch import Tensor

from torchmix.adjoint.monitor import TAIL_LIMIT, Accuracy
from torchmix.analysis.clock import Clock
from torchmix.controls.base import energy
from torchmix.dal.ladder import moved, rougher
from torchmix.problem import Problem
from torchmix.processes import vectors
from torchmix.support.errors import InputError, TorchmixError
from torchmix.tasks import Summary, Task, outputs
from torchmix.tasks.load import Run
from torchmix.tasks.run import Job, Start
from torchmix.tasks.settings import Settings

log = logging.getLogger(__name__)
# The share that may lie in the tails, or be lost at once: of the whole, and of what varies along x
# and along z, however weak. They are stricter than a warning's, since no accuracy is to be lost.
_LIMITS = torch.tensor([TAIL_LIMIT / 100, TAIL_LIMIT, TAIL_LIMIT], dtype=torch.float64)


def run(job: Job) -> Summary:
    problem, start = _start(job, job.pose())
    job.begin(problem, start)
    assert start.control is not None
    problem, control = sufficient(job.settings, problem, start.control)
    board = outputs.announce(job, problem)
    rms = problem.space.summary(control).get("forcing_rms")
    size = f"energy K = {energy(control):.6g}" if rms is None else f"r.m.s. {rms:.6g}"
    if not vectors.is_zero(control):
        log.info("Simulating the field as given, with %s. It is not rescaled.", size)
    return outputs.finish(job, board, problem, control)


def _start(job: Job, problem: Problem) -> tuple[Problem, Start]:
    """The control of `init`, as given. A layer that can overturn starts from noise by default."""
    settings = job.settings
    if settings.init not in (None, "noise"):
        return job.read_init(problem, as_given=True)
    if settings.init or (problem.physics.free_fall and not settings.base_state):
        log.info("Starting from noise, with seed=%d.", settings.seed)
        return problem, Start(problem.random_control(settings.seed).detach())
    if not settings.base_state:
        raise InputError("task=simulate needs init= (a file, a run or noise) or base_state=.")
    if problem.objective.per_energy:
        raise InputError("objective=gain needs a disturbance of base_state: give init=.")
    problem, nothing = problem.replace(control="initial").following(None)
    return problem, Start(nothing, {"control": "initial"})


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
    if chosen or settings.targets() or settings.base_state or problem.space.is_forcing:
        return problem, control
    with suppress(TorchmixError):  # too few rows for the processes
        if rough := rougher(problem):
            kept, end = moved(control, problem, rough), max(settings.t_end, settings.horizon)
            if _holds(rough, kept, _powers(problem, problem.initial_state(control[None])), end):
                log.info("This flow is smooth: %s modes hold it, of %s.", rough.grid, problem.grid)
                return problem.on_same_grid(**rough.grid.sizes), kept
    return problem, control


class Simulation(Run):
    """A finished run of `task=simulate`, whose control keeps the size that it was given."""

    def _replay(self, problem: Problem) -> tuple[Problem, Tensor]:
        return problem.following(self.folder)


TASK = Task(run=run, describe=outputs.describe, opened_as=Simulation, evolves=True, divisible=True)
