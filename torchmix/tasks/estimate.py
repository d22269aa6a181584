"""`task=estimate`: what a gradient takes, in memory and in time, from a few steps."""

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
_LIBRARIES_GB = 0.4


def memory_gb(problem: Problem, gradient: bool = True) -> float:
    return problem.solver.memory_gb(gradient) + _LIBRARIES_GB


@torch.no_grad()
def seconds(problem: Problem, gradient: bool = True) -> float:
    """The time of a gradient, or of J alone, from that of a few steps on the present threads."""
    state = problem.initial_state(torch.zeros(1, *problem.control_shape))
    stepper = problem.scheme.stepper(problem.scheme.coefficients(), problem.dt, 1)
    record, forward, backward, spent = stepper.new_record(1, state), math.inf, math.inf, 0.0
    for trial in range(8):  # the first may compile
        start = time.perf_counter()
        float(next(stepper.run(state, 1, record)).flatten()[0])  # reading waits for the device
        middle = time.perf_counter()
        float(stepper.adjoint(state, [state], record, None, InputGradients()).flatten()[0])
        forward, backward = (
            min(forward, middle - start),
            min(backward, time.perf_counter() - middle),
        )
        spent += max(team.everyones(forward + backward)) * (trial > 0)
        if spent > 0.03:
            break
    if not gradient:
        return problem.steps * forward
    again = sum(len(part.steps) for part in problem.solver.segments() if not part.recorded)
    return (problem.steps + again) * forward + problem.steps * backward


def line(problem: Problem, gradient: bool = True) -> str:
    threads, memory = torch.get_num_threads(), memory_gb(problem, gradient)
    each = f", in each of {team.size()} processes" * (team.size() > 1)
    return (
        f"Grid {problem.grid}, dt = {problem.dt:.4g}: about {memory:.2g} GB of memory{each}, and "
        f"{seconds(problem, gradient):.2g} s for {'a gradient' if gradient else 'a solve to T'} "
        f"({problem.kernels} kernels, {threads} thread{'s' * (threads > 1)})."
    )


def run(job: Job) -> Summary:
    """Print the estimate, and write nothing."""
    problem, _ = job.read_init(job.pose(gradient=True))
    job.warn_of_keys(problem)
    with machine.threads(job.threads.settled(problem)):
        log.info("%s", line(problem))
    return {}


TASK = Task(run=run, resumes=False, caps_power=True, divisible=True)
