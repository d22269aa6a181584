"""The test behind `certify=true`: is a converged control a local optimum, or a saddle point?

The *curvature* is the lowest eigenvalue of the Hessian of the cost on the sphere of controls, over
the size of the Lagrange multiplier. It is positive at a local optimum. Where it is negative, the
search steps along the eigenvector and descends again. docs/search-method.md has more.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmix.adjoint.sweeps import StepCallback
from torchmix.dal.cap import Cap
from torchmix.dal.descent import Descent
from torchmix.dal.ladder import Ladder, Level, moved
from torchmix.optim.sphere import FLAT, Curvature, lowest_curvature, rotate
from torchmix.problem import Problem
from torchmix.processes.vectors import dot, norm
from torchmix.schemes.base import TwiceDifferentiable
from torchmix.support.errors import InputError

log = logging.getLogger(__name__)
_NEWTON = 0.1  # the longest Newton step to the optimum, in radians, at which it counts as reached
_LEAST_TOL = {torch.float32: 1e-6, torch.float64: 1e-8}
_ANGLES = (0.0125, 0.025, 0.05, 0.1, 0.2, 0.4, 0.8)  # radians: trial steps away from a saddle point
_SYMMETRIC = 0.02  # how closely the gradient must follow a shift, for that to be a symmetry
_ROUNDS = 12  # the most measurements of the curvature in one stage


def check(problem: Problem) -> None:
    """Raise `InputError` if the problem lacks the second derivatives that `certify=true` needs."""
    if not issubclass(problem.kind, TwiceDifferentiable):
        raise InputError("certify=true needs second derivatives: use scheme=spectral.")
    if problem.objective.name == "background":
        raise InputError(
            "certify=true needs second derivatives, which objective=background lacks at the kinks "
            "of a sorted density: drop certify."
        )


@dataclass
class Certificate:
    """The progress of the test that a control is a local optimum, and not a saddle point.

    Attributes:
        curvature: the lowest eigenvalue of the Hessian on the sphere, over the size of the Lagrange
            multiplier, as last measured; None before that.
        softest: the eigenvector of that eigenvalue, shaped like the control.
        level: the grid and periodic cell of that measurement, as the tuple of a `Level`.
        rounds: the number of measurements in this stage of the search.
        settled: whether this stage needs no more measurements.
        holds: whether the last measurement showed a local optimum.
    """

    curvature: float | None = None
    softest: Tensor | None = None
    level: tuple[int, ...] = ()
    rounds: int = 0
    settled: bool = False
    holds: bool = False

    def reopen(self) -> None:
        """Reset the saddle-point test, but keep the Hessian's last eigenpair as a first guess."""
        self.rounds, self.settled, self.holds = 0, False, False

    def is_due(self, descent: Descent, ladder: Ladder) -> bool:
        """Whether the Hessian's lowest eigenvalue is still to be measured on the present grid.

        Only two grids are tested: the coarsest trusted one, where it is cheap to leave a saddle
        point, and the user's own, which gives the verdict.
        """
        return not self.settled and descent.level.grid_index in (0, ladder.top)

    def tol(self, problem: Problem, tol: float) -> float:
        """The tolerance on the residual r, tightened where the optimum has a low curvature.

        At r = (curvature / 10)^2, Newton's step to the optimum is at most 0.1 radians. The
        tolerance is not tightened beyond what the problem's precision allows.
        """
        if self.curvature is None:
            return tol
        return min(tol, max((_NEWTON * self.curvature) ** 2, _LEAST_TOL[problem.dtype]))

    def examine(
        self, ladder: Ladder, descent: Descent, cap: Cap, tol: float, spent: bool, see: StepCallback
    ) -> int:
        """Measure the curvature at a converged control, and step away if it is a saddle point.

        Args:
            ladder: the problem on each grid of the search.
            descent: the control and its optimiser, which a step away changes in place.
            cap: adds the penalty for `max_power` to the cost.
            tol: the stage's tolerance on the residual r.
            spent: whether the stage has used all its iterations, so that this verdict is final.
            see: called with the step number and the state during the forward solve.

        Returns:
            The number of Hessian-vector products taken.
        """
        problem, control = ladder[descent.level], descent.control
        log.info(
            "Measuring the curvature of J, to rule out a saddle point, on %s modes.", problem.grid
        )
        found = self._measure(ladder, descent, cap, see)
        self.curvature, self.level = found.value, tuple(descent.level)
        self.softest, self.rounds = found.direction.view_as(control), self.rounds + 1
        near = descent.optimiser.stalled or descent.residual <= 4 * self.tol(problem, tol)
        self.holds = near and found.value - found.error > -2 * FLAT
        self.settled = self.holds or spent or self.rounds >= _ROUNDS
        if found.value < -FLAT and not self.settled:
            log.info(
                "This is a saddle point (curvature %.3g): moving downhill from it.", found.value
            )
            _step_off(lambda trial: cap.costs(problem, trial)[0], descent, found.direction)
        return found.products

    def _measure(self, ladder: Ladder, descent: Descent, cap: Cap, see: StepCallback) -> Curvature:
        """Compute the lowest eigenpair of the cost's Hessian on the sphere of allowed controls.

        Translations of the control along x or z that leave J unchanged are excluded, since their
        eigenvalue is zero.
        """
        problem, control, optimiser = ladder[descent.level], descent.control, descent.optimiser
        space, x = problem.space, optimiser.memory["x"]
        with torch.enable_grad():
            leaf = control[None].detach().requires_grad_()
            cost = cap.costs(problem, leaf, see)[0]
            (gradient,) = torch.autograd.grad(cost.sum(), leaf, create_graph=True)

        def product(vector: Tensor) -> Tensor:
            seed = vector.view_as(leaf)
            return torch.autograd.grad(gradient, leaf, seed, retain_graph=True)[0].flatten()

        def without_padding(vector: Tensor) -> Tensor:
            return space.without_padding(vector.view_as(control)).flatten()

        # J is the same for every shift if, and only if, a shift carries its gradient along.
        shifts = zip(space.shifts(control), space.shifts(gradient.detach()[0]), strict=True)
        symmetries = [
            along.flatten()
            for along, carried in shifts
            if norm(product(along) - carried.flatten()) <= _SYMMETRIC * norm(carried.flatten())
        ]
        starts = [space.noise(self.rounds)]
        if self.softest is not None:
            starts.append(moved(self.softest, ladder[Level(*self.level)], problem))
        return lowest_curvature(
            product,
            x,
            gradient.detach().flatten(),
            [without_padding(start) for start in reversed(starts)],
            scale=abs(dot(x, optimiser.memory["gradient"])) / dot(x, x),
            symmetries=symmetries,
            precondition=lambda vector: without_padding(optimiser.precondition(vector)),
        )


@torch.no_grad()
def _step_off(cost: Callable[[Tensor], Tensor], descent: Descent, direction: Tensor) -> None:
    """Leave a saddle point: try angles along `direction` and against it, and take the best.

    The trial points lie on a great circle. The control stays where it is if none lowers the cost.
    """
    best, least, x = None, descent.cost, descent.optimiser.memory["x"]
    for side in (direction, -direction):
        for angle in _ANGLES:
            trial = rotate(x, side, angle)[0].view_as(descent.control)
            if (value := float(cost(trial[None]))) < least:
                best, least = trial, value
            elif angle > 0.1 and not value < descent.cost:
                break
    if best is not None:
        descent.control.copy_(best)
        descent.optimiser.restart(keep=("pairs",))
