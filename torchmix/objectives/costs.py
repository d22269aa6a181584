"""`Objective`, and the built-in objectives that the key `objective` names.

J = terminal(flow at T) + the integral of running(flow) from 0 to T, where T is the horizon.
"""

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
    """An objective J of your own, written in ordinary Torch on the fields of a `Flow`.

    J is `terminal(flow)` at the horizon T, plus the integral of `running(flow)` from 0 to T. Give
    either cost or both, by name. Each returns one value for each flow of the batch, of shape
    (batch,), as `flow.mean` does. Autograd differentiates the costs, so any tensor that they use
    gets its gradient too.

    Attributes:
        terminal: The cost that is evaluated at t = T.
        running: The cost that is integrated over 0 <= t <= T.
        from_start: Whether to subtract the value of `terminal` at t = 0, so that J is a change.
        per_energy: Whether to divide J by the perturbation's kinetic energy at t = 0.
        maximise: Whether `optimise` and `train` seek the largest J, and not the smallest. The sign
            of J is the same either way.
        name: The objective's name in summaries and figures.
        departure: Whether `terminal` is given the controlled flow minus the uncontrolled one, in
            place of the flow itself. `per_energy` then divides by `terminal` of that difference at
            t = 0. It needs a `base_state`, or `control="state"`.

    Raises:
        InputError: If neither cost is given, or one is not callable.

    Examples:
        Raise dense fluid, at a price for the energy dissipated:

        >>> lift = torchmix.Objective(
        ...     terminal=lambda flow: flow.mean(flow.rho * flow.y),
        ...     running=lambda flow: -0.1 * flow.dissipation(),
        ...     maximise=True,
        ... )
        >>> small = dict(re=50, pe=50, delta=0.3, lx=3, horizon=1, nx=16, ny=24)
        >>> problem = torchmix.Problem(lift, dt=0.02, **small)
        >>> problem(problem.random_control()).backward()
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
    """The objective that minimises half the squared H^-index norm of the density at T."""
    return Objective(terminal=partial(_half_norm, index))


def _half_norm(index: float, flow: Flow) -> Tensor:
    return flow.sobolev(index) / 2


def _energy(physics: Physics, index: float) -> Objective:
    """The objective that maximises the time mean of the perturbation's kinetic energy."""
    return _time_mean(Flow.kinetic_energy, physics)


def _time_mean(cost: Cost, physics: Physics) -> Objective:
    """The objective that maximises the mean of `cost` from t = 0 to the horizon."""
    return Objective(running=partial(_share, cost, physics.horizon), maximise=True)


def _share(cost: Cost, horizon: float, flow: Flow) -> Tensor:
    """The running cost `cost(flow) / horizon`, whose integral is the time mean of `cost`."""
    return cost(flow) / horizon


def _nusselt(physics: Physics, index: float) -> Objective:
    """The objective that maximises the time mean of the Nusselt number."""
    if not (physics.fixed and checks.members(physics.drop).all()):
        raise InputError(
            "objective=nusselt needs walls of two fixed densities: add wall_density=fixed."
        )
    return _time_mean(Flow.nusselt, physics)


def _gain(physics: Physics, index: float) -> Objective:
    """The objective that maximises the perturbation's energy at T over its energy at t = 0.

    The energy is the kinetic energy K, or K + |Ri| mean(rho^2) if the control also perturbs the
    density.
    """
    if physics.scales.k:
        raise InputError(
            f"objective=gain needs K(0), the energy of an initial perturbation, which "
            f"control={physics.control} lacks: use objective=energy."
        )
    energy = _total_energy if physics.scales.density_change else Flow.kinetic_energy
    departure = bool(physics.scales.density_change or physics.base_state)
    return Objective(terminal=energy, per_energy=True, maximise=True, departure=departure)


def _total_energy(flow: Flow) -> Tensor:
    """K + |Ri| mean(rho^2): the energy of a perturbation of both velocity and density."""
    density = flow._scheme.scalar_coefficients(flow._state, "rho")
    return flow.kinetic_energy() + flow.ri.abs() * flow._scheme.mean_square(density)


def _background(physics: Physics, index: float) -> Objective:
    """The objective that maximises the rise in background potential energy from t = 0 to T."""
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
    """Convert the key `objective` to an `Objective`.

    A name selects a built-in objective, and a plain function becomes a terminal cost to minimise.
    `index` is the Sobolev index of "mixnorm". `sense`, "min" or "max", overrides the objective's
    own direction.
    """
    if isinstance(objective, str):
        objective = replace(OBJECTIVES[objective](physics, index), name=objective)
    elif not isinstance(objective, Objective):
        objective = Objective(terminal=objective, name=getattr(objective, "__name__", "custom"))
    if objective.departure and not (physics.base_state or physics.scales.density_change):
        raise InputError(
            "Objective(departure=True) needs a base_state, or control=state: give one of them, or "
            "drop departure."
        )
    return replace(objective, maximise=sense == "max") if sense else objective


class InPrecision(TorchFunctionMode):
    """A Torch function mode that lets a user's cost mix tensors of other precisions or devices.

    An operation that fails is repeated with its tensors converted to `precision` and `device`. An
    in-place operation keeps its target, and the other tensors are converted to match the target.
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
            # An accelerator may lack float64: widen after the move, but narrow before it.
            if precision == torch.float64:
                return tensor.to(device).to(precision)
            return tensor.to(precision).to(device)

        args, keys = tree_map_only(Tensor, converted, (args, keys or {}))
        return function(*args, **keys)


def call_cost(cost: Callable[[Flow], Any], flow: Flow) -> Any:
    """Evaluate a user's `cost(flow)`, with new tensors and the result on the flow's device.

    If the cost fails, as it does on mixed precisions, it is called again under `InPrecision`.
    """
    precision, device = flow._scheme.dtype, flow._scheme.device
    with default_device.beside(device):
        try:
            result = cost(flow)
        except (RuntimeError, ValueError):
            result = NotImplemented  # retried outside `except`, so a real error is not chained
        if result is NotImplemented:  # not the default, as `InPrecision` slows every operation
            with InPrecision(precision, device):
                result = cost(flow)
    moved = isinstance(result, Tensor) and result.device != device
    return result.to(precision).to(device) if moved else result
