"""A velocity field as plain samples."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmix import control as controls
from torchmix.interpolation import change_cell, interpolate, to_samples, to_spectrum
from torchmix.schemes.base import Scheme


@dataclass(frozen=True)
class Velocity:
    """`u` and `v`, of shape (len(y), len(x)), at ascending `y` and uniform x in [0, lx)."""

    lx: float
    y: Tensor
    u: Tensor
    v: Tensor

    @classmethod
    def sample(cls, scheme: Scheme, batch: Tensor) -> "Velocity":
        """The first control of a batch, on enough Chebyshev points for splines to recover it."""
        y = -torch.linspace(0, math.pi, max(257, 4 * scheme.grid.ny + 1), dtype=torch.float64).cos()
        modes = scheme.modes * scheme.wavenumber
        spectrum = change_cell(controls.profile(scheme, batch)(y), scheme.wavenumber, 1, modes)
        u, v = to_samples(spectrum[:, 0], 2 * modes)
        return cls(scheme.physics.lx, y, u, v)

    @property
    def x(self) -> Tensor:
        return torch.arange(self.u.shape[1], dtype=torch.float64) * self.lx / self.u.shape[1]

    @property
    def energy(self) -> float:
        """mean(u^2 + v^2) / 2, by the trapezoidal rule."""
        return float(torch.trapezoid((self.u**2 + self.v**2).mean(1), self.y)) / 4

    def profile(self, y: Tensor) -> Tensor:
        """The field as a `Profile`, in a batch of one."""
        return interpolate(to_spectrum(torch.stack([self.u, self.v])), self.y, y)[:, None]
