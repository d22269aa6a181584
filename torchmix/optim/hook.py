"""Any Torch optimiser on the sphere."""

import math
from collections.abc import Iterable
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor

from torchmix.optim import sphere
from torchmix.optim.base import SphereOptimizer


def keep_on_sphere(optimizer: torch.optim.Optimizer) -> ExitStack:
    """Hook a stock optimiser so that each of its tensors keeps the norm that it has now.

    Before a step the gradient loses its radial part, and after it the tensor is rescaled. Both
    `step()` and `step(closure)` work. Call `close()` on the result to remove the hooks.
    """
    tensors = [tensor for group in optimizer.param_groups for tensor in group["params"]]
    radii = [sphere.norm(tensor.detach().flatten()) for tensor in tensors]
    if not all(radii):
        raise ValueError("A tensor is zero, so it lies on no sphere: start elsewhere.")

    @torch.no_grad()
    def project() -> None:
        for tensor in tensors:
            if tensor.grad is not None:
                along = sphere.tangent(tensor.flatten(), tensor.grad.flatten())
                tensor.grad.copy_(along.view_as(tensor))

    def before(_: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        closure = args[1] if len(args) > 1 else kwargs.get("closure")
        if closure is None:
            return project()

        def projected() -> Any:
            cost = closure()
            project()
            return cost

        return args[:1], {**kwargs, "closure": projected}

    @torch.no_grad()
    def after(*_: Any) -> None:
        for tensor, radius in zip(tensors, radii, strict=True):
            tensor.mul_(radius / sphere.norm(tensor.flatten()))

    hooks = ExitStack()
    hooks.callback(optimizer.register_step_pre_hook(before).remove)
    hooks.callback(optimizer.register_step_post_hook(after).remove)
    return hooks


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
        point.grad = memory["gradient"] / sphere.norm(memory["gradient"])
        inner: torch.optim.Optimizer
        if settings["method"] == "adam":
            # Without a large eps, Adam would give the many idle modes steps as long as the rest.
            inner = torch.optim.Adam([point], lr=0.02 * rate, betas=(0.7, 0.99), eps=0.01)
        else:
            inner = torch.optim.SGD([point], lr=rate, momentum=0.7)
        inner.state[point] = memory.get("moments", {})
        keep_on_sphere(inner)
        inner.step()
        memory.update(moments=dict(inner.state[point]), next=point.detach() * memory["radius"])

    def _trial(self) -> Tensor:
        return self.memory["next"]

    def _judge(self, point: Tensor, cost: float, gradient: Tensor) -> bool:
        memory, finite = self.memory, math.isfinite(cost)
        if finite:
            memory["rate"] *= 0.8 if cost >= memory["cost"] else 1.02
            angle = sphere.norm(point - memory["x"]) / memory["radius"]
            memory.update(x=point, cost=cost, gradient=gradient, angle=angle)
        else:
            memory.update(rate=memory["rate"] / 4, moments={})
        self._prepare()
        return finite
