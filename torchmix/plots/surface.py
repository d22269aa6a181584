"""The dense fluid of a 3D field as an opaque solid, whose top is the interface.

The view is oblique: planes of constant z are pasted from back to front, each shifted down and to
the left. That shows overhangs too, and takes about a hundredth of a second.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample, interpolate, pad

from torchmix.grid.samples import Samples

SURFACE_MAP = "copper"
_LEAN = 0.3, 0.55  # how far a unit of z moves a point right and up
_LIGHT = torch.tensor([-0.45, 0.8, -0.4], device="cpu")
_CUT = 0.25  # the brightness of the faces that the box cuts


class Surface:
    """Draws the frames of `snapshots`, as large as fits in `room` (width, height) pixels."""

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
        """For each pixel, the first plane in which `rho`, on (z, y, x), is positive; or -1."""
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
        """Of the interface, at `points` whose (x, y, z) run from -1 to 1."""
        steps = (self._lengths / (torch.tensor(rho.shape[::-1]) - 1)).tolist()
        slopes = torch.stack(torch.gradient(rho, spacing=steps, dim=(2, 1, 0)))[None]
        inward = grid_sample(slopes, points[None, None, None], align_corners=True)[0, :, 0, 0]
        lit = -_LIGHT @ inward / (inward * inward).sum(0).sqrt().clamp(min=1e-12)
        return (0.35 + 0.5 * lit.clamp(min=-0.3) + 0.25 * points[:, 1]).clamp(0, 1).numpy()

    def brightness(self, frame: int) -> Any:
        """From 0 to 1, with the top row first; NaN where there is no dense fluid."""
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
