"""The policy for a time step that proves too long: halve it, unless the user chose it."""

import warnings
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchmix.support import team
from torchmix.support.errors import DivergenceError

if TYPE_CHECKING:
    from torchmix.problem import Problem

RETRIES = 3


def blew_up(state: Tensor) -> bool:
    """Whether its energy is no longer a number."""
    return not team.finite(state.square().sum())


def allowed(problem: "Problem") -> bool:
    return problem._retries > 0


def halved(problem: "Problem", times: int) -> "Problem":
    if not times:
        return problem
    shorter = problem.replace(dt=problem.grid.dt / 2**times)
    shorter._retries = problem._retries - times
    return shorter


def after_blow_up(problem: "Problem", error: DivergenceError) -> "Problem":
    if not allowed(problem):
        raise error
    when = str(error).split(". ")[0]
    warnings.warn(f"{when}; trying again with dt = {problem.grid.dt / 2:.3g}.", stacklevel=3)
    return halved(problem, 1)


def after_error(problem: "Problem", complaint: str, dt: float) -> "Problem | None":
    """The problem to try when a step of `dt` was inaccurate; or None, and a warning."""
    error = DivergenceError(f"{complaint}. Try dt={dt / 2:.3g}.")
    if allowed(problem):
        return after_blow_up(problem, error)
    warnings.warn(str(error), stacklevel=3)
    return None


@torch.no_grad()
def try_step(problem: "Problem") -> None:
    if problem.dt > problem.kind.stable_step(problem.physics, *problem.grid.sizes.values()):
        problem(problem.random_control())
