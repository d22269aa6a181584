"""What the optimisers on the sphere share."""

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmix.optim import sphere
from torchmix.processes.vectors import is_finite, norm
from torchmix.support import isolation


def _number(cost: Any) -> float:
    return float(cost.detach() if isinstance(cost, Tensor) else cost)


class SphereOptimizer(torch.optim.Optimizer, ABC):
    """Descent for one tensor, on the sphere where it starts.

    `step(closure)` makes one iteration. It is a loop over `ask`, which moves the tensor to a trial
    point, and `tell`, which takes the cost there; call those two to evaluate several optimisers'
    trials in one batch. All state, even within a line search, is in `state_dict`.

    The accepted trial's gradient starts the next iteration, so do not change the tensor or the
    cost between steps without calling `restart`.
    """

    # As inherited, it imports Torch's compiler, which takes seconds.
    add_param_group = inspect.unwrap(torch.optim.Optimizer.add_param_group)

    def __init__(self, params: Iterable[Tensor], defaults: dict[str, Any]) -> None:
        super().__init__(params, defaults)
        tensors = [tensor for group in self.param_groups for tensor in group["params"]]
        if len(tensors) != 1:
            raise ValueError(f"{type(self).__name__} takes one tensor, not {len(tensors)}.")

    @property
    def tensor(self) -> Tensor:
        return self.param_groups[0]["params"][0]

    @property
    def memory(self) -> dict[str, Any]:
        """The state: `x`, `cost` and `gradient` of the last accepted point, and a method's own."""
        return self.state[self.tensor]

    def plain_memory(self) -> dict[str, Any]:
        """With lists for its NumPy arrays, which `torch.load` would refuse."""
        return {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in self.memory.items()}

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"state": {0: self.plain_memory()} if self.state else {}}

    @property
    def residual(self) -> float:
        """The paper's r at the last accepted point."""
        return sphere.residual(self.memory["x"], self.memory["gradient"])

    @property
    def stalled(self) -> bool:
        """Whether no step, not even of steepest descent, makes progress."""
        return self.memory.get("stalled", False)

    def restart(self, keep: Iterable[str] = ()) -> None:
        """Take the tensor's present value as the start, and forget all `memory` but `keep`."""
        self.state[self.tensor] = {key: self.memory[key] for key in keep if key in self.memory}

    def carry_over(self, old: "SphereOptimizer", move: Callable[[Tensor], Tensor]) -> None:
        """Keep what `old` learnt in another space; `move` maps a stack of its vectors here."""

    def precondition(self, tangent: Tensor) -> Tensor:
        """A tangent times what it has learnt of the inverse Hessian, up to a factor."""
        return tangent

    def step(self, closure: Callable[[], Any]) -> Tensor:  # type: ignore[override]
        """One iteration; returns the new cost. `closure` returns the cost and calls backward.

        A trial at which it returns NaN or raises `FloatingPointError` is shortened.
        """
        while not self.stalled:
            first = "x" not in self.memory
            self.ask()
            self.zero_grad()
            try:
                with torch.enable_grad():
                    cost = _number(closure())
            except FloatingPointError:
                if first:
                    raise
                cost = math.nan
            if self.tell(cost, self.tensor.grad) and not first:
                break
        self.tensor.grad = self.memory["gradient"].view_as(self.tensor).clone()
        return self.tensor.new_tensor(self.memory["cost"])

    @isolation.eager
    def ask(self) -> None:
        """Move the tensor to the next point at which the cost is wanted."""
        if "x" in self.memory:
            self._place(self._trial())

    @isolation.eager
    def tell(self, cost: float, gradient: Tensor | None) -> bool:
        """Take the cost and gradient at the trial. True if that gave a new accepted point."""
        point = self.tensor.detach().flatten().clone()
        slope = torch.zeros_like(point) if gradient is None else gradient.detach().flatten().clone()
        if not is_finite(slope):
            cost = math.nan
        if (x := self.memory.get("x")) is not None:
            moved = self._judge(point, cost, slope)
            self._place(self.memory.get("x", x))
            return moved
        if not math.isfinite(cost):
            raise FloatingPointError("The cost or its gradient is not finite at the start.")
        if norm(point) == 0:
            raise ValueError("The tensor is zero, so it lies on no sphere: start elsewhere.")
        self.memory.update(x=point, cost=cost, gradient=slope, radius=norm(point), angle=0.0)
        self._prepare()
        return True

    def _place(self, point: Tensor) -> None:
        with torch.no_grad():
            self.tensor.copy_(point.view_as(self.tensor))

    @abstractmethod
    def _prepare(self) -> None:
        """Get ready for an iteration from the accepted point."""

    @abstractmethod
    def _trial(self) -> Tensor:
        """The next point at which the cost is wanted."""

    @abstractmethod
    def _judge(self, point: Tensor, cost: float, gradient: Tensor) -> bool:
        """Take the result at a trial. True if that gave a new accepted point."""
