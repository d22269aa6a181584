"""Sampling a scheme's states as `Samples`: exactly for files, and on uniform grids for figures."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmix.grid.samples import Samples
from torchmix.processes import team
from torchmix.schemes.base import Scheme
from torchmix.support import isolation
from torchmix.support.display import brief_repr

PICTURE_POINTS = 250_000  # the most grid points in a snapshot that is taken for a figure
_LARGE = 4e6  # Fourier coefficients in an exported field, above which it gets fewer heights
Slab = tuple[str, Any, NDArray[np.float32]]  # a field's name, an index, and the values there
Snapshots = Samples  # the name that released pickles have


def named_spectra(scheme: Scheme, state: Tensor, y: Tensor) -> dict[str, Tensor]:
    """A dict from each field's name to its Fourier coefficients at `y`, (batch, y, mode)."""
    return dict(zip(scheme.model.fields, scheme.spectra(state, y), strict=True))


def exported(scheme: Scheme, spectra: Callable[[Tensor], dict[str, Tensor]]) -> Samples:
    """Sample fields over the whole channel, finely enough that interpolation recovers them.

    `spectra(y)` gives each field by name at any heights, as (y, mode) on the scheme's lattice. The
    heights are Chebyshev points, or for a uniform mesh, uniform ones that include the centres and
    faces of its cells: such a field is not smooth, and no interpolant would find them.
    """
    whole, rows = scheme.lattice.whole, max(257, 4 * scheme.setup.ny + 1)
    rows = rows if rows * whole.size < _LARGE else 2 * scheme.setup.ny + 1
    y = -torch.linspace(0, math.pi, rows, dtype=torch.float64).cos()
    if torch.allclose(gaps := scheme.y.diff(), gaps[0]):
        half_cells = 2 * len(scheme.y)
        y = torch.linspace(
            -1, 1, half_cells * math.ceil((rows - 1) / half_cells) + 1, dtype=y.dtype
        )
    own = whole.shared_as(scheme.lattice)
    on_channel = {name: own.take(part, scheme.lattice) for name, part in spectra(y).items()}
    return Samples.of_spectra(on_channel, own, y)


def of_state(scheme: Scheme, state: Tensor, t: float) -> Samples:
    """Sample the first flow of `state`, at time `t`, for a file: in the frame of the walls."""

    def spectra(y: Tensor) -> dict[str, Tensor]:
        return {
            name: scheme.at_rest(part[0], t).detach().cpu().to(torch.complex128)
            for name, part in named_spectra(scheme, state.detach(), y).items()
        }

    return exported(scheme, spectra)


@dataclass(frozen=True)
class Picture:
    """A signed two-dimensional field by which figures show a control. In 3D it is at z = 0.

    Attributes:
        values: the field on a uniform grid, of shape (vertical axis, x).
        name: the name of the quantity.
        title: the title of its panel, which may hold Matplotlib's math text.
        axis: the label and the two limits of the vertical axis.
        beside: a picture of a second part of the control, such as its density, or None.
    """

    values: NDArray[np.float32]
    name: str = "vorticity"
    title: str = r"vorticity $\omega$ at $t=0$"
    axis: tuple[str, float, float] = ("y", -1, 1)
    beside: "Picture | None" = None

    __repr__ = brief_repr

    @property
    def parts(self) -> "list[Picture]":
        """A list of this picture and all that are drawn beside it, one for each panel."""
        return [self, *(self.beside.parts if self.beside else ())]


def _collected(planes: Tensor) -> Tensor:
    """Join the z-planes (axis 1) of all torchrun processes into whole fields on the first process.

    Every other process gets one plane of zeros.
    """
    if team.size() == 1:
        return planes
    parts = list(team.to_leader(planes))
    return torch.cat(parts, 1) if parts else planes.new_zeros(len(planes), 1, *planes.shape[2:])


@isolation.eager_members
class Camera:
    """Takes snapshots of states on a uniform grid, in the frame of the walls.

    They hold the vorticity and the scheme's fields, or those among `names`. In 3D, x and z span one
    periodic cell. With `most_points`, the grid is thinned alike along each axis, and finer modes
    are cut. Under torchrun only the first process gets the fields; the others get one blank plane.

    Attributes:
        bytes: the size of one snapshot, in float32.
    """

    def __init__(
        self, scheme: Scheme, most_points: float = math.inf, names: Sequence[str] = ()
    ) -> None:
        self._scheme, lattice = scheme, scheme.lattice
        every = "vorticity", *sorted(scheme.model.fields, key="w".__eq__)  # files have w last
        self._names = [name for name in every if name in names or not names]
        lattice = lattice if lattice.spanwise else lattice.whole
        along, across = lattice.points(3, 32) if lattice.spanwise else lattice.points(4, 64)
        half = max(32, 3 * scheme.setup.ny // 4)
        share = min(1, most_points / (along * across * (2 * half + 1))) ** (
            1 / (2 + lattice.spanwise)
        )
        self._points = along, across = (
            max(3, int(share * along)),
            max(1 + lattice.spanwise, int(share * across)),
        )
        counts = min(lattice.counts[0], (along + 1) // 2), min(lattice.counts[1], (across + 1) // 2)
        self._lattice = replace(lattice, counts=counts)
        self._y = torch.linspace(-1, 1, 2 * max(4, int(share * half)) + 1, dtype=torch.float64)
        self.bytes = 4 * len(self._names) * along * across * len(self._y)  # per snapshot

    def _spectra(self, state: Tensor) -> list[Tensor]:
        spectra = named_spectra(self._scheme, state, self._y)
        spectra["vorticity"] = self._scheme.vorticity(state, self._y)
        return [spectra[name] for name in self._names]

    def _planes(self, t: float, spectra: Tensor) -> Tensor:
        """Sample the Fourier coefficients `spectra` on the snapshots' grid, in the walls' frame.

        `t` is their time. Under torchrun the result has only this process's planes of constant z.
        """
        at_rest = self._lattice.take(self._scheme.at_rest(spectra, t).cpu(), self._scheme.lattice)
        return self._lattice.planes(at_rest, self._points).float()

    def blank(self, times: Sequence[float]) -> Samples:
        """`Samples` with the snapshots' coordinates and these `times`, but no fields."""
        lattice = self._lattice.unshared
        return Samples.of_spectra({}, lattice, self._y, times, self._points).as_snapshots()

    def take(self, frames: Iterable[tuple[float, Tensor]], member: int = 0) -> Samples:
        """Snapshots of the flow with batch index `member`, one for each (t, state) in `frames`."""
        times, samples, axis = [], [], self._scheme.batch_axis
        for t, state in frames:
            spectra = torch.cat(self._spectra(state.narrow(axis, member, 1)))
            samples.append(_collected(self._planes(t, spectra)))
            times.append(t)
        fields = dict(zip(self._names, torch.stack(samples, 1).numpy(), strict=True))
        return replace(self.blank(times), fields=fields)

    def slabs(self, frames: Iterable[tuple[float, Tensor]]) -> Iterator[Slab]:
        """Yield snapshots of each (t, state) in pieces, so that no process holds a whole field.

        A piece is (field name, index, values): one process's planes of one field at one time.
        """
        for n, (t, state) in enumerate(frames):
            for name, spectrum in zip(self._names, self._spectra(state), strict=True):
                first = 0
                for part in team.to_leader(self._planes(t, spectrum)[0]):
                    yield name, (n, slice(first, first := first + len(part))), part.numpy()
