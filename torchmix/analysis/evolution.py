"""Evolve a control, and measure the flow at every step."""

import math
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmix.adjoint.monitor import Accuracy
from torchmix.analysis import mixing
from torchmix.analysis.accuracy import accurately
from torchmix.analysis.budgets import Diagnostics
from torchmix.analysis.clock import SAME_TIME, Clock, Observer
from torchmix.analysis.observers import StateKeeper, in_background
from torchmix.grid.samples import Samples
from torchmix.model import budget_columns
from torchmix.problem import Problem
from torchmix.processes import vectors
from torchmix.schemes import resolution
from torchmix.schemes.snapshots import Camera, of_state
from torchmix.solver.consistency import refuse_vmap
from torchmix.storage.arrays import Series
from torchmix.support import checks, isolation
from torchmix.support.errors import InputError

COLUMNS = (
    "t", "K", "variance", "mixnorm_sq", "V", "P", "P_B", "P_A", "P_d", "buoyancy_flux",
    "production", "dissipation", "D_rho", "mixing_rate", "eta_i", "flux_coefficient", "bulk_u",
    "K_3d", "input_power",  # where they apply
    "variance_dissipation",
    "nusselt", "bulk_rho", "flux_bottom", "flux_top", "wall_P", "wall_P_B", "wall_variance",
)  # fmt: skip


@isolation.eager_members
@dataclass(frozen=True)
class Evolution:
    """A flow from t = 0 to `t_end`.

    Attributes:
        series: the columns of timeseries.csv, as NumPy arrays.
        summary: V_end, eta_c, eta_c_integral, flux_coefficient, A, B, C, spectral_tail; and
            between walls of fixed density Ra, Nu and Nu_late.
        null_reasons: why a result is None, or a column holds NaN, by its name.
    """

    problem: Problem
    series: Series = field(repr=False)
    summary: dict[str, float | None]
    _states: dict[float, Tensor] = field(repr=False)
    control: Tensor = field(repr=False)
    null_reasons: dict[str, str] = field(default_factory=dict, repr=False)

    @classmethod
    def start(cls, problem: Problem, control: Tensor) -> "Evolution":
        """A flow that has not been measured, for its snapshots alone."""
        control = control.detach()
        return cls(problem, {}, {}, {0.0: problem.initial_state(control[None]).detach()}, control)

    @property
    def final(self) -> Samples:
        """The velocity and density at `t_end`. It serves as a `base_state`."""
        return of_state(self.problem.scheme, self._states[end := max(self._states)], end)

    @torch.no_grad()
    def snapshots(self, times: list[float], most_points: float = math.inf) -> Samples:
        """The fields at any `times`, on a grid that is coarsened to have `most_points` at most."""
        return Camera(self.problem.scheme, most_points).take(self._frames(times))

    def _frames(self, times: list[float]) -> Iterator[tuple[float, Tensor]]:
        clock, states = Clock(self.problem, self.control[None]), self._states
        for t in (checks.number("times", t, zero=True) for t in times):
            start = max(kept for kept in states if kept <= t * (1 + SAME_TIME))
            state = states[start]
            if t > start * (1 + SAME_TIME):
                resolution.check_steps("times", t - start, self.problem.grid.dt)
                judged = t <= max(self._states)  # by the pass that made this evolution
                state = clock.reach(state, start, t, Accuracy() if judged else None)
                states = self._states | {t: state}
            yield t, state


@isolation.eager
@isolation.without_grad
def simulate(
    problem: Problem,
    control: Any = None,
    t_end: float = 30.0,
    *,
    progress: Callable[[float], object] | None = None,
    check_step: bool = True,
    observers: Sequence[Observer] = (),
) -> Evolution:
    """Evolve one `control` to `t_end`. `progress` is called with t after each step.

    Each of `observers` has a method `begin(clock)`, called before the pass, and `see(t, state)`,
    called with the solver's state at t = 0 and after each step.

    A default time step is halved if the flow blows up or, with `check_step`, if it is inaccurate.
    Otherwise a blow-up raises `DivergenceError`. It warns if the step or the grid is too coarse,
    or if round-off hides a result.
    """
    problem, control = problem.following(control)
    refuse_vmap("simulate", problem.physics, control)
    t_end, batch = checks.number("t_end", t_end), problem.as_single(control).detach().clone()
    if not vectors.is_finite(batch):
        raise InputError("The control holds NaN or infinity.")
    if not all(hasattr(each, "begin") and hasattr(each, "see") for each in observers):
        raise InputError(
            "Each of observers needs the methods begin(clock) and see(t, state). For the fields at "
            "any times, call snapshots(times) on the result; to follow t, pass progress=."
        )

    def evolve(problem: Problem, accuracy: Accuracy) -> tuple[Evolution, dict[str, str]]:
        resolution.check_steps("t_end", t_end, min(problem.grid.dt, 1))
        diagnostics, keeper, clock = (
            Diagnostics(problem),
            StateKeeper(progress),
            Clock(problem, batch, t_end),
        )
        with in_background(diagnostics) as measuring:
            clock.run([measuring, keeper, *observers], accuracy)
        void = mixing.meaningless(problem.physics, diagnostics.potential.heated)
        series, summary = _results(diagnostics, bool(clock.drive), void, accuracy)
        reasons = mixing.null_reasons(series, summary, void)
        return Evolution(problem, series, summary, keeper.states, batch[0], reasons), void

    _, (evolution, void) = accurately(problem, evolve, check_step)
    reasons = evolution.null_reasons
    expected = {*void.values(), *map(reasons.get, mixing.PHASES)}
    for reason in dict.fromkeys(why for why in reasons.values() if why not in expected):
        names = ", ".join(name for name, why in reasons.items() if why == reason)
        warnings.warn(f"No value for {names}: {reason}", stacklevel=2)
    return evolution


def _results(
    diagnostics: Diagnostics, forced: bool, void: Collection[str], accuracy: Accuracy
) -> tuple[Series, dict[str, float | None]]:
    """The series and the summary, without those named in `void`. It adds to `accuracy`."""
    series, potential = diagnostics.series, diagnostics.potential
    layered = potential.layered and not potential.disturbed
    series |= mixing.rates(series, diagnostics.round_off, layered, potential.heated)
    if forced:  # until a forcing has dissipated anything, it has mixed nothing either
        for name in ("eta_i", "flux_coefficient"):
            series[name][: np.isnan(series[name]).argmin()] = 0
    series |= {name: np.full_like(series["t"], np.nan) for name in void if name in series}
    summary = {
        "V_end": None if np.isnan(series["V"][-1]) else float(series["V"][-1]),
        **(integrals := mixing.integrals(series, diagnostics.round_off)),
        **mixing.phases(series, diagnostics.round_off),
        "spectral_tail": float(accuracy.tails.max()),
    }
    if "nusselt" in series:
        summary["Ra"] = diagnostics.scheme.physics.rayleigh
    reported = {name: value for name, value in integrals.items() if name not in void}
    accuracy.quadrature = mixing.trapezoidal_error(series, diagnostics.round_off, reported)
    summary |= {name: None for name in void if name in summary}
    diagnostics.mend_first_row(series)
    columns = *COLUMNS, *budget_columns()
    return {name: series[name] for name in columns if name in series}, summary
