"""Resampling of fields: local polynomials across the channel, Fourier series along it."""

from collections.abc import Callable

import torch
from torch import Tensor

# A field as a function of y: its complex Fourier coefficients in x, of shape (..., len(y), modes),
# with f(x, y) = f_0(y) + 2 Re sum_m f_m(y) exp(i k_m x). Always float64, on the CPU.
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


def change_cell(spectrum: Tensor, source: int, target: int, modes: int) -> Tensor:
    """Move a spectrum from a cell of lx / `source` to one of lx / `target` that holds `modes`."""
    on_channel = torch.arange(modes) * target
    shared = (on_channel % source == 0) & (on_channel // source < spectrum.shape[-1])
    moved = spectrum.new_zeros(*spectrum.shape[:-1], modes)
    moved[..., shared] = spectrum[..., on_channel[shared] // source]
    return moved
