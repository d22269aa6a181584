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


class ETDRK4:
    """A `Stepper` whose adjoint is the exact transpose of its step.

    `rates` are the decay rates at Re = Pe = 1, in float64, and broadcast against a state.
    """

    def __init__(
        self, equations: Equations, rates: Tensor, metric: Tensor, numbers: Numbers, dt: float
    ) -> None:
        self.equations, self._metric, self._numbers, self._dt = equations, metric, numbers, dt
        self._z = -dt * torch.stack([rates[0] / numbers.re, rates[1] / numbers.pe])
        self._tableau = self._build(_phi)
        self._tableau_slope: Tableau | None = None
        grid = 2 * len(equations.operators.weights) * equations.fourier.points
        self.record_size = 4 * 3 * grid / (2 * rates.numel())

    def _build(self, phi: Callable[[Tensor], Tensor]) -> Tableau:
        def cast(weight: Tensor) -> Tensor:
            # Subnormal products are slow, and so is broadcasting over a short inner axis.
            weight = torch.where(weight.abs() < 1e-20, 0, weight).to(self._metric)
            return weight.expand(-1, -1, -1, -1, 2, -1).contiguous()

        rows = _tableau(phi, self._z, self._dt)
        return [(cast(decay), {j: cast(a) for j, a in row.items()}) for decay, row in rows]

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
        self, costate: Tensor, state: Tensor, record: list[Tensor], slopes: Tensor | None = None
    ) -> Tensor:
        on_stages, on_rates = {4: costate}, {}  # dJ/dY_i and dJ/dN(Y_j)
        for j in (3, 2, 1, 0):
            on_rate = self._tableau[j][1][j] * on_stages[j + 1]
            for i in range(j + 2, 5):
                if j in (row := self._tableau[i - 1][1]):
                    on_rate.addcmul_(row[j], on_stages[i])
            on_rates[j] = on_rate
            on_stages[j] = self.equations.adjoint(on_rate, record[j])
        if slopes is not None:
            slopes += self._slopes(state, on_stages, on_rates)
        for i, (decay, _) in enumerate(self._tableau, start=1):
            on_stages[0].addcmul_(decay, on_stages[i])
        return on_stages[0]

    def _slopes(
        self, state: Tensor, on_stages: dict[int, Tensor], on_rates: dict[int, Tensor]
    ) -> Tensor:
        """This step's part of dJ/d(ri, re, pe). Ri enters through N; Re and Pe through z."""
        self._tableau_slope = self._tableau_slope or self._build(_phi_slope)
        stages, rates = self._stages(state, None)
        on_log_z = torch.zeros_like(state)
        for i, row in enumerate(self._tableau_slope, start=1):
            on_log_z.addcmul_(on_stages[i], _combine(row, state, rates))
        viscous, diffusive = (on_log_z * self._metric).flatten(1).sum(1)
        work = torch.stack([self.equations.buoyancy_work(on_rates[j], stages[j]) for j in range(4)])
        return torch.stack([work.sum(), -viscous / self._numbers.re, -diffusive / self._numbers.pe])
