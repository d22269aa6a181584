"""What diffuses through walls of fixed density."""

from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchmix.grid.interpolation import apply_in_y
from torchmix.objectives.potential import Potential
from torchmix.objectives.sorting import resting_heights
from torchmix.physics import WALLS
from torchmix.processes import team
from torchmix.schemes.base import Scheme
from torchmix.schemes.spectral.scheme import Spectral

_LEVELS = 33  # in the range of each wall's density
_INWARDS = -WALLS[:, None] / 2  # from upward fluxes to their shares in the rate of a volume mean


class Crossing:
    """Measures the state of one flow. Its rows are those of `Potential.rows`."""

    def __init__(self, scheme: Scheme, potential: Potential) -> None:
        self._scheme, self._potential = scheme, potential
        self._ri, _, pe = scheme.physics.numbers
        values, slopes = cast(Spectral, scheme).basis.density(WALLS).permute(0, 2, 3, 1).flatten(2)
        self._table = torch.cat([values, -slopes / pe])
        self._y = torch.cat([WALLS[:1], scheme.y, WALLS[1:]])

    def _at_walls(self, state: Tensor) -> tuple[Tensor, ...]:
        """The density and its upward flux, each as a row for the bottom and one for the top."""
        density = self._scheme.density_coefficients(state).cpu().to(torch.complex128)
        return self._potential.rows(apply_in_y(self._table, density))[0].split(2)

    def _carried(self, weight: Tensor, flux: Tensor) -> Tensor:
        """What the walls add to the rate of mean(weight * rho)."""
        return team.mean(_INWARDS * weight * flux).sum()

    def potential_flux(self, state: Tensor) -> Tensor:
        return self._ri * self._carried(WALLS[:, None], self._at_walls(state)[1])

    def _sorted_heights(self, at_walls: Tensor, rho: Tensor) -> Tensor:
        """Where the fluid at the walls would come to rest."""
        if self._potential.enclosed:
            return WALLS[:, None]
        least, most = team.extremes(at_walls)
        values = np.unique(np.linspace(least.numpy(), most.numpy(), _LEVELS))
        whole = torch.cat([at_walls[:1], rho, at_walls[1:]])
        heights = resting_heights(
            whole, self._y, torch.from_numpy(values), self._scheme.setup.fused
        )
        return torch.from_numpy(np.asarray(np.interp(at_walls.numpy(), values, heights.numpy())))

    def terms(self, state: Tensor, rho: Tensor | None) -> dict[str, Tensor]:
        """Their columns. `rho` is the density in rows, if it is to be sorted."""
        at_walls, flux = self._at_walls(state)
        bulk = self._potential.layers(state)[0, 0]
        heights = WALLS[:, None] if rho is None else self._sorted_heights(at_walls, rho[0])
        return {
            "bulk_rho": bulk,
            "flux_bottom": team.mean(flux[0]),
            "flux_top": team.mean(flux[1]),
            "wall_variance": 2 * self._carried(at_walls - bulk, flux),
            "wall_P": self._ri * self._carried(WALLS[:, None], flux),
            "wall_P_B": self._ri * self._carried(heights, flux),
        }
