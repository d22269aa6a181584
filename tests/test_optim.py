"""The optimisers, on problems with no fluid in them."""

import copy
import math

import pytest
import torch

from torchmix import SphereCG, SphereLBFGS, keep_on_sphere
from torchmix.dal.options import OPTIMISERS

RADIUS = 0.3
GENERATOR = torch.Generator().manual_seed(0)
ROTATION = torch.linalg.qr(torch.randn(20, 20, generator=GENERATOR, dtype=torch.float64))[0]
MATRIX = ROTATION @ torch.diag(torch.linspace(1, 20, 20, dtype=torch.float64)) @ ROTATION.T
each_method = pytest.mark.parametrize("method", OPTIMISERS)


def on_sphere(x):
    return (RADIUS * x / x.norm()).requires_grad_()


def first_guess():
    return on_sphere(torch.linspace(-1, 2, 20, dtype=torch.float64))


def rayleigh(x):
    return x @ MATRIX @ x / RADIUS**2


def descend(optimiser, x, cost, steps):
    def closure():
        optimiser.zero_grad()
        value = cost(x)
        value.backward()
        return value

    costs = []
    for _ in range(steps):
        optimiser.step(closure)
        assert float(x.detach().norm()) == pytest.approx(RADIUS, rel=1e-14)
        costs.append(float(cost(x.detach())))
    return costs


@each_method
def test_rayleigh_quotient(method):
    x = first_guess()
    optimiser = OPTIMISERS[method]([x])
    costs = descend(optimiser, x, rayleigh, 60 if method in ("cg", "lbfgs") else 400)
    assert isinstance(optimiser, torch.optim.Optimizer)
    assert costs[-1] == pytest.approx(1, abs=1e-9)
    assert optimiser.residual < 1e-8
    if method in ("cg", "lbfgs"):
        assert costs == sorted(costs, reverse=True)


@pytest.mark.parametrize(
    ("stock", "lr"),
    [(torch.optim.SGD, 2e-3), (torch.optim.Adam, 3e-3), (torch.optim.RMSprop, 1e-3)],
)
@pytest.mark.parametrize("with_closure", [False, True])
def test_the_hook_keeps_a_stock_optimiser_on_the_sphere(stock, lr, with_closure):
    x = first_guess()
    optimiser = stock([x], lr=lr)
    hooks = keep_on_sphere(optimiser)
    if with_closure:
        descend(optimiser, x, rayleigh, 500)
    else:
        for _ in range(500):
            optimiser.zero_grad()
            rayleigh(x).backward()
            optimiser.step()
    assert float(x.detach().norm()) == pytest.approx(RADIUS, rel=1e-14)
    assert float(rayleigh(x.detach())) == pytest.approx(1, abs=1e-2)
    hooks.close()
    x.grad = x.detach().clone()
    optimiser.step()
    assert float(x.detach().norm()) != pytest.approx(RADIUS, rel=1e-9)


@each_method
def test_starting_at_the_optimum(method):
    x = on_sphere(ROTATION[:, 0])
    assert descend(OPTIMISERS[method]([x]), x, rayleigh, 3) == pytest.approx([1] * 3, abs=1e-12)


@each_method
def test_a_constant_cost(method):
    x = first_guess()
    optimiser = OPTIMISERS[method]([x])
    descend(optimiser, x, lambda x: 0 * x.sum() + 2, 3)
    assert torch.equal(x, first_guess())
    assert optimiser.residual == 0 and optimiser.stalled


@each_method
@pytest.mark.parametrize("raises", [False, True])
def test_trials_that_fail_are_shortened(method, raises):
    x, calls = first_guess(), []

    def cost(x):
        calls.append(x.requires_grad)
        if x.requires_grad and sum(calls) in (2, 3, 9):
            if raises:
                raise FloatingPointError
            return x.sum() * math.nan
        return rayleigh(x)

    assert descend(OPTIMISERS[method]([x]), x, cost, 600)[-1] == pytest.approx(1, abs=1e-6)


@each_method
def test_a_cost_that_is_nan_everywhere_else_stalls(method):
    x = first_guess()
    optimiser = OPTIMISERS[method]([x])
    descend(
        optimiser, x, lambda x: rayleigh(x) * (1 if torch.equal(x, first_guess()) else math.nan), 2
    )
    assert optimiser.stalled and torch.equal(x, first_guess())


@each_method
def test_state_dict_holds_everything(method):
    x = first_guess()
    optimiser = OPTIMISERS[method]([x])
    descend(optimiser, x, rayleigh, 4)
    twin = x.detach().clone().requires_grad_()
    restored = OPTIMISERS[method]([twin])
    restored.load_state_dict(copy.deepcopy(optimiser.state_dict()))
    assert descend(restored, twin, rayleigh, 4) == descend(optimiser, x, rayleigh, 4)


@pytest.mark.parametrize("kind", [SphereCG, SphereLBFGS])
def test_bad_starts_are_refused(kind):
    with pytest.raises(ValueError, match="one tensor"):
        kind([first_guess(), first_guess()])
    with pytest.raises(FloatingPointError, match="at the start"):
        kind([first_guess()]).step(lambda: math.nan)
    with pytest.raises(ValueError, match="zero"):
        kind([torch.zeros(3)]).step(lambda: 1.0)
