"""A velocity field as plain samples."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchmix.support import checks, modes
from torchmix.support.errors import InputError
from torchmix.support.interpolation import interpolate, to_samples, to_spectrum


@dataclass(frozen=True)
class Velocity:
    """`u` and `v`, of shape (len(y), len(x)), at ascending `y` and uniform x in [0, lx)."""

    lx: float
    y: Tensor
    u: Tensor
    v: Tensor

    @classmethod
    def given(
        cls, lx: float, repeats: int, u: Any, v: Any, x: Any, y: Any
    ) -> tuple["Velocity", int]:
        """A user's samples, checked, and how many times they repeat along the channel."""
        u, v = (checks.tensor(*named).cpu().double() for named in (("u", u), ("v", v)))
        if u.ndim != 2 or u.shape != v.shape or len(u) < 2:
            raise InputError(
                f"u and v have shapes {tuple(u.shape)} and {tuple(v.shape)}: give (len(y), len(x))."
            )
        if x is not None:
            x = _coordinate("x", x, u.shape[1])
            cells = lx / float(x[1] - x[0])
            closed = round(cells) % len(x) != 0  # x includes the end of its period
            points = len(x) - closed
            repeats = round(cells / points)
            uniform = x[0] + torch.arange(len(x)) * lx / (max(repeats, 1) * points)
            if (x - uniform).abs().max() > 1e-5 * lx:
                raise InputError(f"x must rise in equal steps over lx={lx:.8g}, or over lx / m.")
            k = torch.arange((points + 1) // 2).double() * (2 * math.pi * repeats / lx)
            spectra = to_spectrum(torch.stack([u, v])[..., :points]) * torch.exp(-1j * k * x[0])
            u, v = to_samples(spectra, points)
        uniform = torch.linspace(-1, 1, len(u), dtype=torch.float64)
        nodes, order = (uniform if y is None else _coordinate("y", y, len(u))).sort()
        gaps = nodes.diff()
        if gaps.min() <= 0 or ((nodes[[0, -1]] - uniform[[0, -1]]).abs() > gaps[[0, -1]]).any():
            raise InputError("y must cross the channel from -1 to 1, without repeats.")
        field = cls(lx / repeats, nodes, u[order], v[order])
        if (
            x is None or y is None
        ):  # the grid was assumed: does that of a stored field fit far better?
            rival = cls(lx, -(math.pi / 2 * (uniform + 1)).cos() if y is None else nodes, u, v)
            modes.inspect(partial(_refuse_misfit, field, rival), field.u, field.v)
        return field, repeats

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


def _coordinate(key: str, values: Any, count: int) -> Tensor:
    values = checks.tensor(key, values).detach().cpu().double().squeeze()
    if values.shape != (count,) or not values.isfinite().all() or values[0] == values[1]:
        raise InputError(f"{key} must list the {count} distinct points that u and v have along it.")
    return values


def _refuse_misfit(assumed: Velocity, rival: Velocity, u: Tensor, v: Tensor) -> None:
    def divergence(grid: Velocity) -> Tensor:
        along, across = to_spectrum(torch.stack([u, v]))
        k = torch.arange(along.shape[1]) * (2 * math.pi / grid.lx)
        flux = 0.5j * k * (along[1:] + along[:-1]) * grid.y.diff()[:, None]
        return (flux + across.diff(dim=0)).abs().sum()

    if 10 * divergence(rival) + 1e-6 * v.abs().sum() + 1e-12 * u.abs().sum() < divergence(assumed):
        raise InputError(
            "u and v are not on a uniform grid over one cell, but seem to be on Chebyshev points "
            "or to span the channel, as those of velocity() do: pass their x= and y=."
        )
