"""Sampling a user's function, or resampling a finely spaced file, without aliasing.

Point samples of a wave that is too short for them are those of a long one. So each axis is first
probed densely along a few lines. Where the function has such detail, it is sampled more finely and
projected on the waves that the solver resolves.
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

# Fractions of the mean square: an error below the first is ignored, a cut above the second gives a
# warning, and aliasing above the third is refused.
_NEGLIGIBLE, _NOTABLE, _UNSAMPLED = 1e-7, 1e-4, 1e-3
_PROBE, _FINEST = 2053, 2**17  # intervals along a line; a prime has no period in common with a grid
_STRONGEST, _SPREAD = 4, 12  # probing points: at the largest samples, and quasi-random
_BUDGET, _AT_ONCE = 6e7, 2**22  # numbers of samples: in all, and in one call of a function
Function = Callable[..., Tensor]


@dataclass(frozen=True)
class Axis:
    """One coordinate along which a function is sampled, and the resolution that the solver has.

    Samples are equally spaced in a parameter that runs from 0 to 1.

    Attributes:
        name: "x", "y", "z" or "t".
        remedy: advice, for messages, on how to make the solver resolve more.
        place: the function from the parameter to the coordinate.
        count: the number of intervals between samples.
        max_waves: the most wavelengths that the solver resolves; half wavelengths, unless periodic.
        periodic: whether the axis is periodic, so that its end point is left out.
        starts_from_zero: whether the function must be zero at the start of the axis.
    """

    name: str
    remedy: str
    place: Callable[[Tensor], Tensor]
    count: int
    max_waves: int
    periodic: bool = False
    starts_from_zero: bool = False

    def steps(self, count: int) -> Tensor:
        """The values of the parameter, from 0 to 1, that divide the axis into `count` intervals."""
        return torch.arange(count + (not self.periodic), dtype=torch.float64) / count

    def nodes(self, count: int = 0) -> Tensor:
        """The coordinates of the samples for `count` intervals; by default the axis's own count."""
        return self.place(self.steps(count or self.count))

    def _waves(self, values: Tensor, count: int) -> Tensor:
        """Truncate the Fourier series of `values` at `max_waves`; resample on `count` intervals.

        If the axis is not periodic, it is a sine series, which is zero at both ends.
        """
        if not self.periodic:  # sines
            inner, zero = values[..., 1:-1], torch.zeros_like(values[..., :1])
            values = torch.cat([zero, inner, zero, -inner.flip(-1)], -1)
        spectrum = torch.fft.rfft(values, norm="forward")[..., : self.max_waves + 1]
        whole = torch.fft.irfft(spectrum, count * (2 - self.periodic), norm="forward")
        return whole[..., : count + 1]

    def low_pass(self, values: Tensor, count: int = 0) -> Tensor:
        """Filter out of `values` (..., any number of nodes) the waves too short for the solver.

        The result is sampled on `count` intervals, by default the axis's own number. If the axis is
        not periodic, the least-squares fit has a quintic beside the sines, so that a smooth
        function does not ring at the ends.
        """
        count, given = count or self.count, values.shape[-1] - 1
        if self.periodic:
            return self._waves(values, count)
        degrees = torch.arange(int(self.starts_from_zero), 6)[:, None]
        before, after = (self.steps(n) ** degrees for n in (given, count))
        root = torch.ones(given + 1, dtype=torch.float64)
        root[[0, -1]] = math.sqrt(0.5)
        tails = (before - self._waves(before, given)) * root
        quintic = (values * root) @ torch.linalg.pinv(tails, rtol=1e-9)
        return self._waves(values - quintic @ before, count) + quintic @ after

    def aliasing_error(self, along: Callable[[Tensor], Tensor], fine: Tensor) -> float:
        """The relative mean-square error of interpolating a function from unfiltered samples.

        `along` evaluates the function at given coordinates, and `fine` is a dense reference.
        """
        count = (
            self.count if self.periodic else min(self.count, math.ceil(math.pi * self.max_waves))
        )
        coarse, points = along(self.nodes(count)), fine.shape[-1] - (not self.periodic)
        if self.periodic:
            return _square_ratio(self.low_pass(coarse, points) - fine, fine)
        between = interpolate(coarse.flatten(0, -2).T, self.steps(count), self.steps(points))
        return _square_ratio(between.T.reshape(fine.shape) - fine, fine)

    def cut(self, fine: Tensor) -> float:
        """The fraction of the mean square of the dense samples `fine` that `low_pass` removes."""
        return _square_ratio(self.low_pass(fine, fine.shape[-1] - (not self.periodic)) - fine, fine)

    def warn(self, name: str, cut: float) -> None:
        """Warn that a function or file `name` has detail too fine for the solver on this axis.

        `cut` is the fraction of its mean square that filtering removes. A small one gives no
        warning.
        """
        if cut > _NOTABLE:
            warnings.warn(
                f"{name} has detail in {self.name} that is too fine to follow, so about "
                f"{100 * cut:.2g}% of its mean square is cut: {self.remedy}.",
                stacklevel=2,
            )


def _square_ratio(part: Tensor, whole: Tensor) -> float:
    """The sum of squares of `part` over that of `whole`; under `vmap`, the largest such ratio."""
    part, whole = checks.members(part), checks.members(whole)
    scale = whole.flatten(1).abs().amax(1, keepdim=True).clamp(min=1e-300)
    squares = [(x.flatten(1) / scale).square().sum(1) for x in (part, whole)]
    return float((squares[0] / squares[1].clamp(min=1)).max())


def y_axis(ny: int, refinement: int = 2) -> Axis:
    """The y axis, of `refinement * ny` + 1 Chebyshev points, for a scheme of resolution `ny`."""
    count = refinement * ny
    return Axis("y", "raise ny", lambda s: -(math.pi * s).cos(), count, 3 * ny // 2)


def periodic_axes(lattice: Lattice) -> list[Axis]:
    """The periodic axes that resolve the modes of `lattice`: [z, x], or [x] in two dimensions."""
    each = zip("xz", lattice.lengths, lattice.counts, strict=True)
    return [
        Axis(name, f"raise n{name}", partial(torch.mul, other=length), 2 * count, count - 1, True)
        for name, length, count in each
        if length
    ][::-1]


def sample(name: str, function: Function, results: Sequence[str], axes: list[Axis]) -> Tensor:
    """Sample a user's function on the grid of `axes`, differentiably and without aliasing.

    The function takes the coordinates of `axes` in the order x, y, z, t, and returns one array for
    each name in `results`. `name` is what messages call it. The samples have the shape (result,
    *nodes of each axis).
    """
    order = sorted(range(len(axes)), key=lambda n: "xyzt".index(axes[n].name))

    def checked(*where: Tensor) -> Tensor:
        """Call the function, given coordinates ordered as `axes`; check and stack its results."""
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
        fine = [
            n
            for n, axis in enumerate(axes)
            if axis.aliasing_error(lines[n], probes[n]) > _NEGLIGIBLE
        ]
        if not fine:
            return plain
        room, counts = max(4.0, _BUDGET / plain[0].numel()), [0] * len(axes)
        for done, n in enumerate(fine):
            most = axes[n].count * room ** (1 / (len(fine) - done))
            counts[n] = _intervals_needed(name, axes[n], lines[n], probes[n], most)
            room /= counts[n] / axes[n].count
            axes[n].warn(name, axes[n].cut(probes[n]))
    each = math.prod(count or axis.count for axis, count in zip(axes[1:], counts[1:], strict=True))

    def part(nodes: Tensor) -> Tensor:
        """Sample the function on the slab of the grid that has `nodes` on its first axis.

        The backward pass recomputes the fine samples, so that they need not be stored.
        """
        sampled = partial(_on_grid, checked, axes, counts, nodes)
        taped = torch.is_grad_enabled() and not transforms.transformed()
        return isolation.checkpointed(sampled, nodes) if taped else sampled()

    values = torch.cat(list(map(part, axes[0].nodes(counts[0]).split(1 + _AT_ONCE // each))), 1)
    return axes[0].low_pass(values.movedim(1, -1)).movedim(-1, 1) if counts[0] else values


def _on_grid(function: Function, axes: list[Axis], counts: list[int], first: Tensor) -> Tensor:
    """Sample `function` on the grid of `axes`, with the coordinates `first` on the first axis.

    Where `counts` is not 0 for a later axis, that axis is sampled on so many intervals, and then
    low-pass filtered to its own nodes.
    """
    nodes = first, *(axis.nodes(count) for axis, count in zip(axes[1:], counts[1:], strict=True))
    values = function(*torch.meshgrid(*nodes, indexing="ij"))
    for n in range(1, len(axes)):
        if counts[n]:
            values = axes[n].low_pass(values.movedim(n + 1, -1)).movedim(-1, n + 1)
    return values


def _probe_points(plain: Tensor, axes: list[Axis]) -> list[Tensor]:
    """Choose the points through which lines are laid to test a function for fine detail.

    They are where the grid samples `plain` are largest, and quasi-random points that lie on no
    grid. The result has their coordinates along each of `axes`.
    """
    sizes = checks.members(plain).abs().amax((0, 1))
    strongest = torch.unravel_index(sizes.flatten().topk(_STRONGEST).indices, sizes.shape)
    strides = torch.tensor([2.0, 3, 5, 7][: len(axes)], dtype=torch.float64).sqrt()
    spread = strides[:, None] * torch.arange(1, _SPREAD + 1) % 1
    return [
        torch.cat([axis.nodes()[index], axis.place(others)])
        for axis, index, others in zip(axes, strongest, spread, strict=True)
    ]


def _lines(function: Function, points: list[Tensor], axis: int, nodes: Tensor) -> Tensor:
    """Evaluate `function` at `nodes` on the lines along `axis` through `points`.

    The result has the shape (result, line, node). The function's arguments have as many dimensions
    as they do on the full grid.
    """
    where = [part[:, None] for part in points]
    where[axis] = nodes[None]
    shape = (-1, *[1] * (len(points) - 2), len(nodes))
    return function(*(x.reshape(shape) for x in torch.broadcast_tensors(*where))).flatten(1, -2)


def _intervals_needed(name: str, axis: Axis, along: Function, probe: Tensor, most: float) -> int:
    """Find how finely a user's function `name` must be sampled along `axis` to avoid aliasing.

    `along` evaluates the function on a few test lines parallel to the axis, and `probe` has dense
    samples on those lines. The result is the fewest intervals, up to `most`, that agree with them
    after low-pass filtering.
    If no count agrees, the best is returned; or InputError is raised, if that is far off.
    """
    truth, errors, count = axis.low_pass(probe), {}, axis.count
    scale = axis.count / probe.shape[-1]
    while count <= min(most, 2 * probe.shape[-1]):
        errors[count] = (
            _square_ratio(axis.low_pass(along(axis.nodes(count))) - truth, probe) / scale
        )
        if errors[count] < _NEGLIGIBLE:
            break
        count = int(1.3 * count) + 1
    if errors[best := min(errors, key=errors.__getitem__)] > _UNSAMPLED:
        raise InputError(
            f"{name} has detail in {axis.name} that {max(errors)} samples do not capture: smooth "
            f"it, or {axis.remedy}. It must not draw random numbers."
        )
    return best


def band_limited(name: str, axis: Axis, nodes: Tensor, spectra: Tensor) -> tuple[Tensor, Tensor]:
    """Low-pass filter a file's `spectra` (..., nodes, n) if they have detail too fine for `axis`.

    Returns the nodes and spectra: the given ones if nothing needs cutting, and otherwise filtered
    ones at the nodes of `axis`. A notable loss gives a warning about the file `name`.
    """
    halves = axis.nodes(axis.max_waves)
    half_wave = halves.diff()[
        (torch.searchsorted(halves, nodes[1:]) - 1).clamp(0, axis.max_waves - 1)
    ]
    if (crowding := float((half_wave / nodes.diff()).max())) <= 1:
        return nodes, spectra

    lines = torch.view_as_real(spectra.resolve_conj()).movedim(-3, -1).flatten(0, -2)
    # The rows of R are fewer than the lines, and give the same sum of squares after any filter.
    few = torch.linalg.qr(lines, mode="r").R

    def along(points: Tensor) -> Tensor:
        return interpolate(few.T, nodes, points).T

    most = min(_FINEST, max(2 * len(nodes), int(_BUDGET * len(nodes) / spectra.numel() / 4)))
    points = axis.nodes(max(min(int(2 * crowding * axis.max_waves), most), axis.count) + 1)
    fine = along(points)
    if axis.aliasing_error(along, fine) <= _NEGLIGIBLE or (cut := axis.cut(fine)) <= _NEGLIGIBLE:
        return nodes, spectra
    axis.warn(name, cut)
    fine = torch.view_as_real(interpolate(spectra, nodes, points)).movedim(-3, -1)
    return axis.nodes(), torch.view_as_complex(axis.low_pass(fine).movedim(-1, -3).contiguous())
