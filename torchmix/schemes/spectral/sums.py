"""Evaluation of sums of products of fields in few Torch operations.

A *stack* is a tensor with fields along its first axis. A formula is called once on `symbols`, which
expands it into monomials. Monomials whose fields are evenly spaced in their stacks form a *group*,
which becomes a `SliceProduct`: one `addcmul` on slices, straight into the result.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import combinations, count, takewhile
from typing import Any, NamedTuple

import torch
from torch import Tensor

Places = tuple[int, ...]  # a monomial, as indices into stacks: its result's, then its fields'


def _monomials(results: Sequence[Any]) -> dict[Places, Any]:
    """A dict from each monomial of the symbolic polynomials `results` to its coefficient.

    A key is the index of the polynomial, followed by those of the fields that are multiplied.
    """
    return {
        (n, *(place for _, place in fields)): factor
        for n, result in enumerate(results)
        for fields, factor in getattr(result, "terms", {}).items()
    }


def _progressions(kinds: dict[Places, Any]) -> Iterable[list[Places]]:
    """Yield the groups of monomials that one Torch operation on strided slices could evaluate.

    `kinds` maps each monomial, as (index of its result, indices of its fields), to a value that a
    group must share. A group's indices are in arithmetic progression: the result's rises, at least
    one field's rises, and none falls.
    """
    yield from ([monomial] for monomial in kinds)
    for first, second in combinations(sorted(kinds), 2):
        steps = [b - a for a, b in zip(first, second, strict=True)]
        if steps[0] > 0 and min(steps) >= 0 and any(steps[1:]):
            progression = zip(*map(count, first, steps), strict=True)
            alike = {monomial for monomial in kinds if kinds[monomial] == kinds[first]}
            yield list(takewhile(alike.__contains__, progression))


def _groups(kinds: dict[Places, Any], reached: set[int]) -> Iterable[tuple[list[Places], bool]]:
    """Partition a formula's monomials greedily into groups that each take one Torch operation.

    The monomials are the keys of `kinds`. Yields each group, and whether it is the first to write
    its results. `reached` has the indices of the results that are already written, and is updated.
    """
    left = dict(kinds)
    while left:
        new = {monomial: kind for monomial, kind in left.items() if monomial[0] not in reached}
        group = max(
            _progressions(new or left), key=lambda group: (kinds[group[0]] == 1, len(group))
        )
        yield group, bool(new)
        reached |= {monomial[0] for monomial in group}
        left = {monomial: kind for monomial, kind in left.items() if monomial not in group}


def _ranges(group: list[Places]) -> Iterable[range]:
    """Yield the slices, as ranges, by which one Torch operation evaluates a `group` of monomials.

    The first indexes the stacked results, and the others the fields that are multiplied. A field
    that all the monomials share gets a range of length one, which broadcasts.
    """
    for places in zip(*group, strict=True):
        yield range(places[0], places[-1] + 1, places[len(group) > 1] - places[0] or 1)


class SliceProduct(NamedTuple):
    """One Torch operation on slices of stacked fields: result += factor * a * b.

    Attributes:
        first: whether it assigns the result, rather than adding to it.
        factor: a number, or a tensor that broadcasts with `a`.
        result, a, b: indices along the first axis of each stack. `b` is None for a linear term.
    """

    first: bool
    factor: Any
    result: range
    a: range
    b: range | None = None


def linear(results: Sequence[Any], like: Tensor, reached: set[int]) -> list[SliceProduct]:
    """Plan the Torch operations that evaluate `results`, symbolic linear combinations of fields.

    Their factors broadcast with `like`. `reached` has the indices of results that already hold a
    value, to be added to, and is updated.
    """
    monomials, ones = _monomials(results), torch.ones_like(like)
    return [
        SliceProduct(
            first, torch.stack([monomials[monomial] * ones for monomial in group]), *_ranges(group)
        )
        for group, first in _groups(dict.fromkeys(monomials, 1), reached)
    ]


def quadratic(results: Sequence[Any], reached: set[int]) -> list[SliceProduct]:
    """Plan the Torch operations that evaluate `results`, symbolic sums of products of two fields.

    `reached` has the indices of results that already hold a value, to be added to, and is updated.
    """
    monomials = _monomials(results)
    return [
        SliceProduct(first, monomials[group[0]], *_ranges(group))
        for group, first in _groups(monomials, reached)
    ]


def scaled(operations: list[SliceProduct], factor: float | Tensor) -> list[SliceProduct]:
    return [each._replace(factor=factor * each.factor) for each in operations]


class Stack:
    """A tensor with fields along its first axis, which caches its slices, as views cost time."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor, self._slices = tensor, {(0, tensor.shape[0], 1): tensor}

    def part(self, places: range) -> Tensor:
        if (key := (places.start, places.stop, places.step)) not in self._slices:
            self._slices[key] = self.tensor[slice(*key)]
        return self._slices[key]


def is_tracing() -> bool:
    """True under autograd or `torch.compile`, which allow neither `out=` nor reused memory."""
    return torch.is_grad_enabled() or torch.compiler.is_compiling()


def write(result: Tensor, operation: Callable[..., Tensor], *arguments: Tensor) -> None:
    """Store `operation(*arguments)` in `result`, directly by `out=` where that is allowed.

    Under autograd or `torch.compile` it is not, and a temporary is copied.
    """
    if is_tracing():
        result.copy_(operation(*arguments))
    else:
        operation(*arguments, out=result)


def evaluate(operations: list[SliceProduct], results: Stack, *stacks: Stack) -> None:
    """Evaluate sums of products of fields into `results`, by running the planned `operations`.

    `stacks` are the one or two tensors of stacked fields that the operations read.
    """
    for first, factor, places, a, b in operations:
        result, field = results.part(places), stacks[0].part(a)
        other, number = (factor, 1) if b is None else (stacks[-1].part(b), factor)
        if not isinstance(number, (int, float)):  # a term's strength, which autograd may follow
            other, number = other * number, 1
        if first:
            write(result, torch.mul, field, other)
            if number != 1:
                result.mul_(number)
        else:
            result.addcmul_(field, other, value=number)
