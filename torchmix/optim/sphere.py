"""The geometry of the sphere |x| = radius, on flat vectors, which a `team` may divide."""

import math

from torch import Tensor

from torchmix.processes.vectors import dot, norm, total  # HANDOVER: others take them from here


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
