"""From samples along a file's periodic axes to the channel's Fourier modes."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmix.support.errors import InputError
from torchmix.support.lattice import Lattice

Lengths = tuple[float, float | None]


class Axis(NamedTuple):
    """A periodic axis: its name in the file, and its points in half-widths."""

    name: str
    points: Any


_KINDS = (("lx", "channel length", -1), ("lz", "span", -3))  # key, meaning, place in the samples


def uniform(points: Any) -> bool:
    gaps = np.diff(np.sort(points))
    return bool(gaps.mean() > 0 and np.abs(gaps - gaps.mean()).max() <= 0.02 * gaps.mean())


def spectrum(fields: Any, axes: list[Axis | None], lengths: Lengths) -> tuple[Tensor, Lattice]:
    """The modes over the channel of `fields` (..., z, y, x), with x and z counted from 0.

    `axes` has x and z, or None for one that has a single point.
    """
    repeats, origins, misfits = [1, 1], [0.0, 0.0], {}
    for n, (axis, length, (key, meaning, place)) in enumerate(
        zip(axes, lengths, _KINDS, strict=True)
    ):
        if axis is None:
            continue
        if not uniform(axis.points):
            raise InputError(
                f"{axis.name} is not uniform: resample the field on equally spaced {axis.name}."
            )
        order, step = np.argsort(axis.points), np.ptp(axis.points) / (len(axis.points) - 1)
        along = np.moveaxis(fields, place, 0)[order]
        points, repeats[n] = _period(along, step, length, lenient=key == "lx")
        if repeats[n]:
            _remark(along[:points], axis.name, repeats[n], f"{meaning} {points * step:.6g}", key)
        else:
            fault = f"its {meaning} is {points * step:.8g} half-widths but {key}={length or 0:.8g}"
            flat = "it is three-dimensional, and the channel is not"
            misfits[f"{key}={points * step:.8g}"] = fault if length else flat
        fields, origins[n] = np.moveaxis(along[:points], 0, place), float(axis.points.min())
    if misfits:
        raise InputError(f"{'; '.join(misfits.values())}: pass {' '.join(misfits)}.")
    samples = torch.from_numpy(np.array(fields, np.float64))
    cell = Lattice.of(samples, lengths, (repeats[0], repeats[1]))
    modes = cell.spectrum(samples if cell.spanwise else samples.squeeze(-3))
    modes = modes * torch.exp(-1j * (cell.kx * origins[0] + cell.kz * origins[1]))
    return cell.whole.take(modes, cell), cell.whole


def _period(fields: Any, step: float, length: float | None, lenient: bool) -> tuple[int, int]:
    """How many points of the first axis make a period, and how many periods fill `length`, or 0.

    If `lenient`, a point one `length` from the first ends the period whatever its values are.
    """

    def repeats(points: int) -> int:
        if length is None:
            return 0
        count = round(length / (points * step))
        return count if abs(count * points * step / length - 1) < min(1e-3, 0.25 / points) else 0

    count, jump = len(fields), fields[-1] - fields[0]
    closed = np.abs(jump).max() <= 1e-5 * np.abs(fields).max()
    closed = closed and (np.ptp(fields, 0).any() or repeats(count - 1))
    if not closed and repeats(count - 1) == 1:
        closed = lenient or np.square(jump).mean() < np.square(np.diff(fields, axis=0)).mean() / 4
    points = count - 1 if closed and repeats(count) != 1 else count
    return points, repeats(points)


def _remark(period: Any, name: str, repeats: int, size: str, key: str) -> None:
    if repeats > 1:
        warnings.warn(
            f"init has {size}, so it is repeated {repeats} times to fill {key}.", stacklevel=2
        )
    steps = np.square(period - np.roll(period, 1, 0)).reshape(len(period), -1).sum(1)
    if steps[0] > 4 * steps[1:].max(initial=0):
        warnings.warn(
            f"init is not periodic in {name}, and the jump between its ends will ring: taper it to "
            "zero there, or cut it to a whole period.",
            stacklevel=2,
        )
