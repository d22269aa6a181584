"""Stepping between given times, and checking that the step is short enough."""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchmix.objectives.flow import Flow
from torchmix.problem import Problem
from torchmix.schemes.base import Stepper, count_steps
from torchmix.solver import retry

SAME_TIME = 1e-9  # times closer than this, relatively, are one


def marks(horizon: float, t_end: float) -> list[float]:
    """The times on which steps land: each whole one, the horizon and `t_end`."""
    times = [float(t) for t in range(math.ceil(t_end * (1 - SAME_TIME)))] + [t_end]
    if horizon < t_end and not np.isclose(times, horizon, rtol=SAME_TIME, atol=0).any():
        times.append(horizon)
    return sorted(times)


def shortened(problem: Problem, error: float, of: str, dt: float) -> Problem | None:
    """`problem` with half the step, after `dt` made too large an error; or None and a warning."""
    complaint = f"The time step makes a relative error of {error:.1e} in {of}"
    return retry.after_error(problem, complaint, dt)


class Clock:
    """Steps a state between any two times, by steps no longer than `dt`. It owns work arrays."""

    def __init__(self, problem: Problem, dt: float) -> None:
        numbers, self._dt = problem.physics.numbers, dt
        self._steppers = lru_cache(3)(lambda dt: problem.scheme.stepper(numbers, dt, 1))

    def stepper(self, dt: float) -> Stepper:
        return self._steppers(float(f"{dt:.13e}"))

    def divide(self, start: float, end: float) -> tuple[list[float], float]:
        """The times at which the steps from `start` to `end` arrive, and their length."""
        steps = count_steps(end - start, self._dt)
        return np.linspace(start, end, steps + 1)[1:].tolist(), (end - start) / steps

    def advance(self, state: Tensor, start: float, end: float, split: int = 1) -> Tensor:
        """The state at `end`, with each step taken in `split` parts."""
        times, dt = self.divide(start, end)
        stepper = self.stepper(dt / split)
        for _ in range(split * len(times)):
            state = stepper.step(state)
        return state


class Audit:
    """The error that the time step makes in K, the variance and the mix-norm.

    One step in each interval is taken again in two halves. Only if their differences could add up
    to too much is the whole flow run again.
    """

    def __init__(self, problem: Problem, clock: Clock) -> None:
        self._problem, self._clock = problem, clock
        self._allowed, self._suspicion = problem.kind.step_error, 0.0

    def sample(self, before: Tensor, after: Tensor, dt: float, steps: int) -> None:
        """Look at one step, which stands for `steps` of them."""
        half, scheme = self._clock.stepper(dt / 2), self._problem.scheme
        truer = half.step(half.step(before))
        misses = [
            float(scheme.power(field(after - truer)).sum() / size) ** 0.5
            for field in (scheme.velocity_coefficients, scheme.density_coefficients)
            if (size := scheme.power(field(after)).sum()) > self._floor(after)
        ]
        self._suspicion += steps * max(misses, default=0.0)

    def _floor(self, state: Tensor) -> Tensor:
        """The mean square below which a field is round-off."""
        scheme = self._problem.scheme
        scale = scheme.power(scheme.density_coefficients(state)).sum()
        return (1e3 * torch.finfo(state.dtype).eps) ** 2 * scale

    def _norms(self, state: Tensor, t: float) -> list[float]:
        flow = Flow(self._problem.scheme, state, t, self._problem.numbers())
        return [float(norm) for norm in (flow.kinetic_energy(), flow.sobolev(0), flow.sobolev(1))]

    def _halved(self, state: Tensor, times: list[float]) -> Iterator[list[float]]:
        yield self._norms(state, times[0])
        for start, end in pairwise(times):
            state = self._clock.advance(state, start, end, split=2)
            yield self._norms(state, end)

    def excess(self, start: Tensor, times: list[float], norms: np.ndarray) -> float | None:
        """The relative error of `norms` (len(times), 3), if it is more than the scheme allows."""
        if self._suspicion <= 5 * self._allowed:  # it overstates the error about tenfold or more
            return None
        truer = np.array(list(self._halved(start, times)))
        scales = truer.max(0) + float(self._floor(start)) / self._allowed + 1e-300
        error = float((np.abs(norms - truer) / scales).max())
        return None if error <= self._allowed else error
