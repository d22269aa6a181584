"""Exponential Runge-Kutta of order 4 (Krogstad 2005), and its transpose.

Diffusion is diagonal, ds/dt = -rate s + N(s), and integrated exactly. With Y_0 = s, the stages are

    Y_i = E_i s + sum_j a_ij N(Y_j),    i = 1 ... 4,

and Y_4 is the next state. E and a are functions of z = -rate dt.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchmix.physics import Numbers
from torchmix.schemes.base import Slopes
from torchmix.schemes.spectral.equations import Equations

Tableau = list[tuple[Tensor, dict[int, Tensor]]]  # for each stage, E_i and {j: a_ij}


def _phi(z: Tensor) -> Tensor:
    """phi_0 ... phi_4, where phi_n(z) = sum_j z^j / (j + n)!, without cancellation near 0."""
    small = z.abs() < 1
    series = [torch.zeros_like(z)]
    for n in reversed(range(24)):
        series.insert(0, 1 / math.factorial(n) + z * series[0])
    closed = [z.exp()]
    for n in range(4):
        closed.append((closed[n] - 1 / math.factorial(n)) / z)
    return torch.where(small, torch.stack(series[:5]), torch.stack(closed))


def _phi_slope(z: Tensor) -> Tensor:
    """z dphi_n/dz for n = 0 ... 3."""
    phi = _phi(z)
    return torch.stack([z * (phi[n] - n * phi[n + 1]) for n in range(4)])


def _tableau(phi: Callable[[Tensor], Tensor], z: Tensor, dt: float) -> Tableau:
    half, full = phi(z / 2), phi(z)
    h1, h2, f1, f2, f3 = (dt * p for p in (*half[1:3], *full[1:4]))
    middle = 2 * f2 - 4 * f3
    return [
        (half[0], {0: h1 / 2}),
        (half[0], {0: h1 / 2 - h2, 1: h2}),
        (full[0], {0: f1 - 2 * f2, 2: 2 * f2}),
        (full[0], {0: f1 - 3 * f2 + 4 * f3, 1: middle, 2: middle, 3: 4 * f3 - f2}),
    ]


def _combine(row: tuple[Tensor, dict[int, Tensor]], state: Tensor, rates: list[Tensor]) -> Tensor:
    stage = row[0] * state
    for j, weight in row[1].items():
        stage.addcmul_(weight, rates[j])
    return stage


def tableau(rates: Tensor, numbers: Numbers, dt: float, like: Tensor, slope: bool) -> Tableau:
    """The weights, or z times their derivatives, for decay `rates` at Re = Pe = 1, in float64."""

    def cast(weight: Tensor) -> Tensor:
        # Subnormal products are slow, and so is broadcasting over a short inner axis.
        weight = torch.where(weight.abs() < 1e-20, 0, weight).to(like.dtype).to(like.device)
        return weight.expand(-1, -1, -1, -1, 2, -1).contiguous()

    z = -dt * torch.stack([rates[0] / numbers.re, rates[1] / numbers.pe])
    rows = _tableau(_phi_slope if slope else _phi, z, dt)
    return [(cast(decay), {j: cast(a) for j, a in row.items()}) for decay, row in rows]


class ETDRK4:
    """A `Stepper` whose adjoint is the exact transpose of its step.

    `weights(slope)` gives its `tableau`.
    """

    def __init__(
        self,
        equations: Equations,
        weights: Callable[[bool], Tableau],
        metric: Tensor,
        numbers: Numbers,
    ) -> None:
        self.equations, self._metric, self._numbers = equations, metric, numbers
        self._weights, self._tableau = weights, weights(False)

    def _stages(
        self, state: Tensor, record: list[Tensor] | None
    ) -> tuple[list[Tensor], list[Tensor]]:
        stages, rates = [state], []
        for row in self._tableau:
            rate, grid = self.equations.tendency(stages[-1])
            rates.append(rate)
            if record is not None:
                record.append(grid)
            stages.append(_combine(row, state, rates))
        return stages, rates

    def step(self, state: Tensor, record: list[Tensor] | None = None) -> Tensor:
        return self._stages(state, record)[0][-1]

    def adjoint(
        self, costate: Tensor, state: Tensor, record: list[Tensor], slopes: Slopes
    ) -> Tensor:
        on_stages, on_rates = {4: costate}, {}  # dJ/dY_i and dJ/dN(Y_j)
        for j in (3, 2, 1, 0):
            on_rate = self._tableau[j][1][j] * on_stages[j + 1]
            for i in range(j + 2, 5):
                if j in (row := self._tableau[i - 1][1]):
                    on_rate.addcmul_(row[j], on_stages[i])
            on_rates[j] = on_rate
            on_stages[j] = self.equations.adjoint(on_rate, record[j], slopes.base_flow)
        if slopes.numbers is not None:
            slopes.numbers.add_(self._slopes(state, on_stages, on_rates))
        for i, (decay, _) in enumerate(self._tableau, start=1):
            on_stages[0].addcmul_(decay, on_stages[i])
        return on_stages[0]

    def _slopes(
        self, state: Tensor, on_stages: dict[int, Tensor], on_rates: dict[int, Tensor]
    ) -> Tensor:
        """This step's part of dJ/d(ri, re, pe). Ri enters through N; Re and Pe through z."""
        stages, rates = self._stages(state, None)
        on_log_z = torch.zeros_like(state)
        for i, row in enumerate(self._weights(True), start=1):
            on_log_z.addcmul_(on_stages[i], _combine(row, state, rates))
        viscous, diffusive = (on_log_z * self._metric).flatten(1).sum(1)
        work = torch.stack([self.equations.buoyancy_work(on_rates[j], stages[j]) for j in range(4)])
        return torch.stack([work.sum(), -viscous / self._numbers.re, -diffusive / self._numbers.pe])
