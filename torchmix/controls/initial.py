"""The initial velocity as a control, whose kinetic energy is sum(control^2) / 2.

In 3D its channels alternate between the flow in the plane of the wavevector and that across it.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmix.controls import samples
from torchmix.controls.base import Control, report_loss
from torchmix.controls.searched import smoothing, with_energy
from torchmix.grid import sampling
from torchmix.grid.interpolation import Profile
from torchmix.grid.lattice import Lattice
from torchmix.grid.samples import COMPONENTS, Samples
from torchmix.importing import velocity as velocity_files
from torchmix.importing.source import Source
from torchmix.physics import Physics, Scales
from torchmix.schemes import snapshots
from torchmix.schemes.base import Scheme
from torchmix.schemes.snapshots import PICTURE_POINTS, Camera, Picture
from torchmix.schemes.spectral import fluxes
from torchmix.storage import arrays
from torchmix.support.errors import InputError

_NOISE_SINES, _NOISE_MODES = 12, ((1024, 1), (192, 48))  # in y; along x and z, in 2D and in 3D
_MEAN_NOISE = 0.5
_ROUND_OFF = 1e-28  # a mean square: what is left of a density when it is taken from itself


class InitialVelocity(Control):
    file, read_as = arrays.VELOCITY, "initial"
    unused = ("forcing_rms", "forcing_modes", "forcing_k", "max_power")
    scalars: ClassVar[tuple[str, ...]] = ()  # those that it varies beside the velocity

    @classmethod
    def scales(cls, physics: Physics) -> Scales:
        return physics.scales

    @property
    def energy(self) -> float:
        return self.physics.k0

    def start(self, batch: Tensor) -> Tensor:
        return self._coefficients(batch)

    def noise(self, seed: int) -> Tensor:
        return with_energy(self._control(self.from_spectra(self._noise(seed), None))[0], 1.0)

    def _noise(self, seed: int) -> Profile:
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

        return velocity

    def picture(self, control: Tensor) -> Picture:
        shots = Camera(self.scheme, PICTURE_POINTS).take(
            [(0.0, self.scheme.stirred(self.start(control.detach()[None])))]
        )
        return Picture(shots.side(self.physics.lx).fields["vorticity"][0])

    @property
    def names(self) -> tuple[str, ...]:
        """The fields that it varies, in the order of its spectra."""
        return *COMPONENTS[: 2 + self.scheme.lattice.spanwise], *self.scalars

    def _as_fields(self, control: Tensor, y: Tensor) -> dict[str, Tensor]:
        """The spectrum (y, mode) of each field that the control sets, by name."""
        return dict(zip(self.names, self._spectra(control[None], y)[:, 0], strict=True))

    @torch.no_grad()
    def velocity(self, control: Tensor) -> Samples:
        return snapshots.exported(self.scheme, partial(self._as_fields, control))

    def _weighted(self, fields: dict[str, Tensor]) -> Tensor:
        """Changes of the fields by name, as the components of the control's spectra."""
        return torch.stack([fields[name] for name in self.names]).cpu().to(torch.complex128)

    def of_change(self, source: Scheme, state: Tensor) -> Tensor:
        """The control nearest to a change in the state of another scheme."""

        def spectra(y: Tensor) -> Tensor:
            return self._weighted(snapshots.named_spectra(source, state, y))

        return self._control(self._nearest(spectra, source.lattice, source))[0]

    def write(self, path: Path, control: Tensor) -> None:
        arrays.write_samples(path, self.velocity(control))

    def _sampled(self, function: Any, what: str, names: Sequence[str]) -> tuple[Any, ...]:
        """A function's values, and their x, y and z."""
        *span, along = sampling.along_walls(self.scheme.lattice.whole)
        axes = [*span, across := sampling.across(self.scheme.setup.ny), along]
        values = sampling.sample(f"The {what} function", function, names, axes)
        return list(values), along.nodes(), across.nodes(), axes[0].nodes()

    def _given(self, parts: list[Any], rho: Any, where: list[Any]) -> tuple[Profile, Lattice]:
        if rho is not None:
            raise InputError(
                "rho= needs control=state. For a fixed density, pass density= instead."
            )
        if callable(parts[0]):
            parts, *where = self._sampled(parts[0], "velocity", "uvw" if self.physics.lz else "uv")
        return samples.velocity(parts, self.scheme.lattice, *where)

    def from_samples(
        self,
        u: Any,
        v: Any = None,
        w: Any = None,
        *,
        rho: Any = None,
        x: Any = None,
        y: Any = None,
        z: Any = None,
    ) -> Tensor:
        parts = [u, v] if w is None else [u, v, w]
        controls = self._control(self._nearest(*self._given(parts, rho, [x, y, z])))
        return (
            controls
            if len(controls) > 1 or (not callable(u) and np.ndim(u) > len(parts))
            else controls[0]
        )

    @classmethod
    def _profile(cls, physics: Physics, field: Samples) -> Profile:
        """Its spectra, on the field's own lattice."""
        return field.profile

    @classmethod
    def read(cls, source: Source, physics: Physics) -> tuple[Any, dict[str, Any]]:
        fields = velocity_files.read(source, physics, scalars_wanted=bool(cls.scalars))
        y, lattice = fields[0].y, fields[0].lattice
        rows = pad(y.diff(), (1, 0)) + pad(y.diff(), (0, 1))
        size = lattice.mean_square(cls._profile(physics, fields[0])(y), rows / 4) / 2
        return fields, {"k0": size} if size > 1.05 * physics.k0 else {}

    def _lossy(self, field: Samples) -> tuple[Tensor, float]:
        """The nearest control, and the share of the energy in what it leaves out."""
        scheme, profile = self.scheme, self._profile(self.physics, field)
        batch = self._control(self._nearest(profile, field.lattice))
        given, spectra = profile(scheme.y), self._spectra(batch, scheme.y)
        held = [name in field.fields or name in self.scalars for name in self.names]
        kept = field.lattice.take(spectra[held], scheme.lattice)
        lost, whole = (field.lattice.mean_square(x, scheme.weights) for x in (given - kept, given))
        return batch[0], lost / whole if whole > _ROUND_OFF * bool(field.scalars) else 0.0

    def project(self, fields: list[Samples], name: object) -> Tensor:
        results = [self._lossy(field) for field in fields]
        flipped = len(results) == 2 and results[1][1] < results[0][1] / 2
        if len(results) == 2:
            warnings.warn(
                f"init={name} is ambiguous: its arrays are square. They are read as "
                f"{'(x, y), which is nearer to divergence-free' if flipped else '(y, x)'}.",
                stacklevel=3,
            )
        for remark in fields[flipped].remarks:
            warnings.warn(f"init={name} {remark}", stacklevel=3)
        control, removed = results[flipped]
        onto = f"this grid's divergence-free, {self.physics.walls.replace('_', '-')} fields"
        report_loss(name, onto, "energy", removed, "nx, ny, nz and wavenumber")
        return control
