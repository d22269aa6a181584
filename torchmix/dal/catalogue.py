"""The list of distinct optima that a search finds.

Two controls count as the same optimum if their J agree, and one is nearly a translation or a
reflection of the other.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmix.dal.descent import Descent
from torchmix.dal.ladder import Ladder
from torchmix.grid.lattice import Lattice
from torchmix.problem import Problem
from torchmix.support.display import brief_repr

_SAME_FIELD = 0.98  # the correlation above which two controls count as the same
_SAME_COST = 0.01  # the relative difference in J allowed between them; grids differ by less


@dataclass(frozen=True)
class Optimum:
    """One of the distinct local optima that a global search found, as listed in `Result.optima`.

    Poorer optima are dropped before the search reaches the full grid, so each comes with the
    problem on which it was last improved.

    Attributes:
        J: the value of the objective for `control` on `problem`.
        residual: r = |tangential gradient|^2 / |gradient|^2 at `control`, which is zero at an exact
            optimum.
        origin: the first guess that led here. "m=7 seed=0" is noise from seed 0 that repeats 7
            times along the channel; in 3D, "n=" counts the repeats across it. "freed" means that
            the repeats were later no longer imposed, and "init" is the guess that you gave.
        control: the optimal control, of shape `problem.control_shape`.
        problem: the `Problem` on the finest grid that this optimum reached. Its grid, precision and
            periodic cell may differ from those of the problem that you gave.

    Examples:
        >>> problem = torchmix.Problem(
        ...     re=50, pe=50, delta=0.3, lx=3, horizon=1, nx=16, ny=24, dt=0.1
        ... )
        >>> best = torchmix.optimise(problem, search="global", tol=0.9).optima[0]
        >>> best.control.shape == best.problem.control_shape
        True
    """

    J: float
    residual: float
    origin: str
    control: Tensor
    problem: Problem

    __repr__ = brief_repr


def signature(problem: Problem, control: Tensor, lattice: Lattice) -> Tensor:
    """The spectra of a control and of its reflections, in a form that can be compared across grids.

    The result has shape (reflection, ..., y, mode), with the control itself first. It is on the
    Fourier modes of `lattice` and at fixed heights, and is scaled to unit norm. `likeness` compares
    two of these.
    """
    images = lattice.take(torch.stack(problem.space.images(control)), problem.lattice)
    own = images[0].abs().square().flatten(0, -2).sum(0)
    return images / (2 * own.sum() - own[0]).sqrt()


def likeness(a: Tensor, b: Tensor, lattice: Lattice) -> float:
    """The greatest correlation of two controls over all translations and reflections, at most 1.

    `a` and `b` are the controls' spectra on `lattice`, as `signature` returns them.
    """
    products = (a[0] * b.conj()).flatten(1, -2).sum(1)[:, None]
    return float(lattice.samples(products, lattice.points(8 if lattice.spanwise else 32)).max())


def distinct(descents: list[Descent], ladder: Ladder) -> list[Descent]:
    """Drop each optimisation run that has reached the same control as an earlier one in the list.

    Two are the same if their costs agree to 1%, and their controls correlate above 0.98 after the
    best translation and reflection.
    """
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


def without_history(descent: Descent, method: str) -> Descent:
    """Copy an optimisation run with its control, cost and gradient, but no optimiser history."""
    state = descent.state_dict()
    memory = {key: state["memory"][key] for key in ("x", "cost", "gradient")}
    return Descent.restore({**state, "control": descent.control.clone(), "memory": memory}, method)


def optima(found: list[Descent], ladder: Ladder) -> list[Optimum]:
    """List the distinct optima that the optimisation runs `found` have reached, best first.

    Where several runs reached the same optimum, the one on the finest grid is kept.
    """
    finest_first = sorted(found, key=lambda d: (-d.level.grid_index, d.cost))
    sign = -1 if ladder.problem.objective.maximise else 1
    return [
        Optimum(sign * d.cost, d.residual, d.origin, d.control, ladder[d.level])
        for d in sorted(distinct(finest_first, ladder), key=lambda d: d.cost)
    ]
