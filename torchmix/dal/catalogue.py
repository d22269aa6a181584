"""Telling optima apart: two that differ by a shift or a reflection are the same."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmix.dal.descent import Descent
from torchmix.dal.ladder import Ladder
from torchmix.grid.lattice import Lattice
from torchmix.problem import Problem
from torchmix.support.display import brief_repr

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

    __repr__ = brief_repr


def signature(problem: Problem, control: Tensor, lattice: Lattice) -> Tensor:
    """A control and its reflections, on a common grid over the whole channel, of unit norm."""
    images = lattice.take(torch.stack(problem.space.images(control)), problem.lattice)
    own = images[0].abs().square().flatten(0, -2).sum(0)
    return images / (2 * own.sum() - own[0]).sqrt()


def likeness(a: Tensor, b: Tensor, lattice: Lattice) -> float:
    """The correlation of two signatures under the best shift and reflection."""
    products = (a[0] * b.conj()).flatten(1, -2).sum(1)[:, None]
    return float(lattice.samples(products, lattice.points(8 if lattice.spanwise else 32)).max())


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
            and likeness(field, other_field, lattice) > _SAME_FIELD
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
