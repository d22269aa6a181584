"""The terms of the budgets of kinetic energy, potential energy and variance at one instant."""

import math
import warnings
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchmix.analysis import diffusion
from torchmix.analysis.boundary import Crossing
from torchmix.analysis.clock import Clock
from torchmix.objectives.flow import Flow
from torchmix.objectives.potential import Potential
from torchmix.problem import Problem
from torchmix.processes import team
from torchmix.schemes.base import Spanwise
from torchmix.storage.arrays import Series

_OPEN = 5e-3


def warn_if_open(series: Series, ny: int) -> None:
    """The shear at a sliding wall is the first thing that too coarse a grid gets wrong."""
    t, gaps = series["t"], np.diff(series["t"])
    rate = sum(series[k] for k in ("buoyancy_flux", "production", "dissipation", "input_power"))
    lost = -((series["dissipation"][1:] + series["dissipation"][:-1]) * gaps).sum() / 2
    assert isinstance(rate, np.ndarray)
    slope = np.gradient(rate, t)  # corrects the trapezoidal rule
    gained = ((rate[1:] + rate[:-1]) * gaps / 2 - np.diff(slope) * gaps**2 / 12).cumsum()
    if (miss := np.abs(series["K"][1:] - series["K"][0] - gained).max()) > _OPEN * lost:
        warnings.warn(
            f"The wall layers are under-resolved: the budget of K misses by {miss / lost:.1e} of "
            f"the dissipation. Try ny={8 * math.ceil(1.5 * ny / 8)}, or a shorter dt.",
            stacklevel=3,
        )


class Budgets:
    """Measures states of `problem`. Every result has shape (batch,)."""

    def __init__(self, problem: Problem) -> None:
        self.scheme = scheme = problem.scheme
        self._numbers = problem.numbers().detach()
        self._weights = scheme.cast(scheme.weights)
        self._shear = scheme.cast(problem.physics.shear(scheme.y).detach())

    def kinetic(self, state: Tensor, spectra: Tensor | None = None) -> dict[str, Tensor]:
        """K and the three terms of dK/dt (equation 4.1)."""
        ri, re, _ = self._numbers
        u, v, rho, *_ = self.scheme.spectra(state) if spectra is None else spectra
        mean = self.scheme.covariance
        return {
            "K": self.scheme.kinetic_energy(state),
            "buoyancy_flux": -ri * mean(rho, v),
            "production": -mean(u * self._shear[:, None], v),
            "dissipation": -self.scheme.enstrophy(state) / re,
        }


class Gauge(Budgets):
    """An observer that measures one flow, beside the density left to diffuse.

    Attributes:
        round_off: the error that one step can make in a potential energy.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        scheme, (self._ri, _, pe) = self.scheme, problem.physics.numbers
        self.potential = Potential(scheme)
        self._crossing = Crossing(scheme, self.potential) if scheme.physics.fixed else None
        laplacian = scheme.laplacian.cpu().double()
        self._height = self._ri * self.potential.height
        self._raising = -self._height * laplacian[:, 0] / pe
        eigenvalues = laplacian.flatten()[1:]  # the first is that of the mean
        self._norms = scheme.cast(
            torch.stack([eigenvalues**0, 1 / eigenvalues, -2 * eigenvalues / pe])
        )

    def begin(self, clock: Clock) -> None:
        scheme, self._clock, self._rows = self.scheme, clock, list[dict[str, float]]()
        size = float(scheme.mean_square(scheme.density_coefficients(clock.start)).sqrt())
        self._noise = torch.finfo(scheme.dtype).eps * size
        self.round_off = abs(self._ri) * self._noise / 2
        self._diffusion = (
            diffusion.conducting(clock, self.potential, self._crossing)
            if self._crossing
            else diffusion.insulated(clock, self.potential)
        )

    def see(self, t: float, state: Tensor) -> None:
        row = self._measure(state, t)
        if (drive := self._clock.drive) and drive.meter:
            meter = drive.meter(torch.tensor([t], dtype=torch.float64), self._numbers)
            row["input_power"] = float(meter(state, 0)) + 0.0
        self._rows.append(row)

    @property
    def series(self) -> Series:
        return {name: np.array([row[name] for row in self._rows]) for name in self._rows[0]}

    def _available(self, state: Tensor, t: float, rho: Tensor | None, profile: Tensor) -> float:
        if rho is None:
            return math.nan if self._ri else 0.0
        if t:
            return self._ri * float(self.potential.available(rho, profile))
        sharp = not (self.potential.disturbed or self.scheme.physics.base_state)
        return self._ri * float(self.potential.initially_available(state, smooth=sharp))

    def _measure(self, state: Tensor, t: float) -> dict[str, float]:
        """A row of the time series. Those of the density left to diffuse end in _d."""
        scheme, potential, diffused = self.scheme, self.potential, self._diffusion(t)
        spectra, layers, height = scheme.spectra(state), potential.layers(state), self._height
        rho = potential.rows(spectra[2]) if self._ri > 0 else None
        available = self._available(state, t, rho, diffused.profile)
        squares = scheme.squares(scheme.density_coefficients(state)).flatten()[1:]
        variance, mixnorm, smoothing = team.total((self._norms * squares).sum(1)).tolist()
        visible = diffused.variance > (1e3 * self._noise) ** 2
        terms: dict[str, Tensor | float] = {
            "t": t,
            **self.kinetic(state, spectra),
            "variance": variance,
            "mixnorm_sq": mixnorm,
            "variance_dissipation": smoothing,
            "V": variance / diffused.variance if visible else torch.nan,
            "P": layers @ height,
            "P_B": layers @ height - available,
            "P_A": available,
            "P_d": diffused.layers @ height,
            "D_rho": layers @ self._raising,
            "D_d": diffused.layers @ self._raising,
            "wall_P_d": diffused.wall_flux,
            "bulk_u": team.total(spectra[0, ..., 0].real @ self._weights),
        }
        if self._crossing:
            terms |= self._crossing.terms(state, rho)
            terms["nusselt"] = Flow(scheme, state, t, self._numbers).nusselt()
        if scheme.lattice.spanwise:
            terms["K_3d"] = cast(Spanwise, scheme).spanwise_energy(state)
        return {name: float(value) + 0.0 for name, value in terms.items()}
