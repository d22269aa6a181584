"""Advection and buoyancy in weak form, beside their adjoint. docs/adjoint.md derives both.

With u the total velocity in the moving frame, test fields (u~, v~, rho~) and <.> the volume mean,

    <test . tendency> = < du~/dx (uu - vv) + (du~/dy + dv~/dx) uv - Ri v~ rho
                          + drho~/dx u rho + drho~/dy v rho >.

`tendency` takes the factors of the test fields in this expression, and `adjoint` takes the factors
of a change in (u, v, rho).

Layouts. A state is (field, parity, batch, mode, re/im, function). Between the transforms in y and
in x an array is (field, parity, y > 0, batch * mode * re/im). On the grid it is (half, field, y,
batch, x), where the second half is the mirror image of y < 0 and holds -u: a streamfunction's
parity is opposite to that of its u, and with this sign one sum and difference serves all fields.
With the half outermost, each of two threads keeps its own half in its own cache.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmix.schemes.fourier import Fourier


@dataclass(frozen=True)
class Operators:
    """The constant matrices of one grid, in the working precision."""

    fourier: Fourier
    k: Tensor  # (mode,)
    stokes: Tensor  # (parity * mode, function, streamfunction)
    stream: Tensor  # (derivative, parity, y, streamfunction)
    density: Tensor  # (derivative, parity, y, function)
    weights: Tensor  # (y, 1): the share of the volume of one grid point


class _Stack:
    """A reusable array of fields between the two transforms, with its views made once."""

    def __init__(self, count: int, operators: Operators, batch: int) -> None:
        rows, modes = len(operators.weights), len(operators.k)
        self.fourier = operators.fourier
        data = operators.k.new_zeros(count, 2, rows, batch * modes * 2)
        self.real = data.unbind()
        self.complex = data.view(data.dtype.to_complex()).unbind()
        self.transposed = data.mT.unbind()
        self._even, self._odd = data.view(count, 2, rows, batch, -1).unbind(1)
        self.padded = self.fourier.buffer(2, count, rows, batch)
        self._upper, self._lower = self.padded[..., : 2 * modes].unbind()

    def unfold(self) -> None:
        """From even and odd parts to the two halves of the channel, in `padded`."""
        torch.add(self._even, self._odd, out=self._upper)
        torch.sub(self._even, self._odd, out=self._lower)

    def fold(self, fields: Tensor) -> None:
        """From the grid to the parts that even and odd test functions see.

        Holding -u in the lower half gives every product there the sign opposite to its test
        function's, so the even part is the difference.
        """
        upper, lower = self.fourier.analyse(fields).unbind()
        torch.add(upper, lower, out=self._odd)
        torch.sub(upper, lower, out=self._even)


class Equations:
    """The explicit terms for a batch of flows. It owns its work arrays: use it from one thread."""

    def __init__(self, operators: Operators, batch: int, ri: float, base_flow: Tensor) -> None:
        lower, upper = base_flow.chunk(2)
        self._base_flow = torch.stack([upper, -lower.flip(0)])[..., None]  # signed as u is
        self.operators, self.batch, self.ri = operators, batch, ri
        self.fourier = operators.fourier
        self._modes, self._half = len(operators.k), operators.density.shape[-1]
        self._ik = 1j * operators.k.repeat(batch)
        self._minus_ik = -self._ik
        self._k2 = operators.k.square().repeat_interleave(2).repeat(batch)
        self._stream, self._density = operators.stream.unbind(), operators.density.unbind()
        self._stream_test = (operators.stream * operators.weights).unbind()
        self._density_test = (operators.density * operators.weights).unbind()
        self._stokes_transposed = operators.stokes.mT
        # `fold` sums over x and over both halves; a term that skips the grid needs that factor.
        self._buoyancy = 2 * self.fourier.points * ri

        self._fields, self._fluxes = _Stack(3, operators, batch), _Stack(4, operators, batch)
        self._scratch = _Stack(1, operators, batch)
        self._mean_u = self._fields.padded[:, 0, ..., 0]
        shape = len(operators.weights), batch, self.fourier.points
        self._products, self._sources = (operators.k.new_empty(2, n, *shape) for n in (4, 3))
        self._product_rows, self._source_rows = self._products.unbind(1), self._sources.unbind(1)
        self._times_u = self._products[:, :3]

    def tendency(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """d(state)/dt without diffusion, and the grid fields (u, v, rho) that `adjoint` needs."""
        fields, fluxes, scratch = self._fields, self._fluxes, self._scratch
        psi, density = self._expand(state)
        torch.bmm(self._stream[1], psi, out=fields.real[0])  # u = dpsi/dy
        torch.bmm(self._stream[0], psi, out=fields.real[1])  # v = -dpsi/dx
        fields.complex[1].mul_(self._minus_ik)
        torch.bmm(self._density[0], density, out=fields.real[2])
        fields.unfold()
        self._mean_u.add_(self._base_flow)
        grid = self.fourier.synthesise(fields.padded)

        u, v, rho = grid.unbind(1)
        torch.mul(grid, u[:, None], out=self._times_u)  # uu, uv, u rho
        self._product_rows[0].addcmul_(v, v, value=-1)
        torch.mul(v, rho, out=self._product_rows[3])
        fluxes.fold(self._products)

        normal, shear, along, across = fluxes.transposed
        fluxes.complex[0].mul_(self._minus_ik)  # du~/dx (uu - vv)
        force = torch.bmm(normal, self._stream_test[1])
        force.baddbmm_(shear, self._stream_test[2])  # du~/dy uv
        torch.mul(fluxes.real[1], self._k2, out=scratch.real[0])  # dv~/dx uv
        scratch.complex[0].addcmul_(
            fields.complex[2], self._ik, value=-self._buoyancy
        )  # -Ri v~ rho
        force.baddbmm_(scratch.transposed[0], self._stream_test[0])
        rate, density_rate = self._contract(force, state)
        fluxes.complex[2].mul_(self._minus_ik)  # drho~/dx u rho
        torch.bmm(along, self._density_test[0], out=density_rate)
        density_rate.baddbmm_(across, self._density_test[1])  # drho~/dy v rho
        return rate, grid

    def adjoint(self, costate: Tensor, grid: Tensor, on_base_flow: Tensor | None) -> Tensor:
        """The transpose of `tendency`, linearised about `grid`, applied to `costate`."""
        forces, strains, scratch = self._fields, self._fluxes, self._scratch
        psi, density = self._expand(costate)
        torch.bmm(self._stream[1], psi, out=strains.real[0])  # du~/dx
        strains.complex[0].mul_(self._ik)
        torch.bmm(self._stream[2], psi, out=strains.real[1])  # du~/dy + dv~/dx
        torch.bmm(self._stream[0], psi, out=scratch.real[0])
        strains.real[1].addcmul_(scratch.real[0], self._k2)
        torch.bmm(self._density[0], density, out=strains.real[2])  # drho~/dx
        strains.complex[2].mul_(self._ik)
        torch.bmm(self._density[1], density, out=strains.real[3])  # drho~/dy
        strains.unfold()
        gradients = self.fourier.synthesise(strains.padded)

        u, v, rho = grid.unbind(1)
        normal, shear, along, across = gradients.unbind(1)
        on_u, on_v, on_rho = self._source_rows
        torch.mul(v, shear, out=on_u).addcmul_(u, normal, value=2).addcmul_(rho, along)
        torch.mul(u, shear, out=on_v).addcmul_(v, normal, value=-2).addcmul_(rho, across)
        torch.mul(u, along, out=on_rho).addcmul_(v, across)
        if on_base_flow is not None:
            upper, lower = on_u.sum((2, 3)) * self.operators.weights[:, 0]
            on_base_flow += torch.cat([lower.flip(0), upper])
        forces.fold(self._sources)

        force = torch.bmm(forces.transposed[0], self._stream_test[1])
        forces.complex[1].mul_(self._ik)
        force.baddbmm_(forces.transposed[1], self._stream_test[0])
        rate, density_rate = self._contract(force, costate)
        forces.complex[2].addcmul_(scratch.complex[0], self._ik, value=self._buoyancy)  # -Ri v~
        torch.bmm(forces.transposed[2], self._density_test[0], out=density_rate)
        return rate

    def buoyancy_work(self, costate: Tensor, state: Tensor) -> Tensor:
        """<costate . d(tendency)/dRi> = -<v~ rho>, summed over the batch."""
        complex_ = state.dtype.to_complex()
        v = (self._stream_test[0] @ self._expand(costate)[0]).view(complex_) * self._minus_ik
        rho = (self._density[0] @ self._expand(state)[1]).view(complex_)
        return -4 * self.fourier.points * (v * rho.conj()).real.sum()

    def _expand(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """Streamfunction and density, each (parity, function, batch * mode * re/im)."""
        velocity, density = state.unbind()
        rows = velocity.transpose(1, 2).reshape(2 * self._modes, -1, self._half)
        psi = torch.bmm(rows, self.operators.stokes).view(2, self._modes, self.batch, -1)
        psi = psi.transpose(1, 2).reshape(2, -1, self._half + 1)
        return psi.mT, density.reshape(2, -1, self._half).mT

    def _contract(self, force: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
        """A new state with `force` projected on the Stokes functions, and its unset density."""
        rate = torch.empty_like(like, memory_format=torch.contiguous_format)
        velocity, density = rate.unbind()
        rows = force.view(2, self.batch, self._modes, -1).transpose(1, 2)
        rows = rows.reshape(2 * self._modes, -1, self._half + 1)
        if self.batch == 1:  # then the order by mode is already the state's
            torch.bmm(rows, self._stokes_transposed, out=velocity.view(-1, 2, self._half))
        else:
            projected = torch.bmm(rows, self._stokes_transposed)
            velocity.copy_(projected.view(2, self._modes, self.batch, 2, -1).transpose(1, 2))
        return rate, density.view(2, -1, self._half)
