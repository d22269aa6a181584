"""Sums of products of stacked fields, in few Torch operations.

A formula is called once on `symbols`, which expands it into terms. Terms whose fields are evenly
spaced in their stacks are a *run*: one `addcmul` on slices, which goes straight into the result.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import combinations, count, takewhile
from typing import Any, NamedTuple

import torch
from torch import Tensor

Places = tuple[int, ...]


def _terms(results: Sequence[Any]) -> dict[Places, Any]:
    """Each term's factor, under the places of its result and of its fields."""
    return {
        (n, *(place for _, place in fields)): factor
        for n, result in enumerate(results)
        for fields, factor in getattr(result, "terms", {}).items()
    }


def _lines(kinds: dict[Places, Any]) -> Iterable[list[Places]]:
    """The runs among terms of one kind. Along each the result moves on, and so does a field."""
    yield from ([term] for term in kinds)
    for first, second in combinations(sorted(kinds), 2):
        steps = [b - a for a, b in zip(first, second, strict=True)]
        if steps[0] > 0 and min(steps) >= 0 and any(steps[1:]):
            line = zip(*map(count, first, steps), strict=True)
            alike = {term for term in kinds if kinds[term] == kinds[first]}
            yield list(takewhile(alike.__contains__, line))


def _runs(kinds: dict[Places, Any], reached: set[int]) -> Iterable[tuple[list[Places], bool]]:
    """All terms, in the longest runs, and whether each is the first to reach its results.

    `reached` has the results that earlier runs have written, and is added to.
    """
    left = dict(kinds)
    while left:
        new = {term: kind for term, kind in left.items() if term[0] not in reached}
        run = max(_lines(new or left), key=lambda run: (kinds[run[0]] == 1, len(run)))
        yield run, bool(new)
        reached |= {term[0] for term in run}
        left = {term: kind for term, kind in left.items() if term not in run}


def _ranges(run: list[Places]) -> Iterable[range]:
    """Of the result and of each stack. A field that all its terms share is broadcast."""
    for places in zip(*run, strict=True):
        yield range(places[0], places[-1] + 1, places[len(run) > 1] - places[0] or 1)


class Run(NamedTuple):
    """result += factor a b, or = if it is the `first`. Without `b`, the factor is a tensor."""

    first: bool
    factor: Any
    result: range
    a: range
    b: range | None = None


def linear(results: Sequence[Any], like: Tensor, reached: set[int]) -> list[Run]:
    """The runs of results that are linear in one stack. Their factors broadcast with `like`."""
    terms, ones = _terms(results), torch.ones_like(like)
    return [
        Run(first, torch.stack([terms[term] * ones for term in run]), *_ranges(run))
        for run, first in _runs(dict.fromkeys(terms, 1), reached)
    ]


def quadratic(results: Sequence[Any], reached: set[int]) -> list[Run]:
    """The runs of results whose terms are a number times two fields, of one stack or of two."""
    terms = _terms(results)
    return [Run(first, terms[run[0]], *_ranges(run)) for run, first in _runs(terms, reached)]


def scaled(runs: list[Run], factor: float | Tensor) -> list[Run]:
    return [run._replace(factor=factor * run.factor) for run in runs]


class Stack:
    """Fields along the first axis of a tensor. Each slice of them is made only once."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor, self._slices = tensor, {(0, tensor.shape[0], 1): tensor}

    def part(self, places: range) -> Tensor:
        if (key := (places.start, places.stop, places.step)) not in self._slices:
            self._slices[key] = self.tensor[slice(*key)]
        return self._slices[key]


def traced() -> bool:
    """Whether autograd or the compiler is watching. Neither allows `out=`, nor reused memory."""
    return torch.is_grad_enabled() or torch.compiler.is_compiling()


def write(result: Tensor, operation: Callable[..., Tensor], *arguments: Tensor) -> None:
    if traced():
        result.copy_(operation(*arguments))
    else:
        operation(*arguments, out=result)


def evaluate(runs: list[Run], results: Stack, *stacks: Stack) -> None:
    """Fill the `results`, from the one or two `stacks` that the symbols stood for."""
    for first, factor, places, a, b in runs:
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
