"""The field that the tests of input files save, and the control that they must get back."""

import h5py
import numpy as np
import scipy.io
import xarray
from helpers import FORWARD, reference_control, reference_problem, reference_velocity, relative

CASE = FORWARD["strong_flux"]
LX = CASE["lx"]
PROBLEM = reference_problem(CASE, nx=16, ny=40)
EXPECTED = reference_control(CASE, PROBLEM)
X, Y = np.arange(24) * LX / 24, np.linspace(-1, 1, 65)
U, V = reference_velocity(CASE, X, Y)
CELLS = (Y[1:] + Y[:-1]) / 2
X_CELLS = X + X[1] / 2
U_STAGGERED = reference_velocity(CASE, X, CELLS)[0]
V_STAGGERED = reference_velocity(CASE, X_CELLS, Y)[1]


def check(path, scale=1, tolerance=1e-5, **options):
    assert relative(PROBLEM.load_control(path, **options).detach(), scale * EXPECTED) < tolerance


def dedalus_task(file, name, values, grids, on_grid=True):
    """Two times of a task, laid out as Dedalus 3 does. `grids` has the last axes, by label."""
    task = file.create_dataset(f"tasks/{name}", data=np.stack([values, 2 * values]))
    task.attrs["grid_space"] = [on_grid] * len(grids)
    task.dims[0].label = "t"
    places = [0, *range(task.ndim - len(grids), task.ndim)]
    for axis, (label, grid) in zip(places, {"t": np.arange(2.0), **grids}.items(), strict=True):
        key = "sim_time" if label == "t" else f"{label}_hash_{len(grid)}"
        scale = file.require_dataset(f"scales/{key}", grid.shape, float, data=grid)
        scale.make_scale(label)
        task.dims[axis].label = label
        task.dims[axis].attach_scale(scale)


FORMATS = ("npz", "nc", "mat", "v73.mat", "h5", "csv")


def save(folder, kind, grid, fields, order=None):
    """`fields`, which lie on the axes of `grid`, in one of the FORMATS with axes in `order`."""
    path, order = folder / f"a.{kind}", list(order or grid)
    fields = {n: np.transpose(a, [list(grid).index(x) for x in order]) for n, a in fields.items()}
    if kind == "npz":
        np.savez(path, **grid, **fields)
    elif kind == "nc":
        xarray.Dataset({name: (order, a) for name, a in fields.items()}, grid).to_netcdf(path)
    elif kind == "mat":
        scipy.io.savemat(path, grid | fields)
    elif kind == "h5":
        with h5py.File(path, "w") as file:
            file.update(grid | fields)
    elif kind == "v73.mat":
        with h5py.File(path, "w", userblock_size=512) as file:
            file.update({name: np.atleast_2d(a).T for name, a in (grid | fields).items()})
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file")
    else:
        columns = [*np.meshgrid(*(grid[axis] for axis in order), indexing="ij"), *fields.values()]
        rows = np.stack([column.ravel() for column in columns], 1)
        np.savetxt(path, rows, delimiter=",", header=",".join([*order, *fields]), comments="")
    return path
