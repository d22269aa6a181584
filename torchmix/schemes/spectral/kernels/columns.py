"""The fused kernels' work on each Fourier mode: transforms in y, and the Runge-Kutta stages.

A *column* is one mode of one member of the batch. One work item takes a group of columns from the
spectra of one stage's products, through their rates of change, to the spectra of the next stage,
while they are in cache. A *profile* is an unknown, or one of its y-derivatives, at the nodes.
"""

from collections.abc import Iterator
from typing import Any

from torchmix.schemes.spectral import etdrk4, weak_form
from torchmix.schemes.spectral.kernels import products
from torchmix.schemes.spectral.kernels.arrays import Context
from torchmix.schemes.spectral.kernels.vector import Array, Complex, Index, cases, loop, when
from torchmix.schemes.spectral.weak_form import Side, Wave
from torchmix.support.symbols import ZERO, named


def _pair(rows: Array, n: Index) -> list[Array]:
    """Entries 2n and 2n + 1 of `rows`: two Fourier modes that share one matrix product."""
    return [rows[2 * n], rows[2 * n + 1]]


class Columns:
    """Emits the compiled code that advances a group of Fourier modes by a Runge-Kutta stage.

    `task` is (member of the batch, first mode, end mode, number of streamfunctions in use).
    """

    def __init__(self, context: Context, task: Any) -> None:
        self.form, self.adjoint, self.tables, self.work, self.own, self.step = context
        self.member, self.first, stop, self.reach = task
        self.count, (self.to_grid, self.from_grid) = (
            stop - self.first,
            self.form.sides(self.adjoint),
        )
        self.strengths = context.strengths(self.form.linear)

    def advance(self, stage: Index) -> None:
        """Emit the code that forms Runge-Kutta `stage` (0 to 4) for a group of Fourier modes.

        It projects the previous stage's terms on the basis, sums the new stage, and evaluates that
        at the nodes in y for the FFTs. Stage 4 is the result of the time step, and is not
        evaluated.
        """
        with when(stage > 0):
            self._from_spectra()
            self._test()
        for parity in loop(2):
            for n in loop(self.count):
                self._update(stage, parity, n)
        with when(stage < 4):
            self._evaluate()
            self._to_spectra()

    def _wave(self, mode: Index) -> Wave:
        k, kx, kz, cos, sin = (self.tables.waves[mode, i] for i in range(5))
        ik, ikx, ikz = (Complex(ZERO, part) for part in (k, kx, kz))
        return Wave(ik, ikx, ikz, cos, sin) if self.form.model.dimensions == 3 else Wave(ik, ik)

    def _each_spectrum(
        self, spectra: Array, side: Side
    ) -> Iterator[tuple[Wave, list[Array], list[Array], dict[Any, Array], Index]]:
        """Emit a loop over a group's Fourier modes, both parities in y, and SIMD vectors of rows.

        It yields the wavevector; the locations of the `spectra`, of the linear terms' quantities
        and of the unknowns' values and y-derivatives; and the index of the vector along y.
        """
        spectra, direct = spectra.of_pairs(), self.work.direct.of_pairs()
        slabs = products.chunks(self.tables.rows)
        for chunk in loop(slabs):
            slab = self.member * slabs + chunk
            for parity in loop(2):
                for n in loop(self.count):
                    mode = self.first + n
                    yield (
                        self._wave(mode),
                        [spectra[slab, i, parity, mode] for i in range(len(side.on_grid))],
                        [direct[slab, i, parity, mode] for i in range(len(self.to_grid.direct))],
                        {p: self.own.profiles[i, parity, n] for i, p in enumerate(side.profiles)},
                        chunk,
                    )

    def _to_spectra(self) -> None:
        """Form the Fourier coefficients that the model's terms read, such as those of u and v.

        They are combinations of the unknowns (such as the streamfunction) and their y-derivatives.
        """
        side = self.to_grid
        for wave, cells, direct, profiles, chunk in self._each_spectrum(self.work.sent, side):
            given = named((profile, row.get(chunk)) for profile, row in profiles.items())
            values = weak_form.evaluate(wave, side.direct + side.on_grid, given)
            for cell, value in zip(direct + cells, values, strict=True):
                cell.put(value)

    def _from_spectra(self) -> None:
        """Sum the quadratic and linear terms at the nodes in y, ready for the Galerkin projection.

        The results are the factors that multiply each unknown's basis functions, and their
        y-derivatives, in the weak form.
        """
        side = self.from_grid
        for wave, cells, direct, profiles, chunk in self._each_spectrum(self.work.returned, side):
            read = named(zip(self.to_grid.direct, (cell.get() for cell in direct), strict=True))
            linear = weak_form.linear(self.strengths, self.adjoint, read)
            quadratic = zip(side.on_grid, (cell.get() for cell in cells), strict=True)
            factors = weak_form.transpose(wave, [*linear.items(), *quadratic])
            for profile, row in profiles.items():
                row.put(factors[profile], chunk)

    def _each_basis(self, side: Side) -> Iterator[tuple[int, Index, Array, list[Array], Any]]:
        """Emit a loop over the unknowns and their even and odd parts, for the transforms in y.

        It yields the indices of the unknown and the parity, the array of coefficients, the arrays
        of values and y-derivatives at the nodes, and the number of basis functions.
        """
        for field, (unknown, orders) in enumerate(side.orders.items()):
            own, first = self.own, side.profiles.index((unknown, 0))
            for parity in loop(2):
                # A derivative has the other parity.
                profiles = [own.profiles[first + d, (parity + d) % 2] for d in range(orders)]
                if unknown == "psi":
                    yield field, parity, own.stream[parity], profiles, self.reach
                else:
                    yield field, parity, own.stage[field, parity], profiles, self.tables.functions

    def _in_pairs(self, out: Array, matmuls: list[tuple[Array, Array]], *sizes: Any) -> None:
        """Set `out` to the sum of rows @ matrix over `matmuls`, for two modes at a time."""

        def operands(n: Index) -> Any:
            return _pair(out, n), [(_pair(rows, n), matrix) for rows, matrix in matmuls]

        products.multiply(operands, (self.count + 1) // 2, *sizes)

    def _evaluate(self) -> None:
        """Sum the basis functions, to get each unknown and its y-derivatives at the nodes."""
        for field, parity, rows, profiles, functions in self._each_basis(self.to_grid):
            for d, profile in enumerate(profiles):
                matrix = self.tables.values[field][d, parity]
                self._in_pairs(profile, [(rows, matrix)], functions, self.tables.rows)

    def _test(self) -> None:
        """Project the equations' terms on the basis functions in y, by Galerkin quadrature."""
        for field, parity, rows, profiles, functions in self._each_basis(self.from_grid):
            matmuls = [(p, self.tables.tests[field][d, parity]) for d, p in enumerate(profiles)]
            self._in_pairs(rows, matmuls, self.tables.rows, functions)

    def _update(self, stage: Index, parity: Index, n: Index) -> None:
        """Store one Fourier mode's latest tendency, and form its Runge-Kutta `stage`.

        The mode is the `n`-th of the group. The streamfunction is converted from the basis that all
        modes share to this mode's Stokes eigenfunctions, and back.
        """
        own = self.own
        stokes = self.tables.stokes[parity, self.tables.same_k[self.first + n]]
        stream, velocity = own.stream[parity, n], own.stage[0, parity, n]
        with when(stage > 0):
            products.multiply_transposed(velocity, stream, stokes, self.reach)
        for number in cases(stage, range(5)):
            for field in range(len(self.form.unknowns)):
                self._combine(number, field, parity, n)
        with when(stage < 4):
            matmuls = [([velocity], stokes)]
            products.multiply(lambda _: ([stream], matmuls), 1, self.tables.functions, self.reach)

    def _combine(self, stage: int, field: int, parity: Index, n: Index) -> None:
        """Form one field's Runge-Kutta `stage` in one Fourier mode, from its start and tendencies.

        Forwards, the forcing is added to the latest tendency. In the adjoint, the stage is added to
        the gradient in the forcing.
        """
        work, step, mode = self.work, self.step, self.first + n
        row, place = self.own.stage[field, parity, n], work.forced[mode]
        same_k = self.tables.same_k[mode]
        states = [step.start, *(work.summands[j] for j in range(stage)), step.result]
        *summands, result = (state[field, parity, self.member, mode] for state in states)
        level = etdrk4.LEVELS[(3 - stage if self.adjoint else stage - 1) % 4]
        forced = step.source.shape[0] * (place + 1) > 0
        for chunk in loop(products.chunks(self.tables.functions)):
            free = self.tables.free[field].get(chunk)
            if stage:
                summands[-1].put(row.get(chunk) if self.adjoint else row.get(chunk) * free, chunk)
            if stage and not self.adjoint:
                with when(forced):
                    source = step.source[level, field, parity, self.member, place]
                    summands[-1].put(summands[-1].get(chunk) + source.get(chunk), chunk)
            total = ZERO
            for j, weight in etdrk4.stage_rows(self.adjoint)[stage]:
                summand = summands[j].get(chunk)
                if weight is not None:
                    summand = summand * work.weights[weight, field, parity, same_k].get(chunk)
                total = total + summand
            if stage < 4 and self.adjoint:
                with when(forced):
                    source = step.source[level, field, parity, self.member, place]
                    source.put(source.get(chunk) + total, chunk)
                total = total * free
            (result if stage == 4 else row).put(total, chunk)
