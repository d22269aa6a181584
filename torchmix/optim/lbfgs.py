"""Riemannian L-BFGS, in the compact form of Byrd, Nocedal & Schnabel (1994)."""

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
    return dots(blocks, columns).cpu().double()


def _newest(blocks: Sequence[Tensor], count: int) -> list[Tensor]:
    """The blocks of the last `count` pairs."""
    kept: list[Tensor] = []
    for block in reversed(blocks):
        if count > 0:
            kept.insert(0, block if len(block) <= count else block[-count:].clone())
        count -= len(block)
    return kept


def _inverse_hessian(blocks: Sequence[Tensor], gram: Tensor, vector: Tensor) -> Tensor | None:
    """Its product with `vector`: each loop of the two-loop recursion is a triangular solve.

    Pairs with no positive curvature are left out. None if all are.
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
    """L-BFGS on the sphere, with the last `history` pairs of step and change in gradient.

    `memory["pairs"]` has them in blocks of shape (pairs, 2, n), oldest first. `memory["gram"]` has
    each step's product with its own and every later change; what it lacks is computed.
    """

    flatness = 0.9

    def __init__(self, params: Iterable[Tensor], history: int = 100) -> None:
        if history < 1:
            raise ValueError(f"history={history} is not valid: give 1 or more.")
        super().__init__(params, {"history": history})

    def carry_over(self, old: SphereOptimizer, move: Callable[[Tensor], Tensor]) -> None:
        if isinstance(old, SphereLBFGS) and (blocks := old._blocks()):
            pairs = torch.cat(blocks)[-self.param_groups[0]["history"] :]
            moved = move(pairs.flatten(0, 1)).view(len(pairs), 2, -1)
            self.memory["pairs"] = [block.clone() for block in moved.split(_BLOCK)]

    def precondition(self, tangent: Tensor) -> Tensor:
        return (self._direction(self.memory["x"], tangent) or [tangent])[0]

    def _blocks(self) -> list[Tensor]:
        """Older checkpoints have single pairs."""
        return [block.view(-1, *block.shape[-2:]) for block in self.memory.get("pairs", ())]

    def _gram(self) -> np.ndarray:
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
        """Make the pairs tangent at `x`, and bring their Gram matrix up to date."""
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
