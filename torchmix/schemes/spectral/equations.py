"""The explicit terms and their adjoint in plain Torch: the reference, and the path for GPUs."""

import torch
from torch import Tensor

from torchmix.schemes.spectral import etdrk4, fluxes
from torchmix.schemes.spectral.operators import Operators


class Equations:
    """An `etdrk4.Engine`. `base_flow` is U at the nodes, less the speed of the frame."""

    def __init__(
        self, operators: Operators, ri: float, base_flow: Tensor, weights: Tensor, forced: Tensor
    ) -> None:
        self._operators, self._ri, self._base_flow = operators, ri, base_flow[:, None]
        self._lattice, self._weights, self._forced = operators.lattice, weights, forced
        self._points = self._lattice.dealiased

    def _to_grid(self, side: fluxes.Side, state: Tensor) -> tuple[Tensor, Tensor]:
        operators, count = self._operators, side.counts[self._lattice.spanwise]
        lift, *spectra = side.forward(operators.wave, *operators.profiles(state, side.orders))
        return -self._ri * lift, self._lattice.samples(torch.stack(spectra[:count]), self._points)

    def _from_grid(self, side: fluxes.Side, lift: Tensor, values: fluxes.Values) -> Tensor:
        spectra = self._lattice.spectrum(torch.stack(values[: side.counts[self._lattice.spanwise]]))
        profiles = side.transpose(self._operators.wave, lift, *spectra)
        return self._operators.on_profiles(profiles, side.orders)

    def tendency(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """d(state)/dt without diffusion, and the flow on the grid, which `adjoint` needs."""
        lift, flow = self._to_grid(fluxes.FLOW, state)
        flow[0] += self._base_flow
        return self._from_grid(fluxes.TEST, lift, fluxes.fluxes(*flow)) * self._operators.free, flow

    def adjoint(self, costate: Tensor, flow: Tensor, on_base_flow: Tensor | None) -> Tensor:
        """The transpose of `tendency`, linearised about `flow`."""
        lift, strains = self._to_grid(fluxes.TEST, costate * self._operators.free)
        on_flow = fluxes.on_fluxes(tuple(flow), tuple(strains))
        if on_base_flow is not None:
            on_base_flow += (
                on_flow[0].transpose(1, -2).flatten(2).mean(2).sum(0) * self._operators.weights
            )
        return self._from_grid(fluxes.FLOW, lift, on_flow)

    def new_record(self, steps: int, like: Tensor) -> Tensor:
        along, across = self._points
        plane = (across,) * self._lattice.spanwise + (len(self._base_flow), along)
        return like.new_empty(steps, 4, len(like) + 1, like.shape[2], *plane)

    def sweep(
        self,
        adjoint: bool,
        start: Tensor,
        record: Tensor | None,
        source: Tensor | None,
        on_base_flow: Tensor | None = None,
    ) -> tuple[Tensor, list[Tensor]]:
        terms, forced, rows = [start], self._forced, etdrk4.sums(adjoint)
        for n in range(4):
            stage = etdrk4.combine(rows[n], self._weights, terms)
            if adjoint:
                assert record is not None
                terms.append(self.adjoint(stage, record[3 - n], on_base_flow))
                if source is not None:
                    source[etdrk4.LEVELS[3 - n]] += stage[:, :, :, forced]
                continue
            rate, flow = self.tendency(stage)
            terms.append(rate)
            if record is not None:
                record[n] = flow
            if source is not None:
                rate[:, :, :, forced] += source[etdrk4.LEVELS[n]]
        return etdrk4.combine(rows[4], self._weights, terms), terms
