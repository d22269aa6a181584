"""Batched backward passes give what a loop gives, and impossible transforms are refused."""

import pytest
import torch
from helpers import relative, small
from torch import func
from torch.autograd import forward_ad, functional

import torchmix

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit", "ignore::UserWarning")
TINY = {"nx": 8, "ny": 12, "horizon": 0.3}
REPLAYED = {"horizon": 0.8, "memory_gb": 2e-4}  # too little to keep every step
CASES = {
    "terminal": {},
    "running": {"objective": "energy", **REPLAYED},
    "heating": {"objective": "nusselt", "control": "heating", "wall_density": "fixed"},
}
POINT, SEEDS = torch.tensor([0.1, 0.2], dtype=torch.float64), torch.eye(2, dtype=torch.float64)


def costs_of_two_numbers(problem):
    u, a, b = (problem.random_control(seed).detach() for seed in range(3))
    return lambda c: problem(torch.stack([u + c[0] * a + c[1] * b, u - c[0] * c[1] * a]))


def rows_by_vmap(function):
    values = function(point := POINT.clone().requires_grad_())
    return func.vmap(lambda seed: torch.autograd.grad(values, point, seed, True)[0])(SEEDS)


@pytest.mark.parametrize("name", CASES)
def test_jacobians(name):
    costs = costs_of_two_numbers(small(**TINY | CASES[name]))
    looped = functional.jacobian(costs, POINT)
    for found in (
        functional.jacobian(costs, POINT, vectorize=True),
        functional.jacobian(costs, POINT, vectorize=True, strategy="forward-mode"),
        rows_by_vmap(costs),
    ):
        assert relative(found, looped) < 1e-10


@pytest.mark.parametrize("name", CASES)
def test_hessians(name):
    costs = costs_of_two_numbers(small(**TINY | CASES[name]))

    def cost(c):
        return costs(c)[0]

    def jacobian(c):
        return functional.jacobian(costs, c, vectorize=True, create_graph=True)

    looped = functional.hessian(cost, POINT)
    for found in (
        functional.hessian(cost, POINT, vectorize=True),
        functional.hessian(cost, POINT, vectorize=True, outer_jacobian_strategy="forward-mode"),
        functional.jacobian(jacobian, POINT, vectorize=True)[0],
        rows_by_vmap(lambda c: torch.autograd.grad(cost(c), c, create_graph=True)[0]),
    ):
        assert relative(found, looped) < 1e-10


def test_forward_over_reverse_with_replayed_steps():
    problem = small(**TINY | CASES["running"])
    u, a = problem.random_control(0), problem.random_control(1).detach()
    with forward_ad.dual_level():
        dual = forward_ad.make_dual(u, a)
        found = forward_ad.unpack_dual(torch.autograd.grad(problem(dual), dual)[0]).tangent
    assert relative(found.detach(), functional.vhp(problem, u.detach(), a)[1]) < 1e-10


def test_a_random_cost_that_is_replayed_works_under_vmap_alone():
    dropping = torchmix.Objective(
        running=lambda flow: flow.mean(torch.dropout(flow.u**2, 0.5, True))
    )
    costs = costs_of_two_numbers(small(dropping, **TINY | REPLAYED | {"memory_gb": 3e-4}))
    torch.manual_seed(0)
    looped = functional.jacobian(costs, POINT)
    torch.manual_seed(0)
    assert relative(rows_by_vmap(costs), looped) < 1e-12
    with pytest.raises(RuntimeError, match="raise memory_gb"):
        functional.jacobian(costs, POINT, vectorize=True)


@pytest.mark.parametrize(
    ("attempt", "advice"),
    [
        (lambda p, u: torch.jit.trace(lambda x: p(x), u), "Call it directly"),
        (lambda p, u: func.functionalize(p)(u), "Call it directly"),
        (lambda p, u: func.linearize(p, u), "use torch.func.jvp"),
        (lambda p, u: func.vmap(lambda x: torchmix.simulate(p, x))(torch.stack([u, u])), "loop"),
        (lambda p, u: func.vmap(lambda ri: torchmix.stability(p.replace(ri=ri)))(POINT), "loop"),
        (lambda p, u: func.grad(lambda x: torchmix.optimise(p, init=x))(u), "call it outside"),
        (lambda p, u: func.grad(lambda x: torchmix.train(p))(u), "call it outside"),
    ],
)
def test_a_transform_that_cannot_work_is_refused(attempt, advice):
    problem = small(**TINY)
    with pytest.raises(torchmix.InputError, match=advice):
        attempt(problem, problem.random_control().detach())
