"""`task=gradcheck`: check the adjoint gradient against finite differences of J.

Along one direction d from a control c, it makes two tests. The Taylor test prints the remainder
|J(c + h d) - J(c) - h grad J . d|, which falls as h^2 if the gradient is exact. The verdict comes
from comparing grad J . d with the most reliable of the central differences at many steps h.
"""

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
RECORD, CHECKED = "gradcheck.json", "gradcheck.npz"  # the results, and the control that was used
# The numbers n of the steps to try; step n is 1e-2 / 4**n of the control's norm. Short steps avoid
# kinks in J, and stay linear in a sensitive flow. Long ones raise the effect of a weak control
# above the round-off in J.
_TAYLOR, _SHORTER, _LONGER = range(5), range(5, 14), range(-1, -15, -1)
_EXACT, _CONSISTENT = 1e-5, 0.1  # the relative errors allowed to exact and inexact gradients
_MARGIN = 10  # the factor by which the true error of a difference may exceed its estimate
_SURE = 1e-3  # differences that agree less well than this may do so by chance, as in chaos


def _step(n: int) -> float:
    """Return the `n`th finite-difference step, 0.01 / 4^n, as a fraction of the control's norm."""
    return 1e-2 / 4.0**n


@dataclass
class _Check:
    """A comparison of the adjoint's directional derivative of J with a finite difference.

    Attributes:
        problem: the problem that was solved, with its time step shortened if that was needed.
        control: the control at which the gradient was taken.
        cost: J at that control.
        slope: the directional derivative according to the adjoint.
        remainders: |J(c + h d) - J(c) - h slope| at each step h of the Taylor test.
        difference: the most reliable central difference found so far.
        uncertainty: the relative error of `difference`, estimated without using the adjoint.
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
        """The relative discrepancy between the adjoint's derivative and the finite difference."""
        return abs(self.slope - self.difference) / (abs(self.difference) or 1.0)

    @property
    def passed(self) -> bool | None:
        """Whether the gradient is right, or None if the finite differences are too uncertain."""
        tolerance = _EXACT if self.problem.kind.gradient_is_exact else _CONSISTENT
        if self.error < tolerance and self.uncertainty < _MARGIN * _EXACT:
            return True
        wrong = self.error > tolerance + _MARGIN * self.uncertainty
        return False if wrong and self.uncertainty < _SURE else None

    @property
    def settled(self) -> bool:
        """Whether the comparison is precise enough that no more step sizes need be tried."""
        return min(self.uncertainty, self.error if self.passed else 1) < _EXACT / _MARGIN

    def consider(self, differences: dict[int, float]) -> None:
        """Keep the most reliable of these central differences, if it beats the best so far.

        `differences` maps each step's number to its difference. One is judged by how well it agrees
        with those at the neighbouring steps, and by round-off: both J and the sum of a base flow of
        size 1 with a weak control are rounded.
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
    """Compare the adjoint gradient with central differences of J, at the control `start`.

    `start` is first rescaled to the problem's energy. The direction is the gradient plus noise
    drawn from `seed`. After the Taylor test's steps, shorter and then longer ones are tried until
    the comparison is precise enough.
    """

    def sized(field: Tensor) -> Tensor:
        """Rescale `field` to the energy of the problem's controls, unless it is zero."""
        # Divide by the largest entry first, or the squares of a weak gradient would underflow.
        largest = vectors.total(field.abs().amax())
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
            extrapolated = {  # Richardson extrapolation removes the error in h^2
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
    """Return `value`, or None in place of an infinity or NaN, which JSON cannot hold."""
    return value if math.isfinite(value) else None


def _report(check: _Check, exact: bool) -> dict[str, Any]:
    """Print a gradient check's Taylor test and comparison, and return their numbers for JSON.

    `exact` says whether the scheme's gradient is that of the discrete J.
    """
    steps, remainders = [_step(n) for n in _TAYLOR], check.remainders
    orders = [math.log(a / b, 4) if 0 < a * b < math.inf else 0.0 for a, b in pairwise(remainders)]
    lines = ["      step   Taylor remainder   order"]
    for h, remainder, order in zip(steps, remainders, [None, *orders], strict=True):
        lines.append(f"{h:10.2e}   {remainder:16.3e}   {'' if order is None else f'{order:5.2f}'}")
    lines.append(
        f"Derivative of J along one direction: {check.slope:.9e} by the adjoint, "
        f"{check.difference:.9e} by central differences.\nThe relative error is {check.error:.1e}, "
        f"and the relative uncertainty of the differences is {check.uncertainty:.0e}."
    )
    lines.append(
        "This scheme's gradient is exact, so the remainder should fall as the step squared (order "
        "2), until round-off or a kink in J stops it."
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
    """Check the gradient along one direction, in float64, and write gradcheck.json.

    If a control of the given size leaves the check undecided, it is repeated at the default size.
    It raises `TorchmixError` unless the check passes.
    """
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
    log.info("Passed%s. These numbers are saved in %s", where, path)
    return record


class CheckRun(Run):
    """A finished run of `task=gradcheck`, with the control at which the gradient was checked."""

    _table = None

    def _replay(self, problem: Problem) -> tuple[Problem, Tensor]:
        """Return the problem, and the control at which its gradient was checked."""
        return problem, problem.load_control(self.folder / CHECKED).detach()


TASK = Task(
    run=run,
    result="relative_error",
    opened_as=CheckRun,
    record=RECORD,
    resumes=False,
    divisible=True,
)
