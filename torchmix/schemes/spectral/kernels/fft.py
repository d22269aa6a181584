"""The fused kernels' FFTs, of `LANES` lines at once, in place. A line is (points, 2, LANES).

`synthesise` leaves its points in a scrambled order, and `analyse` takes them in that order. Only
pointwise products lie between the two, so nothing is ever reordered. Neither divides by `points`.
"""

from typing import Any, NamedTuple

import numpy as np

from torchmix.schemes.spectral.kernels.vector import Array, Pair, Vector, cases, loop

_RADICES = (4, 2, 3, 5)


class FFTPlan(NamedTuple):
    """The passes and twiddle factors of a mixed-radix FFT of one length."""

    passes: Any  # (radix, length of a part, number of groups), for each pass of `synthesise`
    roots: Any  # (cos, sin) of the roots of unity


def plan(points: int, dtype: Any) -> FFTPlan:
    """Plan an FFT of length `points`, whose only prime factors must be 2, 3 and 5."""
    passes, part = [], points
    for radix in _RADICES:
        while part % radix == 0:
            passes.append((radix, part // radix, points // part))
            part //= radix
    roots = np.exp(2j * np.pi * np.arange(points) / points).view(float).reshape(-1, 2)
    return FFTPlan(np.array(passes, np.int64).reshape(-1, 3), roots.astype(dtype))


def _butterfly(x: list[Pair]) -> list[Pair]:
    """The DFT of 2, 3, 4 or 5 values: the sum of x[j] exp(2 pi i j k / len(x)), for each k."""
    if len(x) == 2:
        return [x[0] + x[1], x[0] - x[1]]
    if len(x) == 3:
        both = x[1] + x[2]
        middle, side = x[0] - both * 0.5, (x[1] - x[2]).times_i() * 0.75**0.5
        return [x[0] + both, middle + side, middle - side]
    if len(x) == 5:
        (c1, c2), (s1, s2) = (f(0.4 * np.pi * np.arange(1, 3)).tolist() for f in (np.cos, np.sin))
        a, b, c, d = x[1] + x[4], x[2] + x[3], x[1] - x[4], x[2] - x[3]
        near, far = x[0] + a * c1 + b * c2, x[0] + a * c2 + b * c1
        side, other = (c * s1 + d * s2).times_i(), (c * s2 - d * s1).times_i()
        return [x[0] + a + b, near + side, far + other, far - other, near - side]
    (a, b), (c, d) = _butterfly(x[::2]), _butterfly(x[1::2])
    return [a + c, b + d.times_i(), a - c, b - d.times_i()]


def _pass(
    line: Array, plan: FFTPlan, number: Any, inverse: bool, later: Array | None = None
) -> None:
    """Emit pass `number` of an FFT of `line`, or its conjugate transpose if `inverse`.

    Meanwhile it prefetches a part of the memory that starts at `later`.
    """
    radix, part, groups = (plan.passes[number, n] for n in range(3))

    def column(size: int, j: Any, twiddles: list[tuple[Vector, Vector]]) -> None:
        def twiddled(x: list[Pair]) -> list[Pair]:
            parts = zip(x[1:], twiddles, strict=False)
            return (
                [x[0], *(a * cos + a.times_i() * sin for a, (cos, sin) in parts)] if twiddles else x
            )

        for group in loop(groups):
            if later:
                later.prefetch(2 * (number * (plan.roots.shape[0] // 4) + j * groups + group), 2)
            places = [line[(group * size + n) * part + j] for n in range(size)]
            for cells in zip(*(place.pieces() for place in places), strict=True):
                x = [cell.pair for cell in cells]
                if inverse:
                    first, *others = _butterfly(twiddled(x))
                    x = [first, *reversed(others)]
                else:
                    x = twiddled(_butterfly(x))
                for cell, value in zip(cells, x, strict=True):
                    cell.pair = value

    for size in cases(radix, _RADICES):
        column(size, 0, [])
        for j in loop(1, part):
            roots = [plan.roots[j * groups * n] for n in range(1, size)]
            twiddles = [(root[0], -root[1] if inverse else root[1]) for root in roots]
            column(size, j, twiddles)


def synthesise(line: Array, plan: FFTPlan, later: Array | None = None) -> None:
    """Transform `line` in place from Fourier coefficients to values, in a scrambled order.

    Meanwhile it prefetches about a line's worth of memory, starting at `later`.
    """
    for number in loop(plan.passes.shape[0]):
        _pass(line, plan, number, inverse=False, later=later)


def analyse(line: Array, plan: FFTPlan) -> None:
    """Transform `line` in place from scrambled values to unnormalised Fourier coefficients.

    It is the adjoint of `synthesise`: the same passes in reverse, each conjugated.
    """
    count = plan.passes.shape[0]
    for number in loop(count):
        _pass(line, plan, count - 1 - number, inverse=True)
