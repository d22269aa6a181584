"""Potential energy of a density field and of its sorted, background state (paper, section 4.1).

`rho` has shape (..., ny, nx) with y ascending, and `weights` (ny,) is each row's share of the
volume. Results are per unit Ri, and differentiable.
"""

import torch
from torch import Tensor


def _heights(shares: Tensor) -> Tensor:
    """Mid-heights of layers with these shares of the channel, stacked from the bottom."""
    return 2 * shares.cumsum(-1) - shares - 1


def background_potential(rho: Tensor, weights: Tensor) -> Tensor:
    """mean(rho y) once every cell is spread into a layer of its own area, the densest lowest."""
    areas = (weights[:, None] / rho.shape[-1]).expand(rho.shape[-2:]).flatten().double()
    ordered, order = torch.sort(rho.flatten(-2), descending=True)
    layers = areas[order]
    return (ordered * layers * _heights(layers)).sum(-1).to(rho.dtype)


def available_potential(rho: Tensor, weights: Tensor) -> Tensor:
    """What sorting releases: never negative, and zero for stable layers.

    Both hold to round-off because each row is placed at the middle of its own layer.
    """
    unsorted = (rho.mean(-1) * weights * _heights(weights)).sum(-1)
    return (unsorted - background_potential(rho, weights)).clamp(min=0)
