"""The constant matrices of a grid, and the transforms in y that they make."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmix.grid.lattice import Lattice
from torchmix.schemes.spectral.fluxes import Wave

LANES = 8  # of the kernels' vectors. For them, axes of functions are padded to a multiple of it.


def padded(length: int) -> int:
    return -(-length // LANES) * LANES


@dataclass(frozen=True)
class Operators:
    """In the working precision. The fields of a state are psi, rho and, in 3D, chi.

    A state is (field, parity, batch, mode, re/im, function). The functions of psi are each mode's
    Stokes eigenfunctions, which `stokes` writes in streamfunctions that all modes share.
    """

    lattice: Lattice
    wave: Wave
    stokes: Tensor  # (parity, mode, function, streamfunction)
    bases: tuple[Tensor, ...]  # for each field: (derivative, y, parity * its functions)
    weights: Tensor  # (y,): each row's share of the volume
    functions: int  # of each parity, without padding
    free: Tensor  # for a state: 1, or 0 for padding and for a function that a wall prescribes

    def profiles(
        self, state: Tensor, orders: Sequence[int], bases: Sequence[Tensor] | None = None
    ) -> list[Tensor]:
        """Each field and its derivatives, up to `orders` in all, as spectra (batch, y, mode)."""
        spectra: list[Tensor] = []
        for n, (field, basis) in enumerate(zip(state, bases or self.bases, strict=True)):
            if not (order := orders[n]):
                continue
            field = field if n else by_mode(field, self.stokes)
            columns = field.movedim(0, -2).flatten(3).flatten(0, 2)
            values = (basis[:order].flatten(0, 1) @ columns.T).view(order, -1, *field.shape[1:4])
            spectra += torch.view_as_complex(values).transpose(1, 2).unbind()
        return spectra


def by_mode(field: Tensor, matrices: Tensor) -> Tensor:
    """A field of a state, times the matrix (parity, mode, function, other) of each mode."""
    _, batch, modes, _, functions = field.shape
    rows = field.transpose(1, 2).reshape(2 * modes, 2 * batch, functions)
    return rows.bmm(matrices.flatten(0, 1)).view(2, modes, batch, 2, -1).transpose(1, 2)
