"""Budgets for every kind of wall and control, and the mixing when density crosses the walls."""

import math
import warnings
from functools import partial

import numpy as np
import pytest
import torch
from helpers import gradient, small
from scipy.integrate import simpson

import torchmix
from torchmix.objectives import sorting

FIXED = {"wall_density": "fixed", "density": "linear"}
K = 2 * math.pi / 3
slow = partial(pytest.param, marks=pytest.mark.slow)


def problem_of(objective="mixnorm", **keys):
    keys = {"ny": 32, "dt": 0.025} | keys | ({"delta": 0.025} if "density" in keys else {})
    return small(objective, **keys)


def rolls(x, y, z=None):
    u, v = (y * (y**2 - 1) * (K * x).cos(), K / 4 * (1 - y**2) ** 2 * (K * x).sin())
    if z is None:
        return 0.3 * u * (1 - y**2), 0.2 * v * (1 - y**2)
    return (*(part * (1 + (math.pi * z).cos() / 2) for part in rolls(x, y)), 0 * u)


def spot(x, y, z=None):
    return -y / 2 + 0.7 * (1 - y**2) ** 3 * (1 + y) * ((K * x + 1).cos() + 0.3)


def walls(x, t):
    ramp = 0.2 * (math.pi * t / 2).sin() ** 4
    return ramp * ((K * x).cos() + 0.5), ramp * (K * x - t).sin()


def control_of(problem):
    if (kind := problem.physics.control) in ("wall", "heating"):
        return walls
    if kind == "force":
        return problem.random_control()
    return problem.control_from(rolls, **({"rho": spot} if kind == "state" else {}))


def evolve(t_end=1.0, **keys):
    problem = problem_of(**keys)
    return torchmix.simulate(problem, control_of(problem), t_end, check_step=False)


def assert_closed(series):
    """From t = 0.3, when the wall layers of a start that does not suit the walls are resolved."""
    late = {name: column[series["t"] > 0.29] for name, column in series.items()}
    late["lifting"] = -late["buoyancy_flux"]
    budgets = {
        "K": ("buoyancy_flux", "production", "dissipation", "input_power"),
        "P": ("lifting", "D_rho", "wall_P"),
        "variance": ("variance_dissipation", "wall_variance"),
    }
    if "bulk_rho" in late:
        late |= {"in": late["flux_bottom"] / 2, "out": -late["flux_top"] / 2}
        budgets["bulk_rho"] = "in", "out"
    for name, keys in budgets.items():
        terms = simpson([late[key] for key in keys if key in late], x=late["t"])
        change = late[name][-1] - late[name][0]
        assert abs(change - terms.sum()) <= 2e-5 * np.abs(terms).max(), name


@pytest.mark.parametrize(
    "keys",
    [
        {"walls": "free_slip"},
        slow({"control": "state", "density": "linear"}),
        FIXED | {"walls": "free_slip", "ri": -0.5},
        FIXED | {"control": "state", "base_flow": "couette"},
        FIXED | {"control": "heating", "horizon": 2},
        FIXED | {"control": "wall", "horizon": 2, "ri": -0.2},
        slow(FIXED | {"control": "force", "forcing_k": 2.5, "forcing_modes": 1, "ri": 0}),
        slow(FIXED | {"lz": 2.0, "nz": 8, "nx": 8, "ri": -0.3}),
        slow({"wall_density": "fixed", "delta": 0.7, "interface": 0.3}),
    ],
    ids=str,
)
def test_budgets_close(keys):
    assert_closed(evolve(**keys).series)


def diapycnal_rate(evolution):
    """-Ri mean(grad z . grad rho) / Pe at the end (Winters et al. 1995), by sorting fine cells."""
    scheme, (ri, _, pe) = evolution.problem.scheme, evolution.problem.physics.numbers
    y = torch.arange(0.5, 600, dtype=torch.float64) / 300 - 1
    rho = scheme.lattice.samples(scheme.spectra(evolution._states[1.0], y)[2, 0], (256, 1)).numpy()
    z = (1 - 2 * (rho.argsort(None).argsort() + 0.5) / rho.size).reshape(rho.shape)
    across, along = (
        np.gradient([rho, z], 1 / 300, axis=1),
        np.diff([rho, z], append=[rho[:, :1], z[:, :1]]) * 256 / 3,
    )
    return -ri / pe * (across.prod(0) + along.prod(0)).mean()


@pytest.mark.parametrize("keys", [{}, {"control": "state"}, {"control": "heating", "horizon": 2}])
def test_mixing_rate_leaves_out_the_flux_through_the_walls(keys):
    evolution = evolve(**FIXED, **keys)
    series, summary = evolution.series, evolution.summary
    expected = diapycnal_rate(evolution) - series["D_rho"][-1]
    crossing = abs(series["wall_P_B"] - series["wall_P"])[-1]  # 48 points along x give it to 1%
    assert abs(series["mixing_rate"][-1] - expected) < 0.02 * (abs(expected) + crossing)
    if keys.get("control") == "heating":
        assert summary["eta_c"] is None and "heating" in evolution.null_reasons["eta_c"]
        return
    mixed, lost = simpson([series["mixing_rate"], -series["dissipation"]], x=series["t"])
    assert summary["eta_c"] == pytest.approx(mixed / (mixed + lost), rel=0.01)
    assert summary["eta_c_integral"] == pytest.approx(summary["eta_c"])


def test_a_fluid_at_rest_is_the_density_left_to_diffuse():
    problem = problem_of(wall_density="fixed", delta=0.7, interface=0.3, dt=0.1)
    with pytest.warns(UserWarning, match="No value for eta_c"):
        series = torchmix.simulate(problem, 0 * problem.random_control(), 2).series
    assert series["V"] == pytest.approx(1, abs=1e-12) and series["nusselt"] == pytest.approx(1)
    assert series["P_B"] == pytest.approx(series["P_d"], abs=1e-12)
    assert np.abs(series["mixing_rate"]).max() < 1e-12 < np.abs(series["wall_P"]).min()


def test_a_disturbed_density_is_compared_with_the_undisturbed():
    series = evolve(0.1, **FIXED, control="state").series
    assert series["V"] == pytest.approx(12 * series["variance"])
    assert series["P_d"] == pytest.approx(-0.3 / 6) and series["P_A"][0] > 1e-3


@pytest.mark.parametrize("keys", [{}, slow(FIXED), slow(FIXED | {"control": "wall", "horizon": 2})])
def test_a_base_state_continues_the_series(keys):
    first = evolve(**keys | {"control": "initial"})
    problem = problem_of(**keys, base_state=first.final)
    control = walls if "control" in keys else 0 * problem.random_control()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        series = torchmix.simulate(problem, control, 1, check_step=False).series
    assert_closed(series)
    for name in ("P", "P_A", "variance"):
        assert series[name][0] == pytest.approx(first.series[name][-1], rel=2e-3), name
    assert series["mixing_rate"][0] == pytest.approx(first.series["mixing_rate"][-1], rel=0.05)
    assert (series["V"][0], series["P_d"][0]) == pytest.approx((1, series["P"][0]))


def test_convection_is_not_sorted(monkeypatch):
    monkeypatch.delattr(sorting, "_closed")
    problem = problem_of("nusselt", **FIXED, ri=-0.5)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        evolution = torchmix.simulate(problem, control := control_of(problem), 1)
    summary, series = evolution.summary, evolution.series
    assert all(np.isnan(series[name]).all() for name in ("P_A", "P_B", "mixing_rate", "eta_i"))
    for name in ("eta_c", "eta_c_integral", "flux_coefficient", "C"):
        assert summary[name] is None and "Ri < 0" in evolution.null_reasons[name]
    assert summary["Ra"] == pytest.approx(8 * 0.5 * 50 * 50)
    assert summary["Nu"] == pytest.approx(float(problem(control).detach()), rel=1e-4)
    late = simpson(series["nusselt"][20:], x=series["t"][20:]) / 0.5
    assert summary["Nu_late"] == pytest.approx(late, rel=1e-4)


def test_walls_of_one_density_have_no_nusselt_number():
    evolution = evolve(0.1, wall_density="fixed", density=lambda x, y: (1 - y**2) ** 3)
    assert evolution.summary["Nu"] is None and "same" in evolution.null_reasons["Nu"]
    assert np.isnan(evolution.series["nusselt"]).all()


@pytest.mark.parametrize(
    "kind, wall",
    [
        ("state", "no_flux"),
        ("heating", "fixed"),
        slow("base_state", "no_flux"),
        *(slow(kind, "fixed") for kind in ("initial", "state", "base_state")),
    ],
)
def test_background_objective_is_the_gain_in_the_series(kind, wall):
    walled = {"wall_density": wall}
    keys = walled | {"dt": 0.1, "control": kind}
    if kind == "base_state":
        keys |= {"control": "initial", "base_state": evolve(**walled, dt=0.1).final}
    elif kind == "heating":
        keys |= {"forcing_k": 2.5, "forcing_modes": 1}
    problem = problem_of("background", **keys)
    control = (problem.random_control() if kind == "heating" else control_of(problem)).detach()
    series = torchmix.simulate(problem, control, 1, check_step=False).series
    gain = series["P_B"][-1] - series["P_B"][0]
    assert float(problem(control)) == pytest.approx(gain, abs=2e-3 * series["P_A"].max())
    along = gradient(problem, control)
    step = 1e-3 * along * control.norm() / along.norm()
    change = float(problem(control + step) - problem(control - step)) / 2
    assert change == pytest.approx(float((along * step).sum()), rel=0.01)
