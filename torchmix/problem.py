"""`Problem`: the map from an initial velocity to J."""

import os
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchmix import checks, machine, objectives, resolution
from torchmix import control as controls
from torchmix.adjoint import March, integrate
from torchmix.errors import DivergenceError, InputError, suggestion
from torchmix.flow import Flow
from torchmix.interpolation import change_cell
from torchmix.io import importing
from torchmix.objectives import Cost, Objective
from torchmix.physics import Numbers, Physics
from torchmix.schedule import plan
from torchmix.schemes import SCHEMES
from torchmix.schemes.base import Scheme, Stepper, count_steps
from torchmix.velocity import Velocity

MEMORY_GB = 2.0
DTYPES = {"float64": torch.float64, "float32": torch.float32}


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

    A problem reuses its work arrays, so call it from one thread at a time.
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
        self._stepper: tuple[tuple[Numbers, int], Stepper] | None = None
        self._fixed_density: Tensor | None = None
        self._retries = 3 if dt is None else 0

    def replace(self, **changes: Any) -> "Problem":
        """The problem with some arguments changed."""
        return Problem(**{**self._arguments, **changes})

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
        plan(self.steps, state.nbytes, self._stepper_for(1).record_size, self.memory_gb)

    def try_step(self) -> None:
        """Raise now, not after the coarse levels, if a given `dt` is too long for this grid."""
        safe = self.kind.stable_step(self.physics, self.grid.nx, self.grid.ny)
        if self.dt > safe:
            with torch.no_grad():
                self(self.random_control())

    @cached_property
    def scheme(self) -> Scheme:
        with machine.threads(1):  # LAPACK rounds differently with each count of threads
            return self.kind(self.physics, self.grid, self.wavenumber, self.dtype, self.device)

    @property
    def control_shape(self) -> tuple[int, int]:
        return controls.shape(self.scheme)

    def random_control(self, seed: int = 0) -> Tensor:
        """Smoothed Gaussian noise of energy k0, as a leaf that requires grad."""
        noise = controls.noise(self.scheme, checks.integer("seed", seed, 0, 2**53))
        return (noise * self.physics.k0**0.5).requires_grad_()

    def load_control(
        self,
        path: str | os.PathLike[str],
        *,
        snapshot: int | None = None,
        subtract_base: bool | None = None,
    ) -> Tensor:
        """A velocity file or run folder as a leaf that requires grad. It keeps its energy.

        `snapshot` picks one of several times. `subtract_base` says whether u includes U.
        """
        fields = importing.read(path, self.physics, snapshot, subtract_base)
        return importing.to_control(fields, self.scheme, path).clone().requires_grad_()

    def control_from(self, u: Tensor, v: Tensor) -> Tensor:
        """The control nearest to a velocity, differentiably.

        `u` and `v` have shape (ny, nx), at uniform y in [-1, 1] and uniform x over one cell.
        """
        y = torch.linspace(-1, 1, u.shape[-2], dtype=torch.float64)
        velocity = Velocity(self.scheme.length, y, u.cpu().double(), v.cpu().double())
        return controls.project(self.scheme, velocity.profile, self.wavenumber)[0]

    def velocity(self, control: Tensor) -> Velocity:
        """A control as u and v over the whole channel."""
        return Velocity.sample(self.scheme, self.as_batch(control))

    def __call__(self, control: Tensor) -> Tensor:
        """J of a control, or of each in a batch. Raises `DivergenceError` if the flow blows up."""
        cost = self.evaluate(self.as_batch(control))
        if not cost.is_meta and not cost.isfinite().all():
            raise self.divergence(self.as_batch(control))
        return cost if control.ndim == 3 else cost[0]

    def evaluate(
        self, batch: Tensor, observer: Callable[[int, Tensor], None] | None = None
    ) -> Tensor:
        """J of each control in a batch, NaN where the flow blew up."""
        scheme, objective, physics = self.scheme, self.objective, self.physics

        def value(cost: Cost, state: Tensor, t: float, numbers: Tensor) -> Tensor:
            result = cost(Flow(scheme, state, t, numbers))
            if not isinstance(result, Tensor) or result.numel() != len(batch):
                raise InputError(
                    "objective must return a tensor with one value for each flow in the batch: "
                    "average with flow.mean(...)."
                )
            return result.reshape(len(batch))

        running = objective.running
        march = March(
            stepper=self._stepper_for(len(batch)),
            steps=self.steps,
            dt=self.dt,
            metric=scheme.metric,
            memory_gb=self.memory_gb,
            running=None if running is None else lambda *moment: value(running, *moment),
            observer=observer,
        )
        trainable = running.parameters() if isinstance(running, torch.nn.Module) else []
        start, numbers = self.initial_state(batch), self.numbers()
        final, cost = integrate(march, start, numbers, [p for p in trainable if p.requires_grad])
        if objective.terminal:
            cost = cost + value(objective.terminal, final, physics.horizon, numbers)
            if objective.from_start:
                cost = cost - value(objective.terminal, start, 0.0, numbers)
        return cost

    def _stepper_for(self, batch: int) -> Stepper:
        key = (self.physics.numbers, batch)
        if self._stepper is None or self._stepper[0] != key:
            self._stepper = key, self.scheme.stepper(key[0], self.dt, batch)
        return self._stepper[1]

    def numbers(self) -> Tensor:
        """(ri, re, pe), differentiable in those that were given as tensors."""
        given = (getattr(self.physics, key) for key in Numbers._fields)
        parts = [torch.as_tensor(x, dtype=self.dtype, device=self.device) for x in given]
        return torch.stack([part.reshape(()) for part in parts])

    def initial_state(self, batch: Tensor) -> Tensor:
        scheme, density = self.scheme, self._fixed_density
        if density is None:
            spectrum = self.physics.density_spectrum
            density = scheme.project_density(
                lambda y: change_cell(spectrum(y)[None], 1, self.wavenumber, scheme.modes)
            )
            if isinstance(self.physics.density, str):  # a tensor or function may change
                self._fixed_density = density
        return scheme.pack(controls.to_coefficients(scheme.cast(batch)), density)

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

    def as_batch(self, control: Tensor) -> Tensor:
        """A control of the right shape, with a batch axis."""
        if control.ndim not in (2, 3) or control.shape[-2:] != self.control_shape:
            raise InputError(
                f"The control has shape {tuple(control.shape)} but this problem takes "
                f"{self.control_shape}, with or without a leading batch axis. Make one with "
                "random_control, load_control or control_from."
            )
        return control if control.ndim == 3 else control[None]
