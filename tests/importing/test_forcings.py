"""Forcings as other people save them."""

from contextlib import nullcontext

import h5py
import numpy as np
import pytest
import torch
from fields import FORMATS, dedalus_task, save
from helpers import BEYOND, beyond, pushed, sliding, worst_errors

import torchmix
from torchmix import InputError
from torchmix.grid.interpolation import hermite
from torchmix.grid.lattice import Lattice
from torchmix.importing import forcings, opening, readers, velocity
from torchmix.importing.source import Source
from torchmix.physics import Physics

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LX, LZ = 2 * np.pi, 3.0
T = np.array([0, 0.3, 1, 1.2, 2.5, 4, 6])
X, Y, Z = np.arange(8) * LX / 8, np.linspace(-1, 1, 9), np.arange(5) * LZ / 5
NAMES = {"wall": ("u",), "heating": ("rho",), "force": ("fx", "fy", "fz")}


def forcing(control, t=T, x=X, y=Y, z=None):
    """A grid and the arrays on it. With z, they are modulated along it."""
    grid = {"t": t, "z": z, "y": y if control == "force" else None, "x": x}
    grid = {axis: points for axis, points in grid.items() if points is not None}
    meshes = map(torch.from_numpy, np.meshgrid(*grid.values(), indexing="ij"))
    at = dict(zip(grid, meshes, strict=True))
    wave = 1 if z is None else 1 + torch.sin(2 * np.pi * at["z"] / LZ + at["x"])
    if control != "force":
        names = (f"{NAMES[control][0]}_{side}" for side in ("bottom", "top"))
        parts = dict(zip(names, sliding(at["x"], at["t"]), strict=True))
    else:
        fx, fy = pushed(at["x"], at["y"], at["t"])
        parts = {"fx": fx, "fy": fy} | ({} if z is None else {"fz": fx * fy})
    return grid, {name: (wave * part).numpy() for name, part in parts.items()}


def read(path, control="wall", lx=LX, lz=None, **keys):
    return forcings.read(Source(init=str(path), **keys), Physics(lx=lx, lz=lz), control)


def spectra(signal):
    return signal.spectra(signal.fields)


def check(signal, parts, t=T):
    """That the signal has these values on X, and on Z in 3D."""
    lattice = Lattice(signal.lattice.lengths, (4, 3 if signal.lattice.spanwise else 1))
    values = lattice.samples(lattice.take(spectra(signal), signal.lattice), (8, 5))
    values = values[0].movedim(-2, 0) if len(signal.y) == 2 else values
    np.testing.assert_allclose(signal.t, t, atol=1e-12)
    np.testing.assert_allclose(values, np.stack(list(parts)), atol=1e-12)


GRID, WALLS = forcing("wall")


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("control", NAMES)
@pytest.mark.parametrize("lz", [None, LZ])
def test_every_format_in_any_order(tmp_path, kind, control, lz):
    rng = np.random.default_rng(FORMATS.index(kind))
    x, z = np.linspace(1, 1 - LX, 13), (Z - 1 if lz else None)
    grid, parts = forcing(control, rng.permutation(T), x, Y[::-1], z)
    path = save(tmp_path, kind, grid, parts, rng.permutation(list(grid)).tolist())
    assert opening.held(Source(init=str(path))) == control
    signal = read(path, control, lz=lz)
    expected = read(
        save(tmp_path, "npz", *forcing(control, x=x + 2, z=Z if lz else None)), control, lz=lz
    )
    assert (spectra(signal) - spectra(expected)).abs().max() < 1e-12
    if not lz:
        check(signal, forcing(control)[1].values())


def test_dedalus(tmp_path):
    parts = [part[3].T for part in forcing("force")[1].values()]
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        dedalus_task(file, "f", np.stack(parts), {"x": X, "z": Y})
    check(read(path, "force"), [np.stack([a.T, 2 * a.T]) for a in parts], [0, 1])


@pytest.mark.parametrize("kind", ["npz", "nc", "csv"])
def test_one_wall_that_moves_as_a_whole(tmp_path, kind):
    signal = read(save(tmp_path, kind, {"t": T}, {"u_top": np.sin(T)}))
    check(signal, [np.zeros((7, 8)), np.sin(T)[:, None] + 0 * X])


def test_walls_of_different_shapes(tmp_path):
    for bottom in (0.0, np.sin(T)):
        np.savez(path := tmp_path / "a.npz", **GRID, u_top=WALLS["u_top"], u_bottom=bottom)
        check(read(path), [(bottom + 0 * T)[:, None] + 0 * X, WALLS["u_top"]])
    np.savez(path, **GRID, u_top=WALLS["u_top"], u_botom=WALLS["u_bottom"])
    with pytest.warns(UserWarning, match="no u_bottom.*u_botom is not used"):
        read(path)


def test_a_heating_is_named_and_is_no_density(tmp_path):
    path = save(tmp_path, "npz", GRID, {"hot": WALLS["u_bottom"]})
    with pytest.raises(InputError, match="not a heating: save t, x, rho_bottom and rho_top"):
        read(path, "heating")
    check(
        read(path, "heating", init_names={"rho_top": "hot"}),
        [0 * T[:, None] * X, WALLS["u_bottom"]],
    )
    path = save(tmp_path, "npz", GRID, heating := forcing("heating")[1])
    with pytest.raises(InputError, match="a heating, not a wall forcing: pass control=heating"):
        read(path)
    np.savez(path, **GRID, **heating, y=Y, u=Y[:, None] * 0 * X, v=Y[:, None] * 0 * X)
    with pytest.warns(UserWarning, match="also holds a heating"):
        (field,) = velocity.read(Source(init=str(path)), Physics(lx=LX))
    assert field.rho is None and not field.remarks


def test_square_walls_start_from_rest(tmp_path):
    grid, parts = forcing("wall", t := np.linspace(0, 5, 8))
    check(read(save(tmp_path, "npz", grid, parts)), parts.values(), t)
    with pytest.warns(UserWarning, match=r"read as \(x, t\)"):
        check(read(save(tmp_path, "npz", grid, parts, "xt")), parts.values(), t)


@pytest.mark.parametrize("control", NAMES)
def test_units_periods_and_dimensions(tmp_path, control):
    grid, parts = forcing(control)
    scales, size = {"t": 5 / 2, "x": 5, "y": 5}, {"wall": 2, "heating": 1, "force": 4 / 5}[control]
    other = {k: scales[k] * a for k, a in grid.items()}, {k: size * a for k, a in parts.items()}
    signal = read(save(tmp_path, "npz", *other), control, init_height=[-5, 5], init_speed=2)
    check(signal, parts.values())
    path = save(tmp_path, "npz", grid, parts)
    with pytest.warns(UserWarning, match="repeated 2 times"):
        assert torch.allclose(spectra(read(path, control, lx=2 * LX))[..., ::2], spectra(signal))
    with pytest.raises(InputError, match=r"pass lx=6.283"):
        read(path, control, lx=5)
    deep = [np.stack([a] * 5, 1) for a in parts.values()]
    check(read(path, control, lz=LZ), deep + [0 * deep[0]] * (control == "force"))
    for lz in (None, 2):
        with pytest.raises(InputError, match=r"a.npz.*pass lz=3\."):
            read(save(tmp_path, "npz", *forcing(control, z=Z)), control, lz=lz)


def test_a_later_start_is_zero_before_it(tmp_path):
    signal = read(save(tmp_path, "npz", {"t": T + 2}, {"u_top": T}))
    t = torch.linspace(0, 8, 401, dtype=torch.float64)
    speed = hermite(signal.t, t)[0] @ spectra(signal)[0, :, 1, 0].real
    assert not speed[t < 1.95].any()
    assert (speed - (t - 2).clamp(min=0)).abs().max() < 2e-3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"t": T - 1}, "t starts at -1"),
        ({"t": T + 1, "u_top": WALLS["u_top"] + 1}, "t starts at 1, with a forcing that is not"),
        ({"t": np.r_[T[:-1], 1]}, "t=1 is repeated"),
        ({"t": np.r_[T[:-1], np.nan]}, "t holds NaN"),
        ({"t": T[:1], "u_top": X[None], "u_bottom": X[None]}, "at least two times"),
        ({"t": T[:-1]}, "shapes"),
        ({"x": X**2}, "x is not uniform"),
        ({"u_top": WALLS["u_top"] * np.nan}, "u_top holds NaN"),
        ({"u_top": 0.5}, "shapes of u_top"),
        ({"format_version": 2}, "upgrade"),
    ],
)
def test_bad_forcings_are_named(tmp_path, changes, message):
    np.savez(tmp_path / "a.npz", **GRID | WALLS | changes)
    with pytest.raises(InputError, match=rf"a.npz.*{message}"):
        read(tmp_path / "a.npz")


def test_the_wrong_control_is_named(tmp_path, monkeypatch):
    problem = torchmix.Problem(lx=LX, nx=8, ny=16, kernels="torch")
    path = save(tmp_path, "npz", GRID, WALLS)
    with pytest.raises(InputError, match=r"a wall forcing, not an initial velocity.*control=wall"):
        problem.load_control(path)
    with pytest.raises(InputError, match="a wall forcing, not a body force"):
        read(path, "force")
    opening.held(source := Source(init=str(path)))
    with monkeypatch.context() as patch:  # it is not read again
        patch.delattr(readers, "read")
        check(forcings.read(source, problem.physics, "wall"), WALLS.values())
    np.savez(path := tmp_path / "forcing.npz", x=X, y=Y, u=np.ones((9, 8)), v=np.ones((9, 8)))
    with pytest.raises(InputError, match="an initial velocity, not a wall forcing"):
        problem.replace(control="wall").load_control(path)
    assert {opening.held(Source(init=str(p))) for p in (path, tmp_path / "none")} == {"initial"}


@pytest.mark.parametrize(("name", "control"), [("sliding", "wall"), ("pushed", "force")])
def test_files_on_uneven_times_match_dedalus(tmp_path, name, control):
    t = 6 * np.linspace(0, 1, 61) ** 1.3
    path = save(tmp_path, "csv", *forcing(control, t))
    with pytest.warns(match="divergence-free forces") if control == "force" else nullcontext():
        series = torchmix.simulate(beyond(name, nx=64, ny=64), path, t_end=6).series
    errors = worst_errors(series, BEYOND[name])
    assert errors.pop("input_power") < 5e-3
    assert max(errors.values()) < 1e-3
