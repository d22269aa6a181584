"""`Contents` of .npz, NetCDF, HDF5, MATLAB and text files, which are told apart by their bytes."""

from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from torchmix.importing import channelflow, declared, hdf5, naming, tables
from torchmix.importing.contents import Array, Contents, frames, leaves, role
from torchmix.importing.source import Source
from torchmix.support.errors import InputError
from torchmix.support.extras import extra


def read(path: Path, names: naming.Names | None = None, source: Source | None = None) -> Contents:
    """The arrays of one of the files of `source`. The user's `names` overrule the file's."""
    names, source = names or {}, source or Source()
    two_files = bool(source.init_with)
    try:
        with path.open("rb") as file:
            head = file.read(4100)
        is_hdf5 = any(head.startswith(b"\x89HDF", start) for start in (0, 512, 1024, 2048, 4096))
        if head.startswith(b"PK\x03\x04") or head == b"PK":
            contents = _self_described(_npz(path))
        elif head.startswith(b"MATLAB") and b"MAT-file" in head:
            contents = _self_described(_matlab(path, is_hdf5))
        elif head[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05") or (is_hdf5 and _is_netcdf(path)):
            contents = _netcdf(path, classic=head[:4] in (b"CDF\x01", b"CDF\x02"))
        elif is_hdf5:
            contents = hdf5.read(path, source.init_trajectory)
        elif channelflow.applies(path, head):
            contents = channelflow.read(path, head)
        elif head:
            return tables.read(path, names, two_files)
        else:
            raise InputError("it is empty: save x, y, u and v with numpy.savez, or as CSV.")
        return tables.if_columns(naming.applied(contents, names, two_files), names)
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
    return {name: declared.decoded(name, array, {}, small) for name, array in contents.items()}


def _npz(path: Path) -> Contents:
    contents = {}
    with np.load(path) as file:
        if any(name.endswith(".xml") for name in file):
            raise InputError("it is a spreadsheet's own file: save the sheet as CSV.")
        for name in file:
            try:
                contents[name.strip()] = Array(np.asarray(file[name]))
            except ValueError:  # pickles are never loaded, and are usually metadata
                fault = InputError(f"{name} is pickled: save it as a plain array of numbers.")
                contents[name.strip()] = Array(np.asarray(None), fault=fault)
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
            attributes = variables[key].attrs if key in lists else {}
            vertical = key in dataset.dims and not role(key) and declared.positive(attributes)
            return role(str(attributes.get("axis", "z" if vertical else "")))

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
            attributes = declared.default_fill(variable.dtype, variable.attrs) | variable.attrs
            contents[name] = declared.decoded(name, array, attributes, dataset.attrs)
    return contents


def _matlab(path: Path, is_hdf5: bool) -> Contents:
    if is_hdf5:  # which it writes column-major
        return {name: replace(a, values=a.values.T) for name, a in hdf5.read(path).items()}
    variables = extra("scipy.io", "mat", "A .mat file").loadmat(path, simplify_cells=True)
    return {name: Array(frames(value)) for name, value in leaves(variables)}
