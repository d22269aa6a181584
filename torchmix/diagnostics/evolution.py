"""Evolve an initial velocity, and measure the flow at every step."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchmix import checks, resolution
from torchmix.diagnostics import mixing
from torchmix.diagnostics.budgets import Budgets
from torchmix.errors import DivergenceError
from torchmix.io.arrays import Series
from torchmix.problem import Problem
from torchmix.schemes.base import count_steps
from torchmix.snapshots import Camera, Snapshots

COLUMNS = (
    "t", "K", "variance", "mixnorm_sq", "V", "P", "P_B", "P_A", "P_d", "buoyancy_flux",
    "production", "dissipation", "D_rho", "mixing_rate", "eta_i", "flux_coefficient", "bulk_u",
)  # fmt: skip
_KEPT_STATES = 60


class _Clock:
    """Steps a state between any two times, by steps no longer than the problem's."""

    def __init__(self, problem: Problem) -> None:
        numbers, self._dt = problem.physics.numbers, problem.grid.dt
        self._stepper = lru_cache(2)(lambda dt: problem.scheme.stepper(numbers, dt, 1))

    def run(self, state: Tensor, start: float, end: float) -> Iterator[tuple[float, Tensor]]:
        steps = count_steps(end - start, self._dt)
        stepper = self._stepper(round((end - start) / steps, 14))
        for t in np.linspace(start, end, steps + 1)[1:]:
            state = stepper.step(state)
            yield float(t), state


@dataclass(frozen=True)
class Evolution:
    """A flow from t = 0 to `t_end`.

    Attributes:
        series: the columns of timeseries.csv, as NumPy arrays.
        summary: V_end, eta_c, eta_c_integral, flux_coefficient, A, B, C, spectral_tail.
    """

    problem: Problem
    series: Series
    summary: dict[str, float | None]
    _states: dict[float, Tensor]

    @classmethod
    def start(cls, problem: Problem, control: Tensor) -> "Evolution":
        """A flow that has not been measured, for its snapshots alone."""
        return cls(problem, {}, {}, {0.0: problem.initial_state(control.detach()[None]).detach()})

    @torch.no_grad()
    def snapshots(self, times: list[float]) -> Snapshots:
        """Vorticity, density and velocity at any `times`, from the nearest state kept."""
        clock, camera, frames = _Clock(self.problem), Camera(self.problem.scheme), []
        for t in times:
            start = max(kept for kept in self._states if kept <= t + 1e-9)
            state = self._states[start]
            if t > start + 1e-9:
                for _, later in clock.run(state, start, t):
                    state = later
            frames.append((t, state))
        return camera.take(frames)


def simulate(
    problem: Problem,
    control: Tensor,
    t_end: float = 30.0,
    *,
    progress: Callable[[float], object] | None = None,
) -> Evolution:
    """Evolve `control` to `t_end`. `progress` is called with t after each step.

    Warns if the flow was under-resolved. If it blows up and `dt` was not given, it tries again
    with a shorter step.
    """
    t_end = checks.number("t_end", t_end)
    while True:
        resolution.check_steps("t_end", t_end, problem.grid.dt)
        try:
            return _evolve(problem, problem.as_batch(control.detach())[:1], t_end, progress)
        except DivergenceError as error:
            problem = problem.with_shorter_step(error)


@torch.no_grad()
def _evolve(
    problem: Problem, batch: Tensor, t_end: float, progress: Callable[[float], object] | None
) -> Evolution:
    budgets, clock, start = Budgets(problem), _Clock(problem), problem.initial_state(batch)
    marks = sorted({*range(math.ceil(t_end)), min(problem.physics.horizon, t_end), t_end})
    rows: list[dict[str, float]] = []
    states, tails = {0.0: start}, torch.zeros(2)

    def measure(t: float, state: Tensor) -> None:
        if not state.square().sum().isfinite():
            raise DivergenceError.at(t, problem.grid.dt)
        terms = budgets.kinetic(state) | budgets.potential(state, start, t)
        rows.append({"t": t} | {name: float(value) + 0.0 for name, value in terms.items()})

    measure(0.0, state := start)
    for interval in pairwise(marks):
        for t, state in clock.run(state, *interval):  # noqa: B020
            measure(t, state)
            if progress:
                progress(t)
            if t >= len(states) * t_end / _KEPT_STATES - 1e-9:
                states[t] = state
        tails = tails.maximum(resolution.spectral_tails(problem.scheme, state).cpu().float())

    series = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    series |= mixing.rates(series)
    resolution.warn_if_unresolved(problem.grid, tails)
    summary = {"V_end": float(series["V"][-1]), **mixing.efficiencies(series)}
    summary_and_phases = {**summary, **mixing.phases(series), "spectral_tail": float(tails.max())}
    return Evolution(problem, {name: series[name] for name in COLUMNS}, summary_and_phases, states)
