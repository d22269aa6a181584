"""What the figures share."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchmix.io.atomic import replacing
from torchmix.schemes.snapshots import Picture

VORTICITY_MAP, DENSITY_MAP = "RdBu_r", "viridis"
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")  # Okabe-Ito


def vorticity_limit(vorticity: Any) -> float:
    """A colour limit that thin layers at the walls do not set."""
    return float(np.percentile(np.abs(vorticity), 99.5)) or 1.0


def panels(
    rows: int, columns: int, width: float, height: float, **share: Any
) -> tuple[Figure, Any]:
    """A figure of this size in inches, and its 2-D array of axes."""
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **share)


def save(figure: Figure, folder: Path, name: str) -> None:
    """As PNG and as PDF."""
    for suffix in ("png", "pdf"):
        with replacing(folder / f"{name}.{suffix}") as temporary:
            figure.savefig(temporary, dpi=150)
        figure.set_layout_engine("none")  # the layout is solved: solving it again is slow


def draw_field(
    axes: Any, field: Any, lx: float, limit: float, colours: str, axis: Any = Picture.axis
) -> Any:
    """`field` on (x, `axis`), in a panel of the channel's shape."""
    name, low, high = axis
    axes.set_ylabel(f"${name}$")
    return axes.imshow(
        field, origin="lower", extent=(0, lx, low, high), aspect=2 / (high - low), cmap=colours,
        vmin=-limit, vmax=limit, interpolation="bilinear",
    )  # fmt: skip


def field_pairs(rows: Sequence[tuple[str, Picture, Any]], lx: float, t: float | None) -> Figure:
    """One row for each (label, picture, density at `t`).

    With no `t` the rows are times, and each picture is shown over its own colour limit.
    """
    height = min(3.0, 10 / lx)
    width = 1.6 + 2 * max(2.5, height * lx / 2)
    figure, axes = panels(len(rows), 2, width, 1.2 + len(rows) * (height + 0.33), sharex=True)
    limits = [vorticity_limit(picture.values) for _, picture, _ in rows]
    for (left, right), (label, picture, rho), limit in zip(axes, rows, limits, strict=True):
        values, top = (picture.values, max(limits)) if t else (picture.values / limit, 1.0)
        images = (
            draw_field(left, values, lx, top, VORTICITY_MAP, picture.axis),
            draw_field(right, rho, lx, 0.5, DENSITY_MAP),
        )
        left.set_title(label, loc="left", fontsize="medium", pad=3)
        if not t:
            left.set_title(rf"$\omega_c$ = {limit:.2g}", loc="right", fontsize="medium", pad=3)
    titles = picture.title, r"density $\rho$" + (f" at $t={t:g}$" if t else "")
    for column, image, title in zip(axes.T, images, titles, strict=True):
        column[-1].set_xlabel("$x$")
        figure.colorbar(
            image, ax=list(column), location="top", label=title, shrink=0.6, aspect=35,
            fraction=0.5, pad=0.05 / len(rows),
        )  # fmt: skip
    return figure
