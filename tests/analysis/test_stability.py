"""Linear stability, against eigenvalues from an independent Legendre-Galerkin solver."""

import csv
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import summary

import torchmix
from torchmix.analysis.stability import explore

pytestmark = pytest.mark.filterwarnings("ignore:The run is under-resolved")
LAYER = {"base_flow": "tanh", "delta": 0.2, "ri": 0.5}
WORDS = ["base_flow=tanh", "delta=0.2", "ri=0.5", f"lx={math.pi}", "nx=8", "ny=48"]


@pytest.mark.parametrize(
    ("flow", "kx", "kz", "expected"),
    [
        ({"re": 7500, "ri": 0}, 1, 0, [(0.00223498, 0.24989154)]),
        pytest.param(
            {"re": 2000, "ri": 0},
            0.5,
            1,
            [(-0.01180534, 0.48881966), (-0.01868699, 0.18613466)],
            marks=pytest.mark.slow,
        ),
        (LAYER, 2, 0, [(0.66164153, 0)]),
        (LAYER | {"pe": 3500}, 2, 1, [(0.53870692, 0)]),
    ],
)
def test_eigenvalues(flow, kx, kz, expected):
    box = {"lz": 2 * math.pi / kz, "nz": 4} if kz else {}
    found = torchmix.stability(torchmix.Problem(**flow, lx=2 * math.pi / kx, nx=4, **box))
    table = found.eigenvalues
    assert (np.diff(table["growth_rate"]) <= 0).all() and found.growth_rate == table["growth_rate"][
        0
    ]
    for sign in (1, -1):
        rows = np.isclose(table["kx"], kx) & np.isclose(table["kz"], sign * kz)
        values = (table["growth_rate"] - 1j * table["frequency"])[rows][:10]
        assert all(abs(values - complex(a, -b)).min() < 1e-7 for a, b in expected)


@pytest.mark.parametrize("box", [{}, pytest.param({"lz": 3.0, "nz": 4}, marks=pytest.mark.slow)])
def test_the_mode_grows_at_its_rate(box):
    problem = torchmix.Problem(
        base_flow="tanh", ri=0, k0=1e-14, lx=3.0, nx=8, ny=64, dt=0.05, **box
    )
    found = torchmix.stability(problem)
    energy = torchmix.simulate(problem, found.control, 1).series["K"]
    assert energy[0] == pytest.approx(1e-14, rel=1e-12)
    assert math.log(energy[-1] / energy[0]) / 2 == pytest.approx(found.growth_rate, rel=1e-6)


def test_an_eigenvalue_that_moves_is_not_the_answer():
    with pytest.warns(UserWarning, match="not reported"):
        found = torchmix.stability(torchmix.Problem(re=1e5, ri=0, lx=6.0, nx=4, ny=16))
    assert found.growth_rate is None and not found.eigenvalues["resolved"][0]
    with pytest.raises(torchmix.InputError, match="raise ny"):
        _ = found.control


def test_the_task_and_a_start_from_its_mode(cli):
    assert "Unstable" in cli(*WORDS, "task=stability", "hydra.run.dir=modes").text
    with Path("modes/eigenvalues.csv").open() as file:
        rows = list(csv.DictReader(file))
    found = torchmix.load("modes").summary
    assert (
        found["growth_rate"] == float(rows[0]["growth_rate"]) == pytest.approx(0.66164153, abs=1e-6)
    )
    assert {round(float(row["kx"])) for row in rows} == {2, 4, 6} and len(rows) >= 30
    assert Path("modes/stability.png").exists()
    for name in ("mode", "modes"):
        words = "task=simulate", f"init={name}", "horizon=1", "t_end=1", "figures=false"
        cli(*WORDS, *words, f"hydra.run.dir=from_{name}")
    assert summary("from_mode")["J"] == pytest.approx(summary("from_modes")["J"], rel=1e-9)
    assert torchmix.load("from_mode").series["K"][0] == pytest.approx(0.01)


@pytest.mark.slow
def test_a_sweep_finds_the_boundary_and_is_not_repeated(cli):
    words = "-m", *WORDS, "task=stability", "delta=0.4", "ri=0.5,6", "hydra.sweep.dir=s"
    assert "2 finished and 0 failed" in cli(*words).text
    assert Path("s/report/growth_vs_ri.png").exists()
    assert cli(*words).text.count("Skipping") == 2
    with Path("s/report/runs.csv").open() as file:
        signs = {row["ri"]: float(row["growth_rate"]) > 0 for row in csv.DictReader(file)}
    assert signs == {"0.5": True, "6.0": False}


def jet(y):
    return torch.cosh(y / 0.05) ** -2


JET = {"base_flow": jet, "ri": 0, "re": 2000, "pe": 200, "delta": 0.3, "lx": 1}
# Convection, in a layer that is heavy on top.
HEAVY = {"base_flow": "rest", "ri": 20}


@pytest.mark.slow
def test_the_fastest_wave_of_a_thin_jet():
    found = torchmix.stability(torchmix.Problem(**JET))
    assert (found.kx, found.growth_rate) == pytest.approx((6 * math.pi, 2.85852), abs=1e-4)


@pytest.mark.slow
def test_short_waves_are_found_or_named():
    """Against a grid that lists them all. The shear is weak, so the density sets the scale."""
    flow = HEAVY | {"density": lambda x, y: torch.tanh(y / 0.1) / 2, "lx": 1.5, "ny": 64}
    flow |= {"re": 2e3, "pe": 2e3}
    every = torchmix.stability(torchmix.Problem(**flow, nx=24))
    found = torchmix.stability(torchmix.Problem(**flow))
    assert every.kx > 20 and found.summary == pytest.approx(every.summary, abs=1e-8)
    assert (found.control**2).sum() / 2 == pytest.approx(0.01)
    needed = 2 * round(every.kx * 1.5 / (2 * math.pi)) + 2
    with pytest.warns(UserWarning, match=f"give nx={needed}"):
        assert torchmix.stability(torchmix.Problem(**flow, nx=6)).kx < 12


def test_short_waves_across_the_span_are_found_or_named():
    """Shear damps the rolls that vary along x, and leaves those across it as they are at rest."""
    flow = HEAVY | {"density": lambda x, y: torch.tanh(y / 0.2) / 2, "re": 600, "pe": 600}
    flow |= {"ri": 200, "ny": 40}
    resting = torchmix.stability(torchmix.Problem(**flow, lx=0.9, nx=16))
    flow |= {"base_flow": "couette", "lx": 0.05, "lz": 0.9, "nx": 4}
    found = torchmix.stability(torchmix.Problem(**flow))
    assert found.kx == 0 and found.kz == pytest.approx(resting.kx) and found.kz > 12
    assert found.growth_rate == pytest.approx(resting.growth_rate, rel=1e-9)
    with pytest.warns(UserWarning, match="give nz="):
        torchmix.stability(torchmix.Problem(**flow, nz=4))


@pytest.mark.parametrize("peak", [(37, 0), (0, 90), (55, 23)])
def test_a_peak_beyond_stable_waves_is_climbed(peak):
    def rate(wave):
        return max(-0.01 * math.hypot(*wave), 1 - (math.dist(wave, peak) / 30) ** 2)

    rates = {(1, 0): -0.01}
    explore(rates, rate, lambda wave: math.hypot(*wave) < 300)
    assert max(rates, key=rates.get) == peak and len(rates) < 200


def test_a_layer_between_the_grid_points_is_not_passed_over():
    flow = JET | {"base_flow": lambda y: jet(20 * (y - 0.013)), "re": 10, "pe": 10}
    with pytest.warns(UserWarning, match="too thin for ny=24"):
        torchmix.stability(torchmix.Problem(**flow, ny=16))
