"""A solver's state, seen as physical fields."""

from functools import cached_property

import torch
from torch import Tensor

from torchmix.processes import exchange, team
from torchmix.schemes.base import Scheme


class Flow:
    """A batch of flows at time `t`. Fields are computed when first read, and are differentiable.

    Attributes:
        u, v, w, rho, vorticity: shape (batch, len(y), len(x)), or (batch, len(z), len(y), len(x))
            in 3D, at rest relative to the walls. The velocity is the perturbation, without the
            base flow, and the vorticity is its spanwise part, dv/dx - du/dy.
        x, y, z: shaped to broadcast against those. With `wavenumber=m`, x spans lx / m.
        weights: each row's share of the volume, shape (len(y), 1). Rows are unevenly spaced.
            Under torchrun a process has only some of the rows: `mean` covers them all.
        ri, re, pe: scalar tensors.
    """

    def __init__(self, scheme: Scheme, state: Tensor, t: float, numbers: Tensor) -> None:
        self._scheme, self._state, self._numbers, self.t = scheme, state, numbers, t

    @property
    def ri(self) -> Tensor:
        return self._numbers[0]

    @property
    def re(self) -> Tensor:
        return self._numbers[1]

    @property
    def pe(self) -> Tensor:
        return self._numbers[2]

    @cached_property
    def x(self) -> Tensor:
        lattice = self._scheme.lattice
        return self._scheme.cast(lattice.axes(lattice.dealiased)[0])[None]

    @cached_property
    def z(self) -> Tensor:
        lattice = self._scheme.lattice
        z = self._scheme.cast(lattice.axes(lattice.dealiased)[1])
        return z[:, None, None] if lattice.spanwise else z

    @cached_property
    def y(self) -> Tensor:
        return self._rows(self._scheme.y)

    @cached_property
    def weights(self) -> Tensor:
        return self._rows(self._scheme.weights)

    def _rows(self, values: Tensor) -> Tensor:
        return self._scheme.cast(values[exchange.own(len(values))])[:, None]

    @cached_property
    def _fields(self) -> tuple[Tensor, ...]:
        return self._on_grid(self._scheme.spectra(self._state)).unbind()

    def _on_grid(self, spectrum: Tensor) -> Tensor:
        lattice = self._scheme.lattice
        return lattice.samples(self._scheme.at_rest(spectrum, self.t), lattice.dealiased)

    @property
    def u(self) -> Tensor:
        return self._fields[0]

    @property
    def v(self) -> Tensor:
        return self._fields[1]

    @property
    def rho(self) -> Tensor:
        return self._fields[2]

    @property
    def w(self) -> Tensor:
        return self._fields[3] if len(self._fields) > 3 else torch.zeros_like(self.u)

    @cached_property
    def vorticity(self) -> Tensor:
        return self._on_grid(self._scheme.vorticity(self._state))

    def mean(self, field: Tensor) -> Tensor:
        """The volume mean of a field, of shape (batch,)."""
        planes = (field * self.weights).mean(-1).sum(-1)
        return team.total(planes.mean(-1)) if self._scheme.lattice.spanwise else planes

    def kinetic_energy(self) -> Tensor:
        """K = mean(u^2 + v^2 + w^2) / 2."""
        return self._scheme.kinetic_energy(self._state)

    def dissipation(self) -> Tensor:
        """mean(grad u : grad u) / Re."""
        return self._scheme.enstrophy(self._state) / self.re

    def nusselt(self) -> Tensor:
        """1 + 2 Pe mean(v rho) / D, where D is the density of the bottom wall less the top's."""
        scheme = self._scheme
        return 1 + 2 * self.pe * scheme.transport(self._state) / scheme.cast(scheme.physics.drop)

    def sobolev(self, index: float) -> Tensor:
        """The squared H^-index norm of rho about its mean: 0 is the variance, 1 the mix-norm."""
        power = self._scheme.squares(self._scheme.density_coefficients(self._state))
        # The first coefficient is the mean, whose eigenvalue is zero.
        weighted = power.flatten(1)[:, 1:] * self._scheme.laplacian.flatten()[1:] ** -index
        return team.total(weighted.sum(1))
