"""Inferring what a file does not say: its wall-normal axis, and the order of axes and components.

The main evidence is that a velocity is divergence-free and does not pass through the walls.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import permutations
from typing import Any, TypeVar

import numpy as np
import torch

from torchmix.grid.samples import COMPONENTS, Samples
from torchmix.importing import layout
from torchmix.importing.axes import (
    VELOCITY,
    Reading,
    Vector,
    VectorKind,
    find_components,
    letters,
    missing,
)
from torchmix.importing.contents import (
    COMPONENT,
    AmbiguousFileError,
    Contents,
    component_order,
    warn,
    with_orders,
)
from torchmix.importing.opening import File, is_ours
from torchmix.support.errors import InputError

Built = TypeVar("Built")
_ORDER = ("t", COMPONENT, "z", "y", "x")
SOLENOIDAL = 0.04  # the largest `divergence` that noise and a coarse grid may explain
_FAR = 4  # the ratio of misfits that tells two readings apart
_EXACT = 1e-4  # smaller misfits count as this one: they are the error of differences in y


def oriented(vector: Vector, kind: VectorKind, file: File) -> tuple[Samples, str]:
    """Resample a velocity or a force over the channel, with y wall-normal and pointing up.

    Also returns the file's name for the wall-normal axis, "y" or "z".
    """
    grid = vector["x"].grid
    normal, order, is_3d = "y" if "y" in grid else "z", "xyz", {"y", "z"} <= grid.keys()
    if is_3d and _walls_end_z(vector, file, impermeable=kind is VELOCITY):
        warn(
            "has its walls at the ends of z, so y and z are exchanged, and so are the components "
            "along them: here y is wall-normal and z is spanwise."
        )
        normal, order = "z", "xzy"
    field = layout.on_channel(
        {kind.letters[d]: vector[d] for d in order if d in vector}, normal, file
    )
    if is_3d and (absent := set("xyz") - set(vector)):
        raise missing(file.contents, kind.letters[absent.pop()], kind)
    along_channel = dict(zip(kind.families[0], field.fields.values(), strict=False))
    return _upwards(replace(field, fields=along_channel), normal, kind, file.contents), normal


def _upwards(field: Samples, normal: str, kind: VectorKind, contents: Contents) -> Samples:
    """Return a vector field with its wall-normal component positive upwards.

    Where the vertical coordinate is a depth, programs differ in that component's sign. Unless the
    file declares it, it is taken as up, or as down if that makes a velocity far less divergent.
    """
    names, vertical = find_components(contents, kind), kind.letters["y"]
    name = next(names[key] for key in (normal, layout.OTHER[normal], COMPONENT) if key in names)
    depth = any(array.positive == "down" and array.is_list_or_mesh for array in contents.values())
    reverse = replace(field, fields=field.fields | {vertical: -field.fields[vertical]})
    if contents[name].positive or not depth or not field.fields[vertical].any():
        return reverse if contents[name].positive == "down" else field
    down = kind is VELOCITY and _FAR * divergence(reverse) < divergence(field)
    warn(
        f"has a vertical axis that points down, and {name} is taken as positive "
        f"{'down, which is far nearer to divergence-free' if down else 'up'}. To state its "
        f"sign, give {name} the attribute positive=up or positive=down."
    )
    return reverse if down else field


def _walls_end_z(vector: Vector, file: File, impermeable: bool) -> bool:
    """Whether a 3D file has its walls at the ends of z, and not of y.

    The evidence is which coordinate spans the channel and which is uniform. If `impermeable`, the
    vector is a velocity, whose component normal to the walls must also be small there.
    """
    grid = vector["x"].grid
    leaks = {axis: _leak(vector[axis], axis) for axis in "yz" if impermeable and axis in vector}

    def leaky(axis: str) -> bool:
        return len(leaks) == 2 and leaks[axis] > max(0.3, 5 * leaks[layout.OTHER[axis]])

    def fitness(axis: str) -> tuple[bool, ...]:
        y = np.sort(layout.heights(grid[axis], file))
        return (
            layout.spans(y[np.abs(y) < 1 + layout.wall_tolerance(y)]),
            layout.uniform(grid[layout.OTHER[axis]]),
            not leaky(axis),
            layout.spans(y),
            abs(y[0] + y[-1]) < (y[1] - y[0]) / 4,
        )

    finite = all(np.isfinite(grid[axis]).all() for axis in "yz")
    return finite and not leaky("z") and fitness("z") > fitness("y")


def _leak(component: Reading, axis: str) -> float:
    """Measure how far a velocity component is from vanishing at the ends of `axis`, as at walls.

    Returns its r.m.s. at the two ends over its r.m.s. everywhere, or NaN if that is undefined.
    """
    points = component.grid[axis]
    ends = component.values.take(
        [points.argmin(), points.argmax()], list(component.grid).index(axis)
    )
    with np.errstate(all="ignore"):
        return float(np.sqrt(_mean_square(ends) / _mean_square(component.values)))


def _mean_square(values: Any) -> Any:
    """The mean square of the values that are not NaN."""
    return np.nansum(np.square(values)) / np.isfinite(values).sum()


def divergence(field: Samples, names: Sequence[str] = COMPONENTS) -> float:
    """How far the vector with components `names` is from divergence-free: 0 if it is exactly so.

    This is the mean square of its divergence over the sum of the mean squares of that sum's terms.
    """
    (u, v, *w), lattice, gaps = field.spectra(names), field.lattice, field.y.diff()[:, None]
    along = [1j * k * part for k, part in zip((lattice.kx, lattice.kz), (u, *w), strict=False)]
    terms = [v.diff(dim=-2) / gaps, *((a[..., 1:, :] + a[..., :-1, :]) / 2 for a in along)]
    weighted = torch.stack(terms) * gaps.sqrt()
    return float(weighted.sum(0).norm() / weighted.norm().clamp(min=1e-300)) ** 2


def _trial(misfit: Callable[[Any], float], reading: Any) -> float:
    """Score one interpretation of a file by `misfit(reading)`, with warnings silenced.

    Lower is better. An interpretation that raises InputError scores infinity.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return misfit(reading)
        except InputError:
            return np.inf


def best(
    vectors: list[Vector],
    build: Callable[[Vector], Built],
    misfit: Callable[[Built], float],
    reason: str,
    file: File,
) -> Built:
    """Choose the likeliest order of a file's axes, where equal lengths leave it in doubt.

    `vectors` has the file's vector field in each possible order, and the result is `build` of the
    chosen one. The order nearest to (t, z, y, x) wins, unless `misfit(build(vector))` is over four
    times smaller for another. A doubtful choice gives a warning, in which `reason` says why another
    order won, as in "is divergence-free".
    """

    def order(vector: Vector) -> tuple[str, ...]:
        return max((part.stored for part in vector.values()), key=len)

    vectors = sorted(vectors, key=lambda vector: [_ORDER.index(axis) for axis in order(vector)])
    if is_ours(file.contents) or len(vectors) == 1:
        return build(vectors[0])
    misfits = [max(_EXACT, _trial(lambda v: misfit(build(v)), vector)) for vector in vectors]
    chosen = int(np.argmin(misfits)) if _FAR * min(misfits) < misfits[0] else 0
    built, axes = build(vectors[chosen]), order(vectors[chosen])
    usual = list(axes) == sorted(axes, key=_ORDER.index)
    if chosen or not usual or min(misfits[1:]) <= _FAR * misfits[0]:
        warn(
            f"is ambiguous: its arrays have axes of equal length. They are read as "
            f"({', '.join(axes)}){f', which {reason}' if chosen else ''}. To confirm "
            f"this order, or to give another, pass 'init_names={{axes:{letters(axes)}}}'."
        )
    return built


def check_components(contents: Contents, name: str, misfit: Callable[[Contents], float]) -> None:
    """Refuse a vector array with unlabelled components that seem not to be in the order x, y, z.

    That is when another order makes `misfit`, a measure of divergence, over four times smaller.
    """
    if component_order(contents[name].coordinates.get(COMPONENT, ())):
        return
    misfits = {}
    for order in map("".join, (*permutations("xy"), *permutations("xz"), *permutations("xyz"))):
        array = with_orders(contents[name], "", order)
        if (
            array is not contents[name]
            and (found := _trial(misfit, contents | {name: array})) < np.inf
        ):
            misfits[order] = found
    usual, best = next(iter(misfits), ""), min(misfits, key=misfits.__getitem__, default="")
    if best and _FAR * misfits[best] < misfits[usual]:
        raise AmbiguousFileError(
            f"{name} does not label its components, and is far nearer to divergence-free with "
            f"them in the order {best} than {usual}.",
            components=best,
        )
