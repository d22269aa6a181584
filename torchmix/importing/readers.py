"""`Contents` of .npz, NetCDF, HDF5, MATLAB and text files, which are told apart by their bytes."""

from collections.abc import Iterator
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from torchmix.importing import declared, naming, tables
from torchmix.importing.contents import COMPONENT, Array, Contents, Unclear, named, role
from torchmix.support.errors import InputError
from torchmix.support.extras import extra


def read(path: Path, names: naming.Names | None = None) -> Contents:
    """`names` are the user's, and overrule the file's."""
    names = names or {}
    try:
        with path.open("rb") as file:
            head = file.read(4100)
        hdf5 = any(head.startswith(b"\x89HDF", start) for start in (0, 512, 1024, 2048, 4096))
        if head.startswith(b"PK\x03\x04") or head == b"PK":
            contents = _self_described(_npz(path))
        elif head.startswith(b"MATLAB") and b"MAT-file" in head:
            contents = _self_described(_matlab(path, hdf5))
        elif head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")) or (hdf5 and _is_netcdf(path)):
            contents = _netcdf(path, classic=head[:4] in (b"CDF\x01", b"CDF\x02"))
        elif hdf5:
            contents = _hdf5(path)
        elif head:
            return tables.read(path, names)
        else:
            raise InputError("it is empty: save x, y, u and v with numpy.savez, or as CSV.")
        return naming.ordered(tables.if_columns(naming.applied(contents, names), names), names)
    except InputError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(f"it cannot be read ({error}): save it again, as plain arrays.") from None


def _is_netcdf(path: Path) -> bool:
    """Whether xarray is to read an HDF5 file. Either library reads it if the other is absent."""
    if not (find_spec("xarray") and (find_spec("netCDF4") or find_spec("h5netcdf"))):
        return False
    if not find_spec("h5py"):
        return True
    with extra("h5py", "hdf5", "An HDF5 file").File(path, "r") as file:
        return "_NCProperties" in file.attrs and not any(hasattr(v, "items") for v in file.values())


def _self_described(contents: Contents) -> Contents:
    """In a format without attributes, small arrays such as `fill_value` stand for them."""
    small = {name: array.values for name, array in contents.items() if array.values.size <= 5}
    return {name: _decoded(name, array, {}, small) for name, array in contents.items()}


def _decoded(name: str, array: Array, own: Any, shared: Any) -> Array:
    """By its `own` attributes; and a field by those of the file too."""
    keys = named(shared, declared.DECLARATION) if array.rank > 1 and not role(name) else []
    return declared.decoded(name, array, {key: shared[key] for key in keys} | dict(own))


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


def _netcdf(path: Path, classic: bool) -> Contents:
    contents, xarray = {}, extra("xarray", "netcdf", "NetCDF")
    raw = {"decode_times": False, "decode_timedelta": False, "mask_and_scale": False}
    engine = "netcdf4" if find_spec("netCDF4") else "scipy" if classic else "h5netcdf"
    with xarray.open_dataset(path, engine=engine, **raw) as dataset:
        variables = dataset.variables
        lists = {
            name: declared.decoded(name, Array(variable.values), variable.attrs).values
            for name, variable in variables.items()
            if variable.ndim == 1
        }

        def stated(key: str) -> str:
            return role(str(variables[key].attrs.get("axis", ""))) if key in lists else ""

        def axis(dimension: str) -> str:
            """The dimension, or the only coordinate along it, as x is for x(i)."""
            along = [k for k in lists if variables[k].dims == (dimension,)]
            along = [key for key in along if role(key)] or [key for key in along if stated(key)]
            return along[0] if len(along) == 1 else dimension

        for name, variable in variables.items():
            keys = tuple(map(axis, variable.dims))
            axes = tuple(key if role(key) else stated(key) or key for key in keys)
            own = {a: lists[key] for a, key in zip(axes, keys, strict=True) if key in lists}
            # The CF conventions call any vertical axis Z, whatever its name.
            said = [key if stated(key) + role(key) == "zy" else stated(key) or key for key in keys]
            array = Array(variable.values, axes, own, doubt=declared.clash(name, axes, said))
            contents[name] = _decoded(name, array, variable.attrs, dataset.attrs)
    return contents


def _leaves(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Everything in nested structs or groups."""
    for name, value in group.items():
        if hasattr(value, "items"):
            yield from _leaves(value, f"{prefix}{name}/")
        elif not name.startswith("__"):
            yield prefix + name.strip(), value


def _matlab(path: Path, hdf5: bool) -> Contents:
    if hdf5:  # which it writes column-major
        return {name: replace(a, values=a.values.T) for name, a in _hdf5(path).items()}
    variables = extra("scipy.io", "mat", "A .mat file").loadmat(path, simplify_cells=True)
    return {name: Array(_frames(value)) for name, value in _leaves(variables)}


def _frames(value: Any) -> Any:
    """An array as it is; a cell array as one with a first axis of times, if it is not ragged."""
    if not isinstance(value, list) and np.asarray(value).dtype != object:
        return np.asarray(value)
    try:
        return np.stack(list(value))
    except (TypeError, ValueError):
        return np.asarray(None)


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
    axes, scales, own = [], [], {}
    for dimension in dataset.dims:
        scale = dimension[0] if len(dimension) else None
        scales.append("" if scale is None else scale.name.split("/")[-1])
        axes.append(dimension.label or scales[-1])
        if scale is not None and b"not a netCDF variable" not in np.bytes_(
            scale.attrs.get("NAME", b"")
        ):
            own[axes[-1]] = declared.decoded("", Array(np.asarray(scale[()])), scale.attrs).values
    doubt = declared.clash(name, axes, scales)
    if dedalus and axes[:2] == ["t", ""]:  # a vector, whose components go in the order of the axes
        space, axes[1] = [role(axis) for axis in axes[2:]], COMPONENT
        if len(unnamed := set("xyz") - set(space)) == 1:  # an axis with no basis is "constant"
            space = [axis or min(unnamed) for axis in space]
        if all(space) and len(space) == dataset.shape[1]:
            own[COMPONENT] = np.array(space)
        elif len(list(filter(None, space))) != dataset.shape[1]:
            order = "xyz"[: dataset.shape[1]]
            doubt = Unclear(f"task {name} does not say how its components go.", components=order)
    fault = None
    if not np.all(dataset.attrs.get("grid_space", True)):
        fault = InputError(f"task {name} holds coefficients: save it with layout='g'.")
    array = Array(np.asarray(dataset[()]), tuple(axes), own, fault=fault, doubt=doubt)
    skipped = ("DIMENSION_LIST", "REFERENCE_LIST")
    attributes = {key: dataset.attrs[key] for key in dataset.attrs if key not in skipped}
    if dataset.dtype.kind in "fiu" and dataset.fillvalue:
        attributes["fill_value"] = dataset.fillvalue
    return _decoded(name, array, attributes, dataset.file.attrs)
