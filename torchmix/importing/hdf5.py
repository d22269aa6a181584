"""`Contents` of an HDF5 file: plain datasets, Dedalus's tasks, The Well, or MATLAB's -v7.3."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchmix.importing import declared
from torchmix.importing.contents import (
    COMPONENT,
    TRAJECTORY,
    Array,
    Contents,
    Unclear,
    frames,
    leaf,
    leaves,
    role,
)
from torchmix.support.errors import InputError
from torchmix.support.extras import extra


def read(path: Path, trajectory: int | None = None) -> Contents:
    """Every dataset, or Dedalus's `tasks`. Grids are attached to each as dimension scales."""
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
    """The scales of a task that point down. They lie outside the group `tasks`."""
    scales = {dim.label or leaf(dim[0].name): dim[0] for dim in task.dims if len(dim)}
    down = (name for name, scale in scales.items() if declared.positive(scale.attrs) == "down")
    return {name: _dataset(name, scales[name], file, None) for name in down}


def _dataset(name: str, dataset: Any, file: Any, trajectory: int | None) -> Array:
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
    if "tasks" in file and axes[:2] == ["t", ""]:  # a vector, with components in the axes' order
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
    array = Array(values, tuple(axes), own, fault=fault, doubt=doubt)
    array = declared.decoded(name, array, attributes, file.attrs)
    if stacked:  # such files hold gigabytes, so the one trajectory that was read stands for all
        array = replace(array, values=np.broadcast_to(array.values, dataset.shape))
    return array


def _missing_part(dataset: Any) -> str:
    """A part of a virtual or external dataset that HDF5 would read as zeros, in words; or ""."""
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
