"""Whole states: a velocity between either kind of wall, with its density."""

import numpy as np
import pytest

from torchmix.importing import velocity
from torchmix.importing.source import Source
from torchmix.physics import Physics

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
L = 2 * np.pi


def state(x, y, z=None):
    """It slips along the walls with no shear."""
    phase, y = x if z is None else x + z[:, None, None], y[:, None]
    along = np.cos(np.pi * y) * np.sin(phase)
    parts = {"u": along + 0.2, "v": -np.sin(np.pi * y) * np.cos(phase) / np.pi}
    parts["rho"] = np.cos(phase) * y**2 - y / 2
    return parts if z is None else parts | {"w": along / 2, "v": 1.5 * parts["v"]}


def read(tmp_path, arrays, walls="no_slip", **keys):
    np.savez(tmp_path / "a.npz", **arrays)
    physics = Physics(lx=L, lz=L if "z" in arrays else None, walls=walls)
    (field,) = velocity.read(Source(init=str(tmp_path / "a.npz"), **keys), physics)
    assert not field.remarks
    return field


def exact(field):
    return state(field.x.numpy(), field.y.numpy(), field.z.numpy() if field.lz else None)


@pytest.mark.parametrize("deep", [False, True])
@pytest.mark.parametrize("size", [0, 1])
@pytest.mark.parametrize("nx", [8, 17])  # with 17, every axis has the same length
def test_our_own_state_comes_back(tmp_path, deep, size, nx):
    x, y = np.arange(nx) * L / nx, -np.cos(np.arange(17) * np.pi / 16)
    grid = {"x": x, "y": y} | ({"z": x} if deep else {})

    def scaled(parts):  # with a mean flow that would pass for U in another program's file
        parts["u"] += 1 - y[:, None] ** 2
        return {name: part * (1 if name == "rho" else size) for name, part in parts.items()}

    field = read(tmp_path, grid | scaled(state(**grid)) | {"format_version": 1})
    for name, values in scaled(exact(field)).items():
        np.testing.assert_allclose(getattr(field, name), values, atol=1e-12)


def test_our_own_file_has_no_base_flow_to_subtract(tmp_path):
    grid = {"x": np.arange(8) * L / 8, "y": np.linspace(-1, 1, 9)}
    with pytest.warns(UserWarning, match="has no base flow"):
        read(tmp_path, grid | state(**grid) | {"format_version": 1}, subtract_base=True)


@pytest.mark.parametrize("deep", [False, True])
def test_free_slip_walls_are_added_to_cell_centres(tmp_path, deep):
    x, y = np.arange(8) * L / 8, (np.arange(64) + 0.5) / 32 - 1
    grid = {"x": x, "y": y} | ({"z": np.arange(6) * L / 6} if deep else {})
    field = read(tmp_path, grid | state(**grid), "free_slip")
    assert field.y[0] == -1 and field.y[-1] == 1
    for name, values in exact(field).items():  # the cubic misses about (pi / 32)^4 / 24
        np.testing.assert_allclose(getattr(field, name), values, atol=2e-5)
    assert not read(tmp_path, grid | state(**grid)).components[..., [0, -1], :].any()


@pytest.mark.parametrize("y", [np.linspace(-1, 1, 65), (np.arange(64) + 0.5) / 32 - 1])
def test_holes_at_free_slip_walls(tmp_path, y):
    parts = state(x := np.arange(48) * L / 48, y)
    parts["u"] += 1 - y[:, None] ** 2
    for name in "uv":
        parts[name][:4, 10:14] = parts[name][-4:, 20:24] = np.nan
    with pytest.warns(UserWarning, match="at 32 of"):
        field = read(tmp_path, parts | {"x": x, "y": y}, "free_slip", subtract_base=True)
    for name, values in exact(field).items():  # no worse than (pi times the hole's depth)^4 / 24
        np.testing.assert_allclose(getattr(field, name), values, atol=1e-3)
