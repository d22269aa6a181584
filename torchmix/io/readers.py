"""`Contents` of .npz, NetCDF, HDF5, MATLAB and text files, which are told apart by their bytes."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchmix.io import tables
from torchmix.io.arrays import extra
from torchmix.io.contents import COMPONENT, Array, Contents, role
from torchmix.support.errors import InputError


def read(path: Path) -> Contents:
    try:
        with path.open("rb") as file:
            head = file.read(520)
        if head.startswith(b"PK\x03\x04") or head == b"PK":
            return _npz(path)
        if head.startswith(b"MATLAB") and b"MAT-file" in head:
            return _matlab_hdf5(path) if head[512:516] == b"\x89HDF" else _matlab(path)
        if head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")) or (
            head.startswith(b"\x89HDF") and path.suffix.lower() in (".nc", ".nc4")
        ):
            return _netcdf(path)
        if head.startswith(b"\x89HDF"):
            return _hdf5(path)
        if not head:
            raise InputError("it is empty: save x, y, u and v with numpy.savez, or as CSV.")
        return tables.read(path)
    except InputError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(f"it cannot be read ({error}): save it again, as plain arrays.") from None


def _npz(path: Path) -> Contents:
    contents = {}
    with np.load(path) as file:
        if any(name.endswith(".xml") for name in file):
            raise InputError("it is a spreadsheet's own file: save the sheet as CSV.")
        for name in file:
            try:
                contents[name.strip()] = Array(np.asarray(file[name]))
            except ValueError:  # pickled metadata is never loaded, and is not needed
                continue
    return contents


def _netcdf(path: Path) -> Contents:
    contents, xarray = {}, extra("xarray", "netcdf", "NetCDF")
    with xarray.open_dataset(path, decode_times=False, decode_timedelta=False) as dataset:
        variables = dataset.variables

        def axis(dimension: str) -> str:
            """The dimension, or the only coordinate along it, as x is for x(i)."""
            along = [key for key in variables if variables[key].dims == (dimension,) and role(key)]
            return along[0] if len(along) == 1 else dimension

        for name, variable in variables.items():
            axes = tuple(map(axis, variable.dims))
            own = {
                a: variables[a].values for a in axes if a in variables and variables[a].ndim == 1
            }
            contents[name] = Array(variable.values, axes, own, str(variable.attrs.get("units", "")))
    return contents


def _leaves(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Everything in nested structs or groups."""
    for name, value in group.items():
        if hasattr(value, "items"):
            yield from _leaves(value, f"{prefix}{name}/")
        elif not name.startswith("__"):
            yield prefix + name.strip(), value


def _matlab(path: Path) -> Contents:
    variables = extra("scipy.io", "mat", "A .mat file").loadmat(path, simplify_cells=True)
    return {  # a list is a cell array, which may be ragged
        name: Array(np.asarray(None if isinstance(value, list) else value))
        for name, value in _leaves(variables)
    }


def _matlab_hdf5(path: Path) -> Contents:
    return {name: replace(a, values=a.values.T) for name, a in _hdf5(path).items()}  # column-major


def _hdf5(path: Path) -> Contents:
    """Every dataset, or Dedalus's `tasks`. Grids are attached to each as dimension scales."""
    h5py = extra("h5py", "hdf5", "An HDF5 file")
    with h5py.File(path, "r") as file:
        return {
            name: _dataset(name, dataset, "tasks" in file)
            for name, dataset in _leaves(file.get("tasks", file))
            if isinstance(dataset, h5py.Dataset)
        }


def _dataset(name: str, dataset: Any, dedalus: bool) -> Array:
    axes, own = [], {}
    for dimension in dataset.dims:
        scale = dimension[0] if len(dimension) else None
        axes.append(dimension.label or ("" if scale is None else scale.name.split("/")[-1]))
        if scale is not None and b"not a netCDF variable" not in np.bytes_(
            scale.attrs.get("NAME", b"")
        ):
            own[axes[-1]] = scale[()]
    if dedalus and axes[:2] == ["t", ""]:  # a vector, whose components go in the order of the axes
        space = [role(axis) for axis in axes[2:]]
        if all(space) and len(space) == dataset.shape[1]:
            axes[1], own[COMPONENT] = COMPONENT, np.array(space)
    on_grid = np.all(dataset.attrs.get("grid_space", True))
    fault = "" if on_grid else f"task {name} holds coefficients: save it with layout='g'."
    return Array(np.asarray(dataset[()]), tuple(axes), own, fault=fault)
