"""One pass of a flow through time, which observers watch."""

import math
from collections.abc import Iterable
from itertools import pairwise
from typing import Protocol

import numpy as np
from torch import Tensor

from torchmix.adjoint.monitor import Accuracy
from torchmix.controls.forcing import SAME_TIME
from torchmix.problem import Problem
from torchmix.solver.solver import raise_on_overflow


class Observer(Protocol):
    def begin(self, clock: "Clock") -> None:
        """Get ready for a pass, and forget any earlier one, whose step was too long."""

    def see(self, t: float, state: Tensor) -> None:
        """Take the state at t = 0, and after each step."""


class Clock:
    """The flow of one control up to `t_end`.

    Attributes:
        landings: the times that steps land on: whole ones, the horizon, the forcing's end, `t_end`.
    """

    def __init__(self, problem: Problem, batch: Tensor, t_end: float = 0.0) -> None:
        space = problem.space
        self.problem, self.drive, self._end = problem, space.drive(batch), space.end
        self.start = problem.initial_state(batch)
        times = [float(t) for t in range(math.ceil(t_end * (1 - SAME_TIME)))] + [t_end]
        for other in (problem.physics.horizon, space.end):
            if other < t_end and not np.isclose(times, other, rtol=SAME_TIME, atol=0).any():
                times.append(other)
        self.landings = sorted(times)
        self.spans = [problem.solver.between(*ends) for ends in pairwise(self.landings)]

    def run(self, observers: Iterable[Observer], accuracy: Accuracy) -> None:
        """Raises `DivergenceError` if the flow blows up, before an observer sees it overflow."""

        def show(step: int, state: Tensor) -> None:
            raise_on_overflow(span, step, state)
            for observer in observers if step or not span.start else ():
                observer.see(span.time(step), state)

        for observer in observers:
            observer.begin(self)
        state, advance = self.start, self.problem.solver.advance
        for span in self.spans:
            state, _ = advance(state, span, self.drive, observer=show, accuracy=accuracy)
            accuracy.raise_if_blown_up()

    def reach(
        self, state: Tensor, start: float, end: float, accuracy: Accuracy | None = None
    ) -> Tensor:
        """The state at `end`, unobserved. `accuracy` is as for `Solver.advance`."""
        solver, stop = self.problem.solver, start + SAME_TIME < self._end < end - SAME_TIME
        for ends in pairwise([start, *[self._end] * stop, end]):
            state, _ = solver.advance(state, solver.between(*ends), self.drive, accuracy=accuracy)
        return state
