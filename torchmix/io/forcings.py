"""Forcings in files."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchmix.io.arrays import _write_npz
from torchmix.io.importing import Source
from torchmix.physics import Physics
from torchmix.support.lattice import Lattice

FILE = "forcing.npz"


@dataclass(frozen=True)
class Signal:
    """`spectra` (component, t, y, mode) on `lattice`. t ascends from 0, and y ascends.

    Walls have the one component u, at y = -1 and 1. A force has fx, fy and, in 3D, fz.
    """

    t: Tensor
    y: Tensor
    spectra: Tensor
    lattice: Lattice


def write(path: Path, signal: Signal, names: tuple[str, ...]) -> None:
    points = signal.lattice.points(2, 8)
    values, (x, z) = signal.lattice.samples(signal.spectra, points), signal.lattice.axes(points)
    if names == ("u",):
        arrays = {"u_bottom": values[0, ..., 0, :], "u_top": values[0, ..., 1, :]}
    else:
        arrays = {"y": signal.y, **dict(zip(names, values, strict=False))}
    arrays |= {"t": signal.t, "x": x} | ({"z": z} if signal.lattice.spanwise else {})
    _write_npz(path, **{name: array.numpy() for name, array in arrays.items()})


def held(source: Source) -> str:
    """Which control a file or run folder holds: "initial", "wall" or "force"."""
    path = Path(str(source.init))
    path = path / FILE if path.is_dir() else path
    if path.name != FILE or not path.exists():
        return "initial"
    return "wall" if "u_top" in np.load(path) else "force"


def read(source: Source, physics: Physics, names: tuple[str, ...]) -> Signal:
    path = Path(str(source.init))
    file = {
        k: torch.from_numpy(v) for k, v in np.load(path / FILE if path.is_dir() else path).items()
    }
    if names == ("u",):
        y, values = (
            torch.tensor([-1.0, 1.0]).double(),
            torch.stack([file["u_bottom"], file["u_top"]], -2)[None],
        )
    else:
        y, values = file["y"], torch.stack([file[name] for name in names if name in file])
    lattice = Lattice.of(values, (physics.lx, physics.lz))
    return Signal(file["t"], y, lattice.spectrum(values), lattice)
