"""`Solver`: the computation of J from a control, for one flow on one grid.

It makes the state at t = 0, integrates it, and sums the `CostTerms` of J. If the error estimates
show that the time step or the grid is too coarse, a `Shortfall` says which keys should cure that.
"""

import copy
import math
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar, cast
from weakref import WeakValueDictionary

import torch
from torch import Tensor

from torchmix.adjoint import schedule
from torchmix.adjoint.march import integrate
from torchmix.adjoint.monitor import TAIL_LIMIT, Accuracy, Monitor
from torchmix.adjoint.sweeps import March, Running, Span, StepCallback
from torchmix.controls.base import Control, Drive
from torchmix.model.scalars import Scalar
from torchmix.objectives.costs import Cost, Objective, call_cost
from torchmix.objectives.flow import Flow, flows
from torchmix.physics import Physics
from torchmix.processes import team, vectors
from torchmix.schemes import SCHEMES, resolution
from torchmix.schemes.base import Grid, HasAllWalls, Scheme, Setup, count_steps
from torchmix.solver.numerics import DTYPES, Numerics
from torchmix.support import isolation, machine, transforms
from torchmix.support.errors import DivergenceError, InputError

Kept = TypeVar("Kept")
_RETRIES = 3  # how often a default time step may be halved
_TARGET_TAIL = TAIL_LIMIT / 10  # the share in the highest modes that an advised grid should leave
_BUILDING = threading.RLock()
_SCHEMES: WeakValueDictionary[Any, Scheme] = WeakValueDictionary()  # shared by equal grids


def raise_on_overflow(span: Span, step: int, state: Tensor) -> None:
    """Raise `DivergenceError` if the flow's `state` after time step number `step` has overflowed.

    Called after every step of the interval `span`, it finds the exact time of a blow-up.
    """
    if not math.isfinite(vectors.total(state.square())):
        raise DivergenceError.at(span.time(step), span.dt)


def shared_scheme(kind: type[Scheme], setup: Setup) -> Scheme:
    """Return the spatial discretisation of class `kind` for `setup`, building it only if need be.

    Problems with the same grid, precision, device and form of equations share one, with its
    matrices.
    """
    # LAPACK rounds differently with each count of threads.
    with _BUILDING, isolation.constants(), machine.threads(1):
        return _SCHEMES.setdefault((kind, setup), _SCHEMES.get((kind, setup)) or kind(setup))


def _no_power(scheme: Scheme, state: Tensor, step: int) -> Tensor:
    """The power input of a control that does no work: zero for each flow of the batch."""
    return 0 * scheme.kinetic_energy(state)


class Shortfall(NamedTuple):
    """By how much a run's time step and grid were too coarse.

    Attributes:
        dt: The time step that was used.
        halvings: How often it must be halved; 0 if it is short enough.
        factors: By how much nx, ny and nz must grow; empty if the grid is fine enough.
    """

    dt: float
    halvings: int
    factors: tuple[float, ...]  # empty if the grid is fine enough

    @classmethod
    def of(cls, accuracy: Accuracy) -> "Shortfall":
        """Estimate from a run's error estimates how much finer its time step and grid must be.

        The estimate assumes that the flow's spectra fall exponentially.
        """
        tails = accuracy.tails.tolist()
        factors = (math.log(_TARGET_TAIL, min(max(tail, _TARGET_TAIL), 0.05)) for tail in tails)
        rounded = (math.ceil(2 * factor) / 2 for factor in factors)
        return cls(
            accuracy.dt, accuracy.halvings, tuple(rounded) if max(tails) > TAIL_LIMIT else ()
        )

    def warnings(self, physics: Physics, numerics: Numerics, grid: Grid) -> list[str]:
        """The texts of the warnings that the time step or grid is too coarse, with keys to try.

        They hold no measured number, so that Python shows each warning only once in a loop.
        """
        kind, aims, faults = SCHEMES[numerics.scheme], {}, []
        defaults = resolution.default_sizes(kind, physics, numerics.cell)
        for (key, size), factor in zip(grid.sizes.items(), self.factors, strict=False):
            step_at_fault = self.halvings and size >= defaults[key]  # dt may be the cause
            if factor > 1 and not step_at_fault:
                # A coarse grid damps the flow and hides its needs, so advise up to twice as much.
                aims[key] = max(factor * size, min(defaults[key], 2 * factor * size))
        sizes = grid.sizes | resolution.scaled(aims, 1, multiple=8)
        keys = [f"{key}={size}" for key, size in sizes.items() if size > grid.sizes[key]]
        stable = resolution.with_step(kind, physics, sizes).dt
        if self.halvings or (numerics.dt or 0) > stable:
            keys.append(f"dt={min(self.dt / 2**self.halvings, stable):.2g}")
        if self.halvings:
            faults.append(f"The time step dt={self.dt:.3g} is too long for this flow")
        if sizes != grid.sizes:
            faults.append(f"The run is under-resolved: {grid} modes are too few for this flow")
        advice = f"so results may be wrong by 1% or more. Try {' '.join(keys)}."
        return [f"{fault}, {advice}" for fault in faults]


class CostTerms:
    """Evaluates an objective's running and terminal costs, and adds them up to J.

    `meter`, if given, computes the forcing's power from a state and its step number. Every result
    is then a stack of two: the cost, and the mean power.

    Attributes:
        running: The integrand, as the time loop takes it; None if there is nothing to integrate.
        undisturbed: The first and last states of the uncontrolled flow, if the objective measures a
            `departure` from it; otherwise None.
    """

    def __init__(
        self,
        objective: Objective,
        scheme: Scheme,
        span: Span,
        meter: Callable[[Tensor, int], Tensor] | None,
        undisturbed: tuple[Tensor, Tensor] | None,
    ) -> None:
        self.undisturbed = undisturbed
        self._objective, self._scheme, self._span, self._meter = objective, scheme, span, meter
        self._parameters = scheme.parameters()
        self.running = self._rates if meter or objective.running is not None else None

    def value(self, cost: Cost | None, flow: Flow) -> Tensor:
        """Evaluate `cost` for each flow in a batch, checking its shape. None gives zeros."""
        state = flow._state
        count = state.shape[self._scheme.batch_axis]
        if cost is None:
            return state.new_zeros(count)
        result = call_cost(cost, flow)
        if not isinstance(result, Tensor) or result.numel() != count:
            raise InputError(
                "objective must return a tensor with one value for each flow in the batch: "
                "average with flow.mean(...)."
            )
        return result.reshape(count)

    def _rates(self, states: Sequence[Tensor], steps: range) -> Tensor:
        """Evaluate the running cost on the `states` at some time `steps`, as (batch, steps).

        If the mean power is wanted too, the shape is (2, batch, steps): the cost, and then the
        forcing's power divided by the duration of the run.
        """
        span, meter = self._span, self._meter
        each = flows(self._scheme, states, steps, span.time, self._parameters)
        rates = torch.stack([self.value(self._objective.running, flow) for flow in each], -1)
        if not meter:
            return rates
        power = torch.stack(list(map(meter, states, steps)), -1)
        return torch.stack([rates, power / (span.end - span.start)])

    def total(self, start: Tensor, final: Tensor, integral: Tensor) -> Tensor:
        """Compute J from the first and last states, and the running cost's time `integral`."""
        objective, span = self._objective, self._span
        if self.undisturbed:
            start, final = start - self.undisturbed[0], final - self.undisturbed[1]
        first, last = (
            Flow(self._scheme, state, t, self._parameters)
            for state, t in ((start, span.start), (final, span.end))
        )
        cost = self.value(objective.terminal, last)
        cost = cost + (integral[0] if self._meter else integral)
        if objective.from_start:
            cost = cost - self.value(objective.terminal, first)
        if objective.per_energy and objective.departure:
            cost = cost / self.value(objective.terminal, first)
        elif objective.per_energy:
            cost = cost / self._scheme.kinetic_energy(start)
        if team.size() > 1 and len({str(values) for values in team.all_gather(cost.tolist())}) > 1:
            raise InputError(
                "objective differs between the processes, each of which has only some rows of a "
                "field: reduce fields with flow.mean(...) alone."
            )
        return team.once(torch.stack([cost, integral[1]]) if self._meter else cost)


class Solver:
    """Integrates one flow and evaluates its objective, on one grid and with one time step.

    It caches only constants, so earlier calls never change what it returns. `sliding` says whether
    a control moves the walls.

    Attributes:
        kind: The class of the spatial discretisation.
        grid: The numbers of modes, and the longest time step.
        span: The time steps from 0 to the horizon.
        retries: How many more times the step may be halved; 0 if the user gave `dt`.
    """

    _last_warned: tuple[Shortfall | None, list[str]] = None, []

    def __init__(
        self, physics: Physics, objective: Objective, numerics: Numerics, device: Any, sliding: bool
    ) -> None:
        self.physics, self.objective, self.numerics = physics, objective, numerics
        self.kind, self.dtype = SCHEMES[numerics.scheme], DTYPES[numerics.dtype]
        self.device, self._sliding = machine.device(device, self.dtype), sliding
        self.grid = resolution.choose_grid(self.kind, physics, numerics.cell, vars(numerics))
        self.lattice = self.grid.lattice(physics, numerics.cell)
        self.span = self.between(0, physics.horizon)
        self.retries: float = _RETRIES if numerics.dt is None else 0
        self._kept: dict[str, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}, "_last_warned": Solver._last_warned}

    @property
    def setup(self) -> Setup:
        """The grid, precision, device and form of equations, which decide the solver's matrices.

        Problems with equal setups share those matrices.
        """
        sizes = self.lattice, self.grid.ny, self.physics.delta
        model = self.physics.model.with_walls_sliding(self._sliding)
        return Setup(*sizes, self.dtype, self.device, self.numerics.fused, model)

    @property
    @isolation.eager
    def scheme(self) -> Scheme:
        """The spatial discretisation, with the base flow as it is now.

        A base flow that is a function is evaluated anew, differentiably. The matrices are cached.
        """
        scheme = self.kept("matrices", None, lambda: shared_scheme(self.kind, self.setup))
        if isinstance(self.physics.base_flow, str):
            return self.kept("scheme", None, lambda: scheme.with_flow(self.physics))
        return scheme.with_flow(self.physics)

    def kept(self, name: str, key: Any, make: Callable[[], Kept]) -> Kept:
        """Return the value cached under `name`; `make()` computes it if absent or `key` differs."""
        if (entry := self._kept.get(name)) is None or entry[0] != key:
            with isolation.constants():
                entry = self._kept[name] = key, make()
        return entry[1]

    @property
    def step_ratio(self) -> float:
        """The time step divided by the estimated stability limit. Above 1, a blow-up is likely."""
        return self.grid.dt / self.kind.stable_step(self.physics, *self.grid.sizes.values())

    def _initial(self, scheme: Scheme, scalar: Scalar) -> Tensor:
        """The spectral coefficients of a scalar, such as the density, at t = 0 without a control.

        They are cached unless the initial profile may change between calls, as a user's function
        may.
        """
        physics, base = self.physics, self.physics.base_state
        given = base and scalar.name in base.samples.fields
        project = scheme.adopt_scalar if given else scheme.project_scalar
        make = partial(project, partial(physics.start_on, self.lattice, scalar=scalar))
        if scalar.is_constant(physics):
            return self.kept(f"initial {scalar.name}", None, make)
        physics.check_repeats(self.numerics.wavenumber)
        return make()

    def _state(
        self, scheme: Scheme, velocity: Tensor, density_change: Tensor | None = None
    ) -> Tensor:
        """Assemble the state at t = 0: the uncontrolled flow plus a control's perturbation.

        `velocity` and `density_change` are that perturbation's spectral coefficients.
        """
        scalars = {scalar.name: self._initial(scheme, scalar) for scalar in scheme.model.scalars}
        if density_change is not None:
            scalars["rho"] = scalars["rho"] + density_change
        if base := self.physics.base_state:
            project = partial(scheme.project_velocity, partial(base.velocity_on, self.lattice))
            velocity = velocity + self.kept("initial velocity", None, project)
        return scheme.pack(velocity, scalars, self.physics.wall_values())

    def origin(self) -> Tensor:
        """The state at t = 0 without a control, laminar or the `base_state`, as a batch of one."""
        scheme = self.scheme
        return self._state(scheme, scheme.cast(torch.zeros(1, scheme.functions, scheme.modes) + 0j))

    def start(self, space: Control, batch: Tensor) -> Tensor:
        """Make the states at t = 0 for a `batch` of controls, which `space` converts to fields."""
        return self._state(space.scheme, space.start(batch), space.density_change(batch))

    def _undisturbed(self, accuracy: Accuracy) -> tuple[Tensor, Tensor]:
        """The states of the uncontrolled flow at t = 0 and at the horizon."""
        origin, scheme = self.origin(), self.scheme
        if self.physics.base_state:
            return origin, self.advance(origin, self.span, accuracy=accuracy)[0]
        return origin, cast(HasAllWalls, scheme).diffused(
            origin, self.span.end, scheme.parameters()
        )

    def repeats(self, cell: resolution.Cell) -> bool:
        """Whether the initial flow repeats `cell[0]` times along x and `cell[1]` times along z."""
        base = self.physics.base_state
        return self.physics.repeats(cell[0]) and (not base or base.repeats(cell))

    def between(self, start: float, end: float, split: int = 1) -> Span:
        """Divide the time from `start` to `end` into the fewest equal steps of at most `grid.dt`.

        Each of those is then divided into `split` shorter steps.
        """
        return Span(start, end, split * count_steps(end - start, self.grid.dt))

    def advance(
        self,
        state: Tensor,
        span: Span,
        drive: Drive | None = None,
        *,
        running: Running | None = None,
        observer: StepCallback | None = None,
        accuracy: Accuracy | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Integrate a batch of states over the time steps of `span`, differentiably.

        Args:
            state: The coefficients at the start of `span`.
            span: The time steps.
            drive: The forcing, if any.
            running: A function of the states to integrate over time, if any.
            observer: A function to call with each step's number and state.
            accuracy: A record to receive the error estimates, which the caller must then act on.
                Without one, a blow-up raises `DivergenceError`, and a time step or grid that is too
                coarse gives a warning.

        Returns:
            The final state, and the time integral of `running`.
        """
        with self.marching(span, drive, running, observer, accuracy) as march:
            return integrate(march, state, march.scheme.coefficients())

    @contextmanager
    def marching(
        self,
        span: Span,
        drive: Drive | None = None,
        running: Running | None = None,
        observer: StepCallback | None = None,
        accuracy: Accuracy | None = None,
    ) -> Iterator[March]:
        """Set up one time integration, for a caller that runs it inside a `with` block.

        It yields a `March`: the discretisation, time steps, forcing and error monitor to use. The
        arguments are those of `advance`. Without `accuracy`, leaving the block raises if a flow
        blew up, and warns if the time step or the grid was too coarse.
        """
        scheme, times, found = self.scheme, span.times, accuracy or Accuracy()
        parameters = scheme.parameters() if drive else {}

        def source(steps: range) -> Tensor | None:
            return drive.source(times[steps.start : steps.stop + 1], parameters) if drive else None

        yield March(
            scheme=scheme,
            span=span,
            memory_gb=self.numerics.memory_gb,
            running=running,
            source=source,
            forced=drive.forced if drive else None,
            observer=observer,
            monitor=Monitor(scheme, found, span.start, span.steps, span.dt),
        )
        if not accuracy:
            found.raise_if_blown_up()
            self.warn(found)

    def warn(self, accuracy: Accuracy) -> None:
        """Warn if the error estimates in `accuracy` show too coarse a time step or grid."""
        shortfall = Shortfall.of(accuracy)
        if shortfall.halvings or shortfall.factors:
            if (last := self._last_warned)[0] != shortfall:  # the advice is slow to work out
                last = shortfall, shortfall.warnings(self.physics, self.numerics, self.grid)
                self._last_warned = last
            for warning in last[1]:
                warnings.warn(warning, stacklevel=2)

    def cost_terms(self, drive: Drive | None, power: bool, accuracy: Accuracy) -> CostTerms:
        """Make the object that evaluates the objective's costs up to the horizon, and sums J.

        With `power`, it also computes the mean power of the forcing `drive`. If the objective needs
        the uncontrolled flow too, any error estimates of that integration go into `accuracy`.
        """
        scheme, meter = self.scheme, None
        if power and drive and drive.meter:
            meter = drive.meter(self.span.times, scheme.parameters())
        elif power:
            meter = partial(_no_power, scheme)
        undisturbed = self._undisturbed(accuracy) if self.objective.departure else None
        return CostTerms(self.objective, scheme, self.span, meter, undisturbed)

    def cost(
        self,
        space: Control,
        batch: Tensor,
        observer: StepCallback | None,
        power: bool,
        found: Accuracy,
    ) -> Tensor:
        """Integrate a batch of controls, and return J of shape (batch,); NaN where a flow blew up.

        With `power` the shape is (2, batch): J, and the forcing's mean power. The error estimates
        go into `found`, and give no warning here.
        """
        batch = batch.clone()  # the backward pass may read it, after the caller has changed it
        start, drive, span = self.start(space, batch), space.drive(batch), self.span
        terms = self.cost_terms(drive, power, found)
        final, integral = self.advance(
            start, span, drive, running=terms.running, observer=observer, accuracy=found
        )
        if terms.undisturbed:  # a grid may resolve the flow, but not a weak departure from it
            monitor = Monitor(self.scheme, found, span.start, span.steps, span.dt)
            transforms.inspect(monitor.judge_grid, final - terms.undisturbed[1])
        return terms.total(start, final, integral)

    @isolation.eager
    @torch.no_grad()
    def probe(
        self,
        space: Control,
        batch: Tensor,
        observer: StepCallback | None = None,
        power: bool = False,
    ) -> Tensor:
        """Compute J for a batch of controls without a gradient, raising if a flow blows up."""
        values = self.cost(space, batch, observer, power, found := Accuracy())
        found.raise_if_blown_up()
        return values

    def divergence(self, space: Control, batch: Tensor) -> Exception:
        """Integrate some controls again, and return the error that says why J is not finite."""
        if not vectors.is_finite(batch):
            return InputError("The control holds NaN or infinity.")
        if self.objective.per_energy and not vectors.squared_norms(batch.detach()).all():
            return InputError(
                "The control is zero, so it has no gain (J is divided by its energy): give another "
                "control or objective."
            )
        try:
            self.probe(space, batch, partial(raise_on_overflow, self.span))
        except DivergenceError as error:
            return error
        return DivergenceError("objective or its gradient is not finite, though the flow is.")

    def halved(self, times: float) -> "Solver":
        """Copy this solver with its time step halved `times` times, using up as many retries."""
        shorter, dt = copy.copy(self), self.grid.dt / 2**times
        shorter.numerics, shorter.grid = replace(self.numerics, dt=dt), replace(self.grid, dt=dt)
        shorter.span, shorter.retries = shorter.between(0, self.span.end), self.retries - times
        shorter._kept = self._kept
        return shorter

    def segments(self) -> list[schedule.Segment]:
        """Plan which time steps the gradient stores, and which it recomputes to save memory.

        Raises `InputError` if no plan fits in the key `memory_gb`.
        """
        state, record, _ = self.kind.sizes(self.setup)
        return schedule.plan(self.span.steps, state, record / state, self.numerics.memory_gb)

    def memory_gb(self, gradient: bool = True, workers: int = 1) -> float:
        """Estimate the peak memory of one solve in GB, with or without a `gradient`.

        Raises `InputError` if the machine cannot hold that for each of `workers` at once.
        """
        state, record, working = self.kind.sizes(self.setup)
        stored = schedule.peak(self.segments(), record / state) * state if gradient else 0
        sizes, others = self.grid.sizes, " or the number of workers" * (workers > 1)
        remedy = (
            f"lower {' or '.join(sizes)}, or horizon{others}; or use dtype=float32, or a wavenumber"
        )
        machine.check_fits("the run", (stored + working) * workers, sizes, remedy)
        return (stored + working) / 1e9
