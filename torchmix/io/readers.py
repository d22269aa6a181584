"""Named arrays out of .npz, NetCDF, Dedalus HDF5 and MATLAB files, told apart by their content."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from torchmix.errors import InputError
from torchmix.io.arrays import extra


@dataclass
class Contents:
    """Arrays by lower-case name, with the names of their axes where the file gives them."""

    arrays: dict[str, Any] = field(default_factory=dict)
    axes: dict[str, list[str]] = field(default_factory=dict)

    def add(self, name: str, values: Any, axes: Any = None) -> None:
        self.arrays[name.strip().lower()] = np.asarray(values)
        if axes is not None:
            self.axes[name.strip().lower()] = [str(axis).lower() for axis in axes]


def read(path: Path) -> Contents:
    try:
        with path.open("rb") as file:
            head = file.read(520)
        if head.startswith(b"PK"):
            return _npz(path)
        if head.startswith(b"MATLAB"):
            return _matlab_hdf5(path) if head[512:516] == b"\x89HDF" else _matlab(path)
        if head.startswith(b"CDF") or (
            head.startswith(b"\x89HDF") and path.suffix.lower() in (".nc", ".nc4")
        ):
            return _netcdf(path)
        if head.startswith(b"\x89HDF"):
            return _hdf5(path)
    except InputError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(f"it cannot be read ({error}): save it again, as plain arrays.") from None
    problem = "it is not .npz, NetCDF, HDF5 or .mat" if head else "it is empty"
    raise InputError(f"{problem}: save x, y, u and v with numpy.savez.")


def _npz(path: Path) -> Contents:
    contents = Contents()
    with np.load(path) as file:
        for name in file:
            try:
                contents.add(name, file[name])
            except ValueError:  # pickled metadata is never loaded, and is not needed
                continue
    return contents


def _netcdf(path: Path) -> Contents:
    contents = Contents()
    xarray = extra("xarray", "netcdf", "NetCDF")
    with xarray.open_dataset(path, decode_times=False, decode_timedelta=False) as dataset:
        for name, variable in dataset.variables.items():
            contents.add(name, variable.values, variable.dims)
    return contents


def _matlab(path: Path) -> Contents:
    contents = Contents()
    variables = extra("scipy.io", "mat", "A .mat file").loadmat(path, simplify_cells=True)
    for name, value in variables.items():
        for key, array in value.items() if isinstance(value, dict) else [(name, value)]:
            contents.add(key, array)
    return contents


def _matlab_hdf5(path: Path) -> Contents:
    contents = _hdf5(path)
    contents.arrays = {name: array.T for name, array in contents.arrays.items()}  # column-major
    return contents


def _hdf5(path: Path) -> Contents:
    """Datasets at the top, or Dedalus's `tasks`, whose grids are attached as dimension scales."""
    contents, h5py = Contents(), extra("h5py", "hdf5", "An HDF5 file")
    with h5py.File(path, "r") as file:
        for name, dataset in file.get("tasks", file).items():
            if not isinstance(dataset, h5py.Dataset):
                continue
            if not np.all(dataset.attrs.get("grid_space", True)):
                raise InputError(f"task {name} holds coefficients: save it with layout='g'.")
            labels = [dimension.label for dimension in dataset.dims]
            contents.add(name, dataset[()], labels if any(labels) else None)
            for label, dimension in zip(labels, dataset.dims, strict=True):
                if label.lower() in ("x", "y", "z") and len(dimension):
                    contents.add(label, dimension[0][()])
    return contents
