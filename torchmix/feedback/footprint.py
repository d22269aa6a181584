"""The memory that training and scoring a policy need, so that too large a count is refused."""

import math
from typing import Any

from torchmix.feedback.episodes import Episodes
from torchmix.problem import Problem
from torchmix.support import memory

FINER = 4 / 3  # the factor by which scoring refines the grid, along each axis
_STATES = 50  # that a time step holds at once, for each flow
_WEIGHT_COPIES = 8  # the weights, their gradient, Adam's two means, and the kernel with its FFT


def advancing_bytes(problem: Problem) -> int:
    """About the memory that a time step holds at once for one flow."""
    return _STATES * problem.kind.sizes(problem.setup).state


def check_memory(keys: Any, episodes: Episodes) -> None:
    """Raise if the default policy, an update or the scoring cannot fit. `keys` is a `Feedback`.

    The estimates are low rather than high, so that a job that would fit is not refused.
    """
    problem, grid = episodes.problem, episodes.problem.grid.sizes
    state, size = problem.kind.sizes(problem.setup).state, problem.dtype.itemsize
    readings, actuators = math.prod(episodes.readings), math.prod(episodes.commands[1:])
    counts = ["sensors", "actuators", *["sensors_z", "actuators_z"] * problem.lattice.spanwise]

    def check(what: str, nbytes: float, *names: str) -> None:
        values = {name: getattr(keys, name) for name in (*names, *counts)}
        memory.check_fits(what, nbytes, values | grid)

    width = keys.policy_width if keys.policy == "shared" else 0
    inputs = episodes.readings[0] * math.prod(
        map(max, episodes.readings[1:], episodes.commands[1:])
    )
    kernel = width * inputs * size
    check("the policy", _WEIGHT_COPIES * kernel, "policy_width")
    action = (3 * readings + 4 * width * actuators) * size  # what a policy holds for one flow
    scored = advancing_bytes(problem) * FINER ** len(grid) + action
    check("scoring", keys.test_starts * scored, "test_starts")
    if keys.updates:
        state *= keys.training_grid ** len(grid)
        ending = min(keys.training_horizon or math.inf, problem.physics.horizon)
        window = min(keys.window, ending / episodes.interval)
        stored = window * (kernel + keys.batch * (2 * state + action))
        check("an update", keys.batch * _STATES * state + stored, "batch", "window")
