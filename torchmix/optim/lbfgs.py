"""L-BFGS on a sphere, in the compact form of Byrd, Nocedal & Schnabel (1994).

A *pair* is the step of one iteration and the change in the gradient over that step.
"""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchmix.optim import sphere
from torchmix.optim.base import SphereOptimizer
from torchmix.optim.linesearch import LineSearch, LineSearchOptimizer
from torchmix.processes.vectors import combined, dot, dots, norm
from torchmix.support import machine

_BLOCK = 25  # pairs in one tensor, so that a new pair does not copy them all


def _dots(blocks: Sequence[Tensor], columns: Tensor) -> Tensor:
    """The dot product of each row of `blocks` with `columns`, in float64 on the CPU."""
    return dots(blocks, columns).cpu().double()


def _newest(blocks: Sequence[Tensor], count: int) -> list[Tensor]:
    """Keep the last `count` rows of a list of tensors, as a list of tensors."""
    kept: list[Tensor] = []
    for block in reversed(blocks):
        if count > 0:
            kept.insert(0, block if len(block) <= count else block[-count:].clone())
        count -= len(block)
    return kept


def _inverse_hessian(blocks: Sequence[Tensor], gram: Tensor, vector: Tensor) -> Tensor | None:
    """Multiply `vector` by the L-BFGS estimate of the inverse Hessian.

    `blocks` holds the past steps and changes in gradient, and `gram` their dot products. Each loop
    of the usual two-loop recursion is done as one triangular solve. Steps without positive
    curvature are left out, and the result is None if that leaves none.
    """
    steps, changes = ([block[:, part] for block in blocks] for part in (0, 1))
    if not (used := gram.diagonal() > 0).any():
        return None
    matrix, last = gram[used][:, used], int(used.nonzero()[-1])

    def solved(values: Tensor, upper: bool) -> Tensor:
        triangle = matrix.triu() if upper else matrix.T.tril()
        solution = torch.linalg.solve_triangular(triangle, values[used, None], upper=upper)
        return torch.zeros_like(values).masked_scatter(used, solution)

    change = _newest(changes, len(gram) - last)[0][0]
    alpha = solved(_dots(steps, vector), upper=True)
    vector = (vector - combined(alpha, changes)) * (gram[last, last].item() / dot(change, change))
    return vector + combined(solved(gram.diagonal() * alpha - _dots(changes, vector), False), steps)


class SphereLBFGS(LineSearchOptimizer):
    """An L-BFGS optimiser that minimises a cost while keeping a tensor's norm fixed.

    It searches along great circles for points that meet the strong Wolfe conditions. A control's
    norm sets its energy, so the energy stays as it was at the start.

    Call `step(closure)` until `residual` is small enough, or `stalled` is true. If you change the
    tensor or the cost between steps, call `restart`.

    Args:
        params: A list of exactly one real tensor, which requires a gradient and is not zero.
        history: The number of past iterations from which the Hessian is estimated. Each stores two
            vectors of the tensor's size: the step, and the change in the gradient.

    Attributes:
        flatness (float): The share of the initial slope that may remain when a line search ends.

    Raises:
        ValueError: If `params` does not hold exactly one tensor, or `history` is less than 1.

    Examples:
        >>> problem = torchmix.Problem(re=50, pe=50, delta=0.3, lx=3, horizon=1, nx=16, ny=24)
        >>> control = problem.random_control()
        >>> optimiser = torchmix.SphereLBFGS([control])
        >>> def closure():
        ...     J = problem(control)  # negate it, if it is to be maximised
        ...     J.backward()
        ...     return J
        >>> costs = [optimiser.step(closure).item() for _ in range(2)]
        >>> costs[1] < costs[0], round(control.square().sum().item() / 2, 6)  # the energy is kept
        (True, 0.01)
    """

    flatness = 0.9

    def __init__(self, params: Iterable[Tensor], history: int = 100) -> None:
        if history < 1:
            raise ValueError(f"history={history} is not valid: give 1 or more.")
        super().__init__(params, {"history": history})

    def carry_over(self, old: SphereOptimizer, move: Callable[[Tensor], Tensor]) -> None:
        """Adopt another optimiser's L-BFGS history, such as one from a coarser grid.

        Args:
            old: The other optimiser. Nothing is taken unless it is a `SphereLBFGS`.
            move: A linear map from a stack of its flat vectors to a stack of this optimiser's.
        """
        if isinstance(old, SphereLBFGS) and (blocks := old._blocks()):
            pairs = torch.cat(blocks)[-self.param_groups[0]["history"] :]
            moved = move(pairs.flatten(0, 1)).view(len(pairs), 2, -1)
            self.memory["pairs"] = [block.clone() for block in moved.split(_BLOCK)]

    def precondition(self, tangent: Tensor) -> Tensor:
        """Multiply a vector by the L-BFGS estimate of the inverse Hessian.

        Args:
            tangent: A flat vector that is tangent to the sphere at the last accepted point.

        Returns:
            The product; or the vector itself, if there is no estimate yet.
        """
        return (self._direction(self.memory["x"], tangent) or [tangent])[0]

    def _blocks(self) -> list[Tensor]:
        """The stored pairs of step and change in gradient, oldest first, in blocks (pairs, 2, n).

        Older checkpoints hold single pairs of shape (2, n), which become blocks of one.
        """
        return [block.view(-1, *block.shape[-2:]) for block in self.memory.get("pairs", ())]

    def _gram(self) -> np.ndarray:
        """The stored dot products of each step with its own and every later change in gradient.

        The matrix is upper triangular. It may lack the newest pairs, which `_transport` adds.
        """
        known = self.memory.get("gram", ())
        return np.asarray(known).reshape(len(known), len(known))

    def _direction(self, x: Tensor, downhill: Tensor) -> tuple[Tensor, float] | None:
        if not (blocks := self._blocks()):
            return None
        with machine.threads(1):  # so that BLAS adds in one order
            direction = _inverse_hessian(blocks, self._transport(blocks, x), downhill)
        if direction is None:
            return None
        return direction, math.atan(norm(direction) / norm(x))

    def _transport(self, blocks: list[Tensor], x: Tensor) -> Tensor:
        """Project the L-BFGS history, in place, on the plane that is tangent to the sphere at `x`.

        Returns the matrix of dot products of past steps (rows) with changes in gradient (columns),
        of which only the upper triangle is valid. That triangle is stored for the next iteration.
        """
        normal, rows = x / norm(x), [block.flatten(0, 1) for block in blocks]
        radial = _dots(rows, normal)
        for block, part in zip(rows, radial.to(x).split(list(map(len, rows))), strict=True):
            block.addr_(part, normal, alpha=-1)
        gram, known = -torch.outer(radial[::2], radial[1::2]), self._gram()
        gram[: len(known), : len(known)] += torch.from_numpy(known)
        if new := _newest([block[:, 1] for block in blocks], len(gram) - len(known)):
            gram[:, len(known) :] = _dots([block[:, 0] for block in blocks], torch.cat(new).T)
        self.memory["gram"] = gram.triu().numpy()
        return gram

    def _learn(self, x: Tensor, gradient: Tensor, search: LineSearch) -> None:
        memory, blocks, history = self.memory, self._blocks(), self.param_groups[0]["history"]
        old = sphere.tangent(memory["x"], memory["gradient"])
        pair = torch.stack([x - memory["x"], gradient - old])[None]
        lost = max(0, sum(map(len, blocks)) + 1 - history)
        blocks.append(
            torch.cat([blocks.pop(), pair]) if blocks and len(blocks[-1]) < _BLOCK else pair
        )
        memory["pairs"] = _newest(blocks, history)
        memory["gram"] = self._gram()[lost:, lost:]

    def _forget(self) -> None:
        for key in ("pairs", "gram"):
            self.memory.pop(key, None)
