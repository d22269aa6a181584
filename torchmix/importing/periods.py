"""From samples along a file's periodic axes to the channel's Fourier modes."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmix.grid.lattice import Lattice
from torchmix.support.errors import InputError

Lengths = tuple[float, float | None]


class Axis(NamedTuple):
    """A periodic axis: its name in the file, and its points in half-widths."""

    name: str
    points: Any


_KINDS = (("lx", "channel length", -1), ("lz", "span", -3))  # key, meaning, place in the samples


def uniform(points: Any) -> bool:
    gaps = np.diff(np.sort(points))
    return bool(gaps.mean() > 0 and np.abs(gaps - gaps.mean()).max() <= 0.02 * gaps.mean())


class Cell(NamedTuple):
    """How often one period of a field fills the channel, and where it starts, in x and z."""

    repeats: tuple[int, int]
    origins: tuple[float, float]


def one_period(fields: Any, axes: list[Axis | None], lengths: Lengths) -> tuple[Any, Cell]:
    """`fields` (..., z, y, x) over one period, in ascending x and z. They may hold NaN.

    `axes` has x and z, or None for one that has a single point.
    """
    repeats, origins, misfits = [1, 1], [0.0, 0.0], {}
    for n, (axis, length, (key, meaning, place)) in enumerate(
        zip(axes, lengths, _KINDS, strict=True)
    ):
        if axis is None:
            continue
        along, step = _evenly(np.moveaxis(fields, place, 0), axis)
        origin = float(axis.points.min())
        points, repeats[n] = _period(along, step, length, lenient=key == "lx")
        halo = ""
        if inner := _within_halos(along, origin / step, (length or 0) / step, points, repeats[n]):
            halo = f"{len(along) - inner} repeated columns (halos) at the ends of {axis.name}"
            skip, points, repeats[n] = (
                (len(along) - inner) // 2,
                inner,
                _repeats(inner, step, length),
            )
            along, origin = along[skip:], origin + skip * step
        if repeats[n]:
            if halo:
                warnings.warn(f"init has {halo}, which are dropped.", stacklevel=2)
            _remark(along[:points], axis.name, repeats[n], f"{meaning} {points * step:.6g}", key)
        else:
            fault = f"its {meaning} is {points * step:.8g} half-widths but {key}={length or 0:.8g}"
            fault = f"without its {halo}, {fault}" if halo else fault
            flat = "it is three-dimensional, and the channel is not"
            misfits[f"{key}={points * step:.8g}"] = fault if length else flat
        fields, origins[n] = np.moveaxis(along[:points], 0, place), origin
    if misfits:
        raise InputError(f"{'; '.join(misfits.values())}: pass {' '.join(misfits)}.")
    return fields, Cell((repeats[0], repeats[1]), (origins[0], origins[1]))


def spectrum(period: Any, cell: Cell, lengths: Lengths) -> tuple[Tensor, Lattice]:
    """The modes over the channel of one period, with x and z counted from 0."""
    samples = torch.from_numpy(np.array(period, np.float64))
    lattice = Lattice.of(samples, lengths, cell.repeats)
    modes = lattice.spectrum(samples if lattice.spanwise else samples.squeeze(-3))
    modes = modes * torch.exp(-1j * (lattice.kx * cell.origins[0] + lattice.kz * cell.origins[1]))
    return lattice.whole.take(modes, lattice), lattice.whole


def _evenly(fields: Any, axis: Axis) -> tuple[Any, float]:
    """In order along the first axis, with NaN for columns that are left out; and their spacing."""
    order = np.argsort(axis.points)
    gaps = np.diff(axis.points[order])
    steps = (gaps / (np.sort(gaps)[(len(gaps) - 1) // 2] or np.inf)).round().astype(int)
    step = float(gaps.sum() / max(1, steps.sum()))
    if steps.min() < 1 or steps.mean() > 1.5 or np.abs(gaps - steps * step).max() > 0.02 * step:
        raise InputError(
            f"{axis.name} is not uniform: resample the field on equally spaced {axis.name}."
        )
    even = np.full((steps.sum() + 1, *fields.shape[1:]), np.nan)
    even[np.r_[0, steps.cumsum()]] = fields[order]
    return even, step


def _size(values: Any) -> float:
    return float(np.nanmax(np.abs(values), initial=0))


def _same(first: Any, second: Any, scale: float) -> bool:
    return bool(np.isfinite(jump := first - second).any()) and _size(jump) <= 1e-5 * scale


def _within_halos(fields: Any, start: float, length: float, points: int, repeats: int) -> int:
    """The points in a period, if further columns repeat them; or else 0.

    `start` and `length` are in spacings. `points` and `repeats` are the reading without halos.
    """
    count, scale, fit = len(fields), _size(fields), round(length)
    periods = [
        p
        for p in range(2, count - 1)
        if _size(fields[p] - fields[0]) <= 1e-5 * scale
        and _same(fields[p:], fields[:-p], _size(np.diff(fields[p:], axis=0)))
        and _size(np.diff(fields[p:], axis=0)) > 1e-5 * scale
    ]
    if not repeats and 1 < fit < count - 1 and _repeats(fit, 1, length) == 1:
        # Halos that were never filled in still show, as equal margins around [0, length).
        margin = int(np.ceil(-start - 0.25))
        level = _size(np.diff(fields, axis=0)) <= 1e-5 * scale
        if fit in periods or level or count - fit - 2 * margin in (0, 1):
            return fit
    return periods[-1] if periods and all(points % p for p in periods) else 0


def _repeats(points: int, step: float, length: float | None) -> int:
    if length is None:
        return 0
    count = round(length / (points * step))
    return count if abs(count * points * step / length - 1) < min(1e-3, 0.25 / points) else 0


def _period(fields: Any, step: float, length: float | None, lenient: bool) -> tuple[int, int]:
    """How many points of the first axis make a period, and how many periods fill `length`, or 0.

    If `lenient`, a point one `length` from the first ends the period whatever its values are.
    """

    def repeats(points: int) -> int:
        return _repeats(points, step, length)

    count, steps = len(fields), np.diff(fields, axis=0)
    closed = _same(fields[-1], fields[0], _size(fields))
    closed = closed and bool(_size(steps) or repeats(count - 1))
    if not closed and repeats(count - 1) == 1:
        jump = np.nansum(np.square(fields[-1] - fields[0]))
        closed = lenient or jump < np.nansum(np.square(steps)) / len(steps) / 4
    points = count - 1 if closed and repeats(count) != 1 else count
    return points, repeats(points)


def _remark(period: Any, name: str, repeats: int, size: str, key: str) -> None:
    if repeats > 1:
        warnings.warn(
            f"init has {size}, so it is repeated {repeats} times to fill {key}.", stacklevel=2
        )
    steps = np.nansum(np.square(period - np.roll(period, 1, 0)).reshape(len(period), -1), 1)
    if steps[0] > 4 * steps[1:].max(initial=0):
        warnings.warn(
            f"init is not periodic in {name}, and the jump between its ends will ring: taper it to "
            "zero there, or cut it to a whole period.",
            stacklevel=2,
        )
