"""`Problem`: the map from a control to J."""

import os
from typing import Any

import torch
from torch import Tensor

from torchmix.adjoint.schedule import MEMORY_GB
from torchmix.controls import CONTROLS, Control, InitialVelocity
from torchmix.io.importing import Source
from torchmix.io.velocity import Velocity
from torchmix.objectives import costs
from torchmix.physics import Physics
from torchmix.schemes import SCHEMES, resolution
from torchmix.schemes.base import Scheme, Setup, count_steps
from torchmix.solver import consistency, cost, estimate, following, retry
from torchmix.solver.numerics import DTYPES, Goal, Numerics
from torchmix.solver.workspace import Workspace
from torchmix.support import checks, machine, modes
from torchmix.support.errors import DivergenceError, InputError, suggestion

KEYS = (*Goal.keys(), *Physics.keys(), *Numerics.keys())


class Problem:
    """J as a differentiable function of the control.

    It takes the keys of what is optimised, of the flow and of the discretisation (docs/keys.md).
    `objective` may also be an `Objective`, or a function of a `Flow` at the horizon to minimise.

    A problem is a value: it cannot be changed, and may be copied, pickled and shared between
    threads. Tensors and functions given to it are read anew at each call.
    """

    def __init__(self, objective: str | costs.Objective | costs.Cost = "mixnorm", **keys: Any):
        self._build(objective=objective, **keys)
        consistency.warn(self, [name for name, value in keys.items() if value is not None])

    @classmethod
    def quiet(cls, **keys: Any) -> "Problem":
        """A problem, without the warnings that its keys would give."""
        problem = cls.__new__(cls)
        problem._build(**keys)
        return problem

    def _build(self, **keys: Any) -> None:
        for name in keys.keys() - {*KEYS, "forcing_times"}:
            raise InputError(f"{name} is not an argument of Problem.{suggestion(name, KEYS)}")
        self._arguments = keys
        self.physics: Physics = Physics.among(keys)
        self.numerics: Numerics = Numerics.among(keys)
        goal, numerics = Goal.among(keys), self.numerics
        self.index, self.wavenumber = goal.index, numerics.wavenumber
        self.objective = costs.resolve(goal.objective, self.physics, goal.index)
        self.dtype, self.kind = DTYPES[numerics.dtype], SCHEMES[numerics.scheme]
        self.device = machine.device(keys.get("device", "cpu"), self.dtype)
        self.memory_gb = numerics.memory_gb or MEMORY_GB
        self.cell = self.wavenumber, numerics.spanwise_wavenumber
        consistency.check(self)
        self.grid = resolution.choose_grid(self.kind, self.physics, self.cell, vars(numerics))
        self.lattice = self.grid.lattice(self.physics, self.cell)
        consistency.check_team(self)
        estimate.check_matrices(self)
        self.physics.check_repeats(self.wavenumber)
        self.steps = count_steps(self.physics.horizon, self.grid.dt)
        self.dt = self.physics.horizon / self.steps
        self._retries = retry.RETRIES if numerics.dt is None else 0
        self._workspace = Workspace()

    def __setattr__(self, name: str, value: Any) -> None:
        if "_workspace" in vars(self) and name[0] != "_" and name.lower() in (*vars(self), *KEYS):
            raise AttributeError(f"A Problem cannot be changed: use problem.replace({name}=...).")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        def shown(value: Any) -> str:
            if isinstance(value, Tensor):
                return f"<tensor of shape {tuple(value.shape)}>" if value.ndim else repr(value)
            return (
                getattr(value, "__name__", type(value).__name__) if callable(value) else repr(value)
            )

        usual = {
            name: getattr(group, name)
            for group in (Goal, Physics, Numerics)
            for name in group.keys()
        }
        del usual["objective"]
        keys = (
            f"{k}={shown(v)}" for k, v in self.describe().items() if shown(v) != repr(usual.get(k))
        )
        return f"Problem({', '.join(keys)})"

    def replace(self, **changes: Any) -> "Problem":
        """The problem with some arguments changed."""
        problem = Problem.quiet(**{**self._arguments, **changes})
        problem._workspace = Workspace(self._workspace)
        return problem

    def describe(self) -> dict[str, Any]:
        """The arguments that decide J, in canonical form, with the resolution that was chosen."""
        numerics = {name: getattr(self.numerics, name) for name in Numerics.keys("result")}
        goal = {"objective": self.objective.name, "index": self.index}
        return goal | vars(self.physics) | numerics | vars(self.grid)

    @property
    def kernels(self) -> str:
        """The kernels that run: "fused" or "torch"."""
        return "fused" if self.numerics.fused else "torch"

    @property
    def setup(self) -> Setup:
        sizes = self.lattice, self.grid.ny, self.physics.delta
        return Setup(
            *sizes,
            self.dtype,
            self.device,
            self.numerics.fused,
            CONTROLS[self.physics.control].moves_walls,
        )

    @property
    def scheme(self) -> Scheme:
        with torch.no_grad():
            return self._workspace.scheme(self)

    @property
    def space(self) -> Control:
        """What a control tensor means."""
        return self._space(self.scheme)

    def _space(self, scheme: Scheme) -> Control:
        times = self._arguments.get("forcing_times", ())
        return CONTROLS[self.physics.control](scheme, self.dt, times)

    def following(self, control: Any) -> tuple["Problem", Tensor]:
        """A forcing given as a function or a file, as a tensor, and the problem that takes it.

        That problem follows the forcing as given, on this grid. Other controls pass unchanged.
        """
        return following.following(self, control)

    @property
    def control_shape(self) -> tuple[int, ...]:
        return self.space.shape

    @modes.eager
    def random_control(self, seed: int = 0) -> Tensor:
        """Smooth noise of energy k0, or of r.m.s. `forcing_rms`, as a leaf that requires grad."""
        noise = self.space.noise(checks.integer("seed", seed, 0, 2**53))
        return (noise * self.space.energy**0.5).requires_grad_()

    @modes.eager
    def load_control(self, path: str | os.PathLike[str], **keys: Any) -> Tensor:
        """A file or run folder as a leaf that requires grad. It keeps its energy.

        It takes the keys `snapshot`, `subtract_base` and those that begin with `init_`.
        """
        fields, _ = self.space.read(Source(init=os.fspath(path), **keys), self.physics)
        return self.space.project(fields, path).clone().requires_grad_()

    @modes.eager
    def control_from(self, *samples: Any, **coordinates: Any) -> Tensor:
        """`control_from(u, v, w=None, *, x=, y=, z=)`: the control nearest to a velocity.

        It is differentiable. Components have shape (len(y), len(x)), or (len(z), len(y), len(x)),
        with or without a leading batch axis.
        By default `y` is uniform on [-1, 1], and `x` and `z` are uniform over one cell, from 0.
        Given, they are uniform over the channel, or over a period that fills it.

        `control_from(function)` takes a velocity as a function of (x, y) or (x, y, z), or a
        forcing, which is projected on the sines. A list of functions gives a batch.
        """
        if len(samples) == 1 and isinstance(samples[0], list | tuple) and samples[0]:
            return torch.stack(list(map(self.space.from_samples, samples[0])))
        return self.space.from_samples(*samples, **coordinates)

    @modes.eager
    def velocity(self, control: Tensor) -> Velocity:
        """A control as u, v (and w) over the whole channel, for output: they carry no gradient."""
        if not isinstance(space := self.space, InitialVelocity):
            raise InputError(
                f"control={self.physics.control} has no initial velocity: use simulate."
            )
        return space.velocity(self.as_single(control)[0])

    @modes.eager
    def __call__(self, control: Any) -> Tensor:
        """J of a control, or of each in a batch. Raises `DivergenceError` if the flow blows up."""
        return self._checked(control, power=False)

    @modes.eager
    def mean_power(self, control: Any) -> Tensor:
        """The mean over [0, T] of the power that a forcing puts in, differentiably."""
        return self._checked(control, power=True)[1]

    def _checked(self, control: Any, power: bool) -> Tensor:
        problem, control = self.following(control)
        batch = problem.as_batch(control)
        values = problem.evaluate(batch, power=power)
        modes.inspect(problem._check_finite, values, batch)
        return values if control.ndim == batch.ndim else values[..., 0]

    def _check_finite(self, values: Tensor, batch: Tensor) -> None:
        if not values.is_meta and not values.isfinite().all():
            raise self.divergence(batch)

    @modes.eager
    def evaluate(
        self, batch: Tensor, observer: cost.Observer | None = None, *, power: bool = False
    ) -> Tensor:
        """J of each control in a batch, NaN where the flow blew up. `observer` sees each step.

        With `power`, J is stacked on the mean power.
        """
        space = self._space(self._workspace.scheme(self))
        return cost.evaluate(self, space, self.as_batch(batch), observer, power)

    def numbers(self) -> Tensor:
        """(ri, re, pe), differentiable in those that were given as tensors."""
        return self.scheme.cast(self.physics.number_tensor())

    @modes.eager
    def initial_state(self, batch: Tensor) -> Tensor:
        space = self.space
        return space.scheme.pack(space.start(batch), self._workspace.density(space.scheme))

    def as_batch(self, control: Any) -> Tensor:
        """A control of the right shape, with a batch axis."""
        control, shape = checks.tensor("The control", control), self.control_shape
        batch = control[None] if control.ndim == len(shape) else control
        if batch.shape[1:] != shape or not len(batch):
            raise InputError(
                f"The control has shape {tuple(control.shape)} but this problem takes {shape}, "
                "with or without a leading batch axis. Make one with random_control, load_control "
                "or control_from."
            )
        return batch

    def as_single(self, control: Any) -> Tensor:
        """One control, with a batch axis."""
        if len(batch := self.as_batch(control)) > 1:
            raise InputError(f"This takes one control, not a batch of {len(batch)}: loop over it.")
        return batch

    def divergence(self, batch: Tensor) -> Exception:
        """Why J is not finite for a batch. It integrates again, this time watching every step."""
        return cost.divergence(self, batch)

    def check_budget(self) -> None:
        """Raise now if a gradient cannot be had within `memory_gb`."""
        estimate.memory_gb(self)

    def try_step(self) -> None:
        """Raise now, not after the coarse levels, if a given `dt` is too long for this grid."""
        retry.try_step(self)

    def with_halved_step(self, times: int) -> "Problem":
        return retry.halved(self, times)

    def with_shorter_step(self, error: DivergenceError) -> "Problem":
        """The problem to try after a blow-up. Raises `error` if `dt` was given, or halved often."""
        return retry.after_blow_up(self, error)
