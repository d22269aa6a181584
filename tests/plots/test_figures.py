"""Fields are drawn where the axes say, and no label leaves the page."""

import numpy as np
import pytest
from matplotlib import colormaps
from PIL import Image

from torchmix.plots import movie, style
from torchmix.schemes.snapshots import Picture, Snapshots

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
    movie.write(tmp_path, Snapshots(np.arange(2.0), axis, axis, fields), 14)
    with Image.open(tmp_path / "movie.gif") as gif:
        gif.seek(1)
        pixels = np.asarray(gif.convert("RGB"))
    _, (upper, lower) = movie._background(14, 3, (700, 100))
    assert_shows_quarters(pixels[upper], style.VORTICITY_MAP)
    assert_shows_quarters(pixels[lower], style.DENSITY_MAP)
