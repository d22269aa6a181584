"""The terms of the budgets of kinetic energy, potential energy and variance at one instant."""

import math
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchmix.analysis import diffusion
from torchmix.analysis.clock import Clock
from torchmix.model.terms.base import Values
from torchmix.objectives.flow import Flow
from torchmix.objectives.potential import Potential
from torchmix.problem import Problem
from torchmix.schemes.base import ThreeDimensional
from torchmix.storage.arrays import Series
from torchmix.support.symbols import named

_RIPPLE = 1e-3  # of a column's largest value: an error at t = 0 that is worth correcting
_MOST, _BATCH_BYTES = 32, 2**20


class Budgets:
    """Measures the budget of kinetic energy in states of a problem, as tensors of shape (batch,).

    Attributes:
        together: how many states are best measured as one batch.
    """

    def __init__(self, problem: Problem) -> None:
        self.scheme = scheme = problem.scheme
        self.together = max(1, min(_MOST, _BATCH_BYTES // scheme.sizes(scheme.setup).state))
        self._parameters = {name: value.detach() for name, value in scheme.parameters().items()}
        self._strengths = scheme.model.split(scheme.model.coefficients(self._parameters))[1]
        self._weights = scheme.cast(scheme.weights)
        self._shear = scheme.cast(problem.physics.shear(scheme.y).detach())[:, None]

    def _spectra(self, state: Tensor) -> Values:
        """Each field of a state by name, as Fourier coefficients (batch, y, mode)."""
        return named(zip(self.scheme.model.fields, self.scheme.spectra(state), strict=True))

    def kinetic(self, state: Tensor, spectra: Values | None = None) -> dict[str, Tensor]:
        """The kinetic energy K and the terms of dK/dt (the paper's equation 4.1), by column name.

        They are the power of each term of the model, and the dissipation, which is negative.
        `spectra` are the state's Fourier coefficients by field, if the caller has them already.
        """
        scheme, spectra = self.scheme, spectra or self._spectra(state)
        parts = {"K": scheme.kinetic_energy(state)}
        for term, strength in self._strengths.items():
            if column := term.budget_column:
                power = strength * term.power(spectra, self._shear, scheme.covariance)
                parts[column] = parts[column] + power if column in parts else power
        return parts | {"dissipation": -scheme.enstrophy(state) / self._parameters["re"]}


class Diagnostics(Budgets):
    """An observer of a simulation that makes a row of the time series from each state.

    A row has the budgets of kinetic energy, potential energy and variance, and the potential energy
    of pure diffusion: the initial density left to diffuse in a fluid at rest.

    Attributes:
        round_off: the error that round-off can make in a potential energy in one step.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        scheme, numbers = self.scheme, problem.physics.numbers
        self._ri, pe = numbers.ri, numbers.pe
        self.potential = Potential(scheme)
        self._crossing = (
            diffusion.WallFluxes(scheme, self.potential) if scheme.physics.fixed else None
        )
        laplacian = scheme.laplacian.cpu().double()
        self._height = self._ri * self.potential.height
        self._raising = -self._height * laplacian[:, 0] / pe
        eigenvalues = laplacian.flatten()[1:]  # the first is that of the mean
        self._norms = scheme.cast(
            torch.stack([eigenvalues**0, 1 / eigenvalues, -2 * eigenvalues / pe])
        )

    def begin(self, clock: Clock) -> None:
        """Discard the rows of any earlier pass, and set up the baseline of pure diffusion."""
        scheme, self._clock, self._rows = self.scheme, clock, list[dict[str, float]]()
        self._waiting: list[tuple[float, Tensor]] = []
        size = float(scheme.mean_square(scheme.scalar_coefficients(clock.start, "rho")).sqrt())
        self._noise = torch.finfo(scheme.dtype).eps * size
        self.round_off = abs(self._ri) * self._noise / 2
        self._diffusion = (
            diffusion.conducting(clock, self.potential, self._crossing)
            if self._crossing
            else diffusion.insulated(clock, self.potential)
        )

    def see(self, t: float, state: Tensor) -> None:
        """Queue the state at time `t`. Queued states are measured in batches, which is faster."""
        self._waiting.append((t, state))
        if len(self._waiting) == self.together:
            self._catch_up()

    @property
    def series(self) -> Series:
        """The time series so far: an array for each column, with an entry for each state seen."""
        self._catch_up()
        return {name: np.array([row[name] for row in self._rows]) for name in self._rows[0]}

    def mend_first_row(self, series: Series) -> None:
        """Correct, in place, the diffusive terms of the time series at t = 0.

        They are derivatives of the initial density profile, which has ripples on the grid. Those
        vanish within a step or two, so only the first row needs the values of the exact profile.
        """
        rates, on_grid = diffusion.initial_rates(self.scheme.physics), series
        if rates and self.potential.disturbed:  # the control's own part is right as it is
            diagnostics = Diagnostics(self._clock.problem)
            diagnostics.begin(self._clock)
            diagnostics.see(0.0, self._clock.problem.solver.origin())
            on_grid = diagnostics.series
        for name in rates.keys() & series.keys():
            if abs(error := on_grid[name][0] - rates[name]) > _RIPPLE * abs(series[name][1:]).max():
                series[name][0] -= error

    def _available(self, state: Tensor, t: float, rho: Tensor | None, profile: Tensor) -> float:
        """The available potential energy P_A of one state; NaN at Ri < 0, where it has no meaning.

        `rho` is the density on the grid, given only if Ri > 0, and `profile` is the level mean of
        the purely diffused density.
        """
        if rho is None:
            return math.nan if self._ri else 0.0
        if t:
            return self._ri * float(self.potential.available(rho, profile))
        sharp = not (self.potential.disturbed or self.scheme.physics.base_state)
        return self._ri * float(self.potential.initially_available(state, smooth=sharp))

    def _catch_up(self) -> None:
        """Measure the queued states as one batch, and add their rows to the time series."""
        if not (waiting := self._waiting):
            return
        scheme, potential, self._waiting = self.scheme, self.potential, []
        states = torch.cat([state for _, state in waiting], scheme.batch_axis)
        spectra, layers = self._spectra(states), potential.layers(states)
        squares = scheme.squares(scheme.scalar_coefficients(states, "rho")).flatten(1)[:, None, 1:]
        variance, mixnorm, smoothing = scheme.sum_modes(self._norms * squares).T
        columns = {
            **self.kinetic(states, spectra),
            "variance": variance,
            "mixnorm_sq": mixnorm,
            "variance_dissipation": smoothing,
            "P": (layers * self._height).sum(1),
            "D_rho": (layers * self._raising).sum(1),
            "bulk_u": scheme.mean_mode(spectra["u"]) @ self._weights,
        }
        if self._crossing:
            columns["nusselt"] = Flow(scheme, states, 0.0, self._parameters).nusselt()
        if scheme.lattice.spanwise:
            columns["K_3d"] = cast(ThreeDimensional, scheme).spanwise_energy(states)
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        rho = potential.rows(spectra["rho"]).split(1) if self._ri > 0 else [None] * len(waiting)
        for (t, state), values, density in zip(waiting, rows, rho, strict=True):
            row = dict(zip(columns, values, strict=True))
            row |= self._alone(t, state, density, row)
            self._rows.append({name: float(value) + 0.0 for name, value in row.items()})

    def _alone(
        self, t: float, state: Tensor, rho: Tensor | None, row: dict[str, float]
    ) -> dict[str, Tensor | float]:
        """The entries of a row of the time series that cannot be computed in a batch, by name.

        `row` has those that can. Names that end in _d are of pure diffusion, in a fluid at rest.
        `rho` is the density on the grid, if Ri > 0.
        """
        diffused = self._diffusion(t)
        available = self._available(state, t, rho, diffused.profile)
        visible = diffused.variance > (1e3 * self._noise) ** 2
        terms: dict[str, Tensor | float] = {
            "t": t,
            "V": row["variance"] / diffused.variance if visible else torch.nan,
            "P_B": row["P"] - available,
            "P_A": available,
            "P_d": (diffused.layers * self._height).sum(1),
            "D_d": (diffused.layers * self._raising).sum(1),
            "wall_P_d": diffused.wall_flux,
        }
        if self._crossing:
            terms |= self._crossing.terms(state, rho)
        if (drive := self._clock.drive) and drive.meter:
            meter = drive.meter(torch.tensor([t], dtype=torch.float64), self._parameters)
            terms["input_power"] = meter(state, 0)
        return terms
