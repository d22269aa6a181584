"""The weak form of `fluxes.py` on one grid, for Torch: the constants that all steppers share.

The nodes are symmetric about y = 0, and each function is even or odd. So the products in y are made
for y > 0 alone: the sum of the two parities is then the upper *half* of the channel, and their
difference the mirror image of the lower. A stack of profiles or of spectra is
(field, half, row, mode), where the rows run over y > 0 and, within that, over the batch.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmix.processes import exchange
from torchmix.schemes.spectral import fluxes, sums
from torchmix.schemes.spectral.operators import Operators
from torchmix.schemes.spectral.records import Records
from torchmix.support.isolation import constants
from torchmix.support.symbols import ZERO


def halves(values: Tensor) -> Tensor:
    """Values at the nodes, as (half, y > 0)."""
    lower, upper = values.chunk(2)
    return torch.stack([upper, lower.flip(0)])


def joined(values: Tensor) -> Tensor:
    """The inverse of `halves`."""
    return torch.cat([values[1].flip(0), values[0]])


class Side:
    """A `fluxes.Side`, from a state to its stack of profiles in y, and from that to the spectra.

    Attributes:
        count, depth: how many spectra it has, and how many profiles.
        values: for each field of a state, its functions as (parity, derivative * y > 0, function).
        tests: their transposes, times the shares.
        forward, transpose: the runs of those in `fluxes`, without the lift.
        lift: in terms of the profiles.
    """

    def __init__(self, operators: Operators, side: fluxes.Side, shares: Tensor) -> None:
        self._side, self._wave = side, operators.wave
        orders = side.orders[: len(operators.bases)]
        self.count, self.depth = side.counts[operators.lattice.spanwise], sum(orders)
        self.signs = shares.new_tensor([1, -1])[:, None, None]
        # (field, derivative) of each profile. Stacked as the spectra use them, they make long runs.
        self._names = [(field, n) for field, order in enumerate(orders) for n in range(order)]
        way = -1 if side is fluxes.FLOW else 1
        self._stacked = sorted(self._names, key=lambda name: (name[0], way * name[1]))

        self.values, self.tests = [], []
        for field, basis in enumerate(operators.bases):
            upper = torch.stack([basis[n] for own, n in self._stacked if own == field])
            upper = upper[:, len(shares) :].unflatten(2, (2, -1)).movedim(2, 0)
            self.values.append(upper.flatten(1, 2).contiguous())
            self.tests.append((upper * shares[:, None]).flatten(1, 2).mT.contiguous())

        stack = dict(zip(self._stacked, sums.symbols(self.depth), strict=True))
        profiles = (stack[name] * self._mirror(name) for name in self._names)
        self.lift, *spectra = side.forward(self._wave, *profiles)
        self.forward = sums.linear(spectra[: self.count], self._wave.ik)
        self.transpose = self.transposed(ZERO, sums.symbols(self.count))

    def _mirror(self, name: tuple[int, int]) -> Tensor:
        """A mirror image has the opposite slope."""
        return self.signs ** name[1]

    def transposed(self, lift: Any, spectra: Sequence[Any]) -> list[sums.Run]:
        profiles = self._side.transpose(self._wave, lift, *spectra)
        found = dict(zip(self._names, profiles, strict=False))
        stack = [found[name] * self._mirror(name) for name in self._stacked]
        return sums.linear(stack, self._wave.ik)


class Form:
    """Both sides, and the products between them.

    Attributes:
        stokes: (parity * mode, function, streamfunction).
        shares: each row's share of the volume, over its number of points, for y > 0.
        lifts: from the profiles of the flow to those of the test field, and back, at Ri = 1.
        free: that of the `Operators`, or None if it is all ones, and so nothing is `masked`.
        fluxes, tangent_fluxes, on_fluxes: the runs of those functions.
    """

    def __init__(self, operators: Operators, masked: bool) -> None:
        self.lattice, self.points = operators.lattice, operators.lattice.dealiased
        self.records = Records()
        with constants():
            self.stokes = operators.stokes.flatten(0, 1)
            self.shares = halves(operators.weights)[0] / math.prod(self.points)
            self.free = operators.free if masked else None
            flow, test = self.sides = [
                Side(operators, side, self.shares) for side in fluxes.sides(False)
            ]
            self.lifts = [
                back.transposed(-math.prod(self.points) * out.lift, [ZERO] * back.count)
                for out, back in ((flow, test), (test, flow))
            ]
        fields, change = sums.symbols(flow.count), sums.symbols(flow.count, 1)
        strains = sums.symbols(test.count, 1)
        self.fluxes = sums.quadratic(fluxes.fluxes(*fields)[: test.count])
        self.tangent_fluxes = sums.quadratic(fluxes.tangent_fluxes(fields, change)[: test.count])
        self.on_fluxes = sums.quadratic(fluxes.on_fluxes(fields, strains)[: flow.count])

    def grid(self, batch: int) -> tuple[int, ...]:
        """The shape of one field's values: (row, z, x), or (row, x)."""
        rows, (along, across) = exchange.own(2 * len(self.shares) * batch), self.points
        return rows.stop - rows.start, *[across] * self.lattice.spanwise, along
