"""The hand-derived adjoint against backpropagation and against differences of J."""

import gc

import pytest
import torch
from helpers import gradient, relative, small, taylor_slopes
from torch.multiprocessing.reductions import StorageWeakRef

import torchmix
from torchmix.adjoint import schedule
from torchmix.adjoint.march import time_weights
from torchmix.grid.interpolation import apply_in_y, to_samples
from torchmix.objectives.flow import Flow
from torchmix.schemes.spectral import etdrk4
from torchmix.schemes.spectral.basis import stream_basis

OBJECTIVES = ["mixnorm", "variance", "energy"]
MIXED = torchmix.Objective(
    terminal=lambda flow: flow.mean(flow.rho**3 * torch.cos(2 * torch.pi * flow.x / 3) + flow.u**2),
    running=lambda flow: (
        flow.t * flow.ri * flow.mean(flow.v * flow.rho + flow.vorticity**2 / flow.re)
    ),
)


def backpropagated_cost(problem, control):
    """J by a plain solver that autograd can tape: no parity, no buffers, no shared tendency."""
    scheme, numbers = problem.scheme, problem.numbers()
    y, k, weights = scheme.y, scheme.k, scheme.weights[:, None]
    streams = stream_basis(problem.grid.ny // 2, scheme.model.walls)
    viscous, stokes = streams.stokes(k)
    psi, psi_y, psi_yy = torch.einsum("dpys,pkns->dynpk", streams.stream(y), stokes).flatten(2, 3)
    theta, theta_y = scheme.scalar_basis.at(y).permute(0, 2, 3, 1).flatten(2)

    def tendency(fields):
        u, v = (psi_y * fields[0]).sum(1), -1j * k * (psi * fields[0]).sum(1)
        rho_k = apply_in_y(theta, fields[1])
        u, v, rho = to_samples(torch.stack([u, v, rho_k]), 4 * len(k))
        u = u + (1 - y[:, None] ** 2) - scheme.frame
        products = torch.stack([u * u - v * v, u * v, u * rho, v * rho])
        a, b, c, d = weights * torch.fft.rfft(products, norm="forward")[..., : len(k)]
        lift = k**2 * b - 1j * k * numbers[0] * weights * rho_k
        force = (psi_y * (-1j * k * a)[:, None] + psi_yy * b[:, None] + psi * lift[:, None]).sum(0)
        return torch.stack([force, apply_in_y(theta.T, -1j * k * c) + apply_in_y(theta_y.T, d)])

    rates = [viscous.permute(2, 0, 1).flatten(0, 1) / numbers[1], scheme.laplacian / numbers[2]]
    table = etdrk4.weights(-problem.dt * torch.stack(rates), problem.dt)
    state = problem.initial_state(control[None])
    fields = torch.cat(
        [scheme.velocity_coefficients(state), scheme.scalar_coefficients(state, "rho")]
    )
    cost, objective = 0, problem.objective
    for n, weight in enumerate(time_weights(problem.steps, problem.dt)):
        flow = Flow(scheme, scheme.pack(fields[:1], {"rho": fields[1:]}), n * problem.dt, numbers)
        if objective.running:
            cost = cost + weight * objective.running(flow)
        stage, terms = fields, [fields]
        for row in etdrk4.stage_rows(False)[1:]:
            terms.append(tendency(stage))
            stage = sum(table[which] * terms[j] for j, which in row)
        fields = stage
    return (cost + (objective.terminal(flow) if objective.terminal else 0))[0]


@pytest.mark.parametrize("kernels", ["torch", "fused"])
@pytest.mark.parametrize("objective", [*OBJECTIVES, MIXED])
def test_adjoint_matches_backpropagation(objective, kernels):
    problem = small(objective, pe=80, kernels=kernels)
    control = problem.random_control()
    cost = backpropagated_cost(problem, control)
    assert relative(problem(control).detach(), cost.detach()) < 1e-12
    assert relative(gradient(problem, control), torch.autograd.grad(cost, control)[0]) < 1e-10


@pytest.mark.parametrize("objective", [*OBJECTIVES, MIXED])
def test_taylor_remainder_has_slope_two(objective):
    problem = small(objective)
    control, direction = problem.random_control(0), problem.random_control(1)
    slope = (gradient(problem, control) * direction).sum()
    assert taylor_slopes(problem, control, direction, slope) == pytest.approx(2, abs=0.05)


def test_gradient_of_the_background_energy():
    """Sorting makes J only piecewise smooth, so compare with a central difference."""
    problem = small("background")
    control = problem.random_control().detach()
    slope = gradient(problem, control)
    step = 1e-7 * slope / slope.norm()
    difference = (problem(control + step) - problem(control - step)) / 2
    assert float(difference) == pytest.approx(float((slope * step).sum()), rel=1e-4)


@pytest.mark.parametrize("objective", ["mixnorm", "energy", MIXED])
@pytest.mark.parametrize("key", ["ri", "re", "pe", "density"])
def test_gradients_in_the_parameters(objective, key):
    y, x = torch.linspace(-1, 1, 33, dtype=torch.float64)[:, None], torch.arange(8) * torch.pi / 4
    density = -torch.tanh(3 * y + 0.3 * torch.sin(x)) / 2
    point = {"ri": 0.3, "re": 50.0, "pe": 80.0, "density": density}[key]
    point = torch.as_tensor(point, dtype=torch.float64).requires_grad_()
    direction = torch.cos(2 * y + x) + y if key == "density" else point.detach()
    control = small().random_control().detach()

    def cost(value):
        return small(objective, **{key: value})(control)

    slope = (torch.autograd.grad(cost(point), point)[0] * direction).sum()
    orders = taylor_slopes(cost, point, direction, slope, steps=(3e-2, 1e-2, 3e-3))
    assert orders == pytest.approx(2, abs=0.05)


def test_a_parameter_updated_in_place_is_seen():
    ri = torch.tensor(0.3, dtype=torch.float64)
    problem, control = small(ri=ri), small().random_control().detach()
    before = problem(control)
    ri.fill_(0.6)
    assert problem(control) == small(ri=0.6)(control) != before


def test_a_running_cost_may_have_parameters():
    class Weighted(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.weight = torch.nn.Parameter(torch.tensor(2.0, dtype=torch.float64))

        def forward(self, flow):
            return self.weight * flow.kinetic_energy()

    running = Weighted()
    cost = small(torchmix.Objective(running=running))(small().random_control().detach())
    cost.backward()
    assert relative(running.weight.grad, cost.detach() / 2) < 1e-13


@pytest.mark.parametrize("scheme", ["spectral", "staggered"])
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_checkpointing_changes_nothing_and_keeps_to_its_budget(objective, scheme):
    def stored_and_gradient(memory_gb):
        problem, sizes = small(objective, dt=0.02, memory_gb=memory_gb, scheme=scheme), []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x: sizes.append(x.nbytes) or x, lambda x: x
        ):
            cost = problem(control := problem.random_control())
        return sum(sizes), torch.autograd.grad(cost, control)[0]

    everything, expected = stored_and_gradient(2)
    for share in (0.7, 0.25):
        stored, found = stored_and_gradient(share * everything / 1e9)
        assert stored < share * everything
        assert torch.equal(found, expected)


def test_a_long_fine_run_fits_the_default_budget():
    state = 2 * 384 * 192 * 8
    plan = schedule.plan(1200, state, 13.5, 2.0)
    records = sum(len(part.steps) for part in plan if part.recorded) + len(plan[0].steps)
    assert [n for part in plan for n in part.steps] == list(range(1200))
    assert 1e9 < state * (len(plan) + 14.5 * records) < 2e9


def test_a_budget_too_small_is_refused():
    problem = small(memory_gb=1e-6)
    with pytest.raises(torchmix.InputError, match="memory_gb"):
        problem(problem.random_control())


def test_no_grad_stores_nothing_and_backward_frees_all():
    problem, states = small(), []

    def alive():
        gc.collect()
        return sum(not state.expired() for state in states)

    def observe(_, state):
        states.append(StorageWeakRef(state.untyped_storage()))

    control = problem.random_control()[None]
    with torch.no_grad():
        cost = problem.evaluate(control, observe)
    assert alive() == 0
    cost = problem.evaluate(control, observe)
    assert alive() >= problem.steps
    cost.backward()
    assert alive() == 0


@pytest.mark.parametrize("memory_gb", [2, 4e-4])
def test_second_backward_works(memory_gb):
    problem = small("energy", memory_gb=memory_gb)
    control = problem.random_control()
    cost = problem(control)
    (first,) = torch.autograd.grad(cost, control, retain_graph=True)
    problem(problem.random_control(1))  # reuses the work arrays in between
    assert torch.equal(first, torch.autograd.grad(cost, control, retain_graph=True)[0])


@pytest.mark.parametrize("scheme", ["spectral", "staggered"])
def test_a_batch_equals_its_members(scheme):
    problem = small(MIXED, scheme=scheme)
    batch = torch.stack([problem.random_control(seed).detach() for seed in range(3)])
    assert relative(problem(batch), torch.stack([problem(member) for member in batch])) < 1e-12
    each = torch.stack([gradient(problem, member) for member in batch])
    assert relative(gradient(problem, batch), each) < 1e-12


@pytest.mark.parametrize("scheme", ["spectral", "staggered"])
def test_float32_agrees_with_float64(scheme):
    single, double = small(dtype="float32", scheme=scheme), small(scheme=scheme)
    found = gradient(single, single.random_control())
    assert found.dtype == torch.float32
    assert relative(found, gradient(double, double.random_control())) < 1e-4


@pytest.mark.parametrize("options", [{}, {"scheme": "staggered"}])
@pytest.mark.parametrize("objective", ["mixnorm", "energy"])
def test_nothing_synchronises_with_the_host(objective, options):
    """Tensors on the meta device have no values, so reading one, or mixing devices, raises."""
    problem = small(objective, device="meta", horizon=0.2, **options)
    assert gradient(problem, problem.random_control()).is_meta


@pytest.mark.parametrize("objective", ["mixnorm", pytest.param("energy", marks=pytest.mark.slow)])
def test_staggered_gradient_converges(objective):
    spectral = small(objective, ny=64, dt=0.01, nx=24)
    exact = gradient(spectral, spectral.random_control())
    to_differences, to_spectral = [], []
    for ny in (24, 48, 96):
        problem = small(objective, scheme="staggered", ny=ny, dt=1.2 / ny, nx=24)
        control = problem.random_control().detach()
        found = gradient(problem, control)
        step = 1e-5 * found / found.norm()
        difference = (problem(control + step) - problem(control - step)) / 2
        to_differences.append(relative((found * step).sum(), difference))
        to_spectral.append(relative(spectral.space.transfer(found[None], problem.space)[0], exact))
    for errors in (to_differences, to_spectral):
        assert errors[0] > 2 * errors[1] > 4 * errors[2]
        assert errors[2] < 5e-3


def test_staggered_gradients_in_the_numbers_approach_the_spectral_ones():
    def slopes(**options):
        numbers = torch.tensor([0.3, 50, 80], dtype=torch.float64, requires_grad=True)
        problem = small(ri=numbers[0], re=numbers[1], pe=numbers[2], dt=0.01, **options)
        return torch.autograd.grad(problem(problem.random_control().detach()), numbers)[0]

    assert slopes(scheme="staggered", ny=128) == pytest.approx(slopes(ny=48), rel=1e-2)


@pytest.mark.parametrize("steps", [2, 3, 4, 5, 10])
def test_time_weights_integrate_cubics(steps):
    weights = time_weights(steps, 1 / steps)
    assert sum(w * (n / steps) ** 3 for n, w in enumerate(weights)) == pytest.approx(1 / 4)
