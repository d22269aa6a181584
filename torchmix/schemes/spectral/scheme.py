"""Fourier x Legendre-Galerkin in Stokes eigenfunctions: no pressure, and diagonal diffusion."""

import math
from functools import lru_cache, partial

import torch
from torch import Tensor

from torchmix.physics import Numbers, Physics
from torchmix.schemes.base import Grid, Scheme
from torchmix.schemes.fourier import Fourier
from torchmix.schemes.spectral.basis import basis, fine_quadrature, quadrature
from torchmix.schemes.spectral.equations import Equations, Operators
from torchmix.schemes.spectral.etdrk4 import ETDRK4, tableau
from torchmix.support import modes
from torchmix.support.interpolation import Profile, apply_in_y


def _merged(values: Tensor) -> Tensor:
    """(..., parity, y, function) as (..., y, parity * function)."""
    return values.transpose(-3, -2).flatten(-2)


def _to_coefficients(field: Tensor) -> Tensor:
    """(parity, batch, mode, re/im, function) as complex (batch, function * parity, mode)."""
    return torch.view_as_complex(field.permute(1, 4, 0, 2, 3).contiguous()).flatten(1, 2)


def _from_coefficients(coefficients: Tensor) -> Tensor:
    return torch.view_as_real(coefficients).unflatten(1, (-1, 2)).permute(2, 0, 3, 4, 1)


class Spectral(Scheme):
    gradient_is_exact = True
    step_error = 3e-4
    # The second gives the default grid's gradient to 0.3%, so that polishing takes a step or two.
    coarsenings = ((0.5, 0.4), (1.0, 0.5))

    def __init__(
        self,
        physics: Physics,
        grid: Grid,
        wavenumber: int,
        dtype: torch.dtype,
        device: torch.device,
    ) -> None:
        super().__init__(physics, grid, wavenumber, dtype, device)
        half = math.ceil(grid.ny / 2)
        self.functions = 2 * half
        self.basis = basis(half)
        rows = math.ceil(1.5 * half)
        self.y, self.weights = quadrature(2 * rows)
        self.metric = self.multiplicity[:, None, None]

        viscous, self._stokes = self.basis.stokes(self.k)
        diffusive = self.basis.density_rates[:, None] + self.k[:, None] ** 2
        self._rates = torch.stack([viscous, diffusive])[:, :, None, :, None]
        self._viscous = self.cast(self._rates[0]) * self.metric
        self.laplacian = self.cast(diffusive.permute(2, 0, 1).flatten(0, 1))

        fourier = Fourier(self.modes, dtype, device)
        self.operators = Operators(
            fourier=fourier,
            k=self.cast(self.k),
            stokes=self.cast(self._stokes.flatten(0, 1)),
            stream=self.cast(self.basis.stream(self.y[rows:])),
            density=self.cast(self.basis.density(self.y[rows:])),
            weights=self.cast(self.weights[rows:, None] / fourier.points),
        )
        self._ik = 1j * self.operators.k
        self.record_size = 12 * rows * fourier.points / self._rates.numel()
        self._projectors = self._make_projectors()
        self._at_nodes = self._evaluate(self.y)
        self._elsewhere: list[tuple[Tensor, tuple[Tensor, Tensor]]] = []
        weights = partial(tableau, self._rates, like=self.metric)
        self._tableau = lru_cache(4)(modes.constants()(weights))

    @staticmethod
    def default_grid(physics: Physics, refinement: float) -> tuple[float, float]:
        return 192 * refinement * physics.lx / (4 * math.pi), 80 * refinement

    @staticmethod
    def stable_step(physics: Physics, nx: int, ny: int) -> float:
        return 2.5 / max(*physics.frequencies(nx, 1.25 * ny), 10)

    @staticmethod
    def working_size(modes: int, ny: int) -> float:
        return modes * ny * (5 * ny + 400) + 150 * ny**2

    def stepper(
        self, numbers: Numbers, dt: float, batch: int, base_flow: Tensor | None = None
    ) -> ETDRK4:
        base_flow = self.cast(self.base_flow if base_flow is None else base_flow)
        equations = Equations(self.operators, batch, numbers.ri, base_flow)
        return ETDRK4(
            equations, lambda slope: self._tableau(numbers, dt, slope=slope), self.metric, numbers
        )

    def pack(self, velocity: Tensor, density: Tensor) -> Tensor:
        fields = torch.broadcast_tensors(velocity, density)
        return torch.stack([_from_coefficients(field) for field in fields]).contiguous()

    def velocity_coefficients(self, state: Tensor) -> Tensor:
        return _to_coefficients(state[0])

    def density_coefficients(self, state: Tensor) -> Tensor:
        return _to_coefficients(state[1])

    def kinetic_energy(self, state: Tensor) -> Tensor:
        return (state[0].square() * self.metric).sum((0, 2, 3, 4)) / 2

    def enstrophy(self, state: Tensor) -> Tensor:
        return (state[0].square() * self._viscous).sum((0, 2, 3, 4))

    def _make_projectors(self) -> tuple[Tensor, Tensor, Tensor]:
        """Nodes fine enough for the thin interface, and the weighted bases on them."""
        panels = max(self.functions // 2, min(math.ceil(1.5 / self.physics.delta), 1000), 32)
        y, weights = fine_quadrature(panels)
        density = self.basis.density(y)[0].permute(2, 0, 1).flatten(0, 1)
        return y, _merged(self.basis.stream(y)[:2]).mT * weights, density * weights

    def project_velocity(self, velocity: Profile) -> Tensor:
        y, (value, slope), _ = self._projectors
        u, v = velocity(y)
        force = apply_in_y(slope, u) + 1j * self.k * apply_in_y(value, v)
        pairs = torch.view_as_real(force).unflatten(1, (2, -1))
        return self.cast(_to_coefficients(torch.einsum("bpskc,pkns->pbkcn", pairs, self._stokes)))

    def project_density(self, density: Profile) -> Tensor:
        y, _, value = self._projectors
        return self.cast(apply_in_y(value, density(y)))

    def _evaluate(self, y: Tensor) -> tuple[Tensor, Tensor]:
        density = self.basis.density(y)[0].permute(1, 2, 0).flatten(1)
        return self.cast(_merged(self.basis.stream(y))), self.cast(density)

    def _at(self, y: Tensor | None) -> tuple[Tensor, Tensor]:
        """The bases at `y`. Those at the nodes, and at the last other `y`, are kept."""
        if y is None or y is self.y:
            return self._at_nodes
        for nodes, tables in self._elsewhere[:]:
            if torch.equal(nodes, y):
                return tables
        with modes.constants():
            self._elsewhere[:] = [(y.clone(), tables := self._evaluate(y))]
        return tables

    def _streamfunction(self, state: Tensor) -> Tensor:
        stokes = self.operators.stokes.unflatten(0, (2, -1))
        psi = torch.einsum("pbkcn,pkns->bpskc", state[0], stokes)
        return torch.view_as_complex(psi.contiguous()).flatten(1, 2)

    def spectra(self, state: Tensor, y: Tensor | None = None) -> Tensor:
        stream, density = self._at(y)
        psi = self._streamfunction(state)
        u, v = apply_in_y(stream[1], psi), apply_in_y(stream[0], -self._ik * psi)
        return torch.stack([u, v, apply_in_y(density, self.density_coefficients(state))])

    def vorticity(self, state: Tensor, y: Tensor | None = None) -> Tensor:
        stream, _ = self._at(y)
        psi = self._streamfunction(state)
        return -apply_in_y(stream[2], psi) - apply_in_y(stream[0], self._ik**2 * psi)
