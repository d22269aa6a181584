"""Second-order differences on a staggered mesh, and the transforms that diagonalise them.

u, rho and pressure sit at the `ny` cell centres, and v on the faces. Arrays have y on axis -2. A
face array holds the lower face of each cell, so its first row is the wall, where v = 0; rolling it
brings that zero round to the upper wall.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmix.grid.interpolation import apply_in_y


class Transform(NamedTuple):
    """Orthonormal eigenvectors of -d2/dy2, in rows, and their eigenvalues, in a column."""

    vectors: Tensor
    values: Tensor

    def multiply(self, factor: Tensor, field: Tensor) -> Tensor:
        """Apply the function of the operator whose eigenvalues are `factor`."""
        return apply_in_y(self.vectors.T, factor * apply_in_y(self.vectors, field))


class Mesh:
    def __init__(self, ny: int, cast: Callable[[Tensor], Tensor]) -> None:
        self.dy = 2 / ny
        j = torch.arange(ny, dtype=torch.float64)
        self.faces, self.centres = j * self.dy - 1, (j + 0.5) * self.dy - 1

        def transform(wave: Callable[[Tensor], Tensor], n: Tensor, at: Tensor) -> Transform:
            vectors = wave(n[:, None] * (at + 1) * math.pi / 2)
            vectors /= vectors.norm(dim=1, keepdim=True)
            values = (2 / self.dy * torch.sin(n * math.pi / (2 * ny))) ** 2
            return Transform(cast(vectors), cast(values[:, None]))

        self.no_flux = transform(torch.cos, j, self.centres)  # rho and pressure
        self.no_slip = transform(torch.sin, j + 1, self.centres)  # u
        self.no_flow = transform(torch.sin, j[1:], self.faces)  # v and the streamfunction
        self._interior = cast((j > 0).double()[:, None])

    def to_faces(self, centred: Tensor) -> Tensor:
        """Averages on the interior faces; zero on the wall."""
        return (centred + centred.roll(1, -2)) * (self._interior / 2)

    def slope_on_faces(self, centred: Tensor) -> Tensor:
        """d/dy on the interior faces; zero on the wall."""
        return (centred - centred.roll(1, -2)) * (self._interior / self.dy)

    def to_centres(self, faced: Tensor) -> Tensor:
        return (faced.roll(-1, -2) + faced) / 2

    def slope_at_centres(self, faced: Tensor) -> Tensor:
        return (faced.roll(-1, -2) - faced) / self.dy
