"""`Problem`, the class that users start from: it maps a control to the objective J.

It checks the user's keys, builds a `Solver` from them, and hands the computation to that.
"""

import copy
import os
import warnings
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchmix.adjoint.monitor import Accuracy
from torchmix.adjoint.schedule import MEMORY_GB
from torchmix.adjoint.sweeps import StepCallback
from torchmix.controls import CONTROLS, Control, InitialVelocity
from torchmix.grid.lattice import Lattice
from torchmix.grid.samples import Samples
from torchmix.importing import opening
from torchmix.importing.source import Source
from torchmix.objectives import costs
from torchmix.objectives.flow import Flow
from torchmix.physics import Physics, Scales, flow_key_groups
from torchmix.schemes.base import Grid, Scheme, Setup
from torchmix.schemes.resolution import Cell
from torchmix.solver import consistency, stepping
from torchmix.solver.numerics import Goal, Numerics
from torchmix.solver.origin import BaseState, with_ambient
from torchmix.solver.solver import Solver
from torchmix.storage.arrays import located
from torchmix.support import checks, isolation, transforms
from torchmix.support.display import brief
from torchmix.support.errors import DivergenceError, InputError, UnknownKeyError
from torchmix.support.keys import Keys, naming_causes

Instance = TypeVar("Instance")
# The keys that say how to read a file. `Problem` applies them to `base_state`.
_FILE_KEYS = tuple(name for name in Source.keys() if name != "init")
# Properties that only look a value up. Hot loops read them, so `isolation.eager` skips them.
_LOOKUPS = (
    *("physics", "numerics", "objective", "kind", "setup", "dtype", "device"),
    *("grid", "lattice", "steps", "dt", "wavenumber", "cell"),
)


def problem_keys() -> list[str]:
    """The names of the keys that `Problem` takes: those of the objective, flow and grid."""
    groups: list[type[Keys]] = [Goal, *flow_key_groups(), Numerics]
    return [name for group in groups for name in group.keys()]


def _eager_except_lookups(cls: type[Instance]) -> type[Instance]:
    """Decorate a class so that the caller's Torch settings, such as autocast, do not affect it.

    The properties named in `_LOOKUPS` only return a stored value, so they are exempt, for speed.
    """
    lookups = {name: vars(cls)[name] for name in _LOOKUPS}
    isolation.eager_members(cls)
    for name, member in lookups.items():
        setattr(cls, name, member)
    return cls


def _base_state(physics: Physics, keys: dict[str, Any]) -> BaseState:
    """Convert the key `base_state` to a `BaseState`, reading any file, and check that it fits."""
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


@_eager_except_lookups
class Problem:
    """A flow between two walls, and an objective J that is a differentiable function of a control.

    The *control* is what an optimisation varies: a real tensor that stands for the initial velocity
    perturbation or, with the key `control`, for a forcing. `problem(control)` integrates the
    Boussinesq equations from t = 0 to `horizon` and returns J. `J.backward()` then integrates the
    adjoint equations. The walls are at y = -1 and 1, and the flow is periodic in x and z.

    A problem cannot be changed: `replace` makes another. It may be copied, pickled and shared
    between threads. Tensors and functions given to it are read anew at each call, and get gradients
    if they require them.

    Args:
        objective: What J measures. "mixnorm" and "variance" are minimised; "energy", "gain",
            "background", "dissipation" and "nusselt" are maximised. It may also be an `Objective`,
            or a function of the `Flow` at the horizon, which is minimised.
        **keys: The settings of the objective (`sense`, `index`), of the flow (`ri`, `re`, `pe`,
            `horizon`, `k0`, `lx`, `control`...) and of the discretisation (`nx`, `ny`, `dt`,
            `dtype`, `device`...). docs/keys.md lists them all. The defaults give the stratified
            plane Poiseuille flow of Marcotte & Caulfield (2018), with a grid and time step that are
            chosen to suit the flow.

    Attributes:
        index (float): The Sobolev index s of the objective "mixnorm".
        solver (Solver): The internal object that integrates this problem's equations.

    Raises:
        InputError: If a key is unknown, a value is not valid, two keys contradict each other, or
            the grid does not fit in the machine's memory.

    Examples:
        >>> problem = torchmix.Problem(re=50, pe=50, delta=0.3, lx=3, horizon=1, nx=16, ny=24)
        >>> control = problem.random_control(seed=0)
        >>> J = problem(control)
        >>> J.backward()
        >>> control.grad.shape == problem.control_shape
        True
    """

    def __init__(self, objective: str | costs.Objective | costs.Cost = "mixnorm", **keys: Any):
        with naming_causes(keys, lambda fewer: Problem.quiet(objective=objective, **fewer)):
            self._build(objective=objective, **keys)
        self.warn(keys)
        if not isinstance(keys.get("base_state"), str | os.PathLike):
            consistency.warn_of_unused(keys, dict.fromkeys(_FILE_KEYS, "no file as base_state"))

    @classmethod
    def quiet(cls, **keys: Any) -> "Problem":
        """Make a problem without warning of unused keys, or of a grid that limits the control.

        Args:
            **keys: The arguments of `Problem`, all by name.

        Returns:
            The same problem as `Problem(**keys)`.

        Raises:
            InputError: If `Problem` would refuse the keys.
        """
        problem = cls.__new__(cls)
        problem._build(**keys)
        return problem

    def _build(self, **keys: Any) -> None:
        """Check the keys, read any `base_state`, and make the solver."""
        known = *problem_keys(), "forcing_times", *_FILE_KEYS * ("base_state" in keys)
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
        """Warn of doubtful settings, as the constructor does but `Problem.quiet` does not.

        They name keys that have no effect, a grid or time step that is too coarse for the forcing,
        and a `base_state` that changes when it is projected on the grid.

        Args:
            given: The keys that the user gave, with their values.
            sines: False if the forcing will come from the actions of `advance`, and not from a
                sine series in time, so that `forcing_modes` plays no part.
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
        """Make a new problem that differs from this one in some arguments.

        A grid size or time step that was left to its default is chosen anew for the new flow, so
        the shape of a control may change. `on_same_grid` keeps them.

        Args:
            **changes: Any arguments of `Problem`, by name.

        Returns:
            The new problem. This one is unchanged.

        Raises:
            InputError: If `Problem` would refuse the new arguments, or a key that says how to read
                a file, such as `snapshot`, comes without `base_state`.

        Examples:
            >>> problem = torchmix.Problem(re=50, pe=50, delta=0.3, lx=3, horizon=1, nx=16, ny=24)
            >>> problem.replace(ri=0.5).physics.ri, problem.physics.ri
            (0.5, 0.1)
        """
        if "base_state" not in changes and (late := changes.keys() & _FILE_KEYS):
            raise InputError(
                f"{', '.join(sorted(late))} can only apply as a file is read: give base_state= too."
            )
        with naming_causes(changes, lambda fewer: Problem.quiet(**self._arguments | fewer)):
            return Problem.quiet(**self._arguments | changes)

    def on_same_grid(self, **changes: Any) -> "Problem":
        """Make a new problem with some arguments changed, but with this grid and time step.

        Use it in place of `replace` to evaluate one control in several flows. If the time step was
        a default, it may still be halved where it proves too long.

        Args:
            **changes: Any arguments of `Problem`, by name. `nx`, `ny`, `nz` and `dt` change only if
                they are among these.

        Returns:
            The new problem. This one is unchanged.

        Raises:
            InputError: If `replace` would refuse the changes.

        Examples:
            >>> problem = torchmix.Problem(re=50, pe=50, delta=0.3, lx=3, horizon=1)
            >>> problem.on_same_grid(re=100).grid == problem.grid
            True
        """
        problem = self.replace(**vars(self.grid) | changes)
        problem.solver.retries = self.solver.retries
        return problem

    def describe(self) -> dict[str, Any]:
        """List every argument that decides J, with the defaults and the chosen grid filled in.

        Returns:
            The values by key. The keys that only say how to compute J (`kernels`, `device` and
                `memory_gb`) are left out, and `objective` is the objective's name.

        Examples:
            >>> problem = torchmix.Problem(re=50, pe=50, delta=0.3, lx=3, horizon=1, nx=16, ny=24)
            >>> keys = problem.describe()
            >>> keys["objective"], keys["ri"], keys["nx"]
            ('mixnorm', 0.1, 16)
        """
        of_flow = (name for group in flow_key_groups() for name in group.keys("result"))
        keys = {name: getattr(self.physics, name) for name in of_flow}
        keys |= {name: getattr(self.numerics, name) for name in Numerics.keys("result")}
        goal = {"objective": self.objective.name, "index": self.index}
        return goal | {"sense": self._arguments.get("sense")} | keys | vars(self.grid)

    @property
    def physics(self) -> Physics:
        """The keys of the flow as attributes, such as `problem.physics.re` or `.horizon`."""
        return self.solver.physics

    @property
    def numerics(self) -> Numerics:
        """The keys of the discretisation as attributes, such as `problem.numerics.scheme`.

        A size or time step that was left to its default is None here: `grid` has the one chosen.
        """
        return self.solver.numerics

    @property
    def objective(self) -> costs.Objective:
        """The `Objective` that defines J. Its `maximise` says whether a larger J is better."""
        return self.solver.objective

    @property
    def grid(self) -> Grid:
        """The resolution in use, whether given or chosen by default: `nx`, `ny`, `nz` and `dt`.

        The sizes count degrees of freedom over the whole channel, and `nz` is None in two
        dimensions. `grid.dt` is the longest time step allowed.
        """
        return self.solver.grid

    @property
    def steps(self) -> int:
        """The number of equal time steps from t = 0 to the horizon."""
        return self.solver.span.steps

    @property
    def dt(self) -> float:
        """The time step that is taken: the horizon divided by `steps`. It is at most `grid.dt`."""
        return self.solver.span.dt

    @property
    def dtype(self) -> torch.dtype:
        """The precision of the computation: `torch.float64` or `torch.float32`."""
        return self.solver.dtype

    @property
    def device(self) -> torch.device:
        """The Torch device on which the flow is computed."""
        return self.solver.device

    @property
    def wavenumber(self) -> int:
        """How many times every field repeats along x. Only a length lx / `wavenumber` is solved."""
        return self.solver.numerics.wavenumber

    @property
    def cell(self) -> Cell:
        """How often every field repeats along x and z: (`wavenumber`, `spanwise_wavenumber`)."""
        return self.solver.numerics.cell

    @property
    def lattice(self) -> Lattice:
        """The set of Fourier modes along x and z that the grid holds, with their wavenumbers."""
        return self.solver.lattice

    @property
    def kind(self) -> type[Scheme]:
        """The class of the spatial discretisation that the key `scheme` names."""
        return self.solver.kind

    @property
    def setup(self) -> Setup:
        """All that the discretisation's matrices depend on: grid, precision, device and model."""
        return self.solver.setup

    @property
    def kernels(self) -> str:
        """Which code takes the time steps: "fused" (compiled loops) or "torch" (plain Torch)."""
        return "fused" if self.numerics.fused else "torch"

    @property
    def memory_gb(self) -> float:
        """The memory, in GB, that a gradient may use to store states of the flow.

        If the key `memory_gb` was left out, this is the default, which a gradient exceeds if it
        must.
        """
        return self.numerics.memory_gb or MEMORY_GB

    @property
    def scheme(self) -> Scheme:
        """The spatial discretisation, with its grid, matrices and base flow, without gradients."""
        with torch.no_grad():
            return self.solver.scheme

    @property
    def space(self) -> Control:
        """The internal `Control` object that converts control tensors to fields, and back."""
        return self._space(self.scheme)

    def _space(self, scheme: Scheme) -> Control:
        """Make the object that converts control tensors to an initial perturbation or a forcing.

        It works on the discretisation `scheme`. Unlike `space`, it can therefore pass gradients on
        to a base flow that the user gave as a function.
        """
        times = self._arguments.get("forcing_times", ())
        return CONTROLS[self.physics.control](scheme, self.dt, times)

    def read(self, source: Source) -> tuple[Any, dict[str, Any]]:
        """Read the fields of a control from a file or run folder, without projecting them.

        Args:
            source: The path, and the keys that say how to read it.

        Returns:
            The fields, and the arguments of `Problem` that suit them. Those include `control`:
                a problem whose control is an initial velocity adopts the kind of forcing that a
                file holds.

        Raises:
            InputError: If the file is missing, or does not hold a control for this flow.
        """
        held = opening.held(source := located(source))
        if CONTROLS[self.physics.control].read_as != "initial" or held == "initial":
            held = self.physics.control
        fields, changes = CONTROLS[held].read(source, self.physics)
        return fields, {"control": held, **changes}

    def following(self, control: Any) -> tuple["Problem", Tensor]:
        """Convert a control in any form to a tensor, and return it with a problem that accepts it.

        A forcing that is given as a function or a file need not be a sum of this problem's sines
        in time. The problem returned then follows the forcing as given, on the same grid.

        Args:
            control: A tensor or array, the path of a file or run folder, a forcing as a function,
                or None for a control of zero.

        Returns:
            The problem, which is this one for a tensor, an array or None; and the control tensor.

        Raises:
            InputError: If the file cannot be read, or a function is given to a problem whose
                control is not a forcing.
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
        """The shape of one control tensor, without a batch axis.

        A control holds spectral coefficients, not values on a grid: make one with `random_control`,
        `control_from` or `load_control`. Half the sum of the squares of an initial velocity's
        coefficients is its kinetic energy per unit volume.
        """
        scheme = self.scheme  # not inside `kept`: this may call the user's base_flow
        return self.solver.kept("shape", None, lambda: self._space(scheme).shape)

    def random_control(self, seed: int = 0) -> Tensor:
        """Make a control of smooth random noise, as a start for an optimisation.

        An initial perturbation has the energy `k0`, and a forcing has the r.m.s. `forcing_rms`.

        Args:
            seed: A whole number >= 0. One seed gives the same field on every grid that resolves it.

        Returns:
            A leaf tensor of shape `control_shape` that requires a gradient.

        Raises:
            InputError: If the seed is not valid.

        Examples:
            >>> problem = torchmix.Problem(re=50, pe=50, delta=0.3, lx=3, horizon=1, nx=16, ny=24)
            >>> control = problem.random_control(seed=1)
            >>> round(control.square().sum().item() / 2, 6)  # the kinetic energy, k0
            0.01
        """
        noise = self.space.noise(checks.integer("seed", seed, 0, 2**53))
        return (noise * self.space.energy**0.5).requires_grad_()

    def load_control(self, path: str | os.PathLike[str], **keys: Any) -> Tensor:
        """Read a control from a file or run folder, and project it on this problem's grid.

        The control has the amplitude that the file gives it: it is not rescaled to `k0` or
        `forcing_rms`. A warning says if the projection removes over 1% of its energy.

        Args:
            path: A run folder, or a file in one of the formats of docs/file-formats.md.
            **keys: How to read the file: `snapshot`, `subtract_base`, and the keys that begin with
                `init_` (docs/keys.md).

        Returns:
            A leaf tensor of shape `control_shape` that requires a gradient.

        Raises:
            InputError: If the file is missing, or does not hold a control for this flow.

        Examples:
            >>> problem = torchmix.Problem(re=50, pe=50, delta=0.3, lx=3, horizon=1, nx=16, ny=24)
            >>> control = problem.random_control()
            >>> problem.start(control).save("start.npz")
            >>> loaded = problem.load_control("start.npz", init_names={"rho": "none"})
            >>> torch.allclose(loaded, control, atol=1e-4)
            True
        """
        fields, _ = self.space.read(located(Source(init=os.fspath(path), **keys)), self.physics)
        return self.space.project(fields, path).clone().requires_grad_()

    def control_from(self, *samples: Any, **coordinates: Any) -> Tensor:
        """Make the control that is nearest to a given velocity or forcing, differentiably.

        A velocity is projected on the divergence-free fields that meet the conditions at the walls.
        A forcing is projected on this problem's sines in time and its wavenumbers up to
        `forcing_k`. Neither is rescaled to `k0` or `forcing_rms`.

        Args:
            *samples: One of the following.

                - The components `u, v` or `u, v, w`, each of shape (len(y), len(x)) or, in 3D,
                  (len(z), len(y), len(x)), with or without a leading batch axis.
                - A function of (x, y) or (x, y, z) that returns those components.
                - For a forcing, a function of (x, t) that returns its values at the bottom and top
                  walls, or of (x, y, t) that returns a force's components. In 3D, z comes before t.
                - A list of functions, which gives a batch.
            **coordinates: `x`, `y` and `z`, the points of the samples. By default `y` is uniform on
                [-1, 1], and `x` and `z` are uniform from 0 over one repeat of the field, such as
                lx / `wavenumber`. If given, `x` and `z` must be uniform over the channel, or over
                a period that divides it. With `control="state"`, `rho` is the whole initial
                density, as samples or as a function.

        Returns:
            A tensor of shape `control_shape`, with a leading batch axis if the input is a batch.

        Raises:
            InputError: If the shapes or coordinates do not fit, or a forcing is not a function.

        Examples:
            >>> problem = torchmix.Problem(re=50, pe=50, delta=0.3, lx=3, horizon=1, nx=16, ny=24)
            >>> def jet(x, y):
            ...     return 0.1 * y * (1 - y**2) + 0 * x, 0 * x * y
            >>> problem.control_from(jet).shape == problem.control_shape
            True
        """
        if len(samples) == 1 and isinstance(samples[0], list | tuple) and samples[0]:
            return torch.stack(list(map(self.space.from_samples, samples[0])))
        return self.space.from_samples(*samples, **coordinates)

    def velocity(self, control: Tensor) -> Samples:
        """Sample the initial velocity perturbation of a control over the whole channel.

        Args:
            control: One control tensor.

        Returns:
            The fields `u`, `v` and, in 3D, `w`, with their coordinates `x`, `y` and `z`. With
                `control="state"` there is also the density `rho`. Fields are float64 tensors of
                shape (len(y), len(x)) or (len(z), len(y), len(x)), and carry no gradient.

        Raises:
            InputError: If the control is a forcing, is a batch of several, or has the wrong shape.

        Examples:
            >>> problem = torchmix.Problem(re=50, pe=50, delta=0.3, lx=3, horizon=1, nx=16, ny=24)
            >>> field = problem.velocity(problem.random_control())
            >>> field.u.shape == (len(field.y), len(field.x))
            True
        """
        if not isinstance(space := self.space, InitialVelocity):
            raise InputError(
                f"control={self.physics.control} has no initial velocity: use simulate."
            )
        return space.velocity(self.as_single(control)[0])

    @isolation.eager
    def __call__(self, control: Any) -> Tensor:
        """Integrate the flow from a control to the horizon, and return the objective J.

        J is differentiable in the control, and in any tensors among the problem's arguments. It is
        not negated if it is to be maximised. A warning says if the time step or the grid is too
        coarse for the flow.

        Args:
            control: A tensor of shape `control_shape`, or a batch of them along a leading axis. It
                may also be the path of a file or run folder, a forcing as a function
                (docs/forcing.md), or None for no control.

        Returns:
            J, as a scalar tensor, or of shape (batch,) for a batch.

        Raises:
            InputError: If the control has the wrong shape or is not finite.
            DivergenceError: If the flow blows up, or J is not finite.

        Examples:
            >>> problem = torchmix.Problem(re=50, pe=50, delta=0.3, lx=3, horizon=1, nx=16, ny=24)
            >>> batch = torch.stack([problem.random_control(seed) for seed in range(3)])
            >>> problem(batch).shape
            torch.Size([3])
        """
        return self._checked(control, power=False)

    def mean_power(self, control: Any) -> Tensor:
        """Integrate the flow, and return the mean power that a forcing puts in up to the horizon.

        Args:
            control: A control or a batch, in any form that `problem(control)` takes.

        Returns:
            The time mean of the power, as a differentiable scalar tensor, or of shape (batch,) for
                a batch. It is zero for a control that does no work, such as an initial velocity.

        Raises:
            InputError: If the control has the wrong shape or is not finite.
            DivergenceError: If the flow blows up, or J is not finite.

        Examples:
            >>> small = dict(re=50, pe=50, delta=0.3, lx=3, horizon=1, nx=24, ny=48)
            >>> problem = torchmix.Problem(control="wall", forcing_modes=2, **small)
            >>> bool(problem.mean_power(problem.random_control()) > 0)
            True
        """
        return self._checked(control, power=True)[1]

    def _checked(self, control: Any, power: bool) -> Tensor:
        """Compute J for a control given as a tensor, file or function; raise if J is not finite.

        With `power`, the result has a leading axis of two: J, and the forcing's mean power.
        """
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
        """Compute J for a batch of controls, without raising if a flow blows up.

        This is the form of `problem(control)` for a search, in which one bad trial must not stop
        the rest of its batch.

        Args:
            batch: Controls, of shape (batch, *`control_shape`). One control is a batch of one.
            observer: A function that is called as `observer(step, state)` as the flow advances,
                with the number of the time step and the solver's tensor of coefficients. The
                backward pass does not call it.
            power: Whether to return the mean power of the forcing too.
            accuracy: A record that receives the estimates of the error. Without one, a time step
                or grid that is too coarse gives a warning.

        Returns:
            J of shape (batch,), which is NaN for each flow that blew up. With `power`, the shape is
                (2, batch): J, and then the mean power.

        Raises:
            InputError: If the controls have the wrong shape.
        """
        space, found = self._space(self.solver.scheme), accuracy or Accuracy()
        values = self.solver.cost(space, self.as_batch(batch), observer, power, found)
        if not accuracy:
            self.solver.warn(found)
        return values

    def start(self, control: Any = None) -> stepping.SteppedFlow:
        """Make the flow at t = 0, to inspect it or to step it with `advance`.

        It is the laminar state, or the `base_state` if there is one, with the control added.

        Args:
            control: A control tensor, a batch of them, or None for no control. A forcing acts as
                the flow advances, in addition to any action. A problem whose control is a forcing
                also takes an initial velocity here: a control of
                `problem.on_same_grid(control="initial")`.

        Returns:
            A `SteppedFlow`: a batch of flows at t = 0, differentiable in the control. One control,
                or None, gives a batch of one.

        Raises:
            InputError: If the control has the wrong shape or is not finite.

        Examples:
            >>> problem = torchmix.Problem(re=50, pe=50, delta=0.3, lx=3, horizon=1, nx=16, ny=24)
            >>> flow = problem.start(problem.random_control())
            >>> flow
            Flow(t=0, batch of 1)
            >>> round(flow.kinetic_energy().item(), 6)
            0.01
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

    def advance(self, flow: Flow, duration: float, action: Any = None) -> stepping.SteppedFlow:
        """Integrate a flow for a further time, differentiably, and optionally act on it.

        The flow may go beyond the horizon. Over `duration`, the forcing changes linearly from the
        previous action, at first zero, to this one. If the time step proves too long, shorter steps
        are taken, with a warning. docs/feedback.md shows how to build a feedback loop from this.

        Args:
            flow: A flow that this problem's `start` or `advance` returned. It is left unchanged.
            duration: The time to advance by.
            action: The forcing at the end of that time, or None for zero. With `control="wall"` or
                `"heating"` it is each wall's speed or change of density, of shape (batch, 2, n) or,
                in 3D, (batch, 2, nz, n): bottom then top, at any number of uniform points over one
                repeat of the field. With `control="force"` it is the components on the grid of
                `flow.u`, of shape (batch, 2, y, x) or (batch, 3, z, y, x). A batch of one, of
                actions or of flows, fits any batch of the other.

        Returns:
            A new `SteppedFlow`, at the time `flow.t + duration`.

        Raises:
            InputError: If the flow belongs to another problem, the duration is not positive, the
                action has the wrong shape, or an action is given but the control is not a forcing.
            DivergenceError: If the flow blows up even with shorter steps.

        Examples:
            Slide the top wall, and leave the bottom wall at rest:

            >>> small = dict(re=50, pe=50, delta=0.3, lx=3, horizon=1, nx=16, ny=24)
            >>> problem = torchmix.Problem(control="wall", forcing_modes=2, **small)
            >>> action = torch.tensor([[[0.0], [0.1]]])
            >>> problem.advance(problem.start(), 0.5, action)
            Flow(t=0.5, batch of 1)
        """
        return stepping.advance(
            self.solver, self._space(self.solver.scheme), flow, duration, action
        )[0]

    def numbers(self) -> Tensor:
        """Return the Richardson, Reynolds and Peclet numbers as one tensor.

        Returns:
            (ri, re, pe), of shape (3,), differentiable in those that were given as tensors.
        """
        return self.scheme.cast(self.physics.number_tensor())

    def initial_state(self, batch: Tensor) -> Tensor:
        """Compute the solver's state at t = 0. `start` gives the same as physical fields.

        Args:
            batch: Controls, of shape (batch, *`control_shape`).

        Returns:
            The coefficients of the velocity and the density, in the internal layout of `scheme`.
        """
        return self.solver.start(self.space, batch)

    def as_batch(self, control: Any) -> Tensor:
        """Check the shape of a control, and give it a batch axis if it has none.

        Args:
            control: One control or a batch, as a tensor or array.

        Returns:
            A tensor of shape (batch, *`control_shape`).

        Raises:
            InputError: If the shape is wrong, or the batch is empty.
        """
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
        """Check that a tensor holds exactly one control, and return it as a batch of one.

        Args:
            control: One control, with or without a batch axis.

        Returns:
            A tensor of shape (1, *`control_shape`).

        Raises:
            InputError: If the shape is wrong, or there are several controls.
        """
        if len(batch := self.as_batch(control)) > 1:
            raise InputError(f"This takes one control, not a batch of {len(batch)}: loop over it.")
        return batch

    def divergence(self, batch: Tensor) -> Exception:
        """Find out why J is not finite for some controls, by integrating them again.

        Args:
            batch: The controls, of shape (batch, *`control_shape`).

        Returns:
            An exception for the caller to raise: an `InputError` if the control is at fault, or
                else a `DivergenceError`, which gives the time of any blow-up.
        """
        return self.solver.divergence(self.space, batch)

    def check_budget(self) -> None:
        """Check, before any integration, that there is enough memory for a gradient.

        Raises:
            InputError: If a gradient needs more than the key `memory_gb` allows, or than the
                machine has.
        """
        self.solver.memory_gb()

    def try_step(self) -> None:
        """Test a time step that is longer than the estimated stability limit, on a random control.

        An optimisation calls this first, so that a bad `dt` fails before time is spent on coarser
        grids. It does nothing if the step is within the limit.

        Raises:
            DivergenceError: If the flow blows up.
        """
        if self.solver.step_ratio > 1:
            self.solver.probe(self.space, self.random_control()[None])

    def with_halved_step(self, times: float) -> "Problem":
        """Make a copy of this problem with a shorter time step, sharing its matrices.

        Args:
            times: How often to halve `grid.dt`. It may be a fraction.

        Returns:
            The problem with the step `grid.dt / 2**times`; this very problem if `times` is 0.
        """
        if not times:
            return self
        problem, solver = copy.copy(self), self.solver.halved(times)
        vars(problem).update(solver=solver, _arguments=self._arguments | {"dt": solver.grid.dt})
        return problem

    def with_shorter_step(self, error: DivergenceError, halvings: float = 1) -> "Problem":
        """Recover from a blow-up: warn of it, and return the problem with a shorter time step.

        Args:
            error: The blow-up. The warning quotes its first sentence.
            halvings: How often to halve the step. It may be a fraction.

        Returns:
            The problem to try again with.

        Raises:
            DivergenceError: `error` itself, if the user gave `dt`, or if the default step has been
                halved three times already.
        """
        if self.solver.retries <= 0:
            raise error
        cause, shorter = str(error).split(". ")[0], self.with_halved_step(halvings)
        warnings.warn(f"{cause}; trying again with dt = {shorter.grid.dt:.3g}.", stacklevel=2)
        return shorter

    def with_truer_step(self, complaint: str, dt: float) -> "Problem | None":
        """Warn that the time step is inaccurate, and halve it if that is allowed.

        Args:
            complaint: The start of the warning: one sentence, without its full stop.
            dt: The step that proved inaccurate. If the step must stay, the warning advises half of
                this.

        Returns:
            The problem with half its step; or None if the user gave `dt`, or if the default step
                has been halved three times already.
        """
        error = DivergenceError(f"{complaint}. Try dt={dt / 2:.3g}.")
        if self.solver.retries > 0:
            return self.with_shorter_step(error)
        warnings.warn(str(error), stacklevel=3)
        return None
