"""Torch's own optimisers, constrained to keep the norm of each tensor fixed.

`keep_on_sphere` does this for a user's loop. `Stock` wraps Adam and SGD for `optimise`.
"""

import math
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchmix.optim.base import SphereOptimizer
from torchmix.processes.vectors import dot, norm
from torchmix.support.errors import InputError

_TRIALS = 25  # L-BFGS's own `max_eval` at its default `max_iter`


def keep_on_sphere(optimizer: Optimizer) -> ExitStack:
    """Make any Torch optimiser keep the norm that each of its tensors has now.

    A control's norm sets its energy, so this optimises at fixed energy. The optimiser is changed in
    place, by hooks. It sees the cost J(radius x / |x|) and its gradient: a closure is only ever
    called on the sphere, and a step ends there. If the closure raises, the step is undone. Weight
    decay is ignored, as the norm is fixed, and `torch.optim.LBFGS` always uses its line search.

    Both `step()` and `step(closure)` work, and copies and pickles of the optimiser keep the
    constraint. A step that leaves a tensor zero or not finite raises `FloatingPointError`.

    Args:
        optimizer: The optimiser. `SphereCG` and `SphereLBFGS` need no hooks, and are left alone.

    Returns:
        A handle whose `close()` removes the hooks. It may be ignored, or used in a `with` block.

    Raises:
        InputError: If one of the optimiser's tensors is zero or not finite.

    Examples:
        >>> x = torch.tensor([3.0, 4.0], requires_grad=True)
        >>> optimiser = torch.optim.SGD([x], lr=0.5)
        >>> hooks = torchmix.keep_on_sphere(optimiser)
        >>> x[0].backward()
        >>> optimiser.step()
        >>> x[0].item() < 3, round(x.norm().item(), 4)
        (True, 5.0)
    """
    if isinstance(optimizer, SphereOptimizer):  # on a sphere already; needs the whole gradient
        return ExitStack()
    return _Constraint(optimizer, {}).attach()


def _flat(tensor: Tensor) -> Tensor:
    """A tensor as a detached real vector, with two entries for each complex number."""
    tensor = tensor.detach()
    return (torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor).flatten()


def _rebuild(kind: type[Optimizer], state: dict[str, Any], radii: dict[Tensor, float]) -> Optimizer:
    """Restore a copied or pickled optimiser, with the hooks of `keep_on_sphere` attached."""
    optimizer = kind.__new__(kind)
    if isinstance(optimizer, torch.optim.LBFGS):  # its state lacks what its constructor derives
        torch.optim.LBFGS.__init__(optimizer, state["param_groups"][0]["params"])
    optimizer.__setstate__(state)
    _Constraint(optimizer, dict(radii)).attach()
    return optimizer


class _Constraint:
    """The hooks around a Torch optimiser's step that keep the norm of each of its tensors fixed.

    `radii` maps each tensor to the norm that it must keep, which is the radius of its sphere.
    """

    def __init__(self, optimizer: Optimizer, radii: dict[Tensor, float]) -> None:
        self.optimizer, self.radii = optimizer, radii
        self._step = ExitStack()  # undoes what was changed for the length of a step
        self._measure()

    def attach(self) -> ExitStack:
        """Register the hooks on the optimiser. Closing the result removes them."""
        optimizer, hooks = self.optimizer, ExitStack()
        hooks.callback(self._step.close)
        hooks.callback(optimizer.register_step_pre_hook(self._before).remove)
        hooks.callback(optimizer.register_step_post_hook(self._after).remove)
        # Torch leaves hooks out of a copy, which would then drift off the sphere.
        vars(optimizer)["__reduce_ex__"] = self._reduce
        hooks.callback(vars(optimizer).pop, "__reduce_ex__", None)
        return hooks

    def _reduce(self, _protocol: int) -> tuple[Any, ...]:
        return _rebuild, (type(self.optimizer), self.optimizer.__getstate__(), self.radii)

    def _measure(self) -> None:
        """Record the norm that each of the optimiser's tensors must keep, if not yet recorded."""
        for group in self.optimizer.param_groups:
            for tensor in group["params"]:
                if tensor not in self.radii:
                    if not 0 < (radius := norm(_flat(tensor))) < torch.inf:
                        raise InputError(
                            "A tensor is zero or not finite, so it has no norm to keep: "
                            "start from another value, such as problem.random_control()."
                        )
                    self.radii[tensor] = radius

    def _settings(self, group: dict[str, Any]) -> dict[str, Any]:
        """Return the optimiser's options that must change during a step, with their new values.

        L-BFGS gets a line search, with enough evaluations, and other optimisers lose any weight
        decay. Otherwise they might not converge to an optimum at fixed norm. `group` is one of
        `param_groups`.
        """
        if isinstance(self.optimizer, torch.optim.LBFGS):
            # No cost is convex on a sphere, so use a line search, and allow it enough evaluations.
            cramped = group["max_eval"] == group["max_iter"] * 5 // 4 < _TRIALS
            return {"line_search_fn": group["line_search_fn"] or "strong_wolfe"} | (
                {"max_eval": _TRIALS} if cramped else {}
            )
        # Weight decay is radial, but Adam's scaling would turn it sideways and move the optimum.
        return {"weight_decay": 0.0} if group.get("weight_decay") else {}

    def _before(self, _: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """Prepare an optimiser's step, so that it sees only the gradient along the sphere.

        This hook projects the gradients or, if there is a closure, wraps it to do so. It also
        overrides, for this step, any options that do not suit a fixed norm.
        """
        self._step.close()  # in case the last step failed
        self._measure()
        for group in self.optimizer.param_groups:
            changes = self._settings(group)
            self._step.callback(group.update, {key: group[key] for key in changes})
            group.update(changes)
        closure = args[1] if len(args) > 1 else kwargs.get("closure")
        if closure is None:
            return self._project([1.0] * len(self.radii))
        wrapped = partial(self._evaluate, closure, self._values())
        if len(args) > 1:
            return (args[0], wrapped, *args[2:]), kwargs
        return args, {**kwargs, "closure": wrapped}

    def _after(self, *_: Any) -> None:
        """The hook after a step: restore the options, and put each tensor back on its sphere."""
        self._step.close()
        self._rescale()

    def _evaluate(self, closure: Callable[[], Any], start: list[Tensor]) -> Any:
        """Call `closure` with the tensors rescaled to their spheres, and then undo the rescaling.

        If it raises, the tensors go back to `start`, their values before the step.
        """
        trial = self._values()
        try:
            scales = self._rescale()
            cost = closure()
        except BaseException:
            self._step.close()
            self._place(start)
            if isinstance(self.optimizer, torch.optim.LBFGS):
                self.optimizer.state.clear()  # the failed step left it inconsistent
            raise
        self._project(scales)
        self._place(trial)
        return cost

    def _values(self) -> list[Tensor]:
        return [tensor.detach().clone() for tensor in self.radii]

    @torch.no_grad()
    def _place(self, values: list[Tensor]) -> None:
        for tensor, value in zip(self.radii, values, strict=True):
            tensor.copy_(value)

    @torch.no_grad()
    def _rescale(self) -> list[float]:
        """Rescale each tensor in place to the norm that it must keep, and return the factors."""
        norms = [norm(_flat(tensor)) for tensor in self.radii]
        if not all(0 < norm < torch.inf for norm in norms):
            raise FloatingPointError(
                "A step left a tensor zero or not finite: check the gradient, or lower lr."
            )
        scales = [radius / norm for radius, norm in zip(self.radii.values(), norms, strict=True)]
        for tensor, scale in zip(self.radii, scales, strict=True):
            tensor.mul_(scale)
        return scales

    @torch.no_grad()
    def _project(self, scales: list[float]) -> None:
        """Remove the radial part of each gradient, and multiply it by its factor in `scales`."""
        for tensor, scale in zip(self.radii, scales, strict=True):
            if (grad := tensor.grad) is not None:
                x, dense = _flat(tensor), grad.to_dense()
                along = scale * (dense - dot(_flat(dense), x) / dot(x, x) * tensor)
                grad.copy_(along.to_sparse(grad.sparse_dim()) if grad.is_sparse else along)


class Stock(SphereOptimizer):
    """Torch's Adam or SGD (`method` "adam" or "sgd") as a `SphereOptimizer`.

    The gradient is normalised, so that `lr` is roughly an angle on the sphere whatever the scale of
    the cost. A step to a cost that is not finite is undone. Such a step, or a rise in the cost,
    lowers the learning rate.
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
            # Without a large eps, Adam would take full steps in entries of negligible gradient.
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
