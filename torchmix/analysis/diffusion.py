"""The density that a flow has without its control, left to diffuse in a fluid at rest."""

from bisect import bisect_left
from collections.abc import Callable
from functools import cache
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchmix.adjoint.monitor import Accuracy
from torchmix.adjoint.sweeps import Span
from torchmix.analysis.boundary import Crossing
from torchmix.analysis.clock import Clock
from torchmix.objectives.flow import Flow
from torchmix.objectives.potential import Potential
from torchmix.physics import WALLS, Physics
from torchmix.processes import team
from torchmix.schemes.base import Walled

_SAMPLES = 2**14 + 1  # of a profile, across the channel


class Diffused(NamedTuple):
    layers: Tensor  # as `Potential` has them
    profile: Tensor  # the mean of each row
    variance: float
    wall_flux: float = 0.0  # of P


Diffusion = Callable[[float], Diffused]  # to be called at t = 0, and after each step


def insulated(clock: Clock, potential: Potential) -> Diffusion:
    """Between walls of no flux. Its layers carry the scheme's own error in time."""
    solver = clock.problem.solver
    scheme, origin = solver.scheme, solver.origin()
    squares = scheme.squares(scheme.density_coefficients(origin)).cpu().double().flatten()[1:]
    rates = scheme.laplacian.cpu().double().flatten()[1:] / solver.physics.numbers.pe
    rates, squares, layers = rates[squares > 0], squares[squares > 0], potential.layers(origin)

    @cache
    def decay(dt: float) -> Tensor:
        ones = potential.resting(torch.ones_like(layers)[..., None])  # no flow: not judged
        return potential.layers(solver.advance(ones, Span(0, dt, 1), accuracy=Accuracy())[0])

    def at(t: float) -> Diffused:
        nonlocal layers
        if t:
            layers = layers * decay(clock.spans[bisect_left(clock.landings, t) - 1].dt)
        variance = team.total(squares @ torch.exp(-2 * t * rates))
        return Diffused(layers, potential.profile(layers), float(variance))

    return at


def conducting(clock: Clock, potential: Potential, crossing: Crossing) -> Diffusion:
    """Between walls of fixed density, which are not heated."""
    solver = clock.problem.solver
    scheme, origin = solver.scheme, solver.origin()
    numbers = scheme.cast(solver.physics.number_tensor().detach())

    def at(t: float) -> Diffused:
        state = cast(Walled, scheme).diffused(origin, t, numbers[2])
        return Diffused(
            potential.layers(state),
            potential.level(scheme.spectra(state)[2]),
            float(Flow(scheme, state, t, numbers).sobolev(0)),
            float(crossing.potential_flux(state)),
        )

    return at


def initial_rates(physics: Physics) -> dict[str, float]:
    """The diffusive terms of the budgets at t = 0, from the profile `density` itself.

    There are none if the flow starts from another density, or from one that varies along x.
    """
    base = physics.base_state
    if (base and base.samples.rho is not None) or physics.density_spectrum(WALLS).shape[1] > 1:
        return {}
    (ri, _, pe), gap = physics.numbers, 2 / (_SAMPLES - 1)
    rho = physics.density_spectrum(torch.linspace(-1, 1, _SAMPLES, dtype=WALLS.dtype))[:, 0].real
    (slope,) = torch.gradient(rho, spacing=gap, edge_order=2)
    flux, at_walls = -slope[[0, -1]] / pe, rho[[0, -1]]
    rates = {
        "variance_dissipation": -2 / pe * (rho.diff() / gap).square().mean(),
        "D_rho": -ri / pe * at_walls.diff() / 2,
        "flux_bottom": flux[0],
        "flux_top": flux[1],
        "wall_variance": -((at_walls - rho.mean()) * flux).diff(),
        "wall_P": -ri * flux.mean(),
        "wall_P_B": ri * flux.mean() * at_walls.diff().sign(),
    }
    return {name: float(rate) for name, rate in rates.items()}
