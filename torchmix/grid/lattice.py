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
    """The smallest fast FFT length on which products of two fields do not alias."""
    least = 3 * modes - 2
    return min(
        base * 2 ** max(1, math.ceil(math.log2(least / base))) for base in (1, 3, 5, 9, 15, 25)
    )


def fast_length(modes: int) -> int:
    """The same, for an FFT that has no prime factors but 2, 3 and at most one 5."""
    odd = (five * 3**n for five in (1, 5) for n in range(9))
    return min(n << (-((2 - 3 * modes) // n) - 1).bit_length() for n in odd)


@dataclass(frozen=True)
class Lattice:
    """A list of modes exp(i kx x + i kz z). Pairs of numbers are for (x, z).

    The first mode is the mean. Each other one stands for its conjugate too, so kx >= 0, and kz > 0
    where kx = 0. A *spectrum* has the modes on its last axis, and y on the one before. *Samples*
    have the axes (z, y, x), or (y, x) in two dimensions.

    Attributes:
        lengths: of the whole channel. Its span is None in two dimensions.
        counts: the modes have 0 to count - 1 waves in the cell.
        repeats: how many cells fill the channel.
        share: (rank, size). A process of a `team` has some of the modes, and its samples have some
            of the rows. Each has a first mode, which for all but the leader stays zero.
    """

    lengths: tuple[float, float | None]
    counts: tuple[int, int]
    repeats: tuple[int, int] = (1, 1)
    share: tuple[int, int] = (0, 1)

    @classmethod
    def of(cls, samples: Any, lengths: Any, repeats: tuple[int, int] = (1, 1)) -> "Lattice":
        """The modes that samples hold, less the Nyquist ones, which have no phase."""
        across = samples.shape[-3] if lengths[1] else 1
        return cls(lengths, ((samples.shape[-1] + 1) // 2, (across + 1) // 2), repeats)

    @property
    def spanwise(self) -> bool:
        return self.lengths[1] is not None

    @property
    def has_mean(self) -> bool:
        """Whether the first mode is the true mean, and not another process's stand-in for it."""
        return self.share[0] == 0

    @property
    def size(self) -> int:
        if self.share[1] > 1:
            return len(self.waves[0])
        return self.counts[0] * (2 * self.counts[1] - 1) - self.counts[1] + 1

    @cached_property
    def unshared(self) -> "Lattice":
        return replace(self, share=(0, 1))

    def shared_as(self, other: "Lattice") -> "Lattice":
        return replace(self, share=other.share)

    @cached_property
    def homes(self) -> tuple[Any, Any]:
        """For each mode of `unshared`, the process that has it, and its place there.

        The first depends on the wavenumber alone, and not on the sign of kz. So a control can be
        reflected, or moved to another grid, without leaving its process.
        """
        m, n = self.unshared.waves
        ranks = (m * _SPREAD[0] + abs(n) * _SPREAD[1]) % 2**32 * self.share[1] // 2**32
        places = np.zeros_like(ranks)
        for rank in range(self.share[1]):
            places[ranks == rank] = np.arange((ranks == rank).sum()) + (rank > 0)
        return ranks, places

    @cached_property
    def widest(self) -> int:
        """The most modes that a process has."""
        return int(self.homes[1].max()) + 1

    @property
    def whole(self) -> "Lattice":
        """A lattice as fine as this one, whose cell is the channel."""
        (along, across), (m, n) = self.counts, self.repeats
        return Lattice(self.lengths, (along * m, across * n))

    @cached_property
    def waves(self) -> tuple[Any, Any]:
        """How many waves each mode has over the whole channel, along x and along z."""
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
        return torch.from_numpy(self.waves[0] * (2 * math.pi / self.lengths[0]))

    @property
    def kz(self) -> Tensor:
        return torch.from_numpy(self.waves[1] * (2 * math.pi / (self.lengths[1] or 1)))

    @property
    def k(self) -> Tensor:
        return torch.hypot(self.kx, self.kz)

    @property
    def direction(self) -> tuple[Tensor, Tensor]:
        """The cosine and sine of the angle from x to each wavevector; the mean points along x."""
        k = self.k
        return torch.where(k > 0, self.kx / k, 1), torch.where(k > 0, self.kz / k, 0)

    def within(self, k: float) -> Any:
        """Where the modes of wavenumber `k` or less are."""
        along, across = (
            w * 2 * math.pi / (n or 1) for w, n in zip(self.waves, self.lengths, strict=True)
        )
        return np.flatnonzero(np.hypot(along, across) <= k)

    def find(self, m: Any, n: Any) -> tuple[Any, Any]:
        """Where the modes with these `waves` are, and 1; or -1 for a conjugate, or 0 if absent."""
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
        """`find` for the array (z, kx) that an FFT of `points` along z takes."""
        n = np.fft.fftfreq(points, 1 / points).round().astype(int)[:, None]
        return self.find(np.arange(self.counts[0]) * self.repeats[0], n * self.repeats[1])

    def take(self, spectrum: Tensor, source: "Lattice") -> Tensor:
        """A spectrum on `source`, as one on these modes. If only `source` is shared, it gathers."""
        if source == self:
            return spectrum
        places, signs = source.find(*self.waves)
        signs[0] *= self.has_mean
        picked = _picked(spectrum, places, signs)
        return team.total(picked) if source.share[1] > self.share[1] else picked

    def total(self, part: Tensor) -> Tensor:
        """A sum over this process's modes, as one over them all."""
        return team.total(part) if self.share[1] > 1 else part

    def mean_square(self, spectra: Tensor, weights: Tensor) -> float:
        """The mean square of `spectra` (..., y, modes), summed over their leading axes.

        `weights` are the rows' shares of the volume.
        """
        power = spectra.abs().square() * weights[:, None]
        return float(self.total(2 * power.sum() - power[..., 0].sum()))

    def largest(self, planes: Tensor) -> float:
        """The greatest size of a field, of which a process may have only some `planes`, or none."""
        own = float(planes.abs().max()) if planes.numel() else 0.0
        return max(team.everyones(own)) if self.share[1] > 1 else own

    def mirrored(self, spectrum: Tensor) -> Tensor:
        """The field reflected in z."""
        return _picked(spectrum, *self.find(self.waves[0], -self.waves[1]))

    def points(self, per_mode: float, least: int = 1) -> tuple[int, int]:
        along, across = (max(least, math.ceil(per_mode * count)) for count in self.counts)
        return along, across if self.spanwise else 1

    def axes(self, points: tuple[int, int]) -> tuple[Tensor, Tensor]:
        """The x and z of `samples`."""
        x, z = (
            torch.arange(count, dtype=torch.float64) * ((length or 0) / repeats / count)
            for count, length, repeats in zip(points, self.lengths, self.repeats, strict=True)
        )
        return x, z

    @cached_property
    def dealiased(self) -> tuple[int, int]:
        along, across = map(dealiased_points, self.counts)
        return along, across if self.spanwise else 1

    def room(self, points: tuple[int, int]) -> int:
        """The length, with zeros after the modes, of a spectrum that `samples` need not pad."""
        return self.size if self.spanwise or self.share[1] > 1 else points[0] // 2 + 1

    def samples(self, spectrum: Tensor, points: tuple[int, int]) -> Tensor:
        """The field at uniform points over the cell: at least 2 * counts - 1 of them."""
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
        """The inverse of `samples`. A team must say how many `rows` it has in all.

        With the `norm` "backward" it is not divided by the number of points, which saves a pass.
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
        """`samples` as (..., y, point). A process of a team has every row, and its own points."""
        return self._every_row(spectrum, points, lambda x: x.movedim(-3, -2).flatten(-2))

    def planes(self, spectrum: Tensor, points: tuple[int, int]) -> Tensor:
        """`samples`, of which a process of a team has every row, and its own planes along z."""
        values = self._every_row(spectrum, points, lambda x: x.movedim(-3, -1), -3)
        return values.movedim(-1, -3) if self.spanwise else values

    def _every_row(
        self, spectrum: Tensor, points: tuple[int, int], arrange: Any, y: int = -2
    ) -> Tensor:
        """3D samples, `arrange`d to have their rows on axis `y`, and divided along the last."""
        rows, (_, processes) = spectrum.shape[-2], self.share
        if processes == 1:
            values = self.samples(spectrum, points)
            return arrange(values) if self.spanwise else values
        if rows < processes:  # too few to deal out, and so small enough for each to take
            values = arrange(self.unshared.samples(self.unshared.take(spectrum, self), points))
            return values[..., exchange.own(values.shape[-1])]
        values = arrange(self.samples(spectrum, points)).movedim(y, 0)
        return exchange.to_columns(values, rows).movedim(0, y)

    def _to_rows(self, spectrum: Tensor) -> Tensor:
        """(..., row, own mode) as (..., own row, mode), differentiably."""
        pairs = torch.view_as_real(spectrum.resolve_conj()).movedim(-3, 0)
        pairs = exchange.swapped(pad(pairs, (0, 0, 0, self.widest - self.size)), len(pairs), True)
        rank, place = _homes_on(self, spectrum.device)
        return torch.view_as_complex(
            pairs.movedim((0, 1), (-3, -4))[..., rank, place, :].contiguous()
        )

    def _to_modes(self, spectrum: Tensor, rows: int) -> Tensor:
        slots = spectrum.new_zeros(*spectrum.shape[:-1], team.size(), self.widest)
        rank, place = _homes_on(self, spectrum.device)
        slots[..., rank, place] = spectrum
        pairs = exchange.swapped(torch.view_as_real(slots).movedim((-3, -4), (0, 1)), rows, False)
        return torch.view_as_complex(pairs.movedim(0, -3)[..., : self.size, :].contiguous())


@lru_cache(8)
def _homes_on(lattice: Lattice, device: torch.device) -> list[Tensor]:
    """Kept there, so that a step sends nothing from the host."""
    with constants():
        return [torch.from_numpy(part).to(device) for part in lattice.homes]


def _picked(spectrum: Tensor, places: Any, signs: Any) -> Tensor:
    if places.ndim == 1 and 2 * len(places) < spectrum.shape[-1]:
        spectrum, places = spectrum[..., torch.from_numpy(places)], np.arange(len(places))
    size = spectrum.shape[-1]
    # Not conj(): its lazy view fails in the forward mode of `vectorize=True`.
    conjugate = torch.complex(spectrum.real, -spectrum.imag) if spectrum.is_complex() else spectrum
    choices = torch.cat([spectrum, conjugate, torch.zeros_like(spectrum[..., :1])], -1)
    return choices[..., torch.from_numpy(np.where(signs, places + size * (signs < 0), 2 * size))]
