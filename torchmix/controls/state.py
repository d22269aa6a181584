"""`control=state`: the initial velocity and the initial density together.

With K the kinetic energy and rho' the departure from the initial density profile, sum(control^2) /
2 = K + |Ri| <rho'^2>. The channels of the velocity come first. The others hold sqrt(2 |Ri|) rho',
and so does the last component of the control's spectra.
"""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmix.controls.base import energy, with_energy
from torchmix.controls.initial import InitialVelocity, given_scalar
from torchmix.grid.interpolation import Profile, apply_in_y, interpolate
from torchmix.grid.lattice import Lattice
from torchmix.grid.samples import Samples
from torchmix.physics import Physics, Scales
from torchmix.schemes.base import HasAllWalls, Scheme
from torchmix.schemes.snapshots import Picture, named_spectra

_OTHER_SEEDS = 2**40


def _weight(physics: Physics) -> Tensor:
    """sqrt(2 |Ri|), the factor by which a density departure is multiplied in a control."""
    return (2 * physics.parameters()["ri"].abs()).sqrt()


def _departure(physics: Physics, rho: Tensor, y: Tensor, lattice: Lattice) -> Tensor:
    """Convert a density's spectra (..., y, mode) to a control's variable, sqrt(2 |Ri|) rho'.

    Here rho' is the departure from the problem's initial density.
    """
    return _weight(physics) * (rho - physics.start_on(lattice, y))


class InitialState(InitialVelocity):
    """The initial velocity and a departure of the initial density, as one control."""

    needs, scalars = HasAllWalls, ("rho",)
    scheme: Any

    @classmethod
    def obstacle(cls, physics: Physics) -> str:
        reason = "at ri=0 a change of density has no energy for k0 to limit: give another ri"
        return "" if physics.numbers.ri else reason

    @classmethod
    def scales(cls, physics: Physics) -> Scales:
        return physics.scales._replace(
            density_change=math.sqrt(physics.k0 / abs(physics.numbers.ri))
        )

    @property
    def directions(self) -> str:  # type: ignore[override]
        return "xyz"[: len(self.scheme.model.components)] + "y"

    @cached_property
    def _allowed(self) -> Tensor:
        """An orthonormal basis, as columns, of the density departures that the walls allow."""
        return self.scheme.disturbances()

    @property
    def channels(self) -> int:
        return self.scheme.functions + self._allowed.shape[1]

    def start(self, batch: Tensor) -> Tensor:
        return self._coefficients(batch[..., : self.scheme.functions, :])

    def density_change(self, batch: Tensor) -> Tensor:
        channels = self._coefficients(batch[..., self.scheme.functions :, :])
        return apply_in_y(self._allowed / _weight(self.physics), channels)

    def to_spectra(self, channels: Tensor, y: Tensor) -> Tensor:
        scheme, count = self.scheme, self.scheme.functions
        density = apply_in_y(self._allowed, channels[:, count:])
        state = scheme.pack(channels[:, :count], {"rho": density})
        return super()._weighted(named_spectra(scheme, state, y))  # `channels` hold the weight

    def from_spectra(self, spectra: Profile, source: Scheme | None) -> Tensor:
        velocity = super().from_spectra(lambda y: spectra(y)[:-1], source)
        density = self.scheme.project_scalar(lambda y: spectra(y)[-1], source)
        return torch.cat([velocity, apply_in_y(self._allowed.T, density)], 1)

    def _weighted(self, fields: dict[str, Tensor]) -> Tensor:
        spectra = super()._weighted(fields)
        return torch.cat([spectra[:-1], _weight(self.physics) * spectra[-1:]])

    def noise(self, seed: int) -> Tensor:
        """A smooth random control of energy 1, whose density is the u of a second random flow."""
        velocity, other = self._noise(seed), self._noise(seed + _OTHER_SEEDS)
        channels = self.from_spectra(lambda y: torch.cat([velocity(y), other(y)[:1]]), None)
        return with_energy(self._control(channels)[0], 1.0)

    def picture(self, control: Tensor) -> Picture:
        batch = control.detach()[None]
        fields = self._side_view(
            self.scheme.pack(self.start(batch), {"rho": self.density_change(batch)})
        )
        beside = Picture(fields["rho"], "departure", r"departure $\rho'$ at $t=0$")
        return Picture(fields["vorticity"], beside=beside)

    def summary(self, control: Tensor) -> dict[str, Any]:
        share = energy(control[self.scheme.functions :]) / (energy(control) or 1)
        return super().summary(control) | {"density_share": share}

    def _as_fields(self, control: Tensor, y: Tensor) -> dict[str, Tensor]:
        fields, start = (
            super()._as_fields(control, y),
            self.physics.start_on(self.scheme.lattice, y),
        )
        return fields | {"rho": fields["rho"] / _weight(self.physics) + start[0]}

    @classmethod
    @torch.no_grad()
    def _profile(cls, physics: Physics, field: Samples) -> Profile:
        lattice = field.lattice
        spectra = pad(field.spectra()[:, None], (0, 0) * 3 + (0, 1))
        if field.rho is not None:
            spectra[-1] = _departure(physics, field.spectrum(field.rho), field.y, lattice)
        return lambda y: interpolate(spectra, field.y, y)

    def _given(self, parts: list[Any], rho: Any, where: list[Any]) -> tuple[Profile, Lattice]:
        """Check a user's initial velocity and optional density, and Fourier transform them.

        Returns a function from heights y to coefficients (component, batch, y, mode), and the
        `Lattice` of those modes. The last component is sqrt(2 |Ri|) times the density's departure
        from its initial profile, or zero if `rho` is None.
        """
        velocity, lattice = super()._given(parts, None, where)
        if rho is None:
            return lambda y: pad(velocity(y), (0, 0) * 3 + (0, 1)), lattice
        x, y, z = where
        if callable(rho):
            (rho,), x, y, z = self._sampled(lambda *at, own=rho: (own(*at),), "density", ["rho"])
        spectra, own, nodes = given_scalar(rho, self.scheme.lattice, x, y, z)
        spectra, mine = _departure(self.physics, spectra, nodes, own), self.scheme.lattice.unshared

        def profile(y: Tensor) -> Tensor:
            parts = *mine.take(velocity(y), lattice), mine.take(interpolate(spectra, nodes, y), own)
            return torch.stack(torch.broadcast_tensors(*parts))

        return profile, mine
