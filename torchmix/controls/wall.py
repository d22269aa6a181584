"""Each wall slides along x at its own speed. The two channels are the bottom and the top wall."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchmix.controls.acting import Meter
from torchmix.controls.forcing import Forcing
from torchmix.controls.timed import mix
from torchmix.grid.interpolation import Profile
from torchmix.physics import Physics
from torchmix.schemes.base import Scheme, Sliding
from torchmix.schemes.snapshots import Picture
from torchmix.support import checks
from torchmix.support.errors import InputError

_AT_REST = 1e-3  # of its greatest speed


class SlidingWalls(Forcing):
    names, read_as, needs, default_rms = ("u",), "wall", Sliding, 0.3
    spread, slides, pinned = 0.5, True, True
    admissible = "wall speeds that this problem allows"
    scheme: Any

    @staticmethod
    def speeds(physics: Physics, rms: float) -> tuple[float, float]:
        return rms, 8 * rms  # optima put all of it into one jet

    @property
    def channels(self) -> int:
        return 2

    def heights(self, rows: int = 0) -> Tensor:
        return torch.tensor([-1.0, 1.0], dtype=torch.float64)

    def to_spectra(self, channels: Tensor, y: Tensor) -> Tensor:
        return channels[None].cpu().to(torch.complex128)

    def from_spectra(self, spectra: Profile, source: Scheme | None) -> Tensor:
        return spectra(self.heights())[0]

    def _check(self, spectra: Tensor, t: Tensor, name: str) -> None:
        speeds = checks.members(spectra).abs().square().transpose(1, 2).flatten(2).sum(2).sqrt()
        moving = (speeds > _AT_REST * speeds.amax(1, True)).any(0)
        if moving[0]:
            raise InputError(
                f"{name}: u_bottom and u_top do not start from rest, and no grid resolves a wall "
                "that jumps into motion. Ramp them up from zero at t = 0."
            )
        if moving[-1] and t[-1] < self.physics.horizon * (1 - 1e-9):
            warnings.warn(
                f"{name}: the walls still move at their last time, {t[-1]:.4g}. They are stopped "
                "within one step, which is inaccurate: ramp them down, or lower horizon and t_end.",
                stacklevel=2,
            )

    def source(self, batch: Tensor, t: Tensor, numbers: Tensor) -> Tensor | None:
        if not self._on(t[0]):
            return None
        scheme, dt, coefficients = self.scheme, float(t[1] - t[0]), self._coefficients(batch)
        values, slopes = self._in_time(t)
        speed = self._in_frame(mix(values * self._on(t)[:, None], coefficients), t)
        drift = scheme.cast(1j * scheme.lattice.kx[self.held] * scheme.frame)
        rate = self._in_frame(mix(slopes, coefficients), t) + drift * speed
        before, after = speed[:, :-1], speed[:, 1:]
        mean = (after - before) / dt
        moving = self._on(t[1:]).to(batch.device)[:, None, None]
        first, last = (torch.where(moving, end, mean) for end in (rate[:, :-1], rate[:, 1:]))
        # The middle of the cubic through both ends, so that a step lands on the wall's speed.
        speeds = before, (before + after) / 2 + dt * (first - last) / 8, after
        rates = first, 1.5 * mean - (first + last) / 4, last
        speed, rate = (torch.stack(x).permute(2, 0, 1, 3, 4) for x in (speeds, rates))
        return scheme.wall_source(speed, rate, self.held, numbers[1])

    def meter(self, batch: Tensor, t: Tensor, numbers: Tensor) -> Meter:
        return lambda state, _: self.scheme.wall_stress(state) / numbers[1]

    def picture(self, control: Tensor) -> Picture:
        u = self.film(control, torch.linspace(0, self.end, 65)).side(self.physics.lx).fields["u"]
        wall = int((u[..., 1, :] ** 2).sum() > (u[..., 0, :] ** 2).sum())
        title = f"speed of the {('bottom', 'top')[wall]} wall"
        return Picture(u[:, wall], "wall", title, ("t", 0, self.end))
