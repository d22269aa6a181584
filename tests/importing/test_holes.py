"""Measured fields: holes, halos, and the density beside a velocity."""

import numpy as np
import pytest
from fields import CASE, FORMATS, LX, PROBLEM, U, V, X, Y, check, save
from helpers import reference_velocity

from torchmix import InputError
from torchmix.importing import forcings, holes, velocity
from torchmix.importing.source import Source
from torchmix.physics import Physics

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
GRID = {"y": Y, "x": X}
BAD = np.zeros(U.shape, bool)
BAD[20:24, [-1, 0, 1]] = True
FILLED = 1e-3  # a hundredth of the points, each within a hundredth: sqrt(0.01) * 0.01


def holed(value, **more):
    return {"u": np.where(BAD, value, U), "v": np.where(BAD, value, V), **more}


def check_filled(path, **keys):
    with pytest.warns(UserWarning, match="missing values at 12 of"):
        check(path, tolerance=FILLED, **keys)


@pytest.mark.parametrize("kind", FORMATS)
def test_every_format(tmp_path, kind):
    for fields in (holed(np.nan), holed(-9999), holed(-99), holed(0, mask=1.0 * BAD)):
        check_filled(save(tmp_path, kind, GRID, fields, "xy"))


@pytest.mark.parametrize("name", ["mask", "isValid", "Status", "typevector_original"])
@pytest.mark.parametrize(("good", "bad"), [(False, True), (1, 0), (1, -1), (1, 2), (0, 16)])
def test_flags_of_either_polarity(tmp_path, name, good, bad):
    check_filled(save(tmp_path, "npz", GRID, holed(0, **{name: np.where(BAD, bad, good)})))


def test_what_is_only_a_hole_if_the_user_says_so(tmp_path):
    with pytest.warns(UserWarning) as said:
        PROBLEM.load_control(path := save(tmp_path, "npz", GRID, holed(0)))
    assert "12 vectors of exactly zero" in str(said[0].message)
    check_filled(path, init_names={"mask": "zeros"})
    check_filled(save(tmp_path, "npz", GRID, holed(-U, q=BAD)), init_names={"mask": "q"})
    check_filled(save(tmp_path, "npz", GRID, holed(-U, q=~BAD)), init_names={"valid": "q"})


def test_lists_of_points_in_any_format(tmp_path):
    columns = dict(zip("xy", np.meshgrid(X, Y), strict=True)) | holed(0.5, flag=BAD)
    np.savez(tmp_path / "a.npz", **{name: a.ravel() for name, a in columns.items()})
    check_filled(tmp_path / "a.npz")


def test_absent_rows_and_columns(tmp_path):
    header, *rows = (path := save(tmp_path, "csv", GRID, {"u": U, "v": V})).read_text().split()
    path.write_text("\n".join([header, *np.array(rows)[~BAD.ravel()]]))
    check_filled(path)
    path.write_text("\n".join([header, *(row for n, row in enumerate(rows) if n % 24 != 5)]))
    with pytest.warns(UserWarning, match="at 65 of 1560"):
        # With six points a wave, the biharmonic fill of a column misses a sixth of its amplitude.
        check(path, tolerance=(2 / 24) ** 0.5 / 6)


def test_a_quadratic_is_filled_exactly():
    y = np.linspace(0, 1, 30) ** 2
    exact = y[:, None] ** 2 + y[:, None] * y
    values = exact.copy()
    values[10:16, :5] = np.nan
    np.testing.assert_allclose(holes.filled(values, [y, y]), exact, atol=1e-7)


def test_noise_is_not_amplified():
    values = np.random.default_rng(0).standard_normal((40, 40))
    values[10:25, 10:25] = np.nan
    assert holes.filled(values, [None, None])[10:25, 10:25].std() < 2


def test_a_forcing_with_one_mask_for_all_times(tmp_path):
    t, physics, names = np.array([0, 2, 1.0]), Physics(lx=LX), ("fx", "fy")
    path, signals = tmp_path / "a.npz", []
    np.savez(path, t=t, **GRID, fx=t[:, None, None] * U, fy=t[:, None, None] * V)
    signals.append(forcings.read(Source(init=str(path)), physics, "force").spectra(names))
    np.savez(path, **{n: a * ~BAD if "f" in n else a for n, a in np.load(path).items()}, mask=~BAD)
    with pytest.warns(UserWarning, match="at 36 of"):
        signals.append(forcings.read(Source(init=str(path)), physics, "force").spectra(names))
    assert (signals[1] - signals[0]).norm() < FILLED * signals[0].norm()


@pytest.mark.parametrize("stale", [False, True])
def test_halos_and_ghost_rows(tmp_path, stale):
    x, y = np.arange(-3, 27) * LX / 24, np.arange(-34, 35) / 32
    u, v = (a * ((x >= 0) | (not stale)) for a in reference_velocity(CASE, x, y))
    with pytest.warns(UserWarning) as said:
        check(save(tmp_path, "npz", {"y": y, "x": x}, {"u": u, "v": v}))
    said = " ".join(str(warning.message) for warning in said)
    assert "4 rows beyond the walls" in said and "6 repeated columns" in said


def test_halos_are_no_part_of_the_length(tmp_path):
    x = np.arange(-3, 27) * LX / 24
    fields = dict(zip("uv", reference_velocity(CASE, x, Y), strict=True))
    with pytest.raises(InputError, match=f"6 repeated columns.*pass lx={LX:.8g}"):
        PROBLEM.replace(lx=LX * 30 / 24).load_control(
            save(tmp_path, "npz", GRID | {"x": x}, fields)
        )


def test_three_dimensions_with_a_density(tmp_path):
    def wave(x, y, z):
        return (1 - y[:, None] ** 2) * np.cos(x + z[:, None, None])

    x, z = np.arange(16) * np.pi / 8, np.arange(-2, 14) * np.pi / 6
    u = wave(x, Y, z)
    u[5, 30, 3] = np.nan
    grid, parts = {"y": z, "z": Y, "x": x}, {"u": u, "v": -u, "w": 0 * u, "density": 2 * u}
    source = Source(init=str(save(tmp_path, "nc", grid, parts, "xzy")))
    with pytest.warns(UserWarning, match="exchanged|4 repeated columns|at 1 of"):
        (field,) = velocity.read(source, Physics(lx=2 * np.pi, lz=2 * np.pi))
    exact = wave(field.x.numpy(), Y, field.z.numpy())
    np.testing.assert_allclose([field.u, -field.w, field.rho / 2], [exact] * 3, atol=1e-3)
    assert "at 1 of" in field.remarks[-1]


def test_a_density_that_is_zeroed_with_its_vector_is_filled(tmp_path):
    rho = 2 + Y[:, None] + 0 * X
    path = save(tmp_path, "csv", GRID, holed(0, mask=1.0 * BAD, rho=rho * ~BAD))
    with pytest.warns(UserWarning, match="at 12 of"):
        (field,) = velocity.read(Source(init=str(path)), PROBLEM.physics)
    np.testing.assert_allclose(field.rho, rho, atol=1e-6)
    assert "at 12 of" in field.remarks[0]


def test_a_density_never_spoils_a_velocity(tmp_path):
    def read(y=Y, u=U, v=V, **more):
        np.savez(tmp_path / "a.npz", x=X, y=y, u=u, v=v, **more)
        return velocity.read(Source(init=str(tmp_path / "a.npz")), PROBLEM.physics)[0]

    assert read().rho is None
    for rho in (U[:-1], U * np.nan, U + 0j, Y, np.stack([U, V, U])):
        assert (field := read(rho=rho)).rho is None and field.remarks
    field = read(Y[1:-1], U[1:-1], V[1:-1], Rho=Y[1:-1] + 0 * X[:, None])
    np.testing.assert_allclose(field.rho, Y[:, None] + 0 * field.x.numpy(), atol=1e-10)
