"""`task=simulate`: evolve a given field, without optimising it.

The default 3D grid resolves the thin filaments of an optimal stir, but a smooth flow needs only a
fifth of its points. So a trial run on a coarser grid first shows whether that one is enough.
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
# The share of a field's mean square that may lie in the coarse grid's highest modes, or be lost in
# moving to that grid. The three limits are for the whole field, and for the parts that vary along x
# and along z, however weak. Together they are stricter than the warning of a coarse grid, since
# no accuracy is to be lost.
_LIMITS = torch.tensor([TAIL_LIMIT / 100, TAIL_LIMIT, TAIL_LIMIT], dtype=torch.float64)


def run(job: Job) -> Summary:
    """Simulate the flow from `init` or `base_state`, write its files, and return the summary."""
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
    """Return the problem to simulate and its control, which is `init` without any rescaling.

    Without `init`, a `base_state` evolves undisturbed, and a layer that can overturn starts from
    noise. Any other flow needs `init`.
    """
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
    """Return the mean squares of one state, by which to judge whether the grid resolves it.

    The shape is (field, 3, 4). The second axis is the whole field, its part that varies along x,
    and that along z. The last is the whole spectrum, and its top fifth along x, y and z.
    """
    return problem.scheme.band_powers(state)[0].cpu().double()


def _resolves(rough: Problem, control: Tensor, given: Tensor, t_end: float) -> bool:
    """Whether the coarse grid of the problem `rough` resolves the flow from `control` to `t_end`.

    The initial state must keep nearly all of `given`, its mean squares on the default grid. The
    flow is then simulated, and the top fifth of its spectrum along each axis must stay nearly
    empty.
    """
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
    """Return the problem and control to simulate, on a coarser grid if that resolves the flow.

    A coarser grid is tried only in 3D, and not if the user set the grid or `dt`, or gave a forcing,
    a base state or a `_target_`. The time step is kept, and so are the times of the output.
    """
    chosen = any(getattr(settings, key) for key in vars(problem.grid))
    if chosen or settings.targets() or settings.base_state or problem.space.is_forcing:
        return problem, control
    with suppress(TorchmixError):  # the coarse grid may be too small to split under torchrun
        if rough := rougher(problem):
            kept, end = moved(control, problem, rough), max(settings.t_end, settings.horizon)
            if _resolves(rough, kept, _powers(problem, problem.initial_state(control[None])), end):
                log.info(
                    "This flow is smooth: %s modes resolve it, so the default %s are not needed.",
                    *(rough.grid, problem.grid),
                )
                return problem.on_same_grid(**rough.grid.sizes), kept
    return problem, control


class Simulation(Run):
    """A finished run of `task=simulate`, whose control keeps the size that it was given."""

    def _replay(self, problem: Problem) -> tuple[Problem, Tensor]:
        """Return the control saved in the run's folder, unscaled, with a problem that fits it."""
        return problem.following(self.folder)


TASK = Task(run=run, describe=outputs.describe, opened_as=Simulation, evolves=True, divisible=True)
