"""What is optimised: J = terminal(flow at T) + the integral of running(flow) from 0 to T."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchmix.objectives.flow import Flow
from torchmix.objectives.potential import Potential
from torchmix.physics import Physics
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
    """

    terminal: Cost | None = None
    running: Cost | None = None
    from_start: bool = False
    per_energy: bool = False
    maximise: bool = False
    name: str = "custom"

    def __post_init__(self) -> None:
        costs = [cost for cost in (self.terminal, self.running) if cost is not None]
        if not costs or not all(map(callable, costs)):
            raise InputError("objective needs terminal=, running= or both: functions of a Flow.")


def _mixnorm(physics: Physics, index: float) -> Objective:
    return Objective(terminal=partial(_half_norm, index))


def _half_norm(index: float, flow: Flow) -> Tensor:
    return flow.sobolev(index) / 2


def _energy(physics: Physics, index: float) -> Objective:
    return Objective(running=partial(_mean_energy, physics.horizon), maximise=True)


def _mean_energy(horizon: float, flow: Flow) -> Tensor:
    return flow.kinetic_energy() / horizon


def _gain(physics: Physics, index: float) -> Objective:
    if physics.scales.k:
        raise InputError(
            f"objective=gain needs K(0), which control={physics.control} lacks: use energy."
        )
    return Objective(terminal=Flow.kinetic_energy, per_energy=True, maximise=True)


def _background(physics: Physics, index: float) -> Objective:
    if physics.numbers.ri == 0:
        raise InputError("objective=background is zero for every field at ri=0: give ri > 0.")
    return Objective(terminal=_sorted_energy, from_start=True, maximise=True)


def _sorted_energy(flow: Flow) -> Tensor:
    """P_B as in the time series."""
    scheme, state = flow._scheme, flow._state
    potential = Potential(scheme)
    if flow.t:
        spectrum = scheme.physics.density_spectrum
        start = scheme.project_density(lambda y: spectrum(y)[None, :, :1])[..., 0].real
        diffused = start * torch.exp(-scheme.laplacian[:, 0] / flow.pe * flow.t)
        available = potential.available(scheme.spectra(state)[2], diffused, smooth=True)
    else:
        available = potential.initially_available()
    return flow.ri * scheme.cast(potential.layers(state) @ potential.height - available)


OBJECTIVES: dict[str, Callable[[Physics, float], Objective]] = {
    "mixnorm": _mixnorm,
    "variance": lambda physics, index: _mixnorm(physics, 0),
    "energy": _energy,
    "gain": _gain,
    "background": _background,
}


def resolve(objective: str | Objective | Cost, physics: Physics, index: float) -> Objective:
    """The `Objective` that a name stands for. A bare function is a terminal cost to minimise."""
    if isinstance(objective, str):
        return replace(OBJECTIVES[objective](physics, index), name=objective)
    if isinstance(objective, Objective):
        return objective
    return Objective(terminal=objective, name=getattr(objective, "__name__", "custom"))
