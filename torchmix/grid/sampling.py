"""Sampling a function, or a finely sampled file, so that fine detail never poses as coarse.

Point samples of a wave that is too short for them are those of a long one. So each axis is first
probed along a few lines. Where the function has such detail, it is sampled more finely and
projected on the waves that the solver can follow.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchmix.grid.interpolation import interpolate
from torchmix.grid.lattice import Lattice
from torchmix.support import checks, isolation, transforms
from torchmix.support.errors import InputError

# Shares of the mean square: that is no detail; that is worth a warning; that no sampling may miss
_NEGLIGIBLE, _NOTABLE, _UNSAMPLED = 1e-7, 1e-4, 1e-3
_PROBE, _FINEST = 2053, 2**17  # intervals along a line; a prime has no period in common with a grid
_STRONGEST, _SPREAD = 4, 12  # points that the lines go through
_BUDGET, _AT_ONCE = 6e7, 2**22  # samples
Function = Callable[..., Tensor]


@dataclass(frozen=True)
class Axis:
    """A direction in which samples are `count` equal intervals apart, in some parameter.

    Attributes:
        remedy: how to make the solver follow more.
        place: the coordinate, from that parameter in [0, 1].
        kept: the most waves that the solver follows; half waves, if the axis has ends.
        pinned: whether the function starts from zero.
    """

    name: str
    remedy: str
    place: Callable[[Tensor], Tensor]
    count: int
    kept: int
    periodic: bool = False
    pinned: bool = False

    def steps(self, count: int) -> Tensor:
        return torch.arange(count + (not self.periodic), dtype=torch.float64) / count

    def nodes(self, count: int = 0) -> Tensor:
        return self.place(self.steps(count or self.count))

    def _waves(self, values: Tensor, count: int) -> Tensor:
        if not self.periodic:  # sines
            inner, zero = values[..., 1:-1], torch.zeros_like(values[..., :1])
            values = torch.cat([zero, inner, zero, -inner.flip(-1)], -1)
        spectrum = torch.fft.rfft(values, norm="forward")[..., : self.kept + 1]
        whole = torch.fft.irfft(spectrum, count * (2 - self.periodic), norm="forward")
        return whole[..., : count + 1]

    def low_pass(self, values: Tensor, count: int = 0) -> Tensor:
        """The nearest sum of the `kept` waves to `values` (..., any nodes), at `nodes(count)`.

        Between ends, a quintic joins the waves, so that a smooth function does not ring there.
        """
        count, given = count or self.count, values.shape[-1] - 1
        if self.periodic:
            return self._waves(values, count)
        degrees = torch.arange(int(self.pinned), 6)[:, None]
        before, after = (self.steps(n) ** degrees for n in (given, count))
        root = torch.ones(given + 1, dtype=torch.float64)
        root[[0, -1]] = math.sqrt(0.5)
        tails = (before - self._waves(before, given)) * root
        quintic = (values * root) @ torch.linalg.pinv(tails, rtol=1e-9)
        return self._waves(values - quintic @ before, count) + quintic @ after

    def missed(self, along: Callable[[Tensor], Tensor], fine: Tensor) -> float:
        """The share of `fine` samples of a function that plain sampling gets wrong."""
        count = self.count if self.periodic else min(self.count, math.ceil(math.pi * self.kept))
        coarse, points = along(self.nodes(count)), fine.shape[-1] - (not self.periodic)
        if self.periodic:
            return _share(self.low_pass(coarse, points) - fine, fine)
        between = interpolate(coarse.flatten(0, -2).T, self.steps(count), self.steps(points))
        return _share(between.T.reshape(fine.shape) - fine, fine)

    def cut(self, fine: Tensor) -> float:
        return _share(self.low_pass(fine, fine.shape[-1] - (not self.periodic)) - fine, fine)

    def warn(self, name: str, cut: float) -> None:
        if cut > _NOTABLE:
            warnings.warn(
                f"{name} has detail in {self.name} that is too fine to follow, so about "
                f"{100 * cut:.2g}% of its mean square is cut: {self.remedy}.",
                stacklevel=2,
            )


def _share(part: Tensor, whole: Tensor) -> float:
    part, whole = checks.members(part), checks.members(whole)
    scale = whole.flatten(1).abs().amax(1, keepdim=True).clamp(min=1e-300)
    squares = [(x.flatten(1) / scale).square().sum(1) for x in (part, whole)]
    return float((squares[0] / squares[1].clamp(min=1)).max())


def across(ny: int, refinement: int = 2) -> Axis:
    """Chebyshev points in y, for a scheme with `ny` degrees of freedom."""
    count = refinement * ny
    return Axis("y", "raise ny", lambda s: -(math.pi * s).cos(), count, 3 * ny // 2)


def along_walls(lattice: Lattice) -> list[Axis]:
    """z, if there is one, and x."""
    each = zip("xz", lattice.lengths, lattice.counts, strict=True)
    return [
        Axis(name, f"raise n{name}", partial(torch.mul, other=length), 2 * count, count - 1, True)
        for name, length, count in each
        if length
    ][::-1]


def sample(name: str, function: Function, results: Sequence[str], axes: list[Axis]) -> Tensor:
    """A user's function of some of (x, y, z, t), as (result, *the axes), differentiably."""
    order = sorted(range(len(axes)), key=lambda n: "xyzt".index(axes[n].name))

    def checked(*where: Tensor) -> Tensor:
        where = torch.broadcast_tensors(*(where[n] for n in order))
        parts = checks.call(name, function, *where)
        if not isinstance(parts, list) and parts.ndim == where[0].ndim + 1:
            parts = list(parts)
        if not isinstance(parts, list) or len(parts) != len(results):
            raise InputError(f"{name} must return ({', '.join(results)}).")
        values = torch.stack([part.expand_as(where[0]) for part in parts])
        if not checks.members(values).isfinite().all():
            raise InputError(f"{name} is not finite everywhere: check it.")
        return values

    plain = _on_grid(checked, axes, [0] * len(axes), axes[0].nodes())
    with torch.no_grad():
        points = _probe_points(plain, axes)
        lines = [partial(_lines, checked, points, n) for n in range(len(axes))]
        probes = [
            along(axis.nodes(max(_PROBE, 8 * axis.count + 1)))
            for axis, along in zip(axes, lines, strict=True)
        ]
        fine = [n for n, axis in enumerate(axes) if axis.missed(lines[n], probes[n]) > _NEGLIGIBLE]
        if not fine:
            return plain
        room, counts = max(4.0, _BUDGET / plain[0].numel()), [0] * len(axes)
        for done, n in enumerate(fine):
            most = axes[n].count * room ** (1 / (len(fine) - done))
            counts[n] = _enough(name, axes[n], lines[n], probes[n], most)
            room /= counts[n] / axes[n].count
            axes[n].warn(name, axes[n].cut(probes[n]))
    each = math.prod(count or axis.count for axis, count in zip(axes[1:], counts[1:], strict=True))

    def part(nodes: Tensor) -> Tensor:
        sampled = partial(_on_grid, checked, axes, counts, nodes)
        taped = torch.is_grad_enabled() and not transforms.transformed()
        return isolation.checkpointed(sampled, nodes) if taped else sampled()

    values = torch.cat(list(map(part, axes[0].nodes(counts[0]).split(1 + _AT_ONCE // each))), 1)
    return axes[0].low_pass(values.movedim(1, -1)).movedim(-1, 1) if counts[0] else values


def _on_grid(function: Function, axes: list[Axis], counts: list[int], first: Tensor) -> Tensor:
    """At these points of the first axis. Another is projected from its count, unless that is 0."""
    nodes = first, *(axis.nodes(count) for axis, count in zip(axes[1:], counts[1:], strict=True))
    values = function(*torch.meshgrid(*nodes, indexing="ij"))
    for n in range(1, len(axes)):
        if counts[n]:
            values = axes[n].low_pass(values.movedim(n + 1, -1)).movedim(-1, n + 1)
    return values


def _probe_points(plain: Tensor, axes: list[Axis]) -> list[Tensor]:
    """For each axis, its coordinate of the strongest samples, and of points that are on no grid."""
    sizes = checks.members(plain).abs().amax((0, 1))
    strongest = torch.unravel_index(sizes.flatten().topk(_STRONGEST).indices, sizes.shape)
    strides = torch.tensor([2.0, 3, 5, 7][: len(axes)], dtype=torch.float64).sqrt()
    spread = strides[:, None] * torch.arange(1, _SPREAD + 1) % 1
    return [
        torch.cat([axis.nodes()[index], axis.place(others)])
        for axis, index, others in zip(axes, strongest, spread, strict=True)
    ]


def _lines(function: Function, points: list[Tensor], axis: int, nodes: Tensor) -> Tensor:
    """(result, line, node). The function sees as many axes as on the grid."""
    where = [part[:, None] for part in points]
    where[axis] = nodes[None]
    shape = (-1, *[1] * (len(points) - 2), len(nodes))
    return function(*(x.reshape(shape) for x in torch.broadcast_tensors(*where))).flatten(1, -2)


def _enough(name: str, axis: Axis, along: Function, probe: Tensor, most: float) -> int:
    """The fewest intervals, up to `most`, whose samples give the same projection as `probe`."""
    truth, errors, count = axis.low_pass(probe), {}, axis.count
    scale = axis.count / probe.shape[-1]
    while count <= min(most, 2 * probe.shape[-1]):
        errors[count] = _share(axis.low_pass(along(axis.nodes(count))) - truth, probe) / scale
        if errors[count] < _NEGLIGIBLE:
            break
        count = int(1.3 * count) + 1
    if errors[best := min(errors, key=errors.__getitem__)] > _UNSAMPLED:
        raise InputError(
            f"{name} has detail in {axis.name} that {max(errors)} samples do not capture: smooth "
            f"it, or {axis.remedy}. It must not draw random numbers."
        )
    return best


def limited(name: str, axis: Axis, nodes: Tensor, spectra: Tensor) -> tuple[Tensor, Tensor]:
    """A file's `nodes` and `spectra` (..., nodes, n); or `axis`'s, if those have finer detail."""
    halves = axis.nodes(axis.kept)
    half_wave = halves.diff()[(torch.searchsorted(halves, nodes[1:]) - 1).clamp(0, axis.kept - 1)]
    if (crowding := float((half_wave / nodes.diff()).max())) <= 1:
        return nodes, spectra

    lines = torch.view_as_real(spectra.resolve_conj()).movedim(-3, -1).flatten(0, -2)
    few = torch.linalg.qr(lines, mode="r").R  # any mean square of theirs is that of all the lines

    def along(points: Tensor) -> Tensor:
        return interpolate(few.T, nodes, points).T

    most = min(_FINEST, max(2 * len(nodes), int(_BUDGET * len(nodes) / spectra.numel() / 4)))
    points = axis.nodes(max(min(int(2 * crowding * axis.kept), most), axis.count) + 1)
    fine = along(points)
    if axis.missed(along, fine) <= _NEGLIGIBLE or (cut := axis.cut(fine)) <= _NEGLIGIBLE:
        return nodes, spectra
    axis.warn(name, cut)
    fine = torch.view_as_real(interpolate(spectra, nodes, points)).movedim(-3, -1)
    return axis.nodes(), torch.view_as_complex(axis.low_pass(fine).movedim(-1, -3).contiguous())
