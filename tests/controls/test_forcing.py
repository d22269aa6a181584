"""Sliding walls and body forces."""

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
    pushed,
    relative,
    scalars,
    sliding,
    small,
    summary,
    worst_errors,
)

import torchmix
from torchmix import InputError
from torchmix.grid.interpolation import hermite
from torchmix.storage import arrays

pytestmark = pytest.mark.filterwarnings("ignore:The run is under-resolved")
each_control = pytest.mark.parametrize("control", ["wall", "force"])
SHORT = {"forcing_modes": 2, "forcing_k": 5}
BOX = {"lz": 2.0, "nx": 8, "ny": 16, "nz": 6}
WORDS = [*QUICK, "forcing_modes=2", "forcing_k=5", "dt=0.05"]


@pytest.mark.parametrize(
    ("name", "control", "function"),
    [pytest.param("sliding", "wall", sliding, marks=pytest.mark.slow), ("pushed", "force", pushed)],
)
def test_it_converges_to_dedalus(name, control, function):
    def error(**grid):
        flow = torchmix.simulate(beyond(name, control=control, **grid), function, 6)
        return max(worst_errors(flow.series, BEYOND[name]).values())

    coarse = error(nx=32, ny=32, dt=0.1)
    assert error() < min(1e-5, coarse / 10)


def test_an_oscillating_wall_makes_the_stokes_layer():
    re, omega, times = 20, 2 * math.pi, [50, 50.25]
    problem = small(
        control="wall", base_flow="rest", re=re, horizon=51, nx=4, ny=40, dt=0.05, forcing_k=1
    )

    def walls(x, t):  # a smooth start, and a cosine, leave little to decay
        return torch.tanh(t / 4) ** 2 * torch.cos(omega * t) / 2, 0 * t

    shots = torchmix.simulate(problem, walls, 1, check_step=False).snapshots(times)
    depth = np.sqrt(1j * omega * re) * (1 + shots.y)
    for u, t in zip(shots.fields["u"], times, strict=True):
        assert np.abs(u[:, 0] - np.exp(1j * omega * t - depth).real / 2).max() < 1e-4


@each_control
@pytest.mark.parametrize("grid", [{"ny": 40}, BOX | {"ny": 40}], ids=["2D", "3D"])
def test_the_budget_closes_with_its_fourth_term(control, grid):
    problem = small(control=control, **SHORT | grid, dt=0.01, horizon=0.6)
    forcing = problem.random_control().detach()
    series = torchmix.simulate(problem, forcing, 0.6).series
    rate = sum(series[k] for k in ("buoyancy_flux", "production", "dissipation", "input_power"))
    f = series["K"]
    slope = (f[:-4] - 8 * f[1:-3] + 8 * f[3:-1] - f[4:]) / (12 * 0.01)
    assert np.abs(slope - rate[2:-2])[3:].max() < 3e-4 * np.abs(series["input_power"]).max()
    mean = np.trapezoid(series["input_power"], series["t"]) / 0.6
    assert float(problem.mean_power(forcing)) == pytest.approx(mean, rel=2e-3)


@each_control
def test_the_size_is_the_rms_and_walls_move_as_told(control):
    problem = small(control=control, **SHORT | BOX, forcing_rms=0.1)
    forcing, t = problem.random_control().detach(), np.arange(8) / 8
    film = problem.space.film(forcing, t, 401)
    rows = sum((part**2).mean((0, 1, 3)) for part in film.fields.values())
    assert np.trapezoid(rows, film.y) / 2 == pytest.approx(0.01, rel=1e-4)
    assert problem.space.summary(forcing)["forcing_rms"] == pytest.approx(0.1, rel=1e-9)
    if control == "wall":
        shots = torchmix.simulate(problem, forcing, 1.2).snapshots([0.375, 1.2])
        u, w = (shots.fields[name][:, :, [0, -1]] for name in "uw")
        told = film.fields["u"][3]
        assert (
            np.abs(u[0, ::2, :, ::4] - told[:: len(told) // 16, :, :: told.shape[2] // 8]).max()
            < 1e-6
        )
        assert max(np.abs(w).max(), np.abs(u[1]).max()) < 1e-7


@each_control
@pytest.mark.parametrize("grid", [{}, BOX], ids=["2D", "3D"])
def test_gradients_match_differences_on_both_kernels(control, grid):
    def cost(scale, forcing, **keys):
        numbers = {"ri": 0.3 * scale[0], "re": 50 * scale[1], "pe": 80 * scale[2]}
        problem = small(
            "energy", control=control, **SHORT | grid | numbers | keys, forcing_rms=0.3,
            base_flow=lambda y: scale[3] * (1 - y**2), horizon=0.5,
        )  # fmt: skip
        values = problem.evaluate(forcing[None], power=True)
        return values[0] + values[1] / 7

    plain = small(control=control, **SHORT | grid, forcing_rms=0.3)
    point = torch.ones(4, dtype=torch.float64, requires_grad=True), plain.random_control(0)
    direction = torch.tensor([1.0, -0.5, 2.0, 0.7]).double(), plain.random_control(1).detach()
    found = torch.autograd.grad(cost(*point), point)
    with torch.no_grad():
        ahead, behind = (
            cost(*(x + h * d for x, d in zip(point, direction, strict=True))) for h in (1e-5, -1e-5)
        )
    slope = sum(float((g * d).sum()) for g, d in zip(found, direction, strict=True))
    assert slope == pytest.approx(float(ahead - behind) / 2e-5, rel=1e-8)
    for keys in ({"kernels": "torch"}, {"memory_gb": 3e-3 if grid else 8e-4}):
        for a, b in zip(torch.autograd.grad(cost(*point, **keys), point), found, strict=True):
            assert relative(a, b) < 1e-11


@each_control
def test_batches_grids_cells_and_flat_fields(control):
    problem = small(control=control, **SHORT, wavenumber=2, nx=32)
    batch = torch.stack([problem.random_control(seed).detach() for seed in range(2)])
    assert relative(gradient(problem, batch)[1], gradient(problem, batch[1])) < 1e-12
    for changes in ({"wavenumber": 1}, {"ny": 40, "dt": 0.05}, {"lz": 2, "nz": 4}):
        other = problem.replace(**changes)
        assert relative(other(other.space.transfer(batch, problem.space)), problem(batch)) < 1e-5


def test_a_function_is_followed_and_differentiated():
    problem = small(control="wall", dt=0.05)

    def cost(numbers):
        def wave(x, t):
            u = (
                numbers[0]
                * torch.sin(torch.pi * t)
                * torch.cos(2 * torch.pi / 3 * (x - numbers[1] * t))
            )
            return u, -u

        return problem(wave)

    point = torch.tensor([0.5, 0.7], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(cost, point, atol=1e-11, rtol=1e-5)

    def sine(x, t):
        return torch.sin(2 * torch.pi * t) * torch.sin(2 * torch.pi * x / 3), 0 * x

    assert relative(problem(problem.control_from(sine)), problem(sine)) < 1e-8


def test_a_force_acts_from_its_first_instant_to_its_last_and_without_its_gradient_part():
    problem = small(control="force", base_flow="rest", ri=0, re=1e3, horizon=0.55, dt=0.11)

    def steady(x, y, t):
        return torch.cos(torch.pi * y / 2) + torch.cos(2 * torch.pi * x / 3), y + 0 * t

    series = torchmix.simulate(problem, steady, 1).series
    rate, t = (math.pi / 2) ** 2 / 1e3, series["t"]
    speed = -np.expm1(-rate * t.clip(max=0.55)) / rate * np.exp(-rate * (t - 0.55).clip(min=0))
    assert series["K"] == pytest.approx(speed**2 / 4, rel=1e-7, abs=1e-20)
    assert not series["input_power"][t > 0.56].any()


def test_interpolation_in_time_is_of_fourth_order_on_uneven_times():
    t, errors = torch.linspace(0, 2, 500, dtype=torch.float64), []
    for count in (41, 81):
        nodes = 2 * torch.linspace(0, 1, count, dtype=torch.float64) ** 1.3
        values, slopes = (matrix @ nodes.sin() for matrix in hermite(nodes, t))
        errors.append((values - t.sin()).abs().max())
        assert (slopes - t.cos()).abs().max() < 1e-5
    assert errors[0] > 12 * errors[1]


@each_control
def test_the_command_resumes_and_its_optimum_simulates_on_a_finer_grid(cli, control):
    words = [*WORDS, f"control={control}", "tol=1e-3"]
    cli(*words, "hydra.run.dir=whole")
    cli(*words, "max_iters=2", "hydra.run.dir=cut")
    cli("resume=cut", "max_iters=999", "figures=true")
    assert Path("cut/forcing.png").exists() and "3_kinetic_vs_100t/input_power" in scalars("cut")
    assert arrays.read_pair(Path("cut/snapshots.npz"), 1, 1)[0].name == control
    found = summary("whole")
    assert found["converged"] and summary("cut")["J"] == found["J"]
    assert found["forcing_rms"] == pytest.approx({"wall": 0.3, "force": 0.02}[control])
    cli(
        *QUICK,
        "task=simulate",
        "init=whole/forcing.npz",
        "ny=36",
        "dt=0.025",
        "hydra.run.dir=again",
    )
    cli("resume=again", "t_end=1.5")
    for key in ("J", "forcing_rms", "mean_power"):
        assert summary("again")[key] == pytest.approx(found[key], rel=1e-3)
    for run in map(torchmix.load, ("whole", "again")):
        assert float(run.problem(run.control)) == pytest.approx(run.summary["J"], rel=1e-9)


@each_control
def test_a_cap_on_power(control):
    free = small("energy", control=control, **SHORT, nx=12, ny=20)
    best = torchmix.optimise(free)
    power = float(free.mean_power(best.control.detach()))
    loose = torchmix.optimise(free.replace(max_power=2 * power))
    assert pytest.approx(best.J, rel=1e-6) == loose.J and loose.multiplier == 0

    results = [torchmix.optimise(free.replace(max_power=share * power)) for share in (0.5, 0.55)]
    for result in results:
        taken = float(result.problem.mean_power(result.control.detach()))
        assert result.converged and taken == pytest.approx(
            result.problem.physics.max_power, rel=2e-3
        )
    scaled = best.control.detach() * 0.5**0.5
    assert (
        float(free(scaled)) * (0.5 * power / float(free.mean_power(scaled))) < 1.002 * results[0].J
    )
    bought = (results[1].J - results[0].J) / (0.05 * power)
    assert results[0].multiplier == pytest.approx(bought, rel=0.1)

    with pytest.warns(UserWarning, match="Not converged"):
        early = torchmix.optimise(free.replace(max_power=power / 100), max_iters=1)
    assert float(early.problem.mean_power(early.control.detach())) < 1.002 * power / 100


def test_unused_keys_are_named(cli):
    with pytest.warns(UserWarning, match="k0 is unused with control=wall"):
        small(control="wall", k0=0.1)
    with pytest.warns(UserWarning, match="nx is too small for forcing_k=8"):
        small(control="force", nx=4)
    text = cli(*QUICK, "task=estimate", "forcing_modes=8", "max_power=1").text
    assert "forcing_modes, max_power are unused with control=initial" in text


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: small(control="wall")(lambda x, t: (x.cos(), t)), "start from rest"),
        (lambda: small(control="wall")(lambda x, t: t), "u_bottom, u_top"),
        (lambda: small(control="force")(lambda x, y, t: (t / 0, t)), "not finite"),
        (lambda: small()(lambda x, t: t), "control=wall"),
        (lambda: small(control="wall", scheme="staggered"), "scheme=spectral"),
        (lambda: small("gain", control="force"), "K\\(0\\)"),
    ],
)
def test_misuse_is_explained(action, message):
    with pytest.raises(InputError, match=message):
        action()
