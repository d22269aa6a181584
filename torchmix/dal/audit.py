"""Checking that an optimum owes nothing to the error of the time step, or of a sketch's grid.

A descent can gain by exciting the step's own instability, short of a blow-up. It can also be
held back by it, if the better controls are those that blow up.
"""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torchmix.controls.searched import energy
from torchmix.dal.cap import Cap
from torchmix.dal.descent import Descent
from torchmix.dal.ladder import Ladder
from torchmix.dal.regrid import cost_of, moved
from torchmix.optim import sphere
from torchmix.problem import Problem
from torchmix.solver.solver import blew_up
from torchmix.support.errors import TorchmixError

_EVERY, _ABOVE = 20, 1e-2  # iterations, and r: an unstable step keeps r large
_NEAR = 0.05  # radians on the sphere
_SPURIOUS = 0.05  # of a sketch's gain


def is_cornered(problem: Problem, descent: Descent, trial: Tensor, final: Tensor) -> bool:
    """Whether the flow of a trial blew up so near to `descent` that the step bars its way."""
    if not descent.started or problem.solver.retries <= 0 or not blew_up(final):
        return False
    return energy(trial - descent.control) < _NEAR**2 * problem.space.energy


def misleads(ladder: Ladder, sketch: Descent, history: list[dict[str, float]]) -> bool:
    """Whether the next grid disowns much of what the sketch has gained. It seldom looks."""
    if len(history) % _EVERY and len(history) != _EVERY // 2:
        return False
    rough, trusted = ladder[sketch.level], ladder[sketch.level._replace(rung=0)]
    truer = cost_of(trusted, moved(sketch.control, rough, trusted))
    first, last = history[0]["J"], history[-1]["J"]
    return not abs(truer - last) <= _SPURIOUS * abs(first - last)


def is_due(descent: Descent, iterations: int, finest: bool, tol: float) -> bool:
    struggling = iterations % _EVERY == 0 and descent.residual > _ABOVE
    return struggling or (finest and descent.residual <= tol)


@torch.no_grad()
def complaint(
    problem: Problem, descent: Descent, finest: bool, cap: Cap, cheap: dict[str, str]
) -> str:
    """What is wrong with the time step, or ''. It looks first with the keys `cheap`."""
    memory = descent.optimiser.memory
    scale = max(abs(descent.cost), abs(sphere.dot(memory["x"], memory["gradient"])))  # J may be 0
    allowed = problem.kind.step_error * (1 if finest else 10)

    def error(**keys: Any) -> float:
        truer = problem.replace(dt=problem.dt / 2, **keys)
        return float(cap.costs(truer, descent.control[None].to(truer.dtype))[0]) - descent.cost

    if problem.dtype == torch.float64 and cheap:
        with suppress(TorchmixError):  # round-off may cast doubt, which float64 then settles
            if abs(error(**cheap)) < allowed * scale / 2:
                return ""
    if (miss := error()) > allowed * scale:
        return f"The time step makes J look better than it is, by more than {allowed:.0e} of it"
    if finest and -miss > allowed * scale:
        return f"The time step makes J look worse than it is, by more than {allowed:.0e} of it"
    return ""
