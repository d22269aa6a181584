"""Velocity files as other people save them."""

import logging
import subprocess
import sys

import h5py
import numpy as np
import pytest
import scipy.io
import xarray
from fields import (
    CASE,
    CELLS,
    EXPECTED,
    LX,
    PROBLEM,
    U_STAGGERED,
    V_STAGGERED,
    X_CELLS,
    U,
    V,
    X,
    Y,
    check,
    dedalus_task,
)
from helpers import reference_velocity
from hypothesis import given, settings
from hypothesis import strategies as st

from torchmix import InputError
from torchmix.grid.samples import Samples
from torchmix.storage import arrays as run_files

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
GRIDS = {
    "uniform": Y,
    "cells": CELLS,
    "lobatto": -np.cos(np.arange(65) * np.pi / 64),
    "chebyshev": -np.cos((np.arange(64) + 0.5) * np.pi / 64),
    "gauss": np.polynomial.legendre.leggauss(64)[0],
}


@pytest.fixture
def saved(tmp_path):
    def save(**changes):
        arrays = {"x": X, "y": Y, "u": U, "v": V, **changes}
        np.savez(tmp_path / "field.npz", **{k: v for k, v in arrays.items() if v is not None})
        return tmp_path / "field.npz"

    return save


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(
    grid=st.sampled_from(list(GRIDS)),
    points=st.integers(12, 33),
    origin=st.sampled_from([0, -LX / 2, 0.1]),
    habits=st.sets(st.sampled_from(["float32", "descending", "closed", "xy", "upper", "mesh"])),
)
def test_any_mix_of_habits(tmp_path_factory, grid, points, origin, habits):
    x = origin + np.arange(points + ("closed" in habits)) * LX / points
    y = GRIDS[grid][::-1] if "descending" in habits else GRIDS[grid]
    arrays = dict(zip("uv", reference_velocity(CASE, x, y), strict=True))
    arrays |= dict(zip("xy", np.meshgrid(x, y) if "mesh" in habits else (x, y), strict=True))
    arrays = {
        name.upper() if "upper" in habits else name: (a.T if "xy" in habits else a).astype(
            "float32" if "float32" in habits else "float64"
        )
        for name, a in arrays.items()
    }
    np.savez(path := tmp_path_factory.mktemp("habits") / "a field é.npz", **arrays)
    check(path)


@pytest.mark.parametrize("format_", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_netcdf(tmp_path, format_):
    fields = {"U": (("time", "X", "Y"), U.T[None]), "V": (("time", "X", "Y"), V.T[None])}
    xarray.Dataset(fields, {"X": X, "Y": Y}).to_netcdf(tmp_path / "a.nc", format=format_)
    check(tmp_path / "a.nc")


def test_matlab(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"x": X, "y": Y[:, None], "u": U, "v": V})
    scipy.io.savemat(tmp_path / "struct.mat", {"flow": {"x": X, "y": Y, "u": U, "v": V}})
    with h5py.File(tmp_path / "v73.mat", "w", userblock_size=512) as file:
        file.update({"x": X[:, None], "y": Y[None], "u": U.T, "v": V.T})
    with (tmp_path / "v73.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    for name in ("a.mat", "struct.mat", "v73.mat"):
        check(tmp_path / name)


@pytest.mark.parametrize("tasks", ["scalars", "other scales", "velocity", "u", "z first"])
def test_dedalus_snapshots(tmp_path, tasks):
    fine = {"x": np.arange(36) * LX / 36, "z": GRIDS["chebyshev"]}
    grids, w_fine = {"x": X, "z": Y}, reference_velocity(CASE, *fine.values())[1].T
    with h5py.File(path := tmp_path / "snapshots_s1.h5", "w") as file:
        if tasks in ("scalars", "other scales"):
            dedalus_task(file, "u", U.T, grids)
            dedalus_task(file, "w", *((V.T, grids) if tasks == "scalars" else (w_fine, fine)))
        elif tasks == "z first":
            dedalus_task(file, "u", np.stack([V, U]), {"z": Y, "x": X})
        else:
            dedalus_task(file, tasks, np.stack([U.T, V.T]), grids)
        dedalus_task(file, "U", U.T[:1], {"constant": np.zeros(1), "z": Y})
        dedalus_task(file, "p", U.T, {"kx": X, "kz": Y}, on_grid=False)
        dedalus_task(file, "zeta", w_fine, fine)
    check(path, snapshot=0)
    with pytest.warns(UserWarning, match="2 times, and the last is used"):
        check(path, scale=2)
    with pytest.raises(InputError, match="snapshot=5"):
        PROBLEM.load_control(path, snapshot=5)


def test_a_velocity_in_coefficients_is_refused(tmp_path):
    with h5py.File(path := tmp_path / "snapshots_s1.h5", "w") as file:
        dedalus_task(file, "u", np.stack([U.T, V.T]), {"kx": X, "kz": Y}, on_grid=False)
    with pytest.raises(InputError, match="task u holds coefficients"):
        PROBLEM.load_control(path)


@pytest.mark.parametrize(
    "changes",
    [
        {"U": 2 * U, "V": 3 * V},
        {"U": 1 - Y**2},
        {"U": 1.0, "X": 2 * X, "Y": Y[::-1], "z": 0.0, "t": 3.0},
        {"ux": V, "uy": U, "u0": V, "v0": U, "W": V, "U": V},
        {"u": 1.0, "v": None, "U": U, "V": V},
        {"v": None, "V": V},
        {"u": None, "v": None, "u_x": U, "u_y": V, "velocity": np.hypot(U, V)},
        {"u": np.stack([U, V]), "v": None},
        {"u": None, "v": None, "velocity": np.stack([U, V, 0 * V], -1)},
        {"y": None, "z": Y, "v": 0 * V, "w": V},
        {"y": 0.5, "z": Y, "v": 0 * V, "W": V},
        {"y": np.arange(7.0), "z": Y, "u": np.stack([U, 0 * V, V]), "v": None},
        {"y": None, "z": Y},
        {"w": 0 * V},
    ],
    ids=" ".join,
)
def test_the_right_arrays_are_chosen(saved, changes):
    check(saved(**changes))


def test_a_dropped_component_is_announced(saved):
    with pytest.warns(UserWarning, match="x-z plane, so v is dropped"):
        check(saved(y=None, z=Y, v=U, w=V))


def test_structs_are_kept_apart(tmp_path):
    flow, other = {"x": X, "y": Y, "u": U, "v": V}, {"x": 2 * X, "u": 1.0}
    scipy.io.savemat(path := tmp_path / "a.mat", {"flow": flow, "probe": other})
    check(path)
    scipy.io.savemat(path, {"early": flow, "late": flow})
    with pytest.raises(InputError, match=r"\(early/u, early/v\) or \(late/u, late/v\)"):
        PROBLEM.load_control(path)


@pytest.mark.parametrize("kind", ["nc", "npz", "mat"])
@pytest.mark.parametrize("order", ["tyx", "txy", "xyt", "yxt", "xty"])
def test_several_times(tmp_path, kind, order):
    u, v = (np.einsum(f"t,yx->{order}", [1, 2, 3], a) for a in (U, V))
    path = tmp_path / f"a.{kind}"
    if kind == "nc":
        dims = [{"t": "time"}.get(axis, axis) for axis in order]
        xarray.Dataset({"u": (dims, u), "v": (dims, v)}, {"x": X, "y": Y}).to_netcdf(path)
    elif kind == "npz":
        np.savez(path, x=X, y=Y, u=u, v=v)
    else:
        scipy.io.savemat(path, {"x": X, "y": Y, "t": [0, 1, 2], "u": u, "v": v})
    check(path, scale=2, snapshot=1)
    with pytest.warns(UserWarning, match="3 times, and the last is used"):
        check(path, scale=3)


def test_one_time_has_no_other_snapshot(saved):
    check(saved(), snapshot=0)
    with pytest.raises(InputError, match=r"snapshot=5.*only one time"):
        PROBLEM.load_control(saved(), snapshot=5)


def test_staggered_grids(saved, tmp_path):
    u, v = U_STAGGERED, V_STAGGERED
    check(saved(x=None, y=None, u=u, v=v, x_u=X, y_u=CELLS, x_v=X_CELLS, y_v=Y))
    check(saved(x=X_CELLS, y=CELLS, u=np.c_[u, u[:, 0]].T, v=v.T, xu=np.r_[X, LX], yv=Y))
    with pytest.warns(UserWarning, match="seems staggered"):
        check(saved(x=None, y=None, u=u, v=v, xf=X, yc=CELLS, xc=X_CELLS, yf=Y))
    fields = {"u": (("zC", "xF"), u), "w": (("zF", "xC"), v)}
    grids = {"xF": X, "zC": CELLS, "xC": X_CELLS, "zF": Y}
    xarray.Dataset(fields, grids).to_netcdf(tmp_path / "a.nc")
    check(tmp_path / "a.nc")


def test_other_units(saved):
    path = saved(x=25 * X, y=25 * Y + 35, u=0.3 * (U + 1 - Y[:, None] ** 2), v=0.3 * V)
    check(path, init_height=[10, 60], init_speed=0.3, subtract_base=True)
    with pytest.raises(InputError, match=r"10 to 60.*init_height=\[bottom,top\].*init_speed="):
        PROBLEM.load_control(path)
    with pytest.raises(InputError, match=r"walls of init_height=\[0,60\]"):
        PROBLEM.load_control(path, init_height=[0, 60])


@pytest.mark.parametrize(
    ("key", "value"),
    [("init_height", bad) for bad in (2, "01", [1], [1, -1], [0, np.inf], [0, 1, 2], ["a", 1])]
    + [("init_speed", bad) for bad in (0, -1, np.nan, "fast")]
    + [("snapshot", 0.5)],
)
def test_bad_options_are_named(saved, key, value):
    with pytest.raises(InputError, match=f"^{key}"):
        PROBLEM.load_control(saved(), **{key: value})


def test_noise_is_not_amplified_at_the_walls(saved):
    noise = 1e-3 * np.random.default_rng(0).standard_normal((2, 63, 24))
    path = saved(y=Y[1:-1], u=U[1:-1] + noise[0], v=V[1:-1] + noise[1])
    check(path, tolerance=1e-3 * 2**0.5 / float(EXPECTED.norm()))  # the size of the noise itself


def test_a_field_that_is_not_periodic_is_announced(saved):
    with pytest.warns(UserWarning) as caught:
        PROBLEM.load_control(saved(u=(1 - Y[:, None] ** 2) * X / 100, v=0 * V))
    assert "not periodic" in str(caught[0].message)


def test_the_fields_of_a_run(tmp_path):
    fields = {name: np.stack([a, 2 * a]) for name, a in (("u", U), ("v", V))}
    fields |= {"rho": fields["u"], "vorticity": fields["v"]}
    snapshots = Samples(fields, t=np.arange(2.0), y=Y, x=X)
    slabs = [(name, ..., values) for name, values in snapshots.fields.items()]
    run_files.write_netcdf(tmp_path / "fields.nc", snapshots, slabs, {})
    with pytest.warns(UserWarning, match="holds rho, but control=initial"):
        check(tmp_path / "fields.nc", scale=2, snapshot=1)
    with xarray.open_dataset(tmp_path / "fields.nc") as dataset:
        assert [dataset[name].attrs.get("axis") for name in "txy"] == ["T", None, None]
    run_files.write_snapshots(tmp_path / "snapshots.npz", snapshots)
    with pytest.raises(InputError, match=r"holds no velocity.*fields.nc"):
        PROBLEM.load_control(tmp_path / "snapshots.npz")


def test_netcdf_needs_a_backend():
    hidden = "import sys; sys.modules.update(netCDF4=None, h5netcdf=None, scipy=None); "
    call = "from torchmix.storage.arrays import check_netcdf; check_netcdf()"
    run_files.check_netcdf()
    run = subprocess.run([sys.executable, "-c", hidden + call], capture_output=True, text=True)
    assert "InputError: netcdf=true needs a NetCDF backend" in run.stderr


@pytest.mark.parametrize("order", ["(y, x)", "(x, y)"])
def test_square_arrays_are_called_ambiguous(saved, order):
    x = np.arange(65) * LX / 65
    u, v = (a if order == "(y, x)" else a.T for a in reference_velocity(CASE, x, Y))
    with pytest.warns(UserWarning, match="ambiguous") as caught:
        check(saved(x=x, u=u, v=v))
    assert order in str(caught[0].message)


def test_the_base_flow_is_noticed(saved):
    path = saved(u=U + 1 - Y[:, None] ** 2)
    with pytest.raises(InputError, match="include the base flow"):
        PROBLEM.load_control(path)
    check(path, subtract_base=True)
    assert PROBLEM.load_control(path, subtract_base=False).norm() > 0.7


def test_a_shorter_period_is_repeated(saved):
    longer = PROBLEM.replace(lx=2 * LX, nx=32)
    with pytest.warns(UserWarning, match="repeated 2 times"):
        control = longer.load_control(saved()).detach()
    assert float(control.norm()) == pytest.approx(float(EXPECTED.norm()), rel=1e-5)


def test_projection_says_what_it_removed(saved, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("torchmix"), "propagate", True)
    with caplog.at_level(logging.INFO, "torchmix"):
        check(saved())
    assert "% of the energy" in caplog.text
    # A gradient, with as much energy as the field: the projection removes exactly that.
    with pytest.warns(UserWarning, match="removed 50% of the energy"):
        check(saved(v=V + 0.2 * np.sin(np.pi * Y)[:, None]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"u": U * np.nan}, "u holds NaN"),
        ({"v": None}, "no array named v"),
        ({"u": U[:0]}, "u is empty"),
        ({"u": U + 0j}, "not real"),
        ({"u": U[:-1]}, "shapes"),
        ({"x": 0.7 * X}, "pass lx=8.796"),
        ({"x": X**2}, "not uniform"),
        ({"y": Y + 1}, "y runs from 0 to 2"),
        ({"y": Y / 2}, "y runs from -0.5"),
        ({"u": 0 * U, "v": 1 + 0 * V}, "removed 100%"),
        ({"u": np.where(Y[:, None] < 0.5, -9999, U)}, r"1128 of 1536 points. Only 408 \(27%\)"),
        ({"v": None, "U": U, "V": V}, "ambiguous: it could be u or U"),
        ({"u": None, "v": None, "ux": U, "uy": V, "U": U, "V": V}, r"\(U, V\) or \(ux, uy\)"),
        ({"u": np.stack([U, U]), "v": None, "t": [0, 1]}, "no array named v"),
        ({"z": Y}, "axes are ambiguous"),
        ({"u": np.stack([U] * 24), "v": np.stack([V] * 24)}, r"\(x, y, t\) or \(t, y, x\)"),
        ({"u": np.stack([U] * 3), "v": np.stack([V] * 4)}, "same axes and times"),
        ({"z": np.arange(5.0), "u": np.stack([U] * 5), "v": np.stack([V] * 5)}, "three-dim"),
        ({"u": U_STAGGERED, "v": V_STAGGERED}, "staggered grid, add x_u and y_u"),
        ({"x": X + Y[:, None]}, "not a rectangular mesh"),
        ({"format_version": 2}, "upgrade"),
    ],
)
def test_bad_fields_are_named(saved, changes, message):
    with pytest.raises(InputError, match=rf"init=.*field.npz.*{message}"):
        PROBLEM.load_control(saved(**changes))


@pytest.mark.parametrize(
    ("content", "message"), [(b"", "empty"), (b"x,y", "not .npz"), (b"PK", "cannot be read")]
)
def test_bad_files_are_named(tmp_path, content, message):
    (tmp_path / "a.npz").write_bytes(content)
    with pytest.raises(InputError, match=rf"a.npz.*{message}"):
        PROBLEM.load_control(tmp_path / "a.npz")
