"""Torch's Adam and SGD as methods of a search."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from torchmix.optim.base import SphereOptimizer
from torchmix.optim.hook import keep_on_sphere
from torchmix.processes.vectors import norm


class Stock(SphereOptimizer):
    """Adam or SGD with the hook, behind `ask` and `tell`.

    They see the gradient over its whole norm, so that `lr` is about an angle whatever the scale of
    the cost. A step to a cost that is not finite is undone; that, or a rise, shortens the rate.
    """

    def __init__(self, params: Iterable[Tensor], method: str, lr: float | None = None) -> None:
        super().__init__(params, {"method": method, "lr": lr or {"adam": 0.3, "sgd": 0.3}[method]})

    def _prepare(self) -> None:
        memory, settings = self.memory, self.param_groups[0]
        rate = memory.setdefault("rate", settings["lr"])
        if self.residual == 0 or rate < 1e-8 * settings["lr"]:
            memory["stalled"] = True
            return
        point = memory["x"] / memory["radius"]
        point.grad = memory["gradient"] / norm(memory["gradient"])
        inner: torch.optim.Optimizer
        if settings["method"] == "adam":
            # Without a large eps, Adam would give the many idle modes steps as long as the rest.
            inner = torch.optim.Adam([point], lr=0.02 * rate, betas=(0.7, 0.99), eps=0.01)
        else:
            inner = torch.optim.SGD([point], lr=rate, momentum=0.7)
        inner.state[point] = memory.get("moments", {})
        with keep_on_sphere(inner):
            inner.step()
        memory.update(moments=dict(inner.state[point]), next=point.detach() * memory["radius"])

    def _trial(self) -> Tensor:
        return self.memory["next"]

    def _judge(self, point: Tensor, cost: float, gradient: Tensor) -> bool:
        memory, finite = self.memory, math.isfinite(cost)
        if finite:
            memory["rate"] *= 0.8 if cost >= memory["cost"] else 1.02
            angle = norm(point - memory["x"]) / memory["radius"]
            memory.update(x=point, cost=cost, gradient=gradient, angle=angle)
        else:
            memory.update(rate=memory["rate"] / 4, moments={})
        self._prepare()
        return finite
