"""The spectral scheme's explicit terms, their adjoint and a time step, in plain Torch.

This is the reference for the fused kernels, and the path for GPUs. The explicit terms are all but
diffusion and pressure: in the paper's model, advection and buoyancy.
"""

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
from torchmix.schemes.spectral.records import RecordPool
from torchmix.schemes.spectral.sums import Stack
from torchmix.schemes.spectral.transforms import (
    Inward,
    Outward,
    TransformMatrices,
    folded,
    unfolded,
)
from torchmix.schemes.spectral.weak_form import Strengths, WeakForm
from torchmix.support.isolation import constants
from torchmix.support.symbols import ONE, named, symbols

TermOperations = dict[Term, list[sums.SliceProduct]]  # for each term, at unit strength


@lru_cache(16)
def _products(form: WeakForm, formula: Callable[..., Values]) -> TermOperations:
    """The Torch operations that evaluate each of a model's quadratic terms, on any grid.

    `formula` selects the terms themselves, their linearisation or its transpose: it is
    `weak_form.forward`, `weak_form.tangent` or `weak_form.adjoint`.
    """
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
    """A model's weak form on one grid, expanded into Torch operations. All steppers share it.

    Attributes:
        sides: the `TransformMatrices` of the flow, and those of the test field.
        free: `Operators.free`, the mask of entries that evolve; None unless `masked`.
        products, tangent, adjoint: the operations on the grid for the quadratic terms, for their
            linearisation, and for its transpose.
        linear: the operations for the linear terms, which need no grid; and for their transpose.
        records: the pool of memory for what the adjoint needs of the flow.
    """

    def __init__(self, operators: Operators, masked: bool) -> None:
        form, self.records = operators.form, RecordPool()
        self.free, points = (
            operators.free if masked else None,
            math.prod(operators.lattice.dealiased),
        )
        with constants():
            self.sides = [TransformMatrices(operators, side) for side in form.sides(False)]

            def linear(term: Term, adjoint: bool) -> list[sums.SliceProduct]:
                factors = weak_form.linear({term: points}, adjoint, self.sides[adjoint].direct)
                return self.sides[not adjoint].transposed(factors.items(), adding=True)

            self.linear = [
                {term: linear(term, way) for term in form.linear} for way in (False, True)
            ]

        formulas = weak_form.forward, weak_form.tangent, weak_form.adjoint
        self.products, self.tangent, self.adjoint = (_products(form, each) for each in formulas)


class ExplicitTerms:
    """Evaluates the model's terms other than diffusion, with their tangent and adjoint, in Torch.

    `strengths` has each term's factor. `base_flow` is U at the nodes, less the speed of the frame.
    """

    def __init__(self, expansion: Expansion, strengths: Strengths, base_flow: Tensor) -> None:
        def total(each: TermOperations) -> list[sums.SliceProduct]:
            return [
                operation
                for term, operations in each.items()
                for operation in (
                    sums.scaled(operations, strengths[term]) if term.has_strength else operations
                )
            ]

        self._expansion, self._base_flow = expansion, folded(base_flow)[..., None] + 0j
        self._products, self._tangent, self._adjoint, *self._linear = map(
            total, (expansion.products, expansion.tangent, expansion.adjoint, *expansion.linear)
        )
        self._kept: dict[bool, tuple[int, Outward, Inward]] = {}

    def _transforms(self, adjoint: bool, like: Tensor) -> tuple[Outward, Inward]:
        """The transforms from spectral coefficients to the grid and back, with their work arrays.

        They are for the flow or its `adjoint`, in states shaped as `like` is. They are reused,
        except under autograd or `torch.compile`.
        """
        sides, kept = self._expansion.sides, {} if sums.is_tracing() else self._kept
        if adjoint not in kept or kept[adjoint][0] != like.shape[2]:
            out, back = Outward(sides[adjoint], like), Inward(sides[not adjoint], like)
            kept[adjoint] = like.shape[2], out, back
        return kept[adjoint][1:]

    def _free(self, state: Tensor) -> Tensor:
        """Zero the entries of `state` that are padding, or that a wall condition prescribes."""
        return state if self._expansion.free is None else state * self._expansion.free

    def tendency(self, state: Tensor, about: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return d(state)/dt without diffusion, and the fields of `state` on the grid.

        Given `about`, another flow's fields on the grid, the terms are linearised about that flow.
        """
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
        """Apply to the adjoint fields `costate` the transpose of the linearised explicit terms.

        Those are all terms but diffusion, linearised about `flow`, which is given on the grid. The
        gradient in the base flow is added to `on_base_flow`, if that is given.
        """
        out, back = self._transforms(True, costate)
        test_values = out.values(self._free(costate))
        sums.evaluate(self._adjoint, back.products, Stack(flow), Stack(test_values))
        if second.test_record is not None:
            second.test_record.copy_(test_values)
        if second.on_record is not None:
            back.products.tensor.add_(second.on_record)
        spectra = back.spectra()
        if on_base_flow is not None:
            means = spectra[0, ..., 0].real.unflatten(1, (-1, costate.shape[2])).sum(2)
            on_base_flow += unfolded(means * self._expansion.sides[0].shares)
        return back.state(spectra, self._linear[True], out)


class TorchEngine(ExplicitTerms):
    """Takes exponential Runge-Kutta steps, one in each call, in plain Torch on any device.

    It implements `etdrk4.Engine`. A step moves no value between the host and the device. `weights`
    comes from `etdrk4.weights`, and `forced` has the indices of the Fourier modes that a forcing
    drives.
    """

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
        self._rows = etdrk4.stage_rows(False), etdrk4.stage_rows(True)

    def _on_grid(self, steps: int, side: int, rest: Sequence[int], like: Tensor) -> Tensor:
        """Allocate storage for fields on the grid, at the four stages of each of `steps` steps.

        `side` is 0 for the flow and 1 for the adjoint fields. `rest` is the shape of one field.
        """
        shape = steps, 4, self._expansion.sides[side].count, *rest
        if like.device.type != "cpu":  # where Torch itself keeps freed memory
            return like.new_empty(shape)
        return torch.from_numpy(self._expansion.records.take(shape, f"f{like.itemsize}"))

    def new_record(self, steps: int, like: Tensor) -> Tensor:
        return self._on_grid(steps, 0, self._expansion.sides[0].grid(like.shape[2]), like)

    def new_test_record(self, record: Tensor) -> Tensor:
        return self._on_grid(len(record), 1, record.shape[3:], record)

    def sweep(self, adjoint: bool, start: Tensor, steps: int, *extras: Any) -> Any:
        """Take one time step from `start`, forwards or in the `adjoint`.

        Autograd follows it if `start` requires grad. The other arguments and the results are those
        of `etdrk4.Engine.sweep`.
        """
        with torch.set_grad_enabled(torch.is_grad_enabled() and start.requires_grad):
            after, summands = self._step(adjoint, start, *extras)
        return after[None], summands

    def _step(
        self,
        adjoint: bool,
        start: Tensor,
        record: Tensor | None,
        source: Tensor | None,
        on_base_flow: Tensor | None = None,
        second: SecondOrderRecords | None = None,
    ) -> tuple[Tensor, list[Tensor]]:
        """Take one Runge-Kutta step of the forward, the linearised or the adjoint equations.

        Returns the new state, and a list of `start` and the tendencies at the four stages.
        """
        summands, forced, rows = [start], self._forced, self._rows[adjoint]
        grids = [
            [None] * 4 if x is None else x[0] for x in (record, *(second or SecondOrderRecords()))
        ]
        for n in range(4):
            stage, now = etdrk4.combine(rows[n], self._weights, summands), 3 - n if adjoint else n
            flow, *kept = (stages[now] for stages in grids)
            if adjoint:
                assert flow is not None
                summands.append(self.adjoint(stage, flow, on_base_flow, SecondOrderRecords(*kept)))
                if source is not None:
                    source[0, etdrk4.LEVELS[now]] += stage[:, :, :, forced]
                continue
            rate, values = self.tendency(stage, flow if second else None)
            summands.append(rate)
            test_record, on_record = kept
            if test_record is not None and on_record is not None:
                sums.evaluate(self._adjoint, *map(Stack, (on_record, values, test_record)))
            elif flow is not None and not second:
                flow.copy_(values)
            if source is not None:
                rate[:, :, :, forced] += source[0, etdrk4.LEVELS[now]]
        return etdrk4.combine(rows[4], self._weights, summands), summands
