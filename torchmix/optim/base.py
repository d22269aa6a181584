"""`SphereOptimizer`, the base class of the optimisers that keep a tensor's norm fixed."""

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
    """A Torch optimiser that minimises a cost over one tensor, keeping that tensor's norm fixed.

    `step(closure)` makes one iteration. It is a loop over `ask`, which moves the tensor to a trial
    point, and `tell`, which takes the cost there; call those two to evaluate several optimisers'
    trials in one batch. All state, even within a line search, is in `state_dict`.

    The accepted trial's gradient starts the next iteration, so do not change the tensor or the
    cost between steps without calling `restart`.
    """

    # Unwrapped, since Torch's wrapper of this method imports its compiler, which takes seconds.
    add_param_group = inspect.unwrap(torch.optim.Optimizer.add_param_group)

    def __init__(self, params: Iterable[Tensor], defaults: dict[str, Any]) -> None:
        super().__init__(params, defaults)
        tensors = [tensor for group in self.param_groups for tensor in group["params"]]
        if len(tensors) != 1:
            raise ValueError(f"{type(self).__name__} takes one tensor, not {len(tensors)}.")

    @property
    def tensor(self) -> Tensor:
        """The tensor that is optimised. The optimiser changes it in place."""
        return self.param_groups[0]["params"][0]

    @property
    def memory(self) -> dict[str, Any]:
        """The optimiser's state, as a dict.

        "x", "cost" and "gradient" describe the last accepted point, with the tensors flattened.
        Each method adds entries of its own.
        """
        return self.state[self.tensor]

    def plain_memory(self) -> dict[str, Any]:
        """Copy `memory` in a form that `torch.load` accepts with `weights_only=True`.

        Returns:
            A shallow copy, with lists in place of NumPy arrays.
        """
        return {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in self.memory.items()}

    def state_dict(self) -> dict[str, Any]:
        """Return the whole state, even in the middle of a line search, for `load_state_dict`.

        Returns:
            A dict in the format of Torch's optimisers, which `torch.save` can write.
        """
        return super().state_dict() | {"state": {0: self.plain_memory()} if self.state else {}}

    @property
    def residual(self) -> float:
        """The measure of convergence r = |gradient along the sphere|^2 / |whole gradient|^2.

        It is taken at the last accepted point, so it needs a first `step`. It lies between 0 and 1,
        and is 0 at a stationary point on the sphere, which may be a saddle.
        """
        return sphere.residual(self.memory["x"], self.memory["gradient"])

    @property
    def stalled(self) -> bool:
        """Whether the optimiser has stopped, as not even steepest descent makes progress."""
        return self.memory.get("stalled", False)

    def restart(self, keep: Iterable[str] = ()) -> None:
        """Start afresh from the tensor's present value. Call it after changing the tensor or cost.

        Args:
            keep: The names of any entries of `memory` that are not to be forgotten.
        """
        self.state[self.tensor] = {key: self.memory[key] for key in keep if key in self.memory}

    def carry_over(self, old: "SphereOptimizer", move: Callable[[Tensor], Tensor]) -> None:
        """Adopt another optimiser's estimate of the Hessian, such as one from a coarser grid.

        Only `SphereLBFGS` does so: for other methods this does nothing.

        Args:
            old: The other optimiser.
            move: A linear map from a stack of its flat vectors to a stack of this optimiser's.
        """

    def precondition(self, tangent: Tensor) -> Tensor:
        """Multiply a vector by the method's estimate of the inverse Hessian, up to a factor.

        Args:
            tangent: A flat vector that is tangent to the sphere at the last accepted point.

        Returns:
            The product; or the vector itself, if the method has no such estimate.
        """
        return tangent

    def step(self, closure: Callable[[], Any]) -> Tensor:  # type: ignore[override]
        """Make one iteration, which may evaluate the cost several times.

        The tensor ends at the accepted point, with the gradient there in its `grad`. Once the
        optimiser has `stalled`, the tensor stays where it is.

        Args:
            closure: A function without arguments that computes the cost, calls `backward` on it,
                and returns it. The gradient is zeroed before each call. If it returns NaN or
                raises `FloatingPointError`, as a flow that blows up does, a shorter step is tried.

        Returns:
            The cost at the accepted point, as a scalar tensor.

        Raises:
            FloatingPointError: If the cost or its gradient is not finite at the start.
            ValueError: If the tensor is zero.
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
        """Move the tensor to the next trial point. Evaluate the cost there, then call `tell`."""
        if "x" in self.memory:
            self._place(self._trial())

    @isolation.eager
    def tell(self, cost: float, gradient: Tensor | None) -> bool:
        """Report the cost and gradient at the trial point that `ask` chose.

        The tensor goes back to the last accepted point, which may now be the trial.

        Args:
            cost: The cost at the trial point; NaN if it could not be computed.
            gradient: Its gradient, with the tensor's shape. None stands for zero.

        Returns:
            True if a new point was accepted, as the starting point is; False if more trials are
                needed, or the optimiser has stalled.

        Raises:
            FloatingPointError: If the cost or its gradient is not finite at the start.
            ValueError: If the tensor is zero.
        """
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
            raise ValueError(
                "The tensor is zero, so it has no norm to keep: start from another value."
            )
        self.memory.update(x=point, cost=cost, gradient=slope, radius=norm(point), angle=0.0)
        self._prepare()
        return True

    def _place(self, point: Tensor) -> None:
        """Overwrite the optimised tensor with the flat vector `point`."""
        with torch.no_grad():
            self.tensor.copy_(point.view_as(self.tensor))

    @abstractmethod
    def _prepare(self) -> None:
        """Plan the next iteration from the last accepted point, or set `memory["stalled"]`."""

    @abstractmethod
    def _trial(self) -> Tensor:
        """The next point at which to evaluate the cost, as a flat vector on the sphere."""

    @abstractmethod
    def _judge(self, point: Tensor, cost: float, gradient: Tensor) -> bool:
        """Take in the cost and gradient at a trial `point`. True if a new point was accepted."""
