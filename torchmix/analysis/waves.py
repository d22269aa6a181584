"""Which waves, and which grids in y, a search for the fastest-growing mode must try."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchmix.grid.interpolation import interpolate
from torchmix.physics import Physics

Wave = tuple[int, int]  # how many wavelengths fill the cell, along x and along z
_SAMPLES = 4097
_SEEN = 0.05  # of a profile's range: what a grid may miss and still show every layer
_SPACING = 1.3  # the ratio between wavenumbers that are tried in turn


class Profiles:
    """The base flow and the buoyancy of the mean density, finely sampled."""

    def __init__(self, physics: Physics) -> None:
        self._physics = physics
        self._y = torch.linspace(-1, 1, _SAMPLES, dtype=torch.float64)
        self._values = self._at(self._y)
        self._ranges = self._values.amax(0) - self._values.amin(0)
        self._shear, self._stratification = (
            self._values.diff(dim=0).abs().amax(0) * (_SAMPLES - 1) / 2
        ).tolist()
        self._top_heavy = bool(self._values[:, 1].diff().max() > 1e-12 * self._ranges[1])

    def mean_density(self, x: Tensor, y: Tensor) -> Tensor:
        """The initial density averaged along x, as a `density` that suits a box of any length."""
        return self._physics.density_spectrum(y.flatten())[:, :1].real.detach()

    def _at(self, y: Tensor) -> Tensor:
        buoyancy = self._physics.numbers.ri * self.mean_density(y, y)[:, 0]
        return torch.stack([self._physics.velocity(y).detach(), buoyancy], 1)

    @property
    def billows(self) -> float:
        """Four over the thickness of the shear: beyond the wavenumbers that it makes unstable."""
        return 4.001 * self._shear / (float(self._ranges[0]) or 1)

    def fastest_rate(self, kx: float, kz: float) -> float:
        """A bound on the growth rate of a wave, from the budget of its energy.

        Shear supplies at most |U'| / 2 along the wavevector, and buoyancy |Ri rho'|^1/2. Rolls
        across the stream feel no shear, so they need heavy fluid on top.
        """
        (_, re, pe), k = self._physics.numbers, math.hypot(kx, kz)
        buoyancy = self._stratification if kx or self._top_heavy else 0
        return self._shear * kx / k / 2 + math.sqrt(buoyancy) - k**2 / max(re, pe)

    def seen_by(self, ny: int) -> bool:
        """Whether no layer falls between the points of this grid. Two that miss one agree."""
        nodes = -torch.linspace(0, math.pi, 3 * ny // 2, dtype=torch.float64).cos()
        missed = (interpolate(self._at(nodes), nodes, self._y) - self._values).abs().amax(0)
        return bool((missed <= _SEEN * self._ranges + 1e-6 * self._values.abs().amax(0)).all())


def explore(
    rates: dict[Wave, float], rate: Callable[[Wave], float], possible: Callable[[Wave], bool]
) -> None:
    """Add to `rates` the waves on the way to the fastest of those that are `possible`.

    It samples each axis and their diagonal, and climbs from every peak. `possible` must hold only
    within some distance of the origin.
    """

    def height(wave: Wave) -> float:
        if wave not in rates and min(wave) >= 0 and any(wave) and possible(wave):
            rates[wave] = rate(wave)
        return rates.get(wave, -math.inf)

    def climb(wave: Wave) -> None:
        stride = max(1, int(max(wave) * (_SPACING - 1) / 2))
        while stride:
            moves = (0, 0), (stride, 0), (-stride, 0), (0, stride), (0, -stride)
            best = max(((wave[0] + m, wave[1] + n) for m, n in moves), key=height)
            wave, stride = best, stride // 2 if best == wave else stride

    for m, n in ((1, 0), (0, 1), (1, 1)):
        ray, count = [], 1
        while height(wave := (m * count, n * count)) > -math.inf:
            ray.append(wave)
            count = max(count + 1, int(count * _SPACING))
        heights = [-math.inf, *map(height, ray), -math.inf]
        for place, wave in enumerate(ray):
            if heights[place] < heights[place + 1] >= heights[place + 2]:
                climb(wave)
    climb(max(rates, key=height))
