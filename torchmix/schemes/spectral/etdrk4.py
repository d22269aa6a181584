"""Exponential Runge-Kutta of order 4 (Krogstad 2005), and its transpose.

Diffusion is diagonal, ds/dt = -rate s + N(s) + source, and integrated exactly. A step is a *sweep*

    T_0 = s,    Y_i = sum_j W_ij T_j,    T_(i+1) = N(Y_i) + source,    i = 0 ... 4,

whose last stage Y_4 is the next state. The code calls the T_j *summands*. The weights W are
functions of z = -rate dt. The adjoint is a sweep too: it has the transpose of N, and the weights
reflected in their antidiagonal.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Protocol

import torch
from torch import Tensor

from torchmix.model.terms.base import Term
from torchmix.schemes.base import InputGradients, SecondOrderRecords, during
from torchmix.schemes.spectral import weak_form
from torchmix.schemes.spectral.operators import Operators
from torchmix.support.symbols import ONE, ZERO, named

LEVELS = (0, 1, 1, 2)  # the time of each stage, in half steps
Row = list[tuple[int, int | None]]  # pairs of j and W_ij's index in `weights`, or None for 1
_ROWS: list[Row] = [
    [(0, None)],
    [(0, 0), (1, 2)],
    [(0, 0), (1, 3), (2, 4)],
    [(0, 1), (1, 5), (3, 6)],
    [(0, 1), (1, 7), (2, 8), (3, 8), (4, 9)],
]


@cache
def stage_rows(adjoint: bool) -> list[Row]:
    """The five rows of the Runge-Kutta tableau W, for the forward or the `adjoint` step.

    Row i lists its nonzero W_ij as (j, index into `weights`), where the index None stands for 1.
    """
    if not adjoint:
        return _ROWS
    entries = [(4 - j, 4 - i, weight) for i, row in enumerate(_ROWS) for j, weight in row]
    return [[(j, weight) for i, j, weight in entries if i == n] for n in range(5)]


def _phi(z: Tensor) -> Tensor:
    """The exponential integrator's functions phi_0 ... phi_4 of `z`, stacked on a new first axis.

    phi_n(z) = sum_j z^j / (j + n)!. The series is used for |z| < 1, where the closed form cancels.
    """
    series, small = [torch.zeros_like(z)], z.abs() < 1
    near, far = z * small, z.where(~small, -1)  # each form is finite, and so are its derivatives
    for n in reversed(range(22)):
        series = [(near * series[0]).add_(1 / math.factorial(n)), *series[:4]]
    closed = [far.exp()]
    for n in range(4):
        closed.append((closed[n] - 1 / math.factorial(n)) / far)
    return torch.where(small, torch.stack(series), torch.stack(closed))


def _phi_slope(z: Tensor) -> Tensor:
    """z dphi_n/dz for the exponential integrator's functions phi_0 ... phi_3, stacked."""
    phi = _phi(z)
    return torch.stack([z * (phi[n] - n * phi[n + 1]) for n in range(4)])


def weights(z: Tensor, dt: float, slope: bool = False) -> Tensor:
    """The ten distinct Runge-Kutta weights W_ij for z = -rate dt, stacked on a new first axis.

    With `slope` it gives z dW_ij/dz instead, for the gradients in Re and Pe.
    """
    half, full = ((_phi_slope if slope else _phi)(part) for part in (z / 2, z))
    h1, h2, f1, f2, f3 = (dt * phi for phi in (*half[1:3], *full[1:4]))
    inner = h1 / 2, h1 / 2 - h2, h2, f1 - 2 * f2, 2 * f2
    last = f1 - 3 * f2 + 4 * f3, 2 * f2 - 4 * f3, 4 * f3 - f2
    table = torch.stack([half[0], full[0], *inner, *last])
    return torch.where(table.abs() < 1e-20, 0, table)  # subnormal products are slow


def spread(table: Tensor) -> Sequence[Tensor]:
    """Split a `table` of Runge-Kutta `weights` into tensors that each broadcast with a state."""
    return torch.stack([table, table], -2)[:, :, :, None].unbind()


def combine(row: Row, weights: Sequence[Tensor], summands: list[Tensor]) -> Tensor:
    """Form one Runge-Kutta stage, as a weighted sum of the initial state and the tendencies.

    `summands` lists those. `row`, from `stage_rows`, says which of `weights` multiplies each.
    """
    total = next((summands[j] for j, which in row if which is None), None)
    for j, which in row:
        if which is not None:
            factors = weights[which], summands[j]
            total = torch.mul(*factors) if total is None else total.addcmul(*factors)
    assert total is not None
    return total


class Engine(Protocol):
    """The arithmetic of the Runge-Kutta step, done by plain Torch or by the fused kernels."""

    stride: int  # the most steps that one call may take

    def new_record(self, steps: int, like: Tensor) -> Tensor:
        """Allocate room for the flow on the grid at each stage of `steps` steps."""

    def new_test_record(self, record: Tensor) -> Tensor:
        """Allocate storage for the adjoint fields on the grid, for a Hessian-vector product.

        It covers the same time steps as `record`, the stored flow.
        """

    def sweep(
        self,
        adjoint: bool,
        start: Tensor,
        steps: int,
        record: Tensor | None,
        source: Tensor | None,
        on_base_flow: Tensor | None = None,
        second: SecondOrderRecords | None = None,
    ) -> tuple[Tensor, list[Tensor]]:
        """Take up to `stride` time steps from `start`, forwards or in the `adjoint`.

        Returns the state after each step, stacked; and for a single step its Runge-Kutta summands
        (the start and the four tendencies), which are valid until the next call.

        Forwards it writes `record` and reads `source`. The adjoint reads `record`, adds the
        gradients to `source` and `on_base_flow`, and returns only its last state. With `second`, a
        forward sweep integrates the equations linearised about `record`.
        """


def _strides(steps: int, stride: int) -> list[tuple[slice, int]]:
    """Split `steps` steps into groups of at most `stride`, each as (slice, length)."""
    return [(slice(n, n + stride), min(stride, steps - n)) for n in range(0, steps, stride)]


class ETDRK4:
    """The spectral scheme's stepper: fourth-order exponential Runge-Kutta, with its exact adjoint.

    It implements `Linearised`, and leaves the arithmetic to `engine`. `peclets` are the values of
    Re and each scalar's Pe, and `table(slope)` gives the Runge-Kutta `weights` for them.
    """

    def __init__(
        self,
        engine: Engine,
        operators: Operators,
        table: Callable[[bool], Tensor],
        metric: Tensor,
        peclets: Sequence[float],
        base_flow: Tensor,
    ) -> None:
        self.engine, self._operators, self._table = engine, operators, table
        self._metric, self._peclets, self._base_flow = metric, peclets, base_flow
        self.new_record, self.new_test_record = engine.new_record, engine.new_test_record

    def run(
        self,
        state: Tensor,
        steps: int,
        record: Tensor | None = None,
        source: Tensor | None = None,
        second: SecondOrderRecords | None = None,
    ) -> Iterator[Tensor]:
        for part, count in _strides(steps, self.engine.stride):
            extras = (
                during(part, record),
                during(part, source),
                None,
                second and second.during(part),
            )
            states, _ = self.engine.sweep(False, state, count, *extras)
            yield from states.unbind()
            state = states[-1]

    def adjoint(
        self,
        costate: Tensor,
        states: Sequence[Tensor],
        record: Tensor,
        source: Tensor | None,
        gradients: InputGradients,
        second: SecondOrderRecords | None = None,
    ) -> Tensor:
        sweep, stride = (
            self.engine.sweep,
            self.engine.stride if gradients.coefficients is None else 1,
        )
        for part, count in reversed(_strides(len(states), stride)):
            extras = record[part], during(part, gradients.source), gradients.base_flow
            (costate,), back = sweep(True, costate, count, *extras, second and second.during(part))
            if gradients.coefficients is not None:
                back = [summand.clone() for summand in back]
                _, summands = sweep(False, states[part.start], 1, None, during(part, source))
                gradients.coefficients.add_(self._coefficient_gradients(summands, back))
        return costate

    def _coefficient_gradients(self, summands: list[Tensor], back: list[Tensor]) -> Tensor:
        """One time step's contribution to dJ/d(Re, each Pe, each term's strength).

        `summands` are those of the forward step, and `back` those of its adjoint. Re and each Pe
        enter through z = -rate dt, and the strengths through the explicit terms N.
        """
        form, (table, slope) = self._operators.form, map(spread, map(self._table, (False, True)))
        on_log_z = torch.stack(
            [back[4 - i] * combine(_ROWS[i], slope, summands) for i in range(1, 5)]
        )
        on_log_z = (on_log_z.sum(0) * self._metric).flatten(1).sum(1)
        diffusion = on_log_z[form.velocity].sum(), *on_log_z[form.velocity.stop :]
        # The four stages as one batch, and the gradient of J in N at each of them
        stages = torch.cat([combine(_ROWS[n], table, summands) for n in range(4)], 2)
        tests = torch.cat([combine(stage_rows(True)[3 - n], table, back) for n in range(4)], 2)
        tests, zero = tests * self._operators.free, torch.zeros_like(diffusion[0])
        on_strengths = (
            self._weak(term, stages, tests) if term.parameters else zero
            for term in form.model.terms
        )
        on_peclets = (-part / peclet for part, peclet in zip(diffusion, self._peclets, strict=True))
        return torch.stack([*on_peclets, *on_strengths])

    def _weak(self, term: Term, state: Tensor, test: Tensor) -> Tensor:
        """The inner product of the field `test` with one `term` of the equations for `state`.

        It is a volume mean, summed over the batch, with the term's strength taken as 1. If `test`
        is the adjoint field, this gives the gradient in that strength.
        """
        operators, lattice = self._operators, self._operators.lattice
        (fields, tests), rows = operators.form.quantities([term]), len(operators.weights)
        flow = named(zip(fields, operators.spectra(state, fields), strict=True))
        if quadratic := term in operators.form.quadratic:
            if "u" in fields:
                flow["u"][..., 0] += self._base_flow * lattice.has_mean
            flow.update({name: lattice.samples(flow[name], lattice.dealiased) for name in fields})
        factors, total = weak_form.forward({term: ONE}, flow), ZERO
        for name, spectrum in zip(tests, operators.spectra(test, tests), strict=True):
            factor = lattice.spectrum(factors[name], rows) if quadratic else factors[name]
            total += (spectrum * factor.conj()).real.sum(0) @ self._metric.flatten()
        return total @ operators.weights
