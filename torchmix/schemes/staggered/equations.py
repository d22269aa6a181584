"""The paper's direct and adjoint equations, by second-order differences on a staggered mesh.

u, rho and pressure sit at the `ny` cell centres, and v on the faces. Fields are complex,
(u, v, rho) x batch x y x mode. A face array holds the lower face of each cell, so its first row is
the wall, where v = 0; rolling it brings that zero round to the upper wall.

The adjoint is the continuous one, discretised like the direct equations, and not the transpose of
their discretisation.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmix.grid.interpolation import apply_in_y, to_samples
from torchmix.grid.lattice import dealiased_points


class Transform(NamedTuple):
    """A discrete sine or cosine transform in y, which diagonalises the second difference.

    Attributes:
        vectors: the orthonormal eigenvectors of -d2/dy2, one in each row.
        values: their eigenvalues, as a column.
    """

    vectors: Tensor
    values: Tensor

    def multiply(self, factor: Tensor, field: Tensor) -> Tensor:
        """Transform `field` (..., y, mode), multiply it by `factor`, and transform it back."""
        return apply_in_y(self.vectors.T, factor * apply_in_y(self.vectors, field))


class Mesh:
    """A uniform staggered mesh of `ny` cells in y: its differences, averages and transforms.

    Fields have y on their last axis but one. An array on the faces holds each cell's lower face.
    """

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
        """Average a field from the cell centres to the interior faces; it is zero on the wall."""
        return (centred + centred.roll(1, -2)) * (self._interior / 2)

    def slope_on_faces(self, centred: Tensor) -> Tensor:
        """The difference d/dy of a cell-centred field on the interior faces; zero on the wall."""
        return (centred - centred.roll(1, -2)) * (self._interior / self.dy)

    def to_centres(self, faced: Tensor) -> Tensor:
        """Average a field that vanishes at the walls from the faces to the cell centres."""
        return (faced.roll(-1, -2) + faced) / 2

    def slope_at_centres(self, faced: Tensor) -> Tensor:
        """The difference d/dy at the cell centres of a face field that vanishes at the walls."""
        return (faced.roll(-1, -2) - faced) / self.dy


class Equations:
    """Advection, buoyancy and pressure on the staggered mesh, with their continuous adjoint.

    Fields are complex, of shape (3, batch, y, mode) for (u, v, rho). A `base_flow` is a column of U
    at the cell centres, less the speed of the frame. `k` has the modes' wavenumbers.
    """

    def __init__(self, mesh: Mesh, k: Tensor) -> None:
        self.mesh, self.k, self._ik = mesh, k, 1j * k
        self._points = dealiased_points(len(k))
        poisson = mesh.no_flux.values + k**2
        self._inverse_laplacian = torch.where(poisson > 0, -1 / poisson, 0)

    def divergence(self, fields: Tensor) -> Tensor:
        return self._ik * fields[0] + self.mesh.slope_at_centres(fields[1])

    def project(self, fields: Tensor) -> Tensor:
        """Make the velocity divergence-free in place, by Chorin's projection.

        It subtracts grad p, with dp/dy = 0 at the walls.
        """
        pressure = self.mesh.no_flux.multiply(self._inverse_laplacian, self.divergence(fields))
        fields[0] -= self._ik * pressure
        fields[1] -= self.mesh.slope_on_faces(pressure)
        return fields

    def _spectra(self, *products: Tensor) -> Tensor:
        return torch.fft.rfft(torch.stack(products), norm="forward")[..., : len(self.k)]

    def tendency(self, fields: Tensor, ri: float, base_flow: Tensor) -> Tensor:
        """The time derivative of (u, v, rho) from advection and buoyancy, made divergence-free.

        Advection is in flux form. These are the paper's equations 2.4 and 2.5, without diffusion.
        """
        mesh, dx = self.mesh, self._ik
        u, v, rho = to_samples(fields, self._points)
        u = u + base_flow
        uu, uv, vv, u_rho, v_rho = self._spectra(
            u * u, mesh.to_faces(u) * v, mesh.to_centres(v) ** 2, u * rho, v * mesh.to_faces(rho)
        )
        on_u = dx * uu + mesh.slope_at_centres(uv)
        on_v = dx * uv + mesh.slope_on_faces(vv) + ri * mesh.to_faces(fields[2])
        on_rho = dx * u_rho + mesh.slope_at_centres(v_rho)
        return self.project(torch.stack([on_u, on_v, on_rho]).neg_())

    def on_base_flow(self, adjoint: Tensor, direct: Tensor) -> Tensor:
        """The rate at which dJ/dU accumulates at each cell centre, summed over the batch.

        It is the mean along x of d(u~ v)/dy - u~ . du/dx - rho~ drho/dx, where a tilde marks the
        `adjoint` fields. `direct` comes from `direct_on_grid`.
        """
        mesh, (_, v, _, du_dx, dv_dx, drho_dx) = self.mesh, direct
        au, av, arho = to_samples(adjoint, self._points)
        carried = au * du_dx + mesh.to_centres(av * dv_dx) + arho * drho_dx
        return (mesh.slope_at_centres(mesh.to_faces(au) * v) - carried).mean(2).sum(0)

    def direct_on_grid(self, fields: Tensor, base_flow: Tensor) -> Tensor:
        """Sample what the adjoint needs of the flow: u + U, v, rho, and d/dx of u, v and rho."""
        grid = to_samples(torch.cat([fields, self._ik * fields]), self._points)
        grid[0] += base_flow
        return grid

    def adjoint_tendency(self, adjoint: Tensor, direct: Tensor, ri: float) -> Tensor:
        """The derivative of the `adjoint` fields in backward time, without diffusion.

        With a tilde on adjoint fields, that of u~ is the divergence-free part of (u + U) . grad u~
        - u~_j grad (u + U)_j - rho~ grad rho, and that of rho~ is (u + U) . grad rho~ - Ri v~.
        `direct` comes from `direct_on_grid`.
        """
        mesh, dx = self.mesh, self._ik
        u, v, rho, du_dx, dv_dx, drho_dx = direct
        au, av, arho = to_samples(adjoint, self._points)
        au_faces, av_centres, arho_faces = (
            mesh.to_faces(au),
            mesh.to_centres(av),
            mesh.to_faces(arho),
        )
        # u~_j grad (u + U)_j + rho~ grad rho
        source_x = au * du_dx + mesh.to_centres(av * dv_dx) + arho * drho_dx
        source_y = (
            au_faces * mesh.slope_on_faces(u)
            + mesh.to_faces(av_centres * mesh.slope_at_centres(v))
            + arho_faces * mesh.slope_on_faces(rho)
        )
        # (u + U) . grad of each adjoint field, in flux form, with the sources in the y terms
        along = self._spectra(u * au, mesh.to_faces(u) * av, u * arho)
        across = self._spectra(
            mesh.slope_at_centres(v * au_faces) - source_x,
            mesh.slope_on_faces(mesh.to_centres(v) * av_centres) - source_y,
            mesh.slope_at_centres(v * arho_faces),
        )
        rate = dx * along + across
        rate[2] -= ri * mesh.to_centres(adjoint[1])
        return self.project(rate)
