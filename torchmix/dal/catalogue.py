"""Telling optima apart: two that differ by a shift or a reflection are the same."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmix.dal.descent import Descent
from torchmix.dal.ladder import Ladder
from torchmix.problem import Problem
from torchmix.support.lattice import Lattice

_SAME_FIELD = 0.98  # correlation
_SAME_COST = 0.01  # relative; coarse grids differ by less


@dataclass(frozen=True)
class Optimum:
    """A converged field, on the finest `problem` that it reached."""

    J: float
    residual: float
    origin: str
    control: Tensor
    problem: Problem


def signature(problem: Problem, control: Tensor, lattice: Lattice) -> Tensor:
    """A control and its reflections, on a common grid over the whole channel, of unit norm."""
    images = lattice.take(torch.stack(problem.space.images(control)), problem.lattice)
    return images / _correlation(images[0], images[0]).sqrt()


def _correlation(a: Tensor, b: Tensor) -> Tensor:
    """The largest inner product of `a` with a shift of `b`."""
    return torch.fft.irfft((a * b.conj()).sum((0, 1)), n=32 * a.shape[-1], norm="forward").max()


def likeness(a: Tensor, b: Tensor) -> float:
    """The correlation of two signatures under the best shift and reflection."""
    return max(float(_correlation(a[0], image)) for image in b)


def distinct(descents: list[Descent], ladder: Ladder) -> list[Descent]:
    """The first of each group of descents that have reached the same field."""
    if len(descents) < 2:
        return descents
    lattice = ladder.problem.lattice.whole
    kept: list[tuple[Descent, Tensor]] = []
    for descent in descents:
        field = signature(ladder[descent.level], descent.control, lattice)
        if not any(
            abs(other.cost - descent.cost) <= _SAME_COST * abs(other.cost)
            and likeness(field, other_field) > _SAME_FIELD
            for other, other_field in kept
        ):
            kept.append((descent, field))
    return [descent for descent, _ in kept]


def bare(descent: Descent, method: str) -> Descent:
    """A copy for the record, without the optimiser's history."""
    state = descent.state_dict()
    memory = {key: state["memory"][key] for key in ("x", "cost", "gradient")}
    return Descent.restore({**state, "control": descent.control.clone(), "memory": memory}, method)


def optima(found: list[Descent], ladder: Ladder) -> list[Optimum]:
    """The distinct fields among `found`, best first, each from the finest grid that it reached."""
    finest_first = sorted(found, key=lambda d: (-d.level.rung, d.cost))
    sign = -1 if ladder.problem.objective.maximise else 1
    return [
        Optimum(sign * d.cost, d.residual, d.origin, d.control, ladder[d.level])
        for d in sorted(distinct(finest_first, ladder), key=lambda d: d.cost)
    ]
