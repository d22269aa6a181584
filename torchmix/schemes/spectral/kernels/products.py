"""The fused kernels' transforms in y: small matrix products, whose sums stay in registers.

A complex row has shape (2, n): its real and its imaginary part. Matrices are real, and the length
of their rows is a multiple of `LANES`. A *chunk* is one vector's worth of a row.
"""

from collections.abc import Callable
from itertools import product
from typing import Any

from torchmix.schemes.spectral.kernels.vector import (
    LANES,
    Array,
    Total,
    cases,
    lane_sums,
    loop,
    registers,
)

_WIDEST = 3  # the most chunks of a result's row that are summed at once
Operands = Callable[[Any], tuple[list[Array], list[tuple[list[Array], Array]]]]


def chunks(length: Any) -> Any:
    """The number of SIMD vectors, of `LANES` numbers each, that cover `length` numbers."""
    return (length + LANES - 1) // LANES


def _room(array: Array) -> int:
    """How many vectors of `array`'s precision fit in 3/4 of the processor's registers."""
    count, size = registers()
    return 3 * count * min(size, array.vector_bytes) // (4 * array.vector_bytes)


def multiply(operands: Operands, count: Any, depth: Any, width: Any) -> None:
    """Emit `count` matrix products: out[i] = the sum of rows[i] @ matrix, over several matrices.

    `operands(n)` gives the n-th (out, [(rows, matrix), ...]), with one or two complex rows in each
    list. The products use `depth` rows of each matrix, and its columns up to `width`.
    """
    total, (out, _) = chunks(width), operands(0)
    widest = max(1, min(_WIDEST, _room(out[0]) // (2 * len(out))))  # or the sums spill to memory
    strips = (total + widest - 1) // widest
    for strip in loop(strips):  # outermost, so that a strip of the matrix stays in cache
        first = total * strip // strips
        for wide in cases(total * (strip + 1) // strips - first, range(1, widest + 1)):
            for n in loop(count):
                out, matmuls = operands(n)
                places = list(product(range(len(out)), range(2), range(wide)))
                sums = {place: Total(out[0].zero) for place in places}
                for rows, matrix in matmuls:
                    for k in loop(depth):
                        factors = [matrix[k].get(first + j) for j in range(wide)]
                        matrix[k].prefetch(first + wide + n)
                        for i, part, j in places:
                            sums[i, part, j].add(rows[i][part, k] * factors[j])
                for i, part, j in places:
                    out[i][part].put(sums[i, part, j].sum, first + j)


def multiply_transposed(out: Array, row: Array, matrix: Array, depth: Any) -> None:
    """Emit out = row @ matrix.T for a complex `row`, over `depth` columns of the real `matrix`.

    It reads the matrix as it is stored, so no transposed copy has to be fetched from memory.
    """
    together = max(n for n in (1, 2, 4, LANES) if 2 * n <= _room(out))
    for chunk in loop(chunks(matrix.shape[0])):
        sums = [[Total(out.zero) for _ in range(LANES)] for _ in range(2)]
        for first in range(0, LANES, together):
            for k in loop(chunks(depth)):
                parts = [row[part].get(k) for part in range(2)]
                for lane in range(first, first + together):
                    factor = matrix[chunk * LANES + lane].get(k)
                    matrix[chunk * LANES + lane].prefetch(k + matrix.shape[1])
                    for part in range(2):
                        sums[part][lane].add(parts[part] * factor)
        for part in range(2):
            out[part].put(lane_sums([total.sum for total in sums[part]]), chunk)
