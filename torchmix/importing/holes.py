"""Holes, the points at which a file has no value: finding, counting and smoothly filling them.

Fill values and flagged vectors first become NaN. The holes are then given the values that minimise
the field's second or third differences.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchmix.importing import axes, naming
from torchmix.importing.axes import Reading, Vector
from torchmix.importing.contents import named, warn
from torchmix.importing.opening import File
from torchmix.support.errors import InputError

_FILL_VALUES = np.array([999, 999.9, 999.99, 999.999, 9999, 9999.9, 32767, 32768, 99999], "float32")
_HUGE = 1e9  # values of this size or more are fill values
# Names of flag arrays: those that are positive at good vectors, and then all
_GOOD = r"(is_?)?(valid|good)(ity)?|chc|vector[ _]?type.*|type_?vector.*"
FLAGS = rf"{_GOOD}|(\w+[ _])?(flags?|mask(ed|s)?|status)|(is_?)?(invalid|nan|bad|masked|outliers?)"
_LEAST = 1 / 3  # the share of a field that must be left
_ITERATIONS, _TOLERANCE = 4000, 1e-9
_ANISOTROPY = 30  # the largest ratio of the weights of two axes in a fill


def blanked(part: Reading) -> Reading:
    """Return the array with NaN in place of infinities, huge values and fill values like 9999."""
    size = np.abs(part.values)
    size = np.where(size < _HUGE, size, np.nan)
    marks = np.isin(size.astype(np.float32), _FILL_VALUES)
    marks &= size > np.nanmax(size[~marks], initial=0)
    return replace(part, values=np.where(marks | np.isnan(size), np.nan, part.values))


def blanked_scalar(part: Reading, other: Reading) -> Reading:
    """Return a file's scalar field `part` with NaN where its values are missing.

    Those are its fill values, and its zeros where the velocity component `other`, if on the same
    grid, is NaN.
    """
    same = (part.values.shape, *part.grid) == (other.values.shape, *other.grid)
    absent = same and (part.values == 0) & np.isnan(other.values)
    return blanked(replace(part, values=np.where(absent, np.nan, part.values)))


def marked(vector: Vector, file: File) -> Vector:
    """Return a velocity or force with NaN at its holes: fill values, and vectors that are flagged.

    If `init_names` names the flag, every flagged vector is a hole. Otherwise only zero or constant
    ones are: the rest are taken to have been repaired by the program that wrote them, with a
    warning.
    """
    vector = {direction: blanked(part) for direction, part in vector.items()}
    contents, names = file.contents, file.names
    chosen, mask = named(names, "mask|valid"), names.get("mask", "")
    flags = chosen or [name for name in named(contents, FLAGS) if contents[name].rank > 1]
    grids: dict[Any, list[str]] = {}
    for direction, part in vector.items():
        grids.setdefault((part.values.shape, *part.grid), []).append(direction)
    for group in grids.values():
        first, parts = vector[group[0]], np.stack([vector[d].values for d in group])
        absent = _undeclared_fills(parts)
        empty = absent | ~np.nan_to_num(parts).any(0)
        absent |= empty & (mask.lower() == "zeros")
        for name in [] if mask.lower() in naming.NO_ARRAY else flags:
            try:
                flag = axes.beside(contents, name, first).along(list(first.grid))
                flag = np.broadcast_to(flag, empty.shape)
            except (InputError, ValueError):
                problem = f"{name} does not hold a number for each vector"
                if chosen:
                    raise InputError(f"{problem}: give it the shape of the field.") from None
                warn(f"has a flag that is not used: {problem}.")
                continue
            if chosen:
                absent |= ~(flag > 0) if name == "valid" else flag != 0
                continue
            bad, what = _flagged(name, flag, empty)
            flagged = parts[:, bad & ~empty]  # these are holes too if a component is constant
            constant = flagged.shape[1] > 1 and not np.ptp(flagged[:2], 1).all()
            absent |= bad & (empty | constant)
            if kept := int((bad & ~absent).sum()):
                warn(
                    f"flags {kept} of its {bad.size} vectors in {name}. They are used as "
                    f"they stand: to fill them in, pass {naming.as_argument(names | {what: name})}."
                )
        if not mask and len(group) > 1 and "x" in first.grid:
            _warn_of_zeros(np.where(absent, np.nan, parts), list(first.grid).index("x"), names)
        for direction, values in zip(group, np.where(absent, np.nan, parts), strict=True):
            vector[direction] = replace(vector[direction], values=values)
    return vector


def _undeclared_fills(parts: Any) -> Any:
    """Find undeclared fill values in `parts` (component, ...), as a mask over the points.

    They are where all components have the same value, over ten times larger than any other.
    """
    size = np.nan_to_num(np.abs(parts)).max(0)
    top = (size == size.max()) & (np.ptp(parts, 0) == 0)
    return top & (len(parts) > 1 and size.max() > 10 * size[~top].max(initial=0) > 0)


def _flagged(name: str, flag: Any, empty: Any) -> tuple[Any, str]:
    """Find the vectors that a file's validity array `flag`, as from PIV, marks as bad.

    Returns a boolean array that is true at those, and the convention: "valid" if a positive flag
    means good, and otherwise "mask". Programs differ in which value means good, so that is taken to
    be the value which most measured vectors have. `empty` marks the vectors that are zero or
    missing.
    """
    flag = np.nan_to_num(flag, nan=-1)
    values, counts = np.unique(flag[~empty], return_counts=True)
    if not len(values):
        return np.zeros(flag.shape, bool), "mask"
    usual, unmeasured = values[counts.argmax()], ~np.isin(flag, values)
    if usual > 0 or (named([name], _GOOD) and values.max() > 0):
        return (flag <= 0) | unmeasured, "valid"
    return flag != usual, "mask"


def _warn_of_zeros(parts: Any, along: int, names: naming.Names) -> None:
    """Warn of unflagged vectors of exactly zero to which the field jumps: they may be holes.

    `parts` is (component, ...), and `along` is the position of x among the grid's axes.
    """
    zero = (parts == 0).all(0)
    lines = zero.all(along, keepdims=True)  # a wall, or a time of rest

    def jumps_along(axis: int) -> bool:
        edges = np.diff(zero, axis=axis)
        jumps = np.abs(np.diff(np.where(lines, np.nan, parts), axis=axis + 1)).max(0)
        beside = (np.roll(edges, 1, axis) | np.roll(edges, -1, axis)) & ~edges & (jumps > 0)
        into = jumps[edges & (jumps > 0)]
        return bool(into.size and beside.any() and np.median(into) > 4 * np.median(jumps[beside]))

    if (count := (zero & ~lines).sum()) and any(map(jumps_along, range(zero.ndim))):
        warn(
            f"has {count} vectors of exactly zero "
            "amid others that are not. They are used as they stand: if they are holes, pass "
            f"{naming.as_argument(names | {'mask': 'zeros'})}."
        )


def report(values: Any, names: Sequence[str]) -> None:
    """Warn that a field's missing values (NaN) will be filled in, or refuse it if too many are.

    `values` is (component, ...), with the components `names`. Raises InputError if under a third of
    any component is present.
    """
    holes = np.isnan(values)
    for name, part in zip(names, holes, strict=True):
        if (left := part.size - int(part.sum())) < _LEAST * part.size:
            raise InputError(
                f"{name} holds NaN, masked or missing values at {part.sum()} of {part.size} "
                f"points. Only {left} ({left / part.size:.0%}) are left, and filling needs "
                f"{_LEAST:.0%}: give a more complete field."
            )
    if (points := holes.any(0)).any():
        which = ", ".join(name for name, part in zip(names, holes, strict=True) if part.any())
        warn(
            f"has NaN, masked or missing values at {points.sum()} of {points.size} points "
            f"({which}): they are filled in smoothly."
        )


# Filling


def filled(values: Any, axes: list[Any]) -> Any:
    """Return `values` with each NaN replaced by a smooth interpolation of the other points.

    `axes` has each axis's ascending points, or None if it is periodic. A harmonic fill is the first
    guess, and second differences then give a biharmonic one. Third differences are more exact but
    amplify noise, so they are used only where they are much the smaller in the data.
    """
    holes = np.isnan(values)
    if not holes.any():
        return values
    result, previous = np.where(holes, np.nanmean(values), values), math.inf
    for order in (1, 2, 3):
        stencils = {
            n: _stencil(points, size, order)
            for n, (points, size) in enumerate(zip(axes, values.shape, strict=True))
            if size > order
        }
        sizes = {n: _roughness(values, n, *stencil) for n, stencil in stencils.items()}
        rough = max(sizes.values(), default=math.inf)
        if not stencils or (order == 3 and rough > previous / 2):
            break
        weights = {n: 1 / max(s / (rough or 1), 1 / _ANISOTROPY) for n, s in sizes.items()}
        terms = [_equations(result, holes, n, i, w * weights[n]) for n, (i, w) in stencils.items()]
        result[holes] += _least_squares(terms, int(holes.sum()))
        previous = rough
    return result


def _stencil(points: Any, size: int, order: int) -> tuple[Any, Any]:
    """Indices and weights (difference, point) of the divided differences of `order` on one axis.

    `points` is None for a periodic axis of `size` points. Each row of weights has norm 1.
    """
    index = np.arange(size if points is None else size - order)[:, None] + np.arange(order + 1)
    at = index if points is None else points[index]
    weights = 1 / (at[:, :, None] - at[:, None] + np.eye(order + 1)).prod(-1)
    return index % size, weights / np.linalg.norm(weights, axis=1, keepdims=True)


def _differences(values: Any, axis: int, index: Any, weights: Any) -> Any:
    """Take finite differences of `values` along `axis`, which becomes the last axis.

    `index` and `weights`, each (difference, point), are the points and coefficients of each.
    """
    along = np.moveaxis(values, axis, -1)
    return sum(along[..., i] * w for i, w in zip(index.T, weights.T, strict=True))


def _roughness(values: Any, axis: int, index: Any, weights: Any) -> float:
    """The mean magnitude of the finite differences of `values` along `axis`, ignoring NaN.

    `index` and `weights`, each (difference, point), are the points and coefficients of each.
    """
    sizes = np.abs(_differences(values, axis, index, weights))
    return float(np.nansum(sizes) / max(1, np.isfinite(sizes).sum()))


def _equations(values: Any, holes: Any, axis: int, index: Any, weights: Any) -> tuple[Any, ...]:
    """Set up the least-squares equations that fill a field's missing values (holes) smoothly.

    Each equation asks one finite difference along `axis`, whose stencil has a hole, to vanish.
    Returns the unknowns' indices and their weights, each (equation, point), and the present value
    of each difference. The unknowns are the holes, numbered in the array's order.
    """
    numbers = np.moveaxis(np.where(holes, holes.cumsum().reshape(holes.shape) - 1, -1), axis, -1)
    *others, row = np.nonzero(_differences(holes, axis, index, np.ones_like(weights)))
    where = (*(other[:, None] for other in others), index[row])
    residual = (np.moveaxis(values, axis, -1)[where] * weights[row]).sum(1)
    scale = np.where(holes.all(axis)[tuple(others)], 1 / _ANISOTROPY, 1) * np.ones(len(row))
    weights = weights[row] * scale[:, None]  # a line of holes only gets little weight
    return numbers[where].clip(0), weights * (numbers[where] >= 0), residual * scale


def _least_squares(terms: list[tuple[Any, ...]], count: int) -> Any:
    """Solve for the corrections to `count` filled-in values that make a field smoothest.

    They minimise the sum of squared finite differences. `terms` has for each axis the unknowns'
    indices and weights, each (equation, point), and the present differences. The method is
    conjugate gradients on the normal equations, with a diagonal preconditioner.
    """
    numbers, weights, residual = map(np.concatenate, zip(*terms, strict=True))

    def gathered(entries: Any) -> Any:
        return np.bincount(numbers.ravel(), entries.ravel(), count)

    diagonal = gathered(weights**2).clip(1e-300)
    change, descent = np.zeros(count), -gathered(weights * residual[:, None])
    direction = descent / diagonal
    size = first = descent @ direction
    for _ in range(_ITERATIONS):
        image = np.einsum("ij,ij->i", weights, direction[numbers])
        if size <= _TOLERANCE**2 * first or not image.any():
            break
        step = size / (image @ image)
        change += step * direction
        descent -= step * gathered(weights * image[:, None])
        size, previous = descent @ (descent / diagonal), size
        direction = descent / diagonal + size / previous * direction
    return change
