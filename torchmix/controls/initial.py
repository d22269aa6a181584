"""The initial velocity as a control, whose kinetic energy is sum(control^2) / 2.

It has shape (functions in y, 2 * modes - 1). Its columns are the streamwise mean, then the real and
imaginary parts of each mode.
"""

import logging
import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchmix.controls.base import Control, with_energy
from torchmix.io import arrays, importing
from torchmix.io.velocity import Velocity
from torchmix.physics import Physics
from torchmix.schemes.base import Scheme
from torchmix.schemes.snapshots import Camera, Picture
from torchmix.support.errors import InputError
from torchmix.support.interpolation import Profile, to_samples
from torchmix.support.lattice import Lattice

log = logging.getLogger(__name__)
_NOISE_SHAPE = (12, 1024)  # sines in y, modes in x
_NOISE_SCALE = 4.0  # wavenumber of the Gaussian filter: about that of the optima
_MEAN_NOISE = 0.5
_AT_ONCE = 2**18  # numbers that move between grids together
_NOTABLE, _HOPELESS = 0.01, 0.99  # shares of a file's energy that projection removes


def to_coefficients(controls: Tensor) -> Tensor:
    mean, waves = controls[..., :1], controls[..., 1:] / math.sqrt(2)
    pairs = torch.cat([mean, torch.zeros_like(mean), waves], -1)
    return torch.view_as_complex(pairs.unflatten(-1, (-1, 2)))


def from_coefficients(coefficients: Tensor) -> Tensor:
    pairs = torch.view_as_real(coefficients).flatten(-2)
    return torch.cat([pairs[..., :1], pairs[..., 2:] * math.sqrt(2)], -1)


class InitialVelocity(Control):
    file = arrays.VELOCITY

    @property
    def shape(self) -> tuple[int, int]:
        return self.scheme.functions, 2 * self.scheme.modes - 1

    @property
    def energy(self) -> float:
        return self.physics.k0

    def start(self, batch: Tensor) -> Tensor:
        return to_coefficients(self.scheme.cast(batch))

    def _state(self, batch: Tensor) -> Tensor:
        velocity = self.start(batch.detach())
        return self.scheme.pack(velocity, velocity.new_zeros(1, *self.scheme.laplacian.shape))

    def _profile(self, batch: Tensor) -> Profile:
        state = self._state(batch)
        return lambda y: self.scheme.spectra(state, y)[:2].cpu().to(torch.complex128)

    def _nearest(self, velocity: Profile, lattice: Lattice, source: Scheme | None = None) -> Tensor:
        """The controls nearest to a batch of velocities on `lattice`."""
        take, project = self.scheme.lattice.take, self.scheme.project_velocity
        return from_coefficients(project(lambda y: take(velocity(y), lattice), source))

    def transfer(self, batch: Tensor, source: "InitialVelocity") -> Tensor:
        scheme, parts = source.scheme, batch.split(max(1, _AT_ONCE // math.prod(self.shape)))
        return torch.cat([self._nearest(source._profile(p), scheme.lattice, scheme) for p in parts])

    def noise(self, seed: int) -> Tensor:
        generator, lowest = torch.Generator().manual_seed(seed), self.scheme.k[1]
        amplitude = torch.randn(_NOISE_SHAPE, generator=generator, dtype=torch.complex128)
        k = torch.arange(_NOISE_SHAPE[1], dtype=torch.float64) * lowest
        n = torch.arange(1, _NOISE_SHAPE[0] + 1, dtype=torch.float64) * (math.pi / 2)
        scale = max(_NOISE_SCALE, float(lowest))
        amplitude *= torch.exp(-((k / scale) ** 2 + (n[:, None] / 12) ** 2) / 2)
        amplitude /= torch.hypot(k, n[:, None])  # a streamfunction, so that the velocity is white
        amplitude[:, 0] = _MEAN_NOISE * amplitude[:, 0].real

        def velocity(y: Tensor) -> Tensor:
            y = y[:, None]
            sines, window = torch.sin(n * (y + 1)), 1 - y**2
            psi = (window * sines).to(amplitude) @ amplitude
            u = (window * n * torch.cos(n * (y + 1)) - 2 * y * sines).to(amplitude) @ amplitude
            return torch.stack([u, -1j * k * psi])[:, None]

        return with_energy(
            self._nearest(velocity, replace(self.scheme.lattice, counts=(len(k), 1)))[0], 1.0
        )

    def images(self, control: Tensor) -> list[Tensor]:
        y = (torch.arange(48, dtype=torch.float64) + 0.5) / 24 - 1
        own = self._profile(control[None])(y)[:, 0]
        u, v = own.flip(1)
        return [own, torch.stack([u, -v]), -torch.stack([u, v]).conj()]  # in y; in x and y

    def summary(self, control: Tensor) -> dict[str, Any]:
        spectrum = self.scheme.power(self.start(control.detach())).sum(0)
        return {
            "dominant_wavenumber": int(self.scheme.lattice.waves[0][int(spectrum[1:].argmax()) + 1])
        }

    def picture(self, control: Tensor) -> Picture:
        shots = Camera(self.scheme).take([(0.0, self._state(control[None]))])
        return Picture(shots.fields["vorticity"][0])

    def velocity(self, control: Tensor) -> Velocity:
        """Over the whole channel, on enough Chebyshev points for splines to recover it."""
        scheme, whole = self.scheme, self.scheme.lattice.whole
        y = -torch.linspace(
            0, math.pi, max(257, 4 * scheme.setup.ny + 1), dtype=torch.float64
        ).cos()
        spectrum = whole.take(self._profile(control[None])(y), scheme.lattice)
        return Velocity(self.physics.lx, y, *to_samples(spectrum[:, 0], 2 * whole.counts[0]))

    def write(self, path: Path, control: Tensor) -> None:
        arrays.write_velocity(path, self.velocity(control))

    def from_samples(self, u: Any, v: Any, x: Any = None, y: Any = None) -> Tensor:
        velocity, repeats = Velocity.given(
            self.physics.lx, self.scheme.lattice.repeats[0], u, v, x, y
        )
        return self._nearest(
            velocity.profile, Lattice.of(velocity.u, (self.physics.lx, None), (repeats, 1))
        )[0]

    @staticmethod
    def read(source: importing.Source, physics: Physics) -> tuple[Any, dict[str, Any]]:
        fields = importing.read(source, physics)
        return fields, {"k0": fields[0].energy} if fields[0].energy > 1.05 * physics.k0 else {}

    def _lossy(self, field: Velocity) -> tuple[Tensor, float]:
        """The nearest control, and the share of the energy in what it leaves out."""
        scheme, batch = (
            self.scheme,
            self._nearest(field.profile, source := Lattice.of(field.u, (field.lx, None))),
        )
        given = field.profile(scheme.y)
        kept = source.take(self._profile(batch)(scheme.y), scheme.lattice)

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
        message = (
            f"init={name}: projection onto this grid's divergence-free, no-slip fields removed "
            f"{100 * removed:.3g}% of the energy"
        )
        advice = "check the field, and nx, ny and wavenumber"
        if removed > _HOPELESS:
            raise InputError(f"{message}: {advice}.")
        if removed > _NOTABLE:
            warnings.warn(f"{message}: {advice}.", stacklevel=3)
        else:
            log.info("%s.", message)
        return control
