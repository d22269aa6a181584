"""Evolve an initial velocity, and measure the flow at every step."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmix.analysis import budgets, mixing
from torchmix.analysis.budgets import Gauge
from torchmix.analysis.clock import SAME_TIME, Audit, Clock, marks, shortened
from torchmix.io.arrays import Series
from torchmix.problem import Problem
from torchmix.schemes import resolution
from torchmix.schemes.snapshots import Camera, Snapshots
from torchmix.solver import retry
from torchmix.support import checks, modes, team
from torchmix.support.errors import DivergenceError, InputError

COLUMNS = (
    "t", "K", "variance", "mixnorm_sq", "V", "P", "P_B", "P_A", "P_d", "buoyancy_flux",
    "production", "dissipation", "D_rho", "mixing_rate", "eta_i", "flux_coefficient", "bulk_u",
    "K_3d", "input_power",  # where they apply
)  # fmt: skip
_KEPT_STATES, _KEPT_BYTES = 60, 3e8


@dataclass(frozen=True)
class Evolution:
    """A flow from t = 0 to `t_end`.

    Attributes:
        series: the columns of timeseries.csv, as NumPy arrays.
        summary: V_end, eta_c, eta_c_integral, flux_coefficient, A, B, C, spectral_tail.
        null_reasons: why a result is None, or a column holds NaN, by its name.
    """

    problem: Problem
    series: Series = field(repr=False)
    summary: dict[str, float | None]
    _states: dict[float, Tensor] = field(repr=False)
    control: Tensor = field(repr=False)
    null_reasons: dict[str, str] = field(default_factory=dict)

    @classmethod
    def start(cls, problem: Problem, control: Tensor) -> "Evolution":
        """A flow that has not been measured, for its snapshots alone."""
        control = control.detach()
        return cls(problem, {}, {}, {0.0: problem.initial_state(control[None]).detach()}, control)

    @modes.eager
    @torch.no_grad()
    def snapshots(self, times: list[float], most_points: float = math.inf) -> Snapshots:
        """The fields at any `times`, on a grid that is coarsened to have `most_points` at most."""
        return Camera(self.problem.scheme, most_points).take(self._frames(times))

    def _frames(self, times: list[float]) -> Iterator[tuple[float, Tensor]]:
        clock, states = Clock(self.problem, self.control[None]), self._states
        for t in (checks.number("times", t, zero=True) for t in times):
            start = max(kept for kept in states if kept <= t * (1 + SAME_TIME))
            state = states[start]
            if t > start * (1 + SAME_TIME):
                resolution.check_steps("times", t - start, self.problem.grid.dt)
                state = clock.advance(state, start, t)
                states = self._states | {t: state}
            yield t, state


@modes.eager
def simulate(
    problem: Problem,
    control: Any,
    t_end: float = 30.0,
    *,
    progress: Callable[[float], object] | None = None,
    check_step: bool = True,
) -> Evolution:
    """Evolve one `control` to `t_end`. `progress` is called with t after each step.

    Warns if the flow was under-resolved, or if round-off hides a result. If the flow blows up, or
    `check_step` finds the time step too long, it tries again with half the step, unless `dt` was
    given: then it raises, or warns.
    """
    problem, control = problem.following(control)
    t_end, batch = checks.number("t_end", t_end), problem.as_single(control).detach().clone()
    if not team.finite(batch):
        raise InputError("The control holds NaN or infinity.")
    while True:
        resolution.check_steps("t_end", t_end, min(problem.grid.dt, 1))
        try:
            evolution, tails, error = _evolve(problem, batch, t_end, progress, check_step)
        except DivergenceError as blow_up:
            problem = problem.with_shorter_step(blow_up)
            continue
        step = np.diff(evolution.series["t"]).max()
        shorter = shortened(problem, error, "K or a norm of rho", step) if error else None
        if shorter is None:
            break
        problem = shorter
    resolution.warn_if_unresolved(problem.grid, tails)
    if problem.space.moves_walls:
        budgets.warn_if_open(evolution.series, problem.grid.ny)
    reasons = evolution.null_reasons
    for reason in dict.fromkeys(why for name, why in reasons.items() if name not in mixing.PHASES):
        names = ", ".join(name for name, why in reasons.items() if why == reason)
        warnings.warn(f"No value for {names}: {reason}", stacklevel=2)
    return evolution


@torch.no_grad()
def _evolve(
    problem: Problem,
    batch: Tensor,
    t_end: float,
    progress: Callable[[float], object] | None,
    check_step: bool,
) -> tuple[Evolution, Tensor, float | None]:
    """The flow, its spectral tails, and the time step's error if that is too large."""
    state = start = problem.initial_state(batch)
    gauge, clock = Gauge(problem, start), Clock(problem, batch)
    forced_until = problem.space.end
    potential, audit = gauge.potential, Audit(problem, clock)
    landings, diffused = (
        marks(t_end, problem.physics.horizon, forced_until),
        potential.layers(start),
    )

    def measure(state: Tensor, t: float) -> dict[str, float]:
        power = {"input_power": clock.power(state, t) + 0.0} if forced_until else {}
        return gauge.measure(state, diffused, t) | power

    rows, states, tails = [measure(start, 0.0)], {0.0: start}, torch.zeros(3)
    kept = min(_KEPT_STATES, _KEPT_BYTES / sum(team.everyones(start.nbytes)))
    ones = potential.resting(torch.ones_like(diffused)[..., None])

    @cache
    def decay(dt: float) -> Tensor:
        """What a step does to each layer of a fluid at rest, with the scheme's own error."""
        return potential.layers(next(clock.stepper(dt).run(ones, 1)))

    for interval in pairwise(landings):
        steps = clock.steps(*interval)
        dt = (interval[1] - interval[0]) / steps
        for t, later in clock.run(state, *interval, steps):
            before, state, diffused = state, later, diffused * decay(dt)
            if retry.blew_up(state):
                raise DivergenceError.at(t, problem.grid.dt)
            rows.append(measure(state, t))
            if progress:
                progress(t)
            if t >= len(states) * t_end / kept * (1 - SAME_TIME):
                states[t] = state
        if check_step:
            audit.sample(before, state, t, dt, steps)
        tails = tails.maximum(resolution.spectral_tails(problem.scheme, state).float())

    series = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    norms = np.stack([series[name] for name in ("K", "variance", "mixnorm_sq")], 1)
    error = audit.excess(start, landings, norms[np.isin(series["t"], landings)])
    series |= mixing.rates(series, gauge.round_off, potential.layered)
    summary = {
        "V_end": None if np.isnan(series["V"][-1]) else float(series["V"][-1]),
        **mixing.efficiencies(series, gauge.round_off),
        **mixing.phases(series, gauge.round_off),
        "spectral_tail": float(tails.max()),
    }
    columns = {name: series[name] for name in COLUMNS if name in series}
    if forced_until:  # until a forcing has dissipated anything, it has mixed nothing either
        for name in ("eta_i", "flux_coefficient"):
            columns[name][: np.isnan(columns[name]).argmin()] = 0
    reasons = mixing.null_reasons(columns, summary)
    return Evolution(problem, columns, summary, states, batch[0], reasons), tails, error
