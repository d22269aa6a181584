"""What a GPU needs of the Torch path: few operations, none that waits for the host, one graph."""

import operations
import pytest
import torch
from helpers import relative, small
from hypothesis import given, settings
from hypothesis import strategies as st

from torchmix.schemes.spectral import sums
from torchmix.support.symbols import ZERO, Dual, symbols

SPANWISE = {"lz": 2.0, "nz": 6, "nx": 8}
# These read a value on the host, send one from it, or have a shape that depends on values.
HOST = {"_local_scalar_dense", "lift_fresh", "_to_copy", "nonzero", "masked_select", "equal"}


def test_a_step_of_a_gradient_takes_few_operations():
    computing, views = operations.totals(operations.in_a_step())
    assert 100 < computing <= 220 and views <= 160


@pytest.mark.parametrize("keys", [{}, SPANWISE | {"wall_density": "fixed"}])
def test_a_step_never_involves_the_host(keys):
    names = {op.overloadpacket.__name__ for op in operations.in_a_step(**keys)}
    assert "bmm" in names and not names & HOST


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize(
    ("backend", "keys"),
    [
        ("eager", {}),
        pytest.param("aot_eager", {}, marks=pytest.mark.slow),
        pytest.param("aot_eager", SPANWISE | {"wall_density": "fixed"}, marks=pytest.mark.slow),
    ],
)
def test_a_step_compiles_to_one_graph(backend, keys, adjoint):
    problem, forced = small(kernels="torch", **keys), torch.tensor([0, 2])
    state = problem.initial_state(problem.random_control().detach()[None])
    engine = problem.scheme.stepper(problem.scheme.coefficients(), 0.1, 1, forced=forced).engine
    record, source = engine.new_record(1, state), state[:, :, :, forced].expand(1, 3, *[-1] * 6)
    engine.sweep(False, state, 1, record, None)

    def outputs(sweep):
        written = record.clone() * adjoint, source.clone(), torch.zeros_like(problem.scheme.y)
        return sweep(adjoint, state, 1, *written)[0], *written[: 2 + adjoint]

    torch.compiler.reset()
    compiled = torch.compile(engine.sweep, fullgraph=True, backend=backend)
    for found, expected in zip(outputs(compiled), outputs(engine.sweep), strict=True):
        assert relative(found, expected) < 1e-13


def test_a_formula_may_add_and_subtract_pairs():
    a, b = Dual(2, 3), Dual(5, 7)
    assert (a + a + ZERO) * b - a - ZERO == Dual(2 * 2 * 5 - 2, 2 * (3 * 5 + 2 * 7) - 3)


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(
    st.lists(
        st.lists(st.tuples(*[st.integers(0, 3)] * 2, st.integers(-2, 2)), min_size=1, max_size=4),
        min_size=1,
        max_size=4,
    )
)
def test_runs_add_up_to_any_formula(formula):
    def results(a, b):
        terms = [[a[i] * b[j] * factor for i, j, factor in row] for row in formula]
        return [sum(row[1:], row[0]) for row in terms]

    a, b = torch.arange(24.0).view(2, 4, 3) ** 2
    runs, found = sums.quadratic(results(symbols(4), symbols(4, 1)), set()), a * torch.nan
    with torch.no_grad():
        sums.evaluate(runs, *map(sums.Stack, (found[: len(formula)], a, b)))
    assert torch.equal(found[: len(formula)], torch.stack(results(a, b)))
