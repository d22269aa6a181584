"""The vector type, the FFT and the matrix products, each on its own."""

import numba
import numpy as np
import pytest

from torchmix.grid.lattice import fast_length
from torchmix.schemes.spectral.kernels import fft, products
from torchmix.schemes.spectral.kernels.vector import LANES, Total, cases, lane_sums, loop, traced

RANDOM = np.random.default_rng(0)


def compiled(function):
    body = traced(function)
    return numba.njit(lambda *arguments: body(arguments))


def as_complex(pairs):
    return pairs[..., 0, :] + 1j * pairs[..., 1, :]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_vector_arithmetic(dtype):
    @compiled
    def run(arguments):
        out, sums, x, choice = arguments
        a, b = x[0].get(), x[1].get()
        for sign in cases(choice, (-1, 1)):
            out[0].put((a * b - a * x[2, 0, 3]) * float(sign))
        a, b = (x.of_pairs()[n].pair for n in range(2))
        out.of_pairs()[1].pair = a.times_i() * x[2, 0, 3] - b.conjugate()
        total = Total(x.zero)
        for n in loop(1, x.shape[0]):
            total.add(x[n, 1].get())
        sums[0].put(total.sum)
        sums[1].put(lane_sums([x[n, 0].get() for n in range(LANES)]))

    x = RANDOM.normal(size=(LANES, 2, LANES)).astype(dtype)
    *_, sums = out = np.zeros((3, 2, LANES), dtype)
    run(out, sums, x, -1)
    a, b = as_complex(x[:2])
    assert as_complex(out[0]) == pytest.approx(a * x[2, 0, 3] - a * b, abs=1e-5)
    assert as_complex(out[1]) == pytest.approx(1j * a * x[2, 0, 3] - b.conj(), abs=1e-5)
    assert sums == pytest.approx(np.stack([x[1:, 1].sum(0), x[:, 0].sum(1)]), abs=1e-5)


def test_the_fft_is_numpys_in_another_order_and_comes_back():
    there = compiled(lambda arguments: fft.synthesise(arguments[0].of_pairs(), arguments[1]))
    back = compiled(lambda arguments: fft.analyse(arguments[0].of_pairs(), arguments[1]))
    for points in (1, 2, 3, 4, 5, 6, 8, 9, 10, 24, 60, 81, 288):
        plan, start = fft.plan(points, float), RANDOM.normal(size=(points, 2, LANES))
        line, wave = start.copy(), np.zeros_like(start)
        wave[1 % points, 0] = 1  # its phase tells where each point went
        there(line, plan), there(wave, plan)
        order = np.rint(np.angle(as_complex(wave)[:, 0]) * points / (2 * np.pi)).astype(int)
        assert len(set(order % points)) == points
        expected = np.fft.ifft(as_complex(start), axis=0, norm="forward")[order]
        assert np.abs(as_complex(line) - expected).max() < 1e-12
        back(line, plan)
        assert np.abs(line / points - start).max() < 1e-14


def test_fast_lengths_are_the_shortest_that_do_not_alias():
    smooth = sorted(2**a * 3**b * c for a in range(16) for b in range(10) for c in (1, 5))
    for modes in (*range(1, 200), 4096):
        assert fast_length(modes) == next(n for n in smooth if n >= 3 * modes - 2)


def test_products():
    @compiled
    def run(arguments):
        out, back, rows, matrix, depth = arguments

        def operands(n):
            return [out[2 * n], out[2 * n + 1]], [([rows[2 * n], rows[2 * n + 1]], matrix)] * 2

        products.multiply(operands, 2, depth, matrix.shape[1])
        products.multiply_transposed(back, out[3], matrix, matrix.shape[1])

    for chunks in (1, 2, 3, 4, 7):
        rows, matrix = RANDOM.normal(size=(4, 2, 16)), RANDOM.normal(size=(16, chunks * LANES))
        out, back = np.zeros((4, 2, chunks * LANES)), np.zeros((2, 16))
        run(out, back, rows, matrix, 13)
        assert np.abs(out - 2 * rows[..., :13] @ matrix[:13]).max() < 1e-13
        assert np.abs(back - out[3] @ matrix.T).max() < 1e-11
