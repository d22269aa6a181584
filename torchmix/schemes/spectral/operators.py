"""The spectral scheme's constant matrices, and the evaluation of a state's fields at heights y."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchmix.grid.lattice import Lattice
from torchmix.model.terms.base import Quantity
from torchmix.schemes.spectral.weak_form import Wave, WeakForm, evaluate
from torchmix.support import isolation
from torchmix.support.symbols import named

LANES = 8  # the numbers in one SIMD vector of the fused kernels


def padded(length: int) -> int:
    """Round `length` up to a multiple of `LANES`, the length of the fused kernels' vectors."""
    return -(-length // LANES) * LANES


@dataclass(frozen=True)
class Operators:
    """The spectral scheme's matrices for one model on one grid, in the working precision.

    A state is (unknown, parity, batch, mode, re/im, function). The functions of the streamfunction
    psi are each Fourier mode's Stokes eigenfunctions, which `stokes` writes in terms of
    streamfunctions that all modes share.
    """

    form: WeakForm
    lattice: Lattice
    wave: Wave
    stokes: Tensor  # (parity, mode, function, streamfunction): the eigenfunctions' coefficients
    bases: tuple[Tensor, ...]  # for each unknown: (derivative, y, parity * its functions)
    weights: Tensor  # (y,): the quadrature weights, which sum to 1
    functions: int  # the number of functions in y of each parity, without padding
    free: Tensor  # a state's mask: 0 for padding and for a function that a wall prescribes

    def spectra(
        self, state: Tensor, quantities: tuple[Quantity, ...], bases: Sequence[Tensor] | None = None
    ) -> list[Tensor]:
        """Evaluate `quantities` (fields, or sums of derivatives), each as (batch, y, mode).

        The heights are the scheme's nodes, or those at which other `bases` were evaluated.
        """
        profiles, orders = named(), self.form.orders(quantities)
        for (unknown, order), field, basis in zip(
            orders.items(), state, bases or self.bases, strict=True
        ):
            if not order:
                continue
            field = _by_mode(field, self.stokes) if unknown == "psi" else field
            columns = field.movedim(0, -2).flatten(3).flatten(0, 2)
            values = (basis[:order].flatten(0, 1) @ columns.T).view(order, -1, *field.shape[1:4])
            for n, profile in enumerate(torch.view_as_complex(values).transpose(1, 2).unbind()):
                profiles[unknown, n] = profile
        return evaluate(self.wave, quantities, profiles)

    def padded_spectrum(
        self, state: Sequence[Tensor], phase: Tensor, room: int, name: str
    ) -> Tensor:
        """The Fourier coefficients of the field `name` at the nodes, zero-padded for an FFT.

        They are multiplied by `phase`, and have the shape (batch, y, `room`). It is quicker than
        `spectra`, for a running cost that reads the field at every step: the products in y are made
        for y > 0 alone, and written where the Fourier transform reads them.
        """
        tables, columns = [], []
        for (unknown, derivative), factor in self.wave.in_profiles(name, 0):
            n = self.form.unknowns.index(unknown)
            field = _by_mode(state[n], self.stokes) if unknown == "psi" else state[n]
            column = torch.view_as_complex(field.movedim(-1, 1).contiguous()) * (factor * phase)
            upper = self.bases[n][derivative].chunk(2)[1].unflatten(1, (2, -1)).transpose(0, 1)
            tables.append(upper.flip(0) if derivative else upper)  # a slope has the other parity
            columns.append(column.flip(0) if derivative else column)
        table, column = (
            (torch.cat(tables, 2), torch.cat(columns, 1)) if tables[1:] else tables + columns
        )
        maps = partial(_rows, table, room), partial(_on_rows, table, column.shape[-1])
        return torch.view_as_complex(isolation.linear(*maps, torch.view_as_real(column)))


def _by_mode(field: Tensor, matrices: Tensor) -> Tensor:
    """Multiply one `field` of a state by each mode's own matrix, (parity, mode, function, new)."""
    _, batch, modes, _, functions = field.shape
    rows = field.transpose(1, 2).reshape(2 * modes, 2 * batch, functions)
    return rows.bmm(matrices.flatten(0, 1)).view(2, modes, batch, 2, -1).transpose(1, 2)


def _rows(table: Tensor, room: int, columns: Tensor) -> Tensor:
    """Evaluate an expansion in even and odd functions of y at all the nodes.

    `table` has the functions at y > 0, as (parity, node, function), and `columns` the coefficients,
    as (parity, function, batch, mode, re/im). The result is (batch, y, `room`, re/im), with zeros
    after the modes.
    """
    (batch, modes), half = columns.shape[2:4], table.shape[1]
    even, odd = table.bmm(columns.flatten(2)).view(2, half, batch, modes, 2)
    rows = columns.new_empty(batch, 2 * half, room, 2)
    rows[:, :, modes:].zero_()
    lower, upper = rows[:, :, :modes].transpose(0, 1).chunk(2)
    torch.add(even, odd, out=upper)
    lower.copy_(even.sub_(odd).flip(0))
    return rows


def _on_rows(table: Tensor, modes: int, rows: Tensor) -> Tensor:
    """Convert a gradient in a field's values at the nodes to one in its coefficients in y.

    `rows` is that gradient, and `table` has the even and odd basis functions at y > 0. This is the
    transpose of `_rows`.
    """
    lower, upper = rows[:, :, :modes].transpose(0, 1).chunk(2)
    even, odd = parities = rows.new_empty(2, *upper.shape)
    torch.add(upper, lower := lower.flip(0), out=even)
    torch.sub(upper, lower, out=odd)
    return table.mT.bmm(parities.flatten(2)).unflatten(2, upper.shape[1:])
