"""The available potential energy P_A: what sorting a density field into stable layers releases.

See Marcotte & Caulfield (2018), section 4.1. A density field is a sum of two-layer fields, one for
each density r, and sorting it flattens every one. If the isopycnal r lies at heights h and comes to
rest at z, then per unit Ri

    P_A = integral of mean((h - z)^2) / 4 dr,

where a crossing with the denser fluid on top counts negatively, and a wall that touches the wrong
layer counts as a crossing. Isopycnals are found between rows, so this is quadratic in a
displacement however small, which a sort of whole cells is not, and no large terms cancel.

A *row* is the grid points at one height. Under torchrun each process has some points of every row.
Only sums over those pass between the processes and, for a sort of cells, one process's share at a
time.
"""

from collections.abc import Callable
from functools import cache, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmix.grid.interpolation import interpolate
from torchmix.processes import team
from torchmix.support import isolation, transforms

_FINE_ROWS = 512  # of the grid whose cells `_by_cells` sorts
_NO_SECOND_DERIVATIVE = (
    "A sorted density has kinks wherever two parcels change places, so objective=background has "
    "no second derivative: use a smooth objective, such as mixnorm."
)
_STENCIL = 7  # the rows that a finite difference in y uses
_FLAT = 1e-4  # a negligible share of the range of density
_SIGNATURE = "f8[:, ::1](f8[:, ::1], f8[:, ::1], f8[::1], f8[::1])"
Array = NDArray[np.float64]
Isopycnals = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]


@lru_cache(8)
def _derivative(heights: tuple[float, ...]) -> np.ndarray:
    """The finite-difference matrix of d/dy on uneven `heights`, from the nearest rows."""
    y, width = np.array(heights), min(_STENCIL, len(heights))
    matrix = np.zeros((len(y), len(y)))
    for row, first in enumerate(np.clip(np.arange(len(y)) - width // 2, 0, len(y) - width)):
        near = y[first : first + width] - y[row]
        powers = np.vander(near / np.ptp(near), increasing=True)
        matrix[row, first : first + width] = np.linalg.inv(powers)[1] / np.ptp(near)
    return matrix


def _isopycnals(rho: Tensor, y: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Find each isopycnal's height once the density is sorted, and the energy that this releases.

    Returns two differentiable tensors, with an entry for each density r in `values`: that height z,
    and dP_A/dr per unit Ri, where P_A is the available potential energy. `rho` has shape (len(y),
    horizontal points), and `y` and `values` ascend. All are float64, on the CPU.
    """
    points, levels = rho.shape[1], len(values)
    # Every crossing of a level between two rows: the flat index of the lower point, and the level.
    below = np.searchsorted(values.numpy(), rho.detach().numpy().ravel())
    jumps = below[:-points] - below[points:]
    pairs = np.flatnonzero(jumps)
    counts = np.abs(jumps[pairs])
    offsets = np.minimum(below[pairs], below[pairs + points]) - (counts.cumsum() - counts)
    owner = np.repeat(np.arange(len(pairs)), counts)
    level = torch.from_numpy(offsets[owner] + np.arange(len(owner)))

    # Between the two rows, rho is the cubic start + drop * s * (a + s * (b + s * c)), 0 <= s <= 1.
    lower, row = torch.from_numpy(pairs), torch.from_numpy(pairs // points)
    slopes = (torch.from_numpy(_derivative(tuple(y.tolist()))) @ rho).flatten()
    start, gap = rho.flatten()[lower], y.diff()[row]
    drop = rho.flatten()[lower + points] - start
    a, end = ((slopes[at] * gap / drop).clamp(0, 3) for at in (lower, lower + points))  # monotone
    edges = torch.cat([-y.new_ones(1), y[1:-1], y.new_ones(1)])
    each = start, drop, a, 3 - 2 * a - end, a + end - 2, edges[row], edges.diff()[row]
    index = torch.from_numpy(owner)
    start, drop, a, b, c, floor, gap = (part.index_select(0, index) for part in each)
    s = target = (values.index_select(0, level) - start) / drop
    for _ in range(2):  # Newton's method
        slope = a.addcmul(s, (2 * b).addcmul(s, c, value=3)).clamp(min=0.2)
        s = s.addcdiv(target.addcmul(s, a.addcmul(s, b.addcmul(s, c)), value=-1), slope).clamp(0, 1)
    height, sign = floor.addcmul(s, gap), -drop.sign()

    def signed(terms: Tensor) -> Tensor:
        return rho.new_zeros(levels).index_add(0, level, sign * terms)

    rest, walls = _closed(rho, values, signed(height))
    squares = signed((height - rest.index_select(0, level)) ** 2)
    return rest, (_per_point(squares, rho) + walls) / 4


def _per_point(sums: Tensor, rho: Tensor) -> Tensor:
    """Convert `sums` over this process's horizontal points of `rho` to whole horizontal means."""
    return team.total(sums) / _points(rho)


def _points(rho: Tensor) -> int:
    """The number of grid points of `rho` at one height, counting those of every process."""
    return rho.shape[1] if team.size() == 1 else int(team.total(torch.tensor(rho.shape[1])))


def _closed(rho: Tensor, values: Tensor, heights: Tensor) -> tuple[Tensor, Tensor]:
    """Find each isopycnal's height z after sorting, allowing for where it ends on a wall.

    `values` are the isopycnals' densities. `heights` has, for each, the signed sum of the heights h
    at which it crosses the grid's columns. Returns z, and the walls' part of mean((h - z)^2): a
    wall counts as a crossing where it touches the wrong layer.
    """
    lighter = (
        torch.from_numpy(np.searchsorted(wall, values.numpy(), "right").astype(float))
        for wall in np.sort(rho.detach().numpy()[[0, -1]])
    )
    mean, light_floor, light_top = _per_point(torch.stack([heights, *lighter]), rho)
    rest = mean + (1 - light_top) - light_floor
    return rest, (1 - light_top) * (1 - rest) ** 2 + light_floor * (1 + rest) ** 2


def _crossing_sums(rho: Array, slopes: Array, y: Array, values: Array) -> Array:
    """Sum the heights h at which each isopycnal crosses the grid's columns, in a loop for Numba.

    Crossings are found by cubic interpolation of `rho`, whose d/dy is `slopes`. Each density in
    `values` gets a row of four numbers: the height h0 of its first crossing, and the sums of (h -
    h0)^n for n = 0, 1, 2, in which a crossing with denser fluid on top counts negatively.
    """
    rows, points = rho.shape
    sums, below = np.zeros((len(values), 4)), np.zeros(points, np.int64)
    for level in range(len(values)):
        sums[level, 0] = np.inf
    for row in range(rows):
        floor = y[row - 1] if row > 1 else -1.0
        width, gap = (y[row] if row < rows - 1 else 1.0) - floor, y[row] - y[row - 1]
        for point in range(points):
            before = after = below[point]
            while after < len(values) and values[after] < rho[row, point]:
                after += 1
            while after and values[after - 1] >= rho[row, point]:
                after -= 1
            below[point] = after
            if after == before or not row:
                continue
            start, sign = rho[row - 1, point], 1.0 if after < before else -1.0
            scale = 1 / (rho[row, point] - start)
            a = min(max(slopes[row - 1, point] * gap * scale, 0.0), 3.0)
            end = min(max(slopes[row, point] * gap * scale, 0.0), 3.0)
            b, c = 3 - 2 * a - end, a + end - 2
            for level in range(min(before, after), max(before, after)):
                s = target = (values[level] - start) * scale
                for _ in range(2):
                    slope = max(a + s * (2 * b + 3 * s * c), 0.2)
                    s = min(max(s + (target - s * (a + s * (b + s * c))) / slope, 0.0), 1.0)
                height = floor + s * width
                if sums[level, 0] == np.inf:
                    sums[level, 0] = height
                height -= sums[level, 0]
                sums[level, 1] += sign
                sums[level, 2] += sign * height
                sums[level, 3] += sign * height * height
    return sums


@cache
def _kernel() -> Any:
    """Compile the loop over isopycnals' crossings with Numba, cached on disk if that works."""
    import numba

    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(_SIGNATURE, cache=True, **options)(_crossing_sums)
    except Exception:  # no folder can be written, or the cache cannot be read
        return numba.njit(_SIGNATURE, **options)(_crossing_sums)


def _compiled(rho: Tensor, y: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Find each isopycnal's sorted height, and dP_A/dr per unit Ri, with a Numba loop.

    P_A is the available potential energy, and r the density. This is a faster form of
    `_isopycnals`, with the same arguments, but it gives no gradient.
    """
    slopes = torch.from_numpy(_derivative(tuple(y.tolist()))) @ rho
    sums = torch.from_numpy(_kernel()(*(x.contiguous().numpy() for x in (rho, slopes, y, values))))
    pivot, (count, first, second) = sums[:, 0].clamp(max=1), sums.T[1:]
    rest, walls = _closed(rho, values, count * pivot + first)
    shift = rest - pivot
    return rest, (_per_point(second - shift * (2 * first - shift * count), rho) + walls) / 4


def resting_heights(rho: Tensor, y: Tensor, values: Tensor, compiled: bool) -> Tensor:
    """The heights at which the ascending `values` of density lie, once `rho` is sorted.

    `rho` has shape (len(y), points in a row). `compiled` uses Numba, and gives no gradient.
    """
    return (_compiled if compiled else _isopycnals)(rho, y, values)[0]


def _reliable_levels(values: Tensor, profile: Tensor, y: Tensor) -> Tensor:
    """Select the density `values` at which an isopycnal is well defined.

    `profile` is a density profile that is stable but for truncation error. Values that lie within
    its ripples or on its plateaus are dropped.
    """
    rho, levels = profile.numpy(), values.numpy()
    margin = 1.5 * (rho - np.minimum.accumulate(rho)).max() + _FLAT
    flat = np.diff(rho) > -_FLAT * np.diff(y.numpy())
    doubtful = np.sort(np.concatenate([rho[:-1][flat], rho[1:][flat]]))
    clear = doubtful.searchsorted(levels - margin) == doubtful.searchsorted(levels + margin)
    return torch.from_numpy(levels[clear])


def _places(descending: Tensor) -> Tensor:
    """The index of each of this process's `descending` values in the sorted list of all processes.

    Equal values are ordered by the rank of their process.
    """
    places, own = np.arange(len(descending)), team.share()[0]
    for rank, theirs in enumerate(team.in_turn(keys := -descending) if team.size() > 1 else ()):
        if rank != own:
            places += theirs.numpy().searchsorted(keys.numpy(), "right" if rank < own else "left")
    return torch.from_numpy(places)


def _by_cells(rho: Tensor, bounds: Tensor, y: Tensor) -> Tensor:
    """The available potential energy per unit Ri, by sorting the cells of a finer, even grid."""

    def heights(places: Tensor, count: int) -> Tensor:
        return (places.to(y.dtype) + 0.5) * (2 / count) - 1

    rows, count = heights(torch.arange(_FINE_ROWS), _FINE_ROWS), _FINE_ROWS * _points(rho)
    cells = interpolate(rho, y, rows, 6).clamp(bounds[0], bounds[-1])
    order = torch.from_numpy(np.argsort(-cells.detach().numpy().ravel(), kind="stable"))
    ordered = cells.flatten().index_select(0, order)
    background = (ordered * heights(_places(ordered.detach()), count)).sum()
    return team.total((cells.sum(1) * rows).sum() - background) / count


def _by_isopycnals(
    rho: Tensor, bounds: Tensor, layers: Tensor, y: Tensor, isopycnals: Isopycnals = _isopycnals
) -> Tensor:
    """The available potential energy per unit Ri of one field, as an integral over isopycnals.

    Each interval between `bounds` is integrated separately. `bounds` and `layers` are as in
    `available_potential`, with an empty `layers` for none.
    """
    (least, most), total = team.extremes(rho.flatten()), team.total(rho.sum())
    energy = 0 * (least + total)  # zero with a gradient; NaN if the flow has blown up
    levels = max(192, 24_576 // max(_points(rho), 48))  # more levels if a row has few points
    # Isopycnals crowd towards the extremes, where a small range of density holds much fluid.
    every = (torch.arange(0.5, levels, dtype=y.dtype) * (torch.pi / 2 / levels)).sin() ** 2
    for first, last in pairwise(bounds):
        low, high = least.maximum(first), most.minimum(last)
        if not (1e-200 < high - low < torch.inf and total.isfinite()):
            continue
        values = every
        if len(layers):
            values = _reliable_levels(every, ((layers - low) / (high - low)).detach(), y)
        if not len(values) and first.isinf() != last.isinf():
            continue  # nothing but ripples lies beyond the given density
        values = values if len(values) else every
        shares = torch.cat([y.new_zeros(1), (values[1:] + values[:-1]) / 2, y.new_ones(1)]).diff()
        released = isopycnals((rho - low) / (high - low), y, values)[1]
        energy = energy + (high - low) * (released @ shares)
    return energy


def _integrate(rho: Tensor, bounds: Tensor, layers: Tensor, y: Tensor, smooth: bool) -> Tensor:
    """The available potential energy per unit Ri of one density field.

    It is an integral over isopycnals. If `smooth`, a sort of fine cells gradually takes over as the
    isopycnals' displacement grows from about 3 to 6 of those cells.
    """
    energy = _by_isopycnals(rho, bounds, layers, y)
    least, most = team.extremes(rho.flatten())
    rows_squared = energy / (most - least) * _FINE_ROWS**2
    if not (smooth and rows_squared > 3**2):
        return energy
    cells = _by_cells(rho, bounds, y) - (
        _by_cells(layers[:, None], bounds, y) if len(layers) else 0
    )
    cells = cells - team.mean(rho[0] - rho[-1]) / (12 * _FINE_ROWS**2)  # the midpoint rule's error
    share = (rows_squared - 3**2) / (6**2 - 3**2)
    return cells if share >= 1 else energy.lerp(cells, share**2 * (3 - 2 * share))


class _Available(transforms.Mappable):
    """The available potential energy of one density field, as a custom autograd function.

    It is needed because `torch.func` cannot follow the computation's use of NumPy. The forward pass
    also computes the gradients, if `wanted`, for both modes of differentiation.
    """

    @staticmethod
    @isolation.eager
    def forward(wanted: bool, y: Tensor, smooth: bool, *fields: Tensor) -> tuple[Tensor, ...]:
        with torch.set_grad_enabled(wanted), transforms.outside_checkpoints():
            rho, bounds, layers = leaves = [x.detach().requires_grad_(wanted) for x in fields]
            energy = _integrate(rho, bounds, layers, y, smooth)
            once = team.once(energy)
            slopes = torch.autograd.grad(once, leaves, materialize_grads=True) if wanted else ()
        return energy.detach(), *(slope.detach() for slope in slopes)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output[1:])
        ctx.save_for_backward(inputs[3], *output[1:])
        ctx.save_for_forward(inputs[3], *output[1:])

    @staticmethod
    def _slopes(ctx: Any) -> Any:
        """The saved gradients of the energy, made to raise an error if differentiated again."""
        rho, *slopes = ctx.saved_tensors
        return transforms.last(_NO_SECOND_DERIVATIVE, rho, *slopes)[1:]

    @staticmethod
    def jvp(ctx: Any, *changes: Any) -> Any:
        pairs = list(zip(_Available._slopes(ctx), changes[3:], strict=True))
        total = torch.stack([(slope * change).sum() for slope, change in pairs]).sum()
        return team.total(total), *[None] * len(pairs)

    @staticmethod
    def backward(ctx: Any, seed: Tensor, *_: Any) -> tuple[Tensor | None, ...]:
        seed = team.total(seed)
        return None, None, None, *(seed * slope for slope in _Available._slopes(ctx))


def available_potential(
    rho: Tensor,
    y: Tensor,
    bounds: Tensor | None = None,
    layers: Tensor | None = None,
    smooth: bool = False,
    compiled: bool = False,
) -> Tensor:
    """The available potential energy P_A, per unit Ri, of one or more density fields.

    Args:
        rho: The density, of shape (..., len(y), horizontal points).
        y: The ascending heights of the grid.
        bounds: The least and greatest true density. What lies beyond is truncation error. Any
            values between the two are those of plateaus, where dP_A/dr jumps.
        layers: A profile that is stable but for the truncation error that it shares with `rho`.
            Isopycnals lost in its ripples or plateaus take their values from their neighbours.
        smooth: Whether to sort fine cells if the displacement is large. That is slower, but an
            isopycnal that folds makes the gradient too rough to descend.
        compiled: Whether to use Numba: several times faster, but not smooth or differentiable.

    Returns:
        P_A with the leading axes of `rho`, in float64 on the CPU.
    """
    bounds = y.new_tensor([-torch.inf, torch.inf]) if bounds is None else bounds
    layers = y.new_zeros(0) if layers is None else layers
    wanted = torch.is_grad_enabled() or transforms.forward_mode()
    energies = [
        _by_isopycnals(one, bounds, layers, y, _compiled)
        if compiled
        else _Available.apply(wanted, y, smooth, one, bounds, layers)[0]
        for one in rho.cpu().double().reshape(-1, *rho.shape[-2:])
    ]
    return torch.stack(energies).reshape(rho.shape[:-2])
