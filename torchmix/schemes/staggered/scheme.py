"""The staggered scheme: Fourier in x and second-order differences in y, for u, v and rho."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchmix.grid.interpolation import Profile, apply_in_y, interpolate
from torchmix.model import Model
from torchmix.model.terms import Advection, Buoyancy
from torchmix.physics import Numbers, Physics
from torchmix.schemes.base import Coarsening, Scheme, Setup, Sizes, top_fifth
from torchmix.schemes.staggered.equations import Equations, Mesh
from torchmix.schemes.staggered.stepper import SplitStepper

# Differences err by (k dy)^2 at every wavenumber k in y. So in the check of resolution each basis
# function counts towards the spectrum's tail, with this weight times (k dy)^2.
_DIFFERENCING = 0.006


class Staggered(Scheme):
    """The two-dimensional finite-difference scheme of Marcotte & Caulfield (2018).

    A state has shape (3, batch, y, mode, 2), for (u, v, rho) and the real and imaginary parts.
    Velocity coefficients are those of a streamfunction's sine series on the faces, so they are
    discretely divergence-free. The streamwise mean has a sine series of its own.
    """

    batch_axis = 1
    gradient_is_exact = False
    coarsenings = Coarsening(0.32, 0.32), Coarsening(0.55, 0.6)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.mesh = mesh = Mesh(setup.ny, self.cast)
        self.functions = setup.ny - 1
        self.y = mesh.centres
        self.weights = torch.full_like(self.y, 1 / setup.ny)
        self.metric = self.multiplicity[:, None]
        k = self.cast(self.k)
        self.equations = Equations(mesh, k)
        self.laplacian = mesh.no_flux.values + k**2
        self._ik, self._root = 1j * k, math.sqrt(setup.ny)
        self._speed = (mesh.no_flow.values + k**2).sqrt()  # |u| of a unit streamfunction
        self._is_mean = k == 0
        k_dy = torch.arange(setup.ny, dtype=torch.float64) * math.pi / setup.ny
        tail = top_fifth(setup.ny) + _DIFFERENCING * k_dy**2
        self._in_y = self.cast(torch.stack([torch.ones_like(tail), tail]))

    @staticmethod
    def lacks(model: Model) -> str:
        """Name what `model` has beyond u, v, rho, advection and buoyancy, or return ''.

        A model without a density cannot be solved either.
        """
        others = [name for name in model.fields if name not in ("u", "v", "rho")]
        others += [term.name for term in model.terms if type(term) not in (Advection, Buoyancy)]
        return " or ".join(others) if "rho" in model.fields else "flow without a density"

    @staticmethod
    def default_grid(physics: Physics, refinement: float) -> tuple[float, float]:
        return 300 * refinement * physics.lx / (4 * math.pi), 200 * refinement

    @staticmethod
    def stable_step(physics: Physics, nx: int, ny: int, nz: int = 0) -> float:
        return 2 / max(*physics.frequencies(nx, ny / 2), 20)

    @staticmethod
    def sizes(setup: Setup) -> Sizes:
        state = 6 * setup.lattice.size * setup.ny * setup.dtype.itemsize
        return Sizes(state, 2 * state, 50 * state + 80 * setup.ny**2)

    def stepper(
        self,
        coefficients: Tensor,
        dt: float,
        batch: int,
        base_flow: Tensor | None = None,
        forced: Tensor | None = None,
    ) -> SplitStepper:
        base_flow = self.cast(self.base_flow if base_flow is None else base_flow)
        (re, pe), strengths = self.model.split(coefficients.tolist())
        numbers = Numbers(-strengths[Buoyancy()], re, pe)
        return SplitStepper(self.equations, self.metric, numbers, dt, base_flow[:, None])

    def pack(
        self,
        velocity: Tensor,
        scalars: Mapping[str, Tensor] | None = None,
        walls: Mapping[str, Tensor] | None = None,
    ) -> Tensor:
        mesh = self.mesh
        psi = apply_in_y(mesh.no_flow.vectors.T, velocity / self._speed)
        mean = apply_in_y(mesh.no_slip.vectors[:-1].T, velocity)
        u = torch.where(self._is_mean, mean, mesh.slope_at_centres(psi))
        rho = apply_in_y(mesh.no_flux.vectors.T, scalars["rho"]) if scalars else torch.zeros_like(u)
        return torch.view_as_real(torch.stack([u, -self._ik * psi, rho.expand_as(u)]) * self._root)

    def _coefficients(self, u: Tensor, v: Tensor) -> Tensor:
        """The coefficients of the divergence-free part of u (at centres) and v (on faces)."""
        mesh = self.mesh
        waves = (
            apply_in_y(mesh.no_flow.vectors, self._ik * v - mesh.slope_on_faces(u)) / self._speed
        )
        mean = apply_in_y(mesh.no_slip.vectors[:-1], u)
        return torch.where(self._is_mean, mean, waves) / self._root

    def velocity_coefficients(self, state: Tensor) -> Tensor:
        return self._coefficients(*torch.view_as_complex(state[:2]))

    def scalar_coefficients(self, state: Tensor, name: str) -> Tensor:
        return apply_in_y(self.mesh.no_flux.vectors, torch.view_as_complex(state[2])) / self._root

    def _mode_powers(self, state: Tensor) -> Tensor:
        velocity = self.squares(self.velocity_coefficients(state)) / self.multiplicity
        density = self.squares(self.scalar_coefficients(state, "rho")) / self.multiplicity
        density[:, 0, 0] *= self._mean_weight
        return torch.stack([self._in_y[:, 1:] @ velocity, self._in_y @ density], 1)

    def kinetic_energy(self, state: Tensor) -> Tensor:
        return (state[:2].square() * self.metric).sum((0, 2, 3, 4)) / (2 * self.setup.ny)

    def enstrophy(self, state: Tensor) -> Tensor:
        fields = torch.view_as_complex(state[:2])
        parts = [
            (self.squares(apply_in_y(vectors, field)) * (values + self.equations.k**2)).sum((1, 2))
            for (vectors, values), field in zip(
                (self.mesh.no_slip, self.mesh.no_flow), fields, strict=True
            )
        ]
        return (parts[0] + parts[1]) / self.setup.ny

    def project_velocity(
        self, velocity: Profile, source: Scheme | None = None, modes: Tensor | None = None
    ) -> Tensor:
        u, v = velocity(self.mesh.centres)[0], velocity(self.mesh.faces)[1]
        return self._coefficients(self.cast(u), self.cast(v))

    def project_scalar(self, scalar: Profile, source: Scheme | None = None) -> Tensor:
        # Cell averages keep the mass of an interface thinner than a cell.
        offsets = (torch.arange(4) - 1.5) * self.mesh.dy / 4
        averages = scalar((self.y[:, None] + offsets).flatten()).unflatten(-2, (-1, 4)).mean(-2)
        return apply_in_y(self.mesh.no_flux.vectors, self.cast(averages)) / self._root

    def adopt_scalar(self, scalar: Profile) -> Tensor:
        return apply_in_y(self.mesh.no_flux.vectors, self.cast(scalar(self.y))) / self._root

    def _resample(self, centred: Tensor, y: Tensor | None, mirror: int | None = None) -> Tensor:
        """Interpolate a field from the cell centres to `y` by cubics; None keeps the centres.

        With `mirror` 1 or -1, a ghost row beyond each wall makes the field even or odd about it.
        """
        if y is None:
            return centred
        nodes = self.y
        if mirror:
            nodes = torch.cat([-2 - nodes[:1], nodes, 2 - nodes[-1:]])
            below, above = mirror * centred[..., :1, :], mirror * centred[..., -1:, :]
            centred = torch.cat([below, centred, above], -2)
        return interpolate(centred, nodes, y, 4)

    def spectra(
        self, state: Tensor, y: Tensor | None = None, names: Sequence[str] | None = None
    ) -> Tensor:
        u, v, rho = torch.view_as_complex(state)
        wall = torch.ones(1, dtype=torch.float64)
        if y is None:
            v = self.mesh.to_centres(v)
        else:
            faced = torch.cat([v, v[..., :1, :]], -2)
            v = interpolate(faced, torch.cat([self.mesh.faces, wall]), y, 4)
            u = self._resample(u, y, -1) * self.cast(y.abs() < 1)[:, None]
        fields = {"u": u, "v": v, "rho": self._resample(rho, y, 1)}
        return torch.stack([fields[name] for name in names or fields])

    def vorticity(self, state: Tensor, y: Tensor | None = None) -> Tensor:
        u, v, _ = torch.view_as_complex(state)
        ghosted = torch.cat([-u[..., :1, :], u, -u[..., -1:, :]], -2)
        du_dy = (ghosted[..., 2:, :] - ghosted[..., :-2, :]) / (2 * self.mesh.dy)
        return self._resample(self._ik * self.mesh.to_centres(v) - du_dy, y)
