"""Writing and reading a run's arrays: controls, snapshots, time series, weights and NetCDF."""

import json
import tempfile
import zipfile
from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmix.grid.labelled import LONG_NAMES
from torchmix.grid.samples import AXES, Samples
from torchmix.importing import divided
from torchmix.importing.source import Source
from torchmix.processes import team
from torchmix.schemes.snapshots import Picture, Slab
from torchmix.storage.atomic import replacing, write_csv
from torchmix.support.checks import FORMAT_VERSION, check_version, extra
from torchmix.support.errors import InputError

Series = dict[str, NDArray[np.float64]]  # columns by name
VELOCITY, SERIES, SNAPSHOTS, FIELDS = "optimum.npz", "timeseries.csv", "snapshots.npz", "fields.nc"
FORCING, FINAL, BASE_STATE = "forcing.npz", "final.npz", "base_state.npz"
POLICY, START = "policy.npz", "start.npz"
EIGENVALUES = "eigenvalues.csv"
# The names in snapshots.npz of the values and the legend of each panel of a control's picture
_PARTS = ("forcing", "legend"), ("beside", "beside_legend")


def located(source: Source) -> Source:
    """Return `source` with a run folder in `init` replaced by that run's control file.

    The file is forcing.npz if the folder has one, and optimum.npz otherwise.
    """
    if not (folder := source.init_path).is_dir():
        return source
    return replace(
        source, init=str(folder / (FORCING if (folder / FORCING).exists() else VELOCITY))
    )


def is_ours(path: Path) -> bool:
    """Whether `path` is a folder, which is taken for a run's, or an .npz that torchmix wrote."""
    if not zipfile.is_zipfile(path):
        return path.is_dir()
    with zipfile.ZipFile(path) as file:
        return "format_version.npy" in file.namelist()


@team.on_rank_zero
def _write_npz(path: Path, **arrays: Any) -> None:
    """Write `arrays` and the format version to an .npz file, from the first process only."""
    with replacing(path) as temporary:
        np.savez(temporary, format_version=FORMAT_VERSION, **arrays)


def write_samples(path: Path, samples: Samples, **notes: Any) -> None:
    """Write an .npz file with each coordinate, each field and each of `notes` under its name."""
    whole = samples.coordinates | ({} if samples.planes else samples.fields)
    whole = {name: np.asarray(values) for name, values in whole.items()} | notes
    if samples.planes:
        _write_planes(path, whole, samples.fields, samples.planes)
    else:
        _write_npz(path, **whole)


def _write_planes(path: Path, whole: dict[str, Any], parts: dict[str, Tensor], planes: int) -> None:
    """Write an .npz file of 3D fields whose z planes are divided among processes.

    `whole` has the arrays that every process holds, `parts` this process's planes of each field,
    and `planes` their total number. The first process writes planes as they arrive, so that no
    process ever holds a whole field.
    """
    if not team.leads():
        for own in parts.values():
            list(team.to_leader(own))
        return
    with replacing(path) as temporary:
        np.savez(temporary, format_version=FORMAT_VERSION, **whole)
        with zipfile.ZipFile(temporary, "a") as archive:
            for name, own in parts.items():
                header = {"descr": own.numpy().dtype.str, "fortran_order": False}
                with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                    shape = planes, *own.shape[1:]
                    np.lib.format.write_array_header_1_0(file, header | {"shape": shape})
                    for part in team.to_leader(own):
                        file.writelines(plane.numpy().tobytes() for plane in part)


def _on_grid(file: dict[str, Any]) -> Samples:
    """Gather a file's coordinates, and the arrays that have the grid's shape, into `Samples`."""
    grid = {axis: file[axis] for axis in AXES if axis in file}
    shape = tuple(map(len, grid.values()))
    return Samples({name: array for name, array in file.items() if array.shape == shape}, **grid)


def read_velocity(path: Path, lx: float, lz: float | None) -> Samples:
    """Read back, bit for bit, a flow that `write_samples` wrote for a channel `lx` by `lz`.

    Under torchrun each process gets only its own z planes of a 3D flow.
    """
    if own := divided.read(path, lx, lz):
        return own
    try:
        file = read_snapshots(path)
        flow = _on_grid({name: torch.from_numpy(a) for name, a in file.items() if a.ndim})
        if not {"u", "v"} <= flow.fields.keys():
            raise ValueError("it has no u and v on its grid")
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is missing or damaged ({error}): restore it.") from None
    return replace(flow, lengths=(lx, (lz or 0.0) if "z" in file else 0.0)).divided()


def write_weights(path: Path, module: torch.nn.Module) -> None:
    """Write the `state_dict` of a policy to an .npz file, as arrays named `policy.<key>`."""
    _write_npz(path, **{f"policy.{k}": x.cpu().numpy() for k, x in module.state_dict().items()})


def read_weights(path: Path, module: torch.nn.Module) -> None:
    """Load a policy's weights into `module`, from policy.npz or the run folder that holds it."""
    path = path / POLICY if path.is_dir() else path
    try:
        file = read_snapshots(path)
    except (OSError, ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} holds no policy ({error}): give a run of task=feedback."
        ) from None
    del file["format_version"]
    try:
        module.load_state_dict(
            {k.removeprefix("policy."): torch.tensor(x) for k, x in file.items()}
        )
    except (RuntimeError, TypeError) as error:
        raise InputError(
            f"{path} does not fit this policy: give the same module, sensors and actuators as its "
            f"run had. {' '.join(str(error).split())}"
        ) from None


def write_snapshots(path: Path, snapshots: Samples, control: Picture | None = None) -> None:
    """Write snapshots of the vorticity and the scalars, but not the velocity, to an .npz file.

    `control` is a picture of the control, which a sweep's report needs when the vorticity at t = 0
    does not show it, as for a forcing.
    """
    shown = {name: snapshots.fields[name] for name in snapshots.scalars}
    notes: dict[str, Any] = {}
    for (values, legend), part in zip(_PARTS, control.parts if control else (), strict=False):
        notes |= {values: part.values, legend: json.dumps([part.name, part.title, part.axis])}
    write_samples(path, replace(snapshots, fields=shown), **notes)


def read_snapshots(path: Path) -> dict[str, Any]:
    """Read all the arrays of one of torchmix's .npz files, after checking its format version."""
    with np.load(path) as file:
        check_version(path, int(file["format_version"]))
        return dict(file)


def read_pair(path: Path, t: float, lx: float) -> tuple[Picture, Any]:
    """Read from snapshots.npz a picture of the control, and the density (y, x) nearest time `t`.

    The picture is the first vorticity unless the file stores another. Of a 3D run, the plane z = 0
    is repeated to fill the length `lx`.
    """
    file = read_snapshots(path)
    fields = _on_grid(file).side(lx).fields
    rho = fields["rho"][abs(file["t"] - t).argmin()]
    picture = None
    for values, legend in (names for names in _PARTS[::-1] if names[0] in file):
        picture = replace(Picture(file[values], *json.loads(str(file[legend]))), beside=picture)
    return picture or Picture(fields["vorticity"][0]), rho


def write_series(path: Path, series: Series) -> None:
    """Write time series to a CSV file, with a column for each name."""
    columns = (values.tolist() for values in series.values())
    write_csv(path, (dict(zip(series, row, strict=True)) for row in zip(*columns, strict=True)))


def read_series(path: Path) -> Series:
    """Read the columns of a CSV file that `write_series` wrote, by name."""
    table = np.atleast_1d(np.genfromtxt(path, delimiter=",", names=True))
    check_version(path, table["format_version"][0])
    return {name: table[name] for name in table.dtype.names or () if name != "format_version"}


def check_netcdf() -> None:
    """Refuse netcdf=true, before a run, if nothing that is installed can write the file."""
    xarray = extra("xarray", "netcdf", "netcdf=true")
    with tempfile.TemporaryDirectory() as folder:
        try:
            xarray.Dataset({"u": ("x", [0.0])}).to_netcdf(Path(folder) / FIELDS)
        except (ImportError, ValueError):
            raise InputError(
                "netcdf=true needs a NetCDF backend for xarray, such as netCDF4: run "
                "pip install '.[netcdf]' in the torchmix checkout."
            ) from None


def write_netcdf(
    path: Path, grid: Samples, slabs: Iterable[Slab], attributes: dict[str, Any]
) -> None:
    """Write fields to a NetCDF file with the coordinates of `grid` and the global `attributes`.

    Each of `slabs` is a field's name, an index into that field, and the values there. Under
    torchrun every process must call this, and the first writes the slabs as they arrive.
    """
    if not team.leads():
        deque(slabs, 0)  # iterating sends this process's parts to the first
        return
    axes = grid.coordinates
    dataset = extra("xarray", "netcdf", "netcdf=true").Dataset(
        # ParaView finds time by `axis`, but would take axes "X" and "Y" for longitude and latitude.
        coords=axes | {"t": ("t", grid.t, {"axis": "T"})},
        attrs={"format_version": FORMAT_VERSION, **attributes},
    )
    with replacing(path) as temporary:
        if not find_spec("netCDF4"):  # xarray's other backends take only whole arrays
            for name, where, values in slabs:
                if name not in dataset:
                    blank = np.empty([*map(len, axes.values())], values.dtype)
                    dataset[name] = tuple(axes), blank, {"long_name": LONG_NAMES.get(name, name)}
                dataset[name].data[where] = values
            dataset.to_netcdf(temporary)
            return
        dataset.to_netcdf(temporary, engine="netcdf4")
        with extra("netCDF4", "netcdf", "netcdf=true").Dataset(temporary, "a") as file:
            for name, where, values in slabs:
                if name not in file.variables:
                    new = file.createVariable(name, values.dtype, tuple(axes), fill_value=np.nan)
                    new.long_name = LONG_NAMES.get(name, name)
                file[name][where] = values
