"""`task=threshold`, from the command line."""

import csv
import math
from pathlib import Path

import pytest
from helpers import QUICK, scalars, summary

import torchmix

WORDS = [*QUICK, "nx=8", "ny=16", "t_end=1", "task=threshold", "hydra.run.dir=run"]
ENERGY = [*WORDS, "objective=energy", "target=0.004"]


def own_cost(folder):
    run = torchmix.load(folder)
    return float(run.problem(run.control).detach())


def test_a_run_stopped_and_resumed(cli):
    assert "not found to 1%" in cli(*ENERGY, "max_iters=3").text
    assert not summary("run")["threshold_closed"]
    assert "upper bound" in cli("resume=run", "max_iters=500").text
    found = summary("run")
    assert 1 < found["threshold"] / found["threshold_failed"] <= 1.01
    assert found["threshold_closed"] and found["threshold_confirmed"]
    assert own_cost("run") == pytest.approx(found["J"]) and found["J"] >= 0.004
    assert torchmix.load("run").problem.physics.k0 == found["threshold"]
    sizes = scalars("run")["1_optimisation/size"]
    assert [step for step, _ in sizes] == list(range(found["iterations"] + 1))


@pytest.mark.slow
def test_a_finished_run_can_be_certified(cli):
    cli(*ENERGY)
    assert "true local optimum" in cli("resume=run", "certify=true").text
    assert summary("run")["curvature"] > 0


def test_a_grid_that_flatters_the_field_is_flagged(cli):
    text = cli(*ENERGY, "re=500", "horizon=3", "nx=4", "ny=8", "k0=0.1", "target=0.14").text
    assert "does NOT confirm" in text and "Run again with nx=6 ny=12" in text
    assert summary("run")["threshold_confirmed"] is False


@pytest.mark.parametrize(
    ("words", "threshold", "message"),
    [
        ("target=1", 0, "met with no stir"),
        ("target=1 control=wall forcing_modes=1 forcing_k=3", 0, "met with no stir"),
        ("target=0.1 objective=gain dtype=float32", 0, "or with the faintest"),
        ("target=-1 tol=1e-2", None, "No size up to k0"),
    ],
)
def test_a_search_that_has_no_point_ends_soon(cli, words, threshold, message):
    assert message in cli(*WORDS, *words.split()).text
    found = summary("run")
    assert found["threshold"] == threshold and found["searches"] <= 3
    assert own_cost("run") == pytest.approx(found["J"])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "go together"),
        ("task=optimise target=1", "go together"),
        ("target=nan", "finite number"),
        ("target=1 control=force max_power=1", "drop max_power"),
    ],
)
def test_bad_input(cli, words, message):
    assert message in cli(*WORDS, *words.split(), ok=False).text


@pytest.mark.slow
def test_a_sweep_and_its_figures(cli):
    words = "-m", *ENERGY, "target=0,0.002,0.004", "figures=true", "movie=false"
    cli(*words, "hydra.sweep.dir=sweep")
    with Path("sweep/report/runs.csv").open() as file:
        found = {float(row["target"]): float(row["threshold"]) for row in csv.DictReader(file)}
    assert found[0] == 0 and found[0.004] == pytest.approx(2 * found[0.002], rel=0.02)
    assert Path("sweep/report/threshold_vs_target.png").exists()
    assert len(list(Path("sweep").glob("*/threshold.png"))) == 2
    assert cli(*words, "hydra.sweep.dir=sweep").text.count("Skipping") == 3


@pytest.mark.slow
def test_the_minimal_seed_of_couette_flow(cli):
    flow = f"base_flow=couette ri=0 re=400 lx={2 * math.pi} lz={math.pi}"
    goal = "task=threshold objective=energy horizon=100 target=0.02 k0=2e-4"
    rest = "nx=20 ny=28 nz=20 hydra.run.dir=run"
    cli(*f"{flow} {goal} {rest}".split())
    found = summary("run")
    assert found["threshold"] <= 5e-5 and found["threshold_closed"]
    assert found["threshold_confirmed"] and own_cost("run") >= 0.02


def test_a_threshold_below_the_floor_is_not_zero(cli):
    text = cli(*ENERGY, "dtype=float32", "k0=1e-9", "target=1e-12").text
    found = summary("run")
    assert found["J_unstirred"] < 1e-12 < found["J"] and "above 0 but below" in text
    assert found["threshold"] == pytest.approx(5e-11) and not found["threshold_closed"]
