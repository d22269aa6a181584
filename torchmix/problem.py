"""`Problem`: the map from an initial velocity to J."""

import os
import threading
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import torch
from torch import Tensor

from torchmix import checks, machine, modes, objectives, resolution
from torchmix import control as controls
from torchmix.adjoint import March, integrate
from torchmix.errors import DivergenceError, InputError, suggestion
from torchmix.flow import Flow
from torchmix.interpolation import change_cell
from torchmix.io import importing
from torchmix.objectives import Cost, Objective
from torchmix.physics import Physics
from torchmix.schedule import plan
from torchmix.schemes import SCHEMES
from torchmix.schemes.base import Inputs, Scheme, count_steps
from torchmix.velocity import Velocity

MEMORY_GB = 2.0
DTYPES = {"float64": torch.float64, "float32": torch.float32}
_BUILDING = threading.RLock()


class Problem:
    """J as a differentiable function of the initial velocity.

    Args:
        objective: "mixnorm", "variance", "energy", "background", or an `Objective`.
        index: the Sobolev index s of "mixnorm", J = ||rho(T)||^2 / 2 in H^-s.
        nx, ny, dt: the resolution; chosen from the physics if None. `nx` counts real Fourier
            degrees of freedom over the whole channel. `dt` is shortened to divide the horizon.
        wavenumber: keep to fields that repeat this many times along the channel.
        scheme: "spectral" or "staggered".
        dtype, device: of the arithmetic, and of controls.
        memory_gb: the most that a gradient may store; it checkpoints beyond that.
        **physics: `ri`, `re`, `pe`, `horizon`, `k0`, `lx`, `delta`, `interface`, `base_flow`,
            `shear_width`, `density`, as in `torchmix.physics.Physics`.

    A problem is a value: it cannot be changed, and may be copied, pickled and shared between
    threads. Tensors and functions given to it are read anew at each call.
    """

    def __init__(
        self,
        objective: str | Objective | Cost = "mixnorm",
        *,
        index: float = 1.0,
        nx: int | None = None,
        ny: int | None = None,
        dt: float | None = None,
        wavenumber: int = 1,
        scheme: str = "spectral",
        dtype: str | torch.dtype = "float64",
        device: str | torch.device = "cpu",
        memory_gb: float = MEMORY_GB,
        **physics: Any,
    ) -> None:
        self._arguments = {
            "objective": objective, "index": index, "nx": nx, "ny": ny, "dt": dt,
            "wavenumber": wavenumber, "scheme": scheme, "dtype": dtype, "device": device,
            "memory_gb": memory_gb, **physics,
        }  # fmt: skip
        for key in physics.keys() - set(Physics.keys()):
            hint = suggestion(key, [*Physics.keys(), *self._arguments.keys() - physics.keys()])
            raise InputError(f"{key} is not an argument of Problem.{hint}")
        self.physics = Physics(**physics)
        if isinstance(index, Tensor) and index.requires_grad:
            raise InputError("index cannot require grad: write the norm as your own objective.")
        self.index = checks.number("index", index, zero=True)
        self.objective = objectives.resolve(objective, self.physics, self.index)
        self.wavenumber = checks.integer("wavenumber", wavenumber, 1, resolution.MAX_NX // 16)
        self.dtype = DTYPES[checks.choice("dtype", str(dtype).removeprefix("torch."), DTYPES)]
        self.device = machine.device(device, self.dtype)
        self.memory_gb = checks.number("memory_gb", memory_gb)
        self.kind = SCHEMES[checks.choice("scheme", scheme, SCHEMES)]
        self.grid = resolution.choose_grid(self.kind, self.physics, self.wavenumber, nx, ny, dt)
        resolution.check_memory(self.kind, self.grid, self.wavenumber)
        self.physics.check_repeats(self.wavenumber)
        self.steps = count_steps(self.physics.horizon, self.grid.dt)
        self.dt = self.physics.horizon / self.steps
        self._retries = 3 if dt is None else 0

    def __setattr__(self, name: str, value: Any) -> None:
        known = (*vars(self), *self._arguments, *Physics.keys()) if "dt" in vars(self) else ()
        if name.lower() in known and not name.startswith("_"):
            raise AttributeError(f"A Problem cannot be changed: use problem.replace({name}=...).")
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        caches = ("_schemes", "_shared", "_density")
        return {key: value for key, value in vars(self).items() if key not in caches}

    def replace(self, **changes: Any) -> "Problem":
        """The problem with some arguments changed."""
        problem = Problem(**{**self._arguments, **changes})
        problem._schemes = self._schemes
        return problem

    def describe(self) -> dict[str, Any]:
        """The arguments that decide J, in canonical form, with the resolution that was chosen."""
        return {
            "objective": self.objective.name,
            "index": self.index,
            **vars(self.physics),
            "scheme": next(name for name, kind in SCHEMES.items() if kind is self.kind),
            **vars(self.grid),
            "dtype": str(self.dtype).removeprefix("torch."),
            "wavenumber": self.wavenumber,
        }

    def with_halved_step(self, times: int) -> "Problem":
        if not times:
            return self
        problem = self.replace(dt=self.grid.dt / 2**times)
        problem._retries = self._retries - times
        return problem

    def with_shorter_step(self, error: DivergenceError) -> "Problem":
        """The problem to try after a blow-up. Raises `error` if `dt` was given, or halved often."""
        if self._retries <= 0:
            raise error
        when = str(error).split(". ")[0]
        warnings.warn(f"{when}; trying again with dt = {self.grid.dt / 2:.3g}.", stacklevel=2)
        return self.with_halved_step(1)

    def check_budget(self) -> None:
        """Raise now if a gradient cannot be had within `memory_gb`."""
        with torch.no_grad():
            state = self.initial_state(torch.zeros(1, *self.control_shape))
        plan(self.steps, state.nbytes, self.scheme.record_size, self.memory_gb)

    def try_step(self) -> None:
        """Raise now, not after the coarse levels, if a given `dt` is too long for this grid."""
        safe = self.kind.stable_step(self.physics, self.grid.nx, self.grid.ny)
        if self.dt > safe:
            with torch.no_grad():
                self(self.random_control())

    @cached_property
    def _schemes(self) -> "WeakValueDictionary[Any, Scheme]":
        """Matrices, shared with the problems that `replace` makes."""
        return WeakValueDictionary()

    @cached_property
    @modes.eager
    def _shared(self) -> Scheme:
        physics, grid = self.physics, self.grid
        where = self.wavenumber, self.dtype, self.device
        key = self.kind, physics.lx, physics.delta, grid.nx, grid.ny, *where
        # LAPACK rounds differently with each count of threads.
        with _BUILDING, modes.constants(), machine.threads(1):
            scheme = self._schemes.get(key) or self.kind(physics, grid, *where)
            return self._schemes.setdefault(key, scheme)

    @property
    def scheme(self) -> Scheme:
        with torch.no_grad():
            return self._shared.following(self.physics)

    @property
    def control_shape(self) -> tuple[int, int]:
        return controls.shape(self._shared)

    @modes.eager
    def random_control(self, seed: int = 0) -> Tensor:
        """Smoothed Gaussian noise of energy k0, as a leaf that requires grad."""
        noise = controls.noise(self.scheme, checks.integer("seed", seed, 0, 2**53))
        return (noise * self.physics.k0**0.5).requires_grad_()

    @modes.eager
    def load_control(
        self,
        path: str | os.PathLike[str],
        *,
        snapshot: int | None = None,
        subtract_base: bool | None = None,
        init_height: tuple[float, float] | None = None,
        init_speed: float | None = None,
    ) -> Tensor:
        """A velocity file or run folder as a leaf that requires grad. It keeps its energy.

        `snapshot` picks one of several times. `subtract_base` says whether u includes U.
        `init_height` and `init_speed` are the walls and the unit velocity, in the file's units.
        """
        fields = importing.read(
            path, self.physics, snapshot, subtract_base, height=init_height, speed=init_speed
        )
        return importing.to_control(fields, self.scheme, path).clone().requires_grad_()

    @modes.eager
    def control_from(self, u: Any, v: Any, x: Any = None, y: Any = None) -> Tensor:
        """The control nearest to a velocity, differentiably.

        `u` and `v` have shape (len(y), len(x)). By default `y` is uniform on [-1, 1], and `x` is
        uniform over one cell, from 0. A given `x` is uniform over `lx`, or a period that fills it.
        """
        velocity, repeats = Velocity.given(self.scheme, u, v, x, y)
        return controls.project(self.scheme, velocity.profile, repeats)[0]

    @modes.eager
    def velocity(self, control: Tensor) -> Velocity:
        """A control as u and v over the whole channel, for output: they carry no gradient."""
        return Velocity.sample(self.scheme, self.as_single(control))

    @modes.eager
    def __call__(self, control: Tensor) -> Tensor:
        """J of a control, or of each in a batch. Raises `DivergenceError` if the flow blows up."""
        control = checks.tensor("The control", control)
        batch = self.as_batch(control)
        cost = self.evaluate(batch)

        def check(cost: Tensor, batch: Tensor) -> None:
            if not cost.is_meta and not cost.isfinite().all():
                raise self.divergence(batch)

        modes.inspect(check, cost, batch)
        return cost if control.ndim == 3 else cost[0]

    @modes.eager
    def evaluate(
        self, batch: Tensor, observer: Callable[[int, Tensor], None] | None = None
    ) -> Tensor:
        """J of each control in a batch, NaN where the flow blew up."""
        objective, physics, batch = self.objective, self.physics, self.as_batch(batch)
        scheme = self._shared.following(physics)
        inputs = Inputs(physics.number_tensor(), scheme.base_flow)
        numbers = scheme.cast(inputs.numbers)

        def value(cost: Cost, state: Tensor, t: float) -> Tensor:
            result = cost(Flow(scheme, state, t, numbers))
            if not isinstance(result, Tensor) or result.numel() != len(batch):
                raise InputError(
                    "objective must return a tensor with one value for each flow in the batch: "
                    "average with flow.mean(...)."
                )
            return result.reshape(len(batch))

        running = objective.running
        march = March(
            scheme=scheme,
            steps=self.steps,
            dt=self.dt,
            batch=len(batch),
            memory_gb=self.memory_gb,
            running=None if running is None else lambda *moment: value(running, *moment),
            observer=observer,
        )
        start = self.initial_state(batch)
        final, cost = integrate(march, start, inputs)
        if objective.terminal:
            cost = cost + value(objective.terminal, final, physics.horizon)
            if objective.from_start:
                cost = cost - value(objective.terminal, start, 0.0)
        return cost

    def numbers(self) -> Tensor:
        """(ri, re, pe), differentiable in those that were given as tensors."""
        return self._shared.cast(self.physics.number_tensor())

    def _project_density(self) -> Tensor:
        scheme, spectrum = self._shared, self.physics.density_spectrum
        return scheme.project_density(
            lambda y: change_cell(spectrum(y)[None], 1, self.wavenumber, scheme.modes)
        )

    @cached_property
    def _density(self) -> Tensor:
        with modes.constants():
            return self._project_density()

    @modes.eager
    def initial_state(self, batch: Tensor) -> Tensor:
        named = isinstance(self.physics.density, str)  # a tensor or function may change
        if not named and self.wavenumber > 1:
            self.physics.check_repeats(self.wavenumber)
        density = self._density if named else self._project_density()
        return self._shared.pack(controls.to_coefficients(self._shared.cast(batch)), density)

    def divergence(self, batch: Tensor) -> Exception:
        """Why J is not finite for a batch. It integrates again, this time watching every step."""
        if not batch.isfinite().all():
            return InputError("The control holds NaN or infinity.")

        def watch(step: int, state: Tensor) -> None:
            if not state.square().sum().isfinite():
                raise DivergenceError.at(step * self.dt, self.dt)

        try:
            with torch.no_grad():
                self.evaluate(batch, watch)
        except DivergenceError as error:
            return error
        return DivergenceError("objective or its gradient is not finite, though the flow is.")

    def as_batch(self, control: Any) -> Tensor:
        """A control of the right shape, with a batch axis."""
        control = checks.tensor("The control", control)
        if (
            control.ndim not in (2, 3)
            or control.shape[-2:] != self.control_shape
            or not len(control)
        ):
            raise InputError(
                f"The control has shape {tuple(control.shape)} but this problem takes "
                f"{self.control_shape}, with or without a leading batch axis. Make one with "
                "random_control, load_control or control_from."
            )
        return control if control.ndim == 3 else control[None]

    def as_single(self, control: Any) -> Tensor:
        """One control, with a batch axis."""
        if len(batch := self.as_batch(control)) > 1:
            raise InputError(f"This takes one control, not a batch of {len(batch)}: loop over it.")
        return batch
