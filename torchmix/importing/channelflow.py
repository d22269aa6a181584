"""`Contents` of a Channelflow .asc file: one number a line, on a Fourier-Chebyshev grid."""

import re
from pathlib import Path

import numpy as np

from torchmix.importing.contents import Array, Contents
from torchmix.support.errors import InputError

_TITLE = b"% Channelflow FlowField"


def applies(path: Path, head: bytes) -> bool:
    """Whether a text file that begins with `head` has Channelflow's header, or a .geom file."""
    one_column = bool(re.match(rb"\s*[-+.\deE]+ *[\r\n]", head))
    return head.startswith(_TITLE) or (one_column and path.with_suffix(".geom").is_file())


def read(path: Path, head: bytes) -> Contents:
    """The loops run over x, y, z, component beside a .geom, and component, y, x, z otherwise."""
    sizes = {"a": "-1", "b": "1"}
    if head.startswith(_TITLE):
        order = "cyxz"
        for keys, values in re.findall(r"^%(.*)==(.*)", head.decode("latin-1"), re.M):
            sizes |= dict(zip(keys.split(), values.split(), strict=False))
    else:
        order, geometry = "xyzc", path.with_suffix(".geom").read_text("latin-1")
        sizes |= {key: value for value, key in re.findall(r"(\S+)[ \t]*%[ \t]*(\w+)", geometry)}
    if any(sizes.get(key, "P").startswith("S") for key in ("xzstate", "ystate")):
        raise InputError("it holds spectral coefficients: save it in physical space, or as .nc.")
    if absent := [key for key in ("Nx", "Ny", "Nz", "Nd", "Lx", "Lz") if key not in sizes]:
        raise InputError(f"its .geom file or header does not give {', '.join(absent)}.")
    shape = {axis: int(sizes["N" + axis.replace("c", "d")]) for axis in order}
    numbers = np.loadtxt(path, comments="%")
    if numbers.size != np.prod([*shape.values()]):
        raise InputError(
            f"it has {numbers.size} numbers, not the Nx Ny Nz Nd = {np.prod([*shape.values()])} of "
            "its .geom file or header: save it again whole."
        )
    parts = np.einsum(f"{order}->czyx", numbers.reshape([*shape.values()]))
    grid = {axis: np.arange(shape[axis]) * float(sizes[f"L{axis}"]) / shape[axis] for axis in "xz"}
    bottom, top = float(sizes["a"]), float(sizes["b"])
    grid["y"] = bottom + (top - bottom) * (1 + np.cos(np.linspace(0, np.pi, shape["y"]))) / 2
    names = ["scalar"] if len(parts) == 1 else [*"uvw", *(f"scalar{n}" for n in range(len(parts)))]
    fields = {
        name: Array(part, tuple("zyx"), grid) for name, part in zip(names, parts, strict=False)
    }
    return fields | {axis: Array(points) for axis, points in grid.items()}
