"""The third dimension: against Dedalus, classical results, and the two-dimensional solver."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import (
    BEYOND,
    QUICK,
    beyond,
    gradient,
    oblique_control,
    relative,
    small,
    summary,
    taylor_slopes,
    worst_errors,
)

import torchmix
from torchmix.adjoint.march import time_weights
from torchmix.dal import catalogue
from torchmix.objectives.flow import Flow
from torchmix.schemes.spectral import etdrk4

pytestmark = pytest.mark.filterwarnings("ignore:The run is under-resolved")
BOX = {"lz": 2.0, "nx": 8, "ny": 16, "nz": 6}
WORDS = [*QUICK, *(f"{key}={value}" for key, value in BOX.items())]
OWN = torchmix.Objective(
    terminal=lambda flow: flow.mean(flow.rho * flow.y * torch.cos(torch.pi * flow.z) + flow.w**2),
    running=lambda flow: flow.mean(flow.v * flow.rho + flow.vorticity**2 / flow.re),
)


def oblique_errors(**grid):
    problem = beyond("oblique", **grid)
    series = torchmix.simulate(problem, oblique_control(problem), 4, check_step=False).series
    return max(worst_errors(series, BEYOND["oblique"]).values())


def test_it_converges_to_dedalus():
    coarse, fine = oblique_errors(nx=8, ny=16, nz=6, dt=0.25), oblique_errors(nx=16, ny=32, nz=14)
    assert fine < min(5e-4, coarse / 10)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_it_matches_dedalus_at_the_default_resolution():
    assert oblique_errors() < 1e-3


@pytest.mark.parametrize("objective", ["mixnorm", "energy", "gain", OWN])
def test_the_gradient_against_differences_and_plain_autograd(objective):
    problem = small(objective, horizon=0.5, **BOX)
    control, direction = problem.random_control(0), problem.random_control(1)
    found = gradient(problem, control)
    assert taylor_slopes(problem, control, direction, (found * direction).sum()) == pytest.approx(
        2, abs=0.05
    )

    plain, goal, cost = problem.replace(kernels="torch"), problem.objective, 0
    stepper = plain.scheme.stepper(plain.scheme.coefficients(), plain.dt, 1)
    assert isinstance(stepper, etdrk4.ETDRK4)  # called directly, its operations are taped
    state = plain.initial_state(control[None])
    for n, weight in enumerate(time_weights(plain.steps, plain.dt)):
        flow = Flow(plain.scheme, state, n * plain.dt, plain.numbers())
        cost = cost + (weight * goal.running(flow) if goal.running else 0)
        (state,) = stepper.run(state, 1)
    cost = cost + (goal.terminal(flow) if goal.terminal else 0)
    cost = cost / (control.square().sum() / 2 if goal.per_energy else 1)
    assert relative(found, torch.autograd.grad(cost.sum(), control)[0]) < 1e-10


def test_gradients_in_the_parameters():
    control = small(**BOX).random_control().detach()

    def cost(scale):
        numbers = {"ri": 0.3 * scale[0], "re": 50 * scale[1], "pe": 80 * scale[2]}
        return small(OWN, **BOX, **numbers, base_flow=lambda y: scale[3] * (1 - y**2))(control)

    ones = torch.ones(4, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(cost, ones, atol=1e-11, rtol=1e-6)


@pytest.mark.parametrize("objective", ["mixnorm", "energy", "background", OWN.running])
def test_a_flat_field_has_the_two_dimensional_cost_and_gradient(objective):
    flat, deep = small(objective, nx=48, ny=16), small(objective, **BOX | {"nx": 48})
    control = flat.random_control().detach()
    lifted = deep.space.transfer(control[None], flat.space)[0]
    tolerance = 1e-3 if objective == "background" else 1e-11  # it sorts with other levels
    assert relative(deep(lifted), flat(control)) < tolerance
    expected = deep.space.transfer(gradient(flat, control)[None], flat.space)[0]
    assert relative(gradient(deep, lifted), expected) < 30 * tolerance


def test_the_budgets_close_and_the_norms_are_volume_means():
    problem = small(**BOX | {"nx": 12, "ny": 32, "nz": 12}, dt=0.02)
    control = problem.random_control().detach()
    series = torchmix.simulate(problem, control, 0.4).series
    for name, terms in (
        ("K", series["buoyancy_flux"] + series["production"] + series["dissipation"]),
        ("P", series["D_rho"] - series["buoyancy_flux"]),
    ):
        f = series[name]
        slope = (f[:-4] - 8 * f[1:-3] + 8 * f[3:-1] - f[4:]) / (12 * 0.02)
        assert np.abs(slope - terms[2:-2]).max() < 2e-4 * np.abs(terms).max()
    field = problem.velocity(control)
    assert field.energy == pytest.approx(0.01, rel=1e-4) == series["K"][0]
    varying = (field.components - field.components.mean(1, keepdim=True)).square().mean((1, 3))
    assert float(torch.trapezoid(varying.sum(0), field.y)) / 4 == pytest.approx(
        series["K_3d"][0], rel=1e-4
    )
    again = problem.control_from(*field.components, x=field.x, y=field.y, z=field.z)
    assert relative(again, control) < 1e-8


def test_cells_seeds_and_reflections():
    whole = small(lz=4.0, nx=24, ny=24, nz=24, horizon=0.2)
    cell = whole.replace(wavenumber=2, spanwise_wavenumber=2)
    control = cell.random_control().detach()
    assert relative(whole(whole.space.transfer(control[None], cell.space)), cell(control)) < 1e-8
    finer = whole.replace(nx=32, ny=32, nz=40)
    moved = whole.space.transfer(finer.random_control(3)[None], finer.space)[0]
    assert relative(moved, whole.random_control(3).detach()) < 1e-2

    field = whole.velocity(control := whole.random_control().detach())
    u, v, w = field.components.flip(1, 2).roll((3, 6), (1, 3))
    image = whole.control_from(u, -v, -w, y=field.y)
    a, b, c = (catalogue.signature(whole, x, whole.lattice) for x in (control, image, moved))
    assert (
        catalogue.likeness(a, b, whole.lattice)
        > 0.99
        > 0.5
        > catalogue.likeness(a, c, whole.lattice)
    )


@pytest.mark.parametrize(
    ("flow", "re", "kx", "kz", "horizon", "gain"),
    [  # Butler & Farrell 1992 and Reddy & Henningson 1993, recomputed from the linear operator
        ("couette", 1000, 1.21, 0, 8.76, 12.9597),
        ("poiseuille", 500, 0, 2.04, 37.71, 49.2759),
        pytest.param("poiseuille", 5000, 1.48, 0, 14.04, 45.7163, marks=pytest.mark.slow),
        pytest.param("poiseuille", 5000, 0.93, 3.1, 20, 512.023, marks=pytest.mark.slow),
    ],
)
def test_classical_transient_growth(flow, re, kx, kz, horizon, gain):
    box = {"lz": 2 * math.pi / kz, "nz": 4} if kz else {}
    problem = torchmix.Problem(
        "gain", base_flow=flow, re=re, ri=0, k0=1e-12, horizon=horizon,
        lx=2 * math.pi / kx if kx else 1, nx=4, ny=64 if re > 1000 else 40, **box,
    )  # fmt: skip
    result = torchmix.optimise(problem)
    assert result.converged and pytest.approx(gain, rel=2e-3) == result.J


def test_a_search_leaves_a_two_dimensional_start():
    flat = small("gain", re=500, k0=1e-8, horizon=10, nx=4, ny=24, dt=0.25)
    deep = flat.replace(lz=3.0, nz=4)  # where streaks grow more than any 2D wave
    best = torchmix.optimise(flat)
    result = torchmix.optimise(deep, init=deep.space.transfer(best.control[None], flat.space)[0])
    assert result.converged and result.J > 1.01 * best.J


def test_the_command_resumes_loads_and_searches_spanwise_wavenumbers(cli):
    text = cli(*WORDS, "hydra.run.dir=whole").text
    assert "Grid 8 x 16 x 6" in text and "GB of memory" in text
    cli(*WORDS, "max_iters=3", "hydra.run.dir=cut")
    cli("resume=cut", "max_iters=5000", "figures=true", "movie=true")
    assert {"slices", "spectra", "interfaces"} < {path.stem for path in Path("cut").glob("*.png")}
    run = torchmix.load("cut")
    assert (
        run.summary["J"] == summary("whole")["J"] == pytest.approx(float(run.problem(run.control)))
    )
    assert run.summary["dominant_spanwise_wavenumber"] == 1 and run.series["K_3d"][0] > 0
    cli(*WORDS, "search=global", "nz=8", "horizon=0.2", "tol=1e-2", "hydra.run.dir=global")
    assert " n=2 " in Path("global/optima.csv").read_text()


@pytest.mark.parametrize("words", [WORDS, QUICK])
def test_an_estimate_is_one_line_and_leaves_nothing(cli, words):
    assert "s for a gradient" in (text := cli(*words, "task=estimate").text)
    assert text.count("\n") == 1 and not list(Path().glob("outputs/*"))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("lz=2 scheme=staggered", "has no lz=2.0: drop lz=, or use scheme=spectral"),
        ("nz=8", "lz="),
        ("lz=2 nz=8 spanwise_wavenumber=4", "nz >= 16"),
        ("lz=2 nx=4096 ny=512 nz=1024", "lower nx or ny or nz"),
        ("lz=0", "lz=0"),
    ],
)
def test_what_cannot_be_done_is_refused(cli, words, message):
    assert message in cli(*words.split(), ok=False).text
