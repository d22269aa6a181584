"""Velocity files as other people save them."""

import logging

import h5py
import numpy as np
import pytest
import scipy.io
import xarray
from helpers import FORWARD, reference_control, reference_problem, reference_velocity, relative
from hypothesis import given, settings
from hypothesis import strategies as st

from torchmix import InputError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CASE = FORWARD["strong_flux"]
LX = CASE["lx"]
PROBLEM = reference_problem(CASE, nx=16, ny=40)
EXPECTED = reference_control(CASE, PROBLEM)
X, Y = np.arange(24) * LX / 24, np.linspace(-1, 1, 65)
U, V = reference_velocity(CASE, X, Y)
GRIDS = {
    "uniform": Y,
    "cells": (Y[1:] + Y[:-1]) / 2,
    "lobatto": -np.cos(np.arange(65) * np.pi / 64),
    "chebyshev": -np.cos((np.arange(64) + 0.5) * np.pi / 64),
    "gauss": np.polynomial.legendre.leggauss(64)[0],
}


def check(path, scale=1, **options):
    assert relative(PROBLEM.load_control(path, **options).detach(), scale * EXPECTED) < 1e-5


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


@pytest.mark.parametrize("vector", [False, True])
def test_dedalus_snapshots(tmp_path, vector):
    tasks = {"velocity": np.stack([U.T, V.T])} if vector else {"u": U.T, "w": V.T}
    with h5py.File(path := tmp_path / "snapshots_s1.h5", "w") as file:
        for name, values in tasks.items():
            task = file.create_dataset(f"tasks/{name}", data=np.stack([values, 2 * values]))
            task.dims[0].label = "t"
            for axis, label, grid in ((task.ndim - 2, "x", X), (task.ndim - 1, "z", Y)):
                scale = file.require_dataset(f"scales/{label}_hash_0", grid.shape, float, data=grid)
                scale.make_scale(label)
                task.dims[axis].label = label
                task.dims[axis].attach_scale(scale)
    check(path, snapshot=0)
    with pytest.warns(UserWarning, match="2 times, and the last is used"):
        check(path, scale=2)
    with pytest.raises(InputError, match="snapshot=5"):
        PROBLEM.load_control(path, snapshot=5)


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
