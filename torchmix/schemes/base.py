"""What the rest of torchmix asks of a discretisation."""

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
    """Degrees of freedom over the whole channel, and the time step. `nz` is None in 2D."""

    nx: int
    ny: int
    dt: float
    nz: int | None = None

    @property
    def sizes(self) -> dict[str, int]:
        return {"nx": self.nx, "ny": self.ny} | ({"nz": self.nz} if self.nz else {})

    def __str__(self) -> str:
        return " x ".join(map(str, self.sizes.values()))

    def modes(self, wavenumber: int) -> int:
        """Complex Fourier modes along x, the mean included, in a cell of lx / `wavenumber`."""
        return math.ceil(self.nx / (2 * wavenumber))

    def lattice(self, physics: Physics, cell: tuple[int, int]) -> Lattice:
        counts = self.modes(cell[0]), math.ceil((self.nz or 1) / (2 * cell[1]))
        return Lattice((physics.lx, physics.lz), counts, cell, team.share())


class Coarsening(NamedTuple):
    """A coarse grid of a search: its shares of the default nx and ny, and the least ny."""

    x: float
    y: float
    least_ny: int = 24


class Sizes(NamedTuple):
    """Bytes: of one flow's state, of its record of one step, and about all else that is held."""

    state: int
    record: int
    working: float


class Boundary(NamedTuple):
    """What the `Setup` in a released pickle has in place of a model."""

    sliding: bool
    free_slip: bool
    fixed: bool


class Setup(NamedTuple):
    """All that a scheme's matrices depend on."""

    lattice: Lattice
    ny: int
    delta: float  # the thinnest layer to be projected
    dtype: torch.dtype
    device: torch.device
    fused: bool
    model: Model


def count_steps(duration: float, dt: float) -> int:
    """The fewest equal steps, none longer than `dt`, that span `duration`."""
    return max(1, math.ceil(duration / dt - 1e-9))


class Inputs(NamedTuple):
    """What a solve is differentiable in, besides its start. The first two are on the CPU."""

    coefficients: Tensor  # as `Model.coefficients` gives them
    base_flow: Tensor  # at the scheme's nodes, less the speed of its frame
    source: Tensor | None = None  # on the device: (step, level, ...), added to d(state)/dt


class InputGradients(NamedTuple):
    """Running sums of dJ/d(`Inputs`), on the scheme's device; None for those not wanted."""

    coefficients: Tensor | None = None
    base_flow: Tensor | None = None
    source: Tensor | None = None


class SecondOrderRecords(NamedTuple):
    """What a second derivative keeps on the grid besides the record, laid out likewise.

    Attributes:
        strains: those of the costate. The adjoint writes them, and the tangent reads them.
        on_record: the change in the adjoint's terms that the tangent's flow makes. The tangent
            writes it, and the adjoint adds it.
    """

    strains: Tensor | None = None
    on_record: Tensor | None = None

    def during(self, steps: slice) -> "SecondOrderRecords":
        return SecondOrderRecords(*(during(steps, part) for part in self))


class Stepper(Protocol):
    """Time steps of one length, and their adjoint. Neither changes its arguments.

    It has work arrays, so it serves the thread that made it. It is cheap to make. Records and
    sources have the step on their first axis.
    """

    def new_record(self, steps: int, like: Tensor) -> Tensor:
        """Room for the record of several steps from states such as `like`."""

    def run(
        self, state: Tensor, steps: int, record: Tensor | None = None, source: Tensor | None = None
    ) -> Iterator[Tensor]:
        """The state after each step. It fills `record`, if given, with what `adjoint` will need.

        The states may share memory: one that is kept should be copied, or it keeps them all.

        `source` has a level for the start, the middle and the end of each step.
        """

    def adjoint(
        self,
        costate: Tensor,
        states: Sequence[Tensor],
        record: Tensor,
        source: Tensor | None,
        slopes: InputGradients,
        second: SecondOrderRecords | None = None,
    ) -> Tensor:
        """Carry `costate` back over the steps that began at `states`, and add to `slopes`."""


class Linearised(Stepper, Protocol):
    """That of a scheme whose gradient is exact."""

    def new_strains(self, record: Tensor) -> Tensor: ...

    def run(
        self,
        state: Tensor,
        steps: int,
        record: Tensor | None = None,
        source: Tensor | None = None,
        second: SecondOrderRecords | None = None,
    ) -> Iterator[Tensor]:
        """With `second`, it steps the tangent about `record`. The state, the source and the
        stepper's base flow are then changes in those."""


def during(steps: slice, values: Tensor | None) -> Tensor | None:
    """These steps of a record or a source, if there is one."""
    return None if values is None else values[steps]


def top_fifth(count: int) -> Tensor:
    """Weights from 0 to 1 that pick the highest fifth of `count` wall-normal basis functions."""
    return (torch.arange(1, count + 1, dtype=torch.float64) - 0.8 * count).clamp(0, 1)


def _bands(lattice: Lattice) -> Tensor:
    """The masks (2, modes, part * band) that take `_mode_powers` to `band_powers`."""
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
    frame moving at the speed `frame`. A *costate* is a gradient in the inner product
    sum(metric * a * b), a multiple of the volume mean: the paper's adjoint fields. The metric holds
    powers of two, so that changing to it and back is exact. *Coefficients* are complex, of shape
    (batch, functions in y, modes), in bases that are orthonormal in the mean over y:
    divergence-free fields for the velocity, and for a scalar, whatever its walls, eigenfunctions of
    the Neumann Laplacian.

    Under torchrun a process has only some of the modes, and of a field on the grid only some of the
    points. `sum_modes`, `mean_mode`, `covariance`, `volume_mean`, `level_mean` and `level_extremes`
    cover them all, differentiably: make every sum over the flow with one of these.
    """

    batch_axis: ClassVar[int]  # of a state
    mode_axis: ClassVar[int] = 3  # the next holds the real and imaginary parts
    gradient_is_exact: ClassVar[bool]
    coarsenings: ClassVar[tuple[Coarsening, ...]]
    sketch: ClassVar[Coarsening | None] = None  # coarser still: it finds the shape of a stir

    physics: Physics
    base_flow: Tensor  # U at the nodes, less the speed of the frame
    frame: Tensor  # that speed: the mean of U
    drop: Tensor | None = None  # D of a flow under way, which `physics` may no longer have
    functions: int  # velocity basis functions for each mode
    y: Tensor  # quadrature nodes, ascending; float64 on the CPU
    weights: Tensor  # their share of the channel's width
    metric: Tensor
    laplacian: Tensor  # eigenvalues of minus the Laplacian, for each coefficient of a scalar
    _kept_parameters: Parameters | None  # these two are kept unless the user gave a tensor
    _kept_coefficients: Tensor | None

    def __init__(self, setup: Setup) -> None:
        self.setup, self.lattice, self.model = setup, setup.lattice, setup.model
        self.dtype, self.device = setup.dtype, setup.device
        self.modes, self.k = setup.lattice.size, setup.lattice.k
        # 1 for the mean and 2 for each other mode, which stands for its conjugate too
        self.multiplicity = self.cast(1.0 + (self.k > 0))
        self._bands = (self.cast(_bands(self.lattice)) * self.multiplicity[:, None]).flatten(0, 1)
        self._mean_weight = (1e3 * torch.finfo(self.dtype).eps) ** 2

    def with_flow(self, physics: Physics) -> "Scheme":
        """This scheme, sharing its matrices, with the base flow as it is now: differentiably."""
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
        """This scheme, with another `frame`, `base_flow` or `drop`."""
        scheme = copy.copy(self)
        vars(scheme).update(values)
        return scheme

    def cast(self, tensor: Tensor) -> Tensor:
        """`tensor`, contiguous, on this scheme's device and in its precision."""
        dtype = self.dtype.to_complex() if tensor.is_complex() else self.dtype
        if tensor.dtype == dtype and tensor.device == self.device:
            return tensor.contiguous()
        return tensor.to(dtype).to(self.device).contiguous()

    def parameters(self) -> Parameters:
        """`Physics.parameters` as they are now, on this scheme's device and in its precision."""
        return self._kept_parameters or self.physics.parameters(self.cast)

    def coefficients(self) -> Tensor:
        """`Model.coefficients` for the parameters as they are now, in float64 on the CPU."""
        kept = self._kept_coefficients
        return self.model.coefficients(self.physics.parameters()) if kept is None else kept

    def state_bytes(self, state: Tensor) -> int:
        """Of a batch. It is the same in every process of a team."""
        return state.shape[self.batch_axis] * self.sizes(self.setup).state

    def squares(self, coefficients: Tensor) -> Tensor:
        """Each coefficient's contribution to the mean square of its field."""
        return (coefficients.real.square() + coefficients.imag.square()) * self.multiplicity

    def sum_modes(self, values: Tensor) -> Tensor:
        """The sum over the last axis, which has an entry, or several, for each mode."""
        return team.total(values.sum(-1))

    def mean_mode(self, values: Tensor) -> Tensor:
        """The real part of the mean along the walls, from `values` whose last axis is the modes."""
        return team.total(values[..., 0].real * self.lattice.has_mean)

    def covariance(self, a: Tensor, b: Tensor) -> Tensor:
        """The mean of the product of two fields, from their spectra at the nodes."""
        rows = ((a.real * b.real + a.imag * b.imag) * self.multiplicity).sum(-1)
        return team.total(rows @ self.cast(self.weights))

    def volume_mean(self, field: Tensor, weights: Tensor) -> Tensor:
        """The mean of a field as `Lattice.samples` gives it, whose rows have these `weights`."""
        rows = field.sum(-1, keepdim=True)  # first, so that no other whole field is made
        planes = (rows * weights).sum((-2, -1)) / field.shape[-1:].numel()
        return team.total(planes.mean(-1)) if self.lattice.spanwise else planes

    def level_mean(self, field: Tensor) -> Tensor:
        """The mean at each height, of a field as `Lattice.columns` gives it."""
        return team.mean(field)

    def level_extremes(self, field: Tensor) -> tuple[Tensor, Tensor]:
        """The least and the greatest at each height, of a field as `Lattice.columns` gives it."""
        return team.extremes(field)

    def mean_square(self, coefficients: Tensor) -> Tensor:
        """The mean square of each field of a batch."""
        return self.sum_modes(self.squares(coefficients).flatten(1))

    def at_rest(self, spectrum: Tensor, t: float | Tensor) -> Tensor:
        """A spectrum at time `t`, moved from the solver's frame to that of the walls."""
        return spectrum * self.phase(t)

    def phase(self, t: float | Tensor) -> Tensor:
        """The factor of each mode that does so."""
        return self.cast(torch.exp(-1j * t * self.lattice.kx * self.frame))

    def shifted(self, state: Tensor, distance: Tensor) -> Tensor:
        """The same flows, seen from `distance` further along x."""
        axes = self.mode_axis, self.mode_axis + 1
        spectra = torch.view_as_complex(state.movedim(axes, (-2, -1)).contiguous())
        spectra = spectra * self.cast(torch.exp(1j * distance * self.lattice.kx))
        return torch.view_as_real(spectra).movedim((-2, -1), axes).contiguous()

    @staticmethod
    @abstractmethod
    def lacks(model: Model) -> str:
        """A feature of `model` that this scheme cannot solve, or ''."""

    @staticmethod
    @abstractmethod
    def default_grid(physics: Physics, refinement: float) -> tuple[float, float]:
        """(nx, ny) for a flow whose scales are `refinement` times finer than the paper's."""

    @staticmethod
    @abstractmethod
    def stable_step(physics: Physics, nx: int, ny: int, nz: int = 0) -> float:
        """A time step that is stable, and as accurate as the grid."""

    @staticmethod
    @abstractmethod
    def sizes(setup: Setup) -> Sizes: ...

    @abstractmethod
    def stepper(
        self,
        coefficients: Tensor,
        dt: float,
        batch: int,
        base_flow: Tensor | None = None,
        forced: Tensor | None = None,
    ) -> Stepper:
        """Steps for these `Model.coefficients`. `forced` has the modes that sources drive."""

    @abstractmethod
    def pack(
        self,
        velocity: Tensor,
        scalars: Mapping[str, Tensor] | None = None,
        walls: Mapping[str, Tensor] | None = None,
    ) -> Tensor:
        """The state nearest to these coefficients, in which a scalar that is left out is zero.

        A scalar between fixed walls has there the two values that `walls` gives it, or else 0.
        """

    @abstractmethod
    def velocity_coefficients(self, state: Tensor) -> Tensor: ...

    @abstractmethod
    def scalar_coefficients(self, state: Tensor, name: str) -> Tensor: ...

    @abstractmethod
    def _mode_powers(self, state: Tensor) -> Tensor:
        """The sums of squared coefficients, of shape (batch, velocity or a scalar, 2, modes).

        The first of the two is over all functions in y, and the second over the `top_fifth`. A
        scalar's mean is no part of its variance, and counts only by its round-off.
        """

    def band_powers(self, state: Tensor) -> Tensor:
        """Mean squares, of shape (batch, velocity or a scalar, part, band).

        The parts are the whole field, what varies along x, and what varies along z. The bands are
        the whole spectrum, and its top fifth along x, along y and along z.
        """
        return team.total(self._mode_powers(state).flatten(2) @ self._bands).unflatten(2, (3, 4))

    @abstractmethod
    def project_velocity(
        self, velocity: Profile, source: "Scheme | None" = None, modes: Tensor | None = None
    ) -> Tensor:
        """Coefficients of the admissible field nearest in energy to (u, v) or (u, v, w).

        `source` is the scheme that it comes from, if any. With `modes`, it has only those.
        """

    @abstractmethod
    def project_scalar(self, scalar: Profile, source: "Scheme | None" = None) -> Tensor:
        """Coefficients of the nearest scalar. `source` is the scheme that it comes from, if any."""

    def adopt_scalar(self, scalar: Profile) -> Tensor:
        """`project_scalar` for a flow under way: what this grid gave out comes back unchanged."""
        return self.project_scalar(scalar)

    def project_state(self, state: Tensor, source: "Scheme") -> tuple[Tensor, list[Tensor]]:
        """The coefficients of the velocity, and of each scalar, nearest to a state of `source`."""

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
        """A stack of fields, each of shape (batch, len(y), modes), at `y` or at the nodes.

        They are those in `names`, or else all of `Model.fields`, in that order.
        """

    def reader(self, state: Tensor, phase: Tensor, room: int) -> Callable[[str], Tensor]:
        """A function from a field's name to its `spectra` at the nodes, times `phase`.

        `phase` has shape (batch or 1, modes). Zeros may follow the modes, up to a length of `room`.
        """
        spectra = self.spectra(state) * phase[:, None]
        return dict(zip(self.model.fields, spectra, strict=True)).__getitem__

    @abstractmethod
    def vorticity(self, state: Tensor, y: Tensor | None = None) -> Tensor:
        """dv/dx - du/dy of the perturbation, of shape (batch, len(y), modes)."""

    @abstractmethod
    def enstrophy(self, state: Tensor) -> Tensor:
        """mean(|grad u|^2), of shape (batch,)."""

    def energies(self, state: Tensor) -> Tensor:
        """Each mode's part of mean(|u|^2) / 2, of shape (batch, modes)."""
        return self.squares(self.velocity_coefficients(state)).sum(1) / 2

    def kinetic_energy(self, state: Tensor) -> Tensor:
        return self.sum_modes(self.energies(state))

    def velocity(self, coefficients: Tensor, y: Tensor) -> Tensor:
        """Spectra of (u, v) or (u, v, w), as a `Profile` gives them."""
        spectra = self.spectra(self.pack(coefficients), y, self.model.components)
        return spectra.cpu().to(torch.complex128)


# What a scheme may do besides. `solver/consistency.py` checks them against the keys.


@runtime_checkable
class TwiceDifferentiable(Protocol):
    """It has second derivatives: its steppers are `Linearised`."""

    def plain_step(self, dt: float, forced: Tensor | None, state: Tensor, *inputs: Any) -> Tensor:
        """One step in plain Torch, which autograd can differentiate in the `Inputs` too."""

    def to_vectors(self, state: Tensor) -> Tensor:
        """The free entries of a state, as (batch, size), orthonormal in energy."""

    def from_vectors(self, vectors: Tensor, prescribed: Tensor) -> Tensor:
        """The inverse of `to_vectors`. The other entries are those of the state `prescribed`."""


@runtime_checkable
class ThreeDimensional(Protocol):
    """It has a third dimension."""

    def spanwise_energy(self, state: Tensor) -> Tensor:
        """The part of K that varies along z."""


@runtime_checkable
class TakesBodyForce(Protocol):
    """It takes a body force."""

    def project_force(self, spectra: Tensor, modes: Tensor) -> Tensor:
        """Coefficients from these `modes` of a force at the nodes, (component, batch, y, mode)."""

    def force_source(self, force: Tensor) -> Tensor:
        """The source for a force's coefficients, of shape (step, level, batch, function, mode)."""


@runtime_checkable
class HasAllWalls(Protocol):
    """It has every condition of `Walls`, and can disturb the density between them."""

    def disturbances(self) -> Tensor:
        """Orthonormal columns of coefficients: the changes of density that the walls allow."""

    def diffused(self, state: Tensor, t: float, parameters: Parameters) -> Tensor:
        """The scalars of `state` after diffusing for a time, in a fluid at rest."""

    def heat_source(self, value: Tensor, rate: Tensor, modes: Tensor, pe: Tensor) -> Tensor:
        """The source for the walls' density and its rate, (step, level, batch, wall, mode)."""


@runtime_checkable
class HasSlidingWalls(Protocol):
    """Its walls can slide."""

    def wall_source(self, speed: Tensor, rate: Tensor, modes: Tensor, re: Tensor) -> Tensor:
        """The source for the walls' speed and its rate, (step, level, batch, wall, mode)."""

    def wall_stress(self, state: Tensor) -> Tensor:
        """The mean of u du/dy at the top wall less that at the bottom, over 2."""
