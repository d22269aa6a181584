"""A velocity field as plain samples."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmix.grid.interpolation import interpolate
from torchmix.grid.lattice import Lattice


@dataclass(frozen=True)
class Velocity:
    """`u` and `v`, of shape (len(y), len(x)), at ascending `y` and uniform x in [0, lx).

    In 3D there is `w` too, and the shape is (len(z), len(y), len(x)), at uniform z in [0, lz).
    `rho` is the density that a file holds beside them, at the same points and in its own units.
    `rho_remarks` is for whoever uses it to warn of: its holes, or why it could not be read.
    A process of a team that is about to write it has only its own of the `planes` along z.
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

    @property
    def components(self) -> Tensor:
        return torch.stack([self.u, self.v, *(() if self.w is None else (self.w,))])

    @property
    def lattice(self) -> Lattice:
        return Lattice.of(self.u, (self.lx, self.lz))

    @property
    def x(self) -> Tensor:
        return self.lattice.axes((self.u.shape[-1], 1))[0]

    @property
    def z(self) -> Tensor | None:
        return self.lattice.axes((1, self.planes or len(self.u)))[1] if self.lz else None

    @property
    def energy(self) -> float:
        """The mean of the squared components over 2, by the trapezoidal rule."""
        rows = self.components.square().sum(0).mean(-1)
        return float(torch.trapezoid(rows, self.y).mean()) / 4

    def profile(self, y: Tensor) -> Tensor:
        """The field as a `Profile` on `lattice`, in a batch of one."""
        return interpolate(self.lattice.spectrum(self.components), self.y, y)[:, None]
