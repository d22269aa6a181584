"""What a search returns."""

import warnings
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchmix.dal import catalogue
from torchmix.dal.loop import Loop
from torchmix.problem import Problem


@dataclass(frozen=True)
class Result:
    """The outcome of a search. `J` and `residual` are those of `control` on `problem`.

    Attributes:
        problem: the one given, unless its time step had to be shortened.
        history: `Iteration.values` of each iteration.
        optima: the distinct optima that a global search met, best first.
        multiplier: with `max_power`, how much better J would be for each further unit of power.
            It is None unless the search converged.
        curvature: with `certify`, the lowest on the sphere, apart from symmetries, over the
            Lagrange multiplier. It is positive at a true optimum, and None if the search stopped.
    """

    control: Tensor = field(repr=False)
    J: float
    residual: float
    converged: bool
    iterations: int
    gradients: int
    dominant_wavenumber: int
    problem: Problem
    history: list[dict[str, float]] = field(repr=False)
    optima: list[catalogue.Optimum] = field(repr=False)
    multiplier: float | None = None
    curvature: float | None = None


def conclude(loop: Loop) -> Result:
    """The result of a loop that has stopped. Warns if it stopped short of `tol`."""
    best, options = loop.best(), loop.options
    problem, converged = loop.ladder[best.level], best.residual <= options.tol
    if not converged:
        if not best.optimiser.stalled:
            why = f"max_iters={options.max_iters} was reached; resume with a larger one"
        elif problem.kind.gradient_is_exact:
            why = "the line search stalled: no step lowers J; loosen tol, or try a shorter dt"
        else:
            why = (
                "the line search stalled on gradient error, as this scheme's gradient is "
                "consistent but not exact; raise ny and lower dt, or loosen tol"
            )
        warnings.warn(
            f"Not converged: r = {best.residual:.2e} is above tol={options.tol:g}, because {why}.",
            stacklevel=3,
        )
    curvature = loop.curvature(best)
    if (
        options.certify
        and converged
        and not (converged := curvature is not None and loop.certificate.holds)
    ):
        why = (
            f"the search stopped first; resume with max_iters above {options.max_iters}"
            if curvature is None
            else f"the curvature is {curvature:.2g}, and no step that lowers J ends its doubt"
        )
        warnings.warn(f"Not certified: {why}.", stacklevel=3)
    cost, multiplier = loop.sign * best.cost, None
    if problem.space.is_forcing and (cap := problem.physics.max_power):
        with torch.no_grad():
            cost, power = problem.evaluate(best.control[None], power=True)[:, 0].tolist()
        if converged:
            multiplier = max(0.0, loop.cap.price + loop.cap.stiffness * (power / cap - 1)) / cap
    return Result(
        control=best.control.clone().requires_grad_(),
        J=cost,
        multiplier=multiplier,
        curvature=curvature,
        residual=best.residual,
        converged=converged,
        iterations=max(0, len(loop.history) - 1),
        gradients=loop.gradients,
        dominant_wavenumber=problem.space.summary(best.control)["dominant_wavenumber"],
        problem=problem,
        history=loop.history,
        optima=catalogue.optima([best, *loop.found], loop.ladder)
        if options.search == "global"
        else [],
    )
