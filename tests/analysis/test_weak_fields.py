"""Diagnostics are right, or null with a reason: weak fields, odd times and long steps."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import QUICK, gradient, scalars, small, summary, taylor_slopes
from scipy.integrate import trapezoid
from scipy.special import erf

import torchmix
from torchmix.support.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore:The run is under-resolved")
EFFICIENCIES = ("eta_c", "eta_c_integral", "flux_coefficient")


def thin(objective="mixnorm", **changes):
    """The paper's interface, which no grid here resolves at first."""
    return torchmix.Problem(objective, **{"wavenumber": 7, "nx": 56, "horizon": 2, **changes})


def flow(problem, k0=0.01, t_end=2):
    return torchmix.simulate(problem, problem.random_control() * (k0 / 0.01) ** 0.5, t_end)


@pytest.fixture(scope="module")
def linear_efficiency():
    """Linear theory mixes at Ri <-rho_y |grad h|^2> / Pe, for displacements h = -rho' / rho_y."""
    evolution = flow(thin(ny=128), 1e-8)
    t, scheme = evolution.series["t"], evolution.problem.scheme
    rates = [0.0]
    for time in t[1:]:
        width = np.sqrt(0.025**2 + 4 * time / 500)
        y = np.linspace(-3.2, 3.2, 201) * width
        slope = np.gradient(erf(y / width) / 2, y, edge_order=2)[:, None]
        rho = scheme.spectra(evolution._states[time], torch.from_numpy(y))[2, 0, :, 1:].numpy()
        h = rho / slope
        squares = abs(np.gradient(h, y, axis=0)) ** 2 + abs(scheme.k[1:].numpy() * h) ** 2
        rates.append(0.1 / 500 * trapezoid((slope * squares).sum(1), y))
    mixed, lost = trapezoid(rates, t), -trapezoid(evolution.series["dissipation"], t)
    return mixed / (mixed + lost)


@pytest.mark.parametrize(
    ("options", "k0"),
    [({}, 1e-6), ({}, 1e-8), ({}, 1e-10), ({"ny": 48}, 1e-8), ({"scheme": "staggered"}, 1e-8)],
)
def test_efficiency_levels_off_at_that_of_linear_theory(linear_efficiency, options, k0):
    evolution = flow(thin(**options), k0)
    for name in EFFICIENCIES:
        assert evolution.summary[name] == pytest.approx(linear_efficiency, rel=0.03)
    early = evolution.series["eta_i"][evolution.series["t"] < 0.2]
    assert abs(early).max() < 2e-3


def test_a_plateau_between_two_interfaces_hides_nothing():
    def density(x, y):
        return -0.3 * torch.erf((y - 0.3) / 0.03) - 0.2 * torch.erf((y + 0.3) / 0.03)

    coarse, fine = flow(thin(density=density), 1e-9), flow(thin(density=density, ny=160), 1e-6)
    assert coarse.summary["eta_c"] == pytest.approx(fine.summary["eta_c"], rel=0.03)


@pytest.mark.parametrize("scheme", ["spectral", "staggered"])
@pytest.mark.parametrize(("dtype", "k0"), [("float64", 1e-16), ("float32", 1e-8), ("float64", 0)])
def test_round_off_gives_null_and_a_reason(scheme, dtype, k0):
    with pytest.warns(UserWarning, match="No value for eta_c.*round-off"):
        evolution = flow(thin(scheme=scheme, dtype=dtype, ny=32), k0, 1)
    for name in (*EFFICIENCIES, "B_peak", "C", *("AB" if k0 == 0 else "")):
        assert evolution.summary[name] is None and "round-off" in evolution.null_reasons[name]
    assert np.isnan(evolution.series["eta_i"]).all()


def test_a_flow_that_has_died_away_has_no_ratios():
    with pytest.warns(UserWarning, match="No value for"):
        evolution = flow(small(re=2, pe=2, nx=8, ny=12, dt=0.25), t_end=40)
    assert evolution.summary["V_end"] is None and np.isnan(evolution.series["eta_i"][-1])


@pytest.mark.parametrize("hair", [4.5e-16, -4.5e-16, 1e-8, -1e-5])
@pytest.mark.parametrize("key", ["horizon", "t_end"])
def test_a_sliver_of_a_step_changes_nothing(key, hair):
    def measured(horizon=1.0, t_end=2.0):
        return flow(small(horizon=horizon), t_end=t_end)

    plain, odd = measured(), measured(**{key: {"horizon": 1, "t_end": 2}[key] + hair})
    expected = np.interp(odd.series["t"], plain.series["t"], plain.series["eta_i"])
    assert odd.series["eta_i"] == pytest.approx(expected, abs=2e-3)
    for name, value in plain.summary.items():
        assert odd.summary[name] == (value and pytest.approx(value, rel=5e-3)), name
    assert np.diff(odd.series["t"]).min() > 1e-9


def test_an_instant_is_too_short_to_measure():
    with pytest.warns(UserWarning, match="No value for eta_c"):
        evolution = flow(small(), t_end=1e-16)
    assert evolution.summary["V_end"] == pytest.approx(1)


@pytest.mark.parametrize("k0", [0, 1e-6, 5e-5, 1e-3, 0.01])
def test_the_background_objective_is_the_gain(k0):
    problem = thin("background", ri=0.2)
    control = problem.random_control().detach() * (k0 / 0.01) ** 0.5
    diffusion = 0.2 * 2 / (2 * 500)  # Ri T / (2 Pe), until the walls are felt
    mixed = 0.0
    if k0:
        series = torchmix.simulate(problem, control, 2).series
        mixed = series["P_B"][-1] - series["P_d"][-1]
    assert float(problem(control)) - diffusion == pytest.approx(mixed, rel=5e-3, abs=1e-11)


def test_ripples_on_a_coarse_grid_give_the_background_objective_no_offset():
    problem = thin("background", ny=24, horizon=0.2)
    still = torch.zeros(problem.control_shape)
    with pytest.warns(UserWarning, match="No value"):
        diffused = torchmix.simulate(problem, still, 0.2).series["P_d"]
    assert float(problem(still)) == pytest.approx(diffused[-1] - diffused[0], rel=1e-9)


def test_the_background_objective_has_its_gradient_under_transforms():
    problem = small("background")
    control, direction = (problem.random_control(seed).detach() for seed in (0, 1))
    slope = gradient(problem, control)
    orders = taylor_slopes(problem, control, direction, (slope * direction).sum())
    assert orders == pytest.approx(2, abs=0.15)
    both = torch.func.vmap(torch.func.grad(problem))(torch.stack([control, direction]))
    torch.testing.assert_close(both[0], slope)


def test_a_given_step_that_is_too_long_warns():
    with pytest.warns(UserWarning, match=r"dt=0.5 is too long.*Try dt=0.0"):
        flow(small(dt=0.5, ri=3))


def test_a_chosen_step_that_is_too_long_is_halved(monkeypatch):
    monkeypatch.setattr(small().kind, "stable_step", staticmethod(lambda *_: 0.5))
    problem = small(dt=None, ri=3)
    with pytest.warns(UserWarning, match="too long for this flow; trying again"):
        evolution = flow(problem)
    assert evolution.problem.dt < problem.dt
    truth = flow(problem.replace(dt=0.02)).series["K"]
    assert evolution.series["K"][-1] == pytest.approx(truth[-1], abs=3e-4 * truth.max())


def test_simulate_takes_one_control_and_its_result_pickles():
    problem = small()
    control = problem.random_control().detach()
    evolution = pickle.loads(pickle.dumps(torchmix.simulate(problem, control[None].numpy(), 1)))
    assert evolution.summary == torchmix.simulate(problem, control, 1).summary
    assert evolution.snapshots([0.55]).fields["rho"].std() > 0.1
    with pytest.raises(InputError):
        torchmix.simulate(problem, torch.stack([control, control]), 1)


def test_nulls_reach_the_console_the_board_and_the_figures(cli):
    words = ["k0=1e-18", "max_iters=1", "figures=true", "movie=false", "hydra.run.dir=run"]
    text = cli(*(word for word in QUICK if word != "figures=false"), *words).text
    assert "eta_c = none" in text and "No value for eta_c" in text
    found = summary("run")
    assert found["eta_c"] is None and "round-off" in found["null_reasons"]["eta_c"]
    assert not any("eta_" in tag for tag in scalars("run"))
    assert list(Path("run").rglob("energetics.png"))
