"""Walls whose speed or scalar is prescribed, by *lifts*: functions that are 1 at y = 1.

A lift's amplitude is the last function of its field. Nothing in the equations changes it: a source
drives it at the rate of the wall. The other functions then lose what they share with the lift.

Lifts of psi solve the steady Stokes problem of their wavenumber, so viscosity does not couple them
to the eigenfunctions. Those of chi and of a scalar are 1 and y, and leave a term in k^2.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmix.grid.lattice import Lattice
from torchmix.schemes.spectral.basis import StreamBasis

Fit = Callable[[Tensor], Tensor]  # pads and casts rows (..., parity, mode, function)


def by_parity(walls: Tensor) -> Tensor:
    """From (batch, wall, mode) to the amplitudes of 1 and y, as (parity, batch, mode)."""
    bottom, top = walls.unbind(1)
    return torch.stack([top + bottom, top - bottom]) / 2


class Lifts:
    """`overlap` is that of each function with its lift, and `k2` the rate of the lift's decay."""

    def __init__(self, overlap: Tensor, k2: Tensor, fit: Fit) -> None:
        lost = torch.cat([-overlap[..., :-1], torch.zeros_like(overlap[..., -1:])], -1)
        self._driven, self._dragged = lost.clone(), fit(lost * k2) if k2.any() else None
        self._driven[..., -1] = 1
        self._driven = fit(self._driven)

    def source(self, value: Tensor, rate: Tensor, modes: Tensor, peclet: Tensor) -> Tensor:
        """The rates of the fields, for complex amplitudes (field, parity, batch, mode)."""

        def spread(amplitudes: Tensor, rows: Tensor) -> Tensor:
            return torch.view_as_real(amplitudes)[..., None] * rows[:, :, None, modes, None]

        total = spread(rate, self._driven)
        return total if self._dragged is None else total + spread(value / peclet, self._dragged)


def heaters(functions: Tensor, lattice: Lattice, fit: Fit) -> Lifts:
    """The lifts of a scalar, whose `functions` are those of `ScalarBasis.fixed`."""
    overlap = (functions.mT @ functions[..., -1:]).mT.expand(-1, lattice.size, -1)
    return Lifts(overlap[None], lattice.k[:, None] ** 2, fit)


class WallLifts:
    """The lifts of the velocity. Its rows are (psi or chi, parity, mode, function)."""

    def __init__(
        self, basis: StreamBasis, stokes: Tensor, lattice: Lattice, fields: int, fit: Fit
    ) -> None:
        """`stokes` ends with the lifts. `fields` is 1 for psi alone, and 2 with chi."""
        k2, self._slot = lattice.k[:, None] ** 2, basis.half
        self._lattice = lattice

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
        self._lifts = Lifts(overlap, k2 * torch.arange(fields).view(-1, 1, 1, 1), fit)

    def form(self, row: Tensor, state: Tensor) -> Tensor:
        """The lifts' amplitudes times (`row` . `state`), of shape (batch, mode)."""
        velocity = state[: len(row)]
        sums = (velocity * row[:, :, None, :, None]).sum(-1)
        return (sums * velocity[..., self._slot]).sum((0, 1, 4))

    def source(self, speed: Tensor, rate: Tensor, modes: Tensor, re: Tensor) -> Tensor:
        """For psi and chi, from the walls' `speed` and its `rate`, each (batch, wall, mode)."""
        cos, sin = (part[modes].to(re.dtype).to(re.device) for part in self._lattice.direction)

        def amplitudes(walls: Tensor) -> Tensor:
            u = by_parity(walls)  # psi has the other parity
            return torch.stack([cos * u.flip(0), -sin * u][: len(self.energy)])

        return self._lifts.source(amplitudes(speed), amplitudes(rate), modes, re)
