"""Walls that slide: one more function of each parity, a *lift*, which has unit speed at y = 1.

A lift's amplitude is the last function of a state. Nothing in the equations changes it: a source
drives it at the rate of the wall. The other functions then lose what they share with the lift.

Lifts of psi solve the steady Stokes problem of their wavenumber, so viscosity does not couple them
to the eigenfunctions. Those of chi are the mean's, 1 and y, and leave a term in k^2.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmix.grid.lattice import Lattice
from torchmix.schemes.spectral.basis import Basis


class Walls:
    """Its rows are (velocity field, parity, mode, function), and multiply a state."""

    def __init__(
        self, basis: Basis, stokes: Tensor, lattice: Lattice, fit: Callable[[Tensor], Tensor]
    ) -> None:
        """`stokes` ends with the lifts. `fit` pads and casts a row."""
        k2, self._slot = lattice.k[:, None] ** 2, basis.half
        self._lattice, fields = lattice, 1 + lattice.spanwise

        def with_chi(psi: Tensor) -> Tensor:
            return torch.stack([psi, psi[:, :1].flip(0).expand_as(psi)][:fields])

        overlap, stiffness = (with_chi(row) for row in basis.against_lifts(stokes, lattice.k))
        lift = torch.zeros(basis.half + 1, dtype=torch.float64)
        lift[-1] = 1
        energy = (2 - lift) * overlap  # so that amplitude * (row . state) is the lift's part
        stiffness[1:] += k2 * energy[1:]
        curvature = basis.stream(torch.ones(1, dtype=torch.float64))[2, :, None]
        self.energy, self.enstrophy = fit(energy - lift), fit(stiffness)
        self.shear = fit(with_chi((stokes * curvature).sum(-1)))
        self._driven = fit(lift - (1 - lift) * overlap)
        self._dragged = fit(-(1 - lift) * overlap * k2 * torch.arange(fields).view(-1, 1, 1, 1))

    def form(self, row: Tensor, state: Tensor) -> Tensor:
        """The lifts' amplitudes times (`row` . `state`), of shape (batch, mode)."""
        velocity = state[::2]
        sums = (velocity * row[:, :, None, :, None]).sum(-1)
        return (sums * velocity[..., self._slot]).sum((0, 1, 4))

    def source(self, speed: Tensor, rate: Tensor, modes: Tensor, re: Tensor) -> Tensor:
        """For psi and chi, from the walls' `speed` and its `rate`, each (batch, wall, mode)."""
        cos, sin = (part[modes].to(re.dtype).to(re.device) for part in self._lattice.direction)

        def amplitudes(walls: Tensor) -> Tensor:
            bottom, top = walls.unbind(1)
            halves = torch.stack([top - bottom, top + bottom]) / 2  # psi has the other parity to u
            fields = torch.stack([cos * halves, -sin * halves.flip(0)][: len(self._driven)])
            return torch.view_as_real(fields)[..., None]

        driven, dragged = (row[:, :, None, modes, None] for row in (self._driven, self._dragged))
        total = amplitudes(rate) * driven
        return total + amplitudes(speed / re) * dragged if self._lattice.spanwise else total
