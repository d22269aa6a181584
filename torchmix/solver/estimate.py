"""What a gradient takes, in memory and in time, before any is computed."""

import math
import time
from typing import TYPE_CHECKING

import torch

from torchmix.adjoint import schedule
from torchmix.schemes.base import Slopes
from torchmix.support import machine, team
from torchmix.support.errors import InputError

if TYPE_CHECKING:
    from torchmix.problem import Problem

_LIBRARIES_GB = 0.4


def _refuse(problem: "Problem", needed: float, workers: int = 1) -> None:
    if needed * workers > machine.memory_gb():
        sizes = problem.grid.sizes
        others = "horizon or the number of workers" if workers > 1 else "horizon"
        raise InputError(
            f"{', '.join(f'{key}={size}' for key, size in sizes.items())} need about "
            f"{needed * workers:.0f} GB of memory and this machine has {machine.memory_gb():.0f} "
            f"GB: lower {' or '.join(sizes)}, or {others}; or use dtype=float32, or a wavenumber."
        )


def check_matrices(problem: "Problem") -> None:
    _refuse(problem, problem.kind.sizes(problem.setup).working / 1e9)


def _segments(problem: "Problem") -> list[schedule.Segment]:
    state, record, _ = problem.kind.sizes(problem.setup)
    return schedule.plan(problem.steps, state, record / state, problem.numerics.memory_gb)


def memory_gb(problem: "Problem", gradient: bool = True, workers: int = 1) -> float:
    """About the peak of the process. Raises if that, or the budget, cannot be had."""
    state, record, working = problem.kind.sizes(problem.setup)
    stored = schedule.peak(_segments(problem), record / state) * state if gradient else 0
    needed = (stored + working) / 1e9
    _refuse(problem, needed, workers)
    return needed + _LIBRARIES_GB


@torch.no_grad()
def seconds(problem: "Problem", gradient: bool = True) -> float:
    """The time of a gradient, or of J alone, from that of a few steps on the present threads."""
    state = problem.initial_state(torch.zeros(1, *problem.control_shape))
    stepper = problem.scheme.stepper(problem.physics.numbers, problem.dt, 1)
    record, forward, backward, spent = stepper.new_record(1, state), math.inf, math.inf, 0.0
    for trial in range(8):  # the first may compile
        start = time.perf_counter()
        float(next(stepper.run(state, 1, record)).flatten()[0])  # reading waits for the device
        middle = time.perf_counter()
        float(stepper.adjoint(state, [state], record, None, Slopes()).flatten()[0])
        forward, backward = (
            min(forward, middle - start),
            min(backward, time.perf_counter() - middle),
        )
        spent += max(team.everyones(forward + backward)) * (trial > 0)
        if spent > 0.03:
            break
    if not gradient:
        return problem.steps * forward
    again = sum(len(part.steps) for part in _segments(problem) if not part.recorded)
    return (problem.steps + again) * forward + problem.steps * backward


def line(problem: "Problem", gradient: bool = True) -> str:
    threads, memory = torch.get_num_threads(), memory_gb(problem, gradient)
    each = f", in each of {team.size()} processes" * (team.size() > 1)
    return (
        f"Grid {problem.grid}, dt = {problem.dt:.4g}: about {memory:.2g} GB of memory{each}, and "
        f"{seconds(problem, gradient):.2g} s for {'a gradient' if gradient else 'a solve to T'} "
        f"({problem.kernels} kernels, {threads} thread{'s' * (threads > 1)})."
    )
