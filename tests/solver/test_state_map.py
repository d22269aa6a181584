"""The map from state to state, its vectors, and its tangent and adjoint."""

import pytest
import torch
from helpers import relative, small

import torchmix
from torchmix.adjoint import schedule
from torchmix.solver.state_map import Linearisation, StateMap

CASES = {
    "fused": {},
    "fixed": {"wall_density": "fixed", "walls": "free_slip", "kernels": "torch"},
    "3D": {"lz": 2.0, "nx": 8, "nz": 6, "kernels": "torch"},
    "sliding": {"control": "wall", "forcing_k": 3, "forcing_modes": 2},
}
pytestmark = pytest.mark.filterwarnings("ignore:The run is under-resolved")
each_case = pytest.mark.parametrize("keys", CASES.values(), ids=CASES)


def stirred(problem, seeds=(0, 1)):
    """Two flows at t = 0.3, when the solver's frame has moved."""
    initial = problem.on_same_grid(control="initial")
    controls = torch.stack([initial.random_control(seed).detach() for seed in seeds])
    return problem.advance(problem.start(controls), 0.3)


def noise(like, seed):
    return torch.randn(like.shape, dtype=like.dtype, generator=torch.Generator().manual_seed(seed))


@each_case
def test_a_flow_and_its_vector_lose_nothing(keys):
    problem = small(**keys)
    step, flow = StateMap(problem.solver, 0.5), stirred(problem)
    again = step.flow(step.vectors(flow), flow.t)
    assert relative(again._state, flow._state) < 1e-15
    assert relative(step.flow(step.vectors(flow)).u, flow.u) < 1e-14  # as the walls see it
    any_vectors = noise(step.vectors(flow), 0)
    assert relative(step.vectors(step.flow(any_vectors, 2.0)), any_vectors) < 1e-15


@each_case
def test_vectors_are_orthonormal_in_energy(keys):
    step = StateMap(small(**keys).solver, 0.5)
    flow = stirred(small(**keys))
    departure = flow.rho - step.flow(torch.zeros(1, step.size)).rho
    squares = flow.mean(flow.u**2 + flow.v**2 + flow.w**2 + departure**2)
    assert relative(step.vectors(flow).square().sum(1), squares) < 1e-12


@each_case
def test_the_map_is_advance(keys):
    problem = small(**keys)
    step, flow = StateMap(problem.solver, 0.5), stirred(problem)
    assert relative(step(step.vectors(flow)), step.vectors(problem.advance(flow, 0.5))) < 1e-13


@each_case
def test_the_tangent_is_the_derivative_and_the_adjoint_its_transpose(keys):
    step = StateMap((problem := small(**keys)).solver, 0.5)
    point = step.vectors(stirred(problem))
    about, change = Linearisation(step, point), step.vectors(stirred(problem, (2, 3))) - point
    assert torch.equal(about.image, step(point))
    difference = (step(point + 1e-5 * change) - step(point - 1e-5 * change)) / 2e-5
    assert relative(about.tangent(change), difference) < 1e-8  # which errs by 1e-10
    a, b = noise(point, 0), noise(point, 1)
    there, back = (b * about.tangent(a)).sum(1), (a * about.adjoint(b)).sum(1)
    assert (there - back).abs().max() < 1e-14 * a.norm() * b.norm()
    (by_autograd,) = torch.autograd.grad(step(point.requires_grad_()), point, b)
    assert relative(about.adjoint(b), by_autograd) < 1e-13


def test_a_small_budget_changes_no_bit():
    problem = small()
    state, record, _ = problem.kind.sizes(problem.setup)
    budgets = None, 1.5 * schedule.least_gb(30, state, record / state)
    steps = [StateMap(problem.replace(memory_gb=gb).solver, 3.0) for gb in budgets]
    point = steps[0].vectors(stirred(problem, [0]))
    whole, recomputed = (Linearisation(step, point) for step in steps)
    assert any(flow is None for *_, flow in recomputed._trajectory._segments)
    for _ in range(2):
        assert torch.equal(whole.tangent(point), recomputed.tangent(point))
        assert torch.equal(whole.adjoint(point), recomputed.adjoint(point))


def test_both_kinds_of_kernel_have_the_same_vectors():
    problems = [small(kernels=kernels, ny=22) for kernels in ("fused", "torch")]
    assert relative(*(StateMap(p.solver, 1.0).vectors(stirred(p)) for p in problems)) < 1e-13


def test_what_a_vector_cannot_hold_is_refused():
    step = StateMap((problem := small(control="force")).solver, 0.5)
    with pytest.raises(torchmix.InputError, match="cannot hold a forcing"):
        step.vectors(problem.start(problem.random_control()))
    with pytest.raises(torchmix.InputError, match="another re"):
        step.vectors(problem.replace(re=60).start())
    with pytest.raises(torchmix.InputError, match=rf"give \(batch, {step.size}\)"):
        step(torch.zeros(step.size))
    with pytest.raises(torchmix.InputError, match="scheme=spectral"):
        StateMap(small(scheme="staggered").solver, 0.5)
