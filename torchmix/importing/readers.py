"""Reading the arrays of a file in any format, which is recognised by its first bytes.

The formats are .npz, NetCDF, MATLAB, HDF5, Channelflow's .asc, and the text of `tables.py`.
"""

import os
import re
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from torchmix.importing import naming, tables
from torchmix.importing.contents import (
    COMPONENT,
    TRAJECTORY,
    AmbiguousFileError,
    Array,
    Contents,
    clash_of_axes,
    decoded,
    default_fill,
    frames,
    leaf,
    leaves,
    positive_direction,
    role,
)
from torchmix.importing.source import Source
from torchmix.support.checks import extra
from torchmix.support.errors import InputError

_CHANNELFLOW_TITLE = b"% Channelflow FlowField"


def read(path: Path, names: naming.Names | None = None, source: Source | None = None) -> Contents:
    """Read the arrays of the file at `path`, renamed as the `init_names` entries `names` say.

    `source` gives the trajectory to read, and says whether there is a second file.
    """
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
            contents = read_hdf5(path, source.init_trajectory)
        elif _is_channelflow(path, head):
            contents = _channelflow(path, head)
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
    """Whether to read an HDF5 file as NetCDF 4 with xarray, and not with h5py.

    If only one of the two can be used, it is. With both, xarray gets the files that are marked as
    NetCDF and have no groups.
    """
    if not (find_spec("xarray") and (find_spec("netCDF4") or find_spec("h5netcdf"))):
        return False
    if not find_spec("h5py"):
        return True
    with extra("h5py", "hdf5", "An HDF5 file").File(path, "r") as file:
        return "_NCProperties" in file.attrs and not any(hasattr(v, "items") for v in file.values())


def _self_described(contents: Contents) -> Contents:
    """Decode the arrays of an .npz or .mat file, with small arrays standing for attributes.

    These formats have no attributes, so an array named `fill_value` or `axes` declares the same.
    """
    small = {name: array.values for name, array in contents.items() if array.values.size <= 5}
    return {name: decoded(name, array, {}, small) for name, array in contents.items()}


def _npz(path: Path) -> Contents:
    """Read the arrays of an .npz file, without ever loading a pickle."""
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
    """Read the variables of a NetCDF file. `classic` means NetCDF 3, which SciPy can read."""
    contents, xarray = {}, extra("xarray", "netcdf", "NetCDF")
    raw = {"decode_times": False, "decode_timedelta": False, "mask_and_scale": False}
    engine = "netcdf4" if find_spec("netCDF4") else "scipy" if classic else "h5netcdf"
    with xarray.open_dataset(path, engine=engine, **raw) as dataset:
        variables = dataset.variables
        lists = {
            name: decoded(name, Array(variable.values), variable.attrs).values
            for name, variable in variables.items()
            if variable.ndim == 1
        }

        def stated(key: str) -> str:
            """The axis, "t", "x", "y" or "z", that a coordinate's attributes declare; or ""."""
            attributes = variables[key].attrs if key in lists else {}
            vertical = key in dataset.dims and not role(key) and positive_direction(attributes)
            return role(str(attributes.get("axis", "z" if vertical else "")))

        def axis(dimension: str) -> str:
            """Name a NetCDF dimension after its coordinate, as x for x(i), if it has just one."""
            along = [k for k in lists if variables[k].dims == (dimension,)]
            along = [key for key in along if role(key)] or [key for key in along if stated(key)]
            return along[0] if len(along) == 1 else dimension

        for name, variable in variables.items():
            keys = tuple(map(axis, variable.dims))
            axes = tuple(key if role(key) else stated(key) or key for key in keys)
            own = {a: lists[key] for a, key in zip(axes, keys, strict=True) if key in lists}
            # The CF conventions call any vertical axis Z, whatever its name.
            said = [key if stated(key) + role(key) == "zy" else stated(key) or key for key in keys]
            array = Array(
                variable.values, axes, own, order_conflict=clash_of_axes(name, axes, said)
            )
            attributes = default_fill(variable.dtype, variable.attrs) | variable.attrs
            contents[name] = decoded(name, array, attributes, dataset.attrs)
    return contents


def _matlab(path: Path, is_hdf5: bool) -> Contents:
    """Read the variables of a MATLAB file. `is_hdf5` says that it was saved with -v7.3."""
    if is_hdf5:  # MATLAB writes it in column-major order
        return {name: replace(a, values=a.values.T) for name, a in read_hdf5(path).items()}
    variables = extra("scipy.io", "mat", "A .mat file").loadmat(path, simplify_cells=True)
    return {name: Array(frames(value)) for name, value in leaves(variables)}


# HDF5: plain datasets, Dedalus's tasks, The Well, or MATLAB's -v7.3


def read_hdf5(path: Path, trajectory: int | None = None) -> Contents:
    """Read every dataset of an HDF5 file, or only the group `tasks` of one from Dedalus.

    An array's coordinates are its dimension scales. Of a file from The Well, which stacks several
    runs, only the one with index `trajectory` is read; by default the last.
    """
    h5py, contents = extra("h5py", "hdf5", "An HDF5 file"), {}
    with h5py.File(path, "r") as file:
        for name, dataset in leaves(file.get("tasks", file)):
            if dataset is None:
                fault = InputError(f"{name} is a link to a file or dataset that is missing.")
                contents[name] = Array(np.full((2, 2), np.nan), fault=fault)
            elif isinstance(dataset, h5py.Dataset) and h5py.check_ref_dtype(dataset.dtype):
                cells = [file[reference] for reference in np.ravel(dataset[()]) if reference]
                cells = [cell[()].T if isinstance(cell, h5py.Dataset) else None for cell in cells]
                contents[name] = Array(frames(cells).T)  # column-major, like MATLAB's other arrays
            elif isinstance(dataset, h5py.Dataset):
                contents[name] = _dataset(name, dataset, file, trajectory)
                contents |= _depths(dataset, file) if "tasks" in file else {}
    return contents


def _depths(task: Any, file: Any) -> Contents:
    """Read those coordinates of a Dedalus output field, `task`, that are declared to point down.

    They need reading separately, since Dedalus stores them outside the group `tasks`.
    """
    scales = {dim.label or leaf(dim[0].name): dim[0] for dim in task.dims if len(dim)}
    down = (name for name, scale in scales.items() if positive_direction(scale.attrs) == "down")
    return {name: _dataset(name, scales[name], file, None) for name in down}


def _dataset(name: str, dataset: Any, file: Any, trajectory: int | None) -> Array:
    """Read one HDF5 dataset, with its axes' labels, its dimension scales and its attributes."""
    axes, scales, own = [], [], {}
    for dimension in dataset.dims:
        scale = dimension[0] if len(dimension) else None
        scales.append("" if scale is None else scale.name.split("/")[-1])
        axes.append(dimension.label or scales[-1])
        if scale is not None and b"not a netCDF variable" not in np.bytes_(
            scale.attrs.get("NAME", b"")
        ):
            own[axes[-1]] = decoded("", Array(np.asarray(scale[()])), scale.attrs).values
    order_conflict = clash_of_axes(name, axes, scales)
    if "tasks" in file and axes[:2] == ["t", ""]:  # a vector, with components in the axes' order
        space, axes[1] = [role(axis) for axis in axes[2:]], COMPONENT
        if len(unnamed := set("xyz") - set(space)) == 1:  # an axis with no basis is "constant"
            space = [axis or min(unnamed) for axis in space]
        if all(space) and len(space) == dataset.shape[1]:
            own[COMPONENT] = np.array(space)
        elif len(list(filter(None, space))) != dataset.shape[1]:
            order = "xyz"[: dataset.shape[1]]
            order_conflict = AmbiguousFileError(
                f"task {name} does not say in which order its components are.", components=order
            )
    fault = None
    if not np.all(dataset.attrs.get("grid_space", True)):
        fault = InputError(f"task {name} holds coefficients: save it with layout='g'.")
    elif part := _missing_part(dataset):
        fault = InputError(f"the dataset {name} lacks {part}: restore that part.")
    skipped = ("DIMENSION_LIST", "REFERENCE_LIST")
    attributes = {key: dataset.attrs[key] for key in dataset.attrs if key not in skipped}
    if dataset.dtype.kind in "fiu" and dataset.fillvalue:
        attributes["fill_value"] = dataset.fillvalue
    count, rows = int(np.ravel(file.attrs.get("n_trajectories", 0))[0]), slice(None)
    stacked = count and (dataset.shape or ())[:1] == (count,)
    if stacked := stacked and attributes.get("sample_varying", dataset.ndim > 2):
        start = (-1 if trajectory is None else trajectory) % count
        axes[0], rows = TRAJECTORY, slice(start, start + 1)
    values = np.asarray(dataset[rows] if stacked else dataset[()])
    array = Array(values, tuple(axes), own, fault=fault, order_conflict=order_conflict)
    array = decoded(name, array, attributes, file.attrs)
    if stacked:  # such files hold gigabytes, so the one trajectory that was read stands for all
        array = replace(array, values=np.broadcast_to(array.values, dataset.shape))
    return array


def _missing_part(dataset: Any) -> str:
    """Describe a missing part of a virtual or external HDF5 dataset; "" if it is complete.

    HDF5 itself would silently read such a part as zeros.
    """
    left = dataset.nbytes if dataset.external else 0
    for raw, offset, size in dataset.external or ():
        if Path(raw).is_file() and Path(raw).stat().st_size < offset + min(size, left):
            return f"the end of {raw}"
        left -= size
    if not dataset.is_virtual or dataset.fillvalue:  # any other fill value marks holes
        return ""
    h5py, whole = extra("h5py", "hdf5", "An HDF5 file"), Path(dataset.file.filename)
    parts = dataset.virtual_sources()
    for part in parts:
        name = Path(whole.name if part.file_name == "." else part.file_name)
        prefix = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(whole.parent))
        folders = [*filter(None, prefix.split(os.pathsep)), str(whole.parent), "."]  # as in HDF5
        places = [Path(folder, end) for end in (name, name.name) for folder in folders]
        try:
            with h5py.File(next(filter(Path.is_file, places), name), "r") as file:
                if nested := _missing_part(file[part.dset_name]):
                    return nested
        except (OSError, KeyError):
            return f"{part.dset_name} in {name}"
    unmapped = dataset.size - sum(part.vspace.get_select_npoints() for part in parts)
    return f"a source for {unmapped} of its values" if unmapped > 0 else ""


# Channelflow's .asc: one number a line, on a Fourier-Chebyshev grid


def _is_channelflow(path: Path, head: bytes) -> bool:
    """Whether a text file that begins with `head` has Channelflow's header, or a .geom file."""
    one_column = bool(re.match(rb"\s*[-+.\deE]+ *[\r\n]", head))
    return head.startswith(_CHANNELFLOW_TITLE) or (
        one_column and path.with_suffix(".geom").is_file()
    )


def _channelflow(path: Path, head: bytes) -> Contents:
    """Read a Channelflow .asc file that begins with the bytes `head`, as arrays on (z, y, x).

    With a .geom file its numbers are in the order (x, y, z, component), the last varying fastest.
    With a header of its own they are in the order (component, y, x, z).
    """
    sizes = {"a": "-1", "b": "1"}
    if head.startswith(_CHANNELFLOW_TITLE):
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
