"""The observers that `simulate` and the command attach to a simulation.

They keep states, frames of a movie or the objective J, call a user's function, or hand the
diagnostics to another thread. `clock.Observer` gives the two methods that each has.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmix.adjoint.march import integral
from torchmix.adjoint.monitor import STEP_LIMIT, Accuracy, quadrature_error
from torchmix.analysis.budgets import Diagnostics
from torchmix.analysis.clock import SAME_TIME, Clock, Observer
from torchmix.grid.samples import Samples
from torchmix.objectives.flow import Flow
from torchmix.processes import team, vectors
from torchmix.schemes.snapshots import Camera
from torchmix.support import machine, transforms

_KEPT_STATES, _KEPT_BYTES = 60, 3e8


class StateKeeper:
    """An observer that keeps some states, by time in `states`, from which to reach any other time.

    They are evenly spread: about 60, or fewer if they are large. The states at the horizon and at
    the end are always kept.
    """

    def begin(self, clock: Clock) -> None:
        count = min(_KEPT_STATES, _KEPT_BYTES / vectors.nbytes(clock.start))
        self._gap = clock.landings[-1] / count * (1 - SAME_TIME)
        self._always = clock.problem.physics.horizon, clock.landings[-1]
        self.states: dict[float, Tensor] = {}

    def see(self, t: float, state: Tensor) -> None:
        if t >= len(self.states) * self._gap or t in self._always:
            self.states[t] = state


class TimeReporter:
    """An observer that calls a function with the time after each step."""

    def __init__(self, function: Callable[[float], object]) -> None:
        self._function = function

    def begin(self, clock: Clock) -> None:
        pass

    def see(self, t: float, state: Tensor) -> None:
        if t:
            self._function(t)


class FunctionObserver:
    """An observer that calls a user's function with each state, as a `Flow` in a batch of one."""

    def __init__(self, function: Callable[[Flow], object]) -> None:
        self._function = function

    def begin(self, clock: Clock) -> None:
        self._scheme = scheme = clock.problem.scheme
        self._parameters = {name: value.detach() for name, value in scheme.parameters().items()}

    def see(self, t: float, state: Tensor) -> None:
        self._function(Flow(self._scheme, state, t, self._parameters))


class FrameStates:
    """An observer that keeps `count` evenly timed states, as (t, state) in the list `frames`.

    A time between steps is reached by a partial step, unless a step ends within `slack` times the
    spacing of the frames: that state then serves as it is.
    """

    def __init__(self, count: int, slack: float = 1e-9) -> None:
        self._count, self._slack = count, slack

    def begin(self, clock: Clock) -> None:
        self._clock, self._due = clock, np.linspace(0, clock.landings[-1], self._count).tolist()
        self._near = min(self._slack * self._due[1], 0.51 * max(span.dt for span in clock.spans))
        self.frames, self._last = list[Any](), (0.0, clock.start)

    def see(self, t: float, state: Tensor) -> None:
        (earlier, before), self._last = self._last, (t, state)
        while self._due and self._due[0] <= t + self._near * (len(self._due) > 1):
            when = self._due.pop(0)
            frame = t, state
            if when < t - self._near:  # a partial step; whole ones are checked for accuracy
                frame = when, self._clock.reach(before, earlier, when, Accuracy())
            self.frames.append(self._kept(frame))

    def _kept(self, frame: tuple[float, Tensor]) -> Any:
        return frame


class FrameSnapshots(FrameStates):
    """An observer that keeps `count` evenly timed snapshots of the fields, as for a movie.

    `settings` are passed to `Camera`: the most grid points in a snapshot, and the names of the
    fields. A step that ends within `slack` times the frames' spacing of a frame serves for it.
    """

    def __init__(self, count: int, *settings: Any, slack: float = 1e-9) -> None:
        super().__init__(count, slack)
        self._settings = settings

    def begin(self, clock: Clock) -> None:
        super().begin(clock)
        self._camera = Camera(clock.problem.scheme, *self._settings)

    def _kept(self, frame: tuple[float, Tensor]) -> Samples:
        return self._camera.take([frame])

    @property
    def snapshots(self) -> Samples:
        """All the frames as one `Samples`, with fields on (t, [z], y, x)."""
        return Samples.joined(self.frames)


class CostObserver:
    """An observer that computes J and the mean input power during a simulation, to save a solve.

    It does so only if they would equal what `Problem` gives: the simulation must take the very
    same steps up to the horizon, and its check of accuracy must cover all that they depend on.

    Attributes:
        values: J and the mean power, or None if they could not be had in this way.
    """

    values: Sequence[float] | None = None

    def begin(self, clock: Clock) -> None:
        solver, self._start, self.values = clock.problem.solver, clock.start, None
        self._span, self._rates = solver.span, list[Tensor]()
        before = [span for span in clock.spans if span.end <= self._span.end * (1 + SAME_TIME)]
        same = all(math.isclose(span.dt, self._span.dt) for span in before)
        same &= sum(span.steps for span in before) == self._span.steps
        usable = same and not solver.objective.departure
        self._terms = solver.cost_terms(clock.drive, True, Accuracy()) if usable else None

    def see(self, t: float, state: Tensor) -> None:
        terms, step = self._terms, len(self._rates)
        if terms and terms.running and step <= self._span.steps:
            self._rates.append(terms.running([state], range(step, step + 1)))
            if step == self._span.steps:
                rates = torch.cat(self._rates, -1)
                values = terms.total(self._start, state, integral(rates, self._span))
                self.values = (
                    None if quadrature_error(rates) > STEP_LIMIT else values[:, 0].tolist()
                )


def _prepare_thread() -> None:
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)


class _Relay:
    """An observer that passes states to another thread, which measures their energy budgets.

    The simulation waits whenever that thread falls over three batches of states behind.
    """

    def __init__(self, diagnostics: Diagnostics, thread: ThreadPoolExecutor) -> None:
        self._gauge, self._thread, self._sent = diagnostics, thread, deque[Future[None]]()

    def begin(self, clock: Clock) -> None:
        self._gauge.begin(clock)

    def see(self, t: float, state: Tensor) -> None:
        self._sent.append(self._thread.submit(self._gauge.see, t, state))
        self.wait(3 * self._gauge.together)

    def wait(self, behind: int = 0) -> None:
        """Block until at most `behind` states await measuring; raise any error from that thread."""
        while len(self._sent) > behind:
            self._sent.popleft().result()


@contextmanager
def in_background(diagnostics: Diagnostics) -> Iterator[Observer]:
    """Yield an observer that passes states to `diagnostics`, in another thread if faster.

    Measuring a state takes a sort of the density (at Ri > 0) and many small operations, which
    cannot share cores. In 3D without the sort it costs so little that the time steps make better
    use of the core. When the context ends, `diagnostics` has seen every state.
    """
    threads, scheme = torch.get_num_threads(), diagnostics.scheme
    alone = team.size() == 1 and not transforms.transformed()
    costly = not scheme.lattice.spanwise or scheme.physics.numbers.ri > 0
    if not (alone and costly and threads > 1 and scheme.setup.fused):
        yield diagnostics
        return
    with machine.threads(threads - 1), ThreadPoolExecutor(1, "torchmix", _prepare_thread) as thread:
        yield (relay := _Relay(diagnostics, thread))
        relay.wait()
