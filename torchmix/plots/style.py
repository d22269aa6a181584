"""What the figures of runs share: saving them, and the table of a control beside its density.

It also passes on the tools of `drawing.layout`, so that code which draws needs one import.
"""

from __future__ import annotations

import io
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchmix.drawing.layout import (
    COLOURS,
    DENSITY_MAP,
    TEMPERATURE_MAP,
    TITLE,
    VORTICITY_MAP,
    Column,
    Scale,
    blank,
    channel,
    colour_bar,
    field_table,
    painted,
    palette,
    panels,
    place,
    shades,
    show,
    vorticity_limit,
)
from torchmix.schemes.snapshots import Picture
from torchmix.storage.atomic import replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = [
    "COLOURS", "DENSITY_MAP", "TEMPERATURE_MAP", "TITLE", "VORTICITY_MAP", "Scale", "blank",
    "channel", "colour_bar", "draw", "field_pairs", "known", "name_of_rho", "painted", "palette",
    "panels", "place", "rehearse", "save", "shades", "show", "vorticity_limit",
]  # fmt: skip


def name_of_rho(ri: float) -> str:
    """The word for the scalar rho in labels: temperature in convection (Ri < 0), else density."""
    return "temperature" if ri < 0 else "density"


def known(results: Mapping[str, Any], name: str) -> bool:
    """Whether `results` has a number or column called `name` that is not all None or NaN."""
    return not np.isnan(np.array(results.get(name), float)).all()


def save(figure: Figure, folder: Path, name: str) -> None:
    """Write a figure to `folder` as `name`.png and `name`.pdf, each atomically."""
    from torchmix.drawing.figures import write_png

    with replacing(folder / f"{name}.png") as temporary:
        write_png(figure, temporary)
    with replacing(folder / f"{name}.pdf") as temporary:
        figure.savefig(temporary, dpi=figure.dpi)


def draw(make: Callable[[], Figure], folder: Path, name: str) -> None:
    """Make a figure by calling `make`, and save it in `folder` as `name`.png and `name`.pdf."""
    save(make(), folder, name)


def rehearse() -> None:
    """Draw and discard a small figure, so that Matplotlib and its fonts are loaded in advance."""
    figure, ((axes,),) = panels(1, 1, 2, 2)
    axes.plot([0, 1], label=r"$\mathcal{P}_B - \omega(0)$")
    axes.legend()
    axes.set_xlabel("x", style="italic")
    for kind in ("png", "pdf"):
        figure.savefig(io.BytesIO(), format=kind)


def field_pairs(
    rows: Sequence[tuple[str, Picture, Any]], lx: float, t: float | None, ri: float = 0
) -> Figure:
    """Draw a row of panels for each (label, picture, density), with the density on the right.

    A `Picture` is a signed field such as the vorticity, and each of its parts gets a column. `t` is
    the time of the densities. If it is None, the rows are successive times, and each row's
    vorticity has its own colour limit.
    """
    labels, pictures, rhos = zip(*rows, strict=True)
    title = rf"{name_of_rho(ri)} $\rho$" + (f" at $t={t:g}$" if t else "")
    columns = []
    for n, parts in enumerate(zip(*(picture.parts for picture in pictures), strict=False)):
        fields = [part.values for part in parts]
        scale = Scale(max(map(vorticity_limit, fields))) if t or n else None
        columns.append(Column(parts[-1].title, fields, scale, [part.axis for part in parts]))
    return field_table(labels, [*columns, Column(title, rhos, Scale.of_rho(rhos, ri))], lx)
