"""What the figures share.

Axes are placed by arithmetic, in inches: a layout engine would cost more than the drawing.
"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from PIL import Image

from torchmix.processes import team
from torchmix.schemes.snapshots import Picture
from torchmix.storage.atomic import replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

VORTICITY_MAP, DENSITY_MAP = "RdBu_r", "viridis"
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")  # Okabe-Ito
TITLE: dict[str, Any] = {"y": 1.0, "fontsize": "medium"}  # a given y spares the search for one


def vorticity_limit(vorticity: Any) -> float:
    """A colour limit that thin layers at the walls do not set."""
    return float(np.percentile(np.abs(vorticity), 99.5)) or 1.0


def shades(field: Any, limit: float, size: Any, count: int = 256) -> Any:
    """`field` at `size` (width, height), as indices of `count` colours between -+`limit`."""
    smooth = Image.fromarray(np.float32(field / limit)).resize(size, Image.Resampling.BILINEAR)
    return ((np.asarray(smooth) + 1) * (count / 2)).clip(0, count - 1).astype(np.uint8)


def palette(name: str, count: int = 256) -> bytes:
    return colormaps[name](np.linspace(0, 1, count), bytes=True)[:, :3].tobytes()


def painted(indices: Any, colours: bytes) -> Image.Image:
    image = Image.fromarray(indices)
    image.putpalette(colours)
    return image


class _Field(Artist):
    """Fills its axes, like `imshow` but several times as fast."""

    def __init__(self, field: Any, limit: float, colours: str) -> None:
        super().__init__()
        self._field, self._limit, self._colours = field, limit, palette(colours)

    def draw(self, renderer: Any) -> None:
        scale, box = renderer.get_image_magnification(), self.get_clip_box()
        assert box is not None
        low, high = np.rint(box.get_points() * scale).astype(int)
        indices = shades(self._field, self._limit, tuple(np.maximum(high - low, 1)))
        pixels = np.array(painted(indices, self._colours).convert("RGBA"))
        renderer.draw_image(renderer.new_gc(), *low / scale, pixels)


def show(axes: Any, field: Any, limit: float, colours: str, along: Any, up: Any) -> None:
    """Fill the axes with a field. `along` and `up` are (label, first, last)."""
    axes.add_artist(_Field(field, limit, colours))
    axes.set(xlabel=along[0], xlim=along[1:], ylabel=up[0], ylim=up[1:])


def blank(width: float, height: float, dpi: int = 150) -> Figure:
    from matplotlib.figure import Figure  # slow, and a run without figures does not need it

    return Figure(figsize=(width, height), dpi=dpi)


def place(figure: Figure, *box: float) -> Any:
    """Axes at (left, bottom, width, height)."""
    axes = figure.add_axes(tuple(np.divide(box, np.tile(figure.get_size_inches(), 2))))
    axes.set_title("", **TITLE)
    return axes


def panels(
    rows: int, columns: int, width: float, height: float, top: float = 0.3
) -> tuple[Figure, Any]:
    """A figure and its 2-D array of axes, each with its labels in a cell of this size."""
    figure = blank(columns * width, rows * height)
    size = width - 1.2, height - 0.5 - top
    axes: Any = np.empty((rows, columns), object)
    for row, column in np.ndindex(rows, columns):
        axes[row, column] = place(
            figure, column * width + 1, (rows - row - 1) * height + 0.5, *size
        )
        axes[row, column].locator_params(nbins=6, steps=(1, 2, 5, 10))
    return figure, axes


@team.leading
def save(figure: Figure, folder: Path, name: str) -> None:
    """As PNG and as PDF."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    with replacing(folder / f"{name}.png") as temporary:
        image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        image.save(temporary, compress_level=2, dpi=(figure.dpi, figure.dpi))
    with replacing(folder / f"{name}.pdf") as temporary:
        figure.savefig(temporary, dpi=figure.dpi)


def channel(figure: Figure, box: Any, lx: float, axis: Any = Picture.axis, *, last: bool) -> Any:
    """An empty panel on (x, `axis`). The `last` of a column has the labels of x."""
    (name, low, high), axes = axis, place(figure, *box)
    axes.set(xlim=(0, lx), ylim=(low, high))
    axes.set_yticks(np.linspace(low, high, 3 if box[3] > 0.4 else 2).round(2).clip(low, high))
    axes.set_ylabel(name, style="italic")
    axes.yaxis.set_label_coords(-0.36 / box[2], 0.5)
    axes.set_xlabel("x", style="italic")
    axes.xaxis.set_label_coords(0.5, -0.28 / box[3])
    axes.xaxis.set_visible(last)
    if not last:  # one line of marks is much cheaper than ticks
        x = [tick for tick in axes.get_xticks() if tick <= lx]
        axes.plot(x, [low] * len(x), "k", ls="", marker=3, ms=3.5, mew=0.8, clip_on=False)
    return axes


def colour_bar(
    figure: Figure, box: Any, limit: float, colours: str, label: str, centre: float = 0
) -> None:
    """It reaches `limit` to either side of `centre`."""
    axes = place(figure, *box)
    axes.add_artist(_Field(np.linspace(-1, 1, 256)[None], 1, colours))
    axes.set(xlim=(centre - limit, centre + limit))
    axes.yaxis.set_visible(False)
    axes.locator_params(axis="x", nbins=4 if box[2] > 2 else 2, symmetric=not centre)
    axes.ticklabel_format(axis="x", scilimits=(-3, 4))
    axes.set_title(label, **TITLE)


def field_pairs(rows: Sequence[tuple[str, Picture, Any]], lx: float, t: float | None) -> Figure:
    """One row for each (label, picture, density at `t`).

    With no `t` the rows are times, and each picture is shown over its own colour limit.
    """
    height = min(3.0, 10 / lx)
    width = height * lx / 2
    column, pitch = max(2.5, width), height + 0.33
    top = 0.5 + len(rows) * pitch - (0 if rows[0][0] else 0.15)
    figure, centres = blank(2 * column + 1.5, top + 0.7), (0.6 + column / 2, 1.3 + 1.5 * column)
    limits = [vorticity_limit(picture.values) for _, picture, _ in rows]
    for n, ((label, picture, rho), limit) in enumerate(zip(rows[::-1], limits[::-1], strict=True)):
        left, right = (
            channel(figure, (x - width / 2, 0.5 + n * pitch, width, height), lx, axis, last=n == 0)
            for x, axis in zip(centres, (picture.axis, Picture.axis), strict=True)
        )
        left.add_artist(_Field(picture.values, max(limits) if t else limit, VORTICITY_MAP))
        right.add_artist(_Field(rho, 0.5, DENSITY_MAP))
        edge = column / width / 2
        left.set_title(label, loc="left", x=0.5 - edge, pad=3, **TITLE)
        if not t:
            left.set_title(rf"$\omega_c$ = {limit:.2g}", loc="right", x=0.5 + edge, pad=3, **TITLE)
    bars = (
        (max(limits) if t else 1.0, VORTICITY_MAP, rows[-1][1].title),
        (0.5, DENSITY_MAP, r"density $\rho$" + (f" at $t={t:g}$" if t else "")),
    )
    for x, bar in zip(centres, bars, strict=True):
        colour_bar(figure, (x - 1.2, top + 0.27, 2.4, 0.1), *bar)
    return figure
