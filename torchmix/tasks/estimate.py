"""`task=estimate`: predict the memory and time that a gradient takes, by timing a few steps."""

import logging
import math
import time

import torch

from torchmix.problem import Problem
from torchmix.processes import team
from torchmix.schemes.base import InputGradients
from torchmix.support import machine
from torchmix.tasks import Summary, Task
from torchmix.tasks.run import Job

log = logging.getLogger(__name__)
_LIBRARIES_GB = 0.4  # the memory of Python, Torch and the other libraries themselves


def memory_gb(problem: Problem, gradient: bool = True) -> float:
    """Estimate the GB that a process needs for a gradient, or for J alone, libraries included."""
    return problem.solver.memory_gb(gradient) + _LIBRARIES_GB


@torch.no_grad()
def seconds(problem: Problem, gradient: bool = True) -> float:
    """Estimate the seconds that a gradient takes, or J alone, on the present number of threads.

    One forward and one adjoint step are timed up to eight times, and the best times are scaled to
    the whole horizon. Forward steps that are recomputed, to save memory, are counted twice.
    """
    state = problem.initial_state(torch.zeros(1, *problem.control_shape))
    stepper = problem.scheme.stepper(problem.scheme.coefficients(), problem.dt, 1)
    record, forward, backward, spent = stepper.new_record(1, state), math.inf, math.inf, 0.0
    for trial in range(8):  # the first trial may include compiling the kernels
        start = time.perf_counter()
        float(next(stepper.run(state, 1, record)).flatten()[0])  # reading waits for the device
        middle = time.perf_counter()
        float(stepper.adjoint(state, [state], record, None, InputGradients()).flatten()[0])
        forward, backward = (
            min(forward, middle - start),
            min(backward, time.perf_counter() - middle),
        )
        spent += max(team.all_gather(forward + backward)) * (trial > 0)
        if spent > 0.03:
            break
    if not gradient:
        return problem.steps * forward
    recomputed = sum(len(part.steps) for part in problem.solver.segments() if not part.recorded)
    return (problem.steps + recomputed) * forward + problem.steps * backward


def line(problem: Problem, gradient: bool = True) -> str:
    """Return a sentence with the grid, dt, and estimated memory and run time of one gradient.

    If `gradient` is false, the estimate is for a forward solve. A few steps are timed to make it.
    """
    threads, memory = torch.get_num_threads(), memory_gb(problem, gradient)
    each = f", in each of {team.size()} processes" * (team.size() > 1)
    work = "a gradient" if gradient else "a solve to the horizon"
    return (
        f"Grid {problem.grid}, dt = {problem.dt:.4g}: about {memory:.2g} GB of memory{each}, and "
        f"{seconds(problem, gradient):.2g} s for {work} "
        f"({problem.kernels} kernels, {threads} thread{'s' * (threads > 1)})."
    )


def run(job: Job) -> Summary:
    """Print the grid, memory and time of one gradient. No file is written."""
    problem, _ = job.read_init(job.pose(gradient=True))
    job.warn_of_keys(problem)
    with machine.threads(job.threads.settled(problem)):
        log.info("%s", line(problem))
    return {}


TASK = Task(run=run, resumes=False, caps_power=True, divisible=True)
