"""The Fourier modes of a real field that is periodic along x, and perhaps along z."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmix.processes import exchange, team
from torchmix.support.isolation import constants

# 2^32 over the plastic number, and over its square: they spread modes evenly among processes.
_SPREAD = 3242174889, 2447445413


def dealiased_points(modes: int) -> int:
    """The smallest fast FFT length on which a product of fields with `modes` modes is unaliased.

    This is the 3/2 rule: at least 3 * modes - 2 points, where `modes` counts the mean.
    """
    least = 3 * modes - 2
    return min(
        base * 2 ** max(1, math.ceil(math.log2(least / base))) for base in (1, 3, 5, 9, 15, 25)
    )


def fast_length(modes: int) -> int:
    """The smallest unaliased FFT length for `modes` modes that the fused kernels can transform.

    It is at least 3 * modes - 2, and has no prime factors but 2, 3 and at most one 5.
    """
    odd = (five * 3**n for five in (1, 5) for n in range(9))
    return min(n << (-((2 - 3 * modes) // n) - 1).bit_length() for n in odd)


@dataclass(frozen=True)
class Lattice:
    """The Fourier modes exp(i kx x + i kz z) of a real field, and transforms to and from them.

    The first mode is the mean. Each other one stands for its conjugate too, so kx >= 0, and kz > 0
    where kx = 0. A *spectrum* has the shape (..., y, mode). *Samples* have the axes (z, y, x), or
    (y, x) in two dimensions. The *cell* is one period of the field, and may repeat several times
    along the channel. Pairs of numbers are for (x, z).

    Attributes:
        lengths: the length and span of the whole channel. The span is None in two dimensions.
        counts: the modes have 0 to count - 1 wavelengths in the cell.
        repeats: how many cells fill the channel.
        share: (rank, number of processes). Under torchrun a process has some of the modes of a
            spectrum, and some of the rows in y of samples. Every process has a first mode, which
            stays zero on all but rank 0.
    """

    lengths: tuple[float, float | None]
    counts: tuple[int, int]
    repeats: tuple[int, int] = (1, 1)
    share: tuple[int, int] = (0, 1)

    @classmethod
    def of(cls, samples: Any, lengths: Any, repeats: tuple[int, int] = (1, 1)) -> "Lattice":
        """The lattice that `samples` (..., [z], y, x) resolve, without Nyquist modes."""
        across = samples.shape[-3] if lengths[1] else 1
        return cls(lengths, ((samples.shape[-1] + 1) // 2, (across + 1) // 2), repeats)

    @property
    def spanwise(self) -> bool:
        """Whether the fields are three-dimensional, with modes along z."""
        return self.lengths[1] is not None

    @property
    def has_mean(self) -> bool:
        """Whether this process holds the mean mode, kx = kz = 0, as only rank 0 does.

        On the other processes, the first mode is a placeholder that stays zero.
        """
        return self.share[0] == 0

    @property
    def size(self) -> int:
        """The number of modes that this process holds: the length of a spectrum's last axis."""
        if self.share[1] > 1:
            return len(self.waves[0])
        return self.counts[0] * (2 * self.counts[1] - 1) - self.counts[1] + 1

    @cached_property
    def unshared(self) -> "Lattice":
        """The lattice with all the modes, as one process would hold it."""
        return replace(self, share=(0, 1))

    def shared_as(self, other: "Lattice") -> "Lattice":
        """A copy of the lattice whose modes are divided among processes like those of `other`."""
        return replace(self, share=other.share)

    @cached_property
    def homes(self) -> tuple[Any, Any]:
        """For every Fourier mode, the rank of the process that holds it, and its index there.

        The rank depends on the wavevector alone, and not on the sign of kz. So a control can be
        reflected, or moved to another grid, without communication.
        """
        m, n = self.unshared.waves
        ranks = (m * _SPREAD[0] + abs(n) * _SPREAD[1]) % 2**32 * self.share[1] // 2**32
        places = np.zeros_like(ranks)
        for rank in range(self.share[1]):
            places[ranks == rank] = np.arange((ranks == rank).sum()) + (rank > 0)
        return ranks, places

    @cached_property
    def most_modes(self) -> int:
        """The largest number of modes that any one process holds."""
        return int(self.homes[1].max()) + 1

    @property
    def whole(self) -> "Lattice":
        """A lattice of the same resolution whose period is the whole channel.

        Its modes are not divided among processes.
        """
        (along, across), (m, n) = self.counts, self.repeats
        return Lattice(self.lengths, (along * m, across * n))

    @cached_property
    def waves(self) -> tuple[Any, Any]:
        """Two integer arrays: each mode's number of wavelengths in the channel, along x and z."""
        if self.share[1] > 1:
            mine = self.homes[0] == self.share[0]
            mine[0] = True
            return self.unshared.waves[0][mine], self.unshared.waves[1][mine]
        along, across = self.counts
        m, n = np.meshgrid(np.arange(along), np.r_[:across, 1 - across : 0], indexing="ij")
        kept = (m > 0) | (n >= 0)
        return m[kept] * self.repeats[0], n[kept] * self.repeats[1]

    @property
    def kx(self) -> Tensor:
        """The streamwise wavenumber of each mode."""
        return torch.from_numpy(self.waves[0] * (2 * math.pi / self.lengths[0]))

    @property
    def kz(self) -> Tensor:
        """The spanwise wavenumber of each mode; zero in two dimensions."""
        return torch.from_numpy(self.waves[1] * (2 * math.pi / (self.lengths[1] or 1)))

    @property
    def k(self) -> Tensor:
        """The magnitude of each mode's wavevector (kx, kz)."""
        return torch.hypot(self.kx, self.kz)

    @property
    def direction(self) -> tuple[Tensor, Tensor]:
        """The cosine and sine of the angle from x to each wavevector; the mean points along x."""
        k = self.k
        return torch.where(k > 0, self.kx / k, 1), torch.where(k > 0, self.kz / k, 0)

    def within(self, k: float) -> Any:
        """The indices of the modes whose wavevector has a magnitude of at most `k`."""
        along, across = (
            w * 2 * math.pi / (n or 1) for w, n in zip(self.waves, self.lengths, strict=True)
        )
        return np.flatnonzero(np.hypot(along, across) <= k)

    def find(self, m: Any, n: Any) -> tuple[Any, Any]:
        """Look up the modes with `m` wavelengths in the channel along x, and `n` along z.

        Returns their indices, and for each a sign: 1 if the mode is stored, -1 if its conjugate is,
        and 0 if this process has neither.
        """
        sign = np.where((m < 0) | ((m == 0) & (n < 0)), -1, 1)
        (m, off_m), (n, off_n) = map(np.divmod, (sign * m, sign * n), self.repeats)
        along, across = self.counts
        held = (off_m == 0) & (off_n == 0) & (m < along) & (abs(n) < across)
        width = 2 * across - 1
        places = (m * width + n % width - (m > 0) * (across - 1)) * held
        if self.share[1] > 1:
            held &= self.homes[0][places] == self.share[0]
            places = self.homes[1][places] * held
        return places, sign * held

    def plane(self, points: int) -> tuple[Any, Any]:
        """Locate in a spectrum each entry of the (kz, kx) array that a 2D real FFT works on.

        The FFT has `points` along z. Returns indices and signs, both (points, counts[0]). A sign is
        1 if the mode is stored, -1 if its conjugate is, and 0 if this process has neither.
        """
        n = np.fft.fftfreq(points, 1 / points).round().astype(int)[:, None]
        return self.find(np.arange(self.counts[0]) * self.repeats[0], n * self.repeats[1])

    def take(self, spectrum: Tensor, source: "Lattice") -> Tensor:
        """Move a spectrum from the lattice `source` to this one, with zeros for missing modes.

        If `source` is divided among processes and this lattice is not, the modes are gathered from
        all of them, so all must call this together.
        """
        if source == self:
            return spectrum
        places, signs = source.find(*self.waves)
        signs[0] *= self.has_mean
        picked = _picked(spectrum, places, signs)
        return team.total(picked) if source.share[1] > self.share[1] else picked

    def total(self, part: Tensor) -> Tensor:
        """Add up `part`, a sum over this process's modes, over all processes that share them."""
        return team.total(part) if self.share[1] > 1 else part

    def mean_square(self, spectra: Tensor, weights: Tensor) -> float:
        """The volume mean square of fields, from `spectra` (..., y, mode), summed over the fields.

        `weights` are quadrature weights in y that add up to 1.
        """
        power = spectra.abs().square() * weights[:, None]
        return float(self.total(2 * power.sum() - power[..., 0].sum()))

    def largest(self, planes: Tensor) -> float:
        """The maximum absolute value of a field over all processes, given this one's `planes`."""
        own = float(planes.abs().max()) if planes.numel() else 0.0
        return max(team.all_gather(own)) if self.share[1] > 1 else own

    def mirrored(self, spectrum: Tensor) -> Tensor:
        """The spectrum of a scalar field after the reflection z -> -z."""
        return _picked(spectrum, *self.find(self.waves[0], -self.waves[1]))

    def points(self, per_mode: float, least: int = 1) -> tuple[int, int]:
        """The numbers of grid points along (x, z) that give `per_mode` points for each mode.

        Each is at least `least`, except that in two dimensions z has one point.
        """
        along, across = (max(least, math.ceil(per_mode * count)) for count in self.counts)
        return along, across if self.spanwise else 1

    def axes(self, points: tuple[int, int]) -> tuple[Tensor, Tensor]:
        """The x and z coordinates of a uniform grid over the cell, with so many `points`."""
        x, z = (
            torch.arange(count, dtype=torch.float64) * ((length or 0) / repeats / count)
            for count, length, repeats in zip(points, self.lengths, self.repeats, strict=True)
        )
        return x, z

    @cached_property
    def dealiased(self) -> tuple[int, int]:
        """The numbers of grid points along (x, z) on which products of two fields do not alias."""
        along, across = map(dealiased_points, self.counts)
        return along, across if self.spanwise else 1

    def padded_size(self, points: tuple[int, int]) -> int:
        """The number of modes to zero-pad a spectrum to, so that its inverse FFT needs no copy.

        The FFT is onto `points` along (x, z). The result exceeds `size` only in two dimensions on
        one process, where the FFT would otherwise pad the spectrum itself.
        """
        return self.size if self.spanwise or self.share[1] > 1 else points[0] // 2 + 1

    def samples(self, spectrum: Tensor, points: tuple[int, int]) -> Tensor:
        """Transform a spectrum (..., y, mode) to values (..., [z], y, x) on a uniform grid.

        The grid covers the cell with `points` along (x, z), at least 2 * counts - 1 of each. Under
        torchrun the result has only this process's rows in y.
        """
        if self.share[1] > 1:
            return self.unshared.samples(self._to_rows(spectrum), points)
        if not self.spanwise:
            return torch.fft.irfft(spectrum, n=points[0], norm="forward")
        along, across = self.counts
        first, negative = spectrum[..., :across], points[1] + 1 - across  # kx = 0; where kz < 0
        rest = spectrum[..., across:].unflatten(-1, (along - 1, 2 * across - 1))
        plane = spectrum.new_zeros(*spectrum.shape[:-1], along, points[1])
        plane[..., 0, :across], plane[..., 0, negative:] = first, first[..., 1:].flip(-1).conj()
        plane[..., 1:, :across], plane[..., 1:, negative:] = rest[..., :across], rest[..., across:]
        lines = torch.fft.ifft(plane, norm="forward").mT
        return torch.fft.irfft(lines, n=points[0], norm="forward").movedim(-2, -3)

    def spectrum(self, samples: Tensor, rows: int = 0, norm: str = "forward") -> Tensor:
        """Transform values (..., [z], y, x) on a uniform grid to a spectrum (..., y, mode).

        Under torchrun `samples` has this process's rows in y, and `rows` is their total number.
        With `norm="backward"` the result is not divided by the number of points, which saves a
        pass.
        """
        if self.share[1] > 1:
            return self._to_modes(self.unshared.spectrum(samples, norm=norm), rows)
        along, across = self.counts
        if not self.spanwise:
            return torch.fft.rfft(samples, norm=norm)[..., :along]
        lines = torch.fft.rfft(samples.movedim(-3, -2), norm=norm)[..., :along]
        plane = torch.fft.fft(lines.mT, norm=norm)
        negative = plane.shape[-1] + 1 - across
        rest = torch.cat([plane[..., 1:, :across], plane[..., 1:, negative:]], -1)
        return torch.cat([plane[..., 0, :across], rest.flatten(-2)], -1)

    def columns(self, spectrum: Tensor, points: tuple[int, int]) -> Tensor:
        """Evaluate a spectrum on a uniform grid, as (..., y, point) with z and x flattened.

        Under torchrun a process gets every row in y, at its own share of the horizontal points.
        """
        return self._every_row(spectrum, points, lambda x: x.movedim(-3, -2).flatten(-2))

    def planes(self, spectrum: Tensor, points: tuple[int, int]) -> Tensor:
        """Evaluate a spectrum on a uniform grid, as (..., [z], y, x).

        Under torchrun a process gets every row in y, on its own share of the z planes.
        """
        values = self._every_row(spectrum, points, lambda x: x.movedim(-3, -1), -3)
        return values.movedim(-1, -3) if self.spanwise else values

    def _every_row(
        self, spectrum: Tensor, points: tuple[int, int], arrange: Any, y: int = -2
    ) -> Tensor:
        """Evaluate a spectrum on a uniform grid, so that each process gets every row in y.

        `arrange` reorders 3D samples to have y on the axis `y`. Their last axis is then the one
        that is divided among processes.
        """
        rows, (_, processes) = spectrum.shape[-2], self.share
        if processes == 1:
            values = self.samples(spectrum, points)
            return arrange(values) if self.spanwise else values
        if rows < processes:  # too few rows to divide, so each process transforms them all
            values = arrange(self.unshared.samples(self.unshared.take(spectrum, self), points))
            return values[..., exchange.own(values.shape[-1])]
        values = arrange(self.samples(spectrum, points)).movedim(y, 0)
        return exchange.to_columns(values, rows).movedim(0, y)

    def _to_rows(self, spectrum: Tensor) -> Tensor:
        """Redistribute a spectrum among processes, from a split by modes to one by rows in y.

        (..., all rows, own modes) becomes (..., own rows, all modes), differentiably.
        """
        pairs = torch.view_as_real(spectrum.resolve_conj()).movedim(-3, 0)
        pairs = exchange.swapped(
            pad(pairs, (0, 0, 0, self.most_modes - self.size)), len(pairs), True
        )
        rank, place = _homes_on(self, spectrum.device)
        return torch.view_as_complex(
            pairs.movedim((0, 1), (-3, -4))[..., rank, place, :].contiguous()
        )

    def _to_modes(self, spectrum: Tensor, rows: int) -> Tensor:
        """Redistribute a spectrum among processes, from a split by rows in y to one by modes.

        (..., own rows, all modes) becomes (..., all `rows`, own modes), differentiably.
        """
        slots = spectrum.new_zeros(*spectrum.shape[:-1], team.size(), self.most_modes)
        rank, place = _homes_on(self, spectrum.device)
        slots[..., rank, place] = spectrum
        pairs = exchange.swapped(torch.view_as_real(slots).movedim((-3, -4), (0, 1)), rows, False)
        return torch.view_as_complex(pairs.movedim(0, -3)[..., : self.size, :].contiguous())


@lru_cache(8)
def _homes_on(lattice: Lattice, device: torch.device) -> list[Tensor]:
    """For each Fourier mode, the rank that holds it and its index there, as tensors on `device`.

    The two tensors are cached, so that no time step copies from the host.
    """
    with constants():
        return [torch.from_numpy(part).to(device) for part in lattice.homes]


def _picked(spectrum: Tensor, places: Any, signs: Any) -> Tensor:
    """Select the Fourier modes at the indices `places` of a spectrum's last axis.

    Where `signs` is 1 the mode is taken as it is, where -1 conjugated, and where 0 it is zero.
    """
    if places.ndim == 1 and 2 * len(places) < spectrum.shape[-1]:
        spectrum, places = spectrum[..., torch.from_numpy(places)], np.arange(len(places))
    size = spectrum.shape[-1]
    # Not conj(): its lazy view fails in the forward mode of `vectorize=True`.
    conjugate = torch.complex(spectrum.real, -spectrum.imag) if spectrum.is_complex() else spectrum
    choices = torch.cat([spectrum, conjugate, torch.zeros_like(spectrum[..., :1])], -1)
    return choices[..., torch.from_numpy(np.where(signs, places + size * (signs < 0), 2 * size))]
