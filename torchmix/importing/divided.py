"""Reading a run's own 3D velocity file under torchrun, so that no process holds a whole field.

Each process keeps only its own z planes. Such a file leaves nothing to be inferred. Any other gives
None, and is left to the general reader, which can say what is wrong with it.
"""

import math
from contextlib import suppress
from pathlib import Path
from typing import IO, Any
from zipfile import BadZipFile, ZipFile

import numpy as np
import torch
from torch import Tensor

from torchmix.grid.samples import COMPONENTS, Samples
from torchmix.processes import exchange, team
from torchmix.support.checks import FORMAT_VERSION

_NEEDED, _SCALARS = {"format_version", *"xyz", *COMPONENTS}, ("rho",)
_UNFIT = OSError, KeyError, ValueError, EOFError, BadZipFile


def applies(path: Path) -> bool:
    """Whether the file `path` is to be read in parallel, each process keeping its own z planes.

    It is if several processes run, and it has exactly the array names of a run's 3D .npz.
    """
    if team.size() > 1:
        with suppress(*_UNFIT), ZipFile(path) as archive:
            names = {name.removesuffix(".npy") for name in archive.namelist()}
            return names.difference(_SCALARS) == _NEEDED
    return False


def read(path: Path, lx: float, lz: float | None) -> Samples | None:
    """Read this process's z planes of a run's velocity file for a channel `lx` by `lz`, or None.

    Every process scans the whole file, a plane at a time, so that all agree on whether it fits.
    """
    if not (lz and applies(path)):
        return None
    with suppress(*_UNFIT), np.load(path) as file, ZipFile(path) as archive:
        x, y, z = (file[axis] for axis in "xyz")
        fits = _spans(x, lx) and _spans(z, lz) and _crosses(y)
        if fits and file["format_version"] == FORMAT_VERSION and min(len(y), len(z)) >= team.size():
            fields = {}
            for name in (name for name in (*COMPONENTS, *_SCALARS) if name in file):
                with archive.open(f"{name}.npy") as array:
                    fields[name] = _own_planes(array, (len(z), len(y), len(x)))
            x, y, z = map(torch.from_numpy, (x, y, z))
            return Samples(fields, z=z, y=y, x=x, lengths=(lx, lz), planes=len(z))
    return None


def _rises(points: Any, least: int) -> bool:
    """Whether `points` is a strictly ascending float64 list of at least `least` values."""
    listed = points.dtype == np.float64 and points.ndim == 1 and len(points) >= least
    return bool(listed and (np.diff(points) > 0).all())


def _spans(x: Any, length: float) -> bool:
    """Whether `x` is an even number of uniform points from 0 to `length`, without that end."""
    even = _rises(x, 2) and len(x) % 2 == 0  # the general reader would resample an odd number
    return even and np.allclose(x * len(x) / length, range(len(x)), 1e-9)


def _crosses(y: Any) -> bool:
    """Whether `y` has at least four ascending points, from the wall at -1 to the wall at 1."""
    return _rises(y, 4) and np.allclose(y[[0, -1]], [-1, 1], 1e-9)


def _own_planes(array: IO[bytes], shape: tuple[int, int, int]) -> Tensor:
    """Read this process's z planes from an open .npy stream of float64 with shape (z, y, x).

    Raises ValueError if the array has another layout, or any value that is not finite.
    """
    np.lib.format.read_magic(array)
    if np.lib.format.read_array_header_1_0(array) != (shape, False, np.float64):
        raise ValueError("another layout")
    own = range(shape[0])[exchange.own(shape[0])]
    planes = np.empty((len(own), *shape[1:]))
    for n in range(shape[0]):
        plane = np.frombuffer(array.read(8 * math.prod(shape[1:]))).reshape(shape[1:])
        if not np.isfinite(plane).all():
            raise ValueError("holes")
        if n in own:
            planes[n - own.start] = plane
    return torch.from_numpy(planes)
