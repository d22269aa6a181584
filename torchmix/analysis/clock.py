"""One pass of a flow through time, and the observers that are shown each of its states."""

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
    """An object that is shown the solver's state at each time step of a simulation."""

    def begin(self, clock: "Clock") -> None:
        """Prepare for a pass from t = 0, and discard any earlier pass, whose step was too long."""

    def see(self, t: float, state: Tensor) -> None:
        """Receive the solver's state at time `t`: at t = 0, and after each time step."""


class Clock:
    """Divides the time from 0 to `t_end` into steps, and integrates one control's flow over them.

    Attributes:
        start: the state at t = 0.
        drive: the control's forcing, if it has one.
        landings: the times on which a step must end exactly, in order. They are the whole numbers,
            `t_end`, and any horizon or end of the forcing that comes before it.
        spans: the equal steps between each landing and the next.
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
        """Integrate to `t_end`, show each state to `observers`, and record errors in `accuracy`.

        If the flow blows up, it raises `DivergenceError` before an observer sees an overflow.
        """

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
        """Integrate `state` from the time `start` to `end`, with no observers, and return it.

        If `accuracy` is given, the estimated errors go there and cause no warning.
        """
        solver, stop = self.problem.solver, start + SAME_TIME < self._end < end - SAME_TIME
        for ends in pairwise([start, *[self._end] * stop, end]):
            state, _ = solver.advance(state, solver.between(*ends), self.drive, accuracy=accuracy)
        return state
