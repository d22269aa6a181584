"""The initial velocity as a control, whose kinetic energy is sum(control^2) / 2.

In 3D its channels alternate between the flow in the plane of the wavevector and that across it.
"""

import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmix.controls import samples
from torchmix.controls.base import Control, report_loss
from torchmix.controls.searched import smoothing, with_energy
from torchmix.grid import sampling
from torchmix.importing import velocities
from torchmix.importing.source import Source
from torchmix.importing.velocity import Velocity
from torchmix.physics import Physics, Scales
from torchmix.schemes.snapshots import PICTURE_POINTS, Camera, Picture
from torchmix.schemes.spectral import fluxes
from torchmix.storage import arrays

_NOISE_SINES, _NOISE_MODES = 12, ((1024, 1), (192, 48))  # in y; along x and z, in 2D and in 3D
_MEAN_NOISE = 0.5
_LARGE = 4e6  # coefficients in a file, beyond which it has fewer rows


class InitialVelocity(Control):
    file, read_as = arrays.VELOCITY, "initial"
    unused = ("forcing_rms", "forcing_modes", "forcing_k", "max_power")

    @classmethod
    def scales(cls, physics: Physics) -> Scales:
        return physics.scales

    @property
    def energy(self) -> float:
        return self.physics.k0

    def start(self, batch: Tensor) -> Tensor:
        return self._coefficients(batch)

    def noise(self, seed: int) -> Tensor:
        lattice, generator = self.scheme.lattice, torch.Generator().manual_seed(seed)
        drawn = replace(lattice.unshared, counts=_NOISE_MODES[lattice.spanwise])
        shape = 1 + lattice.spanwise, _NOISE_SINES, drawn.size
        amplitude = torch.randn(shape, generator=generator, dtype=torch.complex128)
        n = torch.arange(1, _NOISE_SINES + 1, dtype=torch.float64) * (math.pi / 2)
        amplitude = lattice.take(amplitude, drawn) * torch.exp(-((n[:, None] / 12) ** 2) / 2)
        amplitude *= smoothing(lattice)
        amplitude[0] /= torch.hypot(lattice.k, n[:, None])  # a streamfunction, of white velocity
        amplitude[..., 0] = _MEAN_NOISE * amplitude[..., 0].real

        def velocity(y: Tensor) -> Tensor:
            y = y[:, None]
            sines, window = torch.sin(n * (y + 1)), 1 - y**2
            psi, *chi = (window * sines).to(amplitude) @ amplitude
            psi_y = (window * n * torch.cos(n * (y + 1)) - 2 * y * sines).to(amplitude) @ amplitude[
                0
            ]
            parts = fluxes.velocity(fluxes.Wave.of(lattice), psi, psi_y, *chi or [fluxes.ZERO])
            return torch.stack(parts[: 2 + lattice.spanwise])[:, None]

        return with_energy(self._control(self._nearest(velocity, lattice))[0], 1.0)

    def picture(self, control: Tensor) -> Picture:
        shots = Camera(self.scheme, PICTURE_POINTS).take(
            [(0.0, self.scheme.stirred(self.start(control.detach()[None])))]
        )
        return Picture(shots.side(self.physics.lx).fields["vorticity"][0])

    def velocity(self, control: Tensor) -> Velocity:
        """Over the whole channel, at heights from which local polynomials recover it.

        They are Chebyshev points, or for a uniform mesh, uniform ones that include the centres
        and faces of its cells: such a field is not smooth, and no interpolant would find them.
        """
        scheme, whole = self.scheme, self.scheme.lattice.whole
        rows = max(257, 4 * scheme.setup.ny + 1)
        rows = rows if rows * whole.size < _LARGE else 2 * scheme.setup.ny + 1
        y = -torch.linspace(0, math.pi, rows, dtype=torch.float64).cos()
        if torch.allclose(gaps := scheme.y.diff(), gaps[0]):
            halves = 2 * len(scheme.y)
            y = torch.linspace(-1, 1, halves * math.ceil((rows - 1) / halves) + 1, dtype=y.dtype)
        spectrum = whole.take(self._spectra(control[None], y)[:, 0], scheme.lattice)
        u, v, *w = whole.samples(spectrum, whole.points(2))
        return Velocity(self.physics.lx, y, u, v, w[0] if w else None, self.physics.lz)

    def write(self, path: Path, control: Tensor) -> None:
        arrays.write_velocity(path, self.velocity(control))

    def from_samples(
        self, u: Any, v: Any = None, w: Any = None, *, x: Any = None, y: Any = None, z: Any = None
    ) -> Tensor:
        parts, lattice = [u, v] if w is None else [u, v, w], self.scheme.lattice
        if callable(u):
            *span, along = sampling.along_walls(lattice.whole)
            axes = [*span, across := sampling.across(self.scheme.setup.ny), along]
            parts = list(sampling.sample("The velocity function", u, "uvw"[: len(axes)], axes))
            x, y, z = along.nodes(), across.nodes(), axes[0].nodes()
        controls = self._control(self._nearest(*samples.velocity(parts, lattice, x, y, z)))
        return controls if np.ndim(parts[0]) > len(parts) else controls[0]

    @classmethod
    def read(cls, source: Source, physics: Physics) -> tuple[Any, dict[str, Any]]:
        fields = velocities.read(source, physics)
        return fields, {"k0": fields[0].energy} if fields[0].energy > 1.05 * physics.k0 else {}

    def _lossy(self, field: Velocity) -> tuple[Tensor, float]:
        """The nearest control, and the share of the energy in what it leaves out."""
        scheme, batch = self.scheme, self._control(self._nearest(field.profile, field.lattice))
        given = field.profile(scheme.y)
        kept = field.lattice.take(self._spectra(batch, scheme.y), scheme.lattice)[: len(given)]

        def energy(spectrum: Tensor) -> float:
            power = spectrum.abs().square() * scheme.weights[:, None]
            return float(2 * power.sum() - power[..., 0].sum())

        return batch[0], energy(given - kept) / energy(given) if given.any() else 0.0

    def project(self, fields: list[Velocity], name: object) -> Tensor:
        results = [self._lossy(field) for field in fields]
        flipped = len(results) == 2 and results[1][1] < results[0][1] / 2
        if len(results) == 2:
            warnings.warn(
                f"init={name} is ambiguous: its arrays are square. They are read as "
                f"{'(x, y), which is nearer to divergence-free' if flipped else '(y, x)'}.",
                stacklevel=3,
            )
        control, removed = results[flipped]
        onto = "this grid's divergence-free, no-slip fields"
        report_loss(name, onto, "energy", removed, "nx, ny, nz and wavenumber")
        return control
