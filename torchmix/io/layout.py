"""From arrays as people save them to a `Velocity` on the channel. Every guess is announced."""

import warnings
from typing import Any

import numpy as np
import torch

from torchmix.errors import InputError
from torchmix.interpolation import change_cell, to_samples, to_spectrum
from torchmix.io.readers import Contents
from torchmix.velocity import Velocity

_NAMES = {
    "x": ("x",),
    "y": ("y", "z"),
    "u": ("u", "ux", "u_x", "u0", "vx", "velocity"),
    "v": ("v", "uy", "u_y", "v0", "vy", "w", "uz", "u_z"),
}


def _find(contents: Contents, role: str, ndim: int = 0) -> tuple[Any, list[str] | None]:
    present = [name for name in _NAMES[role] if name in contents.arrays]
    present = [
        name for name in present if np.squeeze(contents.arrays[name]).ndim >= ndim
    ] or present
    if not present:
        held = ", ".join(name for name in contents.arrays if not name.startswith("_")) or "nothing"
        raise InputError(f"it has no array named {role} (it holds {held}): save x, y, u and v.")
    array = contents.arrays[present[0]]
    if array.dtype.kind not in "fiu" or array.size == 0:
        raise InputError(f"{present[0]} is empty or not real: save real values on the grid.")
    return array.astype(np.float64), contents.axes.get(present[0])


def _component(array: Any, axes: list[str] | None, snapshot: int | None) -> tuple[Any, Any]:
    """One time of a field, without its axes of length 1."""
    if axes and axes[0] in ("t", "time") and (count := len(array)) > 1:
        if snapshot is None:
            warnings.warn(
                f"init holds {count} times, and the last is used: choose with snapshot=.",
                stacklevel=2,
            )
        elif not -count <= snapshot < count:
            raise InputError(
                f"snapshot={snapshot} is not one of its {count} times, counted from 0."
            )
        array, axes = array[-1 if snapshot is None else snapshot], axes[1:]
    if axes:
        axes = [axis for axis, size in zip(axes, array.shape, strict=True) if size > 1]
    return np.squeeze(array), axes


def _coordinates(contents: Contents) -> tuple[Any, Any, bool | None]:
    """x, y, and whether x runs along the first axis, if they are meshes that tell."""
    x, y = (np.squeeze(_find(contents, role, 1)[0]) for role in "xy")
    if x.ndim == 2 and y.shape == x.shape:
        x_first = bool(np.ptp(x[:, 0]) > np.ptp(x[0]))
        return (x[:, 0], y[0], True) if x_first else (x[0], y[:, 0], False)
    if x.ndim != 1 or y.ndim != 1 or min(len(x), len(y)) < 4:
        raise InputError("x and y must each list at least 4 grid points.")
    return x, y, None


def arrange(contents: Contents, lx: float, snapshot: int | None) -> list[Velocity]:
    """The field; or, if the arrays are square and unlabelled, both readings, (y, x) first."""
    x, y, x_first = _coordinates(contents)
    u, axes = _component(*_find(contents, "u", 2), snapshot)
    if u.ndim == 3 and len(u) == 2 and not contents.arrays.keys() & set(_NAMES["v"][:5]):
        (u, v), axes = u, axes and axes[1:]  # a vector field
    else:
        v, _ = _component(*_find(contents, "v", 2), -1 if snapshot is None else snapshot)
    for name, array in zip("xyuv", (x, y, u, v), strict=True):
        if not np.isfinite(array).all():
            raise InputError(f"{name} holds NaN or infinity: save a finite field.")
    if axes and "x" in axes:
        x_first = axes[0] == "x"
    orders = [
        flipped
        for flipped, shape in ((False, (len(y), len(x))), (True, (len(x), len(y))))
        if u.shape == v.shape == shape
    ]
    if not orders:
        raise InputError(
            f"u and v have shapes {u.shape} and {v.shape}: save one time, with shape "
            f"(len(y), len(x)) = {len(y), len(x)}."
        )
    if x_first is not None and x_first in orders:
        orders = [x_first]
    fields = np.stack([u, v])
    return [
        _on_channel(x, y, fields.swapaxes(1, 2) if flipped else fields, lx) for flipped in orders
    ]


def _on_channel(x: Any, y: Any, fields: Any, lx: float) -> Velocity:
    fields = fields[:, np.argsort(y)][:, :, np.argsort(x)]
    x, y = np.sort(x), np.sort(y)
    gaps = np.diff(y)
    inside = max(-y[0], y[-1]) < 1 + 1e-5 and gaps.min() > 0
    if not inside or y[0] + 1 > 1.01 * gaps[0] or 1 - y[-1] > 1.01 * gaps[-1]:
        raise InputError(
            f"y runs from {y[0]:.4g} to {y[-1]:.4g}, but must cross the channel from -1 to 1 "
            "without repeats: rescale it by the half-width."
        )
    dx = (x[-1] - x[0]) / (len(x) - 1)
    if not dx > 0 or np.abs(np.diff(x) - dx).max() > 0.02 * dx:
        raise InputError("x is not uniform: resample the field on equally spaced x.")

    def repeats(points: int) -> int:
        """How often a period of this many points goes into the channel; 0 if it does not."""
        count = round(lx / (points * dx))
        return count if abs(count * points * dx / lx - 1) < min(1e-3, 0.25 / points) else 0

    closed = np.abs(fields[..., -1] - fields[..., 0]).max() <= 1e-5 * np.abs(fields).max()
    points = len(x) - 1 if repeats(len(x)) != 1 and (closed or repeats(len(x) - 1) == 1) else len(x)
    if not (count := repeats(points)):
        raise InputError(
            f"its channel length is {points * dx:.8g} but lx={lx:.8g}: pass lx={points * dx:.8g}."
        )
    if count > 1:
        warnings.warn(
            f"init has channel length {points * dx:.6g}, so it is repeated {count} times to fill "
            f"lx={lx:.6g}.",
            stacklevel=2,
        )
    spectrum = to_spectrum(torch.from_numpy(fields[..., :points].copy()))
    spectrum = change_cell(spectrum, count, 1, count * spectrum.shape[-1])
    k = torch.arange(spectrum.shape[-1], dtype=torch.float64) * (2 * torch.pi / lx)
    u, v = to_samples(spectrum * torch.exp(-1j * k * x[0]), 2 * len(k))  # so that x starts at 0
    return Velocity(lx, torch.from_numpy(y), u, v)
