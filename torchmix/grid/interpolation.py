"""Resampling: local polynomials across the channel, Fourier series along it, cubics in time."""

from collections.abc import Callable
from functools import reduce

import torch
from torch import Tensor

# A field as a function of y: its spectrum on some `Lattice`, of shape (..., len(y), modes).
# Always float64, on the CPU.
Profile = Callable[[Tensor], Tensor]


def interpolate(values: Tensor, nodes: Tensor, y: Tensor, width: int = 8) -> Tensor:
    """Interpolate `values` (..., len(nodes), n) from ascending `nodes` to the points `y`.

    Each point uses the Lagrange polynomial through the `width` nodes around it.
    """
    width = min(width, len(nodes))
    first = (torch.searchsorted(nodes, y) - width // 2).clamp(0, len(nodes) - width)
    stencil = first[:, None] + torch.arange(width)
    near = nodes[stencil]
    factors = (y[:, None, None] - near[:, None, :]) / (near[:, :, None] - near[:, None, :])
    factors.diagonal(dim1=1, dim2=2).fill_(1)
    if len(nodes) > 100 * width:  # the matrix would be nearly all zeros
        weights = factors.prod(-1).to(values)
        return reduce(
            torch.add, (weights[:, n, None] * values[..., stencil[:, n], :] for n in range(width))
        )
    matrix = y.new_zeros(len(y), len(nodes)).scatter_(1, stencil, factors.prod(-1))
    return apply_in_y(matrix, values)


def apply_in_y(matrix: Tensor, values: Tensor) -> Tensor:
    """Multiply real or complex `values` (..., y, n) by a real `matrix` along y.

    Complex values are treated as pairs of reals, so that the matrix need not be made complex.
    """
    if not values.is_complex():
        return matrix.to(values) @ values
    pairs = torch.view_as_real(values.resolve_conj()).flatten(-2)
    return torch.view_as_complex((matrix.to(pairs) @ pairs).unflatten(-1, (-1, 2)))


def to_spectrum(field: Tensor) -> Tensor:
    """Fourier coefficients of a field sampled uniformly in x, its last axis.

    The Nyquist mode is dropped, since samples do not determine its phase.
    """
    return torch.fft.rfft(field, norm="forward")[..., : (field.shape[-1] + 1) // 2]


def to_samples(spectrum: Tensor, points: int) -> Tensor:
    """Evaluate Fourier coefficients, on the last axis, at `points` uniform values of x."""
    return torch.fft.irfft(spectrum, n=points, norm="forward")


def hermite(nodes: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    """Matrices (len(t), len(nodes)) from values at `nodes` to an interpolant and its slope at `t`.

    The interpolant is a piecewise cubic Hermite polynomial. Its slope at a node is that of the
    polynomial through the five nodes around it.
    """
    count, width = len(nodes), min(5, len(nodes))
    if count == 2:  # a straight line, which this finds sooner
        slopes = (nodes.new_tensor([-1, 1]) / nodes.diff()).expand(len(t), 2)
        return (t[:, None] - nodes.flip(0)) * slopes, slopes
    left = (torch.searchsorted(nodes, t, right=True) - 1).clamp(0, count - 2)
    gap = nodes[left + 1] - nodes[left]
    s = (t - nodes[left]) / gap
    matrices = t.new_zeros(2, len(t), count)
    for node, sign, r in ((left, 1, s), (left + 1, -1, 1 - s)):
        stencil = (node - 2).clamp(0, count - width)[:, None] + torch.arange(width)
        near = (nodes[stencil] - nodes[node, None]) / gap[:, None]
        slope = torch.linalg.inv(near[..., None] ** torch.arange(width))[:, 1]
        on_value = torch.stack([(1 + 2 * r) * (1 - r) ** 2, 6 * sign * r * (r - 1) / gap])
        on_slope = torch.stack([sign * r * (1 - r) ** 2, (1 - r) * (1 - 3 * r) / gap])
        weights = on_slope[..., None] * slope + on_value[..., None] * (stencil == node[:, None])
        matrices.scatter_add_(2, stencil.expand(2, -1, -1), weights)
    return matrices[0], matrices[1]
