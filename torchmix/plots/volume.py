"""What is three-dimensional in a run: slices, the energy by wavevector, and the interface."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from torchmix.grid.samples import Samples
from torchmix.plots.style import (
    TITLE,
    Scale,
    blank,
    colour_bar,
    panels,
    place,
    show,
    vorticity_limit,
)
from torchmix.plots.surface import SURFACE_MAP, Surface

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DECADES, _WORTH_SHOWING = 5, 1e-4  # of the energy's colours; the share that sets the axes


def slices(shots: Samples, labels: Sequence[str], ri: float) -> Figure:
    """A row for each time, over one cell."""
    (lx, lz), fields, middle = shots.cell, shots.fields, len(shots.y) // 2
    x, y, z = ("$x$", 0, lx), ("$y$", -1, 1), ("$z$", 0, lz)
    columns = (
        (fields["rho"][:, 0], x, y, r"$\rho$ at $z=0$"),
        (fields["rho"][..., 0].swapaxes(1, 2), z, y, r"$\rho$ at $x=0$"),
        (fields["u"].mean(3).swapaxes(1, 2), z, y, "$u$, averaged along $x$"),
        (fields["v"][:, :, middle], x, z, "$v$ at $y=0$"),
    )
    figure, axes = panels(len(labels), 4, 3.1, 2.5)
    dye = Scale.of_rho(fields["rho"], ri)
    for n, (frames, along, up, title) in enumerate(columns):
        for panel, field, label in zip(axes[:, n], frames, labels, strict=True):
            limit = vorticity_limit(field)
            show(panel, field, dye if n < 2 else Scale(limit), along, up)
            scale = f", $\\pm${limit:.2g}" if n > 1 and field.any() else ""
            panel.set_title(f"{label}: {title}" if n == 0 else title + scale, **TITLE)
    return figure


def energy_by_wavevector(shots: Samples) -> tuple[Any, Any, Any]:
    """kx, kz, and the energy (t, kz, kx), with the signs of each wavenumber added together."""
    weights = np.convolve(np.diff(shots.y), [0.25, 0.25])[:, None]
    waves = [
        abs(np.fft.fftfreq(n, 1 / n)).round().astype(int) for n in shots.fields["u"].shape[1::2]
    ]
    energy = np.zeros((len(shots.t), waves[0].max() + 1, waves[1].max() + 1))
    for name in "uvw":
        for total, field in zip(energy, shots.fields[name], strict=True):
            power = abs(np.fft.fft2(field, axes=(0, 2), norm="forward")) ** 2
            np.add.at(total, np.ix_(*waves), (power * weights).sum(1) / 2)
    kx, kz = (
        2 * np.pi * np.arange(n) / d for n, d in zip(energy.shape[:0:-1], shots.cell, strict=True)
    )
    return kx, kz, energy


def spectra(shots: Samples, labels: Sequence[str]) -> Figure:
    kx, kz, energy = energy_by_wavevector(shots)
    shares = energy / energy.sum((1, 2), keepdims=True).clip(1e-300)
    rows, columns = (n.max(initial=2) + 2 for n in np.nonzero(shares.max(0) > _WORTH_SHOWING))
    figure, (axes,) = panels(1, len(labels), 3.4, 3.8, 1.1)
    for panel, share, label in zip(axes, shares[:, :rows, :columns], labels, strict=True):
        levels = np.log10(share.clip(10.0**-_DECADES))
        panel.pcolormesh(kx[:columns], kz[:rows], levels, cmap="magma", vmin=-_DECADES, vmax=0)
        panel.set(xlabel="$k_x$", ylabel="$|k_z|$")
        panel.set_title(f"{label}: {share[1:].sum():.0%} of $K$ in 3D", **TITLE)
    box = figure.get_figwidth() / 2 - 0.8, 3.35, 2.4, 0.1
    label = r"$\log_{10}$ of the share of $K$"
    colour_bar(figure, box, Scale(_DECADES / 2, "magma", -_DECADES / 2), label)
    return figure


def interfaces(shots: Samples, labels: Sequence[str]) -> Figure:
    """The dense fluid in one cell: x runs to the right, y up, and z into the page."""
    surface = Surface(shots, (440, 440))
    width, height = (pixels / 150 for pixels in surface.size)
    column, columns = max(width, 1.2) + 0.2, min(len(labels), 3)
    rows = -(-len(labels) // columns)
    figure = blank(columns * column, rows * (height + 0.4))
    for n, label in enumerate(labels):
        row, left = rows - 1 - n // columns, n % columns * column + (column - width) / 2
        axes = place(figure, left, row * (height + 0.4) + 0.1, width, height)
        axes.imshow(surface.brightness(n), cmap=SURFACE_MAP, vmin=0, vmax=1)
        axes.set_axis_off()
        axes.set_title(label, **TITLE)
    return figure
