"""The geometry of the sphere |x| = radius, on flat vectors, which a `team` may divide."""

import math

import torch
from torch import Tensor

from torchmix.processes import team

_BLOCK = 4096


def total(values: Tensor) -> Tensor:
    """The sum of a vector, added in one order on every run, however many threads there are.

    Torch shares one long sum among its threads, but never a short one, nor one row of several.
    """
    while len(values) > 2 * _BLOCK:
        rows = len(values) // _BLOCK
        blocks, rest = values[: rows * _BLOCK].view(rows, _BLOCK), values[rows * _BLOCK :]
        values = torch.cat([blocks.sum(1), rest])
    return team.total(values.sum())


def dot(a: Tensor, b: Tensor) -> float:
    return float(total(a * b))


def norm(a: Tensor) -> float:
    return dot(a, a) ** 0.5


def tangent(x: Tensor, vector: Tensor) -> Tensor:
    """The part of `vector` that is tangent at `x`: projection, and transport between points."""
    return vector - total(vector * x) / total(x * x) * x


def rotate(x: Tensor, direction: Tensor, angle: float) -> tuple[Tensor, Tensor]:
    """Follow a great circle from `x` along a tangent: the point reached, and d(point)/d(angle)."""
    unit = direction * (norm(x) / norm(direction))
    cos, sin = math.cos(angle), math.sin(angle)
    return cos * x + sin * unit, cos * unit - sin * x


def residual(x: Tensor, gradient: Tensor) -> float:
    """The paper's r = |tangent gradient|^2 / |gradient|^2; 0 where the gradient vanishes."""
    whole = dot(gradient, gradient)
    along = tangent(x, gradient)
    return dot(along, along) / whole if whole > 0 else 0.0
