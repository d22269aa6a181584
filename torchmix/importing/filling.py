"""Smooth values for the holes in an array: those with the least second or third differences."""

import math
from typing import Any

import numpy as np

_ITERATIONS, _TOLERANCE = 4000, 1e-9
_ANISOTROPY = 30  # the most by which one axis may outweigh another


def filled(values: Any, axes: list[Any]) -> Any:
    """`values` without NaN. `axes` has each axis's ascending points, or None if it is periodic.

    Second differences give a biharmonic fill. Third ones are more exact but amplify noise, so
    they are used only where they are much the smaller in the data.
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
    """The indices and weights (difference, point) of divided differences, each of norm 1."""
    index = np.arange(size if points is None else size - order)[:, None] + np.arange(order + 1)
    at = index if points is None else points[index]
    weights = 1 / (at[:, :, None] - at[:, None] + np.eye(order + 1)).prod(-1)
    return index % size, weights / np.linalg.norm(weights, axis=1, keepdims=True)


def _differences(values: Any, axis: int, index: Any, weights: Any) -> Any:
    along = np.moveaxis(values, axis, -1)
    return sum(along[..., i] * w for i, w in zip(index.T, weights.T, strict=True))


def _roughness(values: Any, axis: int, index: Any, weights: Any) -> float:
    sizes = np.abs(_differences(values, axis, index, weights))
    return float(np.nansum(sizes) / max(1, np.isfinite(sizes).sum()))


def _equations(values: Any, holes: Any, axis: int, index: Any, weights: Any) -> tuple[Any, ...]:
    """For each difference that meets a hole: its holes' numbers, their weights, and its value."""
    numbers = np.moveaxis(np.where(holes, holes.cumsum().reshape(holes.shape) - 1, -1), axis, -1)
    *others, row = np.nonzero(_differences(holes, axis, index, np.ones_like(weights)))
    where = (*(other[:, None] for other in others), index[row])
    residual = (np.moveaxis(values, axis, -1)[where] * weights[row]).sum(1)
    scale = np.where(holes.all(axis)[tuple(others)], 1 / _ANISOTROPY, 1) * np.ones(len(row))
    weights = weights[row] * scale[:, None]  # a line with no data has little say
    return numbers[where].clip(0), weights * (numbers[where] >= 0), residual * scale


def _least_squares(terms: list[tuple[Any, ...]], count: int) -> Any:
    """The change at each hole that makes the differences least, by conjugate gradients."""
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
