"""The interface of a discretisation: `Scheme`, its time `Stepper`, and the data that they take.

The protocols at the end are optional abilities of a scheme. docs/numerics.md compares the schemes.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor

from torchmix.grid.interpolation import Profile
from torchmix.grid.lattice import Lattice
from torchmix.model import Model, Parameters
from torchmix.physics import Physics
from torchmix.processes import team


@dataclass(frozen=True)
class Grid:
    """The resolution: degrees of freedom over the whole channel, and the time step `dt`.

    `nx` and `nz` count real Fourier coefficients, and `ny` basis functions or cells across the
    channel. `nz` is None in 2D.
    """

    nx: int
    ny: int
    dt: float
    nz: int | None = None

    @property
    def sizes(self) -> dict[str, int]:
        """A dict of nx, ny and, in 3D, nz."""
        return {"nx": self.nx, "ny": self.ny} | ({"nz": self.nz} if self.nz else {})

    def __str__(self) -> str:
        return " x ".join(map(str, self.sizes.values()))

    def modes(self, wavenumber: int) -> int:
        """The number of complex Fourier modes in x of a periodic cell, lx / `wavenumber` long.

        The mean counts as one of them.
        """
        return math.ceil(self.nx / (2 * wavenumber))

    def lattice(self, physics: Physics, cell: tuple[int, int]) -> Lattice:
        """The grid's Fourier modes, for a field that repeats `cell` times along (x, z)."""
        counts = self.modes(cell[0]), math.ceil((self.nz or 1) / (2 * cell[1]))
        return Lattice((physics.lx, physics.lz), counts, cell, team.share())


class Coarsening(NamedTuple):
    """The size of a coarse grid, on which an optimisation takes its early iterations.

    `x` and `y` are fractions of the default nx and ny, and `least_ny` is a lower limit on ny.
    """

    x: float
    y: float
    least_ny: int = 24


class Sizes(NamedTuple):
    """The memory that a scheme needs, in bytes.

    Attributes:
        state: for the state of one flow.
        record: for what the adjoint needs of one time step of one flow.
        working: roughly, for the matrices and work arrays.
    """

    state: int
    record: int
    working: float


class Boundary(NamedTuple):
    """The wall conditions in a `Setup` pickled by an older release; kept so that it loads."""

    sliding: bool
    free_slip: bool
    fixed: bool


class Setup(NamedTuple):
    """All that a scheme's matrices depend on, so that equal setups can share them.

    Attributes:
        lattice: the Fourier modes along the walls.
        ny: the number of basis functions or cells across the channel.
        delta: the thickness of the thinnest layer that must be projected on the basis.
        dtype: the real floating-point type of states.
        device: where states are held.
        fused: whether steps use the kernels that Numba compiles, rather than plain Torch.
        model: the fields, terms and wall conditions.
    """

    lattice: Lattice
    ny: int
    delta: float
    dtype: torch.dtype
    device: torch.device
    fused: bool
    model: Model


def count_steps(duration: float, dt: float) -> int:
    """The fewest equal steps, none longer than `dt`, that span `duration`."""
    return max(1, math.ceil(duration / dt - 1e-9))


class Inputs(NamedTuple):
    """The tensors, besides the initial state, in which an integration is differentiable.

    Attributes:
        coefficients: Re, each scalar's Pe and each term's strength, as `Model.coefficients` gives
            them; on the CPU.
        base_flow: U at the scheme's nodes in y, less the speed of its frame; on the CPU.
        source: the forcing that is added to d(state)/dt, or None; on the scheme's device. Its shape
            is (step, 3, ...), for the start, middle and end of each step.
    """

    coefficients: Tensor
    base_flow: Tensor
    source: Tensor | None = None


class InputGradients(NamedTuple):
    """Running sums of the objective's gradients in each of the `Inputs`, on the device.

    A gradient that is not wanted is None.
    """

    coefficients: Tensor | None = None
    base_flow: Tensor | None = None
    source: Tensor | None = None


class SecondOrderRecords(NamedTuple):
    """The fields that a Hessian-vector product stores on the grid, besides the flow itself.

    Both are kept at each Runge-Kutta stage of each time step.

    Attributes:
        test_record: the adjoint fields' quantities in the quadratic terms, such as their rates of
            strain. The adjoint writes them, and the tangent reads them.
        on_record: the change in the adjoint's quadratic terms that is due to the change in the
            flow. The tangent writes it, and the second adjoint solve adds it.
    """

    test_record: Tensor | None = None
    on_record: Tensor | None = None

    def during(self, steps: slice) -> "SecondOrderRecords":
        """The part of these stored fields that belongs to the time `steps`."""
        return SecondOrderRecords(*(during(steps, part) for part in self))


class Stepper(Protocol):
    """Takes time steps of one length, forwards and in the adjoint. Neither changes a given state.

    A stepper has work arrays, so only the thread that made it may use it. It is cheap to make. A
    *record* holds what the adjoint needs of the flow, and a *source* is a forcing that is added to
    d(state)/dt. Both have the step on their first axis.
    """

    def new_record(self, steps: int, like: Tensor) -> Tensor:
        """Allocate the array in which `run` stores the flow for the adjoint, over `steps` steps.

        `like` is a state of the shape and type that will be integrated.
        """

    def run(
        self, state: Tensor, steps: int, record: Tensor | None = None, source: Tensor | None = None
    ) -> Iterator[Tensor]:
        """Advance `state` by `steps` time steps, and yield the state after each.

        `record`, if given, is filled with what `adjoint` will need. `source` is the forcing at the
        start, the middle and the end of each step. The states may share memory: copy one that is to
        be kept, or it keeps them all alive.
        """

    def adjoint(
        self,
        costate: Tensor,
        states: Sequence[Tensor],
        record: Tensor,
        source: Tensor | None,
        gradients: InputGradients,
        second: SecondOrderRecords | None = None,
    ) -> Tensor:
        """Integrate the adjoint fields `costate` back over the steps that began at `states`.

        `record` and `source` are those of the forward `run`. Returns the costate at the start of
        the first step, and adds these steps' contributions to `gradients`.
        """


class Linearised(Stepper, Protocol):
    """A `Stepper` that also integrates the linearised equations, and their exact transpose."""

    def new_test_record(self, record: Tensor) -> Tensor:
        """Allocate storage for the adjoint fields on the grid, for a Hessian-vector product.

        It covers the same time steps as `record`, the stored flow, and serves as
        `SecondOrderRecords.test_record`.
        """

    def run(
        self,
        state: Tensor,
        steps: int,
        record: Tensor | None = None,
        source: Tensor | None = None,
        second: SecondOrderRecords | None = None,
    ) -> Iterator[Tensor]:
        """Advance as `Stepper.run` does or, given `second`, by the linearised equations.

        Those are linearised about the flow in `record`. The state, the source and the stepper's
        base flow then stand for small changes in each.
        """


def during(steps: slice, values: Tensor | None) -> Tensor | None:
    """Slice `values`, whose first axis is the time step, to `steps`; None stays None."""
    return None if values is None else values[steps]


def top_fifth(count: int) -> Tensor:
    """Weights from 0 to 1 that pick the highest fifth of `count` wall-normal basis functions."""
    return (torch.arange(1, count + 1, dtype=torch.float64) - 0.8 * count).clamp(0, 1)


def _bands(lattice: Lattice) -> Tensor:
    """Masks that select the Fourier modes and functions in y for each check of resolution.

    The shape is (2, modes, part * band). The first axis picks all functions in y, or their highest
    fifth. The parts and bands of the spectrum are those of `Scheme.band_powers`.
    """
    m, n = (torch.from_numpy(abs(waves)) for waves in lattice.waves)
    short_x, short_z = (
        waves >= max(1, int(0.8 * count)) * repeats
        for waves, count, repeats in zip((m, n), lattice.counts, lattice.repeats, strict=True)
    )
    every, none = m >= 0, m < 0
    bands = torch.stack([every, short_x, none, short_z, none, none, every, none]).view(2, 1, 4, -1)
    return (torch.stack([every, m > 0, n > 0])[:, None] & bands).flatten(1, 2).mT


class Scheme(ABC):
    """A discretisation, Fourier along the walls, of one periodic cell of the channel.

    A *state* is a real tensor, with its fields on the first axis, that holds a batch of flows in a
    frame moving at the speed `frame`. A *costate* is a gradient in the inner product sum(metric * a
    * b), a multiple of the volume mean: the paper's adjoint fields. The metric holds powers of two,
    so that changing to it and back is exact.

    *Coefficients* are complex, of shape (batch, functions in y, modes), in bases that are
    orthonormal in the mean over y: divergence-free fields for the velocity, and for a scalar,
    whatever its walls, eigenfunctions of the Neumann Laplacian. A *spectrum* holds a field's
    Fourier coefficients at some heights, as (batch, y, modes).

    Under torchrun a process has only some of the modes, and of a field on the grid only some of the
    points. `sum_modes`, `mean_mode`, `covariance`, `volume_mean`, `level_mean` and `level_extremes`
    cover them all, differentiably: make every sum over the flow with one of these.
    """

    batch_axis: ClassVar[int]  # the axis of a state that runs over the flows
    mode_axis: ClassVar[int] = 3  # that of the Fourier modes; the next has real and imaginary parts
    gradient_is_exact: ClassVar[bool]
    coarsenings: ClassVar[tuple[Coarsening, ...]]  # the coarse grids of a search, coarsest first
    sketch: ClassVar[Coarsening | None] = None  # coarser still, for a search's first iterations

    physics: Physics
    base_flow: Tensor  # U at the nodes, less the speed of the frame
    frame: Tensor  # that speed: the mean of U
    # Bottom less top density when a continued flow began; `physics` may have changed since
    drop: Tensor | None = None
    functions: int  # velocity basis functions for each mode
    y: Tensor  # quadrature nodes, ascending; float64 on the CPU
    weights: Tensor  # quadrature weights, which sum to 1
    metric: Tensor  # the weights of the inner product of states
    laplacian: Tensor  # eigenvalues of minus the Laplacian, for each coefficient of a scalar
    _kept_parameters: Parameters | None  # these two are cached unless a parameter is a tensor
    _kept_coefficients: Tensor | None

    def __init__(self, setup: Setup) -> None:
        self.setup, self.lattice, self.model = setup, setup.lattice, setup.model
        self.dtype, self.device = setup.dtype, setup.device
        self.modes, self.k = setup.lattice.size, setup.lattice.k
        # 1 for the mean and 2 for each other mode, which stands for its conjugate too
        self.multiplicity = self.cast(1.0 + (self.k > 0))
        self._bands = (self.cast(_bands(self.lattice)) * self.multiplicity[:, None]).flatten(0, 1)
        # A scalar's mean counts towards its variance only at the level of its round-off.
        self._mean_weight = (1e3 * torch.finfo(self.dtype).eps) ** 2

    def with_flow(self, physics: Physics) -> "Scheme":
        """A copy of the scheme, sharing its matrices, with the base flow of `physics`.

        The base flow is evaluated now, differentiably, and the frame moves at its mean speed. The
        parameters come from `physics` too.
        """
        scheme, base_flow = copy.copy(self), physics.velocity(self.y)
        scheme.physics, scheme.frame = physics, self.weights @ base_flow
        scheme.base_flow = base_flow - scheme.frame
        scheme._kept_parameters = scheme._kept_coefficients = None
        if not any(isinstance(getattr(physics, name), Tensor) for name in physics.parameter_names):
            scheme._kept_parameters, scheme._kept_coefficients = (
                scheme.parameters(),
                scheme.coefficients(),
            )
        return scheme

    def having(self, **values: Tensor | None) -> "Scheme":
        """A shallow copy of the scheme, with the attributes in `values` replaced.

        They may be `frame`, the speed of the moving frame; `base_flow`, U less that speed; and
        `drop`, the density difference between the walls when a continued flow began.
        """
        scheme = copy.copy(self)
        vars(scheme).update(values)
        return scheme

    def cast(self, tensor: Tensor) -> Tensor:
        """Return `tensor` contiguous, on the scheme's device and in its precision."""
        dtype = self.dtype.to_complex() if tensor.is_complex() else self.dtype
        if tensor.dtype == dtype and tensor.device == self.device:
            return tensor.contiguous()
        return tensor.to(dtype).to(self.device).contiguous()

    def parameters(self) -> Parameters:
        """The current physical parameters by name, on the scheme's device and in its precision."""
        return self._kept_parameters or self.physics.parameters(self.cast)

    def coefficients(self) -> Tensor:
        """The current Re, each scalar's Pe and each term's strength, in float64 on the CPU."""
        kept = self._kept_coefficients
        return self.model.coefficients(self.physics.parameters()) if kept is None else kept

    def state_bytes(self, state: Tensor) -> int:
        """The bytes in `state`, counted alike by every process under torchrun."""
        return state.shape[self.batch_axis] * self.sizes(self.setup).state

    def squares(self, coefficients: Tensor) -> Tensor:
        """Each spectral coefficient's contribution to the volume mean of its field's square."""
        return (coefficients.real.square() + coefficients.imag.square()) * self.multiplicity

    def sum_modes(self, values: Tensor) -> Tensor:
        """Sum `values` over their last axis, that of the Fourier modes, and over all processes."""
        return team.total(values.sum(-1))

    def mean_mode(self, values: Tensor) -> Tensor:
        """A field's mean along the walls, from Fourier coefficients on the last axis."""
        return team.total(values[..., 0].real * self.lattice.has_mean)

    def covariance(self, a: Tensor, b: Tensor) -> Tensor:
        """The volume mean of the product of two fields, each given as (batch, node in y, mode)."""
        rows = ((a.real * b.real + a.imag * b.imag) * self.multiplicity).sum(-1)
        return team.total(rows @ self.cast(self.weights))

    def volume_mean(self, field: Tensor, weights: Tensor) -> Tensor:
        """The volume mean of a `field` on the grid, of shape (..., z, y, x) or (..., y, x).

        `weights` are the quadrature weights of its rows in y, as a column.
        """
        rows = field.sum(-1, keepdim=True)  # first, so that no other whole field is made
        planes = (rows * weights).sum((-2, -1)) / field.shape[-1:].numel()
        return team.total(planes.mean(-1)) if self.lattice.spanwise else planes

    def level_mean(self, field: Tensor) -> Tensor:
        """The horizontal mean at each height of a `field` of shape (..., y, point)."""
        return team.mean(field)

    def level_extremes(self, field: Tensor) -> tuple[Tensor, Tensor]:
        """The minimum and maximum at each height of a `field` of shape (..., y, point)."""
        return team.extremes(field)

    def mean_square(self, coefficients: Tensor) -> Tensor:
        """The volume mean of a field's square, (batch,), from its spectral `coefficients`.

        Those are in an orthonormal basis, and of shape (batch, function in y, mode).
        """
        return self.sum_modes(self.squares(coefficients).flatten(1))

    def at_rest(self, spectrum: Tensor, t: float | Tensor) -> Tensor:
        """Shift a `spectrum` at time `t` from the solver's moving frame to that of the walls."""
        return spectrum * self.phase(t)

    def phase(self, t: float | Tensor) -> Tensor:
        """The factors exp(-i kx c t) that shift each Fourier mode to the frame of the walls.

        c is `frame`, the speed of the moving frame in which states are held.
        """
        return self.cast(torch.exp(-1j * t * self.lattice.kx * self.frame))

    def shifted(self, state: Tensor, distance: Tensor) -> Tensor:
        """Translate the flows of `state` along x, so that each f(x) becomes f(x + `distance`)."""
        axes = self.mode_axis, self.mode_axis + 1
        spectra = torch.view_as_complex(state.movedim(axes, (-2, -1)).contiguous())
        spectra = spectra * self.cast(torch.exp(1j * distance * self.lattice.kx))
        return torch.view_as_real(spectra).movedim((-2, -1), axes).contiguous()

    @staticmethod
    @abstractmethod
    def lacks(model: Model) -> str:
        """Name a feature of `model` that this scheme cannot solve, or return '' if it has none."""

    @staticmethod
    @abstractmethod
    def default_grid(physics: Physics, refinement: float) -> tuple[float, float]:
        """The default (nx, ny), unrounded, for scales `refinement` times finer than the paper's."""

    @staticmethod
    @abstractmethod
    def stable_step(physics: Physics, nx: int, ny: int, nz: int = 0) -> float:
        """A time step that is stable on a grid of these sizes, and as accurate as that grid."""

    @staticmethod
    @abstractmethod
    def sizes(setup: Setup) -> Sizes:
        """The memory that a scheme with this `setup` needs, found without building it."""

    @abstractmethod
    def stepper(
        self,
        coefficients: Tensor,
        dt: float,
        batch: int,
        base_flow: Tensor | None = None,
        forced: Tensor | None = None,
    ) -> Stepper:
        """Make a `Stepper` with time step `dt`, for states that hold `batch` flows.

        `coefficients` are those of `Model.coefficients`. `base_flow` replaces the scheme's own, and
        `forced` has the indices of the Fourier modes that a forcing drives.
        """

    @abstractmethod
    def pack(
        self,
        velocity: Tensor,
        scalars: Mapping[str, Tensor] | None = None,
        walls: Mapping[str, Tensor] | None = None,
    ) -> Tensor:
        """Build a state from the coefficients of the `velocity` and of the named `scalars`.

        A scalar that is left out is zero. A scalar between fixed walls becomes the nearest one that
        has the (bottom, top) values in `walls`, or else 0 at both.
        """

    @abstractmethod
    def velocity_coefficients(self, state: Tensor) -> Tensor:
        """The velocity of `state` in an energy-orthonormal basis: (batch, function, mode)."""

    @abstractmethod
    def scalar_coefficients(self, state: Tensor, name: str) -> Tensor:
        """The scalar `name` in eigenfunctions of the Neumann Laplacian: (batch, function, mode)."""

    @abstractmethod
    def _mode_powers(self, state: Tensor) -> Tensor:
        """Each Fourier mode's sums of squared coefficients: (batch, field, 2, modes).

        The fields are the velocity and then each scalar. The first sum is over all functions in y,
        and the second over the `top_fifth`. A scalar's mean is no part of its variance, and counts
        only by its round-off.
        """

    def band_powers(self, state: Tensor) -> Tensor:
        """The mean squares by which resolution is judged, of shape (batch, field, part, band).

        The fields are the velocity and then each scalar. The parts are the whole field, what varies
        along x, and what varies along z. The bands are the whole spectrum, and its top fifth along
        x, along y and along z.
        """
        return team.total(self._mode_powers(state).flatten(2) @ self._bands).unflatten(2, (3, 4))

    @abstractmethod
    def project_velocity(
        self, velocity: Profile, source: "Scheme | None" = None, modes: Tensor | None = None
    ) -> Tensor:
        """Project a velocity on the divergence-free fields that meet the wall conditions.

        `velocity(y)` gives the spectra of (u, v) or (u, v, w). Returns the coefficients of the
        field nearest in energy. `source` is the scheme that the velocity comes from, if any. With
        `modes`, the spectra and the result have only the Fourier modes of those indices.
        """

    @abstractmethod
    def project_scalar(self, scalar: Profile, source: "Scheme | None" = None) -> Tensor:
        """Project a scalar on the scheme's basis, and return its coefficients.

        `scalar(y)` gives its spectrum. `source` is the scheme that it comes from, if any.
        """

    def adopt_scalar(self, scalar: Profile) -> Tensor:
        """Project a scalar of a flow that is being continued on the basis; return its coefficients.

        `scalar(y)` gives its Fourier coefficients at heights y. Unlike `project_scalar`, this
        always recovers a field that was sampled from the same grid.
        """
        return self.project_scalar(scalar)

    def project_state(self, state: Tensor, source: "Scheme") -> tuple[Tensor, list[Tensor]]:
        """Project a `state` of the scheme `source` on this scheme's bases.

        Returns the coefficients of the velocity, and a list with those of each scalar.
        """

        def profile(names: Sequence[str], y: Tensor) -> Tensor:
            spectra = source.spectra(state, y, names).cpu().to(torch.complex128)
            return self.lattice.take(spectra, source.lattice)

        def scalar(name: str) -> Tensor:
            return self.project_scalar(lambda y: profile([name], y)[0], source)

        velocity = self.project_velocity(partial(profile, source.model.components), source)
        return velocity, list(map(scalar, source.model.scalar_names))

    @abstractmethod
    def spectra(
        self, state: Tensor, y: Tensor | None = None, names: Sequence[str] | None = None
    ) -> Tensor:
        """The Fourier coefficients of fields at heights `y`, as (field, batch, y, mode).

        The heights default to the scheme's nodes, and `names` to all of `Model.fields`.
        """

    def reader(self, state: Tensor, phase: Tensor, room: int) -> Callable[[str], Tensor]:
        """Make a function that returns a field of `state` by name, as Fourier coefficients.

        They are at the nodes in y, as (batch, y, mode), and multiplied by `phase`, of shape (batch
        or 1, modes). Zeros may follow the modes, up to a length of `room`.
        """
        spectra = self.spectra(state) * phase[:, None]
        return dict(zip(self.model.fields, spectra, strict=True)).__getitem__

    @abstractmethod
    def vorticity(self, state: Tensor, y: Tensor | None = None) -> Tensor:
        """The perturbation's dv/dx - du/dy at `y` or the nodes, as (batch, y, mode)."""

    @abstractmethod
    def enstrophy(self, state: Tensor) -> Tensor:
        """The volume mean of |grad u|^2 for the perturbation velocity, of shape (batch,)."""

    def energies(self, state: Tensor) -> Tensor:
        """Each Fourier mode's part of the kinetic energy mean(|u|^2) / 2: (batch, modes)."""
        return self.squares(self.velocity_coefficients(state)).sum(1) / 2

    def kinetic_energy(self, state: Tensor) -> Tensor:
        """The perturbation's kinetic energy K = mean(|u|^2) / 2, of shape (batch,)."""
        return self.sum_modes(self.energies(state))

    def velocity(self, coefficients: Tensor, y: Tensor) -> Tensor:
        """Evaluate velocity `coefficients` at `y`: (component, batch, y, mode), on the CPU."""
        spectra = self.spectra(self.pack(coefficients), y, self.model.components)
        return spectra.cpu().to(torch.complex128)


# Optional abilities of a scheme. `solver/consistency.py` checks them against the keys.


@runtime_checkable
class TwiceDifferentiable(Protocol):
    """A scheme that can integrate the linearised equations, and so gives second derivatives.

    Its steppers implement `Linearised`.
    """

    def plain_step(self, dt: float, forced: Tensor | None, state: Tensor, *inputs: Any) -> Tensor:
        """Take one time step in plain Torch, so that autograd can differentiate it.

        It is differentiable in `state` and in the `inputs`: the equations' coefficients, the base
        flow and the forcing, as in `Inputs`. `forced` has the indices of the forced Fourier modes.
        """

    def to_vectors(self, state: Tensor) -> Tensor:
        """Flatten the entries of `state` that no wall prescribes, as real (batch, size).

        They are scaled to be coordinates in a basis that is orthonormal in the volume mean.
        """

    def from_vectors(self, vectors: Tensor, prescribed: Tensor) -> Tensor:
        """Rebuild a state from its flat orthonormal coordinates: the inverse of `to_vectors`.

        The values that the walls prescribe are taken from the state `prescribed`.
        """


@runtime_checkable
class ThreeDimensional(Protocol):
    """A scheme that can solve flows that vary along the span, z."""

    def spanwise_energy(self, state: Tensor) -> Tensor:
        """The kinetic energy of the Fourier modes that vary along z, of shape (batch,)."""


@runtime_checkable
class TakesBodyForce(Protocol):
    """A scheme that can add a body force to the momentum equation."""

    def project_force(self, spectra: Tensor, modes: Tensor) -> Tensor:
        """Project a body force on the velocity's basis, and return its coefficients.

        `spectra` is the force at the nodes, (component, batch, y, mode), in the Fourier `modes`.
        """

    def force_source(self, force: Tensor) -> Tensor:
        """Convert a body force to the forcing of d(state)/dt that a time stepper takes.

        `force` has its coefficients in the velocity's basis, as (step, 3, batch, function, mode),
        where the 3 are the start, middle and end of each step.
        """


@runtime_checkable
class HasAllWalls(Protocol):
    """A scheme with every wall condition of `Walls`, whose control may change the density."""

    def disturbances(self) -> Tensor:
        """An orthonormal basis of the density changes that the wall conditions allow.

        Each column holds the coefficients in y of one such change.
        """

    def diffused(self, state: Tensor, t: float, parameters: Parameters) -> Tensor:
        """The state after the scalars of `state` diffuse for a time `t`, with zero velocity."""

    def heat_source(self, value: Tensor, rate: Tensor, modes: Tensor, pe: Tensor) -> Tensor:
        """The forcing of d(state)/dt that makes the density at the walls follow `value`.

        `value` and its time derivative `rate` are (step, 3, batch, wall, mode), in the `modes`.
        """


@runtime_checkable
class HasSlidingWalls(Protocol):
    """A scheme whose walls can move along x at a prescribed speed."""

    def wall_source(self, speed: Tensor, rate: Tensor, modes: Tensor, re: Tensor) -> Tensor:
        """The forcing of d(state)/dt that makes the walls slide along x at `speed`.

        `speed` and its time derivative `rate` are (step, 3, batch, wall, mode), in the `modes`.
        """

    def wall_stress(self, state: Tensor) -> Tensor:
        """Re times the power of the sliding walls per unit volume, of shape (batch,).

        It is half the difference between the means of u du/dy at the top and at the bottom wall.
        """
