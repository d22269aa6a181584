"""Walls with a prescribed speed or scalar value, imposed by extra basis functions, the *lifts*.

A lift has unit speed, or for a scalar unit value, at y = 1.

A lift's amplitude is the last coefficient of its field. Nothing in the equations changes it: a
source drives it at the rate at which the wall value changes. A lift is not orthogonal to the other
functions, so the source also subtracts its projection on each of them.

Lifts of the streamfunction psi solve the steady Stokes problem of their wavenumber, so viscosity
does not couple them to the eigenfunctions. Those of the transverse velocity chi and of a scalar are
1 and y, whose diffusion along the walls leaves a term in k^2.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmix.grid.lattice import Lattice
from torchmix.schemes.spectral.basis import StreamBasis

Fit = Callable[[Tensor], Tensor]  # pads and casts rows (..., parity, mode, function)


def by_parity(walls: Tensor) -> Tensor:
    """Convert (bottom, top) wall values to the amplitudes of the even and odd functions 1 and y.

    The shape goes from (batch, wall, mode) to (parity, batch, mode).
    """
    bottom, top = walls.unbind(1)
    return torch.stack([top + bottom, top - bottom]) / 2


class Lifts:
    """Makes the forcing by which fields follow prescribed wall values.

    The last basis function of each field, its lift, carries the wall value. `overlap` has each
    function's inner product with the lift, as (field, parity, mode, function). `k2` is the lift's
    rate of diffusion along the walls, at a Peclet number of 1.
    """

    def __init__(self, overlap: Tensor, k2: Tensor, fit: Fit) -> None:
        lost = torch.cat([-overlap[..., :-1], torch.zeros_like(overlap[..., -1:])], -1)
        self._driven, self._dragged = lost.clone(), fit(lost * k2) if k2.any() else None
        self._driven[..., -1] = 1
        self._driven = fit(self._driven)

    def source(self, value: Tensor, rate: Tensor, modes: Tensor, peclet: Tensor) -> Tensor:
        """The forcing of d(state)/dt that makes the wall values follow `value`, changing at `rate`.

        Both are complex amplitudes of the basis functions that carry the wall values, of shape
        (field, parity, batch, mode), in the Fourier `modes`.
        """

        def spread(amplitudes: Tensor, rows: Tensor) -> Tensor:
            return torch.view_as_real(amplitudes)[..., None] * rows[:, :, None, modes, None]

        total = spread(rate, self._driven)
        return total if self._dragged is None else total + spread(value / peclet, self._dragged)


def scalar_lifts(functions: Tensor, lattice: Lattice, fit: Fit) -> Lifts:
    """Make the object that gives the forcing by which a scalar follows prescribed wall values.

    `functions` is the scalar's basis for fixed walls, from `ScalarBasis.fixed`.
    """
    overlap = (functions.mT @ functions[..., -1:]).mT.expand(-1, lattice.size, -1)
    return Lifts(overlap[None], lattice.k[:, None] ** 2, fit)


class WallLifts:
    """The forcing that makes walls slide, and their part in the energy, enstrophy and work.

    The wall speed is carried by extra basis functions of the velocity, called lifts. Each attribute
    is a `row` for the method `form`, of shape (velocity unknown, parity, mode, function).

    Attributes:
        energy: gives what the lifts add to |u|^2, beyond the sum of squared coefficients.
        enstrophy: gives what they add to |grad u|^2.
        shear: gives the work of the walls, u du/dy.
    """

    def __init__(
        self, basis: StreamBasis, stokes: Tensor, lattice: Lattice, fields: int, fit: Fit
    ) -> None:
        """Tabulate the inner products of the velocity's basis with the flows that the walls drive.

        Those flows are the last function of `stokes`, as `StreamBasis.stokes` gives it. `fields` is
        the number of velocity unknowns: 1 for the streamfunction alone, and 2 if there is a w.
        """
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
        """The sliding walls' part of a quadratic quantity of `state`, as (batch, mode).

        `row` selects the quantity: it is the attribute `energy`, `enstrophy` or `shear`. The result
        is `row` . `state`, times the amplitudes of the functions that carry the wall speed.
        """
        velocity = state[: len(row)]
        sums = (velocity * row[:, :, None, :, None]).sum(-1)
        return (sums * velocity[..., self._slot]).sum((0, 1, 4))

    def source(self, speed: Tensor, rate: Tensor, modes: Tensor, re: Tensor) -> Tensor:
        """The forcing of the velocity's unknowns that makes the walls slide along x at `speed`.

        `speed` and its time derivative `rate` are (batch, wall, mode), in the Fourier `modes`.
        """
        cos, sin = (part[modes].to(re.dtype).to(re.device) for part in self._lattice.direction)

        def amplitudes(walls: Tensor) -> Tensor:
            u = by_parity(walls)  # psi has the other parity
            return torch.stack([cos * u.flip(0), -sin * u][: len(self.energy)])

        return self._lifts.source(amplitudes(speed), amplitudes(rate), modes, re)
