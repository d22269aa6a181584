"""A gradient through a user's code is whole, or there is an error."""

import numpy as np
import pytest
import torch
from helpers import gradient, relative, small
from torch import func

import torchmix
from torchmix import InputError, Objective

CONTROL = small().random_control().detach()
each_budget = pytest.mark.parametrize("memory_gb", [2, 6e-4])


def leaf(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


def difference(cost, value, step=1e-5):
    with torch.no_grad():
        return float(cost(value + step) - cost(value - step)) / (2 * step)


@each_budget
def test_a_weight_closed_over_by_both_costs(memory_gb):
    def cost(weight):
        squared = weight**2
        objective = Objective(
            terminal=lambda flow: squared * flow.sobolev(1),
            running=lambda flow: (squared if flow.t > 0.45 else 1) * flow.mean(flow.u**2),
        )
        return small(objective, memory_gb=memory_gb)(CONTROL.clone().requires_grad_())

    weight = leaf(1.5)
    cost(weight).backward()
    assert float(weight.grad) == pytest.approx(difference(cost, weight), rel=1e-9)


def test_a_closed_over_weight_under_torch_func():
    def cost(weight):
        return small(Objective(running=lambda flow: weight * flow.kinetic_energy()))(CONTROL)

    assert relative(func.grad(cost)(leaf(2.0)).detach(), cost(1.0)) < 1e-13


@each_budget
def test_dropout_is_differentiated_as_it_was_drawn(memory_gb):
    dropping = Objective(running=lambda flow: flow.mean(torch.dropout(flow.u**2, 0.5, True)))

    def cost(scale):
        torch.manual_seed(0)
        return small(dropping, memory_gb=memory_gb)(scale * CONTROL)

    scale = leaf(1.0)
    cost(scale).backward()
    assert float(scale.grad) == pytest.approx(difference(cost, scale), rel=1e-8)


@each_budget
def test_a_parameter_edited_before_backward_is_an_error(memory_gb):
    weight = leaf(2.0)
    problem = small(
        Objective(running=lambda flow: weight * flow.mean(flow.u**2)), memory_gb=memory_gb
    )
    cost = problem(problem.random_control())
    with torch.no_grad():
        weight += 1
    with pytest.raises(RuntimeError, match=r"inplace operation|cost changed"):
        cost.backward()


@pytest.mark.parametrize(
    ("options", "tolerance"), [({}, 1e-7), ({"scheme": "staggered", "ny": 128, "dt": 0.01}, 5e-3)]
)
def test_the_base_flow_has_a_gradient_and_is_read_at_each_call(options, tolerance):
    def make(a):
        return small(
            lambda flow: flow.mean(
                flow.rho * flow.y * torch.cos(2 * torch.pi * flow.x / 3) + flow.u**2
            ),
            base_flow=lambda y: a * (1 - y * y) + a**2 * y / 3,
            **options,
        )

    problem = make(a := leaf(1.0))
    control = problem.random_control().detach()
    problem(control).backward()
    expected = difference(lambda a: make(a)(control), a)
    assert float(a.grad) == pytest.approx(expected, rel=tolerance)
    with torch.no_grad():
        a += 0.5
        assert problem(control) == make(1.5)(control)


@each_budget
@pytest.mark.parametrize("objective", ["mixnorm", "energy"])
def test_torch_func(objective, memory_gb):
    problem = small(objective, memory_gb=memory_gb)
    batch = torch.stack([problem.random_control(seed).detach() for seed in range(2)])
    expected = gradient(problem, batch)
    assert relative(func.vmap(problem)(batch), problem(batch)) < 1e-13
    assert relative(func.vmap(func.grad(problem))(batch), expected) < 1e-12
    assert relative(func.grad(lambda b: func.vmap(problem)(b).sum())(batch), expected) < 1e-12
    assert relative(gradient(func.vmap(problem), batch), expected) < 1e-12
    assert relative(func.jacrev(problem)(batch).sum(0), expected) < 1e-12
    with pytest.raises(InputError, match="NaN"):
        func.vmap(problem)(batch * torch.nan)


def test_torch_func_in_the_numbers():
    def cost(ri):
        return small(ri=ri)(CONTROL)

    assert float(func.grad(cost)(leaf(0.3).detach())) == pytest.approx(
        difference(cost, 0.3), rel=1e-6
    )


def test_inside_torch_compile():
    problem = small("energy")
    compiled = torch.compile(lambda control: 2 * problem(1 * control), backend="aot_eager")
    assert relative(gradient(compiled, CONTROL), 2 * gradient(problem, CONTROL)) < 1e-13


def test_a_float32_module_as_density():
    class Layers(torch.nn.Linear):
        def forward(self, x, y):
            return torch.tanh(super().forward(torch.stack([0 * x, y], -1))[..., 0])

    torch.manual_seed(0)
    module = Layers(2, 1)
    small(density=module)(CONTROL).backward()
    found, module.bias.grad = module.bias.grad, None
    small(density=module.double())(CONTROL).backward()
    assert relative(found, module.bias.grad) < 1e-4


@pytest.mark.parametrize("wavenumber", [1, 2])
def test_control_from_takes_coordinates(wavenumber):
    problem = small(wavenumber=wavenumber)
    control = problem.random_control().detach()
    field = problem.velocity(control)
    u, v, x, y = field.u, field.v, field.x, field.y
    assert relative(problem.control_from(u, v, x=x, y=y), control) < 1e-8
    turned = [np.roll(f.numpy()[::-1], 3, 1) for f in (u, v)]
    assert relative(problem.control_from(*turned, x=x - x[3], y=y.flip(0)), control) < 1e-8
    closed = [torch.cat([f, f[:, :1]], 1) for f in (u, v)]
    assert relative(problem.control_from(*closed, x=torch.cat([x, x[:1] + 3]), y=y), control) < 1e-8
    for coordinates, message in (
        ({}, "pass their x="),
        ({"x": x**2}, "x must"),
        ({"y": y / 2}, "y must"),
    ):
        with pytest.raises(InputError, match=message):
            problem.control_from(u, v, **coordinates)


def test_numpy_controls_work_and_batches_are_not_cut():
    problem = small()
    assert problem(CONTROL.numpy()) == problem(CONTROL)
    for action in (problem.velocity, lambda batch: torchmix.simulate(problem, batch, 1)):
        with pytest.raises(InputError, match="batch of 2"):
            action(torch.stack([CONTROL, CONTROL]))


@pytest.mark.parametrize("control", ["initial", "wall", "force"])
def test_tensors_changed_before_backward_leave_the_old_gradient(control):
    ri, re, a = leaf(0.3), leaf(50.0), leaf(1.0)
    keys = {"control": control, "ri": ri, "re": re, "base_flow": lambda y: a * (1 - y**2)}
    problem = small("energy", **keys, memory_gb=1e-3, dt=0.05)
    leaves = problem.random_control(), ri, re, a
    expected, cost = torch.autograd.grad(problem(leaves[0]), leaves), problem(leaves[0])
    with torch.no_grad():
        for tensor in leaves:
            tensor.mul_(2)
    for found, right in zip(torch.autograd.grad(cost, leaves), expected, strict=True):
        assert relative(found, right) < 1e-12


def test_a_change_that_leaves_the_cost_as_it_was_is_an_error_too():
    weight = leaf(2.0)
    objective = Objective(running=lambda flow: weight**2 * flow.mean(flow.u**2))
    cost = small(objective, memory_gb=6e-4)(CONTROL.clone().requires_grad_())
    with torch.no_grad():
        weight.neg_()
    with pytest.raises(RuntimeError, match="inplace operation"):
        cost.backward()


@pytest.mark.parametrize(
    "cost",
    [
        lambda a: small(ri=a)(CONTROL),
        lambda a: small("energy", re=100 * a, pe=200 * a)(CONTROL),
        lambda a: small(base_flow=lambda y: a * (1 - y**2))(CONTROL),
        lambda a: small(density=lambda x, y: -torch.tanh(y / a))(CONTROL),
        lambda a: small(control="wall")(
            lambda x, t: (a * t * torch.cos(2 * torch.pi * x / 3), 0 * x)
        ),
    ],
)
def test_vmap_over_parameters(cost):
    values = leaf([0.3, 0.5])
    looped = torch.stack([cost(value) for value in values])
    assert relative(func.vmap(cost)(values.detach()), looped.detach()) < 1e-12
    expected = torch.autograd.grad(looped.sum(), values)[0]
    assert relative(func.vmap(func.grad(cost))(values.detach()), expected) < 1e-10


def test_vmap_over_a_fixed_key_is_refused():
    with pytest.raises(InputError, match="k0 cannot"):
        func.vmap(lambda k0: small(k0=k0)(CONTROL))(torch.tensor([0.1, 0.2]))


@pytest.mark.parametrize(("own", "flows"), [(torch.float32, "float64"), (torch.float64, "float32")])
def test_a_module_of_another_precision_in_a_cost(own, flows):
    torch.manual_seed(0)
    module = torch.nn.Linear(1, 1).to(own)

    def cost(flow):
        return flow.mean(module(flow.rho[..., None])[..., 0] ** 2)

    small(Objective(terminal=cost, running=cost), dtype=flows)(CONTROL).backward()
    found, module.bias.grad = module.bias.grad, None
    module.double()
    small(Objective(terminal=cost, running=cost))(CONTROL).backward()
    assert relative(found, module.bias.grad) < 1e-5


def test_a_cost_can_ask_for_the_size_of_the_batch():
    def size(flow):
        assert repr(flow) == f"Flow(t={flow.t:g}, batch of 3)"
        return torch.full((len(flow),), float(len(flow)), dtype=torch.float64)

    costs = small(Objective(terminal=size, running=size))(torch.stack([CONTROL] * 3))
    assert costs.tolist() == pytest.approx([6] * 3, rel=1e-14)


def test_an_operation_in_place_on_mixed_precisions_keeps_its_target():
    def cost(flow):
        total = torch.zeros(len(flow))
        total.index_add_(0, torch.arange(len(flow)), flow.kinetic_energy())
        return total

    assert relative(small(cost)(CONTROL), small(torchmix.Flow.kinetic_energy)(CONTROL)) < 1e-7
