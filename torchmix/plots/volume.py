"""The figures of a 3D run: slices, the energy by wavevector, and views of the interface."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample, interpolate, pad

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

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DECADES = 5  # that the colours of the energy spectrum span
_WORTH_SHOWING = 1e-4  # the spectrum's axes reach every wave with this share of the energy
SURFACE_MAP = "copper"
_LEAN = 0.3, 0.55  # how far a unit of z moves a point right and up
_LIGHT = torch.tensor([-0.45, 0.8, -0.4], device="cpu")
_CUT = 0.25  # the brightness of the faces that the box cuts


def slices(shots: Samples, labels: Sequence[str], ri: float) -> Figure:
    """Draw cuts through one periodic cell of 3D snapshots, with a row for each time.

    The columns are rho at z = 0, rho at x = 0, u averaged along x, and v at y = 0.
    """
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
    """The kinetic energy of 3D snapshots by wavevector: kx, kz, and an array (t, kz, kx).

    The energies of the two signs of each wavenumber are added together.
    """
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
    """Draw the share of the kinetic energy at each (kx, |kz|), with a panel for each time."""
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
    """Draw the dense fluid of one cell as a solid at each time: x right, y up, z into the page."""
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


class Surface:
    """Draws the dense fluid of 3D `snapshots` as an opaque solid, whose top is the interface.

    The picture is as large as fits in `room` (width, height) pixels. The view is oblique: planes of
    constant z are pasted from back to front, each shifted down and to the left. That shows
    overhangs too, and takes about a hundredth of a second.
    """

    def __init__(self, snapshots: Samples, room: tuple[int, int]) -> None:
        self._rho = torch.from_numpy(snapshots.fields["rho"])
        self._level = float(self._rho[0].max() + self._rho[0].min()) / 2
        (lx, lz), (right, up) = snapshots.cell, _LEAN
        scale = min(room[0] / (lx + right * lz), room[1] / (2 + up * lz))
        self._face = max(2, int(2 * scale)), max(2, int(lx * scale))
        self._planes = max(2, int(up * lz * scale))
        self._lengths = torch.tensor([lx, 2, lz])
        points = torch.eye(self._rho.shape[-1] + 1)[None]
        self._widen = interpolate(points, self._face[1], mode="linear", align_corners=True)[0]
        self._right = (np.arange(self._planes) * right / up).astype(np.int16)
        self.size = self._face[1] + int(self._right[-1]), self._face[0] + self._planes - 1

    def _nearest_planes(self, rho: Tensor) -> Any:
        """For each pixel, the index of the nearest z-plane that shows dense fluid there, or -1.

        The fluid is dense where `rho`, on (z, y, x), is positive.
        """
        (rows, columns), count = self._face, self._planes
        tall = interpolate(rho[None], (rows, rho.shape[2]), mode="bilinear", align_corners=True)[0]
        # Only a band of rows needs pasting. Above it is nothing, and below it only the cut faces.
        dense: Any = tall.numpy() > 0
        low = max(0, dense.all(0).all(1).cumprod().sum() - 1)
        high = rows - (~dense.any(0).any(1))[::-1].cumprod().sum()
        band = (tall[:, low:high] @ self._widen).numpy()
        drops, depth = band[:-1] - band[1:], np.full(self.size[::-1], -1, np.int16)
        for n in reversed(range(count)):
            first = min(int(z := n * len(drops) / (count - 1)), len(drops) - 1)
            dense = band[first] > (z - first) * drops[first]
            window = depth[n : n + high, self._right[n] : self._right[n] + columns]
            np.copyto(window[low:], n, where=dense)
            window[:low, -1 if n else 0 :] = n
        return depth

    def _shades(self, rho: Tensor, points: Tensor) -> Any:
        """The brightness of the lit interface at `points` (n, 3), with x, y and z from -1 to 1."""
        steps = (self._lengths / (torch.tensor(rho.shape[::-1]) - 1)).tolist()
        slopes = torch.stack(torch.gradient(rho, spacing=steps, dim=(2, 1, 0)))[None]
        inward = grid_sample(slopes, points[None, None, None], align_corners=True)[0, :, 0, 0]
        lit = -_LIGHT @ inward / (inward * inward).sum(0).sqrt().clamp(min=1e-12)
        return (0.35 + 0.5 * lit.clamp(min=-0.3) + 0.25 * points[:, 1]).clamp(0, 1).numpy()

    def brightness(self, frame: int) -> Any:
        """The picture of one snapshot, as an array from 0 (dark) to 1 with the top row first.

        It is NaN where no dense fluid is in view.
        """
        rho = pad(self._rho[frame][None, None], (0, 1, 0, 0, 0, 1), "circular")[0, 0]
        (rows, columns), depth = self._face, self._nearest_planes(rho - self._level)
        row, column = np.indices(depth.shape, np.int16, sparse=True)
        places = column - self._right.take(depth), row - depth, depth
        image = np.full(depth.shape, np.nan, np.float32)
        image[depth == 0], image[depth > 0] = _CUT, _CUT / 2
        top = (depth > 0) & (places[0] < columns - 1)
        sizes = columns, rows, self._planes
        points = [p[top] * np.float32(2 / (n - 1)) - 1 for p, n in zip(places, sizes, strict=True)]
        image[top] = self._shades(rho, torch.from_numpy(np.stack(points, 1)))
        return image[::-1]
