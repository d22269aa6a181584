"""Optima at the paper's parameters, against independent values. Under half an hour on two cores."""

import csv

import pytest
import torch
from helpers import DATA, summary

import torchmix

pytestmark = pytest.mark.slow
with (DATA / "optima.csv").open() as file:
    ROWS = list(csv.DictReader(file))
TOLERANCES = {"A": 0.2, "B": 0.2, "C": 1, "V_30": 0.01, "eta_c": 0.01}


def name(row):
    return f"{row['objective']}-{row['ri']}-{row['wavenumber']}"


def gain(row, cost):
    """The relative amount by which a cost is better than the J in a row of reference values."""
    return (cost / float(row["J"]) - 1) * (1 if row["objective"] == "energy" else -1)


@pytest.mark.parametrize("row", [row for row in ROWS if row["wavenumber"] != "1"], ids=name)
def test_branches(row):
    problem = torchmix.Problem(
        row["objective"], ri=float(row["ri"]), wavenumber=int(row["wavenumber"])
    )
    result = torchmix.optimise(problem, starts=4)
    assert result.converged and gain(row, result.J) > -2e-3
    if gain(row, result.J) < 2e-3:  # the same optimum, not a better one
        found = torchmix.simulate(problem, result.control).summary
        found["V_30"] = found["V_end"]
        for key, tolerance in TOLERANCES.items():
            if row[key]:
                assert found[key] == pytest.approx(float(row[key]), abs=tolerance), key


@pytest.mark.parametrize(
    ("objective", "ri"), sorted({(row["objective"], row["ri"]) for row in ROWS})
)
def test_global_search_matches_or_beats_every_row(cli, objective, ri):
    cli(f"objective={objective}", f"ri={ri}", "search=global", "movie=false", "hydra.run.dir=run")
    found = summary("run")
    rows = [row for row in ROWS if (row["objective"], row["ri"]) == (objective, ri)]
    assert found["converged"] and min(gain(row, found["J"]) for row in rows) > -2e-3


def test_the_main_job(cli):
    assert "Warning" not in cli("objective=mixnorm", "ri=0.2", "hydra.run.dir=run").text
    found = summary("run")
    assert found["residual"] <= 1e-4 and found["J"] <= 2.315e-2
    nx, ny, dt = (found["settings"][key] for key in ("nx", "ny", "dt"))
    doubled = torchmix.Problem(ri=0.2, nx=2 * nx, ny=2 * ny, dt=dt / 2)
    with torch.no_grad():
        assert float(doubled(doubled.load_control("run"))) == pytest.approx(found["J"], rel=2e-3)


def test_the_papers_own_method(cli):
    cli("scheme=staggered", "optimiser=cg", "wavenumber=7", "ri=0.1", "hydra.run.dir=run")
    found = summary("run")
    assert found["J"] == pytest.approx(1.0670e-2, rel=0.02)
    assert (found["A"], found["B"]) == pytest.approx((2.7, 6.9), abs=0.2)


def test_a_fast_flow_converges_in_float32_with_the_default_grid_and_step(cli):
    words = "ri=0.5 re=2000 pe=2000 wavenumber=7 dtype=float32 figures=false"
    words += " t_end=10"  # the horizon: later the filaments outgrow the grid, and K is 2% off
    assert "Warning" not in cli(*words.split(), "hydra.run.dir=run").text
    found = summary("run")
    assert found["converged"] and found["residual"] <= 1e-4
    assert found["settings"]["dt"] == torchmix.Problem(ri=0.5, re=2000, pe=2000, wavenumber=7).dt
