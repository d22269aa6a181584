"""Diffusion of the density: through fixed walls, and in a fluid at rest, as a flow's baseline."""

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

_SAMPLES = 2**14 + 1  # of a profile, across the channel
_LEVELS = 33  # in the range of each wall's density
_INWARDS = -WALLS[:, None] / 2  # from upward fluxes to their shares in the rate of a volume mean


class WallFluxes:
    """Measures what diffuses through walls of fixed density, in the state of one flow."""

    def __init__(self, scheme: Scheme, potential: Potential) -> None:
        self._scheme, self._potential = scheme, potential
        self._ri, pe = scheme.physics.numbers.ri, scheme.physics.numbers.pe
        values, slopes = (
            cast(Spectral, scheme).scalar_basis.at(WALLS).permute(0, 2, 3, 1).flatten(2)
        )
        self._table = torch.cat([values, -slopes / pe])
        self._y = torch.cat([WALLS[:1], scheme.y, WALLS[1:]])

    def _at_walls(self, state: Tensor) -> tuple[Tensor, ...]:
        """The density and its upward flux, each as a row for the bottom and one for the top."""
        density = self._scheme.scalar_coefficients(state, "rho").cpu().to(torch.complex128)
        return self._potential.rows(apply_in_y(self._table, density))[0].split(2)

    def _carried(self, weight: Tensor, flux: Tensor) -> Tensor:
        """What the walls add to the rate of mean(weight * rho)."""
        return self._scheme.level_mean(_INWARDS * weight * flux).sum()

    def potential_flux(self, state: Tensor) -> Tensor:
        return self._ri * self._carried(WALLS[:, None], self._at_walls(state)[1])

    def _sorted_heights(self, at_walls: Tensor, rho: Tensor) -> Tensor:
        """Where the fluid at the walls would come to rest."""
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
        """The walls' columns. `rho`, in `Potential.rows`, is given if it is sorted."""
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
    layers: Tensor  # as `Potential` has them
    profile: Tensor  # the mean of each row
    variance: float
    wall_flux: float = 0.0  # of P


Diffusion = Callable[[float], Diffused]  # to be called at t = 0, and after each step


def insulated(clock: Clock, potential: Potential) -> Diffusion:
    """The baseline between walls of no flux. Its layers carry the scheme's own error in time."""
    solver = clock.problem.solver
    scheme, origin = solver.scheme, solver.origin()
    squares = scheme.squares(scheme.scalar_coefficients(origin, "rho")).cpu().double().flatten()[1:]
    rates = scheme.laplacian.cpu().double().flatten()[1:] / solver.physics.numbers.pe
    rates, squares, layers = rates[squares > 0], squares[squares > 0], potential.layers(origin)

    @cache
    def decay(dt: float) -> Tensor:
        ones = potential.resting(torch.ones_like(layers)[..., None])  # no flow: not judged
        return potential.layers(solver.advance(ones, Span(0, dt, 1), accuracy=Accuracy())[0])

    def at(t: float) -> Diffused:
        nonlocal layers
        if t:
            layers = layers * decay(clock.spans[bisect_left(clock.landings, t) - 1].dt)
        variance = scheme.sum_modes(squares * torch.exp(-2 * t * rates))
        return Diffused(layers, potential.profile(layers), float(variance))

    return at


def conducting(clock: Clock, potential: Potential, crossing: WallFluxes) -> Diffusion:
    """The baseline between walls of fixed density, which are not heated."""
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
    """The diffusive terms of the budgets at t = 0, from the profile `density` itself.

    There are none if the flow starts from another density, or from one that varies along x.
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
