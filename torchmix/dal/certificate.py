"""Telling a true optimum from a saddle, and stepping off a saddle. docs/search.md explains."""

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
_NEWTON = 0.1  # radians: how far the optimum may be, by Newton's step along the softest direction
_LEAST_TOL = {torch.float32: 1e-6, torch.float64: 1e-8}
_ANGLES = (0.0125, 0.025, 0.05, 0.1, 0.2, 0.4, 0.8)
_SYMMETRIC = 0.02  # how closely the gradient must follow a shift, for that to be a symmetry
_ROUNDS = 12  # measurements in one stage


def check(problem: Problem) -> None:
    if not issubclass(problem.kind, TwiceDifferentiable):
        raise InputError("certify=true needs second derivatives: use scheme=spectral.")
    if problem.objective.name == "background":
        raise InputError(
            "certify=true needs second derivatives, which objective=background lacks at the kinks "
            "of a sorted density: drop certify."
        )


@dataclass
class Certificate:
    """What the last measurement found.

    Attributes:
        curvature: the lowest, at a point on `level`; and `softest`, its direction.
        rounds: the measurements in this stage.
        settled: whether the stage is over. `holds` if it ended at a true optimum.
    """

    curvature: float | None = None
    softest: Tensor | None = None
    level: tuple[int, ...] = ()
    rounds: int = 0
    settled: bool = False
    holds: bool = False

    def reopen(self) -> None:
        self.rounds, self.settled, self.holds = 0, False, False

    def is_due(self, descent: Descent, ladder: Ladder) -> bool:
        """Saddles are left on the coarsest grid, and the finest has the last word."""
        return not self.settled and descent.level.rung in (0, ladder.top)

    def tol(self, problem: Problem, tol: float) -> float:
        """The r at which the optimum is near, given how soft it is."""
        if self.curvature is None:
            return tol
        return min(tol, max((_NEWTON * self.curvature) ** 2, _LEAST_TOL[problem.dtype]))

    def examine(
        self, ladder: Ladder, descent: Descent, cap: Cap, tol: float, spent: bool, see: StepCallback
    ) -> int:
        """Measure a descent that has stopped, and step off a saddle. Returns the products taken.

        It is `spent` if it may take no more iterations.
        """
        problem, control = ladder[descent.level], descent.control
        log.info("Measuring the curvature, on %s modes.", problem.grid)
        found = self._measure(ladder, descent, cap, see)
        self.curvature, self.level = found.value, tuple(descent.level)
        self.softest, self.rounds = found.direction.view_as(control), self.rounds + 1
        near = descent.optimiser.stalled or descent.residual <= 4 * self.tol(problem, tol)
        self.holds = near and found.value - found.error > -2 * FLAT
        self.settled = self.holds or spent or self.rounds >= _ROUNDS
        if found.value < -FLAT and not self.settled:
            log.info("It is a saddle, of curvature %.3g: stepping off.", found.value)
            _step_off(lambda trial: cap.costs(problem, trial)[0], descent, found.direction)
        return found.products

    def _measure(self, ladder: Ladder, descent: Descent, cap: Cap, see: StepCallback) -> Curvature:
        problem, control, optimiser = ladder[descent.level], descent.control, descent.optimiser
        space, x = problem.space, optimiser.memory["x"]
        with torch.enable_grad():
            leaf = control[None].detach().requires_grad_()
            cost = cap.costs(problem, leaf, see)[0]
            (gradient,) = torch.autograd.grad(cost.sum(), leaf, create_graph=True)

        def product(vector: Tensor) -> Tensor:
            seed = vector.view_as(leaf)
            return torch.autograd.grad(gradient, leaf, seed, retain_graph=True)[0].flatten()

        def acting(vector: Tensor) -> Tensor:
            return space.acting(vector.view_as(control)).flatten()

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
            [acting(start) for start in reversed(starts)],
            scale=abs(dot(x, optimiser.memory["gradient"])) / dot(x, x),
            symmetries=symmetries,
            precondition=lambda vector: acting(optimiser.precondition(vector)),
        )


@torch.no_grad()
def _step_off(cost: Callable[[Tensor], Tensor], descent: Descent, direction: Tensor) -> None:
    """Go to the lowest of some points along a great circle, if any is lower."""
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
