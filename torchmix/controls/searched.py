"""What the search asks of a kind of control.

A control has shape (..., channels, columns). *Channels* are functions in y, or the two walls. The
columns are the mean, then the real and imaginary parts of each Fourier mode, and last any slack.
Its Euclidean norm is the physical one, so that the budget is a sphere.
"""

import math
from abc import abstractmethod
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmix.controls.acting import Acting
from torchmix.grid.interpolation import Profile
from torchmix.grid.lattice import Lattice
from torchmix.optim import sphere
from torchmix.processes import team
from torchmix.schemes.base import Scheme

_AT_ONCE = 2**18  # numbers that move between grids together
_NOISE_SCALE = 4.0  # wavenumber of the Gaussian filter: about that of the optima
_NO_WAVES = 1e-5  # a share of the squared norm


def energy(control: Tensor) -> float:
    """Half the squared norm."""
    return float(sphere.total(control.detach().cpu().double().flatten().square())) / 2


def with_energy(control: Tensor, target: float) -> Tensor:
    return control * (2 * target / sphere.total(control.flatten().square())).sqrt()


def to_coefficients(controls: Tensor) -> Tensor:
    mean, waves = controls[..., :1], controls[..., 1:] / math.sqrt(2)
    pairs = torch.cat([mean, torch.zeros_like(mean), waves], -1)
    return torch.view_as_complex(pairs.unflatten(-1, (-1, 2)))


def from_coefficients(coefficients: Tensor) -> Tensor:
    pairs = torch.view_as_real(coefficients).flatten(-2)
    return torch.cat([pairs[..., :1], pairs[..., 2:] * math.sqrt(2)], -1)


def smoothing(lattice: Lattice) -> Tensor:
    """A Gaussian filter for noise, which always lets the cell's longest waves through."""
    exponent = torch.zeros(lattice.size, dtype=torch.float64)
    for k, length, repeats in zip(
        (lattice.kx, lattice.kz), lattice.lengths, lattice.repeats, strict=True
    ):
        exponent += (k / max(_NOISE_SCALE, 2 * math.pi * repeats / (length or 1))) ** 2
    return torch.exp(-exponent / 2)


class Searched(Acting):
    """A subclass gives the first five members, or two if its channels are the velocity's."""

    directions: ClassVar[str] = "xyz"  # for each component, the reflection that turns it over
    spread: ClassVar[float] = 1.0  # its mean square over the sum of the squares of its channels

    @property
    @abstractmethod
    def energy(self) -> float:
        """Half the squared radius of the sphere."""

    @abstractmethod
    def noise(self, seed: int) -> Tensor:
        """Smooth noise of energy 1. A seed gives the same field on every grid."""

    @property
    def channels(self) -> int:
        return self.scheme.functions

    def to_spectra(self, channels: Tensor, y: Tensor) -> Tensor:
        """(batch, channels, own modes) as (component, batch, y, own modes), on the CPU."""
        return self._narrowed(self.scheme.velocity(self._widened(channels), y))

    def from_spectra(self, spectra: Profile, source: Scheme | None) -> Tensor:
        """The channels nearest to such spectra. `source` is the scheme that made them, if any."""
        return self.scheme.project_velocity(spectra, source, self.held)

    @property
    def _reach(self) -> float:
        return (self.physics.scales.k or math.inf) * (1 + 1e-9)

    @cached_property
    def held(self) -> Tensor:
        """Which of the scheme's modes are its own."""
        return torch.from_numpy(self.scheme.lattice.within(self._reach))

    @property
    def _slack(self) -> int:
        return 0

    @property
    def shape(self) -> tuple[int, ...]:
        return self.channels, 2 * len(self.held) - 1 + self._slack

    def _coefficients(self, batch: Tensor) -> Tensor:
        columns = self.scheme.cast(batch[..., : 2 * len(self.held) - 1])
        return to_coefficients(columns) / math.sqrt(self.spread)

    def _control(self, coefficients: Tensor) -> Tensor:
        columns = from_coefficients(self.scheme.cast(coefficients)) * math.sqrt(self.spread)
        return pad(columns, (0, self._slack))

    def _widened(self, spectra: Tensor) -> Tensor:
        """From its own modes to all of the scheme's."""
        if len(self.held) == self.scheme.modes:
            return spectra
        wide = spectra.new_zeros(*spectra.shape[:-1], self.scheme.modes)
        wide[..., self.held] = spectra
        return wide

    def _narrowed(self, spectra: Tensor) -> Tensor:
        return spectra if len(self.held) == self.scheme.modes else spectra[..., self.held]

    def _spectra(self, batch: Tensor, y: Tensor) -> Tensor:
        """(component, all the leading axes, y, all modes)."""
        return self._widened(self.to_spectra(self._coefficients(batch.detach()).flatten(0, -3), y))

    def _nearest(self, spectra: Profile, lattice: Lattice, source: Scheme | None = None) -> Tensor:
        """The channels nearest to spectra on `lattice`."""
        take = self.scheme.lattice.take
        return self.from_spectra(lambda y: self._narrowed(take(spectra(y), lattice)), source)

    def transfer(self, batch: Tensor, source: "Searched") -> Tensor:
        """A batch of `source`'s, on this grid and cell. It is linear, so tangents move too."""

        def move(part: Tensor) -> Tensor:
            scheme = source.scheme
            channels = self._nearest(partial(source._spectra, part), scheme.lattice, scheme)
            moved = self._control(channels.unflatten(0, part.shape[:-2]))
            if self._slack and source._slack:
                moved[:, 0, 0, -1] = part[:, 0, 0, -1]
            return moved

        size = self.scheme.functions * self.scheme.modes * math.prod(self.shape[:-2])
        return torch.cat(list(map(move, batch.split(max(1, _AT_ONCE // size)))))

    def shifts(self, control: Tensor) -> list[Tensor]:
        """Its rates of change as it is shifted along x, and along z."""
        lattice, coefficients = self.scheme.lattice, self._coefficients(control)
        rates = (self.scheme.cast(1j * k[self.held]) for k in (lattice.kx, lattice.kz))
        return [self._control(coefficients * rate) for rate in rates][: 1 + lattice.spanwise]

    def acting(self, control: Tensor) -> Tensor:
        """With zero in the entries that are mere padding."""
        control = control.clone()
        if self._slack:
            control[..., -1].view(-1)[1:] = 0
        return control

    def images(self, control: Tensor) -> list[Tensor]:
        """Spectra that do not depend on the grid: its own; reflected in y; in x and y; and in z."""
        y, lattice = (torch.arange(32, dtype=torch.float64) + 0.5) / 16 - 1, self.scheme.lattice

        def flipped(spectra: Tensor, axis: str) -> Tensor:
            parts = zip(spectra, self.directions, strict=False)
            return torch.stack([-part if own == axis else part for part, own in parts])

        own = self._spectra(control[None], y)
        mirrored = flipped(own.flip(-2), "y")
        images = [own, mirrored, flipped(lattice.mirrored(mirrored).conj(), "x")]
        return images + [flipped(lattice.mirrored(x), "z") for x in images if lattice.spanwise]

    def squares(self, control: Tensor) -> Tensor:
        """Its mean square, mode by mode, on the CPU."""
        squares = self._coefficients(control.detach()).cpu().abs().square().flatten(0, -2).sum(0)
        return self._widened(squares) * self.scheme.multiplicity.cpu()

    def summary(self, control: Tensor) -> dict[str, Any]:
        """What summary.json says of it. A dominant wavenumber is 0 only if there are no waves."""
        lattice, squares, found = self.scheme.lattice, self.squares(control).double().numpy(), {}
        for name, waves, everyones in zip(
            ("", "spanwise_")[: 1 + lattice.spanwise],
            lattice.waves,
            lattice.unshared.waves,
            strict=False,
        ):
            most = int(abs(everyones).max()) + 1
            shares = team.total(torch.from_numpy(np.bincount(abs(waves), squares, most))).numpy()
            shares[0] = _NO_WAVES * shares.sum()
            found[f"dominant_{name}wavenumber"] = int(shares.argmax())
        return found

    def is_flat(self, control: Tensor) -> bool:
        """Whether it could vary along z, and does not. Nor would its gradient, then."""
        return self.summary(control).get("dominant_spanwise_wavenumber") == 0

    def columns(self, share: tuple[int, int]) -> Any:
        """A name for each column that the process with this `share` has, the same for any team."""
        lattice = replace(self.scheme.lattice, share=share)
        m, n = (waves[lattice.within(self._reach)] for waves in lattice.waves)
        names = np.repeat(2 * (m * 2**20 + n), 2) + np.tile([0, 1], len(m))
        names[:2] -= 2 * share[0]  # the others' stand-ins for the mean are not the leader's
        return np.r_[names[0], names[2:], names[1:2][: 1 - self.shape[-1] % 2]]  # slack comes last
