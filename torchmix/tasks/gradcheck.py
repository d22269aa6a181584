"""`task=gradcheck`: the adjoint's gradient against differences of J."""

import logging
import math
from itertools import pairwise
from statistics import median

import torch

from torchmix.controls.base import with_energy
from torchmix.io.atomic import write_json
from torchmix.optim import sphere
from torchmix.support import team
from torchmix.support.errors import TorchmixError
from torchmix.tasks.run import Job

log = logging.getLogger(__name__)
_STEPS = [1e-2 / 4**n for n in range(5)]  # in units of the control's norm
_EXACT, _CONSISTENT = 1e-5, 0.1  # relative errors that pass


def run(job: Job) -> float:
    """Returns the relative error of the gradient along a random direction."""
    problem, seed = job.problem.replace(dtype="float64"), job.settings.seed
    start = problem.random_control(seed) if job.init is None else job.init.double()
    control = with_energy(start.detach(), problem.space.energy).requires_grad_()
    cost = problem(control)
    (gradient,) = torch.autograd.grad(cost, control)
    with torch.no_grad():
        # Noise alone can be nearly normal to the gradient, and a relative error then says little.
        direction = problem.random_control(seed + 1) / 2
        if team.anyone(gradient):
            direction += with_energy(gradient, problem.space.energy)
        slope = sphere.dot(gradient.flatten(), direction.flatten())
        ahead = [float(problem(control + h * direction) - cost) for h in _STEPS]
        behind = float(problem(control - _STEPS[-1] * direction) - cost)
    remainders = [abs(change - h * slope) for h, change in zip(_STEPS, ahead, strict=True)]
    orders = [math.log(a / b, 4) if a and b else 0.0 for a, b in pairwise(remainders)]
    difference = (ahead[-1] - behind) / (2 * _STEPS[-1])
    error = abs(slope - difference) / (abs(difference) or 1.0)
    exact = problem.kind.gradient_is_exact
    passed = error < (_EXACT if exact else _CONSISTENT)

    lines = ["      step   Taylor remainder   order"]
    for h, remainder, order in zip(_STEPS, remainders, [None, *orders], strict=True):
        lines.append(f"{h:10.2e}   {remainder:16.3e}   {'' if order is None else f'{order:5.2f}'}")
    lines.append(
        f"Adjoint {slope:.9e}, central difference {difference:.9e}: relative error {error:.1e}."
    )
    lines.append(
        "This scheme's gradient is exact, so the order is 2 until round-off."
        if exact
        else "This scheme's gradient is consistent, not exact: it integrates the continuous "
        "adjoint equations. The order falls to 1 at small steps, and the error shrinks as ny and "
        "dt are refined."
    )
    log.info("\n".join(lines))
    write_json(
        job.folder / "gradcheck.json",
        {
            "J": float(cost.detach()),
            "adjoint": slope,
            "difference": difference,
            "relative_error": error,
        }
        | {"steps": _STEPS, "remainders": remainders, "order": median(orders)}
        | {"exact": exact, "passed": passed},
    )
    if not passed:
        remedy = "is the objective smooth?" if exact else "raise ny and lower dt."
        raise TorchmixError(f"The gradient is off by {error:.1e}: {remedy}")
    log.info("Passed. The figures above are in %s", job.folder / "gradcheck.json")
    return error
