"""The explicit terms and their adjoint in plain Torch: the reference, and the path for GPUs."""

import torch
from torch import Tensor

from torchmix.processes import exchange
from torchmix.schemes.base import Second
from torchmix.schemes.spectral import etdrk4, fluxes
from torchmix.schemes.spectral.operators import Operators


class Equations:
    """An `etdrk4.Engine`. `base_flow` is U at the nodes, less the speed of the frame."""

    stride = 1

    def __init__(
        self,
        operators: Operators,
        ri: float | Tensor,
        base_flow: Tensor,
        weights: Tensor,
        forced: Tensor,
    ) -> None:
        self._operators, self._ri, self._base_flow = operators, ri, base_flow
        self._lattice, self._weights, self._forced = operators.lattice, weights, forced
        self._points = self._lattice.dealiased

    def _outward(self, side: fluxes.Side, state: Tensor) -> tuple[Tensor, Tensor]:
        operators, count = self._operators, side.counts[self._lattice.spanwise]
        lift, *spectra = side.forward(operators.wave, *operators.profiles(state, side.orders))
        return -self._ri * lift, torch.stack(spectra[:count])

    def _inward(self, side: fluxes.Side, lift: Tensor, spectra: Tensor) -> Tensor:
        profiles = side.transpose(self._operators.wave, lift, *spectra)
        return self._operators.on_profiles(profiles, side.orders)

    def tendency(self, state: Tensor, about: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """d(state)/dt without diffusion, or its tangent `about` a flow; and the grid's values."""
        lift, spectra = self._outward(fluxes.FLOW, state)
        spectra[0, ..., 0] += self._base_flow
        flow = self._lattice.samples(spectra, self._points)
        values = (
            fluxes.fluxes(*flow)
            if about is None
            else fluxes.tangent_fluxes(tuple(about), tuple(flow))
        )
        count = fluxes.TEST.counts[self._lattice.spanwise]
        products = self._lattice.spectrum(torch.stack(values[:count]), len(self._base_flow))
        return self._inward(fluxes.TEST, lift, products) * self._operators.free, flow

    def _on_flow(self, flow: Tensor, strains: Tensor) -> Tensor:
        return torch.stack(fluxes.on_fluxes(tuple(flow), tuple(strains))[: len(flow)])

    def adjoint(
        self, costate: Tensor, flow: Tensor, on_base_flow: Tensor | None, second: Second
    ) -> Tensor:
        """The transpose of `tendency`, linearised about `flow`."""
        lift, spectra = self._outward(fluxes.TEST, costate * self._operators.free)
        strains = self._lattice.samples(spectra, self._points)
        on_flow = self._on_flow(flow, strains)
        if second.strains is not None:
            second.strains.copy_(strains)
        if second.on_record is not None:
            on_flow += second.on_record
        on_flow = self._lattice.spectrum(on_flow, len(self._base_flow))
        if on_base_flow is not None:
            on_base_flow += on_flow[0, ..., 0].real.sum(0) * self._operators.weights
        return self._inward(fluxes.FLOW, lift, on_flow)

    def new_strains(self, record: Tensor) -> Tensor:
        count = fluxes.TEST.counts[self._lattice.spanwise]
        return record.new_empty(len(record), 4, count, *record.shape[3:])

    def new_record(self, steps: int, like: Tensor) -> Tensor:
        (along, across), rows = self._points, self._base_flow[exchange.own(len(self._base_flow))]
        plane = (across,) * self._lattice.spanwise + (len(rows), along)
        return like.new_empty(steps, 4, len(like) + 1, like.shape[2], *plane)

    def sweep(
        self,
        adjoint: bool,
        start: Tensor,
        steps: int,
        record: Tensor | None,
        source: Tensor | None,
        on_base_flow: Tensor | None = None,
        second: Second | None = None,
    ) -> tuple[Tensor, list[Tensor]]:
        terms, forced, rows = [start], self._forced, etdrk4.sums(adjoint)
        for n in range(4):
            stage, now = etdrk4.combine(rows[n], self._weights, terms), 3 - n if adjoint else n
            flow, *kept = (x if x is None else x[0, now] for x in (record, *(second or Second())))
            if adjoint:
                assert flow is not None
                terms.append(self.adjoint(stage, flow, on_base_flow, Second(*kept)))
                if source is not None:
                    source[0, etdrk4.LEVELS[now]] += stage[:, :, :, forced]
                continue
            rate, values = self.tendency(stage, flow if second else None)
            terms.append(rate)
            strains, on_record = kept
            if strains is not None and on_record is not None:
                on_record.copy_(self._on_flow(values, strains))
            elif flow is not None and not second:
                flow.copy_(values)
            if source is not None:
                rate[:, :, :, forced] += source[0, etdrk4.LEVELS[now]]
        return etdrk4.combine(rows[4], self._weights, terms)[None], terms
