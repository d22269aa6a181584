"""The work that is done slab by slab: the Fourier transforms, and the products between them.

Along x, the rows at y and at -y are the real and imaginary part of one complex line. All fields of
one line go to the grid and back while they are in cache. In three dimensions the transforms along
z come before and after that, and pass through one of `Work.planes`.
"""

from collections.abc import Callable, Iterator
from itertools import product

from torchmix.schemes.spectral import fluxes
from torchmix.schemes.spectral.kernels import fft
from torchmix.schemes.spectral.kernels.arrays import Scratch, Step, Tables, Work
from torchmix.schemes.spectral.kernels.vector import Array, Complex, Index, Total, loop, when
from torchmix.support.symbols import ZERO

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


def _read(fields: Array, count: int, *where: Index) -> fluxes.Values:
    return tuple(fields[(field, *where)].pair for field in range(count))


def _stream(fields: Array, values: fluxes.Values) -> None:
    for field, value in enumerate(values):
        fields[field].stream(value)


class Lines:
    def __init__(
        self,
        tables: Tables,
        work: Work,
        own: Scratch,
        step: Step,
        adjoint: bool,
        slab: Index,
        plane: Index,
    ) -> None:
        self.tables, self.work, self.step, self.adjoint = tables, work, step, adjoint
        self.slab, self.spanwise = slab, len(tables.values) - 2
        self.there, self.back = (side.counts[self.spanwise] for side in fluxes.sides(adjoint))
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
            self._on_fluxes(record, stage, z, points)
        else:
            self._fluxes(record, stage, z, points)
        for field in loop(self.back):
            fft.analyse(self.lines[field], plan)
            _gather(halves(field), self.lines[field], *sizes)

    def _kept(self, array: Array, *point: Index) -> Iterator[Array]:
        """The fields at a (stage, z, x) of an array like the record, unless it is empty."""
        with when(array.shape[0] > 0):
            yield array.of_pairs()[point[0], self.slab, point[1], point[2]]

    def _fluxes(self, about: Array | None, stage: Index, z: Index, points: Index) -> None:
        """The fluxes, or their tangent `about` a record."""
        speed = self.work.base_flow.of_pairs()[self.slab].pair
        for x in loop(points):
            first, *others = _read(self.lines, self.there, x)
            flow = first + speed, *others
            if about:
                values = fluxes.tangent_fluxes(_read(about[x], self.there), flow)
                strains, on_record = self.step.second
                for kept in self._kept(on_record, stage, z, x):
                    given = _read(strains.of_pairs()[stage, self.slab, z, x], self.back)
                    _stream(kept, fluxes.on_fluxes(flow, given)[: self.there])
            else:
                values = fluxes.fluxes(*flow)
                for kept in self._kept(self.step.record, stage, z, x):
                    _stream(kept, flow)
            for field, value in enumerate(values[: self.back]):
                self.lines[field, x].pair = value

    def _on_fluxes(self, record: Array, stage: Index, z: Index, points: Index) -> None:
        on_base_flow = self.work.on_base_flow.of_pairs()[self.slab, z]
        total = Total(on_base_flow.pair)
        for x in loop(points):
            strains = _read(self.lines, self.there, x)
            values = fluxes.on_fluxes(_read(record[x], self.back), strains)[: self.back]
            total.add(values[0])
            for field, value in enumerate(values):
                self.lines[field, x].pair = value
            if self.step.second:
                for kept in self._kept(self.step.second[0], stage, z, x):
                    _stream(kept, strains)
                for kept in self._kept(self.step.second[1], stage, z, x):
                    total.add(kept[0].pair)
                    for field, value in enumerate(values):
                        self.lines[field, x].pair = value + kept[field].pair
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
