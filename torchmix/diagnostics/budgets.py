"""The terms of the kinetic and potential energy budgets at one instant."""

import torch
from torch import Tensor

from torchmix.flow import Flow
from torchmix.interpolation import change_cell, to_samples
from torchmix.problem import Problem
from torchmix.sorting import available_potential


class Budgets:
    """Measures states of `problem`. Every result has shape (batch,)."""

    def __init__(self, problem: Problem) -> None:
        self.scheme = scheme = problem.scheme
        self._numbers = problem.numbers().detach()
        self._weights = scheme.cast(scheme.weights)
        self._shear = scheme.cast(problem.physics.shear(scheme.y))
        self._height = scheme.project_density(lambda y: y[:, None] + 0j)[:, 0].real
        self._rates = scheme.laplacian / self._numbers[2]

    def kinetic(self, state: Tensor) -> dict[str, Tensor]:
        """K and the three terms of dK/dt (equation 4.1)."""
        ri, re, _ = self._numbers
        u, v, rho = self.scheme.spectra(state)

        def mean(a: Tensor, b: Tensor) -> Tensor:
            return ((a * b.conj()).real * self.scheme.multiplicity).sum(-1) @ self._weights

        return {
            "K": self.scheme.kinetic_energy(state),
            "buoyancy_flux": -ri * mean(rho, v),
            "production": -mean(u * self._shear[:, None], v),
            "dissipation": -self.scheme.enstrophy(state) / re,
        }

    def _initial(self, flow: Flow) -> Tensor:
        """The density as given. Its truncated series ripples at first, and would not be stable."""
        scheme = self.scheme
        spectrum = scheme.physics.density_spectrum(scheme.y).detach()
        spectrum = change_cell(spectrum, 1, scheme.wavenumber, scheme.modes)
        return scheme.cast(to_samples(spectrum, flow.x.shape[1]))[None]

    def potential(self, state: Tensor, start: Tensor, t: float) -> dict[str, Tensor]:
        """Norms and potential energies at time `t`, beside those of `start` left to diffuse."""
        ri, flow = self._numbers[0], Flow(self.scheme, state, t, self._numbers)
        layers = self.scheme.density_coefficients(state)[..., 0].real
        diffused = self.scheme.density_coefficients(start) * torch.exp(-self._rates * t)
        diffused_variance = self.scheme.power(diffused).flatten(1)[:, 1:].sum(1)
        variance, total = flow.sobolev(0), ri * layers @ self._height
        available = ri * available_potential(flow.rho if t else self._initial(flow), self._weights)
        return {
            "variance": variance,
            "mixnorm_sq": flow.sobolev(1),
            "V": torch.where(diffused_variance > 0, variance / diffused_variance, 1),
            "P": total,
            "P_B": total - available,
            "P_A": available,
            "P_d": ri * diffused[..., 0].real @ self._height,
            "D_rho": -ri * (layers * self._rates[:, 0]) @ self._height,
            "bulk_u": flow.mean(flow.u),
        }
