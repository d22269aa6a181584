"""`Problem`: the map from a control to J."""

import copy
import os
import warnings
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from torchmix.adjoint.monitor import Accuracy
from torchmix.adjoint.schedule import MEMORY_GB
from torchmix.adjoint.sweeps import StepCallback
from torchmix.controls import CONTROLS, Control, InitialVelocity
from torchmix.grid.samples import Samples
from torchmix.importing import opening
from torchmix.importing.source import Source
from torchmix.objectives import costs
from torchmix.objectives.flow import Flow
from torchmix.physics import Physics, Scales, flow_key_groups
from torchmix.schemes.base import Scheme
from torchmix.solver import consistency, stepping
from torchmix.solver.numerics import Goal, Numerics
from torchmix.solver.origin import BaseState, with_ambient
from torchmix.solver.solver import Solver
from torchmix.storage.arrays import located
from torchmix.support import checks, isolation, transforms
from torchmix.support.display import brief
from torchmix.support.errors import DivergenceError, InputError, UnknownKeyError
from torchmix.support.keys import Keys, naming_causes

_READING = tuple(name for name in Source.keys() if name != "init")  # they apply to `base_state`


def problem_keys() -> list[str]:
    """The keys that `Problem` takes."""
    groups: list[type[Keys]] = [Goal, *flow_key_groups(), Numerics]
    return [name for group in groups for name in group.keys()]


def _of_solver(path: str) -> Any:
    return property(attrgetter(f"solver.{path}"))


def _base_state(physics: Physics, keys: dict[str, Any]) -> BaseState:
    base = physics.base_state
    if isinstance(base, str):
        base = BaseState.read(Source.among(keys | {"init": base}), physics)
    elif isinstance(base, Samples | stepping.SteppedFlow):
        base = BaseState("a field", base if isinstance(base, Samples) else base.samples())
    elif not isinstance(base, BaseState):
        raise InputError(
            "base_state is not valid: give a file, a run folder or a Flow. Give a second file as "
            "init_with=."
        )
    base.check_fits(physics)
    return base


@isolation.eager_members
class Problem:
    """J as a differentiable function of the control.

    It takes the keys of what is optimised, of the flow and of the discretisation (docs/keys.md).
    `objective` may also be an `Objective`, or a function of a `Flow` at the horizon to minimise.

    A problem is a value: it cannot be changed, and may be copied, pickled and shared between
    threads. Tensors and functions given to it are read anew at each call.
    """

    physics, numerics, objective = map(_of_solver, ("physics", "numerics", "objective"))
    kind, setup, dtype, device = map(_of_solver, ("kind", "setup", "dtype", "device"))
    grid, lattice, steps, dt = map(_of_solver, ("grid", "lattice", "span.steps", "span.dt"))
    wavenumber, cell = map(_of_solver, ("numerics.wavenumber", "numerics.cell"))

    def __init__(self, objective: str | costs.Objective | costs.Cost = "mixnorm", **keys: Any):
        with naming_causes(keys, lambda fewer: Problem.quiet(objective=objective, **fewer)):
            self._build(objective=objective, **keys)
        self.warn(keys)
        if not isinstance(keys.get("base_state"), str | os.PathLike):
            consistency.warn_of_unused(keys, dict.fromkeys(_READING, "no file as base_state"))

    @classmethod
    def quiet(cls, **keys: Any) -> "Problem":
        """A problem, without the warnings that its keys would give."""
        problem = cls.__new__(cls)
        problem._build(**keys)
        return problem

    def _build(self, **keys: Any) -> None:
        known = *problem_keys(), "forcing_times", *_READING * ("base_state" in keys)
        UnknownKeyError.check("Problem", keys, known)
        goal, physics, numerics = Goal.among(keys), Physics.among(keys), Numerics.among(keys)
        vars(physics)["control"] = checks.choice("control", physics.control, CONTROLS)
        control = CONTROLS[physics.control]
        consistency.check(physics, numerics)
        if obstacle := control.obstacle(physics):
            raise InputError(f"control={physics.control} cannot be used, as {obstacle}.")
        if physics.base_state is not None:
            vars(physics)["base_state"] = keys["base_state"] = _base_state(physics, keys)
        physics = physics.stirred(with_ambient(control.scales(physics), physics))
        objective = costs.resolve(goal.objective, physics, goal.index, goal.sense)
        solver = Solver(physics, objective, numerics, keys.get("device", "cpu"), control.slides)
        consistency.check_team(solver)
        solver.memory_gb(gradient=False)
        consistency.check_start(solver)
        self._arguments, self.index, self.solver = keys, goal.index, solver

    def warn(self, given: dict[str, Any], *, sines: bool = True) -> None:
        """Warn of those `given` keys that have no effect, and of a grid that limits the control.

        `sines` is false if a forcing will come from actions, so that `forcing_modes` plays no part.
        """
        consistency.warn_of_unused(given, consistency.unused(self.physics, self.objective.name))
        consistency.warn_of_limits(self.solver, sines and "forcing_times" not in self._arguments)
        if base := self.physics.base_state:
            with torch.no_grad():
                base.warn_if_projected(self.scheme, self.solver.origin())

    def __setattr__(self, name: str, value: Any) -> None:
        if (
            "solver" in vars(self)
            and name[0] != "_"
            and name.lower() in (*dir(self), *problem_keys())
        ):
            raise AttributeError(f"A Problem cannot be changed: use problem.replace({name}=...).")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        usual: dict[str, Any] = {"index": Goal.index, "sense": None}
        for group in (*flow_key_groups(), Numerics):
            usual |= vars(group)
        keys = {name: brief(value) for name, value in self.describe().items()}
        changed = (f"{name}={text}" for name, text in keys.items() if text != repr(usual.get(name)))
        return f"Problem({', '.join(changed)})"

    def replace(self, **changes: Any) -> "Problem":
        """The problem with some arguments changed."""
        if "base_state" not in changes and (late := changes.keys() & _READING):
            raise InputError(
                f"{', '.join(sorted(late))} can only apply as a file is read: give base_state= too."
            )
        with naming_causes(changes, lambda fewer: Problem.quiet(**self._arguments | fewer)):
            return Problem.quiet(**self._arguments | changes)

    def on_same_grid(self, **changes: Any) -> "Problem":
        """`replace`, keeping the grid and step unless named. A default step may still be halved."""
        problem = self.replace(**vars(self.grid) | changes)
        problem.solver.retries = self.solver.retries
        return problem

    def describe(self) -> dict[str, Any]:
        """The arguments that decide J, in canonical form, with the resolution that was chosen."""
        of_flow = (name for group in flow_key_groups() for name in group.keys("result"))
        keys = {name: getattr(self.physics, name) for name in of_flow}
        keys |= {name: getattr(self.numerics, name) for name in Numerics.keys("result")}
        goal = {"objective": self.objective.name, "index": self.index}
        return goal | {"sense": self._arguments.get("sense")} | keys | vars(self.grid)

    @property
    def kernels(self) -> str:
        """The kernels that run: "fused" or "torch"."""
        return "fused" if self.numerics.fused else "torch"

    @property
    def memory_gb(self) -> float:
        return self.numerics.memory_gb or MEMORY_GB

    @property
    def scheme(self) -> Scheme:
        with torch.no_grad():
            return self.solver.scheme

    @property
    def space(self) -> Control:
        """What a control tensor means."""
        return self._space(self.scheme)

    def _space(self, scheme: Scheme) -> Control:
        times = self._arguments.get("forcing_times", ())
        return CONTROLS[self.physics.control](scheme, self.dt, times)

    def read(self, source: Source) -> tuple[Any, dict[str, Any]]:
        """The fields of a file or run folder, and the arguments that suit the control it holds."""
        held = opening.held(source := located(source))
        if CONTROLS[self.physics.control].read_as != "initial" or held == "initial":
            held = self.physics.control
        fields, changes = CONTROLS[held].read(source, self.physics)
        return fields, {"control": held, **changes}

    def following(self, control: Any) -> tuple["Problem", Tensor]:
        """A forcing given as a function or a file, as a tensor, and the problem that takes it.

        That problem takes the forcing as given, on this grid. None is no control at all, and
        others pass unchanged.
        """
        if control is None:
            return self, self.scheme.cast(torch.zeros(self.control_shape))
        if callable(control):
            problem = self.on_same_grid(**self.space.for_function())
            return problem, problem.control_from(control)
        if not isinstance(control, str | os.PathLike):
            return self, checks.tensor("The control", control)
        fields, changes = self.read(Source(init=os.fspath(control)))
        changes.pop("k0", None)
        problem = self.on_same_grid(**changes)
        fields, changes = problem.space.for_file(fields, control)
        problem = problem.on_same_grid(**changes)
        return problem, problem.space.project(fields, control)

    @property
    def control_shape(self) -> tuple[int, ...]:
        scheme = self.scheme  # which may call a user's function, and so is no constant
        return self.solver.kept("shape", None, lambda: self._space(scheme).shape)

    def random_control(self, seed: int = 0) -> Tensor:
        """Smooth noise of energy k0, or of r.m.s. `forcing_rms`, as a leaf that requires grad."""
        noise = self.space.noise(checks.integer("seed", seed, 0, 2**53))
        return (noise * self.space.energy**0.5).requires_grad_()

    def load_control(self, path: str | os.PathLike[str], **keys: Any) -> Tensor:
        """A file or run folder as a leaf that requires grad. It keeps its energy.

        It takes the keys `snapshot`, `subtract_base` and those that begin with `init_`.
        """
        fields, _ = self.space.read(located(Source(init=os.fspath(path), **keys)), self.physics)
        return self.space.project(fields, path).clone().requires_grad_()

    def control_from(self, *samples: Any, **coordinates: Any) -> Tensor:
        """`control_from(u, v, w=None, *, rho=, x=, y=, z=)`: the control nearest to a velocity.

        `rho`, for control=state, is the whole density, as samples or as a function.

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

    def velocity(self, control: Tensor) -> Samples:
        """A control as u, v (and w) over the whole channel, for output: they carry no gradient."""
        if not isinstance(space := self.space, InitialVelocity):
            raise InputError(
                f"control={self.physics.control} has no initial velocity: use simulate."
            )
        return space.velocity(self.as_single(control)[0])

    @isolation.eager
    def __call__(self, control: Any) -> Tensor:
        """J of a control, or of each in a batch.

        Raises `DivergenceError` if the flow blows up, and warns if the step or grid is too coarse.
        """
        return self._checked(control, power=False)

    def mean_power(self, control: Any) -> Tensor:
        """The mean over [0, T] of the power that a forcing puts in, differentiably."""
        return self._checked(control, power=True)[1]

    def _checked(self, control: Any, power: bool) -> Tensor:
        problem, control = self.following(control)
        batch = problem.as_batch(control)
        values = problem.evaluate(batch, power=power, accuracy=(accuracy := Accuracy()))
        transforms.inspect(problem._check_finite, values, batch)
        problem.solver.warn(accuracy)
        return values if control.ndim == batch.ndim else values[..., 0]

    def _check_finite(self, values: Tensor, batch: Tensor) -> None:
        if not values.is_meta and not values.isfinite().all():
            raise self.divergence(batch)

    def evaluate(
        self,
        batch: Tensor,
        observer: StepCallback | None = None,
        *,
        power: bool = False,
        accuracy: Accuracy | None = None,
    ) -> Tensor:
        """J of each control in a batch, NaN where the flow blew up. `observer` sees each step.

        With `power`, J is stacked on the mean power. It warns if the time step or the grid is too
        coarse, unless the caller takes the findings in `accuracy`.
        """
        space, found = self._space(self.solver.scheme), accuracy or Accuracy()
        values = self.solver.cost(space, self.as_batch(batch), observer, power, found)
        if not accuracy:
            self.solver.warn(found)
        return values

    def start(self, control: Any = None) -> Flow:
        """The flow at t = 0, laminar or the `base_state`, with a control or a batch on top.

        A forcing acts as the flow advances, beside any action. A problem that is forced also takes
        an initial velocity: a control of `problem.on_same_grid(control="initial")`.
        """
        space, batch = self._space(self.solver.scheme), None
        if control is not None:
            control = checks.tensor("The control", control)
            velocity = InitialVelocity(
                space.scheme.with_flow(self.physics.stirred(Scales(0))), self.dt
            )
            if (
                control.shape[-len(space.shape) :] != space.shape
                and control.shape[-2:] == velocity.shape
            ):
                space, batch = velocity, control.reshape(-1, *velocity.shape)
            else:
                batch = self.as_batch(control)
        return stepping.start(self.solver, space, batch)

    def advance(self, flow: Flow, duration: float, action: Any = None) -> Flow:
        """A new flow, `duration` later. The forcing goes in a line from the last action to this.

        An action of the walls has shape (batch, 2, n), or (batch, 2, nz, n): bottom then top, at
        uniform points over the cell. That of a force has its components on the flow's own grid,
        (batch, 2, y, x) or (batch, 3, z, y, x). None is zero. docs/feedback.md has more.
        """
        return stepping.advance(
            self.solver, self._space(self.solver.scheme), flow, duration, action
        )[0]

    def numbers(self) -> Tensor:
        """(ri, re, pe), differentiable in those that were given as tensors."""
        return self.scheme.cast(self.physics.number_tensor())

    def initial_state(self, batch: Tensor) -> Tensor:
        return self.solver.start(self.space, batch)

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
        """The error that says why J is not finite, found by integrating the batch again."""
        return self.solver.divergence(self.space, batch)

    def check_budget(self) -> None:
        """Raise now if a gradient cannot be had within `memory_gb`."""
        self.solver.memory_gb()

    def try_step(self) -> None:
        """Raise now, not after the coarse levels, if a given `dt` is too long for this grid."""
        if self.solver.step_ratio > 1:
            self.solver.probe(self.space, self.random_control()[None])

    def with_halved_step(self, times: float) -> "Problem":
        """This problem with its time step divided by 2^`times`, which may be a fraction."""
        if not times:
            return self
        problem, solver = copy.copy(self), self.solver.halved(times)
        vars(problem).update(solver=solver, _arguments=self._arguments | {"dt": solver.grid.dt})
        return problem

    def with_shorter_step(self, error: DivergenceError, halvings: float = 1) -> "Problem":
        """`with_halved_step`, and a warning that gives the cause from `error`.

        It raises `error` instead if the user gave `dt`, or if the step was halved often already.
        """
        if self.solver.retries <= 0:
            raise error
        cause, shorter = str(error).split(". ")[0], self.with_halved_step(halvings)
        warnings.warn(f"{cause}; trying again with dt = {shorter.grid.dt:.3g}.", stacklevel=2)
        return shorter

    def with_truer_step(self, complaint: str, dt: float) -> "Problem | None":
        """`with_shorter_step` for an inaccurate `dt`. If it must stay: None, and a warning."""
        error = DivergenceError(f"{complaint}. Try dt={dt / 2:.3g}.")
        if self.solver.retries > 0:
            return self.with_shorter_step(error)
        warnings.warn(str(error), stacklevel=3)
        return None
