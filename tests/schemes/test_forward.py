"""The direct solvers against independent values."""

import math
from itertools import pairwise

import numpy as np
import pytest
import scipy.linalg
import torch
from helpers import FORWARD, reference_control, reference_problem, relative, small

import torchmix
from torchmix.controls.base import to_coefficients


def check_case(name, tolerance, **options):
    case = FORWARD[name]
    problem = reference_problem(case, **options)
    series = torchmix.simulate(problem, reference_control(case, problem), case["t_end"]).series
    rows = [series["t"].tolist().index(row["t"]) for row in case["rows"]]
    for column in case["rows"][0]:
        expected = np.array([row[column] for row in case["rows"]])
        error = np.abs(series[column][rows] - expected).max() / np.abs(expected).max()
        assert error < tolerance, column


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", FORWARD)
def test_reference_cases_at_default_resolution(name):
    check_case(name, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", FORWARD)
def test_staggered_reference_cases_at_default_resolution(name):
    check_case(name, 2e-2, scheme="staggered")


def linearised_eigenvalues(problem):
    """Eigenvalues, in the frame of the walls, of one step's Jacobian for the first mode."""
    scheme, (n, _) = problem.scheme, problem.control_shape
    size = 1e-8
    batch = torch.zeros(n, *problem.control_shape, dtype=torch.float64)
    batch[range(n), range(n), 1] = size
    stepper = scheme.stepper(problem.scheme.coefficients(), problem.dt, n)
    (state,) = stepper.run(problem.initial_state(batch), 1)
    jacobian = scheme.velocity_coefficients(state)[..., 1] / to_coefficients(batch)[0, 0, 1]
    rates = torch.linalg.eigvals(jacobian).log() / problem.dt
    return (rates - 1j * scheme.k[1] * scheme.frame).numpy()


def test_orszag_eigenvalue():
    problem = torchmix.Problem(ri=0, re=1e4, lx=2 * math.pi, nx=4, ny=96, dt=0.005)
    rates = linearised_eigenvalues(problem)
    assert abs(1j * rates[rates.real.argmax()] - (0.23752649 + 0.00373967j)) < 2e-8


def test_shear_layer_growth_rate_against_finite_differences():
    re, k, width = 500, 2.0, 0.2

    def orr_sommerfeld(n):
        y, h = np.linspace(-1, 1, n + 1)[1:-1], 2 / n
        one = np.eye(n - 1)
        d2 = (np.eye(n - 1, k=1) - 2 * one + np.eye(n - 1, k=-1)) / h**2
        d4 = d2 @ d2
        d4[[0, -1], [0, -1]] += 2 / h**4  # clamped walls
        u = np.tanh(y / width)
        laplacian = d2 - k**2 * one
        inertia = -1j * k * (u[:, None] * laplacian + np.diag(2 * u * (1 - u**2) / width**2))
        operator = inertia + (d4 - 2 * k**2 * d2 + k**4 * one) / re
        return scipy.linalg.eigvals(np.linalg.solve(laplacian, operator)).real.max()

    expected = (4 * orr_sommerfeld(400) - orr_sommerfeld(200)) / 3
    problem = torchmix.Problem(
        ri=0, re=re, lx=2 * math.pi / k, base_flow="tanh", shear_width=width, nx=4, ny=80, dt=0.005
    )
    assert expected > 0.5
    assert linearised_eigenvalues(problem).real.max() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("scheme", "tolerance"), [("spectral", 1e-9), ("staggered", 1e-4)])
def test_pure_diffusion_matches_its_series(scheme, tolerance):
    problem = torchmix.Problem(nx=4, horizon=2, dt=0.05, scheme=scheme)
    series = torchmix.simulate(problem, torch.zeros(problem.control_shape), 2).series
    k = (np.arange(400) + 0.5) * np.pi
    power = (np.exp(-(k**2) * (0.025**2 / 4 + 2 / 500)) / k) ** 2 / 2
    assert series["variance"][-1] == pytest.approx(power.sum(), rel=tolerance)
    assert series["mixnorm_sq"][-1] == pytest.approx((power / k**2).sum(), rel=tolerance)
    assert series["V"] == pytest.approx(1, rel=tolerance)
    assert series["K"].max() < 1e-25


def final_state(problem, control):
    states = []
    with torch.no_grad():
        problem.evaluate(control[None], lambda _, state: states.append(state))
    return states[-1]


def test_spectral_scheme_is_fourth_order_in_time():
    problems = [small(re=500, pe=500, ny=12, dt=dt) for dt in (1 / 40, 1 / 80, 1 / 160, 1 / 1280)]
    *states, exact = (final_state(p, p.random_control()) for p in problems)
    errors = [relative(state, exact) for state in states]
    assert -np.diff(np.log2(errors)) == pytest.approx(4, abs=0.15)


def test_staggered_scheme_is_second_order_in_y():
    def cost(**options):
        problem = small(dt=0.005, horizon=0.5, **options)
        with torch.no_grad():
            return float(problem(problem.random_control()))

    exact = cost(ny=64)
    errors = [abs(cost(scheme="staggered", ny=ny) - exact) for ny in (32, 64, 128)]
    assert -np.diff(np.log2(errors)) == pytest.approx(2, abs=0.15)


@pytest.mark.slow
def test_staggered_scheme_is_first_order_in_time():
    problems = [small(scheme="staggered", re=500, pe=500, dt=1 / n) for n in (80, 160, 320, 640)]
    states = [final_state(p, p.random_control()) for p in problems]
    changes = [relative(a, b) for a, b in pairwise(states)]
    assert -np.diff(np.log2(changes)) == pytest.approx(1, abs=0.15)


def test_staggered_divergence_is_round_off():
    problem = small(scheme="staggered", ny=64, dt=0.02)
    fields = torch.view_as_complex(final_state(problem, problem.random_control()))
    assert fields[1].abs().max() > 1e-3
    assert problem.scheme.equations.divergence(fields).abs().max() < 1e-13


@pytest.mark.parametrize("scheme", ["spectral", "staggered"])
def test_a_cell_is_the_same_flow_as_its_repeats(scheme):

    cell, whole = small(wavenumber=2, nx=32, scheme=scheme), small(nx=32, scheme=scheme)
    control = cell.random_control()
    repeated = whole.space.transfer(control[None], cell.space)[0]
    assert relative(whole(repeated), cell(control).detach()) < 1e-8


def test_fields_are_shown_in_the_frame_of_the_walls():
    """A uniform stream carries a density wave at its own speed."""
    problem = small(
        ri=0, base_flow=lambda y: 0.7, density=lambda x, y: torch.cos(2 * torch.pi * x / 3)
    )
    shots = torchmix.simulate(problem, torch.zeros(problem.control_shape), 1).snapshots([0.73])
    k = 2 * np.pi / 3
    expected = np.exp(-(k**2) * 0.73 / 50) * np.cos(k * (shots.x - 0.7 * 0.73))
    assert np.abs(shots.fields["rho"][0] - expected).max() < 1e-6
