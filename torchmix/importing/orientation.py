"""What a file leaves to be inferred: which axis meets the walls, and the order of equal axes."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from itertools import permutations
from typing import Any, TypeVar

import numpy as np
import torch

from torchmix.importing import declared, layout, periods
from torchmix.importing.axes import Reading, letters
from torchmix.importing.contents import COMPONENT, Contents, Unclear
from torchmix.importing.units import Units, slack, spans
from torchmix.support.errors import InputError

Built = TypeVar("Built")
Vector = dict[str, Reading]  # by direction
_ORDER = ("t", COMPONENT, "z", "y", "x")
_FAR = 4  # the ratio of misfits that tells two readings apart
_EXACT = 1e-4  # a misfit that differences in y explain


def upright(vector: Vector, units: Units, sealed: bool) -> tuple[Vector, str]:
    """The components in the order (x, wall-normal, span), and the file's wall-normal axis.

    `sealed` says that the vector does not pass through the walls.
    """
    grid = vector["x"].grid
    if not {"y", "z"} <= grid.keys():
        return vector, "y" if "y" in grid else "z"
    leaks = {axis: _leak(vector[axis], axis) for axis in "yz" if sealed and axis in vector}

    def leaky(axis: str) -> bool:
        return len(leaks) == 2 and leaks[axis] > max(0.3, 5 * leaks[layout.OTHER[axis]])

    def fitness(axis: str) -> tuple[bool, ...]:
        y = np.sort(units.heights(grid[axis]))
        return (
            spans(y[np.abs(y) < 1 + slack(y)]),
            periods.uniform(grid[layout.OTHER[axis]]),
            not leaky(axis),
            spans(y),
            abs(y[0] + y[-1]) < (y[1] - y[0]) / 4,
        )

    finite = all(np.isfinite(grid[axis]).all() for axis in "yz")
    if not finite or leaky("z") or fitness("y") >= fitness("z"):
        return vector, "y"
    warnings.warn(
        "init has its walls at the ends of z, so y and z are exchanged, and so are the components "
        "along them: here y is wall-normal and z is spanwise.",
        stacklevel=2,
    )
    return {d: vector[d] for d in "xzy" if d in vector}, "z"


def _leak(component: Reading, axis: str) -> float:
    """Its r.m.s. at the two ends of an axis, over that everywhere. NaN if that says nothing."""
    points = component.grid[axis]
    ends = component.values.take(
        [points.argmin(), points.argmax()], list(component.grid).index(axis)
    )
    with np.errstate(all="ignore"):
        return float(np.sqrt(_mean_square(ends) / _mean_square(component.values)))


def _mean_square(values: Any) -> Any:
    return np.nansum(np.square(values)) / np.isfinite(values).sum()


def divergence(field: layout.Field) -> float:
    """The mean square of the divergence, over that of its terms."""
    (u, v, *w), lattice, gaps = field.spectra, field.lattice, field.y.diff()[:, None]
    along = [1j * k * part for k, part in zip((lattice.kx, lattice.kz), (u, *w), strict=False)]
    terms = [v.diff(dim=-2) / gaps, *((a[..., 1:, :] + a[..., :-1, :]) / 2 for a in along)]
    weighted = torch.stack(terms) * gaps.sqrt()
    return float(weighted.sum(0).norm() / weighted.norm().clamp(min=1e-300)) ** 2


def best(
    vectors: list[Vector],
    build: Callable[[Vector], Built],
    misfit: Callable[[Built], float],
    virtue: str,
    ours: bool,
) -> Built:
    """The reading nearest to (t, z, y, x), unless another has far less `misfit`."""

    def order(vector: Vector) -> tuple[str, ...]:
        return max((part.stored for part in vector.values()), key=len)

    def trial(vector: Vector) -> float:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                return max(_EXACT, misfit(build(vector)))
            except InputError:
                return np.inf

    vectors = sorted(vectors, key=lambda vector: [_ORDER.index(axis) for axis in order(vector)])
    if ours or len(vectors) == 1:
        return build(vectors[0])
    misfits = [trial(vector) for vector in vectors]
    chosen = int(np.argmin(misfits)) if _FAR * min(misfits) < misfits[0] else 0
    built, axes = build(vectors[chosen]), order(vectors[chosen])
    usual = list(axes) == sorted(axes, key=_ORDER.index)
    if chosen or not usual or min(misfits[1:]) <= _FAR * misfits[0]:
        warnings.warn(
            f"init is ambiguous: its arrays have axes of equal length. They are read as "
            f"({', '.join(axes)}){f', which {virtue}' if chosen else ''}. To say so, or "
            f"otherwise, pass 'init_names={{axes:{letters(axes)}}}'.",
            stacklevel=2,
        )
    return built


def check_components(contents: Contents, name: str, misfit: Callable[[Contents], float]) -> None:
    """Refuse unlabelled components if another order than x, y, z is far more like a flow."""
    if declared.directions(contents[name].coordinates.get(COMPONENT, ())):
        return
    misfits = {}
    for order in map("".join, (*permutations("xy"), *permutations("xz"), *permutations("xyz"))):
        array = declared.ordered(contents[name], "", order)
        with warnings.catch_warnings(), suppress(InputError):
            warnings.simplefilter("ignore")
            if array is not contents[name]:
                misfits[order] = misfit(contents | {name: array})
    usual, best = next(iter(misfits), ""), min(misfits, key=misfits.__getitem__, default="")
    if best and _FAR * misfits[best] < misfits[usual]:
        raise Unclear(
            f"{name} does not label its components, and is far nearer to divergence-free with "
            f"them in the order {best} than {usual}.",
            components=best,
        )
