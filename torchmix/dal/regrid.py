"""The same problem, and the same field, on a finer or a rougher grid."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchmix.analysis.accuracy import accurately, finite_cost
from torchmix.problem import Problem
from torchmix.schemes import resolution
from torchmix.support.errors import DivergenceError

_ROUGH = 0.6  # of the modes along each axis
_FEWEST = 12, 16  # modes along the walls of a cell, and across: they hold a streak and its waves
_WORTHWHILE = 0.4  # of the points


def moved(control: Tensor, source: Problem, target: Problem) -> Tensor:
    return target.space.transfer(control[None], source.space)[0]


def _scaled(problem: Problem, factor: float) -> dict[str, int]:
    """`factor` times the modes along each axis. It never goes down below the fewest."""
    sizes, fewest = problem.grid.sizes, resolution.per_axis(problem.cell, *_FEWEST)
    least = {key: min(size, fewest[key]) for key, size in sizes.items()}
    even = resolution.per_axis(problem.cell, 2, 2)
    return resolution.scaled(sizes, factor, multiple=even, least=least)


def finer(problem: Problem, factor: float) -> Problem:
    """The problem with `factor` times the modes along each axis, and a step to suit."""
    return problem.replace(**_scaled(problem, factor), dt=1 / math.ceil(factor / problem.dt))


def rougher(problem: Problem, **keys: Any) -> Problem | None:
    """A much cheaper stand-in for a 3D problem, if it has one. `keys` change it further."""
    sizes, own = _scaled(problem, _ROUGH), problem.grid.sizes
    if "nz" not in own or math.prod(sizes.values()) > _WORTHWHILE * math.prod(own.values()):
        return None
    return problem.replace(**sizes, **keys)


@torch.no_grad()
def cost_of(problem: Problem, control: Tensor) -> float:
    """J, with a shorter step if need be; NaN if the flow blows up even so."""
    try:
        return float(accurately(problem, partial(finite_cost, control))[1])
    except DivergenceError:
        return math.nan
