"""`simulate`, which evolves a control and measures the flow at every step, and its result."""

import inspect
import math
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchmix.adjoint.monitor import Accuracy
from torchmix.analysis import mixing
from torchmix.analysis.accuracy import accurately
from torchmix.analysis.budgets import Diagnostics
from torchmix.analysis.clock import SAME_TIME, Clock, Observer
from torchmix.analysis.observers import FunctionObserver, StateKeeper, TimeReporter, in_background
from torchmix.analysis.progress import progress_bar
from torchmix.grid import labelled
from torchmix.grid.samples import Samples
from torchmix.model import budget_columns
from torchmix.objectives.flow import Flow
from torchmix.problem import Problem
from torchmix.processes import vectors
from torchmix.schemes import resolution
from torchmix.schemes.snapshots import Camera, Picture, of_state
from torchmix.solver.consistency import refuse_vmap
from torchmix.storage.arrays import Series
from torchmix.support import checks, isolation
from torchmix.support.errors import InputError

if TYPE_CHECKING:
    from torchmix.drawing.figures import Figures
    from torchmix.plots.run import Makers

COLUMNS = (
    "t", "K", "variance", "mixnorm_sq", "V", "P", "P_B", "P_A", "P_d", "buoyancy_flux",
    "production", "dissipation", "D_rho", "mixing_rate", "eta_i", "flux_coefficient", "bulk_u",
    "K_3d", "input_power",  # the first only in 3D, the second only with a forcing
    "variance_dissipation",
    "nusselt", "bulk_rho", "flux_bottom", "flux_top", "wall_P", "wall_P_B", "wall_variance",
)  # fmt: skip
SNAPSHOT_POINTS = 2e6  # the most grid points of a field in snapshots.npz and in its figures
_FORCING_TIMES = 122  # at which a forcing is sampled for its figure
_BAR_STEPS = 1000  # into which the progress bar divides t_end


@isolation.eager_members
@dataclass(frozen=True)
class Evolution:
    """A simulated flow from t = 0 to `t_end`, as `simulate` returns it.

    Attributes:
        problem: the problem that was solved. It differs from the one given if the time step was
            halved, or if a forcing came as a function or a file.
        series: the columns of timeseries.csv by name, as NumPy arrays with an entry for t = 0 and
            for each step. docs/outputs.md defines them.
        summary: the variance left, `V_end`; the mixing efficiencies `eta_c` and `eta_c_integral`;
            `flux_coefficient`; the phase times `A`, `B`, `B_peak` and `C`; `spectral_tail`; and
            between walls of fixed density `Ra`, `Nu` and `Nu_late`. A value may be None.
        control: the control that was evolved, as a tensor without a gradient.
        null_reasons: why a result is None, or a column holds NaN, by its name.

    Examples:
        >>> keys = dict(re=50, pe=50, delta=0.3, lx=3, horizon=1, nx=16, ny=24, dt=0.02)
        >>> problem = torchmix.Problem(**keys)
        >>> evolution = torchmix.simulate(problem, problem.random_control(), t_end=1)
        >>> evolution.to_xarray().K.dims
        ('t',)
        >>> evolution.snapshots([0.25, 1]).t.tolist()
        [0.25, 1.0]
    """

    problem: Problem
    series: Series = field(repr=False)
    summary: dict[str, float | None]
    _states: dict[float, Tensor] = field(repr=False)
    control: Tensor = field(repr=False)
    null_reasons: dict[str, str] = field(default_factory=dict, repr=False)

    def __repr__(self) -> str:
        shown = {"t_end": max(self._states)}
        for name in ("V_end", "eta_c", "Nu"):
            if (value := self.summary.get(name)) is not None:
                shown[name] = value
        numbers = ", ".join(f"{name}={value:.4g}" for name, value in shown.items())
        return f"Evolution({numbers}, steps={len(self.series.get('t', [0])) - 1})"

    def plot(self) -> "Figures":
        """Draw the figures that `task=simulate` writes.

        Returns:
            The figures by name: `snapshots`, `energetics` and `optimum` (the control beside the
                density at the horizon); `forcing`, if the control is one; and in 3D `slices`,
                `spectra` and `interfaces`.
        """
        from torchmix.drawing.figures import Figures

        return Figures.drawn(figure_makers(self, *key_snapshots(self)))

    def to_xarray(self) -> Any:
        """Copy the time series into an `xarray.Dataset`.

        For the fields, use `snapshots(times).to_xarray()` or `final.to_xarray()`.

        Returns:
            A variable along `t` for each of `series`. The attributes are the problem's keys and
                the `summary`, where they are numbers or text.

        Raises:
            InputError: if xarray is not installed.
        """
        return labelled.table(self.series, "t", problem_attributes(self.problem) | self.summary)

    @classmethod
    def start(cls, problem: Problem, control: Tensor) -> "Evolution":
        """Make an evolution that has only its initial state, for taking `snapshots` cheaply.

        Args:
            problem: the flow to solve.
            control: one control, of shape `problem.control_shape`.

        Returns:
            An evolution whose `series` and `summary` are empty.
        """
        control = control.detach()
        return cls(problem, {}, {}, {0.0: problem.initial_state(control[None]).detach()}, control)

    @property
    def final(self) -> Samples:
        """The velocity and the scalars at `t_end`, as float64 tensors on ([z], y, x).

        Pass it as a problem's `base_state` to carry on from there.
        """
        return of_state(self.problem.scheme, self._states[end := max(self._states)], end)

    @torch.no_grad()
    def snapshots(self, times: list[float], most_points: float = math.inf) -> Samples:
        """Sample the vorticity, the velocity and the scalars on a uniform grid, at any times.

        Each time is reached by integrating from the nearest earlier state that was kept.

        Args:
            times: the times, which need not fall on steps and may lie beyond `t_end`.
            most_points: the grid is coarsened until it has at most about this many points.

        Returns:
            `Samples` whose fields are float32 NumPy arrays on (t, [z], y, x).

        Raises:
            InputError: if a time is negative or not finite.
        """
        return Camera(self.problem.scheme, most_points).take(self._frames(times))

    def _frames(self, times: list[float]) -> Iterator[tuple[float, Tensor]]:
        """Yield (t, state) for each of `times`, integrating from the nearest earlier state."""
        clock, states = Clock(self.problem, self.control[None]), self._states
        for t in (checks.number("times", t, zero=True) for t in times):
            start = max(kept for kept in states if kept <= t * (1 + SAME_TIME))
            state = states[start]
            if t > start * (1 + SAME_TIME):
                resolution.check_steps("times", t - start, self.problem.grid.dt)
                judged = t <= max(self._states)  # `simulate` has checked the accuracy so far
                state = clock.reach(state, start, t, Accuracy() if judged else None)
                states = self._states | {t: state}
            yield t, state


def problem_attributes(problem: Problem) -> dict[str, Any]:
    """A problem's settings, with its chosen grid and time step, as attributes for xarray."""
    return problem.describe() | vars(problem.grid) | {"objective": problem.objective.name}


def key_snapshots(evolution: Evolution, past_end: bool = False) -> tuple[Samples, Picture]:
    """The snapshots that a run saves and draws, and the picture of its control.

    They are at t = 0, the horizon, the phase times A, B and C, and `t_end`. A horizon later than
    `t_end` is included only with `past_end`.
    """
    physics, t_end = evolution.problem.physics, max(evolution._states)
    horizon = physics.horizon if past_end else min(physics.horizon, t_end)
    phases = (t for name in "ABC" if (t := evolution.summary[name]) is not None)
    snapshots = evolution.snapshots(sorted({0.0, t_end, horizon, *phases}), SNAPSHOT_POINTS)
    picture = evolution.problem.space.picture(evolution.control)
    if physics.base_state and vectors.is_zero(evolution.control):
        picture = Picture(snapshots.side(physics.lx).fields["vorticity"][0])
    return snapshots, picture


def forcing_snapshots(problem: Problem, control: Tensor) -> Samples | None:
    """A forcing sampled at even times while it acts; None for a control that acts only at t = 0."""
    return problem.space.film(control.detach(), np.linspace(0, problem.space.end, _FORCING_TIMES))


def figure_makers(evolution: Evolution, snapshots: Samples, picture: Picture) -> "Makers":
    """Functions that each draw one figure of a simulated flow, by the figure's name.

    `snapshots` of the fields and the `picture` of the control come from `key_snapshots`.
    """
    from torchmix.plots.run import flow_figures

    physics = evolution.problem.physics
    return flow_figures(
        snapshots,
        picture,
        forcing_snapshots(evolution.problem, evolution.control),
        evolution.series,
        evolution.summary,
        lx=physics.lx,
        ri=physics.numbers.ri,
        horizon=physics.horizon,
    )


def _takes_one_argument(function: Any) -> bool:
    try:
        inspect.signature(function).bind(None)
    except ValueError:  # a built-in function may have no signature
        pass
    except TypeError:
        return False
    return True


def _split_observers(observers: Any) -> tuple[list[Observer], list[Observer]]:
    """Check the `observers` given to `simulate`, and separate them into two lists.

    The first has the objects with `begin` and `see` methods. The second has the plain functions,
    each wrapped in such an object. Raises `InputError` for anything else.
    """
    if not isinstance(observers, Iterable):
        raise InputError("observers must be a list, as in observers=[function].")
    objects, functions = list[Observer](), list[Observer]()
    for each in observers:
        if hasattr(each, "begin") and hasattr(each, "see"):
            objects.append(each)
        elif _takes_one_argument(each):
            functions.append(FunctionObserver(each))
        else:
            raise InputError(
                "Each of observers must be a function of one argument, the Flow, or an object "
                "with the methods begin(clock) and see(t, state)."
            )
    return objects, functions


@isolation.eager
@isolation.without_grad
def simulate(
    problem: Problem,
    control: Any = None,
    t_end: float = 30.0,
    *,
    progress: Callable[[float], object] | bool | None = None,
    check_step: bool = True,
    observers: Sequence[Callable[[Flow], object] | Observer] = (),
) -> Evolution:
    """Evolve one control in time, and measure the flow's energy budgets and mixing at every step.

    A default time step is halved, with a warning, if the flow blows up or the step is inaccurate,
    and the simulation then starts again. A `dt` that you gave is kept. There is also a warning if
    the step or the grid is too coarse, or if round-off hides a result. No gradient is recorded.

    Args:
        problem: the flow and its grid.
        control: a tensor of shape `problem.control_shape`; or a function, a file or a run folder,
            as for `Problem.following`; or None for no control. It is not rescaled.
        t_end: the time to stop at, which may be before or after the problem's horizon.
        progress: by default a terminal or a notebook shows a bar during a long call. False hides
            it. A function is called with t after each step, in place of the bar; t goes back if
            the simulation starts again.
        check_step: False keeps a default step that is inaccurate, unless the flow blows up.
        observers: functions, each called with a `Flow` (a batch of one) at t = 0 and after each
            step. A function sees the accepted pass alone, so each time just once. If the step is
            a default one, that takes a further pass at the end; give `dt` to avoid it.
            An observer may instead be an object with the methods `begin(clock)`, called before
            every pass, and `see(t, state)`, called with the solver's own coefficients.

    Returns:
        The time series, a summary of them, and the means to sample the fields at any time.

    Raises:
        InputError: if an argument is not valid, as when the control holds NaN.
        DivergenceError: if the flow blows up and the step cannot be shortened.

    Examples:
        >>> keys = dict(re=50, pe=50, delta=0.3, lx=3, horizon=1, nx=16, ny=24, dt=0.02)
        >>> problem = torchmix.Problem(**keys)
        >>> control, flows = problem.random_control(), []
        >>> evolution = torchmix.simulate(problem, control, t_end=1, observers=[flows.append])
        >>> len(evolution.series["t"]), flows[-1]
        (51, Flow(t=1, batch of 1))
    """
    problem, control = problem.following(control)
    refuse_vmap("simulate", problem.physics, control)
    t_end, batch = checks.number("t_end", t_end), problem.as_single(control).detach().clone()
    if not vectors.is_finite(batch):
        raise InputError("The control holds NaN or infinity.")
    objects, functions = _split_observers(observers)
    if problem.solver.retries <= 0:  # there is only one pass, which the functions can watch
        objects, functions = objects + functions, []

    def advanced(t: float) -> None:
        report(int(_BAR_STEPS * t / t_end), f"t = {t:.4g}")

    def evolve(problem: Problem, accuracy: Accuracy) -> tuple[Evolution, dict[str, str]]:
        resolution.check_steps("t_end", t_end, min(problem.grid.dt, 1))
        diagnostics, keeper = Diagnostics(problem), StateKeeper()
        clock = Clock(problem, batch, t_end)
        reporter = TimeReporter(progress if callable(progress) else advanced)
        with in_background(diagnostics) as measuring:
            clock.run([measuring, keeper, reporter, *objects], accuracy)
        void = mixing.meaningless(problem.physics, diagnostics.potential.heated)
        series, summary = _results(diagnostics, bool(clock.drive), void, accuracy)
        reasons = mixing.null_reasons(series, summary, void)
        return Evolution(problem, series, summary, keeper.states, batch[0], reasons), void

    wanted = progress is None or (not callable(progress) and progress)
    with progress_bar(wanted, "simulating", total=_BAR_STEPS) as report:
        problem, (evolution, void) = accurately(problem, evolve, check_step)
        if functions:  # they watch a repeat of the accepted pass, and so never a discarded one
            Clock(problem, batch, t_end).run([*functions, TimeReporter(advanced)], Accuracy())
    reasons = evolution.null_reasons
    expected = {*void.values(), *map(reasons.get, mixing.PHASES)}
    for reason in dict.fromkeys(why for why in reasons.values() if why not in expected):
        names = ", ".join(name for name, why in reasons.items() if why == reason)
        warnings.warn(f"No value for {names}: {reason}", stacklevel=2)
    return evolution


def _results(
    diagnostics: Diagnostics, forced: bool, void: Collection[str], accuracy: Accuracy
) -> tuple[Series, dict[str, float | None]]:
    """The time series and the summary of a finished simulation.

    Columns and results named in `void` have no meaning for this flow, and become NaN or None. The
    error of the summary's time integrals is recorded in `accuracy.quadrature`.
    """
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
