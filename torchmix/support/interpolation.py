"""Resampling of fields: local polynomials across the channel, Fourier series along it."""

from collections.abc import Callable

import torch
from torch import Tensor

# A field as a function of y: its spectrum on some `Lattice`, of shape (..., len(y), modes).
# Always float64, on the CPU.
Profile = Callable[[Tensor], Tensor]


def interpolate(values: Tensor, nodes: Tensor, y: Tensor, width: int = 8) -> Tensor:
    """`values` (..., len(nodes), n) at `y`, by polynomials through the `width` nearest nodes."""
    width = min(width, len(nodes))
    first = (torch.searchsorted(nodes, y) - width // 2).clamp(0, len(nodes) - width)
    stencil = first[:, None] + torch.arange(width)
    near = nodes[stencil]
    factors = (y[:, None, None] - near[:, None, :]) / (near[:, :, None] - near[:, None, :])
    factors.diagonal(dim1=1, dim2=2).fill_(1)
    matrix = y.new_zeros(len(y), len(nodes)).scatter_(1, stencil, factors.prod(-1))
    return apply_in_y(matrix, values)


def apply_in_y(matrix: Tensor, values: Tensor) -> Tensor:
    """A real `matrix` times real or complex `values` (..., y, n), as one real product."""
    if not values.is_complex():
        return matrix.to(values) @ values
    pairs = torch.view_as_real(values.resolve_conj()).flatten(-2)
    return torch.view_as_complex((matrix.to(pairs) @ pairs).unflatten(-1, (-1, 2)))


def to_spectrum(field: Tensor) -> Tensor:
    """Fourier coefficients of samples uniform in x, less the Nyquist mode, which has no phase."""
    return torch.fft.rfft(field, norm="forward")[..., : (field.shape[-1] + 1) // 2]


def to_samples(spectrum: Tensor, points: int) -> Tensor:
    """The field at `points` uniform values of x."""
    return torch.fft.irfft(spectrum, n=points, norm="forward")
