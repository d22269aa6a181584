"""`Solver`: a flow on one grid."""

import copy
import math
import threading
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar, cast
from weakref import WeakValueDictionary

import torch
from torch import Tensor

from torchmix.adjoint import schedule
from torchmix.adjoint.march import integrate
from torchmix.adjoint.monitor import Accuracy, Monitor
from torchmix.adjoint.sweeps import March, Observer, Running, Span
from torchmix.controls.acting import Acting, Drive
from torchmix.objectives.costs import Objective
from torchmix.physics import Physics
from torchmix.processes import team
from torchmix.schemes import SCHEMES, resolution
from torchmix.schemes.base import Boundary, Scheme, Setup, Walled, count_steps
from torchmix.solver.accuracy import Shortfall
from torchmix.solver.cost import Tally
from torchmix.solver.numerics import DTYPES, Numerics
from torchmix.support import isolation, machine, transforms
from torchmix.support.errors import DivergenceError, InputError

Kept = TypeVar("Kept")
_RETRIES = 3
_BUILDING = threading.RLock()
_SCHEMES: WeakValueDictionary[Any, Scheme] = WeakValueDictionary()  # shared by equal grids


def raise_on_overflow(span: Span, step: int, state: Tensor) -> None:
    """An `Observer`, given its `span`, which finds the very step at which a flow overflows."""
    if not math.isfinite(team.total(state.square().sum())):
        raise DivergenceError.at(span.time(step), span.dt)


def shared_scheme(kind: type[Scheme], setup: Setup) -> Scheme:
    # LAPACK rounds differently with each count of threads.
    with _BUILDING, isolation.constants(), machine.threads(1):
        return _SCHEMES.setdefault((kind, setup), _SCHEMES.get((kind, setup)) or kind(setup))


def _no_power(scheme: Scheme, state: Tensor, step: int) -> Tensor:
    return 0 * scheme.kinetic_energy(state)


class Solver:
    """It keeps constants only, so what it was used for never changes what it returns.

    Attributes:
        span: the steps from 0 to the horizon.
        retries: how many more times its step may be halved. One that the user gave is never.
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
        return vars(self) | {"_kept": {}}

    @property
    def setup(self) -> Setup:
        sizes = self.lattice, self.grid.ny, self.physics.delta
        boundary = Boundary(self._sliding, self.physics.walls == "free_slip", self.physics.fixed)
        return Setup(*sizes, self.dtype, self.device, self.numerics.fused, boundary)

    @property
    @isolation.eager
    def scheme(self) -> Scheme:
        """With the base flow as it is now, differentiably. Its matrices are made only once."""
        scheme = self.kept("matrices", None, lambda: shared_scheme(self.kind, self.setup))
        if isinstance(self.physics.base_flow, str):
            return self.kept("scheme", None, lambda: scheme.with_flow(self.physics))
        return scheme.with_flow(self.physics)

    def kept(self, name: str, key: Any, make: Callable[[], Kept]) -> Kept:
        """A constant, which is made again only if its `key` changes."""
        if (entry := self._kept.get(name)) is None or entry[0] != key:
            with isolation.constants():
                entry = self._kept[name] = key, make()
        return entry[1]

    @cached_property
    def boldness(self) -> float:
        """Its step, over the longest that the flow is expected to allow."""
        return self.grid.dt / self.kind.stable_step(self.physics, *self.grid.sizes.values())

    def _projected(self, name: str, project: Any, profile: Any, lasting: bool = True) -> Tensor:
        make = partial(project, partial(profile, self.lattice))
        return self.kept(name, None, make) if lasting else make()

    def _state(self, scheme: Scheme, velocity: Tensor, dye: Tensor | None = None) -> Tensor:
        """The start, with these coefficients on top. A function is read at each call."""
        physics, lasting = self.physics, isinstance(self.physics.density, str)
        if not lasting:
            physics.check_repeats(self.numerics.wavenumber)
        base = physics.base_state
        given = base and base.samples.rho is not None
        project = scheme.adopt_density if given else scheme.project_density
        density = self._projected("density", project, physics.start_on, lasting)
        if base:
            velocity = velocity + self._projected("flow", scheme.project_velocity, base.velocity_on)
        walls = physics.at_walls if physics.fixed else None
        return scheme.pack(velocity, density if dye is None else density + dye, walls)

    def origin(self) -> Tensor:
        """The state at t = 0, without a control."""
        scheme = self.scheme
        return self._state(scheme, scheme.cast(torch.zeros(1, scheme.functions, scheme.modes) + 0j))

    def start(self, space: Acting, batch: Tensor) -> Tensor:
        """The state at t = 0."""
        return self._state(space.scheme, space.start(batch), space.dye(batch))

    def _undisturbed(self, accuracy: Accuracy) -> tuple[Tensor, Tensor]:
        """The states at 0 and at the horizon that a control's effect is measured from."""
        origin, scheme = self.origin(), self.scheme
        if self.physics.base_state:
            return origin, self.advance(origin, self.span, accuracy=accuracy)[0]
        pe = scheme.cast(self.physics.number_tensor())[2]
        return origin, cast(Walled, scheme).diffused(origin, self.span.end, pe)

    def repeats(self, cell: resolution.Cell) -> bool:
        """Whether the flow at t = 0 repeats so many times."""
        base = self.physics.base_state
        return self.physics.repeats(cell[0]) and (not base or base.repeats(cell))

    def between(self, start: float, end: float, split: int = 1) -> Span:
        """The fewest steps that the grid allows, each taken in `split` parts."""
        return Span(start, end, split * count_steps(end - start, self.grid.dt))

    def advance(
        self,
        state: Tensor,
        span: Span,
        drive: Drive | None = None,
        *,
        running: Running | None = None,
        observer: Observer | None = None,
        accuracy: Accuracy | None = None,
    ) -> tuple[Tensor, Tensor]:
        """From any state and time: the state after `span`, and the integral of `running`.

        It raises if a flow blows up, and warns if the step or the grid is too coarse. A caller
        that passes `accuracy` gets the monitor's findings there instead, and must act on them.
        """
        scheme, numbers, times = self.scheme, self.physics.number_tensor(), span.times
        found = accuracy or Accuracy()
        rounded = scheme.cast(numbers)

        def source(steps: range) -> Tensor | None:
            return drive.source(times[steps.start : steps.stop + 1], rounded) if drive else None

        march = March(
            scheme=scheme,
            span=span,
            memory_gb=self.numerics.memory_gb,
            running=running,
            source=source,
            forced=drive.forced if drive else None,
            observer=observer,
            monitor=Monitor(scheme, found, span.start, span.steps, span.dt),
        )
        result = integrate(march, state, numbers)
        if not accuracy:
            found.raise_if_blown_up()
            self.warn(found)
        return result

    def warn(self, accuracy: Accuracy) -> None:
        """Warn if the monitor has found the step or the grid too coarse."""
        shortfall = Shortfall.of(accuracy)
        if shortfall.halvings or shortfall.factors:
            if (last := self._last_warned)[0] != shortfall:  # the advice is slow to work out
                last = shortfall, shortfall.warnings(self.physics, self.numerics, self.grid)
                self._last_warned = last
            for warning in last[1]:
                warnings.warn(warning, stacklevel=2)

    def tally(self, drive: Drive | None, power: bool, accuracy: Accuracy) -> Tally:
        scheme, meter = self.scheme, None
        if power and drive and drive.meter:
            meter = drive.meter(self.span.times, scheme.cast(self.physics.number_tensor()))
        elif power:
            meter = partial(_no_power, scheme)
        undisturbed = self._undisturbed(accuracy) if self.objective.departure else None
        return Tally(self.objective, scheme, self.span, meter, undisturbed)

    def cost(
        self, space: Acting, batch: Tensor, observer: Observer | None, power: bool, found: Accuracy
    ) -> Tensor:
        """J of each control, NaN where the flow blew up. With `power`, stacked on its mean."""
        batch = batch.clone()  # the backward pass may read it, after the caller has changed it
        start, drive, span = self.start(space, batch), space.drive(batch), self.span
        tally = self.tally(drive, power, found)
        final, integral = self.advance(
            start, span, drive, running=tally.running, observer=observer, accuracy=found
        )
        if tally.undisturbed:  # the flow itself may hide a weak departure from it
            monitor = Monitor(self.scheme, found, span.start, span.steps, span.dt)
            transforms.inspect(monitor.judge_grid, final - tally.undisturbed[1])
        return tally.total(start, final, integral)

    @torch.no_grad()
    def divergence(self, space: Acting, batch: Tensor) -> Exception:
        """The error that says why J is not finite, found by integrating the batch again."""
        if not team.finite(batch):
            return InputError("The control holds NaN or infinity.")
        if self.objective.per_energy and not team.total(batch.flatten(1).square().sum(1)).all():
            return InputError("The control is zero, so it has no gain: use another objective.")
        try:
            self.cost(
                space, batch, partial(raise_on_overflow, self.span), False, found := Accuracy()
            )
            found.raise_if_blown_up()
        except DivergenceError as error:
            return error
        return DivergenceError("objective or its gradient is not finite, though the flow is.")

    def halved(self, times: float) -> "Solver":
        shorter, dt = copy.copy(self), self.grid.dt / 2**times
        shorter.numerics, shorter.grid = replace(self.numerics, dt=dt), replace(self.grid, dt=dt)
        shorter.span, shorter.retries = shorter.between(0, self.span.end), self.retries - times
        shorter._kept, shorter.boldness = self._kept, self.boldness / 2**times
        return shorter

    def retried(self, error: DivergenceError, halvings: float) -> "Solver":
        """The solver to try after a step proved too long. With no retries left, it raises."""
        if self.retries <= 0:
            raise error
        cause, shorter = str(error).split(". ")[0], self.halved(halvings)
        warnings.warn(f"{cause}; trying again with dt = {shorter.grid.dt:.3g}.", stacklevel=3)
        return shorter

    def segments(self) -> list[schedule.Segment]:
        """Those of a gradient. Raises if `memory_gb` cannot hold them."""
        state, record, _ = self.kind.sizes(self.setup)
        return schedule.plan(self.span.steps, state, record / state, self.numerics.memory_gb)

    def memory_gb(self, gradient: bool = True, workers: int = 1) -> float:
        """About what a solve holds at its peak. Raises if the machine has less for its workers."""
        state, record, working = self.kind.sizes(self.setup)
        stored = schedule.peak(self.segments(), record / state) * state if gradient else 0
        needed, sizes = (stored + working) / 1e9, self.grid.sizes
        if needed * workers > machine.memory_gb():
            others = "horizon or the number of workers" if workers > 1 else "horizon"
            raise InputError(
                f"{', '.join(f'{key}={size}' for key, size in sizes.items())} need about "
                f"{needed * workers:.0f} GB of memory and this machine has "
                f"{machine.memory_gb():.0f} GB: lower {' or '.join(sizes)}, or {others}; or use "
                "dtype=float32, or a wavenumber."
            )
        return needed
