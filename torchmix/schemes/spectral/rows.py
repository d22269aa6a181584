"""One field of many states at the nodes, as a running cost reads it at every step.

It is what `Operators.profiles` and `fluxes.fields` give, for less work: as in `forms.py`, the
products in y are made for y > 0 alone, and they are written where the Fourier transform reads them.
"""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchmix.schemes.spectral import fluxes
from torchmix.schemes.spectral.operators import Operators, by_mode
from torchmix.support import isolation

_PROFILES = (0, 0), (0, 1), (1, 0), (2, 0)  # the (field, derivative) of each in `fluxes.fields`


def spectrum(
    operators: Operators, fields: Sequence[Tensor], phase: Tensor, room: int, which: int
) -> Tensor:
    """u, v, rho or w times `phase`, from a state's `fields`: (batch, y, `room`), padded with 0."""
    tables, columns = [], []
    for profile in _PROFILES[: 1 + len(fields)]:
        alone = (phase if other is profile else fluxes.ZERO for other in _PROFILES)
        if (factor := fluxes.fields(operators.wave, *alone)[1 + which]) is fluxes.ZERO:
            continue
        n, derivative = profile
        field = fields[n] if n else by_mode(fields[n], operators.stokes)
        column = torch.view_as_complex(field.movedim(-1, 1).contiguous()) * factor
        upper = operators.bases[n][derivative].chunk(2)[1].unflatten(1, (2, -1)).transpose(0, 1)
        tables.append(upper.flip(0) if derivative else upper)  # a slope has the other parity
        columns.append(column.flip(0) if derivative else column)
    table, column = (
        (torch.cat(tables, 2), torch.cat(columns, 1)) if tables[1:] else tables + columns
    )
    maps = partial(_rows, table, room), partial(_on_rows, table, column.shape[-1])
    return torch.view_as_complex(isolation.linear(*maps, torch.view_as_real(column)))


def _rows(table: Tensor, room: int, columns: Tensor) -> Tensor:
    """From (parity, function, batch, mode, re/im) to (batch, y, room, re/im)."""
    (batch, modes), half = columns.shape[2:4], table.shape[1]
    even, odd = table.bmm(columns.flatten(2)).view(2, half, batch, modes, 2)
    rows = columns.new_empty(batch, 2 * half, room, 2)
    rows[:, :, modes:].zero_()
    lower, upper = rows[:, :, :modes].transpose(0, 1).chunk(2)
    torch.add(even, odd, out=upper)
    lower.copy_(even.sub_(odd).flip(0))
    return rows


def _on_rows(table: Tensor, modes: int, rows: Tensor) -> Tensor:
    lower, upper = rows[:, :, :modes].transpose(0, 1).chunk(2)
    even, odd = parities = rows.new_empty(2, *upper.shape)
    torch.add(upper, lower := lower.flip(0), out=even)
    torch.sub(upper, lower, out=odd)
    return table.mT.bmm(parities.flatten(2)).unflatten(2, upper.shape[1:])
