"""When a search must leave its time step, or the grid of its sketch.

A descent can gain by exciting the step's own instability, short of a blow-up. It can also be
held back by it, if the better controls are those that blow up.
"""

from torch import Tensor

from torchmix.adjoint.monitor import STEP_LIMIT, Accuracy
from torchmix.controls.searched import energy
from torchmix.dal.descent import Descent
from torchmix.dal.ladder import SKETCH, Ladder
from torchmix.dal.regrid import moved
from torchmix.problem import Problem

_EVERY = 20  # iterations
_NEAR = 0.05  # radians on the sphere
_SPURIOUS = 0.05  # of a sketch's gain
_COARSE = 10  # how many times larger an error of the step may be on a coarse grid


def is_cornered(problem: Problem, descent: Descent, trial: Tensor) -> bool:
    """Whether a trial whose flow blew up is so near to `descent` that the step bars its way."""
    if not descent.started or problem.solver.retries <= 0:
        return False
    return energy(trial - descent.control) < _NEAR**2 * problem.space.energy


def needs_shorter_step(ladder: Ladder, descent: Descent, step_error: float) -> bool:
    """Whether a descent's step errs by more than its grid allows, and may be halved."""
    rung, retries = descent.level.rung, ladder[descent.level].solver.retries
    allowed = STEP_LIMIT * (1 if rung == ladder.top else _COARSE)
    return rung != SKETCH and retries > 0 and step_error > allowed


def misleads(ladder: Ladder, sketch: Descent, history: list[dict[str, float]]) -> bool:
    """Whether the next grid disowns much of what the sketch has gained. It seldom looks."""
    if len(history) % _EVERY and len(history) != _EVERY // 2:
        return False
    rough, trusted = ladder[sketch.level], ladder[sketch.level._replace(rung=0)]
    control = moved(sketch.control, rough, trusted)[None]
    truer = float(trusted.evaluate(control, accuracy=Accuracy()).detach())
    first, last = history[0]["J"], history[-1]["J"]
    return not abs(truer - last) <= _SPURIOUS * abs(first - last)
