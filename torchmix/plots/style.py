"""What the figures share."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchmix.io.atomic import replacing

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


def draw_field(axes: Any, field: Any, lx: float, limit: float, colours: str) -> Any:
    return axes.imshow(
        field, origin="lower", extent=(0, lx, -1, 1), cmap=colours, vmin=-limit, vmax=limit,
        interpolation="bilinear",
    )  # fmt: skip


def end_titles(t: float) -> tuple[str, str]:
    return r"vorticity $\omega$ at $t=0$", rf"density $\rho$ at $t={t:g}$"


def field_pairs(
    rows: Sequence[tuple[str, Any, Any]],
    lx: float,
    titles: tuple[str, str],
    *,
    rescale: bool = False,
) -> Figure:
    """One row for each (label, vorticity, density), at true aspect.

    With `rescale` each vorticity is shown over its own colour limit, which its label gives.
    """
    height = min(3.0, 10 / lx)
    width = 1.2 + 2 * max(2.5, height * lx / 2)
    figure, axes = panels(
        len(rows), 2, width, 1.2 + len(rows) * (height + 0.33), sharex=True, sharey=True
    )
    limits = [vorticity_limit(vorticity) for _, vorticity, _ in rows]
    for (left, right), (label, vorticity, rho), limit in zip(axes, rows, limits, strict=True):
        shown = (vorticity / limit, lx, 1.0) if rescale else (vorticity, lx, max(limits))
        images = (
            draw_field(left, *shown, VORTICITY_MAP),
            draw_field(right, rho, lx, 0.5, DENSITY_MAP),
        )
        left.set_ylabel("$y$")
        left.set_title(label, loc="left", fontsize="medium", pad=3)
        if rescale:
            left.set_title(rf"$\omega_c$ = {limit:.2g}", loc="right", fontsize="medium", pad=3)
    for column, image, title in zip(axes.T, images, titles, strict=True):
        column[-1].set_xlabel("$x$")
        figure.colorbar(
            image, ax=list(column), location="top", label=title, shrink=0.6, aspect=35,
            fraction=0.5, pad=0.05 / len(rows),
        )  # fmt: skip
    return figure
