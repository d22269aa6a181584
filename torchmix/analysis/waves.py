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
    """The base flow and the mean of each scalar, finely sampled."""

    def __init__(self, physics: Physics) -> None:
        self._physics = physics
        self._y = torch.linspace(-1, 1, _SAMPLES, dtype=torch.float64)
        self._values = self._at(self._y)
        self._ranges = self._values.amax(0) - self._values.amin(0)
        slopes = self._values.diff(dim=0).T * (_SAMPLES - 1) / 2
        self._slopes = dict(zip(("u", *physics.model.scalar_names), slopes, strict=True))
        coefficients = physics.model.coefficients(physics.parameters()).tolist()
        self._peclets, self._strengths = physics.model.split(coefficients)

    def mean_density(self, x: Tensor, y: Tensor) -> Tensor:
        """The initial density averaged along x, as a `density` that suits a box of any length."""
        return self._physics.density_spectrum(y.flatten())[:, :1].real.detach()

    def _at(self, y: Tensor) -> Tensor:
        physics = self._physics
        means = (scalar.initial(physics, y)[:, 0].real for scalar in physics.model.scalars)
        return torch.stack([physics.velocity(y), *means], 1).detach()

    @property
    def billows(self) -> float:
        """Four over the thickness of the shear: beyond the wavenumbers that it makes unstable."""
        return 4.001 * float(self._slopes["u"].abs().max()) / (float(self._ranges[0]) or 1)

    def fastest_rate(self, kx: float, kz: float) -> float:
        """A bound on the growth rate of a wave: what the terms can supply, less diffusion."""
        k, terms = math.hypot(kx, kz), self._strengths.items()
        supply = sum(term.fastest_growth(size, self._slopes, kx / k) for term, size in terms)
        return supply - k**2 / max(self._peclets)

    def seen_by(self, ny: int) -> bool:
        """Whether no layer falls between the points of this grid. Two that miss one agree."""
        nodes = -torch.linspace(0, math.pi, 3 * ny // 2, dtype=torch.float64).cos()
        missed = (interpolate(self._at(nodes), nodes, self._y) - self._values).abs().amax(0)
        seen = missed <= _SEEN * self._ranges + 1e-6 * self._values.abs().amax(0)
        passive = () if self._physics.numbers.ri else ("rho",)
        return all(ok or name in passive for name, ok in zip(self._slopes, seen, strict=True))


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
