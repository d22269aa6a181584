"""The explicit terms and their adjoint in plain Torch: the reference, and the path for GPUs."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from torchmix.model.terms.base import Term, Values
from torchmix.schemes.base import SecondOrderRecords
from torchmix.schemes.spectral import etdrk4, sums, weak_form
from torchmix.schemes.spectral.operators import Operators
from torchmix.schemes.spectral.records import Records
from torchmix.schemes.spectral.sums import Stack
from torchmix.schemes.spectral.transforms import Inward, Outward, Tables, halves, joined
from torchmix.schemes.spectral.weak_form import Strengths, WeakForm
from torchmix.support.isolation import constants
from torchmix.support.symbols import ONE, named, symbols

Runs = dict[Term, list[sums.Run]]  # those of each term, at unit strength


@lru_cache(16)
def _products(form: WeakForm, formula: Callable[..., Values]) -> Runs:
    """The quadratic terms of `weak_form.forward`, `tangent` or `adjoint`, on any grid."""
    fields, tests = form.flow.on_grid, form.test.on_grid
    layouts: dict[Any, Any] = {
        weak_form.forward: ([fields], tests),
        weak_form.tangent: ([fields, fields], tests),
        weak_form.adjoint: ([fields, tests], fields),
    }
    stacks, results = layouts[formula]
    given = [
        named(zip(names, symbols(len(names), n), strict=True)) for n, names in enumerate(stacks)
    ]
    each, reached = {term: formula({term: ONE}, *given) for term in form.quadratic}, set[int]()
    return {t: sums.quadratic([found[q] for q in results], reached) for t, found in each.items()}


class Expansion:
    """The weak form on one grid, expanded into Torch operations. All steppers share it.

    Attributes:
        sides: the tables of the flow, and of the test field.
        free: that of the `Operators`, or None if it is all ones, and so nothing is `masked`.
        products, tangent, adjoint: the quadratic terms, on the grid.
        linear: the linear terms, from the flow's profiles to those of the test field; and back.
    """

    def __init__(self, operators: Operators, masked: bool) -> None:
        form, self.records = operators.form, Records()
        self.free, points = (
            operators.free if masked else None,
            math.prod(operators.lattice.dealiased),
        )
        with constants():
            self.sides = [Tables(operators, side) for side in form.sides(False)]

            def linear(term: Term, adjoint: bool) -> list[sums.Run]:
                factors = weak_form.linear({term: points}, adjoint, self.sides[adjoint].direct)
                return self.sides[not adjoint].transposed(factors.items(), adding=True)

            self.linear = [
                {term: linear(term, way) for term in form.linear} for way in (False, True)
            ]

        formulas = weak_form.forward, weak_form.tangent, weak_form.adjoint
        self.products, self.tangent, self.adjoint = (_products(form, each) for each in formulas)


class Terms:
    """The sum of the model's terms. `base_flow` is U at the nodes, less the speed of the frame."""

    def __init__(self, expansion: Expansion, strengths: Strengths, base_flow: Tensor) -> None:
        def total(each: Runs) -> list[sums.Run]:
            return [
                run
                for term, runs in each.items()
                for run in (sums.scaled(runs, strengths[term]) if term.has_strength else runs)
            ]

        self._expansion, self._base_flow = expansion, halves(base_flow)[..., None] + 0j
        self._products, self._tangent, self._adjoint, *self._linear = map(
            total, (expansion.products, expansion.tangent, expansion.adjoint, *expansion.linear)
        )
        self._kept: dict[bool, tuple[int, Outward, Inward]] = {}

    def _transforms(self, adjoint: bool, like: Tensor) -> tuple[Outward, Inward]:
        sides, kept = self._expansion.sides, {} if sums.traced() else self._kept
        if adjoint not in kept or kept[adjoint][0] != like.shape[2]:
            out, back = Outward(sides[adjoint], like), Inward(sides[not adjoint], like)
            kept[adjoint] = like.shape[2], out, back
        return kept[adjoint][1:]

    def _free(self, state: Tensor) -> Tensor:
        return state if self._expansion.free is None else state * self._expansion.free

    def tendency(self, state: Tensor, about: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """d(state)/dt without diffusion, or its tangent `about` a flow; and the grid's values."""
        out, back = self._transforms(False, state)
        flow = out.values(state, self._base_flow)
        if about is None:
            sums.evaluate(self._products, back.products, Stack(flow))
        else:
            sums.evaluate(self._tangent, back.products, Stack(about), Stack(flow))
        return self._free(back.state(back.spectra(), self._linear[False], out)), flow

    def adjoint(
        self, costate: Tensor, flow: Tensor, on_base_flow: Tensor | None, second: SecondOrderRecords
    ) -> Tensor:
        """The transpose of `tendency`, linearised about `flow`."""
        out, back = self._transforms(True, costate)
        strains = out.values(self._free(costate))
        sums.evaluate(self._adjoint, back.products, Stack(flow), Stack(strains))
        if second.strains is not None:
            second.strains.copy_(strains)
        if second.on_record is not None:
            back.products.tensor.add_(second.on_record)
        spectra = back.spectra()
        if on_base_flow is not None:
            means = spectra[0, ..., 0].real.unflatten(1, (-1, costate.shape[2])).sum(2)
            on_base_flow += joined(means * self._expansion.sides[0].shares)
        return back.state(spectra, self._linear[True], out)


class Equations(Terms):
    """An `etdrk4.Engine`. A sweep neither reads a value on the host nor sends one from it."""

    stride = 1

    def __init__(
        self,
        expansion: Expansion,
        strengths: Strengths,
        base_flow: Tensor,
        weights: Tensor,
        forced: Tensor,
    ) -> None:
        super().__init__(expansion, strengths, base_flow)
        self._weights, self._forced = etdrk4.spread(weights), forced.to(weights.device)
        self._rows = etdrk4.sums(False), etdrk4.sums(True)

    def _on_grid(self, steps: int, side: int, rest: Sequence[int], like: Tensor) -> Tensor:
        shape = steps, 4, self._expansion.sides[side].count, *rest
        if like.device.type != "cpu":  # where Torch itself keeps freed memory
            return like.new_empty(shape)
        return torch.from_numpy(self._expansion.records.take(shape, f"f{like.itemsize}"))

    def new_record(self, steps: int, like: Tensor) -> Tensor:
        return self._on_grid(steps, 0, self._expansion.sides[0].grid(like.shape[2]), like)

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
        second: SecondOrderRecords | None = None,
    ) -> tuple[Tensor, list[Tensor]]:
        terms, forced, rows = [start], self._forced, self._rows[adjoint]
        grids = [
            [None] * 4 if x is None else x[0] for x in (record, *(second or SecondOrderRecords()))
        ]
        for n in range(4):
            stage, now = etdrk4.combine(rows[n], self._weights, terms), 3 - n if adjoint else n
            flow, *kept = (stages[now] for stages in grids)
            if adjoint:
                assert flow is not None
                terms.append(self.adjoint(stage, flow, on_base_flow, SecondOrderRecords(*kept)))
                if source is not None:
                    source[0, etdrk4.LEVELS[now]] += stage[:, :, :, forced]
                continue
            rate, values = self.tendency(stage, flow if second else None)
            terms.append(rate)
            strains, on_record = kept
            if strains is not None and on_record is not None:
                sums.evaluate(self._adjoint, *map(Stack, (on_record, values, strains)))
            elif flow is not None and not second:
                flow.copy_(values)
            if source is not None:
                rate[:, :, :, forced] += source[0, etdrk4.LEVELS[now]]
        return etdrk4.combine(rows[4], self._weights, terms), terms
