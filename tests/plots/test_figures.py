"""Fields are drawn where the axes say, and no label leaves the page."""

import numpy as np
import pytest
from matplotlib import colormaps
from PIL import Image

import torchmix
from torchmix.analysis.evolution import Evolution
from torchmix.grid.samples import Samples
from torchmix.plots import movie, run, style, volume
from torchmix.plots.volume import Surface
from torchmix.schemes.snapshots import Picture

QUARTERS = np.kron([[-1, -0.5], [0.25, 1]], np.ones((8, 8))).astype(np.float32)


def assert_shows_quarters(patch, colours):
    height, width, _ = patch.shape
    found = patch[np.ix_([3 * height // 4, height // 4], [width // 4, 3 * width // 4])]
    wanted = colormaps[colours]((QUARTERS[::8, ::8] + 1) / 2, bytes=True)[..., :3]
    assert np.abs(found.astype(int) - wanted).max() <= 4  # one step of a GIF's palette


@pytest.mark.parametrize("lx", [1, 12, 40])
def test_fields_are_upright_and_labels_are_on_the_page(lx, tmp_path):
    figure = style.field_pairs([("t = 0", Picture(3 * QUARTERS), QUARTERS / 2)], lx, None)
    style.save(figure, tmp_path, "pair")
    pixels = np.asarray(Image.open(tmp_path / "pair.png"))
    for axes, colours in zip(figure.axes, (style.VORTICITY_MAP, style.DENSITY_MAP), strict=False):
        left, bottom, right, top = axes.bbox.extents.astype(int)
        assert_shows_quarters(pixels[-top:-bottom, left:right], colours)
    assert all(figure.bbox_inches.contains(*corner) for corner in figure.get_tightbbox().corners())


def test_the_movie_shows_each_frame(tmp_path):
    frames = np.stack([-QUARTERS, QUARTERS])
    axis = np.linspace(-1, 1, 16)
    fields = {"vorticity": 3 * frames, "rho": frames / 2}
    movie.write(tmp_path, Samples(fields, t=np.arange(2.0), y=axis, x=axis), 14)
    with Image.open(tmp_path / "movie.gif") as gif:
        gif.seek(1)
        pixels = np.asarray(gif.convert("RGB"))
    _, (upper, lower) = movie._background(14, [(style.Scale(3), "")], (700, 100))
    assert_shows_quarters(pixels[upper], style.VORTICITY_MAP)
    assert_shows_quarters(pixels[lower], style.DENSITY_MAP)


def test_a_3d_cell_is_shown_along_the_whole_channel_and_by_its_wavevectors():
    problem = torchmix.Problem(lz=2, wavenumber=3, nx=24, ny=16, nz=8, kernels="torch")
    control = problem.random_control()
    shots = Evolution.start(problem, control).snapshots([0.0])
    side = shots.side(problem.physics.lx)
    assert side.cell[0] == pytest.approx(problem.physics.lx)
    np.testing.assert_array_equal(side.fields["u"][..., -len(shots.x) :], shots.fields["u"][:, 0])
    kx, kz, (energy,) = volume.energy_by_wavevector(shots)
    assert (kx[1], kz[1]) == pytest.approx((1.5, np.pi))
    lattice, power = problem.lattice, problem.space.squares(control) / 2
    wanted = power[(lattice.waves[0] == 3) & (abs(lattice.waves[1]) == 1)].sum()
    assert (energy.sum(), energy[1, 1]) == pytest.approx((0.01, float(wanted)), rel=2e-2)


def test_the_surface_is_at_the_height_of_the_interface():
    x, y = np.arange(16) / 8, np.linspace(-1, 1, 41)
    rho = np.float32([np.zeros((16, 1, 16)) + (height - y[:, None]) for height in (0, 0.5)])
    surface = Surface(Samples({"rho": rho}, t=np.arange(2.0), z=x, y=y, x=x), (260, 310))
    for frame, rows in enumerate((100, 150)):  # at 100 pixels to a unit
        assert np.isfinite(surface.brightness(frame)[:, 0]).sum() == pytest.approx(rows, abs=2)


def test_the_solid_is_the_same_whichever_rows_are_pasted():
    x, y = np.arange(16) / 8, np.linspace(-1, 1, 41)
    wavy = 0.3 * np.sin(np.pi * x) * np.cos(np.pi * x)[:, None, None] - y[:, None]
    rho = np.float32([-y[:, None] + 0 * wavy, wavy, wavy])
    rho[2, 8, 0, 8] = -1  # a hidden bubble on the floor, so that no row can be skipped
    surface = Surface(Samples({"rho": rho}, t=np.arange(3.0), z=x, y=y, x=x), (260, 310))
    assert len(np.unique(surface.brightness(1))) > 100
    np.testing.assert_allclose(surface.brightness(1), surface.brightness(2), atol=1e-3)


@pytest.mark.parametrize("control", ["wall", "force"])
def test_the_movie_draws_the_forcing_while_it_acts(control):
    problem = torchmix.Problem(
        control=control, forcing_k=2, nx=16, ny=16, horizon=1, kernels="torch"
    )
    t, axis = np.array([0.5, 2]), np.linspace(-1, 1, 16)
    calm = Samples(dict.fromkeys(("vorticity", "rho"), np.zeros((2, 16, 16))), t=t, y=axis, x=axis)
    stirs = (problem.space.film(size * problem.random_control(), t) for size in (1, 0))
    forced, unforced = (np.array(list(movie._render(calm, 14, stir)))[:, 115:] for stir in stirs)
    assert [(a != b).any() for a, b in zip(forced, unforced, strict=True)] == [True, False]


@pytest.mark.parametrize(("centre", "limit"), [(0, 0.5), (300, 20), (1, 2e-3)])
def test_the_colours_follow_the_density(centre, limit):
    rows = [("", Picture(QUARTERS, beside=Picture(-QUARTERS)), centre + limit * QUARTERS)]
    *_, bar = axes = style.field_pairs(rows, 4, 1.0, ri=-1).axes
    assert bar.get_xlim() == pytest.approx((centre - limit, centre + limit))
    assert len(axes) == 6 and bar.get_title().startswith("temperature")


def test_null_curves_are_left_out():
    t = np.linspace(0, 1, 5)
    series = dict.fromkeys(("t", "K", "P", "dissipation", "nusselt", "V"), t)
    series |= dict.fromkeys(("P_B", "eta_i"), t * np.nan)
    figure = run.energetics(series, dict.fromkeys("ABC"))
    assert [axes.get_ylabel() for axes in figure.axes] == [
        "energy", "Nusselt number Nu", "rate", "scaled variance $V$",
    ]  # fmt: skip
    assert [line.get_label() for line in figure.axes[0].lines] == ["$K$", "$P-P(0)$"]
