"""Hessian products, double backward and forward mode."""

import pytest
import torch
from helpers import gradient, relative, small, taylor_slopes
from torch import func
from torch.autograd import forward_ad, functional

import torchmix

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script")
TINY = {"nx": 8, "ny": 12, "horizon": 0.6, "k0": 0.1}
FORCED = {"k0": None, "forcing_k": 3.5, "forcing_modes": 2}
OWN = torchmix.Objective(
    terminal=lambda flow: flow.mean(flow.rho**3 * flow.u.sin()),
    running=lambda flow: flow.mean(flow.vorticity**2 * (flow.x + flow.t).cos()),
)
CASES = {
    "mixnorm": {},
    "gain": {"objective": "gain", "control": "state", "wall_density": "fixed"},
    "own": {"objective": OWN, "walls": "free_slip"},
    "wall": {"objective": "energy", "control": "wall", **FORCED},
    "force": {"objective": "dissipation", "control": "force", **FORCED},
    "heating": {"objective": "nusselt", "control": "heating", "wall_density": "fixed", **FORCED},
    "3D": {"lz": 2.0, "nz": 6},
    "3D wall": {"lz": 2.0, "nz": 6, "control": "wall", **FORCED},
}


def tiny(**keys):
    return small(**{key: value for key, value in (TINY | keys).items() if value is not None})


def draw(problem, count=3):
    return [problem.random_control(seed).detach() for seed in range(count)]


def product(problem, point, direction):
    return functional.vhp(problem, point, direction)[1]


@pytest.mark.parametrize("name", CASES)
def test_products_are_symmetric_and_complete_the_taylor_series(name):
    problem = tiny(**CASES[name])
    u, a, b = draw(problem)
    on_a, on_b, slope = (
        product(problem, u, a),
        product(problem, u, b),
        (gradient(problem, u) * a).sum(),
    )
    assert abs((on_a * b).sum() - (on_b * a).sum()) < 1e-12 * on_a.norm() * b.norm()
    assert float(func.jvp(problem, (u,), (a,))[1]) == pytest.approx(float(slope), rel=1e-10)

    def beyond_second_order(point):
        return problem(point) - ((point - u).norm() / a.norm()) ** 2 * (on_a * a).sum() / 2

    assert taylor_slopes(beyond_second_order, u, a, slope, (3e-2, 1e-2)) > 2.8
    for other in (
        problem.replace(kernels="torch"),
        problem.replace(memory_gb=least_memory(problem)),
    ):
        assert relative(product(other, u, a), on_a) < 1e-11


def test_forward_mode_through_a_sorted_density():
    problem = tiny(objective="background")
    u, a = draw(problem, 2)
    slope = (gradient(problem, u) * a).sum()
    with torch.no_grad():
        assert relative(func.jvp(problem, (u,), (a,))[1], slope) < 1e-10


def least_memory(problem):
    """A budget that holds half of the steps' records, or as little more as will do."""
    state, record, _ = problem.kind.sizes(problem.setup)
    for steps in range(problem.steps // 2, 100):
        try:
            gradient(
                problem.replace(memory_gb=(gb := steps * (state + record) / 1e9)), *draw(problem, 1)
            )
            return gb
        except torchmix.InputError:
            continue


def dual(problem, u, a):
    with forward_ad.dual_level():
        point = forward_ad.make_dual(u.clone().requires_grad_(), a)
        return forward_ad.unpack_dual(torch.autograd.grad(problem(point), point)[0]).tangent


ROUTES = {
    "hvp": lambda p, u, a: functional.hvp(p, u, a)[1],
    "forward over reverse": lambda p, u, a: func.jvp(func.grad(p), (u,), (a,))[1],
    "reverse over reverse": lambda p, u, a: func.grad(lambda x: (func.grad(p)(x) * a).sum())(u),
    "reverse over forward": lambda p, u, a: func.grad(lambda x: func.jvp(p, (x,), (a,))[1])(u),
    "hessian": lambda p, u, a: func.vmap(lambda d: func.jvp(func.grad(p), (u,), (d,))[1])(
        torch.stack([u, a])
    )[1],
    "dual": dual,
    "batch": lambda p, u, a: product(
        lambda x: p(x).sum(), torch.stack([a, u]), torch.stack([u, a])
    )[1],
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("name", ["mixnorm", "wall"])
def test_every_route_gives_the_same_product(name, route):
    problem = tiny(**CASES[name])
    u, a = draw(problem, 2)
    assert relative(ROUTES[route](problem, u, a), product(problem, u, a)) < 1e-11


@pytest.mark.parametrize("name", ["mixnorm", "heating", "3D wall"])
@pytest.mark.parametrize("varied", ["profiles", "numbers"])
def test_parameters(name, varied):
    keys = CASES[name] | {"horizon": 0.2}
    u, a = draw(tiny(**keys), 2)

    def cost(x):
        changes = {
            "base_flow": lambda y: 1 - x[1] * y**2,
            "density": lambda _, y: -(x[2] * y).tanh(),
        }
        if varied == "numbers":
            changes |= {"ri": x[1] / 3, "re": 50 * x[2], "pe": 40 * x[0]}
        return 1e3 * tiny(**keys, **changes)(u + x[0] * a)

    point = torch.tensor([0.9, 1.1, 1.2], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradgradcheck(
        cost, point, atol=1e-5, rtol=1e-5, check_undefined_grad=False
    )
    slope = func.jvp(cost, (point.detach(),), (torch.ones_like(point),))[1]
    assert float(slope) == pytest.approx(float(gradient(cost, point).sum()), rel=1e-10)


@pytest.mark.parametrize(
    "keys, derivative, said",
    [
        ({"scheme": "staggered"}, product, "scheme=spectral"),
        ({"objective": "background"}, product, "kinks"),
        (
            {},
            lambda p, u, a: func.grad(lambda x: ROUTES["reverse over reverse"](p, x, a).sum())(u),
            "no third",
        ),
        (
            {},
            lambda p, u, a: gradient(lambda x: functional.vhp(p, x, a, create_graph=True)[1], u),
            "no third",
        ),
    ],
)
def test_those_that_do_not_exist_are_refused(keys, derivative, said):
    problem = tiny(**keys)
    with pytest.raises((RuntimeError, torchmix.InputError), match=said):
        derivative(problem, *draw(problem, 2))
