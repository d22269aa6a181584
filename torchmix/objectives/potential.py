"""The potential energy of a scheme's states, and the part of it that is available."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchmix.objectives.flow import Flow
from torchmix.objectives.sorting import available_potential
from torchmix.processes import team
from torchmix.schemes.base import Scheme


class Potential:
    """P and P_A per unit Ri: differentiable, of shape (batch,), in float64 on the CPU.

    Attributes:
        height: y as density coefficients, so that P is its product with `layers`.
        layered: whether the initial density is in stable, level layers, as diffusion leaves it.
    """

    def __init__(self, scheme: Scheme) -> None:
        self._scheme = scheme
        self.height = (
            scheme.project_density(lambda y: y[None, :, None] + 0j)[0, :, 0].real.cpu().double()
        )
        spectrum = scheme.physics.density_on(scheme.lattice.unshared, scheme.y)[0]
        self._given = given = self._rows(spectrum)
        self._bounds = torch.stack([given.amin(), given.amax()])
        disorder = torch.maximum(given.diff(dim=0).amax(), given.diff(dim=1).abs().amax())
        self.layered = bool(disorder <= 1e-12 * given.abs().amax())

    def _rows(self, spectrum: Tensor) -> Tensor:
        """A field as (..., y, the points of a level)."""
        lattice = self._scheme.lattice.unshared
        samples = lattice.samples(spectrum, lattice.points(2, 12 if lattice.spanwise else 48))
        return samples.movedim(-3, -2).flatten(-2) if lattice.spanwise else samples

    def layers(self, state: Tensor) -> Tensor:
        """The coefficients of the density's mean along the walls."""
        mean = self._scheme.density_coefficients(state)[..., 0].real.cpu().double()
        return team.total(mean * team.leads())

    def resting(self, density: Tensor) -> Tensor:
        """The fluid at rest, with these real coefficients for its first modes of density."""
        scheme = self._scheme
        density = torch.nn.functional.pad(density, (0, scheme.modes - density.shape[-1])) + 0j
        velocity = density.new_zeros(len(density), scheme.functions, scheme.modes)
        return scheme.pack(scheme.cast(velocity), scheme.cast(density))

    @cached_property
    def _profiles(self) -> Tensor:
        """From `layers` to rows. All modes share one basis, so each can evaluate a function."""
        size, modes = len(self.height), self._scheme.modes
        units = torch.eye(size, math.ceil(size / modes) * modes, dtype=torch.float64)
        spectra = self._scheme.spectra(self.resting(units.view(size, -1, modes).transpose(0, 1)))
        return spectra[2].real.cpu().double().transpose(0, 1).flatten(1)[:, :size]

    def initially_available(self) -> Tensor:
        """P_A of the density as given. Its truncated series ripples, and would not be stable."""
        if self.layered:
            return self.height.new_zeros(1)
        return available_potential(self._given[None], self._scheme.y, smooth=True)

    def available(self, spectrum: Tensor, diffused: Tensor, smooth: bool = False) -> Tensor:
        """P_A of a density `spectrum`. `diffused` is the `layers` of pure diffusion by then."""
        profile = self._profiles @ diffused[0].cpu().double() if self.layered else None
        lattice = self._scheme.lattice  # every process of a team sorts the whole field
        rho = self._rows(lattice.unshared.take(spectrum.cpu().to(torch.complex128), lattice))
        return available_potential(rho, self._scheme.y, self._bounds, profile, smooth)


def background_energy(flow: Flow) -> Tensor:
    """P_B as in the time series."""
    scheme, state = flow._scheme, flow._state
    potential = Potential(scheme)
    if flow.t:
        spectrum = scheme.physics.density_spectrum
        start = scheme.project_density(lambda y: spectrum(y)[None, :, :1])[..., 0].real
        diffused = start * torch.exp(-scheme.laplacian[:, 0] / flow.pe * flow.t)
        available = potential.available(scheme.spectra(state)[2], diffused, smooth=True)
    else:
        available = potential.initially_available()
    return flow.ri * scheme.cast(potential.layers(state) @ potential.height - available)
