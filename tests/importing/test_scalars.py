"""A file's scalar is converted to rho, or named in a warning; and so is one in a second file."""

import json
import re

import numpy as np
import pytest
import xarray
from fields import FORMATS, LX, PROBLEM, U, V, X, Y, check, save

from torchmix import InputError
from torchmix.importing import forcings, velocity
from torchmix.importing.source import Source
from torchmix.physics import Physics

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
GRID, FLOW = {"y": Y, "x": X}, {"u": U, "v": V}
HEATED = {"ri": -0.5, "wall_density": "fixed"}
EXACT = 1e-9  # a polynomial of low degree is interpolated to round-off, and text has 18 digits


def waves(x, y):
    return 0.2 * (1 - y[:, None] ** 2) * np.cos(2 * np.pi * x / LX)


RHO = waves(X, Y) - Y[:, None] / 2


def read(path, physics=HEATED, **keys):
    """The density's largest error, or None if there is no density; and the warnings about it."""
    physics = Physics(lx=LX, density="linear", **physics)
    (field,) = velocity.read(Source(init=str(path), **keys), physics)
    error = None if field.rho is None else np.abs(field.rho.numpy() - RHO).max()
    return error, " ".join(field.remarks)


def proposal(said):
    return json.loads(re.search(r"init_density=(\[.*?\])", said)[1])


@pytest.mark.parametrize("kind", FORMATS)
def test_a_temperature_in_any_format(tmp_path, kind):
    path = save(tmp_path, kind, GRID, FLOW | {"T": 295 + 10 * RHO}, "xy")
    error, said = read(path)
    assert error < EXACT and "has T as its scalar" in said and proposal(said) == [300, 290]
    error, said = read(path, init_density=[300, 290])
    assert error < EXACT and not said
    with pytest.warns(UserWarning, match="holds T, but control=initial"):
        check(path)
    check(path, init_names={"rho": "none"})


@pytest.mark.parametrize(
    ("name", "ri", "slope"),
    [
        ("buoyancy", -1, 1),
        ("b", 1, -1e-4),
        ("theta", 1, -3),
        ("salinity", 1, 2),
        ("S", -1, -2),
        ("density", 1, 4),
        ("density", -1, -4),
    ],
)
def test_sign_offset_and_scale(tmp_path, name, ri, slope):
    path = save(tmp_path, "npz", GRID, FLOW | {name: slope * (RHO + 7)})
    assert read(path, HEATED | {"ri": ri})[0] < EXACT
    error, said = read(path, {"ri": ri})  # insulating walls do not give its scale
    assert name in said and (error is None) == (name != "density")
    error, said = read(path, {"ri": ri}, init_density=proposal(said))
    assert error < EXACT and not said


def test_a_stable_layer_is_not_taken_for_an_unstable_one(tmp_path):
    path = save(tmp_path, "npz", GRID, FLOW | {"b": -RHO})
    error, said = read(path)
    assert error is None and "sign of ri" in said
    assert "the wrong way" in read(path, init_density=proposal(said))[1]
    path = save(tmp_path, "npz", GRID, FLOW | {"temp_c": RHO})
    assert "the wrong way" in read(path, {"ri": 1}, init_names={"rho": "temp_c"})[1]


def test_a_departure_from_the_profile(tmp_path):
    path = save(tmp_path, "npz", GRID, FLOW | {"theta": 3 * waves(X, Y)})
    error, said = read(path)
    assert error is None and "rho_departure:theta" in said
    error, said = read(path, init_names={"rho_departure": "theta"}, init_density=[3, 0])
    assert error < EXACT and not said


def test_every_other_scalar_is_named(tmp_path):
    more = {"T": RHO, "S": -RHO, "dye": RHO, "pressure": U, "vorticity": V}
    path = save(tmp_path, "npz", GRID, FLOW | more)
    error, said = read(path)
    assert error is None and "holds T, S, dye, which are not used" in said
    error, said = read(path, init_names={"rho": "T"})
    assert error < EXACT and "holds S, dye, which are not used" in said
    assert (
        "init_density is unused" in read(save(tmp_path, "npz", GRID, FLOW), init_density=[1, 0])[1]
    )
    for unusable in (RHO[:, 0], RHO.astype(object)):
        np.savez(path, **GRID, **FLOW, T=unusable)
        assert "holds T, which is not used" in read(path)[1]
    np.savez(path, t=[0, 1], **GRID, fx=[U, U], fy=[V, V], T=[RHO, RHO])
    with pytest.warns(UserWarning, match="also holds T"):
        forcings.read(Source(init=str(path)), Physics(lx=LX), "force")


@pytest.mark.parametrize("time", ["t", "T"])
def test_a_column_T_is_a_time_only_if_it_counts_frames(tmp_path, time):
    scalar = "T" if time == "t" else "b"
    fields = {name: np.stack([2 * a, a]) for name, a in (FLOW | {scalar: RHO}).items()}
    path = save(tmp_path, "csv", {time: np.arange(2.0)} | GRID, fields)
    assert read(path, snapshot=1)[0] < EXACT


def test_a_control_takes_the_converted_scalar(tmp_path):
    problem = PROBLEM.replace(control="state", density="linear", **HEATED)
    expected = problem.load_control(save(tmp_path, "npz", GRID, FLOW | {"rho": RHO}))
    path = save(tmp_path, "npz", GRID, FLOW | {"b": RHO + 0.5})
    with pytest.warns(UserWarning, match=r"init_density=\[1,0\]"):
        assert (problem.load_control(path) - expected).norm() < EXACT


@pytest.mark.parametrize("kind", FORMATS)
def test_a_second_file_keeps_its_own_grid(tmp_path, kind):
    np.savez(path := tmp_path / "flow.npz", **GRID, **FLOW)
    x, y = X + 0.1, -np.cos(np.linspace(0, np.pi, len(Y)))
    second = save(tmp_path, kind, {"y": y, "x": x}, {"c": waves(x, y) - y[:, None] / 2})
    for names in (None, {"rho": "c", "axes": "yx"}):
        error, said = read(path, init_with=second, init_names=names)
        assert error < EXACT and not said


def test_a_scalar_on_a_finer_grid_keeps_its_detail(tmp_path):
    def fine(x, y):
        return waves(20 * x, y) * np.cos(30 * y[:, None])

    x, y = np.arange(48) * LX / 48, (np.arange(512) + 0.5) / 256 - 1
    np.savez(second := tmp_path / "b.npz", x=x, y=y, rho=fine(x, y))
    source = Source(init=str(save(tmp_path, "npz", GRID, FLOW)), init_with=second)
    (field,) = velocity.read(source, Physics(lx=LX))
    assert field.y[0] == -1 and field.y[-1] == 1  # extrapolation there misses (30 / 256)^8 at most
    np.testing.assert_allclose(field.rho, fine(field.x.numpy(), field.y.numpy()), atol=4e-8)


def test_what_else_a_second_file_may_give(tmp_path):
    first, second = tmp_path / "first.npz", tmp_path / "second.npz"
    np.savez(first, **GRID, u=U)
    np.savez(second, **GRID, v=V)
    check(first, init_with=second)
    np.savez(first, **FLOW, b=RHO)
    with pytest.raises(InputError, match=r"no coordinate x or y.*init_with="):
        read(first)
    np.savez(second, **GRID)
    assert read(first, init_with=second)[0] < EXACT
    with pytest.raises(InputError, match=r"init_names has rho:q, but no one array"):
        read(first, init_with=second, init_names={"rho": "q"})
    with pytest.raises(InputError, match=r"init_with=absent.npz.*does not exist"):
        read(first, init_with="absent.npz")


def test_two_files_that_disagree(tmp_path):
    np.savez(first := tmp_path / "a.npz", **GRID, **FLOW, t=1.0)
    second = tmp_path / "b.nc"
    fields = dict.fromkeys("ub", (("time", "y", "x"), RHO[None]))
    xarray.Dataset(fields, GRID | {"time": [2.0]}).to_netcdf(second)
    with pytest.warns(UserWarning) as said:
        assert read(first, init_with=second)[0] < EXACT
    assert "holds u itself" in str(said[0].message) and "different times" in str(said[1].message)


@pytest.mark.parametrize("values", [1, "01", [1, 1], [0, np.nan], [0, 1, 2]])
def test_bad_wall_values_are_refused(values):
    with pytest.raises(InputError, match=r"^init_density=.*\[bottom,top\]"):
        Source(init_density=values)
