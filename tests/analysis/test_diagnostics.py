"""Budgets and phases."""

import numpy as np
import pytest
from helpers import FORWARD, reference_control, reference_problem, small
from scipy.integrate import cumulative_simpson

import torchmix
from torchmix.analysis import mixing


@pytest.fixture(scope="module")
def evolution():
    case = FORWARD["prandtl_4"]
    problem = reference_problem(case, nx=64, ny=64, dt=0.02)
    return torchmix.simulate(problem, reference_control(case, problem), 2)


def slope(series, name):
    """A fourth-order derivative in time, at all rows but two at each end."""
    f, dt = series[name], series["t"][1]
    return (f[:-4] - 8 * f[1:-3] + 8 * f[3:-1] - f[4:]) / (12 * dt)


def test_kinetic_energy_budget_closes(evolution):
    terms = np.array(
        [evolution.series[k][2:-2] for k in ("buoyancy_flux", "production", "dissipation")]
    )
    assert np.abs(slope(evolution.series, "K") - terms.sum(0)).max() < 1e-4 * np.abs(terms).max()


def test_potential_energy_budget_closes(evolution):
    series = evolution.series
    terms = np.array([-series["buoyancy_flux"][2:-2], series["D_rho"][2:-2]])
    assert np.abs(slope(series, "P") - terms.sum(0)).max() < 1e-4 * np.abs(terms).max()


def test_reservoirs(evolution):
    series = evolution.series
    assert series["P_A"][0] < 1e-15 and series["P_A"][1:].min() > 0
    assert series["P_A"] + series["P_B"] == pytest.approx(series["P"])
    gained = cumulative_simpson(series["mixing_rate"] + series["D_rho"], x=series["t"])[-1]
    assert gained == pytest.approx(series["P_B"][-1] - series["P_B"][0], rel=1e-3)
    eta = evolution.summary["eta_c"]  # the two forms agree until mixing reaches the walls
    assert evolution.summary["eta_c_integral"] == pytest.approx(eta, rel=1e-2)
    assert evolution.summary["flux_coefficient"] == pytest.approx(eta / (1 - eta))


def test_mixnorm_evolution_equation(evolution):
    """The paper's equation 1.4, with the potential from a cosine series of the snapshots."""
    series, row, pe = evolution.series, 50, 800
    shots = evolution.snapshots([series["t"][row]])
    u, v, rho = (shots.fields[name][0].astype(float) for name in ("u", "v", "rho"))
    u = u + 1 - shots.y[:, None] ** 2
    u, v, rho = (np.vstack([f, sign * f[-2:0:-1]]) for f, sign in ((u, 1), (v, -1), (rho, 1)))
    kx = np.fft.fftfreq(rho.shape[1], shots.x[1]) * 2 * np.pi
    ky = np.fft.fftfreq(rho.shape[0], shots.y[1] - shots.y[0])[:, None] * 2 * np.pi
    potential = -np.fft.fft2(rho) / np.where(kx**2 + ky**2 > 0, kx**2 + ky**2, np.inf)

    def derivative(factor):
        return np.fft.ifft2(factor * potential).real

    px, py, pxx, pxy, pyy = map(derivative, (1j * kx, 1j * ky, -(kx**2), -kx * ky, -(ky**2)))
    # grad(Psi) . grad(U) . grad(Psi), with the derivative moved off U by parts
    stirring = -2 * np.mean(
        u * (px * (pxx + pyy) + px * pxx + py * pxy) + v * (py * (pxx + pyy) + px * pxy + py * pyy)
    )
    expected = stirring - 2 * series["variance"][row] / pe
    assert slope(series, "mixnorm_sq")[row - 2] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("scale", [0, 1])
def test_no_stratification_gives_defined_values(scale):
    problem = small(ri=0)
    evolution = torchmix.simulate(problem, scale * problem.random_control(), 2)
    assert all(np.isfinite(column).all() for column in evolution.series.values())
    assert [evolution.summary[key] for key in ("eta_c", "B", "C")] == [0, None, None]


def test_phases_fall_between_samples():
    t = np.linspace(0, 10, 101)
    series = {
        "t": t,
        "K": 2 - (t - 2.53) ** 2,
        "P": -1 - (t - 4.26) ** 2 * 1e-9,
        "buoyancy_flux": t - 4.04,
        "P_A": 0.03 + 1e-3 * (t - 1) * (7.77 - t),
    }
    expected = {"A": 2.53, "B": 4.04, "C": 7.77, "B_peak": 4.26}
    assert mixing.phases(series) == pytest.approx(expected, abs=1e-3)
    assert set(mixing.phases({key: v[:20] for key, v in series.items()}).values()) == {None}


def test_rows_fall_on_whole_times_whatever_the_step():
    problem = small(dt=0.07, horizon=1.3)
    times = torchmix.simulate(problem, problem.random_control(), 2.45).series["t"]
    assert {0, 1, 1.3, 2, 2.45} <= set(times) and np.diff(times).max() == pytest.approx(0.07)
