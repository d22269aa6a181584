"""The potential energy of a scheme's states, and the part of it that is available."""

import math
from functools import cached_property, partial
from typing import cast

import torch
from torch import Tensor

from torchmix.model import Parameters
from torchmix.objectives.flow import Flow
from torchmix.objectives.sorting import available_potential
from torchmix.schemes.base import HasAllWalls, Scheme


class Potential:
    """P and P_A per unit Ri: differentiable, of shape (batch,), in float64 on the CPU.

    The *given* density is the one that the flow starts from without a control.

    Attributes:
        height: y as density coefficients, so that P is its product with `layers`.
        layered: whether the given density is in stable, level layers, as diffusion leaves it.
        disturbed, heated: whether the control changes the density at t = 0, or at the walls.
        enclosed: whether fixed walls always hold the densest fluid below, and the lightest above.
    """

    def __init__(self, scheme: Scheme) -> None:
        self._scheme, physics = scheme, scheme.physics
        self.height = (
            scheme.project_scalar(lambda y: y[None, :, None] + 0j)[0, :, 0].real.cpu().double()
        )
        self._walls = physics.wall_values()
        self._given = rows = self.rows(physics.start_on(scheme.lattice, scheme.y)[0])
        if physics.fixed:
            bottom, top = self._walls["rho"][:, None, None].expand(-1, 1, rows.shape[1])
            rows = torch.cat([bottom, rows, top])
        least, most = scheme.level_extremes(rows)
        bounds = torch.stack([least.amin(), most.amax()])
        dyed, noise = bool(physics.scales.density_change), 1e-12 * bounds.abs().amax()
        beyond = bounds.new_full((int(dyed),), torch.inf)
        self._bounds = torch.cat([-beyond, bounds, beyond])
        disorder = torch.maximum(most.diff().amax(), (most - least).amax())
        self.layered, self.heated = bool(disorder <= noise), dyed and bool(physics.scales.k)
        self.disturbed = dyed and not self.heated
        ends = torch.stack([most[-1], least[0]])
        self.enclosed = not dyed and bool((ends - bounds).abs().amax() <= noise)

    def rows(self, spectrum: Tensor) -> Tensor:
        """A field as (..., y, the points of a level). A team divides the points."""
        lattice = self._scheme.lattice
        points = lattice.points(2, 12 if lattice.spanwise else 48)
        return lattice.columns(spectrum.cpu().to(torch.complex128), points)

    def density(self, state: Tensor) -> Tensor:
        """The spectrum of the density at the nodes."""
        return self._scheme.spectra(state, names=["rho"])[0]

    def layers(self, state: Tensor) -> Tensor:
        """The coefficients of the density's mean along the walls."""
        scheme = self._scheme
        return scheme.mean_mode(scheme.scalar_coefficients(state, "rho")).cpu().double()

    def resting(self, density: Tensor) -> Tensor:
        """The fluid at rest, with these coefficients for its first modes of density."""
        scheme = self._scheme
        density = torch.nn.functional.pad(density, (0, scheme.modes - density.shape[-1])) + 0j
        velocity = density.new_zeros(len(density), scheme.functions, scheme.modes)
        return scheme.pack(scheme.cast(velocity), {"rho": scheme.cast(density)}, self._walls)

    @cached_property
    def _origin(self) -> Tensor:
        scheme = self._scheme
        return self.resting(scheme.project_scalar(partial(scheme.physics.start_on, scheme.lattice)))

    @cached_property
    def _profiles(self) -> Tensor:
        """From `layers` to rows. All modes share one basis, so each can evaluate a function."""
        size, modes = len(self.height), self._scheme.modes
        units = torch.eye(size, math.ceil(size / modes) * modes, dtype=torch.float64)
        spectra = self.density(self.resting(units.view(size, -1, modes).transpose(0, 1)))
        return spectra.real.cpu().double().transpose(0, 1).flatten(1)[:, :size]

    def profile(self, layers: Tensor) -> Tensor:
        """The density of each row, for the `layers` of one flow between walls of no flux."""
        return self._profiles @ layers[0].cpu().double()

    def level(self, state: Tensor) -> Tensor:
        """The mean density of each row, for the state of one flow."""
        return self._scheme.mean_mode(self.density(state)[0]).cpu().double()

    def diffused(self, t: float, parameters: Parameters) -> Tensor:
        """The mean of each row, once the given density has diffused for a time."""
        scheme = self._scheme
        if scheme.physics.fixed:
            return self.level(cast(HasAllWalls, scheme).diffused(self._origin, t, parameters))
        rates, pe = scheme.mean_mode(scheme.laplacian).cpu().double(), parameters["pe"].cpu()
        return self.profile(self.layers(self._origin) * torch.exp(-rates * t / pe))

    def initially_available(self, start: Tensor, smooth: bool) -> Tensor:
        """P_A at t = 0. It takes the density as given: its truncated series ripples."""
        scheme, rho = self._scheme, self._given[None]
        if self.disturbed:
            rho = rho + self.rows(self.density(start) - self.density(self._origin))
        elif self.layered:
            return self.height.new_zeros(1)
        return available_potential(rho, scheme.y, smooth=smooth)

    def available(self, rho: Tensor, diffused: Tensor, smooth: bool = False) -> Tensor:
        """P_A of a density in `rows`. `diffused` is the profile of pure diffusion by then."""
        profile = diffused if self.layered else None
        compiled = self._scheme.setup.fused and not (smooth or torch.is_grad_enabled())
        return available_potential(rho, self._scheme.y, self._bounds, profile, smooth, compiled)


def background_energy(flow: Flow) -> Tensor:
    """P_B as in the time series."""
    scheme, state = flow._scheme, flow._state
    potential = Potential(scheme)
    if flow.t:
        rho = potential.rows(potential.density(state))
        available = potential.available(
            rho, potential.diffused(flow.t, flow._parameters), smooth=True
        )
    else:
        available = potential.initially_available(state, smooth=True)
    return flow.ri * scheme.cast(potential.layers(state) @ potential.height - available)
