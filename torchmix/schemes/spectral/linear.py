"""The matrices of linear stability: the equations about a state that depends on y alone."""

import torch
from torch import Tensor

from torchmix.schemes.spectral.equations import ExplicitTerms
from torchmix.schemes.spectral.scheme import Spectral
from torchmix.support.isolation import without_grad

_SMALL = 2.0**-10  # the step of the central difference
_AT_ONCE = 2**19  # the most numbers in one batch of perturbed states


@without_grad
def matrices(scheme: Spectral, base: Tensor, modes: Tensor) -> Tensor:
    """The equations linearised about `base`, as a complex matrix for each of the Fourier `modes`.

    `base` is a state that depends on y alone. A matrix gives d(coefficients)/dt in the frame of the
    walls, for the coefficients that no wall prescribes, in the order (unknown, parity, function).

    The solver's own terms are quadratic, so a central difference of them is exact. About `base` no
    mode affects another, so one difference gives a column of every matrix.
    """
    coefficients = scheme.coefficients()
    strengths = scheme.model.split(coefficients.tolist())[1]
    equations = ExplicitTerms(scheme.expansion(), strengths, scheme.base_flow)
    fields, _, _, count, _, functions = base.shape
    units = torch.eye(2 * fields * functions, dtype=base.dtype).view(-1, fields, 2, functions)
    columns = []
    for part in units.split(max(1, _AT_ONCE // base.numel())):
        change = base.new_zeros(fields, 2, len(part), count, 2, functions)
        change[:, :, :, modes, 0] = _SMALL * part.permute(1, 2, 0, 3)[:, :, :, None]
        rate = equations.tendency(base + change)[0] - equations.tendency(base - change)[0]
        pairs = rate[:, :, :, modes].permute(3, 0, 1, 5, 2, 4).flatten(1, 3) / (2 * _SMALL)
        columns.append(torch.view_as_complex(pairs.contiguous()))
    decay = scheme.decay(coefficients)[:, :, modes].permute(2, 0, 1, 3).flatten(1)
    drift = 1j * scheme.lattice.kx[modes, None] * float(scheme.frame)
    free = _free(scheme)
    return (torch.cat(columns, 2) - torch.diag_embed(decay + drift))[:, free][..., free]


def _free(scheme: Spectral) -> Tensor:
    """A flat mask over (unknown, parity, function) of the coefficients that no wall prescribes."""
    return scheme.operators.free.expand(-1, 2, -1, -1, -1, -1).flatten() > 0


def state(scheme: Spectral, base: Tensor, mode: int, vector: Tensor) -> Tensor:
    """Build a state, shaped like `base`, whose only nonzero Fourier `mode` holds `vector`.

    `vector` is ordered as the rows of `matrices` are, as an eigenvector of one of them is.
    """
    result, free = torch.zeros_like(base), _free(scheme)
    vector = vector.new_zeros(len(free)).masked_scatter(free, vector)
    pairs = torch.view_as_real(vector).view(len(base), 2, -1, 2)
    result[:, :, 0, mode] = pairs.transpose(2, 3)
    return result
