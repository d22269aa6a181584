"""The geometry of the sphere |x| = radius, on flat vectors, which processes may divide.

It has tangents and great circles, and the two tests of an optimum: the `residual` of a cost's
gradient, and its `lowest_curvature`, from products with its Hessian.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmix.processes.vectors import combined, dot, dots, norm, total
from torchmix.support import machine

Map = Callable[[Tensor], Tensor]
FLAT = 1e-3  # a curvature too small to have a sign
_FEWEST, _MOST = 12, 400  # products
_WIDEST, _KEPT = 80, 20  # vectors in the search space: at most, and when it is restarted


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


class Curvature(NamedTuple):
    """An eigenvalue lies within `error` of `value`, and the lowest is no higher than `value`."""

    value: float
    error: float
    direction: Tensor
    products: int


def _beyond(rows: Tensor, vector: Tensor) -> Tensor:
    """The part of `vector` normal to the orthonormal `rows`: a unit row, or no row."""
    size = norm(vector)
    for _ in range(2):
        vector = vector - combined(dots([rows], vector), [rows])
    left = norm(vector)
    return (vector / left)[None] if left > 100 * torch.finfo(rows.dtype).eps * size else rows[:0]


def lowest_curvature(
    product: Map,
    x: Tensor,
    gradient: Tensor,
    starts: Sequence[Tensor],
    *,
    scale: float | None = None,
    symmetries: Sequence[Tensor] = (),
    precondition: Map = lambda vector: vector,
    accuracy: float = 0.03,
) -> Curvature:
    """The lowest curvature at `x`, by Davidson's method; unpreconditioned, it is Lanczos's.

    On the sphere the Hessian is the tangent part of `product`, less the Lagrange multiplier.

    Args:
        starts: first guesses. One must be random.
        scale: the unit of curvature; by default the size of the multiplier.
        symmetries: directions to leave out.
        precondition: something like the inverse of the Hessian.
        accuracy: the relative `error` to reach. That of the value is about its square.
    """
    multiplier = dot(x, gradient) / dot(x, x)
    scale, fixed = scale or abs(multiplier) or 1.0, x[None] / norm(x)
    for direction in symmetries:
        fixed = torch.cat([fixed, _beyond(fixed, direction)])
    basis, images, matrix = fixed[:0], fixed[:0], torch.zeros(0, 0, dtype=torch.float64)
    found, guesses = Curvature(0.0, 0.0, torch.zeros_like(x), 0), list(starts)
    while guesses and found.products < _MOST:
        if not len(new := _beyond(torch.cat([fixed, basis]), guesses.pop(0))):
            continue
        image = (product(new[0]) - multiplier * new[0]) / scale
        image = image - combined(dots([fixed], image), [fixed])
        basis, images = torch.cat([basis, new]), torch.cat([images, image[None]])
        matrix = torch.nn.functional.pad(matrix, (0, 1, 0, 1))
        matrix[-1] = dots([basis], image).cpu()
        with machine.threads(1):
            values, vectors = torch.linalg.eigh(matrix)  # it reads the lower triangle
        value, direction = float(values[0]), combined(vectors[:, 0], [basis])
        remainder = combined(vectors[:, 0], [images]) - value * direction
        found = Curvature(value, norm(remainder), direction, found.products + 1)
        if found.products >= _FEWEST and found.error <= max(accuracy * abs(value), FLAT):
            break
        if len(basis) >= _WIDEST:
            basis, images = (combined(vectors[:, :_KEPT].T, [rows]) for rows in (basis, images))
            matrix = torch.diag(values[:_KEPT])
        if not guesses:
            guesses = [precondition(remainder)]
    return found
