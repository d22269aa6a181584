"""Riemannian L-BFGS."""

import math
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torchmix.optim import sphere
from torchmix.optim.base import LineSearchOptimizer, SphereOptimizer
from torchmix.optim.linesearch import LineSearch
from torchmix.processes import team
from torchmix.support import machine


def _dot(a: Tensor, b: Tensor) -> float:
    return float(team.total(a.dot(b)))


class SphereLBFGS(LineSearchOptimizer):
    """L-BFGS on the sphere, with the last `history` pairs of step and change in gradient.

    `memory["pairs"]` is a sequence of tensors of shape (2, n), oldest first.
    """

    flatness = 0.9

    def __init__(self, params: Iterable[Tensor], history: int = 100) -> None:
        if history < 1:
            raise ValueError(f"history={history} is not valid: give 1 or more.")
        super().__init__(params, {"history": history})

    def carry_over(self, old: SphereOptimizer, move: Callable[[Tensor], Tensor]) -> None:
        if (pairs := old.memory.get("pairs")) is not None:
            pairs = pairs[-self.param_groups[0]["history"] :]
            moved = move(torch.cat(list(pairs))).view(len(pairs), 2, -1)
            self.memory["pairs"] = [pair.clone() for pair in moved]

    def precondition(self, tangent: Tensor) -> Tensor:
        return (self._direction(self.memory["x"], tangent) or [tangent])[0]

    def _direction(self, x: Tensor, downhill: Tensor) -> tuple[Tensor, float] | None:
        """The two-loop recursion. The first loop also transports each pair, while in cache."""
        if "pairs" not in self.memory:
            return None
        pairs = self.memory["pairs"] = list(self.memory["pairs"])
        normal, direction, used = x / sphere.norm(x), downhill.clone(), []
        with machine.threads(1):  # so that BLAS adds in one order
            for n in reversed(range(len(pairs))):
                radial = team.total(torch.stack([vector.dot(normal) for vector in pairs[n]]))
                s, y = pairs[n] = pairs[n].addcmul(radial[:, None], normal, value=-1)
                if (sy := _dot(s, y)) > 0:
                    alpha = _dot(s, direction) / sy
                    direction.sub_(y, alpha=alpha)
                    used.append((s, y, sy, alpha))
            if not used:
                return None
            _, y, sy, _ = used[0]
            direction *= sy / sphere.dot(y, y)
            for s, y, sy, alpha in reversed(used):
                direction.add_(s, alpha=alpha - _dot(y, direction) / sy)
        return direction, math.atan(sphere.norm(direction) / sphere.norm(x))

    def _learn(self, x: Tensor, gradient: Tensor, search: LineSearch) -> None:
        memory = self.memory
        old = sphere.tangent(memory["x"], memory["gradient"])
        pairs = [*memory.get("pairs", ()), torch.stack([x - memory["x"], gradient - old])]
        memory["pairs"] = pairs[-self.param_groups[0]["history"] :]

    def _forget(self) -> None:
        self.memory.pop("pairs", None)
