"""`optimise`, and what it returns."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmix import control as controls
from torchmix import resolution
from torchmix.dal import catalogue
from torchmix.dal.loop import Iteration, Loop
from torchmix.dal.options import Options
from torchmix.errors import InputError
from torchmix.problem import Problem


@dataclass(frozen=True)
class Result:
    """The outcome of a search. `J` and `residual` are those of `control` on `problem`.

    Attributes:
        problem: the one given, unless its time step had to be shortened.
        history: `Iteration.values` of each iteration.
        optima: the distinct optima that a global search met, best first.
    """

    control: Tensor
    J: float
    residual: float
    converged: bool
    iterations: int
    gradients: int
    dominant_wavenumber: int
    problem: Problem
    history: list[dict[str, float]]
    optima: list[catalogue.Optimum]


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
    return Result(
        control=best.control.clone().requires_grad_(),
        J=loop.sign * best.cost,
        residual=best.residual,
        converged=converged,
        iterations=max(0, len(loop.history) - 1),
        gradients=loop.gradients,
        dominant_wavenumber=controls.dominant_wavenumber(problem.scheme, best.control),
        problem=problem,
        history=loop.history,
        optima=catalogue.optima([best, *loop.found], loop.ladder)
        if options.search == "global"
        else [],
    )


def optimise(
    problem: Problem,
    *,
    init: Tensor | NDArray[Any] | None = None,
    callback: Callable[[Iteration], None] | None = None,
    **options: Any,
) -> Result:
    """Find the initial velocity of energy k0 that is best for `problem`.

    Args:
        init: one control to start from, rescaled to k0. Without one, the start is seeded noise.
        callback: called with each `Iteration`.
        **options: `optimiser` ("lbfgs", "cg", "adam", "sgd"), `tol` (on the residual r),
            `max_iters`, `seed`, `search` ("local", "global"), and `starts`, the number of seeds
            that a local search tries on its coarsest grid.
    """
    checked = Options.from_keywords(options)
    with torch.inference_mode(False):  # the search needs gradients, whatever the caller's mode
        start = None if init is None else problem.scheme.cast(problem.as_single(init)[0].detach())
        if start is not None and not 0 < controls.energy(start) < math.inf:
            raise InputError("init is zero, NaN or infinite, so it cannot be rescaled to k0.")
        loop = Loop(problem, checked, start)
        for iteration in loop.run():
            if callback:
                callback(iteration)
        result = conclude(loop)
        _check_resolution(result.problem, result.control)
    return result


@torch.no_grad()
def _check_resolution(problem: Problem, control: Tensor) -> None:
    tails = []

    def observe(step: int, state: Tensor) -> None:
        if step and (problem.steps - step) % max(1, problem.steps // 10) == 0:
            tails.append(resolution.spectral_tails(problem.scheme, state))

    problem.evaluate(control[None], observe)
    resolution.warn_if_unresolved(problem.grid, torch.stack(tails).amax(0))
