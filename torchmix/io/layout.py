"""From a velocity on a file's grid, in its units, to a `Velocity` on the channel."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmix.io import components
from torchmix.io.axes import Reading
from torchmix.io.contents import Contents, named
from torchmix.io.velocity import Velocity
from torchmix.support.errors import InputError
from torchmix.support.interpolation import interpolate, to_samples, to_spectrum
from torchmix.support.lattice import Lattice

Walls = list[float]
_FILL_VALUES, _HUGE = (-999, -9999, 9999), 1e9  # what programs write where they have no vector


def arrange(
    contents: Contents,
    lx: float,
    snapshot: int | None,
    height: Walls | None = None,
    speed: float | None = None,
) -> list[Velocity]:
    """The field; or, if the arrays are square and unlabelled, both readings, (y, x) first."""
    pairs = components.in_plane(contents, snapshot)
    _check_units(contents, rescaled=height is not None and speed is None)
    fields = []
    for pair in pairs:
        (x, y, u), (x_v, y_v, v) = (
            _scaled(reading, name, height, speed or 1.0)
            for name, reading in zip("uv", pair, strict=True)
        )
        if np.array_equal(x, x_v) and np.array_equal(y, y_v):
            fields.append(on_channel(x, y, np.stack([u, v]), lx))
        else:
            fields.append(_joined(lx, _spectrum(x, y, u, lx), _spectrum(x_v, y_v, v, lx)))
    return fields


def on_channel(x: Any, y: Any, fields: Any, lx: float) -> Velocity:
    """`fields` of shape (2, len(y), len(x)), at any y across [-1, 1] and any uniform x."""
    nodes, spectrum = _spectrum(x, y, fields, lx)
    return Velocity(lx, nodes, *to_samples(spectrum, 2 * spectrum.shape[-1]))


def _joined(lx: float, *parts: tuple[Tensor, Tensor]) -> Velocity:
    """Components with grids of their own, on the y of u unless that of v is finer."""
    y = parts[len(parts[1][0]) > len(parts[0][0]) + 1][0]
    points = 2 * max(spectrum.shape[-1] for _, spectrum in parts)
    u, v = (to_samples(interpolate(spectrum, nodes, y), points) for nodes, spectrum in parts)
    return Velocity(lx, y, u, v)


def _check_units(contents: Contents, rescaled: bool) -> None:
    for names in (named(contents, "[xyz]"), components.find(contents).values()):
        units = {n: contents[n].unit for n in names if contents[n].unit not in ("", "-", "1")}
        stated = ", ".join(f"{name} in {unit}" for name, unit in units.items())
        if len(set(units.values())) > 1:
            raise InputError(f"it has {stated}: save them in the same unit.")
    if units and rescaled:
        warnings.warn(
            f"init has {stated}, which are not rescaled: pass init_speed=, the unit of velocity.",
            stacklevel=2,
        )


def _scaled(
    reading: Reading, name: str, height: Walls | None, speed: float
) -> tuple[Any, Any, Any]:
    """x, y and the values between the walls, in the channel's units."""
    normal = "y" if "y" in reading.grid else "z"
    x, y, values = reading.grid["x"], reading.grid[normal], reading.along((normal, "x"))
    if not (np.isfinite(x).all() and np.isfinite(y).all()) or min(len(x), len(y)) < 4:
        raise InputError("x and y must each list at least 4 grid points, all finite.")
    bottom, top = height or (-1.0, 1.0)
    half = (top - bottom) / 2
    scaled = (_unrounded(y) - bottom) / half - 1
    missing = ~(np.abs(values) < _HUGE) | np.isin(values, _FILL_VALUES)
    slack = 1e-5 + 0.02 * np.diff(np.sort(scaled)).min()
    outside = np.abs(scaled) > 1 + slack
    keep = ~outside & ~(missing.all(1) & (np.abs(scaled) > 1 - slack))  # a masked wall is no loss
    if (outside.any() and height is None) or not _spans(np.sort(scaled[keep])):
        given = f"the walls of init_height=[{bottom:g},{top:g}]" if height else "-1 and 1"
        raise InputError(
            f"{normal} runs from {y.min():.6g} to {y.max():.6g}, but must come within one spacing "
            f"of {given}, without repeats. For a file in other units, pass "
            "init_height=[bottom,top], the positions of its walls, and init_speed=, its unit of "
            "velocity. If it covers only part of the channel, extend it to the walls."
        )
    if (holes := np.argwhere(missing & keep[:, None])).size:
        raise InputError(
            f"{name} holds NaN, masked or missing values at {len(holes)} of {values[keep].size} "
            f"points, such as x={x[holes[0, 1]]:.6g}, {normal}={y[holes[0, 0]]:.6g}: fill them in "
            "by interpolation, or cut them off."
        )
    if not missing[outside].all():
        warnings.warn(
            f"init has {outside.sum()} rows beyond the walls of init_height, which are dropped.",
            stacklevel=2,
        )
    return _unrounded(x) / half, scaled[keep], values[keep] / speed


def _unrounded(points: Any) -> Any:
    """Equally spaced points, if these are such points written with few decimals."""
    rank = points.argsort().argsort()
    spacing, start = np.polyfit(rank, points, 1)
    line = start + spacing * rank
    last_digit = next((10.0**-n for n in range(9) if (points.round(n) == points).all()), 0)
    rounded = 1e-9 * spacing < np.abs(line - points).max() < 0.75 * last_digit < 0.25 * spacing
    return line if rounded else points


def _spans(y: Any) -> bool:
    gaps = np.diff(y)
    if len(y) < 4 or gaps.min() <= 0 or max(-y[0], y[-1]) > 1 + 1e-5 + 0.02 * gaps.min():
        return False
    return bool(y[0] + 1 <= 1.03 * gaps[0] and 1 - y[-1] <= 1.03 * gaps[-1])


def _spectrum(x: Any, y: Any, fields: Any, lx: float) -> tuple[Tensor, Tensor]:
    """Ascending y, and the Fourier coefficients over the channel, with x counted from 0."""
    fields = fields[..., np.argsort(y), :][..., np.argsort(x)]
    x, y = np.sort(x), np.sort(y)
    if not _spans(y):
        raise InputError(
            f"y runs from {y[0]:.4g} to {y[-1]:.4g}, but must cross the channel from -1 to 1 "
            "without repeats: rescale it by the half-width."
        )
    gaps = np.diff(y)
    if (wide := np.flatnonzero(gaps[1:-1] > 2.5 * np.maximum(gaps[:-2], gaps[2:]))).size:
        warnings.warn(
            f"init has no rows from y={y[wide[0] + 1]:.3g} to {y[wide[0] + 2]:.3g}: the gap is "
            "filled by interpolation.",
            stacklevel=2,
        )
    points, count = _period(x, fields, lx)
    fields = fields[..., :points]
    steps = np.square(fields - np.roll(fields, 1, -1)).reshape(-1, points).sum(0)
    if steps[0] > 4 * steps[1:].max():
        warnings.warn(
            "init is not periodic in x, and the jump between its ends will ring: taper it to zero "
            "there, or cut it to a whole period.",
            stacklevel=2,
        )
    spectrum = to_spectrum(torch.from_numpy(np.array(fields, np.float64)))
    cell = Lattice.of(fields, (lx, None), (count, 1))
    spectrum = cell.whole.take(spectrum, cell)
    k = torch.arange(spectrum.shape[-1], dtype=torch.float64, device="cpu") * (2 * torch.pi / lx)
    return torch.from_numpy(y.astype(np.float64)), spectrum * torch.exp(-1j * k * x[0])


def _period(x: Any, fields: Any, lx: float) -> tuple[int, int]:
    """How many of the points make one period, and how many periods fill the channel."""
    dx = (x[-1] - x[0]) / (len(x) - 1)
    if not dx > 0 or np.abs(np.diff(x) - dx).max() > 0.02 * dx:
        raise InputError("x is not uniform: resample the field on equally spaced x.")

    def repeats(points: int) -> int:
        """How often a period of this many points goes into the channel; 0 if it does not."""
        count = round(lx / (points * dx))
        return count if abs(count * points * dx / lx - 1) < min(1e-3, 0.25 / points) else 0

    closed = np.abs(fields[..., -1] - fields[..., 0]).max() <= 1e-5 * np.abs(fields).max()
    closed = closed and (np.ptp(fields, -1).any() or repeats(len(x) - 1))
    points = len(x) - 1 if repeats(len(x)) != 1 and (closed or repeats(len(x) - 1) == 1) else len(x)
    if not (count := repeats(points)):
        raise InputError(
            f"its channel length is {points * dx:.8g} half-widths but lx={lx:.8g}: pass "
            f"lx={points * dx:.8g}."
        )
    if count > 1:
        warnings.warn(
            f"init has channel length {points * dx:.6g}, so it is repeated {count} times to fill "
            f"lx={lx:.6g}.",
            stacklevel=2,
        )
    return points, count
