"""What is optimised: J = terminal(flow at T) + the integral of running(flow) from 0 to T."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from torchmix.objectives.flow import Flow
from torchmix.objectives.potential import background_energy
from torchmix.physics import Physics
from torchmix.support import checks, default_device
from torchmix.support.display import brief_repr
from torchmix.support.errors import InputError

Cost = Callable[[Flow], Tensor]


@dataclass(frozen=True, kw_only=True)
class Objective:
    """A cost written in ordinary Torch on the fields of a `Flow`.

    Any tensor that a cost closes over gets its gradient.

    Attributes:
        terminal: evaluated at t = T; returns shape (batch,).
        running: integrated over 0 <= t <= T; returns shape (batch,).
        from_start: subtract the value of `terminal` at t = 0, which makes it a gain.
        per_energy: divide J by K(0).
        maximise: whether larger is better.
        name: how summaries and figures call it.
        departure: `terminal` sees only the difference that the control makes to the flow, and
            `per_energy` divides by its value at t = 0.
    """

    terminal: Cost | None = None
    running: Cost | None = None
    from_start: bool = False
    per_energy: bool = False
    maximise: bool = False
    name: str = "custom"
    departure: bool = False

    __repr__ = brief_repr

    def __post_init__(self) -> None:
        costs = [cost for cost in (self.terminal, self.running) if cost is not None]
        if not costs or not all(map(callable, costs)):
            raise InputError("objective needs terminal=, running= or both: functions of a Flow.")


def _mixnorm(physics: Physics, index: float) -> Objective:
    return Objective(terminal=partial(_half_norm, index))


def _half_norm(index: float, flow: Flow) -> Tensor:
    return flow.sobolev(index) / 2


def _energy(physics: Physics, index: float) -> Objective:
    return _time_mean(Flow.kinetic_energy, physics)


def _time_mean(cost: Cost, physics: Physics) -> Objective:
    return Objective(running=partial(_share, cost, physics.horizon), maximise=True)


def _share(cost: Cost, horizon: float, flow: Flow) -> Tensor:
    return cost(flow) / horizon


def _nusselt(physics: Physics, index: float) -> Objective:
    if not (physics.fixed and checks.members(physics.drop).all()):
        raise InputError(
            "objective=nusselt needs walls of two fixed densities: add wall_density=fixed."
        )
    return _time_mean(Flow.nusselt, physics)


def _gain(physics: Physics, index: float) -> Objective:
    if physics.scales.k:
        raise InputError(
            f"objective=gain needs K(0), which control={physics.control} lacks: use energy."
        )
    energy = _total_energy if physics.scales.density_change else Flow.kinetic_energy
    departure = bool(physics.scales.density_change or physics.base_state)
    return Objective(terminal=energy, per_energy=True, maximise=True, departure=departure)


def _total_energy(flow: Flow) -> Tensor:
    density = flow._scheme.scalar_coefficients(flow._state, "rho")
    return flow.kinetic_energy() + flow.ri.abs() * flow._scheme.mean_square(density)


def _background(physics: Physics, index: float) -> Objective:
    if (ri := physics.numbers.ri) <= 0:
        what = "has no meaning" if ri else "is zero for every field"
        raise InputError(f"objective=background {what} at ri={ri:g}: give ri > 0.")
    return Objective(terminal=background_energy, from_start=True, maximise=True)


OBJECTIVES: dict[str, Callable[[Physics, float], Objective]] = {
    "mixnorm": _mixnorm,
    "variance": lambda physics, index: _mixnorm(physics, 0),
    "energy": _energy,
    "gain": _gain,
    "background": _background,
    "dissipation": lambda physics, index: _time_mean(Flow.dissipation, physics),
    "nusselt": _nusselt,
}


def resolve(
    objective: str | Objective | Cost, physics: Physics, index: float, sense: str | None = None
) -> Objective:
    """The `Objective` that a name stands for. A bare function is a terminal cost to minimise."""
    if isinstance(objective, str):
        objective = replace(OBJECTIVES[objective](physics, index), name=objective)
    elif not isinstance(objective, Objective):
        objective = Objective(terminal=objective, name=getattr(objective, "__name__", "custom"))
    if objective.departure and not (physics.base_state or physics.scales.density_change):
        raise InputError("An objective's departure needs a base_state, or control=state.")
    return replace(objective, maximise=sense == "max") if sense else objective


class InPrecision(TorchFunctionMode):
    """Repeats an operation that fails on mixed precisions or devices, with its tensors converted.

    An operation in place keeps its target, and the other tensors are converted to match that.
    """

    def __init__(self, precision: torch.dtype, device: torch.device | None = None) -> None:
        super().__init__()
        self._precision, self._device = precision, device

    def __torch_function__(
        self, function: Callable[..., Any], _: Any, args: Any = (), keys: Any = None
    ) -> Any:
        precision, device, name = self._precision, self._device, getattr(function, "__name__", "")
        try:
            return function(*args, **keys or {})
        except (RuntimeError, ValueError):
            in_place = name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))
            if in_place and args and isinstance(args[0], Tensor):
                precision, device = args[0].dtype, args[0].device

        def converted(tensor: Tensor) -> Tensor:
            if not tensor.is_floating_point():
                return tensor.to(device)
            # An accelerator may lack float64, so that is only ever held on the wider side.
            if precision == torch.float64:
                return tensor.to(device).to(precision)
            return tensor.to(precision).to(device)

        args, keys = tree_map_only(Tensor, converted, (args, keys or {}))
        return function(*args, **keys)


def call_cost(cost: Callable[[Flow], Any], flow: Flow) -> Any:
    """`cost(flow)`, on the flow's device. If it fails, it is called again under `InPrecision`."""
    precision, device = flow._scheme.dtype, flow._scheme.device
    with default_device.beside(device):
        try:
            result = cost(flow)
        except (RuntimeError, ValueError):
            result = NotImplemented  # try again below, so that a true fault is reported once
        if result is NotImplemented:  # rare, and the mode would slow every operation
            with InPrecision(precision, device):
                result = cost(flow)
    moved = isinstance(result, Tensor) and result.device != device
    return result.to(precision).to(device) if moved else result
