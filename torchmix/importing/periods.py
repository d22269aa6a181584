"""From samples along a file's periodic axes to the channel's Fourier modes."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmix.grid.lattice import Lattice
from torchmix.importing.contents import warn
from torchmix.support.errors import InputError

_KINDS = (("lx", "channel length", -1), ("lz", "span", -3))  # key, meaning, place in the samples


def uniform(points: Any) -> bool:
    gaps = np.diff(np.sort(points))
    return bool(gaps.mean() > 0 and np.abs(gaps - gaps.mean()).max() <= 0.02 * gaps.mean())


def one_period(fields: Any, axes: dict[str, Any], lengths: Any) -> tuple[Any, Lattice, Tensor]:
    """`fields` (..., z, y, x) over one period; its modes; and their phases, from x = z = 0.

    `axes` has the points along x and z by the file's names, or None where there is only one.
    """
    repeats, origins, misfits = [1, 1], [0.0, 0.0], {}
    for n, (name, given) in enumerate(axes.items()):
        if given is None:
            continue
        (key, meaning, place), length, origin = _KINDS[n], lengths[n], float(given.min())
        along, step = _evenly(np.moveaxis(fields, place, 0), given, name)
        points, halo = _period(along, step, length, lenient=key == "lx"), ""
        if inner := _within_halos(along, origin / step, (length or 0) / step, points):
            halo = f"{len(along) - inner} repeated columns (halos) at the ends of {name}"
            skip, points = (len(along) - inner) // 2, inner
            along, origin = along[skip:], origin + skip * step
        repeats[n] = _repeats(points, step, length)
        if repeats[n]:
            if halo:
                warn(f"has {halo}, which are dropped.")
            _remark(along[:points], name, repeats[n], f"{meaning} {points * step:.6g}", key)
        else:
            fault = f"its {meaning} is {points * step:.8g} half-widths but {key}={length or 0:.8g}"
            fault = f"without its {halo}, {fault}" if halo else fault
            flat = "it is three-dimensional, and the channel is not"
            misfits[f"{key}={points * step:.8g}"] = fault if length else flat
        fields, origins[n] = np.moveaxis(along[:points], 0, place), origin
    if misfits:
        raise InputError(f"{'; '.join(misfits.values())}: pass {' '.join(misfits)}.")
    cell = Lattice.of(fields, lengths, (repeats[0], repeats[1]))
    return fields, cell, torch.exp(-1j * (cell.kx * origins[0] + cell.kz * origins[1]))


def _evenly(fields: Any, points: Any, name: str) -> tuple[Any, float]:
    """In order along the first axis, with NaN for columns that are left out; and their spacing."""
    order = np.argsort(points)
    gaps = np.diff(points[order])
    steps = (gaps / (np.sort(gaps)[(len(gaps) - 1) // 2] or np.inf)).round().astype(int)
    step = float(gaps.sum() / max(1, steps.sum()))
    if steps.min() < 1 or steps.mean() > 1.5 or np.abs(gaps - steps * step).max() > 0.02 * step:
        raise InputError(f"{name} is not uniform: resample the field on equally spaced {name}.")
    even = np.full((steps.sum() + 1, *fields.shape[1:]), np.nan)
    even[np.r_[0, steps.cumsum()]] = fields[order]
    return even, step


def _size(values: Any) -> float:
    return float(np.nanmax(np.abs(values), initial=0))


def _same(first: Any, second: Any, scale: float) -> bool:
    return bool(np.isfinite(jump := first - second).any()) and _size(jump) <= 1e-5 * scale


def _within_halos(fields: Any, start: float, length: float, points: int) -> int:
    """The points in a period, if further columns repeat them; or else 0.

    `start` and `length` are in spacings. `points` make the period without halos.
    """
    count, scale, fit = len(fields), _size(fields), round(length)
    periods = [
        p
        for p in range(2, count - 1)
        if _size(fields[p] - fields[0]) <= 1e-5 * scale
        and _same(fields[p:], fields[:-p], _size(np.diff(fields[p:], axis=0)))
        and _size(np.diff(fields[p:], axis=0)) > 1e-5 * scale
    ]
    if not _repeats(points, 1, length) and 1 < fit < count - 1 and _repeats(fit, 1, length) == 1:
        # Halos that were never filled in still show, as equal margins around [0, length).
        margin = int(np.ceil(-start - 0.25))
        level = _size(np.diff(fields, axis=0)) <= 1e-5 * scale
        if fit in periods or level or count - fit - 2 * margin in (0, 1):
            return fit
    return periods[-1] if periods and all(points % p for p in periods) else 0


def _repeats(points: int, step: float, length: float | None) -> int:
    if not length:
        return 0
    count = round(length / (points * step))
    return count if abs(count * points * step / length - 1) < min(1e-3, 0.25 / points) else 0


def _period(fields: Any, step: float, length: float | None, lenient: bool) -> int:
    """How many points of the first axis make a period.

    If `lenient`, a point one `length` from the first ends the period whatever its values are.
    """
    count, steps = len(fields), np.diff(fields, axis=0)
    fit = _repeats(count - 1, step, length)
    closed = _same(fields[-1], fields[0], _size(fields)) and bool(_size(steps) or fit)
    if not closed and fit == 1:
        jump = np.nansum(np.square(fields[-1] - fields[0]))
        closed = lenient or jump < np.nansum(np.square(steps)) / len(steps) / 4
    return count - 1 if closed and _repeats(count, step, length) != 1 else count


def _remark(period: Any, name: str, repeats: int, size: str, key: str) -> None:
    if repeats > 1:
        warn(f"has {size}, so it is repeated {repeats} times to fill {key}.")
    steps = np.nansum(np.square(period - np.roll(period, 1, 0)).reshape(len(period), -1), 1)
    if steps[0] > 4 * steps[1:].max(initial=0):
        warn(
            f"is not periodic in {name}, and the jump between its ends will ring: taper it to "
            "zero there, or cut it to a whole period."
        )
