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
            if n == 0:
                field = torch.einsum("pbkcn,pkns->pbkcs", field, self.stokes)
            columns = field.permute(1, 0, 4, 2, 3).flatten(3).flatten(1, 2)
            values = (basis[:order].flatten(0, 1) @ columns).unflatten(-1, (-1, 2))
            spectra += torch.view_as_complex(values.contiguous()).chunk(order, 1)
        return spectra

    def on_profiles(self, spectra: Sequence[Tensor], orders: Sequence[int]) -> Tensor:
        """The adjoint of `profiles`: the means over y of the spectra times each function."""
        fields, rest = [], list(spectra)
        for basis, order in zip(self.bases, orders, strict=False):
            own, rest = torch.cat(rest[:order], 1), rest[order:]
            tests = (basis[:order] * self.weights[:, None]).flatten(0, 1)
            columns = tests.T @ torch.view_as_real(own).flatten(2)
            fields.append(columns.view(len(own), 2, -1, own.shape[2], 2).permute(1, 0, 3, 4, 2))
        fields[0] = torch.einsum("pbkcs,pkns->pbkcn", fields[0], self.stokes)
        return torch.stack(fields).contiguous()
