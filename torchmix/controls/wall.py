"""`control=wall` and `control=heating`: forcing by the walls' speeds along x, or densities."""

import math
import warnings
from abc import abstractmethod
from dataclasses import replace
from functools import lru_cache
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchmix.controls.base import Meter
from torchmix.controls.forcing import Forcing
from torchmix.grid.interpolation import Profile
from torchmix.grid.lattice import Lattice
from torchmix.grid.samples import Samples
from torchmix.importing.contents import wall_arrays
from torchmix.model import Parameters
from torchmix.physics import WALLS, Physics, Scales
from torchmix.schemes.base import HasAllWalls, HasSlidingWalls, Scheme
from torchmix.schemes.snapshots import Picture
from torchmix.support import checks, isolation
from torchmix.support.errors import InputError

_AT_REST = 1e-3  # wall values below this fraction of their maximum count as zero


@lru_cache(8)
def _fourier_matrices(
    lattice: Lattice, reach: float, shape: Any, dtype: Any, device: Any
) -> list[Tensor]:
    """Matrices that take uniform samples along a wall to its Fourier modes up to `reach`.

    `shape` is that of the samples, ([nz], nx). In 3D the first matrix is complex, for z. The last
    is for x, with real and imaginary parts in alternate columns. The modes are those of the
    trigonometric interpolant, whose Nyquist mode is a cosine.
    """
    held, matrices = lattice.within(reach), []
    with isolation.constants():
        for count, waves, repeats in zip(shape[::-1], lattice.waves, lattice.repeats, strict=False):
            m = torch.from_numpy(waves[held] / repeats)
            share = ((count - 2 * m.abs()).sign() + 1) / (2 * count)
            share[0] *= lattice.has_mean
            turns = torch.arange(count)[:, None] * m * (2 * math.pi / count)
            matrices.append((share * torch.exp(-1j * turns)).to(dtype.to_complex()).to(device))
        return [*matrices[1:], torch.view_as_real(matrices[0]).flatten(1)]


class AtWalls(Forcing):
    """Base class of the forcings that set a boundary value. Its channels are the two walls."""

    spread, starts_from_zero = 0.5, True
    quantity: ClassVar[str]  # what is set at the walls, for a figure's title
    scheme: Any

    @abstractmethod
    def _source(self, value: Tensor, rate: Tensor, parameters: Parameters) -> Tensor:
        """The source in d(state)/dt for given boundary values and their time derivatives.

        Both are (step, level, batch, wall, mode); the levels are a step's start, middle and end.
        """

    @property
    def arrays(self) -> tuple[str, ...]:
        return tuple(wall_arrays(self.names[0]))

    @property
    def channels(self) -> int:
        return 2

    def heights(self, rows: int = 0) -> Tensor:
        return WALLS

    def to_spectra(self, channels: Tensor, y: Tensor) -> Tensor:
        return channels[None].cpu().to(torch.complex128)

    def from_spectra(self, spectra: Profile, source: Scheme | None) -> Tensor:
        return spectra(self.heights())[0]

    def _for_writing(self, control: Tensor) -> Samples:
        """Sample a wall forcing for its file: one array (t, [z], x) for each wall."""
        both = super()._for_writing(control)
        walls = both.fields[self.names[0]].unbind(-2)
        return replace(both, fields=dict(zip(self.arrays, walls, strict=True)), y=None)

    def _check(self, spectra: Tensor, t: Tensor, name: str) -> None:
        """Refuse wall values that are not zero at t = 0, and warn if they stop abruptly."""
        speeds = checks.members(spectra).abs().square().transpose(1, 2).flatten(2).sum(2).sqrt()
        moving = (speeds > _AT_REST * speeds.amax(1, True)).any(0)
        if moving[0]:
            raise InputError(
                f"{name}: {' and '.join(self.arrays)} do not start from rest, and no grid "
                "resolves a wall that jumps. Ramp them up from zero at t = 0."
            )
        if moving[-1] and t[-1] < self.physics.horizon * (1 - 1e-9):
            warnings.warn(
                f"{name}: the walls still act at their last time, {t[-1]:.4g}. They are stopped "
                "within one step, which is inaccurate: ramp them down, or lower horizon and t_end.",
                stacklevel=2,
            )

    def source(self, batch: Tensor, t: Tensor, parameters: Parameters) -> Tensor | None:
        if not self._acts_at(t[0]):
            return None
        scheme, dt = self.scheme, float(t[1] - t[0])
        values, slopes = self._sampled(batch, t, rates=True)
        speed = self._in_frame(values * scheme.cast(self._acts_at(t))[:, None, None], t)
        drift = scheme.cast(1j * scheme.lattice.kx[self.held] * scheme.frame)
        rate = self._in_frame(slopes, t) + drift * speed
        before, after = speed[:, :-1], speed[:, 1:]
        mean = (after - before) / dt
        moving = self._acts_at(t[1:]).to(batch.device)[:, None, None]
        first, last = (torch.where(moving, end, mean) for end in (rate[:, :-1], rate[:, 1:]))
        # The middle of the cubic through both ends, so that a step lands on the wall's speed.
        speeds = before, (before + after) / 2 + dt * (first - last) / 8, after
        rates = first, 1.5 * mean - (first + last) / 4, last
        speed, rate = (torch.stack(x).permute(2, 0, 1, 3, 4) for x in (speeds, rates))
        return self._source(speed, rate, parameters)

    def _from_action(self, samples: Tensor) -> Tensor:
        """Transform uniform samples (batch, wall, [z], x) to coefficients (batch, wall, mode)."""
        lattice = self.scheme.lattice
        if samples.ndim != 3 + lattice.spanwise or samples.shape[1] != 2 or not samples.numel():
            raise InputError(
                f"The action has shape {tuple(samples.shape)}, but the walls take "
                f"(batch, 2, {'nz, ' * lattice.spanwise}n): the bottom wall, then the top."
            )
        *across, along = _fourier_matrices(
            lattice, self._max_wavenumber, samples.shape[2:], samples.dtype, samples.device
        )
        spectra = torch.view_as_complex((samples @ along).unflatten(-1, (-1, 2)))
        return (spectra * across[0]).sum(2) if across else spectra

    def picture(self, control: Tensor) -> Picture:
        """The forcing on (t, x) at the wall where it is stronger."""
        shots = self.film(control, torch.linspace(0, self.end, 65)).side(self.physics.lx)
        (values,) = shots.fields.values()
        wall = int((values[..., 1, :] ** 2).sum() > (values[..., 0, :] ** 2).sum())
        title = f"{self.quantity} of the {('bottom', 'top')[wall]} wall"
        return Picture(values[:, wall], self.read_as, title, ("t", 0, self.end))


class SlidingWalls(AtWalls):
    """Walls that slide along x, each at a speed that varies with x, z and t, as the control."""

    names, read_as, needs, default_rms, slides = ("u",), "wall", HasSlidingWalls, 0.3, True
    quantity, admissible = "speed", "wall speeds that this problem allows"

    @classmethod
    def obstacle(cls, physics: Physics) -> str:
        return "a free-slip wall drags no fluid: use walls=no_slip" * (physics.walls != "no_slip")

    @staticmethod
    def speeds(physics: Physics, rms: float) -> tuple[float, float]:
        return rms, 8 * rms  # optima put all of it into one jet

    def _source(self, value: Tensor, rate: Tensor, parameters: Parameters) -> Tensor:
        return self.scheme.wall_source(value, rate, self.held, parameters["re"])

    def meter(self, batch: Tensor, t: Tensor, parameters: Parameters) -> Meter:
        """Make a function of (state, time index) that gives the sliding walls' input power."""
        return lambda state, _: self.scheme.wall_stress(state) / parameters["re"]


class Heating(AtWalls):
    """Departures of the two walls' densities from their fixed values, as the control."""

    names, read_as, needs, default_rms, directions = ("rho",), "heating", HasAllWalls, 0.2, "y"
    quantity, admissible = "heating", "heating that this problem allows"

    @classmethod
    def obstacle(cls, physics: Physics) -> str:
        if physics.max_power:
            return "it does no work for max_power to cap: drop that, and limit forcing_rms"
        return "" if physics.fixed else "it sets the density at the walls: add wall_density=fixed"

    @staticmethod
    def speeds(physics: Physics, rms: float) -> tuple[float, float]:
        return min(rms, 0.7 * math.sqrt(max(abs(physics.numbers.ri), 0.01) * rms)), 0.0

    @classmethod
    def scales(cls, physics: Physics) -> Scales:
        return (scales := super().scales(physics))._replace(density_change=scales.rms)

    def _source(self, value: Tensor, rate: Tensor, parameters: Parameters) -> Tensor:
        return self.scheme.heat_source(value, rate, self.held, parameters["pe"])
