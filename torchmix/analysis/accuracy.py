"""Repeating a solve with a shorter time step, until its estimated error is acceptable."""

from collections.abc import Callable
from typing import TypeVar

from torch import Tensor

from torchmix.adjoint.monitor import Accuracy
from torchmix.problem import Problem
from torchmix.support.errors import DivergenceError

Outcome = TypeVar("Outcome")
TOO_LONG = "The time step is too long for this flow"


def accurately(
    problem: Problem, solve: Callable[[Problem, Accuracy], Outcome], shorten: bool = True
) -> tuple[Problem, Outcome]:
    """Call `solve(problem, accuracy)`, and again with a shorter time step if that is needed.

    `solve` must fill the `Accuracy` that it is given. A default step is halved if the flow blows up
    or, with `shorten`, if the step is inaccurate; a step that the user gave never is. Any fault of
    the step or the grid that remains gets a warning. Returns the problem with the accepted step,
    and what `solve` returned for it.
    """
    while True:
        try:
            outcome = solve(problem, accuracy := Accuracy())
        except DivergenceError as error:
            problem = problem.with_shorter_step(error)
            continue
        halvings = min(accuracy.halvings, problem.solver.retries) if shorten else 0
        if halvings <= 0:
            problem.solver.warn(accuracy)
            return problem, outcome
        problem = problem.with_shorter_step(DivergenceError(TOO_LONG), halvings)


def finite_cost(control: Tensor, problem: Problem, accuracy: Accuracy) -> Tensor:
    """The objective J of one control; raises `DivergenceError` if J is not finite.

    With `control` bound, it serves as the `solve` of `accurately`.
    """
    value = problem.evaluate(batch := control[None], accuracy=accuracy)[0]
    if not value.isfinite():
        raise problem.divergence(batch)
    return value
