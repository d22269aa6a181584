"""Fields on a uniform grid, for pictures and export."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmix.processes import team
from torchmix.schemes.base import Scheme
from torchmix.support import isolation
from torchmix.support.display import brief_repr

FIELDS = ("vorticity", "u", "v", "rho", "w")
PICTURE_POINTS = 250_000
Slab = tuple[str, Any, NDArray[np.float32]]  # a field's name, an index, and the values there


@dataclass(frozen=True)
class Snapshots:
    """`fields[name]` has shape (len(t), len(y), len(x)), in the frame of the walls.

    In 3D the shape is (len(t), len(z), len(y), len(x)), and x and z span one repeat of the field.
    """

    t: NDArray[np.float64]
    x: NDArray[np.float64]
    y: NDArray[np.float64]
    fields: dict[str, NDArray[np.float32]]
    z: NDArray[np.float64] | None = None

    __repr__ = brief_repr

    @classmethod
    def joined(cls, parts: "list[Snapshots]") -> "Snapshots":
        fields = {name: np.concatenate([p.fields[name] for p in parts]) for name in parts[0].fields}
        return replace(parts[0], t=np.concatenate([part.t for part in parts]), fields=fields)

    def every(self, stride: int) -> "Snapshots":
        fields = {name: values[::stride] for name, values in self.fields.items()}
        return replace(self, t=self.t[::stride], fields=fields)

    @property
    def cell(self) -> tuple[float, float]:
        """The lengths that x and z span."""
        return len(self.x) * self.x[1], 0.0 if self.z is None else len(self.z) * self.z[1]

    def side(self, lx: float) -> "Snapshots":
        """The plane z = 0, along the whole channel."""
        if self.z is None:
            return self
        repeats = round(lx / self.cell[0])
        fields = {name: np.tile(values[:, 0], repeats) for name, values in self.fields.items()}
        return Snapshots(self.t, np.arange(repeats * len(self.x)) * self.x[1], self.y, fields)


@dataclass(frozen=True)
class Picture:
    """A signed field on (another axis, x), by which a control is shown. In 3D it is at z = 0."""

    values: NDArray[np.float32]
    name: str = "vorticity"
    title: str = r"vorticity $\omega$ at $t=0$"
    axis: tuple[str, float, float] = ("y", -1, 1)
    beside: "Picture | None" = None  # its other part

    __repr__ = brief_repr

    @property
    def parts(self) -> "list[Picture]":
        return [self, *(self.beside.parts if self.beside else ())]


def _collected(planes: Tensor) -> Tensor:
    if team.size() == 1:
        return planes
    parts = list(team.to_leader(planes))
    return torch.cat(parts, 1) if parts else planes.new_zeros(len(planes), 1, *planes.shape[2:])


@isolation.eager_members
class Camera:
    """With `most_points`, it thins its grid alike along each axis, and drops finer modes.

    In a team only the first process gets the fields. The others get one blank plane.
    """

    def __init__(
        self, scheme: Scheme, most_points: float = math.inf, names: Sequence[str] = FIELDS
    ) -> None:
        self._scheme, lattice = scheme, scheme.lattice
        self._names = [name for name in FIELDS[: 4 + lattice.spanwise] if name in names]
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
        self.bytes = 4 * len(self._names) * along * across * len(self._y)  # of a frame

    def _spectra(self, state: Tensor) -> list[Tensor]:
        spectra = [self._scheme.vorticity(state, self._y), *self._scheme.spectra(state, self._y)]
        return [spectra[FIELDS.index(name)] for name in self._names]

    def _planes(self, t: float, spectra: Tensor) -> Tensor:
        """Those that this process has."""
        at_rest = self._lattice.take(self._scheme.at_rest(spectra, t).cpu(), self._scheme.lattice)
        return self._lattice.planes(at_rest, self._points).float()

    def blank(self, times: Sequence[float]) -> Snapshots:
        """Its points at these times, with no fields."""
        x, z = (axis.numpy() for axis in self._lattice.axes(self._points))
        return Snapshots(
            np.array(times), x, self._y.numpy(), {}, z if self._lattice.spanwise else None
        )

    def take(self, frames: Iterable[tuple[float, Tensor]], member: int = 0) -> Snapshots:
        """Sample one member of each (t, state)."""
        times, samples, axis = [], [], self._scheme.batch_axis
        for t, state in frames:
            spectra = torch.cat(self._spectra(state.narrow(axis, member, 1)))
            samples.append(_collected(self._planes(t, spectra)))
            times.append(t)
        fields = dict(zip(self._names, torch.stack(samples, 1).numpy(), strict=True))
        return replace(self.blank(times), fields=fields)

    def slabs(self, frames: Iterable[tuple[float, Tensor]]) -> Iterator[Slab]:
        """The fields of `take`, one process's planes of one field and frame at a time."""
        for n, (t, state) in enumerate(frames):
            for name, spectrum in zip(self._names, self._spectra(state), strict=True):
                first = 0
                for part in team.to_leader(self._planes(t, spectrum)[0]):
                    yield name, (n, slice(first, first := first + len(part))), part.numpy()
