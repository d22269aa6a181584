"""The fused kernels' work on the grid: Fourier transforms, and the products between them.

It is done by *slab*: one vector's worth of rows in y, with their mirror images. Along x, the rows
at y and at -y are the real and imaginary part of one complex *line*. All fields of one line go to
the grid and back while they are in cache. In three dimensions the transforms along z come before
and after that, and pass through one of `Work.planes`.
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

Parities = Callable[[int, Index | int], Array]  # locates a spectrum's (parity, mode)


def _spread(line: Array, parities: Parities, modes: Index, points: Index) -> None:
    """Fill `line` with the spectrum of f(y) + i f(-y), from f's even and odd parts in y.

    One complex FFT then transforms both real rows. Wavenumbers beyond `modes` are set to zero.
    """
    even, odd = parities(0, 0)[0].get(), parities(1, 0)[0].get()
    line[0].put(Complex(even + odd, even - odd))
    for m in loop(1, modes):
        even, odd = parities(0, m).pair, parities(1, m).pair
        upper, lower = even + odd, (even - odd).times_i()
        line[m].pair, line[points - m].pair = upper + lower, (upper - lower).conjugate()
    for m in loop(modes, points - modes + 1):
        line[m].pair = ZERO


def _gather(parities: Parities, line: Array, modes: Index, points: Index) -> None:
    """Recover the spectra of f's even and odd parts in y from that of f(y) + i f(-y) in `line`.

    Four times each is stored in `parities`, for the first `modes` wavenumbers.
    """

    def gather(m: Index | int, mirror: Index | int) -> None:
        ahead, behind = line[m].pair, line[mirror].pair.conjugate()
        upper, lower = ahead + behind, (behind - ahead).times_i()
        parities(0, m).pair, parities(1, m).pair = upper + lower, upper - lower

    gather(0, 0)
    for m in loop(1, modes):
        gather(m, points - m)


def _read(fields: Array, names: Sequence[Quantity], *where: Index) -> dict[Quantity, Any]:
    """Emit loads of the stacked `fields` at the indices `where`; return the values by `names`."""
    return named((name, fields[(n, *where)].pair) for n, name in enumerate(names))


def _stream(fields: Array, names: Sequence[Quantity], values: Values) -> None:
    """Store the named `values` in `fields`, bypassing the cache."""
    for n, name in enumerate(names):
        fields[n].stream(values[name])


class Lines:
    """Emits the compiled code for the FFTs and the quadratic terms, on a few grid rows in y.

    Those rows, the `slab`, are one SIMD vector's worth and their mirror images in y = 0. `plane` is
    the index of the work array in `Work.planes` that it uses in 3D.
    """

    def __init__(self, context: Context, slab: Index, plane: Index) -> None:
        form, self.adjoint, self.tables, self.work, own, self.step = context
        work, self.slab, self.spanwise = self.work, slab, form.model.dimensions == 3
        self.fields, self.tests = form.flow.on_grid, form.test.on_grid
        self.to_grid, self.from_grid = (len(side.on_grid) for side in form.sides(self.adjoint))
        self.strengths = context.strengths(form.quadratic)
        self.lines, self.plane = own.lines.of_pairs(), work.planes.of_pairs()[plane]
        self.arrived, self.leaving = work.arrived.of_pairs(), work.leaving.of_pairs()

    def along_x(self, stage: Index, z: Index) -> None:
        """Emit the FFTs along x to the grid, the quadratic terms there, and the FFTs back.

        They are for one Runge-Kutta `stage`, at the spanwise grid index `z`.
        """

        def parities(field: Index) -> Parities:
            if self.spanwise:
                return lambda parity, m: self.plane[field, parity, m, z]
            return lambda parity, m: self.arrived[0, self.slab, field, parity, m]

        plan = self.tables.along
        sizes = _, points = self.tables.signs.shape[0], plan.roots.shape[0]
        stage, reads = 3 - stage if self.adjoint else stage, self.adjoint or self.step.second
        record = self.step.record.of_pairs()[stage, self.slab, z] if reads else None
        for field in loop(self.to_grid):
            _spread(self.lines[field], parities(field), *sizes)
            fft.synthesise(
                self.lines[field], plan, record and record[points * field // self.to_grid]
            )
        if record and self.adjoint:
            self._adjoint_products(record, stage, z, points)
        else:
            self._products(record, stage, z, points)
        for field in loop(self.from_grid):
            fft.analyse(self.lines[field], plan)
            _gather(parities(field), self.lines[field], *sizes)

    def _kept(self, array: Array, *point: Index) -> Iterator[Array]:
        """Emit a branch that runs only if `array`, a store of fields on the grid, is not empty.

        Within it, this yields the location of the fields at the `point` (stage, z, x).
        """
        with when(array.shape[0] > 0):
            yield array.of_pairs()[point[0], self.slab, point[1], point[2]]

    def _write(self, names: Sequence[Quantity], values: Values, x: Index) -> None:
        for n, name in enumerate(names):
            self.lines[n, x].pair = values[name]

    def _products(self, about: Array | None, stage: Index, z: Index, points: Index) -> None:
        """Emit the quadratic terms at each grid point along x, in place of the flow's fields.

        The flow is stored for the adjoint, if that is wanted. Given `about`, another flow's stored
        values at these points, the terms are linearised about that flow instead.
        """
        fields, tests, strengths = self.fields, self.tests, self.strengths
        speed = self.work.base_flow.of_pairs()[self.slab].pair
        for x in loop(points):
            flow = _read(self.lines, fields, x)
            flow["u"] = flow["u"] + speed
            if about:
                values = weak_form.tangent(strengths, _read(about[x], fields), flow)
                test_record, on_record = self.step.second
                for kept in self._kept(on_record, stage, z, x):
                    test = _read(test_record.of_pairs()[stage, self.slab, z, x], tests)
                    _stream(kept, fields, weak_form.adjoint(strengths, flow, test))
            else:
                values = weak_form.forward(strengths, flow)
                for kept in self._kept(self.step.record, stage, z, x):
                    _stream(kept, fields, flow)
            self._write(tests, values, x)

    def _adjoint_products(self, record: Array, stage: Index, z: Index, points: Index) -> None:
        """Emit the adjoint of the quadratic terms at each grid point along x, in place.

        They are linearised about the stored flow `record`. The result for u is also summed along x,
        for the gradient in the base flow.
        """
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
        """Emit the FFTs along z, from Fourier modes to grid points, at streamwise index `kx`."""
        plan, tables = self.tables.across, self.tables
        lines = list(product(range(self.to_grid), range(2)))
        for z in loop(plan.roots.shape[0]):
            with when((process := tables.where[kx, z, 0]) < 0):
                for field, parity in lines:
                    self.plane[field, parity, kx, z].pair = ZERO
            with when(process > -1):
                for field, parity in lines:
                    value = self.arrived[process, self.slab, field, parity, tables.where[kx, z, 1]]
                    value = Complex(value[0].get(), value[1].get() * tables.signs[kx, z])
                    self.plane[field, parity, kx, z].put(value)
        for n in loop(2 * self.to_grid):
            fft.synthesise(self.plane[n // 2, n % 2, kx], plan)

    def from_plane(self, kx: Index) -> None:
        """Emit the FFTs of the quadratic terms along z, to Fourier modes, at streamwise index `kx`.

        Only the modes that survive dealiasing are stored.
        """
        plan, tables = self.tables.across, self.tables
        for n in loop(2 * self.from_grid):
            field, parity = n // 2, n % 2
            fft.analyse(line := self.plane[field, parity, kx], plan)
            for z in loop(plan.roots.shape[0]):
                with when((process := tables.owner[kx, z, 0]) > -1):
                    mode = tables.owner[kx, z, 1]
                    self.leaving[process, self.slab, field, parity, mode].pair = line[z].pair
