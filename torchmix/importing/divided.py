"""A run's own 3D velocity file, of which each process of a team keeps only its planes along z.

Such a file leaves nothing to be inferred. Whatever is not plainly one gives None, and is left to
the general reader, which can say what is wrong with it.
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
    """Whether a team has met a file with just such arrays. It reads only their names."""
    if team.size() > 1:
        with suppress(*_UNFIT), ZipFile(path) as archive:
            names = {name.removesuffix(".npy") for name in archive.namelist()}
            return names.difference(_SCALARS) == _NEEDED
    return False


def read(path: Path, lx: float, lz: float | None) -> Samples | None:
    """Every process reads all of it, a plane at a time, so that all come to the same verdict."""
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
    listed = points.dtype == np.float64 and points.ndim == 1 and len(points) >= least
    return bool(listed and (np.diff(points) > 0).all())


def _spans(x: Any, length: float) -> bool:
    even = _rises(x, 2) and len(x) % 2 == 0  # the general reader would resample an odd number
    return even and np.allclose(x * len(x) / length, range(len(x)), 1e-9)


def _crosses(y: Any) -> bool:
    return _rises(y, 4) and np.allclose(y[[0, -1]], [-1, 1], 1e-9)


def _own_planes(array: IO[bytes], shape: tuple[int, int, int]) -> Tensor:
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
