"""The optimisers, on problems with no fluid in them."""

import copy
import math
import pickle
import random
from itertools import accumulate, count, pairwise

import pytest
import torch

from torchmix import SphereCG, SphereLBFGS, keep_on_sphere
from torchmix.controls.base import with_energy
from torchmix.dal.options import OPTIMISERS
from torchmix.processes import team, vectors
from torchmix.support import machine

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


def to_a_stall(kind, dtype, noise=0.0, error=0.0, restored=False):
    """Optimise a noisy cost or inexact gradient until it stalls: each (true cost, r, trials)."""

    def exact(x):
        return rayleigh(RADIUS * x / x.norm())

    optimiser, points = kind([first_guess().detach().to(dtype)]), []
    for trials in range(1, 1000):
        optimiser.ask()
        x = optimiser.tensor.double()
        jitter = noise * random.Random(x.numpy().tobytes()).uniform(-1, 1)
        gradient = 2 * (MATRIX @ x + error * x.roll(1)) / RADIUS**2
        if optimiser.tell((exact(x) + jitter).to(dtype).item(), gradient.to(dtype)):
            points.append((exact(optimiser.tensor.double()).item(), optimiser.residual, trials))
        if optimiser.stalled:
            return points
        if restored:
            state, optimiser = optimiser.state_dict(), kind([optimiser.tensor.clone()])
            optimiser.load_state_dict(copy.deepcopy(state))
    raise AssertionError("It never stalled.")


@pytest.mark.parametrize("kind", [SphereCG, SphereLBFGS])
@pytest.mark.parametrize(
    ("dtype", "noise"), [(torch.float32, 0), (torch.float32, 1e-4), (torch.float64, 1e-9)]
)
def test_slopes_lead_through_a_noisy_cost_to_round_off(kind, dtype, noise):
    points = to_a_stall(kind, dtype, noise)
    costs, residuals, _ = zip(*points, strict=True)
    assert residuals[-1] < max(100 * torch.finfo(dtype).eps, 1e-7) ** 2  # by costs, r ~ `noise`
    assert costs[-1] == pytest.approx(1, abs=1e-8)
    assert to_a_stall(kind, dtype, noise, restored=True) == points


@pytest.mark.parametrize("kind", [SphereCG, SphereLBFGS])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("error", [0.03, 0.3])
def test_an_inexact_gradient_stalls_soon_and_does_not_climb(kind, dtype, error):
    costs, _, trials = zip(*to_a_stall(kind, dtype, error=error), strict=True)
    climb = max(cost - least for cost, least in zip(costs, accumulate(costs, min), strict=True))
    assert climb < 100 * torch.finfo(dtype).eps  # the least noise allowed for is 64 eps
    assert trials[-1] < 200


@pytest.mark.parametrize("kind", [SphereCG, SphereLBFGS])
def test_an_older_checkpoint_goes_on_though_the_cost_has_changed(kind):
    optimiser = kind([x := first_guess()])
    descend(optimiser, x, rayleigh, 15)
    del optimiser.memory["noise"]
    costs = descend(optimiser, x, lambda x: rayleigh(x) + 1, 40)
    assert costs[-1] == pytest.approx(2, abs=1e-9)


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


STOCK = {
    "Adadelta": {"lr": 0.3}, "Adafactor": {"lr": 0.1}, "Adagrad": {"lr": 0.05},
    "Adam": {"lr": 0.01}, "Adamax": {"lr": 0.01}, "AdamW": {"lr": 0.01}, "ASGD": {"lr": 2e-3},
    "NAdam": {"lr": 0.01}, "RAdam": {"lr": 0.01}, "Rprop": {}, "RMSprop": {"lr": 3e-3},
    "SGD": {"lr": 1e-3, "momentum": 0.8},
}  # fmt: skip


def checked_closure(optimiser, cost, radii):
    """Make a closure for `cost` that asserts that each tensor has its norm in `radii`."""
    tensors = [tensor for group in optimiser.param_groups for tensor in group["params"]]

    def closure():
        assert [float(x.detach().norm()) for x in tensors] == pytest.approx(radii, rel=1e-13)
        optimiser.zero_grad()
        value = cost(*tensors)
        value.backward()
        return value

    return closure


@pytest.mark.parametrize("name", STOCK)
def test_stock_optimisers_converge_and_weight_decay_changes_nothing(name):
    def run(steps, **decay):
        optimiser = getattr(torch.optim, name)([x := first_guess()], **STOCK[name], **decay)
        keep_on_sphere(optimiser)
        closure = checked_closure(optimiser, rayleigh, [RADIUS])
        costs = [optimiser.step(closure=closure).item() for _ in range(steps)]
        assert all(optimiser.param_groups[0][key] == value for key, value in decay.items())
        return x, min(costs)

    assert run(300)[1] == pytest.approx(1, abs=5e-2)
    if name != "Rprop":
        assert torch.equal(run(5, weight_decay=30.0)[0], run(5, weight_decay=0.0)[0])


@pytest.mark.parametrize("search", [None, "strong_wolfe"])
@pytest.mark.parametrize("max_iter", [1, 20])
@pytest.mark.parametrize("radii", [(0.01, 0.02), (0.14, 1.0)])
def test_torch_lbfgs_stays_on_the_spheres_and_converges(search, max_iter, radii):
    def cost(*tensors):
        return sum(rayleigh(x * RADIUS / r) for x, r in zip(tensors, radii, strict=True))

    tensors = [(first_guess().detach() * r / RADIUS).requires_grad_() for r in radii]
    optimiser = torch.optim.LBFGS(tensors, max_iter=max_iter, line_search_fn=search)
    keep_on_sphere(optimiser)
    closure = checked_closure(optimiser, cost, radii)
    costs = [optimiser.step(closure).item() for _ in range(200 // max_iter)]
    assert closure().item() == pytest.approx(2, abs=1e-5)
    assert max(b - a for a, b in pairwise(costs)) < 1e-12
    assert optimiser.param_groups[0]["line_search_fn"] == search


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_optimiser_sees_the_gradient_of_the_cost_that_it_sees(dtype):
    def cost(x):
        return (x * torch.arange(20) + 1).abs().square().sum()

    class Probe(torch.optim.Optimizer):
        def step(self, closure):
            x.detach().copy_(far)
            return closure().item(), x.grad.clone(), x.detach().clone()

    far = torch.randn(20, dtype=dtype, generator=torch.Generator().manual_seed(1))
    probe = Probe([x := on_sphere(far.flip(0))], {})
    keep_on_sphere(probe)
    seen, slope, point = probe.step(checked_closure(probe, cost, [RADIUS]))
    true = cost(RADIUS * far.requires_grad_() / far.norm())
    assert seen == pytest.approx(true.item(), rel=1e-13) and torch.equal(point, far)
    torch.testing.assert_close(slope, torch.autograd.grad(true, far)[0], rtol=1e-11, atol=1e-13)


def test_sparse_gradients_and_groups_added_later_stay_on_the_sphere():
    x, late = first_guess(), first_guess()
    optimiser = torch.optim.SparseAdam([x], lr=0.01)
    keep_on_sphere(optimiser)
    optimiser.add_param_group({"params": [late]})
    for _ in range(300):
        for tensor in (x, late):
            tensor.grad = torch.autograd.grad(rayleigh(tensor), tensor)[0].to_sparse()
        optimiser.step()
    assert torch.equal(x, late) and x.norm().item() == pytest.approx(RADIUS, rel=1e-14)
    assert rayleigh(x).item() == pytest.approx(1, abs=1e-2)


@pytest.mark.parametrize("failing_call", [1, 2, 7])
def test_a_closure_that_raises_undoes_the_step(failing_call):
    x, calls = first_guess(), count(1)
    optimiser = torch.optim.LBFGS([x])
    keep_on_sphere(optimiser)

    def cost(x):
        if next(calls) == failing_call:
            raise KeyboardInterrupt
        return rayleigh(x)

    with pytest.raises(KeyboardInterrupt):
        descend(optimiser, x, cost, 1)
    assert torch.equal(x, first_guess()) and optimiser.param_groups[0]["line_search_fn"] is None
    assert descend(optimiser, x, cost, 5)[-1] == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("kind", [SphereCG, SphereLBFGS, torch.optim.Adam, torch.optim.LBFGS])
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda o: pickle.loads(pickle.dumps(o))])
def test_a_copy_carries_on_alike(kind, duplicate):
    optimiser = kind([x := first_guess()])
    hooks = keep_on_sphere(optimiser)
    descend(optimiser, x, rayleigh, 1)
    twin = duplicate(duplicate(optimiser))
    (y,) = twin.param_groups[0]["params"]
    assert descend(twin, y, rayleigh, 3) == descend(optimiser, x, rayleigh, 3)
    hooks.close()
    assert not duplicate(optimiser)._optimizer_step_pre_hooks


@pytest.mark.parametrize("layout", [torch.clone, lambda pairs: [pair.clone() for pair in pairs]])
@pytest.mark.parametrize("block", [2, 25])
def test_pairs_saved_singly_or_as_one_tensor_still_load(layout, block, monkeypatch):
    monkeypatch.setattr("torchmix.optim.lbfgs._BLOCK", block)
    optimiser = SphereLBFGS([x := first_guess()], history=5)
    descend(optimiser, x, rayleigh, 8)
    twin = copy.deepcopy(optimiser)
    pairs, gram = torch.cat(twin.memory["pairs"]), twin.memory.pop("gram")
    assert pairs.shape == (5, 2, 20)
    torch.testing.assert_close(
        pairs.new_tensor(gram), (pairs[:, 0] @ pairs[:, 1].T).triu(), rtol=0, atol=1e-14
    )
    twin.memory["pairs"] = layout(pairs)
    assert descend(twin, twin.tensor, rayleigh, 7) == pytest.approx(
        descend(optimiser, x, rayleigh, 7), rel=1e-12
    )


def test_the_compact_form_is_the_bfgs_update_with_as_few_sums_for_any_history(monkeypatch):
    sums, total = [], team.total
    monkeypatch.setattr(team, "total", lambda part: sums.append(part) or total(part))
    x, eye, counts = first_guess().detach(), torch.eye(20, dtype=torch.float64), set()
    project = eye - torch.outer(x, x) / RADIUS**2
    for length in (3, 12):
        steps, vector = ROTATION[:length], project @ ROTATION[-1]
        pairs = torch.stack([steps, steps @ MATRIX], 1)
        pairs[[1, -1], 1] *= -1  # these curve the wrong way, and must be left out
        optimiser = SphereLBFGS([x])
        optimiser.memory.update(x=x, pairs=list(pairs.clone().split(5)))
        used = [(s, y) for s, y in pairs @ project if s @ y > 0]
        inverse = eye * (used[-1][0] @ used[-1][1]) / used[-1][1].square().sum()
        for s, y in used:
            left = eye - torch.outer(s, y) / (s @ y)
            inverse = left @ inverse @ left.T + torch.outer(s, s) / (s @ y)
        sums.clear()
        found = optimiser.precondition(vector)
        torch.testing.assert_close(found, inverse @ vector, rtol=0, atol=1e-14)
        counts.add(len(sums))
    assert len(counts) == 1


@pytest.mark.parametrize("size", [8193, 70_001])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_no_bit_depends_on_the_number_of_threads(size, dtype):
    start, weights = torch.rand(2, size, dtype=dtype, generator=torch.Generator().manual_seed(2))

    def run(threads):
        with machine.threads(threads):
            optimiser = SphereLBFGS([x := with_energy(start, 0.01)])
            for _ in range(4):
                optimiser.ask()
                optimiser.tell(vectors.dot(x, weights * x), 2 * weights * x)
            return x

    assert torch.equal(run(1), run(2))
    exact = math.fsum(start.tolist())
    assert float(vectors.total(start)) == pytest.approx(exact, rel=4 * torch.finfo(dtype).eps)
