"""The work that is done slab by slab: the Fourier transforms, and the products between them.

Along x, the rows at y and at -y are the real and imaginary part of one complex line. All fields of
one line go to the grid and back while they are in cache. In three dimensions the transforms along
z come before and after that, and pass through one of `Work.planes`.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import Any

from torchmix.model.terms.base import Quantity, Values
from torchmix.schemes.spectral import weak_form
from torchmix.schemes.spectral.kernels import fft
from torchmix.schemes.spectral.kernels.arrays import Context
from torchmix.schemes.spectral.kernels.vector import Array, Complex, Index, Total, loop, when
from torchmix.support.symbols import ZERO, named

Halves = Callable[[int, Index | int], Array]  # from a half and a mode to its place


def _spread(line: Array, halves: Halves, modes: Index, points: Index) -> None:
    """From the spectra of a real field's even and odd parts to that of upper + i lower."""
    even, odd = halves(0, 0)[0].get(), halves(1, 0)[0].get()
    line[0].put(Complex(even + odd, even - odd))
    for m in loop(1, modes):
        even, odd = halves(0, m).pair, halves(1, m).pair
        upper, lower = even + odd, (even - odd).times_i()
        line[m].pair, line[points - m].pair = upper + lower, (upper - lower).conjugate()
    for m in loop(modes, points - modes + 1):
        line[m].pair = ZERO


def _gather(halves: Halves, line: Array, modes: Index, points: Index) -> None:
    """Four times the inverse of `_spread`."""

    def gather(m: Index | int, mirror: Index | int) -> None:
        ahead, behind = line[m].pair, line[mirror].pair.conjugate()
        upper, lower = ahead + behind, (behind - ahead).times_i()
        halves(0, m).pair, halves(1, m).pair = upper + lower, upper - lower

    gather(0, 0)
    for m in loop(1, modes):
        gather(m, points - m)


def _read(fields: Array, names: Sequence[Quantity], *where: Index) -> dict[Quantity, Any]:
    return named((name, fields[(n, *where)].pair) for n, name in enumerate(names))


def _stream(fields: Array, names: Sequence[Quantity], values: Values) -> None:
    for n, name in enumerate(names):
        fields[n].stream(values[name])


class Lines:
    def __init__(self, context: Context, slab: Index, plane: Index) -> None:
        form, self.adjoint, self.tables, self.work, own, self.step = context
        work, self.slab, self.spanwise = self.work, slab, form.model.dimensions == 3
        self.fields, self.tests = form.flow.on_grid, form.test.on_grid
        self.there, self.back = (len(side.on_grid) for side in form.sides(self.adjoint))
        self.strengths = context.strengths(form.quadratic)
        self.lines, self.plane = own.lines.of_pairs(), work.planes.of_pairs()[plane]
        self.arrived, self.leaving = work.arrived.of_pairs(), work.leaving.of_pairs()

    def along_x(self, stage: Index, z: Index) -> None:
        def halves(field: Index) -> Halves:
            if self.spanwise:
                return lambda half, m: self.plane[field, half, m, z]
            return lambda half, m: self.arrived[0, self.slab, field, half, m]

        plan = self.tables.along
        sizes = _, points = self.tables.signs.shape[0], plan.roots.shape[0]
        stage, reads = 3 - stage if self.adjoint else stage, self.adjoint or self.step.second
        record = self.step.record.of_pairs()[stage, self.slab, z] if reads else None
        for field in loop(self.there):
            _spread(self.lines[field], halves(field), *sizes)
            fft.synthesise(self.lines[field], plan, record and record[points * field // self.there])
        if record and self.adjoint:
            self._adjoint_products(record, stage, z, points)
        else:
            self._products(record, stage, z, points)
        for field in loop(self.back):
            fft.analyse(self.lines[field], plan)
            _gather(halves(field), self.lines[field], *sizes)

    def _kept(self, array: Array, *point: Index) -> Iterator[Array]:
        """The fields at a (stage, z, x) of an array like the record, unless it is empty."""
        with when(array.shape[0] > 0):
            yield array.of_pairs()[point[0], self.slab, point[1], point[2]]

    def _write(self, names: Sequence[Quantity], values: Values, x: Index) -> None:
        for n, name in enumerate(names):
            self.lines[n, x].pair = values[name]

    def _products(self, about: Array | None, stage: Index, z: Index, points: Index) -> None:
        """The quadratic terms, or their tangent `about` a record."""
        fields, tests, strengths = self.fields, self.tests, self.strengths
        speed = self.work.base_flow.of_pairs()[self.slab].pair
        for x in loop(points):
            flow = _read(self.lines, fields, x)
            flow["u"] = flow["u"] + speed
            if about:
                values = weak_form.tangent(strengths, _read(about[x], fields), flow)
                strains, on_record = self.step.second
                for kept in self._kept(on_record, stage, z, x):
                    test = _read(strains.of_pairs()[stage, self.slab, z, x], tests)
                    _stream(kept, fields, weak_form.adjoint(strengths, flow, test))
            else:
                values = weak_form.forward(strengths, flow)
                for kept in self._kept(self.step.record, stage, z, x):
                    _stream(kept, fields, flow)
            self._write(tests, values, x)

    def _adjoint_products(self, record: Array, stage: Index, z: Index, points: Index) -> None:
        """The transpose of the quadratic terms about a `record`. That of u is also dJ/dU's."""
        on_base_flow, fields = self.work.on_base_flow.of_pairs()[self.slab, z], self.fields
        total = Total(on_base_flow.pair)
        for x in loop(points):
            test = _read(self.lines, self.tests, x)
            values = weak_form.adjoint(self.strengths, _read(record[x], fields), test)
            total.add(values["u"])
            self._write(fields, values, x)
            if self.step.second:
                for kept in self._kept(self.step.second[0], stage, z, x):
                    _stream(kept, self.tests, test)
                for kept in self._kept(self.step.second[1], stage, z, x):
                    more = _read(kept, fields)
                    total.add(more["u"])
                    self._write(fields, {name: values[name] + more[name] for name in fields}, x)
        on_base_flow.pair = total.sum

    def to_plane(self, kx: Index) -> None:
        plan, tables = self.tables.across, self.tables
        lines = list(product(range(self.there), range(2)))
        for z in loop(plan.roots.shape[0]):
            with when((process := tables.where[kx, z, 0]) < 0):
                for field, half in lines:
                    self.plane[field, half, kx, z].pair = ZERO
            with when(process > -1):
                for field, half in lines:
                    value = self.arrived[process, self.slab, field, half, tables.where[kx, z, 1]]
                    value = Complex(value[0].get(), value[1].get() * tables.signs[kx, z])
                    self.plane[field, half, kx, z].put(value)
        for n in loop(2 * self.there):
            fft.synthesise(self.plane[n // 2, n % 2, kx], plan)

    def from_plane(self, kx: Index) -> None:
        plan, tables = self.tables.across, self.tables
        for n in loop(2 * self.back):
            field, half = n // 2, n % 2
            fft.analyse(line := self.plane[field, half, kx], plan)
            for z in loop(plan.roots.shape[0]):
                with when((process := tables.owner[kx, z, 0]) > -1):
                    mode = tables.owner[kx, z, 1]
                    self.leaving[process, self.slab, field, half, mode].pair = line[z].pair
