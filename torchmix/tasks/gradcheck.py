"""`task=gradcheck`: the adjoint's gradient against differences of J."""

import logging
import math
import sys
import warnings
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from statistics import median
from typing import Any

import torch
from torch import Tensor

from torchmix.adjoint.monitor import Accuracy
from torchmix.analysis.accuracy import accurately, finite_cost
from torchmix.controls.base import with_energy
from torchmix.optim import sphere
from torchmix.physics import Physics
from torchmix.problem import Problem
from torchmix.processes import vectors
from torchmix.solver import consistency
from torchmix.storage.atomic import write_json
from torchmix.support.errors import TorchmixError
from torchmix.tasks import Summary, Task
from torchmix.tasks.load import Run
from torchmix.tasks.run import Job

log = logging.getLogger(__name__)
RECORD, CHECKED = "gradcheck.json", "gradcheck.npz"  # its figures, and its control
# Step n is 1e-2 / 4**n of the control's norm. Short ones pass between kinks and follow a violent
# flow; long ones lift the effect of a weak control above the round-off in J.
_TAYLOR, _SHORTER, _LONGER = range(5), range(5, 14), range(-1, -15, -1)
_EXACT, _CONSISTENT = 1e-5, 0.1  # relative errors that pass
_MARGIN = 10  # how far the true error of a difference may exceed its estimate
_SURE = 1e-3  # differences that agree less well than this may do so by chance, as in chaos


def _step(n: int) -> float:
    return 1e-2 / 4.0**n


@dataclass
class _Check:
    """The adjoint's slope along one direction, and the surest of the central differences.

    `uncertainty` is the relative error of that difference, as judged without the adjoint.
    """

    problem: Problem
    control: Tensor
    cost: float
    slope: float
    remainders: list[float]
    difference: float = 0.0
    uncertainty: float = math.inf

    @property
    def error(self) -> float:
        return abs(self.slope - self.difference) / (abs(self.difference) or 1.0)

    @property
    def passed(self) -> bool | None:
        """None if the differences cannot tell."""
        tolerance = _EXACT if self.problem.kind.gradient_is_exact else _CONSISTENT
        if self.error < tolerance and self.uncertainty < _MARGIN * _EXACT:
            return True
        wrong = self.error > tolerance + _MARGIN * self.uncertainty
        return False if wrong and self.uncertainty < _SURE else None

    @property
    def settled(self) -> bool:
        """Whether more steps would add nothing."""
        return min(self.uncertainty, self.error if self.passed else 1) < _EXACT / _MARGIN

    def consider(self, differences: dict[int, float]) -> None:
        """Take the one that its neighbours, and round-off, leave least in doubt.

        J is rounded, and so is the sum of a base flow of size 1 and a weak control.
        """
        size = math.sqrt(self.problem.space.energy)
        for n, value in differences.items():
            longer, shorter = (abs(differences.get(m, math.nan) - value) for m in (n - 1, n + 1))
            if value and math.isfinite(longer + shorter):
                scale = max(abs(self.cost / value) / _step(n), 1 / (size * min(_step(n), 1)))
                doubt = max(max(longer / 4, shorter) / abs(value), sys.float_info.epsilon * scale)
                if doubt < self.uncertainty:
                    self.difference, self.uncertainty = value, doubt


def _check(problem: Problem, start: Tensor, seed: int) -> _Check:
    def sized(field: Tensor) -> Tensor:
        largest = vectors.total(
            field.abs().amax()
        )  # the squares of a weak gradient would underflow
        return with_energy(field / largest, problem.space.energy) if largest else field

    control = sized(start).requires_grad_()
    problem, value = accurately(problem, partial(finite_cost, control), shorten=False)
    (gradient,) = torch.autograd.grad(value, control)
    # Noise alone can be nearly normal to the gradient, and a relative error then says little.
    direction = problem.random_control(seed + 1).detach() / 2 + sized(gradient)
    cost, slope = float(value.detach()), sphere.dot(gradient.flatten(), direction.flatten())
    check = _Check(problem, control.detach(), cost, slope, [])
    differences = {}
    for steps in (_TAYLOR, _SHORTER, _LONGER):
        for n in steps:
            if steps is not _TAYLOR and check.settled:
                return check
            h = _step(n)
            with torch.no_grad():
                ahead, behind = (
                    float(problem.evaluate(control + side * direction, accuracy=Accuracy()))
                    for side in (h, -h)
                )
            differences[n] = (ahead - behind) / (2 * h)
            extrapolated = {  # free of the error in h^2
                m: (16 * d - differences.get(m - 1, math.nan)) / 15 for m, d in differences.items()
            }
            check.consider(differences)
            check.consider(extrapolated)
            if steps is _TAYLOR:
                check.remainders.append(abs(ahead - cost - h * slope))
            elif steps is _LONGER and not math.isfinite(differences[n]):
                break
    return check


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _report(check: _Check, exact: bool) -> dict[str, Any]:
    """Log the Taylor test and the comparison, and return their figures."""
    steps, remainders = [_step(n) for n in _TAYLOR], check.remainders
    orders = [math.log(a / b, 4) if 0 < a * b < math.inf else 0.0 for a, b in pairwise(remainders)]
    lines = ["      step   Taylor remainder   order"]
    for h, remainder, order in zip(steps, remainders, [None, *orders], strict=True):
        lines.append(f"{h:10.2e}   {remainder:16.3e}   {'' if order is None else f'{order:5.2f}'}")
    lines.append(
        f"Adjoint {check.slope:.9e}, central difference {check.difference:.9e} (good to "
        f"{check.uncertainty:.0e}): relative error {check.error:.1e}."
    )
    lines.append(
        "This scheme's gradient is exact, so the order is 2 until round-off or a kink in J."
        if exact
        else "This scheme's gradient is consistent, not exact: it integrates the continuous "
        "adjoint equations. The order falls to 1 at small steps, and the error shrinks as ny and "
        "dt are refined."
    )
    log.info("\n".join(lines))
    return (
        {"J": check.cost, "adjoint": check.slope, "difference": check.difference}
        | {"relative_error": check.error, "uncertainty": _finite(check.uncertainty)}
        | {"steps": steps, "remainders": list(map(_finite, remainders)), "order": median(orders)}
        | {"exact": exact, "passed": check.passed}
    )


def run(job: Job) -> Summary:
    """Check the gradient along a random direction, in float64. It raises unless that passes."""
    problem, (init, *_) = job.read_init(job.pose(gradient=True))
    if job.settings.dtype != "float64" and "dtype" in job.command.chosen:
        consistency.warn_of_unused(job.given, {"dtype": "task=gradcheck"})
    job.begin(problem)
    problem, seed = problem.replace(dtype="float64"), job.settings.seed
    start = (problem.random_control(seed) if init is None else init.double()).detach()
    exact, path = problem.kind.gradient_is_exact, job.folder / RECORD
    check, where = _check(problem, start, seed), ""
    record = _report(check, exact) | job.provenance(check.problem, dtype="float64")
    check.problem.space.write(job.folder / CHECKED, check.control)
    usual = problem.replace(k0=Physics().k0, forcing_rms=None, **problem.grid.sizes)
    if check.passed is None and usual.space.energy != problem.space.energy:
        warnings.warn(
            "Round-off or roughness in J hides the gradient for a control of this size, so it is "
            "not checked there. It is checked at the default k0 or forcing_rms instead.",
            stacklevel=2,
        )
        check, where = _check(usual, start, seed), " at the default size only"
        record["at_default_size"] = _report(check, exact)
    write_json(path, record)
    if check.passed is None:
        raise TorchmixError(
            "The gradient cannot be checked: round-off or roughness leaves the differences of J "
            f"in doubt by {min(check.uncertainty, 1):.0e}. Is the objective smooth, in float64 and "
            "free of a large constant, and does it depend on the control?"
        )
    if not check.passed:
        remedy = "check the objective's backward pass." if exact else "raise ny and lower dt."
        raise TorchmixError(f"The gradient is off by {check.error:.1e}: {remedy}")
    log.info("Passed%s. The figures above are in %s", where, path)
    return record


class CheckRun(Run):
    """A finished run of `task=gradcheck`, with the control at which the gradient was checked."""

    _table = None

    def _replay(self, problem: Problem) -> tuple[Problem, Tensor]:
        return problem, problem.load_control(self.folder / CHECKED).detach()


TASK = Task(
    run=run,
    result="relative_error",
    opened_as=CheckRun,
    record=RECORD,
    resumes=False,
    divisible=True,
)
