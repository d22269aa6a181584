"""The geometry of the sphere |x| = radius: tangents, great circles, and tests of an optimum.

`residual` tests the gradient of a cost, and `lowest_curvature` its Hessian. Vectors are flat, and
under torchrun each process may hold only a part of each.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmix.processes.vectors import combined, dot, dots, norm, total
from torchmix.support import machine

Map = Callable[[Tensor], Tensor]
FLAT = 1e-3  # a scaled curvature smaller than this counts as zero
_FEWEST, _MOST = 12, 400  # Hessian-vector products in `lowest_curvature`
_WIDEST, _KEPT = 80, 20  # vectors in Davidson's subspace: at most, and after a restart


def tangent(x: Tensor, vector: Tensor) -> Tensor:
    """Project `vector` on the plane that is tangent to the sphere at `x`."""
    return vector - total(vector * x) / total(x * x) * x


def rotate(x: Tensor, direction: Tensor, angle: float) -> tuple[Tensor, Tensor]:
    """Follow a great circle from `x`, along the tangent `direction`, by `angle` radians.

    Returns the point reached, and d(point)/d(angle) there.
    """
    unit = direction * (norm(x) / norm(direction))
    cos, sin = math.cos(angle), math.sin(angle)
    return cos * x + sin * unit, cos * unit - sin * x


def residual(x: Tensor, gradient: Tensor) -> float:
    """The measure of convergence r = |gradient along the sphere|^2 / |gradient|^2 at `x`.

    It is 0 if the gradient vanishes.
    """
    whole = dot(gradient, gradient)
    along = tangent(x, gradient)
    return dot(along, along) / whole if whole > 0 else 0.0


class Curvature(NamedTuple):
    """An estimate of the lowest eigenvalue of a cost's Hessian on the sphere.

    Attributes:
        value: The estimate. The lowest eigenvalue is no higher than this.
        error: Some eigenvalue lies within this distance of `value`.
        direction: The estimated eigenvector, a unit tangent.
        products: The number of Hessian-vector products that were used.
    """

    value: float
    error: float
    direction: Tensor
    products: int


def _orthogonalised(rows: Tensor, vector: Tensor) -> Tensor:
    """Orthogonalise `vector` against the orthonormal `rows`, and normalise it.

    The result has shape (1, n), or (0, n) if only round-off remains.
    """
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
    """Estimate the lowest eigenvalue of a cost's Hessian on the sphere, by Davidson's method.

    A negative value at a stationary point shows a saddle. On the sphere the Hessian is the tangent
    part of the ordinary one, less the Lagrange multiplier of the constraint. Without a
    preconditioner the method is Lanczos's.

    Args:
        product: Multiplies a vector by the ordinary Hessian at `x`.
        x: The point on the sphere.
        gradient: The whole gradient of the cost at `x`.
        starts: First guesses of the eigenvector. One must be random.
        scale: The unit of the result; by default the size of the Lagrange multiplier.
        symmetries: Directions to leave out, such as shifts that do not change the cost.
        precondition: Multiplies a vector by an approximate inverse of the Hessian.
        accuracy: The relative `error` to reach. The value's own error is about its square.
    """
    multiplier = dot(x, gradient) / dot(x, x)
    scale, fixed = scale or abs(multiplier) or 1.0, x[None] / norm(x)
    for direction in symmetries:
        fixed = torch.cat([fixed, _orthogonalised(fixed, direction)])
    basis, images, matrix = fixed[:0], fixed[:0], torch.zeros(0, 0, dtype=torch.float64)
    found, guesses = Curvature(0.0, 0.0, torch.zeros_like(x), 0), list(starts)
    while guesses and found.products < _MOST:
        if not len(new := _orthogonalised(torch.cat([fixed, basis]), guesses.pop(0))):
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
