"""The terms of the kinetic and potential energy budgets at one instant."""

import math
import warnings
from functools import cache
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchmix.adjoint.sweeps import Span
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
    if (miss := np.abs(series["K"][1:] - gained).max()) > _OPEN * lost:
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
    """An observer that measures one flow beside its initial density left to diffuse.

    Attributes:
        round_off: the error that one step can make in a potential energy.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._ri, self.potential = problem.physics.numbers.ri, Potential(self.scheme)
        self._rates = self.scheme.laplacian.cpu().double() / problem.physics.numbers.pe

    def begin(self, clock: Clock) -> None:
        scheme, self._clock, self._rows = self.scheme, clock, list[dict[str, float]]()
        self._squares = scheme.squares(scheme.density_coefficients(clock.start)).cpu().double()
        self._noise = torch.finfo(scheme.dtype).eps * float(team.total(self._squares.sum()).sqrt())
        self.round_off = abs(self._ri) * self._noise / 2
        self._diffused, self._decay = self.potential.layers(clock.start), cache(self._decay_in)

    def _decay_in(self, dt: float) -> Tensor:
        """What a step does to each layer of a fluid at rest, with the scheme's own error."""
        ones = self.potential.resting(torch.ones_like(self._diffused)[..., None])
        return self.potential.layers(self._clock.problem.solver.advance(ones, Span(0, dt, 1))[0])

    def see(self, t: float, state: Tensor) -> None:
        if t:
            dt = next(span.dt for span in self._clock.spans if t <= span.end)
            self._diffused = self._diffused * self._decay(dt)
        row = self._measure(state, self._diffused, t)
        if (drive := self._clock.drive) and drive.meter:
            meter = drive.meter(torch.tensor([t], dtype=torch.float64), self._numbers)
            row["input_power"] = float(meter(state, 0)) + 0.0
        self._rows.append(row)

    @property
    def series(self) -> Series:
        return {name: np.array([row[name] for row in self._rows]) for name in self._rows[0]}

    def _measure(self, state: Tensor, diffused: Tensor, t: float) -> dict[str, float]:
        """A row of the time series. `diffused` is the `layers` of pure diffusion at time `t`."""
        potential, spectra = self.potential, self.scheme.spectra(state)
        flow, layers = Flow(self.scheme, state, t, self._numbers), potential.layers(state)
        height = self._ri * potential.height
        variance = float(flow.sobolev(0))
        left = self._squares * torch.exp(-2 * self._rates * t)
        unstirred = float(team.total(left.flatten()[1:].sum()))
        visible = unstirred > (1e3 * self._noise) ** 2
        available = 0.0
        if self._ri:
            unit = (
                potential.available(spectra[2], diffused) if t else potential.initially_available()
            )
            available = self._ri * float(unit)
        terms: dict[str, Tensor | float] = {
            "t": t,
            **self.kinetic(state, spectra),
            "variance": variance,
            "mixnorm_sq": flow.sobolev(1),
            "V": variance / unstirred if visible else torch.nan,
            "P": layers @ height,
            "P_B": layers @ height - available,
            "P_A": available,
            "P_d": diffused @ height,
            "D_rho": -(layers * self._rates[:, 0]) @ height,
            "D_d": -(diffused * self._rates[:, 0]) @ height,
            "bulk_u": team.total(spectra[0, ..., 0].real @ self._weights),
        }
        if self.scheme.physics.fixed:
            terms["nusselt"] = flow.nusselt() if self.scheme.physics.drop else torch.nan
        if self.scheme.lattice.spanwise:
            terms["K_3d"] = cast(Spanwise, self.scheme).spanwise_energy(state)
        return {name: float(value) + 0.0 for name, value in terms.items()}
