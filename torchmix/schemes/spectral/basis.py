"""Legendre-Galerkin bases across the channel, split by parity. All are float64, on the CPU.

The functions are polynomials in s, with y = (1 - STRETCH) s + STRETCH s^3. Plain Legendre series
spend their resolution at the walls; the map moves some to the middle, where the interface is.
Arrays have an axis of length 2 for the parity in y (even, odd), and `half` is the number of
functions of each parity. A *lift* is an extra function that carries a prescribed wall value.
"""

import math
from functools import cached_property, lru_cache, partial

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor
from torch.nn.functional import pad

from torchmix.model.scalars import Walls

STRETCH = 0.4
_TOP = torch.ones(1, dtype=torch.float64, device="cpu")  # y at the upper wall


def quadrature(points: int) -> tuple[Tensor, Tensor]:
    """Gauss-Legendre nodes in s, mapped to ascending y, and their weights, which sum to 1."""
    return _mapped(*map(torch.from_numpy, legendre.leggauss(points)))


def fine_quadrature(panels: int) -> tuple[Tensor, Tensor]:
    """Nodes in y and weights of a composite Gauss rule, with 12 points in each of `panels`.

    It is cheap at any size, and serves to project functions that no basis resolves.
    """
    edges = -torch.linspace(0, math.pi, panels + 1, dtype=torch.float64).cos()
    nodes, weights = map(torch.from_numpy, legendre.leggauss(12))
    half = edges.diff()[:, None] / 2
    return _mapped((edges[:-1, None] + half * (1 + nodes)).flatten(), (half * weights).flatten())


def _mapped(s: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Convert a quadrature rule in the stretched coordinate s to nodes and weights in y.

    The given `weights` integrate over s in [-1, 1]. Those returned give the mean over y.
    """
    return (1 - STRETCH) * s + STRETCH * s**3, weights * (1 - STRETCH + 3 * STRETCH * s**2) / 2


def _evaluate(series: Tensor, y: Tensor) -> Tensor:
    """Evaluate Legendre `series` (parity, degree, n) and their first two y-derivatives at `y`.

    The result has shape (3, parity, len(y), n).
    """
    scale = 2 * math.sqrt((1 - STRETCH) / (3 * STRETCH))
    s = scale * torch.sinh(torch.asinh(3 * y / ((1 - STRETCH) * scale)) / 3)  # the cubic's root
    degrees = series.shape[1]
    polynomials = torch.from_numpy(legendre.legvander(s.numpy(), degrees - 1))
    d_ds = torch.from_numpy(np.vstack([legendre.legder(np.eye(degrees)), np.zeros(degrees)]))
    f, f_s, f_ss = (polynomials @ c for c in (series, d_ds @ series, d_ds @ (d_ds @ series)))
    y_s, y_ss = (1 - STRETCH + 3 * STRETCH * s**2)[:, None], 6 * STRETCH * s[:, None]
    return torch.stack([f, f_s / y_s, (f_ss - f_s * y_ss / y_s) / y_s**2])


def _by_parity(series: Tensor) -> Tensor:
    """Split polynomials into the even and the odd ones, as (parity, degree, n).

    Each column of `series` has the Legendre coefficients of one, alternately even and odd.
    """
    return torch.stack([series[:, 0::2], series[:, 1::2]])


def _eigenfunctions(stiffness: Tensor, mass: Tensor, at_wall: Tensor) -> tuple[Tensor, Tensor]:
    """Solve the generalised eigenproblem `stiffness` v = rate `mass` v, for rates and vectors.

    The rates ascend, and the columns v are orthonormal in `mass`. It solves for 1 / rate, so that
    the slow modes, which matter, are the accurate ones. Each sign is fixed by `at_wall` v > 0,
    which keeps stored coefficients meaningful under another LAPACK.
    """
    identity = torch.eye(mass.shape[-1], dtype=mass.dtype)
    inverse = torch.linalg.solve_triangular(torch.linalg.cholesky(stiffness), identity, upper=False)
    times, vectors = torch.linalg.eigh(inverse @ mass @ inverse.mT)
    times, vectors = times.flip(-1), inverse.mT @ vectors.flip(-1)
    return 1 / times, vectors * (at_wall @ vectors).sign() / times.sqrt()[..., None, :]


def _vanishing(count: int, clamped: bool) -> Tensor:
    """The Legendre coefficients of Shen's (1994) polynomials that vanish at the walls.

    If `clamped`, their slopes vanish there too. The shape is (count + 4, count): one per column.
    """
    j = torch.arange(count)
    series = torch.zeros(count + 4, count, dtype=torch.float64)
    series[j, j] = 1
    series[j + 2, j] = -(4 * j + 10).double() / (2 * j + 7) if clamped else -1
    series[j + 4, j] = (2 * j + 3).double() / (2 * j + 7) * clamped
    return series


def _gram(weights: Tensor, values: Tensor) -> Tensor:
    """The matrix of inner products of the columns of `values`, with these quadrature `weights`."""
    return values.mT @ (weights[:, None] * values)


class ScalarBasis:
    """A scalar's basis in y: eigenfunctions of the Galerkin Laplacian with no-flux walls.

    There are `half` even and `half` odd ones, orthonormal in the mean over y.

    Attributes:
        rates: the eigenvalues of -d2/dy2, which are decay rates at Pe = 1, of shape (2, half).
    """

    def __init__(self, half: int) -> None:
        self._half, (self._y, self._weights) = half, quadrature(2 * half + 32)
        degree = torch.arange(2 * half, dtype=torch.float64)
        series = _by_parity(torch.diag((2 * degree + 1).sqrt()))
        value, slope, _ = _evaluate(series, self._y)
        mass, stiffness = _gram(self._weights, value), _gram(self._weights, slope)
        shifted, vectors = _eigenfunctions(stiffness + mass, mass, _evaluate(series, _TOP)[0])
        self._series, self.rates = series @ vectors, shifted - 1
        self.rates[0, 0] = 0

    def at(self, y: Tensor) -> Tensor:
        """The basis functions' values and slopes at `y`: (derivative, parity, len(y), half)."""
        return _evaluate(self._series, y)[:2]

    @cached_property
    def fixed(self) -> tuple[Tensor, Tensor]:
        """The basis for a scalar with fixed wall values, and its decay rates at Pe = 1.

        The functions are columns of coefficients in the no-flux basis, (parity, half, half). They
        are eigenfunctions of the Laplacian that vanish at the walls, except the last of each
        parity: those are 1 and y, which carry the wall values and do not decay.
        """
        y, weights = self._y, self._weights
        series = _by_parity(_vanishing(2 * self._half - 2, clamped=False))
        value, slope, _ = _evaluate(series, y)
        at_wall = _evaluate(series, _TOP)[1]
        rates, vectors = _eigenfunctions(_gram(weights, slope), _gram(weights, value), at_wall)
        functions = torch.cat([value @ vectors, torch.stack([y**0, y])[..., None]], -1)
        return self.at(y)[0].mT @ (weights[:, None] * functions), pad(rates, (0, 1))


class StreamBasis:
    """The streamfunction's basis in y, shared by all Fourier modes: `half` + 1 of each parity.

    The functions vanish at the walls, except the last odd one, which carries the net flux of the
    streamwise mean. At no-slip walls their slopes vanish too; at free-slip walls, zero shear is the
    weak form's natural condition. Sliding walls add one more of each parity, (y^2 - 1) / 2 and y.
    """

    def __init__(self, half: int, walls: Walls) -> None:
        self.half, self._slips = half, walls.both("free_slip")
        y, weights = quadrature(2 * half + 32)
        gram = partial(_gram, weights)
        series = _vanishing(2 * half + 2, clamped=not self._slips)
        series[:, -1] = 0
        series[1, -1], series[3, -1] = 6, -1  # proportional to s - s^3 / 3
        series = _by_parity(series)
        # Orthonormal slopes keep float32 accurate. A triangular change keeps the others clamped.
        factor = torch.linalg.cholesky(gram(_evaluate(series, y)[1]))
        self._stream = torch.linalg.solve_triangular(factor.mT, series, upper=True, left=False)
        self._flux = factor[1, -1]  # the function that carries the flux, before that change
        if walls.both("sliding"):
            y_of_s = legendre.poly2leg([0, 1 - STRETCH, 0, STRETCH])
            extra = torch.zeros(2, series.shape[1], 1, dtype=torch.float64)
            extra[0, :7, 0] = torch.from_numpy(
                legendre.legsub(legendre.legmul(y_of_s, y_of_s), [1]) / 2
            )
            extra[1, :4, 0] = torch.from_numpy(y_of_s)
            self._stream = torch.cat([self._stream, extra], -1)
        self._grams = gram(self.stream(y))
        self._at_wall = self.stream(_TOP)

    def stream(self, y: Tensor) -> Tensor:
        """The streamfunctions and two y-derivatives at `y`: (3, parity, len(y), function)."""
        return _evaluate(self._stream, y)

    def stokes(self, k: Tensor) -> tuple[Tensor, Tensor]:
        """The eigenfunctions of the Stokes operator for wavenumbers `k`, of which the first is 0.

        Returns their decay rates at Re = 1, (2, len(k), half), and their coefficients in this
        basis, (2, len(k), half, half + 1). They are orthonormal in energy. Sliding walls add one
        more function, which does not decay: the steady Stokes flow with unit speed at the wall.
        """
        n = self.half
        values, slopes, curvatures = self._grams[:, :, None, : n + 1, : n + 1]
        at_wall = self._at_wall[2 - self._slips, :, None, :, : n + 1]
        distinct, which = k[1:].unique(return_inverse=True)
        # The mean has a function too many, and drops its fastest eigenfunction. That would spoil
        # the shear at a sliding wall, so there it drops its last clamped polynomial instead.
        kept, walls = (
            torch.eye(n + 1, dtype=k.dtype).repeat(2, 1, 1, 1),
            self._stream.shape[-1] > n + 1,
        )
        if walls:
            kept = kept[..., :n]
            kept[1, 0, :, -1] = self._flux
        shift = float(self._slips)  # a uniform flow then does not decay
        rates, vectors = _eigenfunctions(
            kept.mT @ (curvatures + shift * slopes) @ kept, kept.mT @ slopes @ kept, at_wall @ kept
        )
        rates = rates - shift
        rates[1, :, 0] *= 1 - shift
        parts = [(rates[..., :n], kept @ vectors[..., :n])]
        for k2 in (distinct[:, None, None] ** 2).split(64):
            mass = slopes + k2 * values
            stiffness = curvatures + 2 * k2 * slopes + k2**2 * values
            rates, vectors = _eigenfunctions(
                stiffness[..., :n, :n], mass[..., :n, :n], at_wall[..., :n]
            )
            parts.append((rates, pad(vectors, (0, 0, 0, 1))))
        which = torch.cat([which.new_zeros(1), which + 1])
        rates, vectors = (torch.cat(part, 1)[:, which] for part in zip(*parts, strict=True))
        if not walls:
            return rates, vectors.mT
        return pad(rates, (0, 1)), torch.cat(
            [pad(vectors.mT, (0, 1)), self._lifts(k)[:, :, None]], 2
        )

    def _forms(self, k: Tensor, streams: Tensor) -> tuple[Tensor, Tensor]:
        """The energy and enstrophy inner products of `streams` with each basis function.

        `streams` holds one streamfunction for each parity and wavenumber, as (2, len(k), function).
        """
        values, slopes, curvatures = streams @ self._grams
        k2 = k[:, None] ** 2
        return slopes + k2 * values, curvatures + 2 * k2 * slopes + k2**2 * values

    def _lifts(self, k: Tensor) -> Tensor:
        """The steady Stokes flows with unit speed at y = 1, as (parity, len(k), function).

        For the mean, k = 0, they are u = y and u = 1.
        """
        n = self.half
        lifts = torch.zeros(2, len(k), n + 2, dtype=torch.float64)
        lifts[..., -1] = 1
        lifts[1, 1:, n] = -1 / self._at_wall[0, 1, 0, n]  # a wave does not go through the wall
        values, slopes, curvatures = self._grams[:, :, None, :n, :n]
        k2 = k[1:, None, None] ** 2
        load = self._forms(k, lifts)[1][:, 1:, :n, None]
        lifts[:, 1:, :n] = -torch.linalg.solve(curvatures + 2 * k2 * slopes + k2**2 * values, load)[
            ..., 0
        ]
        return lifts

    def against_lifts(self, stokes: Tensor, k: Tensor) -> list[Tensor]:
        """The inner products of each Stokes eigenfunction with the flow that a sliding wall drives.

        That steady Stokes flow is the last function of `stokes`, for each wavenumber in `k`.
        Returns the products in energy and those in enstrophy, each as (parity, len(k), function).
        """
        return [(stokes @ form[..., None])[..., 0] for form in self._forms(k, stokes[:, :, -1])]


scalar_basis, stream_basis = lru_cache(8)(ScalarBasis), lru_cache(8)(StreamBasis)
