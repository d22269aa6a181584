"""Observers that check the time step and the grid."""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchmix.analysis.clock import Clock
from torchmix.objectives.flow import Flow
from torchmix.schemes import resolution


class Tails:
    """The largest `spectral_tails` at the landings."""

    def begin(self, clock: Clock) -> None:
        self._scheme, self._landings = clock.problem.scheme, clock.landings[1:]
        self.largest = torch.zeros(3)

    def see(self, t: float, state: Tensor) -> None:
        if t in self._landings:
            tails = resolution.spectral_tails(self._scheme, state).float()
            self.largest = self.largest.maximum(tails)


class StepError:
    """The error that the time step makes in K, the variance and the mix-norm.

    The last step before each landing is taken again in two halves. Only if their differences could
    add up to too much is the whole flow run again.
    """

    def begin(self, clock: Clock) -> None:
        self._clock, self._scheme = clock, clock.problem.scheme
        self._steps = {span.end: span.steps for span in clock.spans}
        self._suspicion, self._last = 0.0, (0.0, clock.start)
        self._norms = [self._measured(clock.start)]

    def see(self, t: float, state: Tensor) -> None:
        scheme, (earlier, before), self._last = self._scheme, self._last, (t, state)
        if t in self._steps:
            change = state - self._clock.reach(before, earlier, t, split=2)
            misses = [
                float(scheme.mean_square(field(change)) / size) ** 0.5
                for field in (scheme.velocity_coefficients, scheme.density_coefficients)
                if (size := scheme.mean_square(field(state))) > self._floor(state)
            ]
            self._suspicion += self._steps[t] * max(misses, default=0.0)
            self._norms.append(self._measured(state))

    def _floor(self, state: Tensor) -> Tensor:
        """The mean square below which a field is round-off."""
        scale = self._scheme.mean_square(self._scheme.density_coefficients(state))
        return (1e3 * torch.finfo(state.dtype).eps) ** 2 * scale

    def _measured(self, state: Tensor) -> list[float]:
        flow = Flow(self._scheme, state, 0.0, self._clock.problem.numbers())
        return [float(norm) for norm in (flow.kinetic_energy(), flow.sobolev(0), flow.sobolev(1))]

    def excess(self) -> float | None:
        """The relative error, if it is more than the scheme allows."""
        state, allowed, truer = self._clock.start, self._scheme.step_error, self._norms[:1]
        if self._suspicion <= 5 * allowed:  # it overstates the error about tenfold or more
            return None
        for ends in pairwise(self._clock.landings):
            truer.append(self._measured(state := self._clock.reach(state, *ends, split=2)))
        scales = np.max(truer, 0) + float(self._floor(self._clock.start)) / allowed + 1e-300
        error = float((np.abs(np.subtract(self._norms, truer)) / scales).max())
        return None if error <= allowed else error
