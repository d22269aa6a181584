"""What NetCDF, HDF5, MATLAB and Channelflow files declare about their arrays is honoured."""

import h5py
import netCDF4
import numpy as np
import pytest
import xarray
from fields import LX, PROBLEM, U, V, X, Y, check

from torchmix import InputError
from torchmix.importing import readers, velocity
from torchmix.importing.source import Source
from torchmix.physics import Physics

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
GRID, FLOW = {"y": Y, "x": X}, {"u": U, "v": V}


def ocean(path, axis, declared, w, w_declared, **more):
    """The reference flow between depths of 3 and 5."""
    fields = {"u": (U, {}), "w": (w, w_declared)} | {name: (a, {}) for name, a in more.items()}
    fields = {name: ((axis, "x"), *field) for name, field in fields.items()}
    xarray.Dataset(fields, {"x": X, axis: (axis, 4 - Y, declared)}).to_netcdf(path)
    return path


@pytest.mark.parametrize(
    ("axis", "declared", "sign", "w_declared"),
    [
        ("z", {"positive": "down"}, -1, {"positive": "down"}),
        ("lev", {"positive": "DOWN"}, 1, {"standard_name": "upward_sea_water_velocity"}),
        ("depth", {"standard_name": "depth"}, -1, {"long_name": "Downward velocity"}),
    ],
)
def test_a_depth_is_turned_into_a_height(tmp_path, axis, declared, sign, w_declared):
    rho = 0 * X - Y[:, None] / 2
    path = ocean(tmp_path / "a.nc", axis, declared, sign * V, w_declared, rho=rho)
    (field,) = velocity.read(Source(init=str(path), init_height=[3, 5]), Physics(lx=LX))
    np.testing.assert_allclose([field.u, field.v, field.rho], [U, V, rho], atol=1e-12)


@pytest.mark.parametrize("group", ["tasks", "fields"])
def test_a_dimension_scale_may_point_down(tmp_path, group):
    rho = 0 * X - Y[:, None] / 2
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        for name, points in {"x": X, "z": 4 - Y}.items():
            file.create_dataset(f"scales/{name}", data=points).make_scale(name)
        file["scales/z"].attrs["positive"] = "down"
        for name, values in {"u": U, "w": V, "rho": rho}.items():
            dataset = file.create_dataset(f"{group}/{name}", data=values)
            for dimension, axis in zip(dataset.dims, "zx", strict=True):
                dimension.attach_scale(file[f"scales/{axis}"])
        file[f"{group}/w"].attrs["positive"] = "up"
    (field,) = velocity.read(Source(init=str(path), init_height=[3, 5]), Physics(lx=LX))
    np.testing.assert_allclose([field.u, field.v, field.rho], [U, V, rho], atol=1e-12)


@pytest.mark.parametrize(("sign", "word"), [(1, "up"), (-1, "down")])
def test_an_undeclared_vertical_velocity_follows_the_divergence(tmp_path, sign, word):
    path = ocean(tmp_path / "a.nc", "z", {"positive": "down"}, sign * V, {})
    with pytest.warns(UserWarning, match=f"w is taken as positive {word}"):
        check(path, init_height=[3, 5])
    np.savez(path := tmp_path / "a.npz", x=X, depth=4 - Y, u=U, w=sign * V)
    with pytest.warns(UserWarning, match=f"taken to point down|positive {word}"):
        check(path, init_height=[3, 5], init_names={"z": "depth"})


@pytest.mark.parametrize("kind", ["i2", "u2", "i4", "u4", "f4"])
def test_integers_are_decoded_as_netcdf4_decodes_them(tmp_path, kind):
    stored = np.array([1, 2, 50, 100, 120, -100, -6, -3]).astype(kind)
    packing = {"scale_factor": 0.5, "add_offset": 1.0}
    cases = [{}, packing, packing | {"missing_value": stored[2]}, {"valid_min": stored[1]}]
    cases += [packing | {"valid_range": stored[[1, 3]]}]
    if kind in ("i2", "i4"):
        cases += [packing | {"_Unsigned": "true", "valid_range": stored[[1, -2]]}]
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        file.createDimension("n", len(stored) + 1)  # the last value is never written
        for n, attributes in enumerate(cases):
            fill = stored[-3] if "_Unsigned" in attributes else -1 if kind == "f4" else None
            file.createVariable(f"a{n}", kind, ("n",), fill_value=fill)[:-1] = stored
            file[f"a{n}"].setncatts(attributes)
    with netCDF4.Dataset(path) as file:
        expected = {name: a[:].astype(float).filled(np.nan) for name, a in file.variables.items()}
    for contents in (readers.read(path), readers.read_hdf5(path)):
        for name, values in expected.items():
            np.testing.assert_array_equal(contents[name].values, values, name)


@pytest.mark.parametrize("kind", ["i1", "u1"])
def test_only_packed_bytes_have_a_default_fill(tmp_path, kind):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        file.createDimension("n", 2)
        file.createVariable("packed", kind, ("n",)).scale_factor = 0.5
        file["packed"][:] = np.ma.array([3.0, 4.0], mask=[False, True])
        file.createVariable("flag", kind, ("n",))[:] = flags = [0, netCDF4.default_fillvals[kind]]
    contents = readers.read(path)
    np.testing.assert_array_equal(contents["packed"].values, [3, np.nan])
    np.testing.assert_array_equal(contents["flag"].values, flags)


@pytest.mark.parametrize(
    "unit", ["m s-1", "m s^-1", "m.s**-1", "metres per second", "m\N{MIDDLE DOT}s⁻¹", "cm/s", "m s"]
)
def test_spellings_of_a_unit(tmp_path, unit):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.update(GRID | FLOW)
        for name, text in {"x": "m", "y": "meters", "u": "m/s", "v": unit}.items():
            file[name].attrs["units"] = text
    if unit in ("cm/s", "m s"):
        with pytest.raises(InputError, match="same unit"):
            check(path)
    else:
        check(path)


def virtual(path, parts):
    """A file whose u and v are joined from the rows in `parts`, by file name."""
    with h5py.File(path, "w") as file:
        file.update(GRID)
        for name in FLOW:
            layout = h5py.VirtualLayout(U.shape, "f8")
            for part, rows in parts.items():
                layout[rows] = h5py.VirtualSource(part, name, U.shape)[rows]
            file.create_virtual_dataset(name, layout)
    return path


def test_a_missing_part_is_refused(tmp_path):
    for name in ("low.h5", "high.h5"):
        with h5py.File(tmp_path / name, "w") as file:
            file.update(FLOW)
    check(inner := virtual(tmp_path / "a.h5", {"low.h5": slice(60), "high.h5": slice(60, 65)}))
    check(outer := virtual(tmp_path / "b.h5", {"a.h5": slice(65)}))
    with pytest.raises(InputError, match="lacks a source for 120 of its values"):
        check(virtual(tmp_path / "c.h5", {"low.h5": slice(60)}))
    with h5py.File(tmp_path / "high.h5", "a") as file:
        del file["v"]
    with pytest.raises(InputError, match=r"lacks v in high\.h5"):
        check(inner)
    (tmp_path / "high.h5").unlink()
    with pytest.raises(InputError, match=r"lacks u in high\.h5"):
        check(outer)


def test_a_short_external_file_is_refused(tmp_path):
    U.tofile(raw := tmp_path / "u.bin")
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.update(GRID | {"v": V})
        file.create_dataset("u", U.shape, "f8", external=str(raw))
    check(path)
    U[:-1].tofile(raw)
    with pytest.raises(InputError, match=r"lacks the end of .*u\.bin"):
        check(path)


def test_a_broken_link_is_named(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.update(GRID | FLOW | {"b": h5py.ExternalLink("gone.h5", "b")})
    (field,) = velocity.read(Source(init=str(path)), PROBLEM.physics)
    assert "b is a link to a file or dataset that is missing" in field.remarks[0]


@pytest.mark.parametrize("kind", ["well", "nc", "npz"])
def test_one_of_several_trajectories(tmp_path, kind):
    scales = np.arange(1.0, 13).reshape(3, 4, 1, 1) / 8
    fields, path = {name: scales * a for name, a in FLOW.items()}, tmp_path / f"a.{kind}"
    if kind == "well":
        with h5py.File(path, "w") as file:
            file.attrs["n_trajectories"] = 3
            file.update({f"dimensions/{axis}": a for axis, a in GRID.items()})
            file["t1_fields/velocity"] = np.stack([a.swapaxes(2, 3) for a in fields.values()], -1)
            file["dimensions/time"] = np.arange(4.0)
    elif kind == "nc":
        fields = {n: (("time", "member", "y", "x"), a.swapaxes(0, 1)) for n, a in fields.items()}
        xarray.Dataset(fields, GRID).to_netcdf(path)
    else:
        np.savez(path, **GRID, **fields)
    check(path, scale=7 / 8, init_trajectory=1, snapshot=2)
    with pytest.raises(InputError, match=r"init_trajectory=3 is out of range.*3 trajectories"):
        check(path, init_trajectory=3)
    told = pytest.raises(InputError, match="init_trajectory=")
    with told if kind == "npz" else pytest.warns(UserWarning, match="3 trajectories, and the last"):
        check(path, scale=9 / 8, snapshot=0)


def test_frames_in_the_cells_of_matlab_v73(tmp_path):
    with h5py.File(path := tmp_path / "a.mat", "w", userblock_size=512) as file:
        file.update({"x": X[:, None], "y": Y[None]})
        for name, values in FLOW.items():
            cells = [file.create_dataset(f"#refs#/{name}{n}", data=n * values.T) for n in (1, 2, 3)]
            file.create_dataset(name, (1, 3), h5py.ref_dtype)[0] = [cell.ref for cell in cells]
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    check(path, scale=2, snapshot=1)


@pytest.mark.parametrize("geom", [True, False])
def test_channelflow_text(tmp_path, geom):
    def flow(x, y, z):
        z, y, x = np.meshgrid(z, y, x, indexing="ij")
        return np.stack([y * np.sin(x + 2 * z), y**2 * np.cos(x), (1 + y) * np.cos(2 * z)])

    path, lx, lz = tmp_path / "u.asc", 2 * np.pi, np.pi
    values = flow(np.arange(6) * lx / 6, np.cos(np.arange(9) * np.pi / 8), np.arange(4) * lz / 4)
    if geom:
        np.savetxt(path, values.transpose(3, 2, 1, 0).ravel())
        sizes = f"6 %Nx\n9 %Ny\n4 %Nz\n3 %Nd\n{lx} %Lx\n{lz} %Lz\n1 %lx=Lx/(2pi)\n"
        path.with_suffix(".geom").write_text(sizes)
    else:
        header = f"Channelflow FlowField data\nNx Ny Nz Nd == 6 9 4 3 points\nLx Lz == {lx} {lz}"
        np.savetxt(path, values.transpose(0, 2, 3, 1).ravel(), header=header, comments="% ")
    (field,) = velocity.read(Source(init=str(path)), Physics(lx=lx, lz=lz))
    np.testing.assert_allclose(field.components, flow(field.x, field.y, field.z), atol=1e-12)
    path.write_text("\n".join(path.read_text().splitlines()[:-1]))
    with pytest.raises(InputError, match="647 numbers, not the Nx Ny Nz Nd = 648"):
        velocity.read(Source(init=str(path)), Physics(lx=lx, lz=lz))
