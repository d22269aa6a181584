"""The dense fluid of a 3D field as an opaque solid, whose top is the interface.

The view is oblique: planes of constant z are pasted from back to front, each shifted down and to
the left. That shows overhangs too, and takes a few hundredths of a second.
"""

from typing import Any

import numpy as np
import torch
from torch.nn.functional import grid_sample, interpolate, pad

from torchmix.schemes.snapshots import Snapshots

SURFACE_MAP = "copper"
_LEAN = 0.3, 0.55  # how far a unit of z moves a point right and up
_LIGHT = torch.tensor([-0.45, 0.8, -0.4])
_CUT = 0.25  # the brightness of the faces that the box cuts


class Surface:
    """Draws the frames of `snapshots`, as large as fits in `room` (width, height) pixels."""

    def __init__(self, snapshots: Snapshots, room: tuple[int, int]) -> None:
        self._rho = torch.from_numpy(snapshots.fields["rho"])
        self._level = float(self._rho[0].max() + self._rho[0].min()) / 2
        (lx, lz), (right, up) = snapshots.cell, _LEAN
        scale = min(room[0] / (lx + right * lz), room[1] / (2 + up * lz))
        self._face = max(2, int(2 * scale)), max(2, int(lx * scale))
        self._planes = max(2, int(up * lz * scale))
        self._lengths = torch.tensor([lx, 2, lz])
        self._right = (np.arange(self._planes) * right / up).astype(int)
        self.size = self._face[1] + int(self._right[-1]), self._face[0] + self._planes - 1

    def brightness(self, frame: int) -> Any:
        """From 0 to 1, with the top row first; NaN where there is no dense fluid."""
        rho = pad(self._rho[frame][None, None], (0, 1, 0, 0, 0, 1), "circular")
        (rows, columns), count = self._face, self._planes
        near = interpolate(rho[0] - self._level, self._face, mode="bilinear", align_corners=True)[0]
        depth = np.full(self.size[::-1], -1, np.int16)
        for n in reversed(range(count)):
            first = min(int(z := n * (len(near) - 1) / (count - 1)), len(near) - 2)
            dense = near[first].lerp(near[first + 1], z - first).numpy() > 0
            window = depth[n : n + rows, self._right[n] : self._right[n] + columns]
            np.copyto(window, n, where=dense)
        row, column = np.nonzero(depth >= 0)
        plane = depth[row, column]
        places = np.stack([column - self._right[plane], row - plane, plane], 1)
        points = torch.from_numpy(2 * places / [columns - 1, rows - 1, count - 1] - 1).float()
        steps = (self._lengths / (torch.tensor(rho.shape[:1:-1]) - 1)).tolist()
        slopes = torch.cat(torch.gradient(rho, spacing=steps, dim=(4, 3, 2)), 1)
        normals = -grid_sample(slopes, points[None, None, None], align_corners=True)[0, :, 0, 0].T
        lit = normals @ _LIGHT / normals.norm(dim=1).clamp(min=1e-12)
        shade = (0.35 + 0.5 * lit.clamp(min=-0.3) + 0.25 * points[:, 1]).clamp(0, 1).numpy()
        image = np.full(depth.shape, np.nan)
        side = places[:, 0] == columns - 1
        image[row, column] = np.where(plane == 0, _CUT, np.where(side, _CUT / 2, shade))
        return image[::-1]
