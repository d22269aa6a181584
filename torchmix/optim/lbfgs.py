"""Riemannian L-BFGS."""

import math
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torchmix.optim import sphere
from torchmix.optim.base import LineSearchOptimizer, SphereOptimizer
from torchmix.optim.linesearch import LineSearch


class SphereLBFGS(LineSearchOptimizer):
    """L-BFGS on the sphere, with the last `history` pairs of step and change in gradient."""

    flatness = 0.9

    def __init__(self, params: Iterable[Tensor], history: int = 100) -> None:
        if history < 1:
            raise ValueError(f"history={history} is not valid: give 1 or more.")
        super().__init__(params, {"history": history})

    def carry_over(self, old: SphereOptimizer, move: Callable[[Tensor], Tensor]) -> None:
        if (pairs := old.memory.get("pairs")) is not None:
            self.memory["pairs"] = move(pairs.flatten(0, 1)).view(len(pairs), 2, -1)

    def _direction(self, x: Tensor, downhill: Tensor) -> tuple[Tensor, float] | None:
        if "pairs" not in self.memory:
            return None
        self.memory["pairs"] = sphere.tangent(x, self.memory["pairs"])
        pairs = [(s, y, sy) for s, y in self.memory["pairs"] if (sy := sphere.dot(s, y)) > 0]
        if not pairs:
            return None
        direction, alphas = downhill.clone(), []
        for s, y, sy in reversed(pairs):
            alphas.append(sphere.dot(s, direction) / sy)
            direction.sub_(y, alpha=alphas[-1])
        _, y, sy = pairs[-1]
        direction *= sy / sphere.dot(y, y)
        for (s, y, sy), alpha in zip(pairs, reversed(alphas), strict=True):
            direction.add_(s, alpha=alpha - sphere.dot(y, direction) / sy)
        return direction, math.atan(sphere.norm(direction) / sphere.norm(x))

    def _learn(self, x: Tensor, gradient: Tensor, search: LineSearch) -> None:
        memory = self.memory
        old = sphere.tangent(memory["x"], memory["gradient"])
        pairs = torch.stack([x - memory["x"], gradient - old])[None]
        if "pairs" in memory:
            pairs = torch.cat([memory["pairs"], pairs])
        memory["pairs"] = pairs[-self.param_groups[0]["history"] :]

    def _forget(self) -> None:
        self.memory.pop("pairs", None)
