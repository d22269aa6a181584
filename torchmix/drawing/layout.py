"""Colour scales, and figures laid out as panels of curves or of fields.

Axes are placed by arithmetic, in inches: a layout engine would cost more than the drawing.
Matplotlib is slow to import, so that waits until something is drawn.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from PIL import Image

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Axis = tuple[str, float, float]  # a label, and the values at the two ends
WALL_TO_WALL: Axis = ("y", -1, 1)
VORTICITY_MAP, DENSITY_MAP, TEMPERATURE_MAP = "RdBu_r", "viridis", "inferno"
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")  # Okabe-Ito
TITLE: dict[str, Any] = {"y": 1.0, "fontsize": "medium"}  # a fixed y saves Matplotlib's search


def vorticity_limit(vorticity: Any) -> float:
    """A colour limit for a signed field: the 99.5th percentile of its magnitude.

    The maximum would often be set by thin layers at the walls.
    """
    return float(np.percentile(np.abs(vorticity), 99.5)) or 1.0


class Scale(NamedTuple):
    """A colour scale: the Matplotlib colour map named `colours`, spanning `centre` +- `limit`."""

    limit: float
    colours: str = VORTICITY_MAP
    centre: float = 0.0

    @classmethod
    def of_rho(cls, frames: Iterable[Any], ri: float) -> Scale:
        """One colour scale for all these frames of the density, with round limits.

        Slight overshoots do not set the limits. At `ri` < 0 it has the colours of a temperature.
        """
        ends = np.array([np.percentile(frame, (0.5, 99.5)) for frame in frames], float)
        low, high = ends.min(), ends.max()
        half = max((high - low) / 2, 1e-5 * abs(high)) or 0.5
        digits = 1 - int(np.floor(np.log10(half)))
        colours = TEMPERATURE_MAP if ri < 0 else DENSITY_MAP
        return cls(round(half, digits), colours, round((low + high) / 2, digits))


def shades(field: Any, scale: Scale, size: Any, count: int = 256) -> Any:
    """Resample a 2D field to `size` (width, height) pixels, as indices of `count` colours."""
    scaled = np.float32((field - scale.centre) / scale.limit)
    smooth = Image.fromarray(scaled).resize(size, Image.Resampling.BILINEAR)
    return ((np.asarray(smooth) + 1) * (count / 2)).clip(0, count - 1).astype(np.uint8)


def palette(name: str, count: int = 256) -> bytes:
    """The bytes R, G, B of `count` evenly spaced colours of a Matplotlib colour map."""
    from matplotlib import colormaps

    return colormaps[name](np.linspace(0, 1, count), bytes=True)[:, :3].tobytes()


def painted(indices: Any, colours: bytes) -> Image.Image:
    """A Pillow image from an array of `indices` into `colours`, a palette of R, G, B bytes."""
    image = Image.fromarray(indices)
    image.putpalette(colours)
    return image


@cache
def _field_artist() -> type:
    """The class of an artist that fills its axes, like `imshow` but several times as fast."""
    from matplotlib.artist import Artist

    class Field(Artist):
        def __init__(self, field: Any, scale: Scale) -> None:
            super().__init__()
            self._field, self._scale, self._colours = field, scale, palette(scale.colours)

        def draw(self, renderer: Any) -> None:
            scale, box = renderer.get_image_magnification(), self.get_clip_box()
            assert box is not None
            low, high = np.rint(box.get_points() * scale).astype(int)
            indices = shades(self._field, self._scale, tuple(np.maximum(high - low, 1)))
            pixels = np.array(painted(indices, self._colours).convert("RGBA"))
            renderer.draw_image(renderer.new_gc(), *low / scale, pixels)

    return Field


def show(axes: Any, field: Any, scale: Scale, along: Any, up: Any) -> None:
    """Fill the axes with a 2D field on a uniform grid, with its first row at the bottom.

    `along` and `up` are the horizontal and vertical axes, each as (label, first, last).
    """
    axes.add_artist(_field_artist()(field, scale))
    axes.set(xlabel=along[0], xlim=along[1:], ylabel=up[0], ylim=up[1:])


def blank(width: float, height: float, dpi: int = 150) -> Figure:
    """An empty figure of this size in inches, which pyplot does not know of."""
    from torchmix.drawing.figures import NotebookFigure

    return NotebookFigure(figsize=(width, height), dpi=dpi)


def place(figure: Figure, *box: float) -> Any:
    """Add axes to a figure, in the `box` (left, bottom, width, height) in inches."""
    axes = figure.add_axes(tuple(np.divide(box, np.tile(figure.get_size_inches(), 2))))
    axes.set_title("", **TITLE)
    return axes


def panels(
    rows: int, columns: int, width: float, height: float, top: float = 0.3
) -> tuple[Figure, Any]:
    """A figure and its (rows, columns) array of empty axes.

    Each panel and its labels take `width` by `height` inches, of which `top` is for the title.
    """
    figure = blank(columns * width, rows * height)
    size = width - 1.2, height - 0.5 - top
    axes: Any = np.empty((rows, columns), object)
    for row, column in np.ndindex(rows, columns):
        axes[row, column] = place(
            figure, column * width + 1, (rows - row - 1) * height + 0.5, *size
        )
        axes[row, column].locator_params(nbins=6, steps=(1, 2, 5, 10))
    return figure, axes


def channel(figure: Figure, box: Any, lx: float, axis: Axis = WALL_TO_WALL, *, last: bool) -> Any:
    """Add empty axes for a field on x, from 0 to `lx`, and the vertical `axis`.

    `box` is (left, bottom, width, height) in inches. Only the `last`, lowest panel of a column has
    the labels of x.
    """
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


def colour_bar(figure: Figure, box: Any, scale: Scale, label: str) -> None:
    """Add a horizontal colour bar with a label above it.

    `box` is (left, bottom, width, height) in inches.
    """
    axes, (limit, colours, centre) = place(figure, *box), scale
    axes.add_artist(_field_artist()(np.linspace(-1, 1, 256)[None], Scale(1, colours)))
    axes.set(xlim=(centre - limit, centre + limit))
    axes.yaxis.set_visible(False)
    axes.locator_params(axis="x", nbins=4 if box[2] > 2 else 2, symmetric=not centre)
    axes.ticklabel_format(axis="x", scilimits=(-3, 4))
    axes.set_title(label, **TITLE)


class Column(NamedTuple):
    """One column of a `field_table`: several fields under one colour bar.

    Attributes:
        title: the label of the colour bar.
        fields: an array (vertical axis, x) on a uniform grid, for each row.
        scale: the colours that all rows share. With None, each row is a vorticity, which is
            divided by its own `vorticity_limit`; that limit is printed above the panel.
        axes: the vertical axis of each row, if it is not y.
    """

    title: str
    fields: Sequence[Any]
    scale: Scale | None
    axes: Sequence[Axis] = ()


def field_table(labels: Sequence[str], columns: Sequence[Column], lx: float) -> Figure:
    """Draw fields over a channel of length `lx`, to scale, with a row for each of `labels`."""
    height = min(3.0, 10 / lx)
    width = height * lx / 2
    room, pitch = max(2.5, width), height + 0.33
    top = 0.5 + len(labels) * pitch - (0 if labels[0] else 0.15)
    figure, edge = blank(len(columns) * (room + 0.7) + 0.1, top + 0.7), room / width / 2
    bars = []
    for n, (title, fields, shared, verticals) in enumerate(columns):
        x = 0.6 + room / 2 + n * (room + 0.7)
        for row, (field, label) in enumerate(zip(fields, labels, strict=True)):
            below = len(labels) - 1 - row
            box = x - width / 2, 0.5 + below * pitch, width, height
            vertical = verticals[row] if verticals else WALL_TO_WALL
            axes = channel(figure, box, lx, vertical, last=not below)
            scale = shared or Scale(vorticity_limit(field))
            axes.add_artist(_field_artist()(field, scale))
            axes.set_title("" if n else label, loc="left", x=0.5 - edge, pad=3, **TITLE)
            if not shared:
                size = rf"$\omega_c$ = {scale.limit:.2g}"
                axes.set_title(size, loc="right", x=0.5 + edge, pad=3, **TITLE)
        bars.append(((x - 1.2, top + 0.27, 2.4, 0.1), shared or Scale(1), title))
    for bar in bars:
        colour_bar(figure, *bar)
    return figure
