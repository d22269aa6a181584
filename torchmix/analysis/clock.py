"""Stepping between given times, and checking that the step is short enough."""

import math
from collections import deque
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


def marks(t_end: float, *others: float) -> list[float]:
    """The times on which steps land: each whole one, `t_end`, and the `others` before it."""
    times = [float(t) for t in range(math.ceil(t_end * (1 - SAME_TIME)))] + [t_end]
    for other in others:
        if other < t_end and not np.isclose(times, other, rtol=SAME_TIME, atol=0).any():
            times.append(other)
    return sorted(times)


def shortened(problem: Problem, error: float, of: str, dt: float) -> Problem | None:
    """`problem` with half the step, after `dt` made too large an error; or None and a warning."""
    complaint = f"The time step makes a relative error of {error:.1e} in {of}"
    return retry.after_error(problem, complaint, dt)


class Clock:
    """Steps the flow of one control between any two times. It owns work arrays."""

    def __init__(self, problem: Problem, batch: Tensor) -> None:
        self._space, self._batch, self._dt = problem.space, batch, problem.grid.dt
        self._re, numbers, space = (
            problem.numbers()[1].detach(),
            problem.physics.numbers,
            self._space,
        )
        self._steppers = lru_cache(2)(
            lambda dt: space.scheme.stepper(numbers, dt, 1, None, space.modes)
        )

    def stepper(self, dt: float) -> Stepper:
        return self._steppers(float(f"{dt:.13e}"))

    def run(
        self, state: Tensor, start: float, end: float, steps: int
    ) -> Iterator[tuple[float, Tensor]]:
        """The time and state after each of these equal steps."""
        times, stepper = np.linspace(start, end, steps + 1), self.stepper((end - start) / steps)
        source = self._space.source(self._batch, torch.from_numpy(times), self._re)
        return zip(times[1:].tolist(), stepper.run(state, steps, None, source), strict=True)

    def steps(self, start: float, end: float) -> int:
        return count_steps(end - start, self._dt)

    def advance(self, state: Tensor, start: float, end: float, split: int = 1) -> Tensor:
        """The state at `end`, with each step taken in `split` parts."""
        stop = [self._space.end] * (start + SAME_TIME < self._space.end < end - SAME_TIME)
        for span in pairwise([start, *stop, end]):
            ((_, state),) = deque(self.run(state, *span, split * self.steps(*span)), 1)
        return state

    def power(self, state: Tensor, t: float) -> float:
        time = torch.tensor([t], dtype=torch.float64)
        return float(self._space.meter(self._batch, time, self._re)(state, 0))


class Audit:
    """The error that the time step makes in K, the variance and the mix-norm.

    One step in each interval is taken again in two halves. Only if their differences could add up
    to too much is the whole flow run again.
    """

    def __init__(self, problem: Problem, clock: Clock) -> None:
        self._problem, self._clock = problem, clock
        self._allowed, self._suspicion = problem.kind.step_error, 0.0

    def sample(self, before: Tensor, after: Tensor, t: float, dt: float, steps: int) -> None:
        """Look at the step that ends at `t`, which stands for `steps` of them."""
        scheme, (_, (_, truer)) = self._problem.scheme, self._clock.run(before, t - dt, t, 2)
        misses = [
            float(scheme.mean_square(field(after - truer)) / size) ** 0.5
            for field in (scheme.velocity_coefficients, scheme.density_coefficients)
            if (size := scheme.mean_square(field(after))) > self._floor(after)
        ]
        self._suspicion += steps * max(misses, default=0.0)

    def _floor(self, state: Tensor) -> Tensor:
        """The mean square below which a field is round-off."""
        scheme = self._problem.scheme
        scale = scheme.mean_square(scheme.density_coefficients(state))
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
