"""The work that is done mode by mode: the transforms in y, and the Runge-Kutta stages.

One task takes a group of columns from the spectra of one stage's products, through their rates of
change, to the spectra of the next stage, while they are in cache.
"""

from collections.abc import Iterator
from itertools import accumulate
from typing import Any

from torchmix.schemes.spectral import etdrk4, fluxes
from torchmix.schemes.spectral.kernels import products
from torchmix.schemes.spectral.kernels.arrays import Scratch, Step, Tables, Work
from torchmix.schemes.spectral.kernels.vector import Array, Complex, Index, cases, loop, when
from torchmix.support.symbols import ZERO


def _pair(rows: Array, n: Index) -> list[Array]:
    return [rows[2 * n], rows[2 * n + 1]]


class Columns:
    def __init__(
        self, tables: Tables, work: Work, own: Scratch, step: Step, adjoint: bool, task: Any
    ) -> None:
        self.tables, self.work, self.own, self.step = tables, work, own, step
        self.member, self.first, stop, self.reach = task
        self.adjoint, self.count, self.fields = adjoint, stop - self.first, len(tables.values)
        self.there, self.back = fluxes.sides(adjoint)

    def advance(self, stage: Index) -> None:
        """Finish stage - 1, and begin `stage`. Stage 4 is the result."""
        with when(stage > 0):
            self._from_spectra()
            self._test()
        for parity in loop(2):
            for n in loop(self.count):
                self._update(stage, parity, n)
        with when(stage < 4):
            self._evaluate()
            self._to_spectra()

    def _each_spectrum(
        self, spectra: Array, side: fluxes.Side
    ) -> Iterator[tuple[fluxes.Wave, Any, Any, Any, Index]]:
        """For each vector of each column: its wave, spectra, lift, profiles, and their chunk."""
        spectra, lifts = spectra.of_pairs(), self.work.lifts.of_pairs()
        slabs = products.chunks(self.tables.rows)
        count = side.counts[self.fields - 2]
        for chunk in loop(slabs):
            slab = self.member * slabs + chunk
            for half in loop(2):
                for n in loop(self.count):
                    k, kx, kz, cos, sin = (self.tables.waves[self.first + n, i] for i in range(5))
                    ik, ikx, ikz = (Complex(ZERO, part) for part in (k, kx, kz))
                    yield (
                        fluxes.Wave(ik, ikx, ikz, cos, sin)
                        if self.fields == 3
                        else fluxes.Wave(ik, ik),
                        [spectra[slab, i, half, self.first + n] for i in range(count)],
                        lifts[slab, half, self.first + n],
                        [self.own.profiles[i, half, n] for i in range(sum(fluxes.TEST.orders))],
                        chunk,
                    )

    def _to_spectra(self) -> None:
        side = self.there
        for wave, cells, lift, profiles, chunk in self._each_spectrum(self.work.sent, side):
            given = [row.get(chunk) for row in profiles[: sum(side.orders[: self.fields])]]
            for cell, value in zip([lift, *cells], side.forward(wave, *given), strict=False):
                cell.put(value)

    def _from_spectra(self) -> None:
        side, buoyancy = self.back, self.work.buoyancy[0]
        for wave, cells, lift, profiles, chunk in self._each_spectrum(self.work.returned, side):
            given = [cell.get() for cell in cells]
            values = side.transpose(wave, lift.get() * buoyancy, *given)
            for row, value in zip(
                profiles[: sum(side.orders[: self.fields])], values, strict=False
            ):
                row.put(value, chunk)

    def _each_basis(
        self, side: fluxes.Side
    ) -> Iterator[tuple[int, Index, Array, list[Array], Any]]:
        """For each field and parity: its coefficients, its profiles, and how many functions."""
        for field, first in zip(range(self.fields), accumulate((0, *side.orders)), strict=False):
            for parity in loop(2):
                own, orders = self.own, range(side.orders[field])
                # A derivative has the other parity.
                profiles = [own.profiles[first + d, (parity + d) % 2] for d in orders]
                if field == 0:
                    yield field, parity, own.stream[parity], profiles, self.reach
                else:
                    yield field, parity, own.stage[field, parity], profiles, self.tables.functions

    def _in_pairs(self, out: Array, terms: list[tuple[Array, Array]], *sizes: Any) -> None:
        def operands(n: Index) -> Any:
            return _pair(out, n), [(_pair(rows, n), matrix) for rows, matrix in terms]

        products.multiply(operands, (self.count + 1) // 2, *sizes)

    def _evaluate(self) -> None:
        """From coefficients to profiles in y."""
        for field, parity, rows, profiles, functions in self._each_basis(self.there):
            for d, profile in enumerate(profiles):
                matrix = self.tables.values[field][d, parity]
                self._in_pairs(profile, [(rows, matrix)], functions, self.tables.rows)

    def _test(self) -> None:
        """From profiles to their integrals against each function."""
        for field, parity, rows, profiles, functions in self._each_basis(self.back):
            terms = [(p, self.tables.tests[field][d, parity]) for d, p in enumerate(profiles)]
            self._in_pairs(rows, terms, self.tables.rows, functions)

    def _update(self, stage: Index, parity: Index, n: Index) -> None:
        """One column's rate becomes a term, and the terms so far its next stage."""
        own = self.own
        stokes = self.tables.stokes[parity, self.tables.twins[self.first + n]]
        stream, velocity = own.stream[parity, n], own.stage[0, parity, n]
        with when(stage > 0):
            products.multiply_transposed(velocity, stream, stokes, self.reach)
        for number in cases(stage, range(5)):
            for field in range(self.fields):
                self._combine(number, field, parity, n)
        with when(stage < 4):
            terms = [([velocity], stokes)]
            products.multiply(lambda _: ([stream], terms), 1, self.tables.functions, self.reach)

    def _combine(self, stage: int, field: int, parity: Index, n: Index) -> None:
        """A row of `etdrk4.sums`. A source adds to the rates, so it gets the adjoint's stages."""
        work, step, mode = self.work, self.step, self.first + n
        row, place = self.own.stage[field, parity, n], work.forced[mode]
        twin = self.tables.twins[mode]
        states = [step.start, *(work.terms[j] for j in range(stage)), step.result]
        *terms, result = (state[field, parity, self.member, mode] for state in states)
        level = etdrk4.LEVELS[(3 - stage if self.adjoint else stage - 1) % 4]
        forced = step.source.shape[0] * (place + 1) > 0
        for chunk in loop(products.chunks(self.tables.functions)):
            free = self.tables.free[field].get(chunk)
            if stage:
                terms[-1].put(row.get(chunk) if self.adjoint else row.get(chunk) * free, chunk)
            if stage and not self.adjoint:
                with when(forced):
                    source = step.source[level, field, parity, self.member, place]
                    terms[-1].put(terms[-1].get(chunk) + source.get(chunk), chunk)
            total = ZERO
            for j, weight in etdrk4.sums(self.adjoint)[stage]:
                term = terms[j].get(chunk)
                if weight is not None:
                    term = term * work.weights[weight, field, parity, twin].get(chunk)
                total = total + term
            if stage < 4 and self.adjoint:
                with when(forced):
                    source = step.source[level, field, parity, self.member, place]
                    source.put(source.get(chunk) + total, chunk)
                total = total * free
            (result if stage == 4 else row).put(total, chunk)
