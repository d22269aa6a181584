"""The work that is done slab by slab: the Fourier transforms, and the products between them.

Along x, the rows at y and at -y are the real and imaginary part of one complex line. All fields of
one line go to the grid and back while they are in cache. In three dimensions the transforms along
z come before and after that, and pass through `Work.plane`.
"""

from torchmix.schemes.spectral import fluxes
from torchmix.schemes.spectral.kernels import fft
from torchmix.schemes.spectral.kernels.arrays import Scratch, Step, Tables, Work
from torchmix.schemes.spectral.kernels.vector import Array, Complex, Index, Total, loop, when
from torchmix.support.symbols import ZERO


def _spread(line: Array, halves: Array, points: Index) -> None:
    """From the spectra of a real field's even and odd parts to that of upper + i lower."""
    modes = halves.shape[1]
    even, odd = halves[0, 0, 0].get(), halves[1, 0, 0].get()
    line[0].put(Complex(even + odd, even - odd))
    for m in loop(1, modes):
        even, odd = halves[0, m].pair, halves[1, m].pair
        upper, lower = even + odd, (even - odd).times_i()
        line[m].pair, line[points - m].pair = upper + lower, (upper - lower).conjugate()
    for m in loop(modes, points - modes + 1):
        line[m].pair = ZERO


def _gather(halves: Array, line: Array, points: Index) -> None:
    """Four times the inverse of `_spread`."""

    def gather(m: Index | int, mirror: Index | int) -> None:
        ahead, behind = line[m].pair, line[mirror].pair.conjugate()
        upper, lower = ahead + behind, (behind - ahead).times_i()
        halves[0, m].pair, halves[1, m].pair = upper + lower, upper - lower

    gather(0, 0)
    for m in loop(1, halves.shape[1]):
        gather(m, points - m)


class Lines:
    def __init__(
        self, tables: Tables, work: Work, own: Scratch, step: Step, adjoint: bool, slab: Index
    ) -> None:
        self.tables, self.work, self.step, self.adjoint = tables, work, step, adjoint
        self.slab, self.spanwise = slab, len(tables.values) - 2
        self.there, self.back = (side.counts[self.spanwise] for side in fluxes.sides(adjoint))
        self.lines, self.plane = own.lines.of_pairs(), work.plane.of_pairs()
        self.arrived, self.leaving = work.arrived.of_pairs(), work.leaving.of_pairs()

    def along_x(self, stage: Index, z: Index) -> None:
        spectra, plan = (
            self.plane[z] if self.spanwise else self.arrived[0, self.slab],
            self.tables.along,
        )
        points = plan.roots.shape[0]
        record = self.step.record.of_pairs()[3 - stage, self.slab, z] if self.adjoint else None
        for field in loop(self.there):
            _spread(self.lines[field], spectra[field], points)
            fft.synthesise(self.lines[field], plan, record and record[points * field // self.there])
        if record:
            self._on_fluxes(record, z, points)
        else:
            self._fluxes(stage, z, points)
        for field in loop(self.back):
            fft.analyse(self.lines[field], plan)
            _gather(spectra[field], self.lines[field], points)

    def _fluxes(self, stage: Index, z: Index, points: Index) -> None:
        speed = self.work.base_flow.of_pairs()[self.slab].pair
        for x in loop(points):
            flow = [self.lines[field, x].pair for field in range(self.there)]
            flow[0] += speed
            with when(self.step.record.shape[0] > 0):
                for field, value in enumerate(flow):
                    self.step.record.of_pairs()[stage, self.slab, z, x, field].stream(value)
            for field, value in enumerate(fluxes.fluxes(*flow)[: self.back]):
                self.lines[field, x].pair = value

    def _on_fluxes(self, record: Array, z: Index, points: Index) -> None:
        on_base_flow = self.work.on_base_flow.of_pairs()[self.slab, z]
        total = Total(on_base_flow.pair)
        for x in loop(points):
            flow = tuple(record[x, field].pair for field in range(self.back))
            strains = tuple(self.lines[field, x].pair for field in range(self.there))
            values = fluxes.on_fluxes(flow, strains)
            total.add(values[0])
            for field, value in enumerate(values[: self.back]):
                self.lines[field, x].pair = value
        on_base_flow.pair = total.sum

    def to_plane(self, kx: Index) -> None:
        line, plan, tables = self.lines[0], self.tables.across, self.tables
        for n in loop(2 * self.there):
            field, half = n // 2, n % 2
            for z in loop(plan.roots.shape[0]):
                line[z].pair = ZERO
                with when((process := tables.where[kx, z, 0]) > -1):
                    value = self.arrived[process, self.slab, field, half, tables.where[kx, z, 1]]
                    line[z].put(Complex(value[0].get(), value[1].get() * tables.signs[kx, z]))
            fft.synthesise(line, plan)
            for z in loop(plan.roots.shape[0]):
                self.plane[z, field, half, kx].pair = line[z].pair

    def from_plane(self, kx: Index) -> None:
        line, plan, tables = self.lines[0], self.tables.across, self.tables
        for n in loop(2 * self.back):
            field, half = n // 2, n % 2
            for z in loop(plan.roots.shape[0]):
                line[z].pair = self.plane[z, field, half, kx].pair
            fft.analyse(line, plan)
            for z in loop(plan.roots.shape[0]):
                with when((process := tables.owner[kx, z, 0]) > -1):
                    mode = tables.owner[kx, z, 1]
                    self.leaving[process, self.slab, field, half, mode].pair = line[z].pair
