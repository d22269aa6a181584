"""Three-dimensional velocity files."""

import itertools

import h5py
import numpy as np
import pytest
import xarray
from fields import FORMATS, dedalus_task, save
from helpers import beyond, oblique_control, oblique_velocity, relative
from hypothesis import given, settings
from hypothesis import strategies as st

from torchmix import InputError
from torchmix.grid.samples import Samples
from torchmix.storage import arrays

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
PROBLEM = beyond("oblique", nx=8, ny=20, nz=6, kernels="torch")
FLAT = PROBLEM.replace(lz=None, nz=None)
EXPECTED = oblique_control(PROBLEM)
LX, LZ = PROBLEM.lattice.lengths
X, Y, Z = np.arange(8) * LX / 8, np.linspace(-1, 1, 33), np.arange(6) * LZ / 6
CELLS, GAUSS = (Y[1:] + Y[:-1]) / 2, -np.cos((np.arange(32) + 0.5) * np.pi / 32)
ORDERS = ["".join(order) for order in itertools.permutations("zyx")]


def field(x=X, y=Y, z=Z):
    return {"z": z, "y": y, "x": x}, dict(zip("uvw", oblique_velocity(x, y, z), strict=True))


GRID, PARTS = field()
U, V, W = PARTS.values()


def check(path, scale=1, **options):
    assert relative(PROBLEM.load_control(path, **options).detach(), scale * EXPECTED) < 2e-5


@pytest.fixture
def saved(tmp_path):
    def write(**changes):
        given = {k: v for k, v in (GRID | PARTS | changes).items() if v is not None}
        np.savez(tmp_path / "a.npz", **given)
        return tmp_path / "a.npz"

    return write


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(
    kind=st.sampled_from(FORMATS),
    order=st.sampled_from(ORDERS),
    y=st.sampled_from([Y, GAUSS]),
    origin=st.sampled_from([0, -1, 0.3]),
    closed=st.booleans(),
    signs=st.tuples(*[st.sampled_from([1, -1])] * 3),
)
def test_any_mix_of_habits(tmp_path_factory, kind, order, y, origin, closed, signs):
    x, z = (origin + np.arange(n + closed) * length / n for n, length in ((8, LX), (6, LZ)))
    axes = (points[::sign] for points, sign in zip((x, y, z), signs, strict=True))
    check(save(tmp_path_factory.mktemp("habits"), kind, *field(*axes), order))


@pytest.mark.parametrize("order", ORDERS)
def test_equal_lengths_and_meshes(tmp_path, order):
    grid, parts = field(np.arange(33) * LX / 33, Y, np.arange(33) * LZ / 33)
    path = save(tmp_path, "npz", grid, parts, order)
    if order == "zyx":
        check(path)
    else:
        with pytest.warns(UserWarning, match=rf"read as \({', '.join(order)}\), which is far"):
            check(path)
    meshes = np.meshgrid(*(grid[axis] for axis in order), indexing="ij")
    np.savez(path, **dict(np.load(path)) | dict(zip(order, meshes, strict=True)))
    check(path)


@pytest.mark.parametrize("y", [Y, CELLS, GAUSS], ids=["uniform", "cells", "gauss"])
@pytest.mark.parametrize("start", [0, -1, -1 + LZ / 12])
def test_walls_at_the_ends_of_z(tmp_path, y, start):
    grid, parts = field(y=y, z=Z + start)  # the span is 2, so it too may seem to run wall to wall
    check(save(tmp_path, "npz", grid, parts))
    grid = {"y": grid["z"], "z": y, "x": X}
    with pytest.warns(UserWarning, match="y and z are exchanged"):
        check(save(tmp_path, "npz", grid, dict(zip("uwv", parts.values(), strict=True)), "xyz"))


@pytest.mark.parametrize("vector", [False, True])
def test_dedalus(tmp_path, vector):
    u, v, w = (part.transpose(2, 0, 1) for part in field(y=GAUSS)[1].values())
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        for name, a in ({"u": np.stack([u, w, v])} if vector else {"u": u, "v": w, "w": v}).items():
            dedalus_task(file, name, a, {"x": X, "y": Z, "z": GAUSS})
    with pytest.warns(UserWarning, match="exchanged"):
        check(path, scale=2, snapshot=1)


def test_the_layout_of_channelflow(tmp_path):
    grid, parts = field(y=np.cos(np.arange(33) * np.pi / 32))
    parts = {f"Velocity_{axis}": a for axis, a in zip("XYZ", parts.values(), strict=True)}
    check(save(tmp_path, "nc", {axis.upper(): a for axis, a in grid.items()}, parts))


def test_vectors_times_and_units(saved):
    check(saved(u=np.stack([U, V, W], -1), v=None, w=None))
    check(saved(**{name: np.stack([a, 2 * a]) for name, a in PARTS.items()}), 2, snapshot=1)
    check(saved(u=np.stack([[U, V, W]] * 2), v=None, w=None), snapshot=0)
    total = PARTS | {"u": U + 1 - Y[:, None] ** 2}
    path = saved(x=5 * X, y=5 * Y + 5, z=5 * Z, **{name: 3 * a for name, a in total.items()})
    check(path, init_height=[0, 10], init_speed=3, subtract_base=True)
    with pytest.raises(InputError, match="include the base flow"):
        PROBLEM.load_control(saved(**total))


def test_a_staggered_grid(saved):
    x, z = X + X[1] / 2, Z + Z[1] / 2
    u, v, w = field(X, CELLS, z)[1]["u"], field(x, Y, z)[1]["v"], field(x, CELLS, Z)[1]["w"]
    check(saved(u=u, v=v, w=w, x=x, y=CELLS, z=z, x_u=X, y_v=Y, z_w=Z))


def test_a_shorter_span_is_repeated(saved):
    with pytest.warns(UserWarning, match="span 2, so it is repeated 2 times"):
        control = (wide := PROBLEM.replace(lz=2 * LZ, nz=12)).load_control(saved()).detach()
    twice = field(z=np.r_[Z, Z + LZ])[1]
    assert relative(control, wide.control_from(*twice.values())) < 1e-10


def test_a_2d_file_keeps_its_third_component(saved):
    u, v, w = (a.mean(0) for a in (U, V, W))
    expected = PROBLEM.control_from(*(np.stack([a] * 4) for a in (u, v, w)))
    for path in ({"z": None, "v": v, "w": w}, {"y": None, "z": Y, "v": w, "w": v}):
        assert relative(PROBLEM.load_control(saved(u=u, **path)).detach(), expected) < 1e-10
    control = PROBLEM.load_control(saved(z=None, u=u, v=v, w=None)).detach()
    assert relative(control, PROBLEM.control_from(u, v)) < 1e-10


@pytest.mark.parametrize("in_slabs", [True, False])
def test_our_own_files(tmp_path, monkeypatch, in_slabs):
    monkeypatch.setattr(arrays, "find_spec", lambda _: in_slabs)  # as if netCDF4 were missing
    square = PROBLEM.replace(nz=8)
    control = oblique_control(square)
    square.space.write(tmp_path / "optimum.npz", control)
    assert relative(square.load_control(tmp_path).detach(), control) < 1e-9
    fields = {name: np.stack([a, 2 * a]) for name, a in (PARTS | {"rho": U}).items()}
    snapshots = Samples(fields | {"vorticity": fields["v"]}, t=np.arange(2.0), z=Z, y=Y, x=X)
    slabs = [(name, n, x[n]) for name, x in snapshots.fields.items() for n in range(2)]
    arrays.write_netcdf(tmp_path / "fields.nc", snapshots, slabs, {})
    check(tmp_path / "fields.nc", scale=2, snapshot=1, init_names={"rho": "none"})
    with xarray.open_dataset(tmp_path / "fields.nc") as dataset:
        assert dataset.w.dims == tuple("tzyx")
        assert [dataset[name].attrs.get("axis") for name in "tzyx"] == ["T", None, None, None]
    arrays.write_snapshots(tmp_path / "snapshots.npz", snapshots)
    np.testing.assert_array_equal(arrays.read_snapshots(tmp_path / "snapshots.npz")["z"], Z)


@pytest.mark.parametrize("z", [Z, np.r_[Z, LZ]])
def test_a_2d_run_is_told_the_span(tmp_path, z):
    with pytest.raises(InputError, match=r"a.npz.*three-dimensional.*pass lz=2\."):
        FLAT.load_control(save(tmp_path, "npz", *field(z=z)))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"z": 0.7 * Z}, r"pass lz=1.4\."),
        ({"z": 1.2 * Z}, r"pass lz=2.4\."),  # as if its last point closed a span of 2
        ({"z": 0.7 * Z, "x": X / LX * 3}, "pass lx=3 lz=1.4"),
        ({"z": Z**2}, "z is not uniform"),
        ({"z": Z * np.nan}, "z holds NaN"),
        ({"z": None}, "6 points with no coordinate: save it as z"),
        ({"y": Y + 1, "z": Z - 1}, "y runs from 0 to 2"),
        ({"w": None}, "no array named w"),
        ({"w": W[0]}, "do not match"),
        ({"w": W * np.nan}, "w holds NaN.*Only 0"),
        ({"t": np.arange(6)}, "axes are ambiguous"),
    ],
)
def test_bad_fields_are_named(saved, changes, message):
    with pytest.raises(InputError, match=rf"a.npz.*{message}"):
        PROBLEM.load_control(saved(**changes))
