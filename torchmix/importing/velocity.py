"""A velocity field as plain samples."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchmix.grid.interpolation import interpolate
from torchmix.grid.lattice import Lattice
from torchmix.processes import exchange, team
from torchmix.support import isolation
from torchmix.support.display import brief_repr


@isolation.eager_members
@dataclass(frozen=True)
class Velocity:
    """`u` and `v`, of shape (len(y), len(x)), at ascending `y` and uniform x in [0, lx).

    In 3D there is `w` too, and the shape is (len(z), len(y), len(x)), at uniform z in [0, lz).
    `rho` is the density that a file holds beside them, at the same points. `scalars` names every
    scalar field of that file. `rho_remarks` are warnings for whoever uses `rho`, with the file as
    their subject: its holes, its conversion, or why a scalar is not used.
    If there are `planes`, a team has divided those along z. Each process then has only its own,
    and its own modes of the `lattice`; and all must ask together for a spectrum or the energy.
    """

    lx: float
    y: Tensor
    u: Tensor
    v: Tensor
    w: Tensor | None = None
    lz: float | None = None
    rho: Tensor | None = None
    rho_remarks: tuple[str, ...] = ()
    planes: int | None = None
    scalars: tuple[str, ...] = ()

    __repr__ = brief_repr

    @property
    def _parts(self) -> list[Tensor]:
        return [self.u, self.v, *(() if self.w is None else (self.w,))]

    @property
    def components(self) -> Tensor:
        return torch.stack(self._parts)

    @property
    def lattice(self) -> Lattice:
        lattice = Lattice.of(self.u, (self.lx, self.lz))
        if not self.planes:
            return lattice
        return replace(
            lattice, counts=(lattice.counts[0], (self.planes + 1) // 2), share=team.share()
        )

    @property
    def x(self) -> Tensor:
        return self.lattice.axes((self.u.shape[-1], 1))[0]

    @property
    def z(self) -> Tensor | None:
        return self.lattice.axes((1, self.planes or len(self.u)))[1] if self.lz else None

    @property
    def energy(self) -> float:
        """The mean of the squared components over 2, by the trapezoidal rule."""
        rows = sum((part.square().mean(-1) for part in self._parts), torch.zeros(()))
        planes = torch.trapezoid(rows, self.y)
        return float(team.mean(planes) if self.planes else planes.mean()) / 4

    def spectrum(self, part: Tensor) -> Tensor:
        """Of `u`, `v`, `w` or `rho`, on `lattice`."""
        if self.planes:
            part = exchange.to_columns(part.mT, self.planes).mT  # every plane, and its own rows
        return self.lattice.spectrum(part, len(self.y))

    def spectra(self) -> Tensor:
        """Those of the components."""
        return torch.stack(list(map(self.spectrum, self._parts)))

    def profile(self, y: Tensor) -> Tensor:
        """The field as a `Profile` on `lattice`, in a batch of one."""
        return interpolate(self.spectra(), self.y, y)[:, None]

    def divided(self) -> "Velocity":
        """This process's part of it, if it is in a team and the field is worth dividing."""
        if self.planes or self.w is None or not 1 < team.size() <= min(self.u.shape[:2]):
            return self
        own = exchange.own(len(self.u))
        parts = {name: getattr(self, name) for name in (*"uvw", "rho")}
        parts = {name: x[own].clone() for name, x in parts.items() if x is not None}
        return replace(self, planes=len(self.u), **parts)
