"""The explicit terms and their adjoint in plain Torch: the reference, and the path for GPUs."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmix.schemes.base import Second
from torchmix.schemes.spectral import etdrk4, sums
from torchmix.schemes.spectral.forms import Form, halves, joined
from torchmix.schemes.spectral.passages import Inward, Outward
from torchmix.schemes.spectral.sums import Stack


class Terms:
    """Advection and buoyancy. `base_flow` is U at the nodes, less the speed of the frame."""

    def __init__(self, form: Form, ri: float | Tensor, base_flow: Tensor) -> None:
        self._form, self._base_flow = form, halves(base_flow)[..., None] + 0j
        self._lifts = [
            [run._replace(first=False, factor=ri * run.factor) for run in runs]
            for runs in form.lifts
        ]
        self._kept: dict[bool, tuple[int, Outward, Inward]] = {}

    def _passages(self, adjoint: bool, like: Tensor) -> tuple[Outward, Inward]:
        form, kept, batch = self._form, {} if sums.traced() else self._kept, like.shape[2]
        if adjoint not in kept or kept[adjoint][0] != batch:
            out, back = form.sides[adjoint], form.sides[not adjoint]
            kept[adjoint] = batch, Outward(form, out, like), Inward(form, back, like)
        return kept[adjoint][1:]

    def _free(self, state: Tensor) -> Tensor:
        return state if self._form.free is None else state * self._form.free

    def tendency(self, state: Tensor, about: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """d(state)/dt without diffusion, or its tangent `about` a flow; and the grid's values."""
        out, back = self._passages(False, state)
        flow = out.values(state, self._base_flow)
        if about is None:
            sums.evaluate(self._form.fluxes, back.products, Stack(flow))
        else:
            sums.evaluate(self._form.tangent_fluxes, back.products, Stack(about), Stack(flow))
        return self._free(back.state(back.spectra(), self._lifts[0], out)), flow

    def adjoint(
        self, costate: Tensor, flow: Tensor, on_base_flow: Tensor | None, second: Second
    ) -> Tensor:
        """The transpose of `tendency`, linearised about `flow`."""
        out, back = self._passages(True, costate)
        strains = out.values(self._free(costate))
        sums.evaluate(self._form.on_fluxes, back.products, Stack(flow), Stack(strains))
        if second.strains is not None:
            second.strains.copy_(strains)
        if second.on_record is not None:
            back.products.tensor.add_(second.on_record)
        spectra = back.spectra()
        if on_base_flow is not None:
            means = spectra[0, ..., 0].real.unflatten(1, (-1, costate.shape[2])).sum(2)
            on_base_flow += joined(means * self._form.shares)
        return back.state(spectra, self._lifts[1], out)


class Equations(Terms):
    """An `etdrk4.Engine`. A sweep neither reads a value on the host nor sends one from it."""

    stride = 1

    def __init__(
        self, form: Form, ri: float | Tensor, base_flow: Tensor, weights: Tensor, forced: Tensor
    ) -> None:
        super().__init__(form, ri, base_flow)
        self._weights, self._forced = etdrk4.spread(weights), forced.to(weights.device)
        self._rows = etdrk4.sums(False), etdrk4.sums(True)

    def _on_grid(self, steps: int, side: int, rest: Sequence[int], like: Tensor) -> Tensor:
        shape = steps, 4, self._form.sides[side].count, *rest
        if like.device.type != "cpu":  # where Torch itself keeps freed memory
            return like.new_empty(shape)
        return torch.from_numpy(self._form.records.take(shape, f"f{like.itemsize}"))

    def new_record(self, steps: int, like: Tensor) -> Tensor:
        return self._on_grid(steps, 0, self._form.grid(like.shape[2]), like)

    def new_strains(self, record: Tensor) -> Tensor:
        return self._on_grid(len(record), 1, record.shape[3:], record)

    def sweep(self, adjoint: bool, start: Tensor, steps: int, *extras: Any) -> Any:
        """Autograd follows it if it follows `start`."""
        with torch.set_grad_enabled(torch.is_grad_enabled() and start.requires_grad):
            after, terms = self._step(adjoint, start, *extras)
        return after[None], terms

    def _step(
        self,
        adjoint: bool,
        start: Tensor,
        record: Tensor | None,
        source: Tensor | None,
        on_base_flow: Tensor | None = None,
        second: Second | None = None,
    ) -> tuple[Tensor, list[Tensor]]:
        terms, forced, rows = [start], self._forced, self._rows[adjoint]
        grids = [[None] * 4 if x is None else x[0] for x in (record, *(second or Second()))]
        for n in range(4):
            stage, now = etdrk4.combine(rows[n], self._weights, terms), 3 - n if adjoint else n
            flow, *kept = (stages[now] for stages in grids)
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
                sums.evaluate(self._form.on_fluxes, *map(Stack, (on_record, values, strains)))
            elif flow is not None and not second:
                flow.copy_(values)
            if source is not None:
                rate[:, :, :, forced] += source[0, etdrk4.LEVELS[now]]
        return etdrk4.combine(rows[4], self._weights, terms), terms
