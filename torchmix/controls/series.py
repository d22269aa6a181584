"""A forcing's basis functions in time: sines, or cubics that interpolate between given times.

They are evaluated for a block of times at once. The matrix of all the functions at all the times
would grow as the square of the forcing's length.
"""

import math
from bisect import bisect
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmix.grid.interpolation import hermite

_BLOCK = 512  # times in a block
_REACH = 5  # the interpolant at a time depends on at most this many nodes to either side
_FIT_TOL, _FIT_ITERATIONS = 1e-14, 100


class Block(NamedTuple):
    """Basis functions in time, evaluated at a run of consecutive times.

    Attributes:
        used: the functions that can be nonzero at these times.
        values: their values, of shape (time, used function).
        slopes: their time derivatives, of the same shape.
    """

    used: slice
    values: Tensor
    slopes: Tensor


def weighted_sum(weights: Tensor, spectra: Tensor) -> Tensor:
    """Sum complex `spectra` (batch, j, channel, mode) over j with real `weights` (t, j).

    The result has the shape (batch, t, channel, mode).
    """
    pairs = torch.view_as_real(spectra.resolve_conj())
    mixed = weights.to(pairs.dtype).to(pairs.device) @ pairs.flatten(2)
    return torch.view_as_complex(mixed.unflatten(2, pairs.shape[2:]))


def sines(count: int, end: float, t: Tensor) -> Iterator[Block]:
    """Yield sqrt(2) sin(j pi t / end), for j from 1 to `count`, in blocks of the times `t`."""
    rates = torch.arange(1, count + 1, dtype=t.dtype) * (math.pi / end)
    for part in t.split(_BLOCK):
        angles = part[:, None] * rates
        yield Block(slice(None), math.sqrt(2) * angles.sin(), math.sqrt(2) * rates * angles.cos())


def cubics(nodes: Sequence[float], t: Tensor) -> Iterator[Block]:
    """Yield the piecewise cubics that are 1 at one node and 0 at the others, in blocks of `t`."""
    for part in t.split(_BLOCK):
        first, last = (bisect(nodes, float(time)) for time in (part.min(), part.max()))
        used = slice(max(0, first - _REACH), last + _REACH)
        yield Block(used, *hermite(torch.tensor(nodes[used], dtype=t.dtype), part))


def interpolated(nodes: Tensor, spectra: Tensor, t: Tensor) -> Tensor:
    """Interpolate `spectra` (node, channel, mode) to the times `t`; zero after the last node."""
    blocks = cubics(nodes.tolist(), t.clamp(max=nodes[-1]))
    values = torch.cat(
        [weighted_sum(block.values, spectra[None, block.used])[0] for block in blocks]
    )
    return values * (t <= nodes[-1]).to(values.device)[:, None, None]


def fitted_sines(count: int, t: Tensor, spectra: Tensor) -> Tensor:
    """Fit `count` sines on [0, t[-1]] to `spectra` (t, channel, mode), by least squares.

    Returns the coefficients (sine, channel, mode). The times must be no further apart than a
    quarter of the shortest period. The normal equations are then well conditioned, and conjugate
    gradients solve them; uniform times make them diagonal.
    """
    end, gaps = float(t[-1]), t.diff()
    weights = (pad(gaps, (0, 1)) + pad(gaps, (1, 0))) / (2 * end)  # the trapezoidal rule

    def moments(values: Tensor) -> Tensor:
        """The inner product of each sine with `values` (t, channel, mode), as a mean over time."""
        parts = zip(sines(count, end, t), weights.split(_BLOCK), values.split(_BLOCK), strict=True)
        total = torch.zeros(())
        for block, weight, part in parts:
            total = total + weighted_sum(block.values.T * weight, part[None])[0]
        return total

    def dot(first: Tensor, second: Tensor) -> float:
        return float((first.conj() * second).real.sum())

    direction = residual = moments(spectra)
    if gaps.max() - gaps.min() <= 1e-9 * gaps.max():
        return residual
    fit, size = 0 * residual, dot(residual, residual)
    enough = _FIT_TOL**2 * size
    for _ in range(_FIT_ITERATIONS):
        if size <= max(enough, torch.finfo(residual.dtype).tiny):
            break
        image = moments(
            torch.cat([weighted_sum(b.values, direction[None])[0] for b in sines(count, end, t)])
        )
        step = size / dot(direction, image)
        fit, residual = fit + step * direction, residual - step * image
        before, size = size, dot(residual, residual)
        direction = residual + size / before * direction
    return fit
