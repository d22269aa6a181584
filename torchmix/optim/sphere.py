"""The geometry of the sphere |x| = radius, on flat vectors."""

import math

from torch import Tensor


def dot(a: Tensor, b: Tensor) -> float:
    # Unlike sum and dot, cumsum adds in one order however many threads there are.
    return float((a * b).cumsum(0)[-1])


def norm(a: Tensor) -> float:
    return dot(a, a) ** 0.5


def tangent(x: Tensor, vectors: Tensor) -> Tensor:
    """The part of each vector that is tangent at `x`: projection, and transport between points."""
    return vectors - (vectors * x).cumsum(-1)[..., -1:] / dot(x, x) * x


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
