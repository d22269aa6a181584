"""Derivatives of `start` and `advance`, in the tensors of the problem and in every mode."""

import pytest
import torch
from helpers import relative
from test_stepping import cost, forced, random_action, stirred

pytestmark = pytest.mark.filterwarnings("ignore:The run is under-resolved")
VALUES = [0.3, 50.0, 50.0, 1.0, 1.0]  # ri, re, pe, and the sizes of the base flow and the density


def tunable(kind, values):
    ri, re, pe, speed, drop = values
    profiles = {"base_flow": lambda y: speed * (1 - y**2), "density": lambda x, y: -drop * y / 2}
    return forced(kind, ri=ri, re=re, pe=pe, **profiles)


def leaves():
    return [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in VALUES]


def measure(problem, flow):
    return cost(flow) + (flow.nusselt().sum() if problem.physics.fixed else 0)


@pytest.mark.parametrize("detached", [False, True])
@pytest.mark.parametrize("kind", ["wall", "heating"])
def test_slopes_in_the_problem_are_those_of_changing_it_in_place(kind, detached):
    problem = tunable(kind, values := leaves())
    control, action = stirred(problem, 1), random_action(problem, problem.start())

    def earlier():
        return problem.advance(problem.start(control), 0.3, action)

    fixed = earlier().detach()

    def later():
        return measure(problem, problem.advance(fixed if detached else earlier(), 0.2, -action))

    slopes = torch.autograd.grad(later(), values, materialize_grads=True)
    assert not detached or slopes[-1] == 0  # the density is that of the start
    with torch.no_grad():
        for value, slope in zip(values, slopes, strict=True):
            middle = float(value)
            ahead, behind, _ = ((value.fill_(middle * s), later())[1] for s in (1.0001, 0.9999, 1))
            found = float(ahead - behind) / 2e-4
            assert found == pytest.approx(float(slope) * middle, rel=1e-5, abs=1e-10)


def test_a_flow_stays_as_it_was_when_the_problem_changes():
    problem = tunable("heating", values := leaves())
    flow = problem.advance(problem.start(stirred(problem)), 0.5)
    before = flow.detach()
    rho, nusselt = before.rho, before.nusselt()
    assert not nusselt.requires_grad
    for value in values:
        value.detach().mul_(1.5)
    for same in (flow.detach(), problem.advance(flow, 1e-9).detach()):
        assert relative(same.rho, rho) < 1e-8
        assert relative((same.nusselt() - 1) / same.pe, (nusselt - 1) / before.pe) < 1e-6


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_glance_without_gradients_loses_none(mode):
    problem = forced()
    action = random_action(problem, problem.start())
    with mode():  # which also makes whatever the problem keeps
        problem.advance(problem.start(), 0.2, action)
    seen, unseen = (problem.advance(problem.start(), 0.2, action) for _ in range(2))
    with mode():
        assert seen.u.shape == seen.vorticity.shape == (1, len(seen.weights), seen.x.shape[1])
    costs = (cost(f) + f.mean(f.vorticity * f.y * f.rho).sum() for f in (seen, unseen))
    assert torch.equal(*(torch.autograd.grad(c, action)[0] for c in costs))


def test_second_derivatives_and_torch_func():
    problem = forced()
    action, change = (random_action(problem, problem.start(), seed).detach() for seed in (0, 1))
    start = problem.start(stirred(problem, 1)).detach()

    def loop(action):
        flow = problem.advance(start, 0.2, action)
        return cost(problem.advance(flow, 0.2, flow.rho[:, [3, -3]] ** 2))

    slopes = torch.func.vmap(torch.func.grad(loop))(
        torch.stack([action + h * change for h in (1e-3, -1e-3, 0)])
    )
    assert relative(slopes[2], torch.autograd.functional.vjp(loop, action)[1]) < 1e-12
    tangent = torch.func.jvp(loop, (action,), (change,))[1]
    assert relative(tangent, (slopes[2] * change).sum()) < 1e-11
    product = torch.autograd.functional.vhp(loop, action, change)[1]
    assert relative(product, (slopes[0] - slopes[1]) / 2e-3) < 1e-6


def test_a_strong_action_gets_a_shorter_step_under_torch_func_too():
    problem = forced("wall")
    action = 100 * random_action(problem, problem.start()).detach()

    def final(action):
        return cost(problem.advance(problem.start(), 1, action))

    with pytest.warns(UserWarning, match="shorter steps"):
        slope = torch.autograd.functional.vjp(final, action)[1]
        assert relative(torch.func.vmap(torch.func.grad(final))(action[None])[0], slope) < 1e-10


@pytest.mark.parametrize("kind", ["wall", "force"])
def test_little_memory_and_a_reused_action_change_nothing(kind):
    slopes = []
    for memory_gb in (None, 1e-3):
        problem = forced(kind, memory_gb=memory_gb)
        action = random_action(problem, problem.start())
        flow = problem.advance(problem.start(), 6, given := action.clone())
        given.detach().mul_(5 if memory_gb else 1)
        slopes += torch.autograd.grad(cost(problem.advance(flow, 0.1)), action)
    assert not all(segment.recorded for segment in problem.replace(horizon=6).solver.segments())
    assert relative(*slopes) < 1e-12
