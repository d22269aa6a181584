"""The random initial flows, or *starts*, from which episodes of feedback control begin."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchmix.controls.initial import InitialVelocity
from torchmix.physics import Scales
from torchmix.problem import Problem
from torchmix.schemes import resolution
from torchmix.solver.stepping import Acts, SteppedFlow
from torchmix.support import checks
from torchmix.support.errors import InputError
from torchmix.support.keys import Keys, key

_OTHER_WAVES = 0.1  # with start_waves, the relative amplitude of the noise in all other modes
_NO_TIME = 1e-12  # a spin_up that is too short for a time step
_OTHER_SEEDS = 2**31  # flips a seed's top bit, for start_noise: Torch keeps only 32 bits


@dataclass(frozen=True, kw_only=True, eq=False)
class Starts(Keys):
    """The starts of feedback: the laminar state or base_state, with noise of energy k0.

    A start is the random initial flow of one episode of feedback control. These keys shape it.
    """

    start_waves: int | None = key(
        None,
        checks.whole(1, 4096),
        "put 99% of the initial noise in this many waves along the cell; a wave is a pair of rolls",
    )
    spin_up: float = key(
        0.0,
        partial(checks.fixed, zero=True),
        "how long an initial flow evolves before control begins",
    )
    start_noise: float = key(
        0.0, partial(checks.fixed, zero=True), "the energy of more noise, added after spin_up"
    )
    start_shift: bool = key(True, checks.flag, "shift each initial flow along the walls, at random")

    def check_spin_up(self, problem: Problem) -> None:
        """Raise if `spin_up` takes more time steps than a solve may."""
        resolution.check_steps("spin_up", self.spin_up, problem.grid.dt)

    @torch.no_grad()
    def draw(self, problem: Problem, seeds: Iterable[int]) -> SteppedFlow:
        """A batch of random initial flows at t = 0, one for each seed.

        A seed gives the same flow on any grid, and in any batch. Noise is added to the undisturbed
        state, which then evolves for `spin_up`, gets `start_noise`, and is shifted along the walls.
        """
        seeds = [checks.integer("seed", seed, 0, 2**53) for seed in seeds]
        self.check_spin_up(problem)
        scheme, lattice = problem.scheme, problem.lattice
        noise = _noise(problem, seeds)
        if self.start_waves:
            noise = _in_rolls(problem, noise, self.start_waves)
        origin = problem.solver.origin()
        velocity = scheme.velocity_coefficients(origin) + math.sqrt(problem.physics.k0) * noise
        names = scheme.model.scalar_names
        flow = _packed(problem, velocity, [scheme.scalar_coefficients(origin, n) for n in names])
        if self.spin_up > _NO_TIME:
            flow = problem.advance(flow, self.spin_up)
        velocity = scheme.at_rest(scheme.velocity_coefficients(flow._state), flow.t)
        scalars = [
            scheme.at_rest(scheme.scalar_coefficients(flow._state, n), flow.t) for n in names
        ]
        if self.start_noise:
            later = _noise(problem, [seed ^ _OTHER_SEEDS for seed in seeds])
            velocity = velocity + math.sqrt(self.start_noise) * later
        generators = (torch.Generator().manual_seed(seed) for seed in seeds)
        x, z = torch.stack([torch.rand(2, generator=g, dtype=torch.float64) for g in generators]).T
        turns = x[:, None] * lattice.kx * lattice.lengths[0]
        turns = turns + z[:, None] * lattice.kz * (lattice.lengths[1] or 0)
        shift = scheme.cast(torch.exp(1j * self.start_shift * turns))[:, None]
        return _packed(problem, velocity * shift, [scalar * shift for scalar in scalars])


def _in_rolls(problem: Problem, noise: Tensor, start_waves: int) -> Tensor:
    """Put 99% of the energy of velocity noise in one Fourier mode, to start the flow as rolls.

    That mode has `start_waves` wavelengths along x in the periodic cell, and is uniform in z. The
    result has unit energy.
    """
    scheme, (along, across) = problem.scheme, problem.lattice.waves
    chosen = torch.from_numpy((along == start_waves * problem.wavenumber) & (across == 0))
    if not chosen.any():
        raise InputError(f"start_waves={start_waves} is too many for this grid: raise nx.")
    rolls, others = noise * scheme.cast(chosen), noise * scheme.cast(~chosen)
    rolls, others = (
        part / (scheme.squares(part).sum((1, 2), True) / 2).sqrt() for part in (rolls, others)
    )
    return math.sqrt(1 - _OTHER_WAVES**2) * rolls + _OTHER_WAVES * others


def _noise(problem: Problem, seeds: list[int]) -> Tensor:
    """The spectral coefficients of smooth random velocities of unit energy, one for each seed."""
    space = InitialVelocity(
        problem.scheme.with_flow(problem.physics.stirred(Scales(0))), problem.dt
    )
    return space.start(torch.stack([space.noise(seed) for seed in seeds]))


def _packed(problem: Problem, velocity: Tensor, scalars: list[Tensor]) -> SteppedFlow:
    """A batch of flows at t = 0, from the coefficients of the velocity and of each scalar.

    `scalars` are in the order of the model's `scalar_names`.
    """
    scheme = problem.scheme
    named = dict(zip(scheme.model.scalar_names, scalars, strict=True))
    state = scheme.pack(velocity, named, problem.physics.wall_values())
    return SteppedFlow(scheme, state, 0.0, scheme.parameters(), Acts())


@torch.no_grad()
def moved(start: SteppedFlow, problem: Problem) -> SteppedFlow:
    """Project a batch of initial flows onto the grid of `problem`."""
    return _packed(problem, *problem.scheme.project_state(start._state, start._scheme))
