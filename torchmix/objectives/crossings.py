"""The sums of `sorting._isopycnals` in one pass, without a gradient. Importing it needs Numba."""

from functools import cache
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
_SIGNATURE = "f8[:, ::1](f8[:, ::1], f8[:, ::1], f8[::1], f8[::1])"


def _sums(rho: Array, slopes: Array, y: Array, values: Array) -> Array:
    """For each level: one of its heights, and the signed sums of (h - that)^n for n = 0, 1, 2."""
    rows, points = rho.shape
    sums, below = np.zeros((len(values), 4)), np.zeros(points, np.int64)
    for level in range(len(values)):
        sums[level, 0] = np.inf
    for row in range(rows):
        floor = y[row - 1] if row > 1 else -1.0
        width, gap = (y[row] if row < rows - 1 else 1.0) - floor, y[row] - y[row - 1]
        for point in range(points):
            before = after = below[point]
            while after < len(values) and values[after] < rho[row, point]:
                after += 1
            while after and values[after - 1] >= rho[row, point]:
                after -= 1
            below[point] = after
            if after == before or not row:
                continue
            start, sign = rho[row - 1, point], 1.0 if after < before else -1.0
            scale = 1 / (rho[row, point] - start)
            a = min(max(slopes[row - 1, point] * gap * scale, 0.0), 3.0)
            end = min(max(slopes[row, point] * gap * scale, 0.0), 3.0)
            b, c = 3 - 2 * a - end, a + end - 2
            for level in range(min(before, after), max(before, after)):
                s = target = (values[level] - start) * scale
                for _ in range(2):
                    slope = max(a + s * (2 * b + 3 * s * c), 0.2)
                    s = min(max(s + (target - s * (a + s * (b + s * c))) / slope, 0.0), 1.0)
                height = floor + s * width
                if sums[level, 0] == np.inf:
                    sums[level, 0] = height
                height -= sums[level, 0]
                sums[level, 1] += sign
                sums[level, 2] += sign * height
                sums[level, 3] += sign * height * height
    return sums


@cache
def kernel() -> Any:
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(_SIGNATURE, cache=True, **options)(_sums)
    except Exception:  # no folder can be written, or the cache cannot be read
        return numba.njit(_SIGNATURE, **options)(_sums)
