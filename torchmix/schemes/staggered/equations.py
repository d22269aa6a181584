"""The paper's direct and adjoint equations on the staggered mesh, without diffusion.

Fields are complex, (u, v, rho) x batch x y x mode. The adjoint is the continuous one, discretised
like the direct equations, and not the transpose of their discretisation.
"""

import torch
from torch import Tensor

from torchmix.grid.interpolation import to_samples
from torchmix.grid.lattice import dealiased_points
from torchmix.schemes.staggered.mesh import Mesh


class Equations:
    """A `base_flow` is a column of U at the centres, less the speed of the frame."""

    def __init__(self, mesh: Mesh, k: Tensor) -> None:
        self.mesh, self.k, self._ik = mesh, k, 1j * k
        self._points = dealiased_points(len(k))
        poisson = mesh.no_flux.values + k**2
        self._inverse_laplacian = torch.where(poisson > 0, -1 / poisson, 0)

    def divergence(self, fields: Tensor) -> Tensor:
        return self._ik * fields[0] + self.mesh.slope_at_centres(fields[1])

    def project(self, fields: Tensor) -> Tensor:
        """Chorin's projection, in place: subtract grad p, with dp/dy = 0 at the walls."""
        pressure = self.mesh.no_flux.multiply(self._inverse_laplacian, self.divergence(fields))
        fields[0] -= self._ik * pressure
        fields[1] -= self.mesh.slope_on_faces(pressure)
        return fields

    def _spectra(self, *products: Tensor) -> Tensor:
        return torch.fft.rfft(torch.stack(products), norm="forward")[..., : len(self.k)]

    def tendency(self, fields: Tensor, ri: float, base_flow: Tensor) -> Tensor:
        """-N(u) - Ri rho e_y and -(u + U) . grad rho, in flux form (equations 2.4 and 2.5)."""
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
        """The integrand of dJ/dU at each centre: d(u~ v)/dy - u~ . du/dx - rho~ drho/dx."""
        mesh, (_, v, _, du_dx, dv_dx, drho_dx) = self.mesh, direct
        au, av, arho = to_samples(adjoint, self._points)
        carried = au * du_dx + mesh.to_centres(av * dv_dx) + arho * drho_dx
        return (mesh.slope_at_centres(mesh.to_faces(au) * v) - carried).mean(2).sum(0)

    def direct_on_grid(self, fields: Tensor, base_flow: Tensor) -> Tensor:
        """What `adjoint_tendency` needs of the direct flow: u + U, v, rho and their d/dx."""
        grid = to_samples(torch.cat([fields, self._ik * fields]), self._points)
        grid[0] += base_flow
        return grid

    def adjoint_tendency(self, adjoint: Tensor, direct: Tensor, ri: float) -> Tensor:
        """d/d(tau) of u~, -N~(u~) - rho~ grad rho, and of rho~, (u + U) . grad rho~ - Ri v~."""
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
