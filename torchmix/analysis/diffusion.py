"""Diffusive fluxes through walls of fixed density, and the baseline of pure diffusion.

Pure diffusion is the initial density left to diffuse in a fluid at rest. Mixing is measured against
it.
"""

from bisect import bisect_left
from collections.abc import Callable
from functools import cache
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torchmix.adjoint.monitor import Accuracy
from torchmix.adjoint.sweeps import Span
from torchmix.analysis.clock import Clock
from torchmix.grid.interpolation import apply_in_y
from torchmix.objectives.flow import Flow
from torchmix.objectives.potential import Potential
from torchmix.objectives.sorting import resting_heights
from torchmix.physics import WALLS, Physics
from torchmix.schemes.base import HasAllWalls, Scheme
from torchmix.schemes.spectral.scheme import Spectral

_SAMPLES = 2**14 + 1  # points across the channel at which the exact profile is sampled
_LEVELS = 33  # densities, over each wall's range, whose sorted heights are found
_INWARDS = -WALLS[:, None] / 2  # from upward fluxes to their shares in the rate of a volume mean


class WallFluxes:
    """Measures the density that diffuses through walls of fixed density, for one flow."""

    def __init__(self, scheme: Scheme, potential: Potential) -> None:
        self._scheme, self._potential = scheme, potential
        self._ri, pe = scheme.physics.numbers.ri, scheme.physics.numbers.pe
        values, slopes = (
            cast(Spectral, scheme).scalar_basis.at(WALLS).permute(0, 2, 3, 1).flatten(2)
        )
        self._table = torch.cat([values, -slopes / pe])
        self._y = torch.cat([WALLS[:1], scheme.y, WALLS[1:]])

    def _at_walls(self, state: Tensor) -> tuple[Tensor, ...]:
        """The density and its upward diffusive flux, each at the grid points of (bottom, top)."""
        density = self._scheme.scalar_coefficients(state, "rho").cpu().to(torch.complex128)
        return self._potential.rows(apply_in_y(self._table, density))[0].split(2)

    def _carried(self, weight: Tensor, flux: Tensor) -> Tensor:
        """The rate at which the upward `flux` at the two walls changes mean(weight * rho)."""
        return self._scheme.level_mean(_INWARDS * weight * flux).sum()

    def potential_flux(self, state: Tensor) -> Tensor:
        """The rate at which diffusion through the walls changes the potential energy P."""
        return self._ri * self._carried(WALLS[:, None], self._at_walls(state)[1])

    def _sorted_heights(self, at_walls: Tensor, rho: Tensor) -> Tensor:
        """The heights to which the fluid at the walls would move if all were sorted by density."""
        if self._potential.enclosed:
            return WALLS[:, None]
        least, most = self._scheme.level_extremes(at_walls)
        values = np.unique(np.linspace(least.numpy(), most.numpy(), _LEVELS))
        whole = torch.cat([at_walls[:1], rho, at_walls[1:]])
        heights = resting_heights(
            whole, self._y, torch.from_numpy(values), self._scheme.setup.fused
        )
        return torch.from_numpy(np.asarray(np.interp(at_walls.numpy(), values, heights.numpy())))

    def terms(self, state: Tensor, rho: Tensor | None) -> dict[str, Tensor]:
        """The columns of the time series that only walls of fixed density have, by name.

        `rho` is the density on the grid, from `Potential.rows`. It is given when Ri > 0, where the
        flux of background potential energy needs the fluid to be sorted.
        """
        at_walls, flux = self._at_walls(state)
        bulk = self._potential.layers(state)[0, 0]
        heights = WALLS[:, None] if rho is None else self._sorted_heights(at_walls, rho[0])
        return {
            "bulk_rho": bulk,
            "flux_bottom": self._scheme.level_mean(flux[0]),
            "flux_top": self._scheme.level_mean(flux[1]),
            "wall_variance": 2 * self._carried(at_walls - bulk, flux),
            "wall_P": self._ri * self._carried(WALLS[:, None], flux),
            "wall_P_B": self._ri * self._carried(heights, flux),
        }


class Diffused(NamedTuple):
    """The purely diffused density at one time: the initial density, in a fluid at rest.

    Attributes:
        layers: the coefficients in y of its mean along the walls, as from `Potential.layers`.
        profile: that mean at each height of the grid.
        variance: its variance over the volume.
        wall_flux: the rate at which diffusion through the walls changes its potential energy.
    """

    layers: Tensor
    profile: Tensor
    variance: float
    wall_flux: float = 0.0


Diffusion = Callable[[float], Diffused]  # to be called at t = 0, and after each step


def insulated(clock: Clock, potential: Potential) -> Diffusion:
    """Pure diffusion between walls of no flux, as a function of t to call at each step in turn.

    The mean profile is advanced by the scheme's own time step, so that its error in time cancels
    that of the flow with which it is compared.
    """
    solver = clock.problem.solver
    scheme, origin = solver.scheme, solver.origin()
    squares = scheme.squares(scheme.scalar_coefficients(origin, "rho")).cpu().double().flatten()[1:]
    rates = scheme.laplacian.cpu().double().flatten()[1:] / solver.physics.numbers.pe
    rates, squares, layers = rates[squares > 0], squares[squares > 0], potential.layers(origin)

    @cache
    def decay(dt: float) -> Tensor:
        """The factor by which one step of `dt` multiplies each coefficient of the mean profile."""
        ones = potential.resting(torch.ones_like(layers)[..., None])  # its accuracy is not judged
        return potential.layers(solver.advance(ones, Span(0, dt, 1), accuracy=Accuracy())[0])

    def at(t: float) -> Diffused:
        nonlocal layers
        if t:
            layers = layers * decay(clock.spans[bisect_left(clock.landings, t) - 1].dt)
        variance = scheme.sum_modes(squares * torch.exp(-2 * t * rates))
        return Diffused(layers, potential.profile(layers), float(variance))

    return at


def conducting(clock: Clock, potential: Potential, crossing: WallFluxes) -> Diffusion:
    """Pure diffusion between walls of fixed density, without any heating, as a function of t."""
    solver = clock.problem.solver
    scheme, origin = solver.scheme, solver.origin()
    parameters = {name: value.detach() for name, value in scheme.parameters().items()}

    def at(t: float) -> Diffused:
        state = cast(HasAllWalls, scheme).diffused(origin, t, parameters)
        return Diffused(
            potential.layers(state),
            potential.level(state),
            float(Flow(scheme, state, t, parameters).sobolev(0)),
            float(crossing.potential_flux(state)),
        )

    return at


def initial_rates(physics: Physics) -> dict[str, float]:
    """The diffusive terms of the budgets at t = 0 by column name, from the exact density profile.

    The dict is empty if the flow starts from the density of a `base_state`, or from one that varies
    along the walls.
    """
    base = physics.base_state
    if (base and base.samples.rho is not None) or physics.density_spectrum(WALLS).shape[1] > 1:
        return {}
    ri, pe, gap = physics.numbers.ri, physics.numbers.pe, 2 / (_SAMPLES - 1)
    rho = physics.density_spectrum(torch.linspace(-1, 1, _SAMPLES, dtype=WALLS.dtype))[:, 0].real
    (slope,) = torch.gradient(rho, spacing=gap, edge_order=2)
    flux, at_walls = -slope[[0, -1]] / pe, rho[[0, -1]]
    rates = {
        "variance_dissipation": -2 / pe * (rho.diff() / gap).square().mean(),
        "D_rho": -ri / pe * at_walls.diff() / 2,
        "flux_bottom": flux[0],
        "flux_top": flux[1],
        "wall_variance": -((at_walls - rho.mean()) * flux).diff(),
        "wall_P": -ri * flux.mean(),
        "wall_P_B": ri * flux.mean() * at_walls.diff().sign(),
    }
    return {name: float(rate) for name, rate in rates.items()}
