"""The potential energy P of a flow, split into its background and available parts, P_B + P_A.

P_B is the energy of the fluid once it is sorted into stable, level layers. Stirring alone,
without diffusion, leaves it unchanged.
"""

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
    """Computes the potential energy P, and its available part P_A, from the states of one scheme.

    Both are per unit Ri, differentiable, of shape (batch,), and in float64 on the CPU. The *given*
    density is the one that the flow starts from without a control.

    Attributes:
        height: The coordinate y in the density's basis, so that P = `layers(state) @ height`.
        layered: Whether the given density is in stable, level layers, as diffusion then leaves it.
        disturbed: Whether the control changes the density at t = 0.
        heated: Whether the control changes the density at the walls.
        enclosed: Whether fixed walls always hold the densest fluid below, and the lightest above.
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
        changes_density, round_off = (
            bool(physics.scales.density_change),
            1e-12 * bounds.abs().amax(),
        )
        unbounded = bounds.new_full((int(changes_density),), torch.inf)
        self._bounds = torch.cat([-unbounded, bounds, unbounded])
        disorder = torch.maximum(most.diff().amax(), (most - least).amax())
        self.layered, self.heated = (
            bool(disorder <= round_off),
            changes_density and bool(physics.scales.k),
        )
        self.disturbed = changes_density and not self.heated
        ends = torch.stack([most[-1], least[0]])
        self.enclosed = not changes_density and bool((ends - bounds).abs().amax() <= round_off)

    def rows(self, spectrum: Tensor) -> Tensor:
        """Transform a field's spectrum to values of shape (..., y, points in a horizontal plane).

        Under torchrun, each process gets some of the points of every plane.
        """
        lattice = self._scheme.lattice
        points = lattice.points(2, 12 if lattice.spanwise else 48)
        return lattice.columns(spectrum.cpu().to(torch.complex128), points)

    def density(self, state: Tensor) -> Tensor:
        """The density's Fourier coefficients at each height of the grid: (batch, y, modes)."""
        return self._scheme.spectra(state, names=["rho"])[0]

    def layers(self, state: Tensor) -> Tensor:
        """The horizontal mean of the density, as coefficients of the scheme's basis in y."""
        scheme = self._scheme
        return scheme.mean_mode(scheme.scalar_coefficients(state, "rho")).cpu().double()

    def resting(self, density: Tensor) -> Tensor:
        """The state of fluid at rest with these `density` coefficients; missing modes are zero."""
        scheme = self._scheme
        density = torch.nn.functional.pad(density, (0, scheme.modes - density.shape[-1])) + 0j
        velocity = density.new_zeros(len(density), scheme.functions, scheme.modes)
        return scheme.pack(scheme.cast(velocity), {"rho": scheme.cast(density)}, self._walls)

    @cached_property
    def _origin(self) -> Tensor:
        """The state of fluid at rest, with the initial density of the uncontrolled flow."""
        scheme = self._scheme
        return self.resting(scheme.project_scalar(partial(scheme.physics.start_on, scheme.lattice)))

    @cached_property
    def _profiles(self) -> Tensor:
        """The matrix from the density's coefficients in y to its values at the grid's heights.

        All Fourier modes share one basis in y, so each mode is used to evaluate one basis function.
        """
        size, modes = len(self.height), self._scheme.modes
        units = torch.eye(size, math.ceil(size / modes) * modes, dtype=torch.float64)
        spectra = self.density(self.resting(units.view(size, -1, modes).transpose(0, 1)))
        return spectra.real.cpu().double().transpose(0, 1).flatten(1)[:, :size]

    def profile(self, layers: Tensor) -> Tensor:
        """Evaluate one flow's horizontal-mean density at the grid's heights, for no-flux walls.

        `layers` has that mean's coefficients in the basis in y, as a batch of one.
        """
        return self._profiles @ layers[0].cpu().double()

    def level(self, state: Tensor) -> Tensor:
        """The horizontal mean of the density at each height, from the state of one flow."""
        return self._scheme.mean_mode(self.density(state)[0]).cpu().double()

    def diffused(self, t: float, parameters: Parameters) -> Tensor:
        """The mean density at each height at time `t`, had the initial density only diffused."""
        scheme = self._scheme
        if scheme.physics.fixed:
            return self.level(cast(HasAllWalls, scheme).diffused(self._origin, t, parameters))
        rates, pe = scheme.mean_mode(scheme.laplacian).cpu().double(), parameters["pe"].cpu()
        return self.profile(self.layers(self._origin) * torch.exp(-rates * t / pe))

    def initially_available(self, start: Tensor, smooth: bool) -> Tensor:
        """The available potential energy P_A of the state `start` at t = 0, per unit Ri.

        It uses the initial density as the user gave it, since its truncated series has ripples.
        `smooth` asks for a slower method whose gradient stays smooth where isopycnals fold.
        """
        scheme, rho = self._scheme, self._given[None]
        if self.disturbed:
            rho = rho + self.rows(self.density(start) - self.density(self._origin))
        elif self.layered:
            return self.height.new_zeros(1)
        return available_potential(rho, scheme.y, smooth=smooth)

    def available(self, rho: Tensor, diffused: Tensor, smooth: bool = False) -> Tensor:
        """The available potential energy P_A, per unit Ri, of the density `rho` on the grid.

        `rho` has shape (..., y, points in a horizontal plane). `diffused` is the profile that
        diffusion alone would give by the same time. `smooth` asks for a slower method whose
        gradient stays smooth where isopycnals fold.
        """
        profile = diffused if self.layered else None
        compiled = self._scheme.setup.fused and not (smooth or torch.is_grad_enabled())
        return available_potential(rho, self._scheme.y, self._bounds, profile, smooth, compiled)


def background_energy(flow: Flow) -> Tensor:
    """The background potential energy P_B = P - P_A of each flow, of shape (batch,)."""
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
